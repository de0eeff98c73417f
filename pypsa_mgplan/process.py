"""What a run changes in the Python process for its own duration: progress messages, threads and warnings."""

import gc
import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from threadpoolctl import threadpool_limits

from pypsa_mgplan.errors import InputError, NoPlanError


@contextmanager
def rare_collections() -> Iterator[None]:
    """Importing PyPSA and building its model make millions of small objects, which the collector keeps rescanning."""
    before = gc.get_threshold()
    gc.set_threshold(200_000, 50, 50)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextmanager
def planning_conditions() -> Iterator[None]:
    # The matrices are small: more threads only wait for each other, and could change the last digits.
    with _quiet_libraries(), threadpool_limits(1), rare_collections():
        yield


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """PyPSA and linopy comment on our inner models, which the user cannot act on."""
    loggers = {logging.getLogger(name): logging.getLogger(name).level for name in ("pypsa", "linopy", "pyogrio")}
    for library in loggers:
        library.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pandas infers the `str` dtype", FutureWarning)
            yield
    finally:
        for library, level in loggers.items():
            library.setLevel(level)


_PULSE_S = 15


class _Elapsed(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self.start = self.latest = time.monotonic()

    def format(self, record: logging.LogRecord) -> str:
        self.latest = time.monotonic()
        return f"[{self.latest - self.start:4.0f} s] {record.getMessage()}"


@contextmanager
def progress_to(*streams: TextIO) -> Iterator[None]:
    """Send our progress messages to these streams only."""
    logger, clock, done = logging.getLogger("pypsa_mgplan"), _Elapsed(), threading.Event()
    handlers = [logging.StreamHandler(stream) for stream in streams]
    for handler in handlers:
        handler.setFormatter(clock)
        logger.addHandler(handler)
    before = logger.level, logger.propagate
    logger.setLevel(logging.INFO)
    logger.propagate = False

    def pulse() -> None:
        while not done.wait(1):
            if time.monotonic() - clock.latest >= _PULSE_S:
                logger.info("  still working")

    threading.Thread(target=pulse, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        for handler in handlers:
            logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]


@contextmanager
def workflow_job(log: str) -> Iterator[TextIO]:
    """Progress goes to the log and the terminal, and a user's error ends the job with its message."""
    with Path(log).open("w", encoding="utf-8") as stream, progress_to(stream, sys.stderr):
        try:
            yield stream
        except (InputError, NoPlanError) as error:
            print(error, file=stream)
            sys.exit(f"error: {error}")
