"""The answer of one check."""

from typing import Any

Verdict = dict[str, Any]


def verdict(passed: object, finding: str, **figures: object) -> Verdict:
    """`finding` is a sentence for the reader; `figures` are for programs."""
    return {"passed": bool(passed), "finding": finding, **figures}


def unchecked(what: str, why: str) -> Verdict:
    """What was not checked has not passed."""
    return verdict(False, f"{what} was not checked, because {why}.", checked=False)


def failures(checks: dict[str, Verdict]) -> dict[str, str]:
    """The finding of each check that did not pass."""
    return {name: check["finding"] for name, check in checks.items() if not check["passed"]}


def merged(first: dict[str, Verdict], second: dict[str, Verdict]) -> dict[str, Verdict]:
    """Of two verdicts with one name the second stands, unless only the first fails."""
    return first | second | {name: first[name] for name in failures(first) if name not in failures(second)}
