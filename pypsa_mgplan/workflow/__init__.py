"""Where the Snakemake workflow lies, for use as a module in another Snakefile."""

from pathlib import Path

__all__ = ["SLURM_PROFILE", "SNAKEFILE"]

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the workflow inside the package, and a checkout beside it.
_FOLDER = (_PACKAGE if (_PACKAGE / "workflows" / "Snakefile").is_file() else _PACKAGE.parent) / "workflows"

SNAKEFILE = str(_FOLDER / "Snakefile")
SLURM_PROFILE = str(_FOLDER / "profiles" / "slurm")
