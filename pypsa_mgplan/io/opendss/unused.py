"""The properties and options of a circuit that differ from OpenDSS's defaults, and that are not honoured."""

from collections import defaultdict
from contextlib import suppress

from pypsa_mgplan.errors import listing
from pypsa_mgplan.io.opendss.coverage import COVERAGE, OPTIONS
from pypsa_mgplan.io.opendss.script import Script

_OFF = ("", "0")


def unused_settings(script: Script, labels: list[str]) -> list[str]:
    """Notes on these elements. To learn the defaults, it adds a blank element of each class to the circuit."""
    dss, by_kind = script.dss, defaultdict(list)
    for label in labels:
        by_kind[label.partition(".")[0]].append(label)
    notes = [
        f"The circuit's option {name} is not used: {instead}."
        for name in script.options_set
        if (instead := OPTIONS.remark(name))
    ]
    for kind, coverage in COVERAGE.items():
        if kind not in by_kind:
            continue
        dss.Circuit.SetActiveElement(by_kind[kind][0])
        if not (names := [name for name in dss.CktElement.AllPropertyNames() if coverage.remark(name.lower())]):
            continue
        defaults, changed = _defaults(script, kind, names), defaultdict(list)
        for label in by_kind[kind]:
            dss.Circuit.SetActiveElement(label)
            for name, default in defaults.items():
                if dss.Properties.Value(name) not in (default, *_OFF):
                    changed[name].append(label)
        notes += [
            f"The {name} of {listing(elements)} is not used: {coverage.remark(name.lower())}."
            for name, elements in changed.items()
        ]
    return notes


def _defaults(script: Script, kind: str, names: list[str]) -> dict[str, str]:
    label = f"{kind}.{script.unused_name(kind)}"
    with suppress(script.failure):  # a control objects to having nothing to act on
        script.dss.Text.Command(f"new {label} enabled=no")
    script.dss.Circuit.SetActiveElement(label)
    return {name: script.dss.Properties.Value(name) for name in names}
