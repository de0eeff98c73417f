"""The answer of one check."""

from typing import Any

Verdict = dict[str, Any]


def verdict(passed: object, finding: str, **figures: object) -> Verdict:
    """`finding` is a sentence for the reader; `figures` are for programs."""
    return {"passed": bool(passed), "finding": finding, **figures}


def unchecked(what: str, why: str) -> Verdict:
    """What was not checked has not passed."""
    return verdict(False, f"{what} was not checked, because {why}.", checked=False)
