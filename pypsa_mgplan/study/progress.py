"""Progress messages with the time elapsed, and a sign of life during a long solve."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

_PULSE_S = 15


class _Elapsed(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self.start = self.latest = time.monotonic()

    def format(self, record: logging.LogRecord) -> str:
        self.latest = time.monotonic()
        return f"[{self.latest - self.start:4.0f} s] {record.getMessage()}"


@contextmanager
def progress_to(stream: TextIO | None) -> Iterator[None]:
    """Send our progress messages to `stream`, or nowhere."""
    logger, clock, done = logging.getLogger("pypsa_mgplan"), _Elapsed(), threading.Event()
    handler = logging.StreamHandler(stream) if stream else logging.NullHandler()
    handler.setFormatter(clock)
    before = logger.level, logger.propagate
    logger.addHandler(handler)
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
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]
