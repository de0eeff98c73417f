"""A search on disk, to go on from or to pick from again."""

import hashlib
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np

from pypsa_mgplan.io.staging import staged
from pypsa_mgplan.planners.pareto.case import Case
from pypsa_mgplan.planners.pareto.search import Generation
from pypsa_mgplan.results.files import SEARCH


def fingerprint(case: Case, *settings: object) -> str:
    """Of all that the search depends on. Numbers count to six digits, so that it holds from one machine to another."""

    def text(value: object) -> str:
        if isinstance(value, dict):
            return text(list(value.items()))
        if isinstance(value, list | tuple):
            return f"({','.join(map(text, value))})"
        if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
            finite = np.abs(value[np.isfinite(value)])
            return f"{value.shape}:{finite @ np.linspace(1, 2, len(finite)):.6g}"
        return (
            f"{value:.6g}"
            if isinstance(value, float)
            else str(value.tolist() if isinstance(value, np.ndarray) else value)
        )

    return hashlib.sha256(
        text([*(getattr(case, field.name) for field in fields(case)), *settings]).encode()
    ).hexdigest()


def save(generation: Generation, mark: str, folder: Path) -> None:
    with staged(folder) as scratch:
        np.savez(scratch / SEARCH, fingerprint=mark, **generation._asdict())


def load(mark: str, folder: Path) -> Generation | None:
    """None unless the folder holds a search with this fingerprint."""
    try:
        with np.load(folder / SEARCH) as stored:
            if stored["fingerprint"] != mark:
                return None
            return Generation(int(stored["number"]), *(stored[name] for name in Generation._fields[1:]))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
