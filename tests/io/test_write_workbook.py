"""Workbooks, as another library reads them."""

from datetime import datetime

import numpy as np
import pandas as pd
from openpyxl import load_workbook

from pypsa_mgplan.io.tables import write_workbook as writer

TEXTS = ["=1+1", "+cmd", "@x", "007", "1e3", " <a> & 'b' ", "Zoë 村", "TRUE", "#N/A"]


def test_text_stays_text_and_the_rest_keeps_its_type(tmp_path):
    mixed = [1, np.float64(0.1), True, None, np.nan, np.inf, "bell\a"]
    tables = {
        "names": pd.DataFrame({"=name": TEXTS}),
        "mixed": pd.DataFrame({"value": mixed, "time": pd.date_range("2024-02-29 00:20", periods=7, freq="h")}),
        "a/b": pd.DataFrame(),
    }
    writer.write_workbook(tables, path := tmp_path / "plan.xlsx")
    book = load_workbook(path)
    assert book.sheetnames == ["names", "mixed", "a_b"]
    assert [(cell.value, cell.data_type) for cell in book["names"]["A"]] == [(text, "s") for text in ["=name", *TEXTS]]
    assert [cell.value for cell in book["mixed"]["A"][1:]] == [1, 0.1, True, None, None, None, "bell\ufffd"]
    assert book["mixed"]["B8"].value == datetime(2024, 2, 29, 6, 20)


def test_a_table_that_is_too_large_goes_on_over_further_sheets(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_ROWS", 2_500)
    table = pd.DataFrame({"kw": np.random.default_rng(0).normal(size=2_600) * 1e-7})
    writer.write_workbook({"dispatch": table}, path := tmp_path / "plan.xlsx")
    sheets = pd.read_excel(path, sheet_name=None)
    assert list(sheets) == ["dispatch", "dispatch 2"]
    assert pd.concat(sheets.values()).kw.tolist() == table.kw.tolist()
