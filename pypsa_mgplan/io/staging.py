"""Replacing the files in a folder all at once, or not at all."""

import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from pypsa_mgplan.errors import InputError

_SCRATCH, _UNDO, _NAMES = ".mgplan-writing-", ".mgplan-undo", ".names.json"
_ABANDONED_S = 3600


def require_writable(folder: Path) -> None:
    """Fail before the work, not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written to. Name another place for the results.")


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block ends well. Those `outdated` go, unless rewritten."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _roll_back(folder)
        for left in folder.glob(f"{_SCRATCH}*"):
            if time.time() - left.stat().st_mtime > _ABANDONED_S:
                shutil.rmtree(left, ignore_errors=True)
        with TemporaryDirectory(prefix=_SCRATCH, dir=folder) as scratch:
            (new := Path(scratch, "new")).mkdir()
            yield new
            _swap(folder, new, outdated)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror or error}). Free some space, or name another place."
        ) from None


def settled(folder: Path, name: str) -> Path:
    """Where a file of the last complete set lies, even if a replacement was killed half way."""
    undo = folder / _UNDO
    return undo / name if name in _touched(undo) else folder / name


def _swap(folder: Path, new: Path, outdated: Iterable[str]) -> None:
    """Several renames are not one step, so the files that they replace are first put by, to be put back."""
    names = sorted({*(path.name for path in new.iterdir()), *outdated})
    for path in new.iterdir():
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    if len(names) == 1 and (new / names[0]).exists():
        (new / names[0]).replace(folder / names[0])
        return
    (undo := new.with_name("undo")).mkdir()
    (undo / _NAMES).write_text(json.dumps(names), encoding="utf-8")
    for name in names:
        if (folder / name).exists():
            _link(folder / name, undo / name)
    undo.rename(folder / _UNDO)
    try:
        for name in names:
            if (new / name).exists():
                (new / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        (folder / _UNDO).rename(undo)
    finally:
        _roll_back(folder)


def _roll_back(folder: Path) -> None:
    undo = folder / _UNDO
    for name in _touched(undo):
        if not (undo / name).exists():
            (folder / name).unlink(missing_ok=True)
        elif not ((folder / name).exists() and (folder / name).samefile(undo / name)):
            # The copy stays until all are back, in case this is killed too.
            (folder / name).unlink(missing_ok=True)
            _link(undo / name, folder / name)
    (undo / _NAMES).unlink(missing_ok=True)
    shutil.rmtree(undo, ignore_errors=True)


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # not every file system has links
        shutil.copy2(source, target)


def _touched(undo: Path) -> list[str]:
    with suppress(OSError, ValueError, TypeError):
        return [name for name in json.loads((undo / _NAMES).read_text(encoding="utf-8")) if Path(name).name == name]
    return []
