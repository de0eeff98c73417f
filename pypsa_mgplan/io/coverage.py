"""What becomes of each attribute of another library's components. One that is not listed is reported."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

UNKNOWN = "this version does not know it"


@dataclass(frozen=True)
class Coverage:
    """Of one component. Each text is a list of attributes, separated by spaces."""

    read: str = ""  # honoured, or else the code that reads it says how it differs
    no_effect: str = ""  # on a plan
    reported: Mapping[str, str] = field(default_factory=dict)  # with what a plan does instead
    refused: str = ""  # because the plan would be wrong

    @cached_property
    def classed(self) -> frozenset[str]:
        return frozenset(" ".join([self.read, self.no_effect, *self.reported, self.refused]).split())

    def remark(self, attribute: str) -> str | None:
        """What to say where it differs from its default, if anything."""
        if attribute not in self.classed:
            return UNKNOWN
        return next((instead for names, instead in self.reported.items() if attribute in names.split()), None)
