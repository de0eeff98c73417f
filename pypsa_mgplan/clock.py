"""One clock for a whole run. Each stage must end by its share of `solver.time_limit_s`, and Ctrl-C ends them all."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from pypsa_mgplan.errors import NoPlanError

logger = logging.getLogger(__name__)
T = TypeVar("T")

# By when each stage ends, as shares of the time limit. The first plan leaves room for its checks and a repair, and
# the rest after the optional work is for writing the result.
FIRST_PLAN, REPAIRS, CHECKS, OPTIONAL = 0.5, 0.75, 0.88, 0.93


class OutOfTimeError(NoPlanError):
    """The time limit or Ctrl-C came first. A plan may still exist."""


@dataclass
class _Run:
    start: float = field(default_factory=time.monotonic)
    interrupted: bool = False


_RUN: ContextVar[_Run | None] = ContextVar("run", default=None)


@contextmanager
def running() -> Iterator[None]:
    """Start the clock. Within another run, such as a sweep's, the two share only a Ctrl-C."""
    outer = _RUN.get()
    token = _RUN.set(inner := _Run())
    try:
        yield
    finally:
        _RUN.reset(token)
        if outer is not None:
            outer.interrupted |= inner.interrupted


def deadline(limit_s: float, share: float) -> float:
    """On the monotonic clock. Outside a run, the time counts from now."""
    return (_RUN.get() or _Run()).start + share * limit_s


def seconds_until(end: float) -> float:
    """Work that has no deadline is what it takes to write a result, so Ctrl-C does not stop it."""
    return 0.0 if interrupted() and end < float("inf") else max(end - time.monotonic(), 0.0)


def require_time(end: float) -> None:
    if not seconds_until(end):
        raise OutOfTimeError("The time limit came first. Raise solver.time_limit_s.")


def interrupted() -> bool:
    return (run := _RUN.get()) is not None and run.interrupted


def why_stopped() -> str:
    return "the run was interrupted" if interrupted() else "solver.time_limit_s was reached"


def optional(what: str, work: Callable[[], T], notes: list[str]) -> T | None:
    """Work that a result can do without, if time runs out."""
    try:
        return work()
    except OutOfTimeError:
        notes.append(f"{what} is left out, because {why_stopped()}.")
        return None


@contextmanager
def stopping_at_ctrl_c() -> Iterator[None]:
    """Let the first Ctrl-C act like the time limit, so that the best plan so far is kept. A second one aborts."""
    run = _RUN.get()
    handled_here = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if run is None or not handled_here or threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(*_: object) -> None:
        run.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)
        logger.warning("Stopping, to write the best plan so far. Press Ctrl-C again to leave at once.")

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    except NoPlanError:
        if run.interrupted:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Timings(dict[str, float]):
    """Seconds by stage."""

    @contextmanager
    def of(self, stage: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self[stage] = self.get(stage, 0.0) + time.monotonic() - start
