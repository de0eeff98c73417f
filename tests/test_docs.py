import re
import runpy

import pytest
from conftest import ROOT

DOCS = ROOT / "docs"


def test_the_study_reference_is_current():
    assert runpy.run_path(DOCS / "generate.py")["page"]() == (DOCS / "study.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_python_examples_run_and_keep_their_promises():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "pypsa.md").read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    n = names["n"]
    assert n.generators_t.p["grid"].item() == pytest.approx(3.715 / 2)
    assert n.buses_t.v_sq.min().min() >= 0.95**2 - 1e-7
    assert names["result"].passed
