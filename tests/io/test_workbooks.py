"""Each format of workbook, packed or not, gives the table that was typed into it."""

import gzip
from datetime import datetime, time

import pytest
from sample_files import ods, ods_cell, xls, xlsx, zipped

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.tables.read import Form, read_table

each_format = pytest.mark.parametrize("save", [xlsx, xls, ods])
METER = [
    ["Meter 7, in May"],
    [],
    [None, "Day", "Time", "Name", "kW"],
    [None, datetime(2024, 5, 1), time(0, 15), "Mühle & Co", 1.234],
    [None, datetime(2024, 5, 2, 13), time(23, 45), 7, "2,5"],
    [None, datetime(2024, 5, 3), time(0), "007", 1000],
]


@pytest.fixture
def read(tmp_path):
    def read(raw, name, **form):
        (tmp_path / name).write_bytes(raw)
        return read_table(tmp_path / name, Form(**form))

    return read


@each_format
@pytest.mark.parametrize("name", ["a.{}", "A.XLS", "a.{}.gz", "a.zip"])
def test_dates_times_names_and_numbers_under_a_title(read, save, name):
    raw, suffix = save(Meter=METER), save.__name__
    packed = {"a.{}.gz": gzip.compress(raw), "a.zip": zipped({f"May/a.{suffix}": raw, "readme.txt": "Hello"})}
    table = read(packed.get(name, raw), name.format(suffix))
    assert table.text("day").tolist() == ["2024-05-01 00:00:00", "2024-05-02 13:00:00", "2024-05-03 00:00:00"]
    assert table.text("time").tolist() == ["00:15:00", "23:45:00", "00:00:00"]
    assert table.text("name").tolist() == ["Mühle & Co", "7", "007"]
    assert table.numbers("kw").tolist() == [1.234, 2.5, 1000]
    assert table.cells.index.tolist() == [4, 5, 6]


@each_format
def test_the_choice_of_a_sheet(read, save):
    sheets, name = {"Old": [["kw"], [1]], "New": [["kw"], [2]], "Empty": []}, f"a.{save.__name__}"
    with pytest.raises(InputError, match=r"sheets 'Old', 'New'. Choose one with `sheet`"):
        read(save(**sheets), name)
    assert read(save(**sheets), name, sheet="new").numbers("kw").tolist() == [2]
    assert read(save(hidden=["New"], **sheets), name).numbers("kw").tolist() == [1]


@each_format
def test_a_workbook_that_is_cut_short(read, save):
    with pytest.raises(InputError, match=r"Save it again|Download it again"):
        read(save(Meter=METER)[:600], f"a.{save.__name__}")


def test_text_that_calls_itself_xls(read):
    assert read("name\tkw\nMühle\t1,5\n".encode("utf-16"), "a.xls").numbers("kw").tolist() == [1.5]


def test_the_repeats_and_comments_of_an_ods_sheet(read):
    comment = "<office:annotation><text:p>Checked</text:p></office:annotation><text:p>"
    rows = {
        ods_cell("a").replace("<text:p>", comment) + ods_cell("b") + ods_cell("c"): 1,
        ods_cell(2.5, repeated=2) + ods_cell(1): 3,
        ods_cell(None, repeated=16_384): 1_048_572,
    }
    xml = "".join(f'<table:table-row table:number-rows-repeated="{n}">{r}</table:table-row>' for r, n in rows.items())
    assert read(ods(Sheet=xml), "a.ods").cells.to_dict("list") == {"a": ["2.5"] * 3, "b": ["2.5"] * 3, "c": ["1"] * 3}


def test_an_archive_of_several_tables(read):
    with pytest.raises(InputError, match=r"holds 'a.csv', 'b.csv'. Unpack it"):
        read(zipped({"a.csv": "kw\n1", "b.csv": "kw\n2"}), "a.zip")
