"""The regulators and capacitors of an open circuit, and the power flow in which their controls settle."""

from collections import Counter
from typing import NamedTuple

from pypsa_mgplan.errors import listing
from pypsa_mgplan.io.opendss.script import Script

MAX_ITERATIONS = 200  # of the power flow, and of the controls
_MAX_CLOSINGS = 3  # of one capacitor in one step
_STATIC, _OFF = 0, -1
_BY_TIME, _BY_SHAPE = 3, 5  # a CapControl's type
_PROTECTION = ("fuse", "relay", "recloser", "swtcontrol")
_DISPATCHERS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")


class Positions(NamedTuple):
    taps: tuple[float, ...]
    banks: tuple[tuple[int, ...], ...]  # for each capacitor, which of its steps are in


class CircuitControls:
    def __init__(self, script: Script, labels: list[str]) -> None:
        self.dss, self._failure = dss, _ = script.dss, script.failure
        self.notes: list[str] = []
        self._disable(labels, _PROTECTION, "Protection and switch controls do not operate in the replay: {}.")
        self._disable(
            labels, _DISPATCHERS, "The dispatch drives the units, so these controls are off in the replay: {}."
        )
        by_shape = [f"capcontrol.{control.Name()}" for control in dss.CapControls if control.Mode() == _BY_SHAPE]
        self._disable(by_shape, ("capcontrol",), "Capacitors that follow a shape stay as they are in the replay: {}.")

        self.windings = sorted({(control.Transformer().lower(), control.TapWinding()) for control in dss.RegControls})
        self.capacitors = sorted({control.Capacitor().lower() for control in dss.CapControls})
        self.timed = [control.Name() for control in dss.CapControls if control.Mode() == _BY_TIME]
        self.acting = dss.Solution.ControlMode() != _OFF
        if not self.acting and (self.windings or self.capacitors):
            self.notes.append("The circuit sets ControlMode=off, so its taps and capacitors stay as they are.")
        self.initial = self.positions()
        # Loads follow shapes only in a time mode. Entering it resets the capacitors' switches, but not their steps.
        dss.Text.Command("set mode=yearly")
        dss.Solution.ControlMode(_STATIC)
        dss.Solution.MaxIterations(max(dss.Solution.MaxIterations(), MAX_ITERATIONS))
        self.reset(self.initial)

    def _disable(self, labels: list[str], kinds: tuple[str, ...], note: str) -> None:
        disabled = []
        for label in labels:
            if label.partition(".")[0] in kinds:
                self.dss.Circuit.SetActiveElement(label)
                if self.dss.CktElement.Enabled():
                    self.dss.CktElement.Enabled(False)
                    disabled.append(label)
        if disabled:
            self.notes.append(note.format(listing(disabled)))

    def positions(self) -> Positions:
        transformers, capacitors = self.dss.Transformers, self.dss.Capacitors
        taps, banks = [], []
        for name, winding in self.windings:
            transformers.Name(name)
            transformers.Wdg(winding)
            taps.append(round(transformers.Tap(), 10))
        for name in self.capacitors:
            capacitors.Name(name)
            closed = not self.dss.CktElement.IsOpen(1, 0)
            banks.append(tuple(int(state and closed) for state in capacitors.States()))
        return Positions(tuple(taps), tuple(banks))

    def move(self, wanted: Positions) -> None:
        """Only what differs is touched, as each change costs a new factorisation."""
        dss, present = self.dss, self.positions()
        for (name, winding), tap, now in zip(self.windings, wanted.taps, present.taps, strict=True):
            if tap != now:
                dss.Transformers.Name(name)
                dss.Transformers.Wdg(winding)
                dss.Transformers.Tap(tap)
        for name, steps, steps_now in zip(self.capacitors, wanted.banks, present.banks, strict=True):
            if steps != steps_now:
                self._switch(name, steps)

    def _switch(self, capacitor: str, steps: tuple[int, ...]) -> None:
        self.dss.Capacitors.Name(capacitor)
        self.dss.Capacitors.States(list(steps))
        (self.dss.CktElement.Close if any(steps) else self.dss.CktElement.Open)(1, 0)

    def reset(self, positions: Positions) -> None:
        """Drop all pending actions. Merely to clear the queue would leave their controls armed, and deaf for good."""
        for controls in (self.dss.RegControls, self.dss.CapControls):
            for control in controls:
                control.Reset()
        self.dss.CtrlQueue.DoAllQueue()
        for name, steps in zip(self.capacitors, positions.banks, strict=True):
            self._switch(name, steps)
        self.move(positions)

    def flow(self) -> bool:
        """One power flow at the present positions, and whether it converged."""
        try:
            self.dss.Solution.SolveNoControl()
        except self._failure:
            self.dss.Text.Command("get mode")  # any command lifts the abort that an error leaves behind
            return False
        return self.dss.Solution.Converged()

    def restart(self) -> None:
        """Start the next power flow afresh, not from the last one's voltages."""
        self.dss.Solution.BuildYMatrix(2, True)  # the whole matrix, with room for new nodes
        self.dss.YMatrix.SolutionInitialized(False)

    def settle(self) -> tuple[bool, bool]:
        """Whether the power flow converged, and whether the controls hunt. They act in the order of their delays.

        A capacitor that hunts against the regulators is left open, where it spends most of its cycle: it waits out
        its dead time there, and the regulators come to rest meanwhile.
        """
        solution, queue = self.dss.Solution, self.dss.CtrlQueue
        solution.InitSnap()
        visits: Counter[Positions] = Counter()
        closings: Counter[int] = Counter()
        before = None
        for _ in range(MAX_ITERATIONS):
            if not self.flow():
                return False, False
            if self.acting:
                solution.SampleControlDevices()
            if not queue.QueueSize():
                return True, False
            before = before or self.positions()
            solution.DoControlActions()
            after = self.positions()
            closed = [k for k, steps in enumerate(after.banks) if sum(steps) > sum(before.banks[k])]
            visits[before] += after != before
            closings.update(closed)
            if visits[before] > (1 if closed else 2) or any(closings[k] > _MAX_CLOSINGS for k in closed):
                break
            before = after
        assert before is not None
        self.reset(before)
        return self.flow(), True
