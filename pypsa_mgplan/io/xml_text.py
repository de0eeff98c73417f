"""XML as a stream of elements. It follows no link, expands no entity, and its nesting is bounded."""

import re
from pathlib import Path
from xml.parsers import expat

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import NESTING

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^<>]*encoding\s*=\s*["']([\w.-]+)["']""")


class XmlReader:
    """Subclasses are told of each element, by its name without a prefix."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.parents: list[str] = []  # The elements around the current one.
        self._parser = expat.ParserCreate()

    @property
    def line(self) -> int:
        return self._parser.CurrentLineNumber

    def start(self, name: str, attributes: dict[str, str]) -> None:
        pass

    def text(self, text: str) -> None:
        pass

    def end(self, name: str) -> None:
        pass

    def parse(self, content: str | bytes, cure: str) -> None:
        parser = self._parser
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self.text, self._refuse_entity
        if isinstance(content, str):
            # Nothing may stand before the declaration, but editors leave empty lines there.
            content = re.sub(r"\A(\s*)<\?xml\s[^<>]*>", r"\1", content)
        try:
            parser.Parse(content, True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:  # The last two are for an unknown encoding.
            raise InputError(f"{self.path}: its XML is damaged or cut short ({error}). {cure}") from None

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self.start(name, attributes)
        self.parents.append(name)
        NESTING.require(len(self.parents), self.path)

    def _end(self, _: str) -> None:
        self.end(self.parents.pop())

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise InputError(
            f"{self.path}: its XML declares the entity '{name}', which may stand for another file or for gigabytes "
            "of text. Export it again, or write the entity's text in its place."
        )


def declared_encoding(raw: bytes) -> str | None:
    """What the XML declaration says. One that is legible as ASCII is wrong if it says UTF-16, and UTF-8 is assumed."""
    declared = _DECLARED_ENCODING.match(raw[:1000])
    return None if declared is None or declared[1].lower().startswith(b"utf") else declared[1].decode()
