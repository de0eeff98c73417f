"""Progress messages with the time elapsed, and a sign of life during a long solve."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from pypsa_mgplan.errors import InputError, NoPlanError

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
