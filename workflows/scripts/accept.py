import json
import sys
from pathlib import Path

from pypsa_mgplan.report.console import PASSING, headlines

summary = json.loads(Path(snakemake.input.summary).read_text(encoding="utf-8"))
text = "\n".join(headlines(summary))
Path(snakemake.log[0]).write_text(f"{text}\n", encoding="utf-8")
print(text)
sys.exit(0 if summary["status"] in PASSING else 4)
