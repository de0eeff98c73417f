"""A short run of the fuzzer."""

import fuzz_readers
import pytest

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", fuzz_readers.KINDS)
def test_a_damaged_file_is_read_or_refused_with_a_message(tmp_path_factory, kind):
    runs = 8 if kind in ("network", "opendss", "pandapower") else 25
    were_read = {fuzz_readers.attempt(kind, tmp_path_factory.mktemp(kind), 0, run) for run in range(runs)}
    assert were_read == {True, False}


def test_blocks_whose_times_stand_in_other_columns(tmp_path):
    rows = ["1/31/24,,1:00,1:59,1,kWh", "1/31/24 to 2/1/24", "1/31/24,4:00,4:59,1,kWh", "1/31/24,5:00,5:59,1,kWh"]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match="line 3: this block has other columns of times"):
        read_profiles({"load": Source(tmp_path / "a.csv")}, ["load"], [])
