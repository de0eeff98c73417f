import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.readers.profiles import read_profiles


def read(folder, content):
    (folder / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_profiles(folder / "p.csv", ["load"], ["pv"], None)


@settings(derandomize=True, database=None, max_examples=60, deadline=None)
@given(
    values=st.lists(st.integers(0, 10**6).map(lambda cents: cents / 100), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    header=st.sampled_from(["load", " Load ", '"LOAD"']),
)
def test_the_form_of_a_table_does_not_change_its_values(tmp_path_factory, values, separator, encoding, newline, header):
    cells = [f"{value:.2f}".replace(".", "," if separator == ";" else ".") for value in values]
    text = newline.join(
        f"{cell}{separator}{other}" for cell, other in zip([header, *cells], ["pv"] + ["0"] * len(cells), strict=True)
    )
    assert read(tmp_path_factory.getbasetemp(), text.encode(encoding)).values.load.tolist() == values


def test_times_give_the_step_and_keep_their_own_clock(tmp_path):
    profiles = read(tmp_path, "time,load\n2024-03-31T01:45+01:00,1\n2024-03-31T03:00+02:00,2\n")
    assert (profiles.step_hours, f"{profiles.values.index[1]:%H:%M}") == (0.25, "02:00")


def test_each_profile_may_have_its_own_file(tmp_path):
    (tmp_path / "a.csv").write_text("kW\n1\n2\n")
    (tmp_path / "b.csv").write_text("east,west\n0.1,0.2\n0.3,0.4\n")
    sources = {"load": (tmp_path / "a.csv", None), "pv": (tmp_path / "b.csv", "west")}
    assert read_profiles(sources, ["load", "pv"], [], None).values.to_dict("list") == {"load": [1, 2], "pv": [0.2, 0.4]}
    (tmp_path / "a.csv").write_text("kW\n1\n")
    with pytest.raises(InputError, match="has 2 rows"):
        read_profiles(sources, ["load"], [], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "time,load\n2024-01-01 00:00,1\n2024-01-01 01:00,1\n2024-01-01 03:00,1\n",
            "line 4: .* does not follow one step",
        ),
        ("time,load\n01/02/2024 00:00,1\n", "line 2: .* is not a time"),
        ("load,pv\n1,\n", "line 2, column 'pv': the cell is empty"),
        ("load\n1\n\n2\n", "line 3: the line is empty"),
        ("# exported\nload,pv\n#DIV/0!,1\n", "line 3, column 'load': '#DIV/0!' is not a number"),
        ("load\n1,234\n", "line 2: 2 cells"),
        ("load;pv\n1,234;0\n", "decimals or thousands"),
        ("load,Load\n1,2\n", "two columns are named 'load'"),
        ("load\n", "no row under the header"),
        ("", "the file is empty"),
    ],
)
def test_an_unclear_table_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
