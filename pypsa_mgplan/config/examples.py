"""The example studies that `mgplan init` writes."""

import shutil
from pathlib import Path

from pypsa_mgplan.errors import InputError, require_known

FOLDER = Path(__file__).parents[1] / "examples"
YEAR = FOLDER / "year.csv"
EXAMPLES = sorted(path.stem for path in FOLDER.glob("*.yaml"))


def write_example(name: str, folder: Path) -> Path:
    """Write `study.yaml` and its data into `folder`. Nothing that is there is overwritten."""
    require_known([name], EXAMPLES, "example", "--example")
    study = FOLDER / f"{name}.yaml"
    named = [path for path in FOLDER.iterdir() if path.is_file() and path.name in study.read_text(encoding="utf-8")]
    files = {folder / "study.yaml": study} | {folder / path.name: path for path in (*named, FOLDER / "SOURCE.md")}
    for target, source in files.items():
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise InputError(f"{target} exists already. Move it, or name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for target, source in files.items():
        shutil.copyfile(source, target)
    return folder / "study.yaml"
