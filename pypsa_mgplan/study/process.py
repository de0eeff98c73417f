"""Settings of the Python process that a run changes for its own duration."""

import gc
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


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
