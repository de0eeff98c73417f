"""The answer of one check."""

from typing import Any

Verdict = dict[str, Any]


def verdict(passed: object, finding: str, **figures: object) -> Verdict:
    """`finding` is a sentence for the reader; `figures` are for programs."""
    return {"passed": bool(passed), "finding": finding, **figures}
