"""A short run of the fuzzer."""

import fuzz_readers
import pytest


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", fuzz_readers.KINDS)
def test_a_damaged_file_is_read_or_refused_with_a_message(tmp_path_factory, kind):
    runs = 8 if kind in ("network", "opendss", "pandapower") else 25
    were_read = {fuzz_readers.attempt(kind, tmp_path_factory.mktemp(kind), 0, run) for run in range(runs)}
    assert were_read == {True, False}
