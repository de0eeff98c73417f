"""Tables as an Excel workbook, in which text is always text and never a formula.

The sheets' XML is written a column at a time. openpyxl makes an object of each cell, and takes over a second for a
year of dispatch, which is longer than planning a site does.
"""

import re
from collections.abc import Iterator, Mapping
from math import isfinite
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter
from pandas.api.types import is_datetime64_any_dtype

# Excel's limits. A larger table goes on over further sheets.
MAX_ROWS, MAX_COLUMNS, _MAX_TEXT, _MAX_TITLE = 1_048_575, 16_384, 32_767, 31
_ROWS_AT_ONCE, _WIDTHS = 2_000, (12, 80)
_EPOCH = pd.Timestamp("1899-12-30")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN, _RELATIONS = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"', f"{_SCHEMAS}/officeDocument/2006/relationships"
_HEAD = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_TEXT, _HEADER, _TIME = 1, 2, 3  # the cell formats of `_STYLES`
_STYLES = f"""<styleSheet {_MAIN}>
<numFmts count="1"><numFmt numFmtId="164" formatCode="yyyy-mm-dd hh:mm"/></numFmts>
<fonts count="2"><font><sz val="11"/><name val="Calibri"/></font><font><b/><sz val="11"/><name val="Calibri"/></font>
</fonts>
<fills count="2"><fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill></fills>
<borders count="1"><border/></borders><cellStyleXfs count="1"><xf/></cellStyleXfs>
<cellXfs count="4"><xf/><xf quotePrefix="1"/><xf fontId="1" applyFont="1" quotePrefix="1"/>
<xf numFmtId="164" applyNumberFormat="1"/></cellXfs>
<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>"""
_FROZEN_HEADER = (
    '<sheetViews><sheetView workbookViewId="0"><pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" '
    'state="frozen"/></sheetView></sheetViews>'
)


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table, under its name."""
    sheets = dict(_sheets(tables))
    parts = [f"worksheets/sheet{number + 1}.xml" for number in range(len(sheets))]
    kinds = dict.fromkeys(parts, "worksheet") | {"styles.xml": "styles"}
    listed = "".join(
        f'<sheet name={quoteattr(title)} sheetId="{number}" r:id="rId{number}"/>'
        for number, title in enumerate(sheets, 1)
    )
    small = {
        "[Content_Types].xml": _content_types(kinds | {"workbook.xml": "sheet.main"}),
        "_rels/.rels": _relations({"xl/workbook.xml": "officeDocument"}),
        "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_RELATIONS}"><bookViews><workbookView/></bookViews>'
        f"<sheets>{listed}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": _relations(kinds),
        "xl/styles.xml": _STYLES,
    }
    contents = {name: iter([xml]) for name, xml in small.items()}
    contents |= {f"xl/{part}": _worksheet(table) for part, table in zip(parts, sheets.values(), strict=True)}
    with ZipFile(path, "w", ZIP_DEFLATED, compresslevel=1) as archive:
        for name, pieces in contents.items():
            with archive.open(name, "w") as file:
                file.write(_HEAD.encode())
                file.writelines(piece.encode() for piece in pieces)


def _sheets(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, pd.DataFrame]]:
    taken = set()
    for name, table in tables.items():
        stem = re.sub(r"[^\w ]", "_", name)[:_MAX_TITLE]
        for row in range(0, len(table) or 1, MAX_ROWS):
            for column in range(0, table.shape[1] or 1, MAX_COLUMNS):
                title, number = stem, 1
                while title.lower() in taken:
                    title = f"{stem[: _MAX_TITLE - 4]} {(number := number + 1)}"
                taken.add(title.lower())
                yield title, table.iloc[row : row + MAX_ROWS, column : column + MAX_COLUMNS]


def _content_types(kinds: dict[str, str]) -> str:
    prefix = "application/vnd.openxmlformats-"
    overrides = "".join(
        f'<Override PartName="/xl/{part}" ContentType="{prefix}officedocument.spreadsheetml.{kind}+xml"/>'
        for part, kind in kinds.items()
    )
    return (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types"><Default Extension="xml" ContentType="application/xml"/>'
        f'<Default Extension="rels" ContentType="{prefix}package.relationships+xml"/>{overrides}</Types>'
    )


def _relations(kinds: dict[str, str]) -> str:
    entries = "".join(
        f'<Relationship Id="rId{number}" Type="{_RELATIONS}/{kind}" Target="{part}"/>'
        for number, (part, kind) in enumerate(kinds.items(), 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{entries}</Relationships>'


def _worksheet(table: pd.DataFrame) -> Iterator[str]:
    widths = "".join(
        f'<col min="{number}" max="{number}" width="{_width(column)}" customWidth="1"/>'
        for number, (_, column) in enumerate(table.items(), 1)
    )
    corner = f"{get_column_letter(table.shape[1] or 1)}{len(table) + 1}"
    yield f'<worksheet {_MAIN}><dimension ref="A1:{corner}"/>{_FROZEN_HEADER}{widths and f"<cols>{widths}</cols>"}'
    yield f'<sheetData><row r="1">{"".join(_text(str(name), _HEADER) for name in table)}</row>'
    for start in range(0, len(table), _ROWS_AT_ONCE):
        columns = (_cells(column) for _, column in table.iloc[start : start + _ROWS_AT_ONCE].items())
        rows = enumerate(zip(*columns, strict=True), start + 2)
        yield "".join(f'<row r="{number}">{"".join(cells)}</row>' for number, cells in rows)
    yield "</sheetData></worksheet>"


def _width(column: pd.Series) -> int:
    lengths = [len(str(cell)) for cell in column.iloc[:200].tolist() if not isinstance(cell, float)]
    return int(np.clip(max([len(str(column.name)), *lengths]) + 2, *_WIDTHS))


def _cells(column: pd.Series) -> list[str]:
    if is_datetime64_any_dtype(column):
        days = (column.dt.tz_localize(None) - _EPOCH) / pd.Timedelta(days=1)
        return [f'<c s="{_TIME}"><v>{day!r}</v></c>' if isfinite(day) else "<c/>" for day in days.tolist()]
    return [_cell(value) for value in column.tolist()]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"<c><v>{value}</v></c>" if isfinite(value) else "<c/>"
    if isinstance(value, bool | np.bool_):
        return f'<c t="b"><v>{int(value)}</v></c>'
    if isinstance(value, int | np.integer):
        return f"<c><v>{value}</v></c>"
    return "<c/>" if value is None or value is pd.NA else _text(str(value), _TEXT)


def _text(text: str, style: int) -> str:
    text = escape(_NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", text[:_MAX_TEXT]))
    return f'<c s="{style}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
