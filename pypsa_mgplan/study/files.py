"""What a study says of a table whose form cannot be told from its content."""

from typing import Literal

from pydantic import field_validator

from pypsa_mgplan.readers.text import is_encoding
from pypsa_mgplan.study.keys import Name, Section


class FileForm(Section):
    encoding: Name | None = None
    """Such as `cp1252`, `cp1251` or `shift_jis`; a byte-order mark overrules it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, in quotes. The other one then separates thousands."""
    sheet: Name | None = None
    """Of a workbook."""

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        if name is not None and not is_encoding(name):
            raise ValueError(f"there is no encoding '{name}'. Write one such as utf-8, cp1252 or shift_jis")
        return name
