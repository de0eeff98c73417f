"""Switch an open circuit as in an outage, and back."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pypsa_mgplan.io.opendss.circuit import PHASES, TRANSFORMERS, Element
from pypsa_mgplan.io.opendss.levels import is_series
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay


@contextmanager
def at_neutral(replay: CircuitReplay) -> Iterator[None]:
    """With regulators at their neutral taps, and shunt capacitors and reactors off."""
    dss, controls = replay.script.dss, replay.controls
    controls.reset(controls.initial)
    regulated = {name for name, _ in controls.windings}
    with ExitStack() as stack:
        for label, element in replay.elements.items():
            branch = replay.ammeters.branch_of.get(label)
            if element.kind == "transformer" and branch is not None:
                if element.name in regulated or replay.feeder.regulator[branch]:
                    stack.enter_context(_untapped(dss, element.name))
            elif _is_shunt(element):
                stack.enter_context(switched(dss, label, closed=False))
        yield


def _is_shunt(element: Element) -> bool:
    """A reactor that only grounds a neutral is none."""
    if element.kind in (*TRANSFORMERS, "vsource", "line") or is_series(element):
        return False
    return bool(element.terminals[0].phases.intersection(PHASES))


@contextmanager
def islanded(replay: CircuitReplay, opened: Sequence[str], closed: Sequence[str]) -> Iterator[None]:
    """Without the grid, and with the elements of these labels opened and closed."""
    dss = replay.script.dss
    with ExitStack() as stack:
        for label in (*replay.grid, *opened):
            stack.enter_context(switched(dss, label, closed=False))
        for label in closed:
            stack.enter_context(switched(dss, label, closed=True))
        yield


@contextmanager
def switched(dss: Any, label: str, closed: bool) -> Iterator[None]:
    """Every conductor of the element, at all of its ends."""
    dss.Circuit.SetActiveElement(label)
    element = dss.CktElement
    places = [(end + 1, k + 1) for end in range(element.NumTerminals()) for k in range(element.NumConductors())]
    before = element.Enabled(), [element.IsOpen(*place) for place in places]

    def put(enabled: bool, opened: list[bool]) -> None:
        dss.Circuit.SetActiveElement(label)
        if enabled != element.Enabled():
            element.Enabled(enabled)
        for place, is_open in zip(places, opened, strict=True):
            (element.Open if is_open else element.Close)(*place)

    put(before[0] or closed, [not closed] * len(places))
    try:
        yield
    finally:
        put(*before)


@contextmanager
def disabled(dss: Any, label: str) -> Iterator[None]:
    """For a current source, which an open switch does not stop."""
    dss.Circuit.SetActiveElement(label)
    before = dss.CktElement.Enabled()
    dss.CktElement.Enabled(False)
    try:
        yield
    finally:
        dss.Circuit.SetActiveElement(label)
        dss.CktElement.Enabled(before)


@contextmanager
def _untapped(dss: Any, name: str) -> Iterator[None]:
    def exchange(taps: list[float]) -> list[float]:
        dss.Transformers.Name(name)
        before = []
        for winding, tap in enumerate(taps, 1):
            dss.Transformers.Wdg(winding)
            before.append(dss.Transformers.Tap())
            dss.Transformers.Tap(tap)
        return before

    dss.Transformers.Name(name)
    taps = exchange([1.0] * dss.Transformers.NumWindings())
    try:
        yield
    finally:
        exchange(taps)
