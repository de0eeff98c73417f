"""The errors and warnings that a user can act on, and the phrases that they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The input is wrong or unsupported. The message names the place and the cure."""


class NoPlanError(RuntimeError):
    """No plan exists, or none was found within the time limit. The message says which."""


class Caveat(str):
    """A note that bears on whether to trust the plan. The console and the top of the report show it as a warning."""


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names and count the rest."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that points from a wrong name to the right one."""
    choices = [str(choice) for choice in known]
    if nearest := get_close_matches(str(name), choices, n=1, cutoff=0.7):
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from {listing(choices, 12)}." if choices else "There is none to choose from."


def require_known(names: Iterable[str], known: Iterable[str], noun: str, place: str) -> None:
    """Refuse the first of `names` that is not among the `known` ones."""
    choices = dict.fromkeys(known)
    for name in names:
        if name not in choices:
            raise InputError(f"{place}: there is no {noun} '{name}'. {suggestion(name, choices)}")
