"""From a file to its text or its sheet, and from there to rows. The content decides, as suffixes often mislead."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import TABLE_MB
from pypsa_mgplan.io.packed import ZIP, gunzipped, member, member_names, table_among
from pypsa_mgplan.io.tables.delimited import Rows, split_rows
from pypsa_mgplan.io.tables.sheets import SAVE_AGAIN
from pypsa_mgplan.io.tables.workbooks import is_workbook, sheet_rows
from pypsa_mgplan.io.text import decode, read_bytes
from pypsa_mgplan.io.xml_text import declared_encoding

SHEET_KEY = "`sheet` for this file under `files`"
MARKUP = re.compile(r"\s*<(\?xml|!--|!doctype|html|table|(\w+:)?feed)(\b|\s)", re.IGNORECASE)
_ENCODING_CURE = "set `encoding` for this file under `files`, or save it as UTF-8"
# How text is kept from being taken for a formula or a number: '=name and ="007".
_GUARDED = re.compile(r"""'(\s*[=+@-].*)|="([^"]*)\"""", re.DOTALL)
_FULL_WIDTH_NUMBER = re.compile(r"[\uff0b-\uff0e\uff10-\uff19]*[\uff0b-\uff0e][\uff10-\uff19]+")


@dataclass(frozen=True)
class Form:
    """What the user says of a file. The rest is told from its content."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


class Grid(NamedTuple):
    rows: Rows
    separator: str | None  # None for a workbook.


def read_content(path: Path, form: Form, notes: list[str], sheet_key: str = SHEET_KEY) -> str | Grid:
    """The text of a file, or the cells of a workbook's sheet; gzipped, zipped or neither."""
    if path.suffix.lower() == ".numbers":
        raise InputError(f"{path}: a Numbers document is not read. {SAVE_AGAIN}")
    raw = gunzipped(read_bytes(path, TABLE_MB), path, TABLE_MB)
    if raw.startswith(ZIP) and not is_workbook(raw, path):
        name = table_among(member_names(raw, path, TABLE_MB), path)
        notes.append(f"{path.name}: '{name}' in it was read.")
        raw = member(raw, name, path)
    if is_workbook(raw, path):
        return Grid(_normalised(sheet_rows(raw, path, form.sheet, sheet_key, notes)), None)
    if path.suffix.lower() in (".xlsx", ".xlsm", ".ods"):
        raise InputError(f"{path}: cannot be read as a workbook (it is no zip archive). {SAVE_AGAIN}")
    return decode(raw, path, form.encoding or declared_encoding(raw), notes, _ENCODING_CURE)


def as_grid(content: str | Grid, path: Path, form: Form) -> Grid:
    if isinstance(content, Grid):
        return content
    if MARKUP.match(content):
        raise InputError(f"{path}: this is a web page or XML. Open it in a spreadsheet, and save it as .xlsx or CSV.")
    rows, separator = split_rows(content, path, form.decimal)
    is_normal = content.isascii() and "'" not in content and "=" not in content
    return Grid(rows if is_normal else _normalised(rows), separator)


def _normalised(rows: Rows) -> Rows:
    return {line: [_normal_cell(cell) for cell in row] for line, row in rows.items()}


def _normal_cell(cell: str) -> str:
    if guarded := _GUARDED.fullmatch(cell):
        cell = guarded[1] or guarded[2]
    if cell.isascii():
        return cell
    if _FULL_WIDTH_NUMBER.fullmatch(cell):
        return unicodedata.normalize("NFKC", cell)
    # An accent is one character on Windows and often two on macOS.
    return unicodedata.normalize("NFC", cell).strip("\u200b\u200e\u200f ")
