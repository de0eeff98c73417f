"""What was released keeps working: its names, and the studies and results that it stored.

`released/names.txt` may gain lines and never loses one. Run this file to write the current names there.
"""

import inspect
from pathlib import Path

import pytest

import pypsa_mgplan as mg
from pypsa_mgplan.cli import _parser
from pypsa_mgplan.config.examples import EXAMPLES
from pypsa_mgplan.config.loading import section_in
from pypsa_mgplan.config.schema import Study

RELEASED = Path(__file__).with_name("released")


def python_names():
    for name in mg.__all__:
        offered = getattr(mg, name)
        yield f"mg.{name}"
        if not (inspect.isclass(offered) and issubclass(offered, Exception)):
            for position, parameter in enumerate(inspect.signature(offered).parameters):
                yield f"mg.{name}({position}: {parameter})"
    yield from (f"mg.Result.{name}" for name in dir(mg.Result) if not name.startswith("_"))


def command_names():
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        yield from (f"mgplan {command} {flag}" for action in parser._actions for flag in action.option_strings)
    yield from (f"example {name}" for name in EXAMPLES)


def study_keys(section=Study, path="study"):
    for key, field in section.model_fields.items():
        yield f"{path}.{key}"
        if inner := section_in(field.annotation):
            yield from study_keys(inner, f"{path}.{key}")


def names():
    return {*python_names(), *command_names(), *study_keys()}


def released_names():
    return set((RELEASED / "names.txt").read_text(encoding="utf-8").splitlines())


def test_no_released_name_is_gone():
    assert released_names() - names() == set()


def test_a_stored_result_opens_whole_and_its_study_gives_the_same_plan(tmp_path):
    stored, again = mg.read_result(RELEASED / "format_1" / "results"), mg.run(RELEASED / "format_1" / "study.yaml")
    assert (
        stored.assets[["technology", "bus", "kw"]].to_numpy().tolist()
        == again.assets[["technology", "bus", "kw"]].to_numpy().tolist()
    )
    assert stored.summary["annual_cost"] == pytest.approx(again.summary["annual_cost"], rel=1e-3)
    assert stored.summary.keys() - {"files"} <= again.summary.keys()
    assert stored.network.generators_t.p.sum(axis=1).tolist() == pytest.approx([0.075, 0.15], abs=1e-5)
    assert len(stored.islands) == len(again.islands)
    stored.write(tmp_path)
    assert "Microgrid plan" in (tmp_path / "report.html").read_text(encoding="utf-8")


if __name__ == "__main__":
    (RELEASED / "names.txt").write_text("\n".join(sorted(released_names() | names())) + "\n", encoding="utf-8")
