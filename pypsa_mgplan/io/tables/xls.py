"""The sheets of an Excel 97 to 2003 workbook."""

import io
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import Any

import xlrd

from pypsa_mgplan.io.tables.sheets import Sheet, cell_text, whole_if_possible


def xls_sheets(raw: bytes) -> dict[str, Sheet]:
    _require_chains_that_end(raw)
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)
    return {sheet.name: Sheet(not sheet.visibility, partial(_rows, sheet)) for sheet in book.sheets()}


def _require_chains_that_end(raw: bytes) -> None:
    """xlrd would follow a circular chain of a small file's sectors until memory runs out."""
    following = xlrd.compdoc.CompDoc(raw, logfile=io.StringIO()).SSAT
    ending: set[int] = set()
    for sector in range(len(following)):
        chain = set()
        while 0 <= sector < len(following) and sector not in ending:
            if sector in chain:
                raise ValueError("its sectors form a circle")
            chain.add(sector)
            sector = following[sector]
        ending |= chain


def _rows(sheet: Any) -> Iterator[list[str]]:
    for row in range(sheet.nrows):
        yield [_text(cell, sheet.book) for cell in sheet.row(row)]


def _text(cell: Any, book: Any) -> str:
    match cell.ctype:
        case xlrd.XL_CELL_DATE if cell.value <= 1:
            return cell_text(timedelta(days=cell.value))
        case xlrd.XL_CELL_DATE:
            return cell_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        case xlrd.XL_CELL_NUMBER:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return cell_text(whole_if_possible(float(cell.value)), number_format or "")
        case xlrd.XL_CELL_BOOLEAN:
            return cell_text(bool(cell.value))
        case xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
    return cell_text(cell.value)
