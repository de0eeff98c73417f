"""JSON of bounded size and nesting, as one document or as one on each line."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import JSON_COLLECTIONS, NESTING

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_LEVEL_CHANGES = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e]*")  # RFC 8142 puts a record separator before each.


def json_documents(text: str, path: Path, cure: str) -> Iterator[Any]:
    require_bounded_json(text, path)
    decoder, position = json.JSONDecoder(), 0
    while (gap := _BETWEEN_DOCUMENTS.match(text, position)) and gap.end() < len(text):
        try:
            document, position = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            place = f"{path}, line {error.lineno}, character {error.colno}"
            raise InputError(f"{place}: this is not valid JSON ({error.msg}). {cure}") from None
        except ValueError:
            raise InputError(f"{path}: a number has thousands of digits. {cure}") from None
        yield document


def require_bounded_json(text: str, path: Path) -> None:
    """Counted before anything is built, since a pair of brackets takes thirty times its size in memory."""
    brackets = _STRING.sub("", text).encode("ascii", "ignore").translate(_LEVEL_CHANGES, _NOT_BRACKETS)
    JSON_COLLECTIONS.require(len(brackets) / 2, path)
    NESTING.require(np.frombuffer(brackets, "int8").cumsum(dtype="int32").max(initial=0), path)
