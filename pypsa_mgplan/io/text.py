"""Text files, in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import FILE_MB, Limit, require_size
from pypsa_mgplan.io.yaml_text import parse_yaml

__all__ = ["decode", "is_encoding", "parse_yaml", "read_bytes", "read_text"]

# UTF-32 comes first, since its mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ACCENTED = "ßàáâãäåæçèéêëìíîïñòóôõöøùúûüœÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜŒ"
# What other code pages look like in cp1252: rare signs, runs of accents, and signs or capitals within a word.
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_ACCENTED}\xa0°ºªµ²³€£§©®±×·«»\u2013\u2014\u2018\u2019“”„…]"
    rf"|[{_ACCENTED}]{{3}}|(?<![A-Za-z])[{_ACCENTED}]{{2}}(?![A-Za-z])"
    rf"|[²³£§©®±ª„…][^\W\d_]|[a-z][À-Ü]|[A-Za-z][“”\u2018][a-z]"
)


def read_bytes(path: Path, limit: Limit = FILE_MB) -> bytes:
    try:
        require_size(path, limit)
        with path.open("rb") as file:
            # A pipe or a device states no size.
            raw = file.read() if path.is_file() else file.read(limit.most * 10**6 + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Paths in a study are relative to the study file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None
    limit.require(len(raw) / 1e6, path)
    return raw


def read_text(path: Path, notes: list[str] | None = None) -> str:
    """The text of a file for which no encoding can be stated."""
    return decode(read_bytes(path), path, None, [] if notes is None else notes, "save the file as UTF-8")


def decode(raw: bytes, path: Path, stated: str | None, notes: list[str], cure: str) -> str:
    """Decode by the byte-order mark, else as `stated`, else as Unicode, else as cp1252 if that gives Western text."""
    marked = next((encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or stated or _unmarked_utf16(raw)
    try:
        text = raw.decode(known or "utf-8")
    except (UnicodeError, LookupError) as error:
        start = getattr(error, "start", 0)
        text = raw.decode("cp1252", "replace")
        if known or _NOT_WESTERN.search(text):
            line = raw.count(b"\n", 0, start) + 1
            expected = f"{known} text" if known else "UTF-8 text, and its code page cannot be told"
            raise InputError(f"{path}, line {line}: this is not {expected}. To settle it, {cure}.") from None
        word = re.split(r"[\s,;]", text[max(start - 20, 0) : start])[-1] + re.split(r"[\s,;]", text[start:][:20])[0]
        notes.append(f"{path.name} is not UTF-8 and was read as cp1252, giving '{word}'. If that is wrong, {cure}.")
    text = text.rstrip("\0\x1a")  # Padding, and the end mark of DOS.
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. If it is one, {cure}.")
    return text.replace("\ufeff", "")  # Files that were joined keep a mark at each seam.


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits and separators have a zero for one of their two bytes."""
    start = raw[:4096].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True
