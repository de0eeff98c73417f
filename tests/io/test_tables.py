"""A table or a study gives the same result in any ordinary form, or a message that settles it."""

import re
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io import limits
from pypsa_mgplan.io.tables.read import Form, read_rows, read_table
from pypsa_mgplan.io.tables.write import write_csv
from pypsa_mgplan.io.text import parse_yaml
from pypsa_mgplan.model.inputs import Inputs

seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
NAMES = [
    "007",
    "1.0",
    "1e3",
    "NA",
    "off",
    "Mühle",
    "São João",
    "Main St, 4",
    "a;b",
    "source",
    "Max",
    "load",
    "Total Gas",
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TITLES = [[], ["Loads"], ["Loads, May 2024", ""], ["# made by us; twice", "# kW"], ["Site{0}Berlin", "Height{0}52"]]
FOOTERS = [[], ["", ""], ["{0}{0}"], ["Source: our survey"], ["", "Generated on 2024-01-31 13:00"], ["# end"]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("données сеть") / "a.csv"

    def read(content, notes=None, **form):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, Form(**form), notes)

    return read


def spelled(value, marks):
    return f"{value:,.2f}".translate(str.maketrans({",": marks[1:], ".": marks[0]}))


@seeded
@given(
    rows=st.dictionaries(st.sampled_from(NAMES), st.integers(1, 10**9).map(lambda n: n / 100), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ",", ".,", ",.", ",\xa0", ".'"]),
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    header=st.sampled_from([("name", "kw"), (" Name ", "kW\xa0"), ("NAME", "KW")]),
    title=st.sampled_from([*TITLES, ["sep={0}"]]),
    footer=st.sampled_from(FOOTERS),
    total=st.booleans(),
)
def test_the_form_changes_nothing(read, rows, separator, marks, encoding, newline, header, title, footer, total):
    body = [header, *((name, spelled(kw, marks)) for name, kw in rows.items())]
    body += [("Total", spelled(sum(rows.values()), marks))] * total
    lines = [separator.join(f'"{cell}"' if separator in cell else cell for cell in row) for row in body]
    notes = []
    table = read(newline.join([*title, *lines, *footer]).format(separator).encode(encoding), notes)
    assert dict(zip(table.text("name"), table.numbers("kw"), strict=True)) == rows
    assert any("as a total" in note for note in notes) == total


@seeded
@given(
    values=st.lists(st.integers(-(10**7), 10**7).map(lambda n: n / 100), min_size=1, max_size=8),
    marks=st.sampled_from([".", ",", ".,", ",.", ", "]),
    above=st.sampled_from(["", "load\n", "Meter 7\n\nkW\n", "# load\n"]),
)
def test_one_column_is_read_right_or_asks_for_its_decimal_mark(read, values, marks, above):
    text = above + "\n".join(spelled(value, marks) for value in values)
    try:
        table = read(text)
    except InputError as error:
        assert "`decimal`" in str(error)
        table = read(text, decimal=marks[0])
    assert table.numbers(table.cells.columns.item()).tolist() == values
    assert table.headed == bool(above)


@seeded
@given(names=st.lists(st.from_regex(r"[=+@-]?[a-c0-9é中][a-c,;\"=]{0,3}", fullmatch=True), min_size=1, max_size=4))
def test_our_own_tables_read_back(tmp_path_factory, names):
    write_csv(pd.DataFrame({"bus": names, "kw": 1.5}), path := tmp_path_factory.getbasetemp() / "own.csv")
    assert read_table(path).text("bus").tolist() == names


@pytest.mark.parametrize(
    ("text", "columns", "lines"),
    [
        ("1,2.5\n3,4.5\n", ["column 1", "column 2"], [1, 2]),
        ("n/a\n1\n2\n", ["column 1"], [1, 2, 3]),
        ("Meter 7\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n", ["column 1", "column 2"], [2, 3]),
        ("snapshot,1,2\n0,0.5,0.5\n", ["snapshot", "1", "2"], [2]),
        (",1,2\n0,0.5,0.5\n", ["column 1", "1", "2"], [2]),
        ("```csv\nname,kw\n-,[kW]\na,1\n```\n", ["name", "kw"], [4]),
        ("t,a,b\n,-,-\n0,1,2\n\nP: power\nMade by the Union, 2001-2025\n", ["t", "a", "b"], [3]),
        ("# time,load\n0,1.5\n", ["time", "load"], [2]),
        ("time,load\n,MW\n0,1.5\n", ["time", "load (mw)"], [3]),
        (",name,kw,,\n,a,1,,\n", ["name", "kw"], [2]),
        ("Ties\nbus0,bus1\na,b\n1,2\n", ["bus0", "bus1"], [3, 4]),
        ("name,owner\na,Ann\nb,Bob\nc,7\n", ["name", "owner"], [2, 3, 4]),
        ("name,kw\na,n/a\nb,2\nc\n", ["name", "kw"], [2, 3, 4]),
        ("name,kw\na,1\n# by Ann\nname,kw\n\n#2 ACSR,2\n", ["name", "kw"], [2, 6]),
        ("name,v_nom\na,11\nb,11\nTotal,\n", ["name", "v_nom"], [2, 3]),
        ("name,kw\na,1\nb,2\nSubtotal,3\nc,4\nSubtotal,4\nGrand total,7\n", ["name", "kw"], [2, 3, 5]),
        ("name,kw\na,1\nb,2\n,3\n", ["name", "kw"], [2, 3]),
        ("name,kw\na,1\nTotal,5\nb,2\n", ["name", "kw"], [2, 3, 4]),
        ("hour,load\n0,1\n1,2\nSum,9\nMax,2\n", ["hour", "load"], [2, 3]),
        ("load\n1\n2\n3\n", ["load"], [2, 3, 4]),
        ("load\n" + "2\n" * 24 + "48\n", ["load"], list(range(2, 26))),
    ],
)
def test_which_rows_are_data(read, text, columns, lines):
    cells = read(text).cells
    assert (list(cells), list(cells.index)) == (columns, lines)


def test_what_is_left_out_is_kept_and_told(read):
    table = read("Loads\nname;kw\nMühle;1,5\nb;\nTotal;1,5\n".encode("cp1252"), notes := [])
    assert (table.preamble, table.footer) == ([["Loads"]], [["Total", "1,5"]])
    np.testing.assert_equal(table.numbers("kw", blank=np.nan), [1.5, np.nan])
    assert re.search("cp1252, giving 'Mühle'.*line 1.*title.*line 5.*total.*decimal commas", " ".join(notes))
    assert read_rows(table.path)[3] == ["Mühle", "1,5"]


@pytest.mark.parametrize(
    ("content", "key", "value", "row"),
    [
        ("name;kw\na;1,234\n", "decimal", ",", ("a", 1.234)),
        ("name;kw\na;1,234\n", "decimal", ".", ("a", 1234)),
        ("name;kw\n1.0;1.234\n", "decimal", ",", ("1.0", 1234)),
        ("name\tkw\na\t1.234\nb\t987\n", "decimal", ",", ("a", 1234)),
        ("name,kw\nПляж,1\n".encode("cp1251"), "encoding", "cp1251", ("Пляж", 1)),
        ("name,kw\nBiała,1\n".encode("cp1250"), "encoding", "cp1250", ("Biała", 1)),
        ("name,kw\n学校,1\n".encode("shift_jis"), "encoding", "shift_jis", ("学校", 1)),
        ("name,kw\nMühle,1\n".encode("mac_roman"), "encoding", "mac_roman", ("Mühle", 1)),
    ],
)
def test_an_ambiguous_table_names_the_key_that_settles_it(read, content, key, value, row):
    with pytest.raises(InputError, match=f"`{key}`.*`files`"):
        read(content).numbers("kw")
    table = read(content, **{key: value})
    assert (table.text("name").iloc[0], table.numbers("kw")[0]) == row


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kw,name\n1,"a\n2,b\n', "line 2: .*quote"),
        ("name;kw\na;1,5\nb;2.5\n", "line 3.*another decimal mark"),
        ("name,kw\na,1,5\n", "line 2: 3 cells"),
        ("name,kw\na,1\nb,2\nTotal,9\n", "line 4: 'Total' may be a name or a total"),
        ("name,kw\na,1\n# b,2\n", "line 3: '#' may start a comment or a name"),
        ("kw\n1\n\n2\n", "line 3: the line is empty"),
        ("kw\n1\nerror\n", "line 3.*not a number"),
        ("a,1\nb,2\n", "Put a header"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text).numbers("kw")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Loads")
    almost_one = datetime(2024, 1, 1, 0, 59, 59, 999_000)
    for row in [["Survey"], [], ["Name", "kW", "Time"], [7, 1.234, almost_one], ["b", "2,5"], ["Total", 3.734]]:
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="`sheet`"):
        read_table(path)
    table = read_table(path, Form(sheet="loads"))
    assert (table.text("name").tolist(), table.numbers("kw").tolist()) == (["007", "b"], [1.234, 2.5])
    assert table.text("time")[4] == "2024-01-01 01:00:00"


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_study_settles_the_form_of_its_files(tmp_path, encoding):
    (tmp_path / "réseau").mkdir()
    (tmp_path / "réseau" / "buses.csv").write_bytes("name;v_nom\nПляж;11,000\n1.10;11\nTotal;22\n".encode("cp1251"))
    text = "network: réseau\nfiles: {réseau: {encoding: cp1251, decimal: ','}}\ngrid: {bus: 1.10}\npeak_load_kw: 1e3"
    (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
    study = load_study(tmp_path / "study.yaml", {})
    assert (study.grid.bus, study.peak_load_kw) == ("1.10", 1000)
    assert Inputs(study, tmp_path).network().buses.v_nom.to_dict() == {"Пляж": 11, "1.10": 11}


def test_yaml_keeps_names_apart():
    assert parse_yaml("{1: no, 1.0: 1_1, true: 1_000, null: 0o7}", "s") == {
        "1": "no",
        "1.0": "1_1",
        "true": 1000,
        "null": "0o7",
    }
    assert parse_yaml("a: &a {x: 1, y: 1}\nb: {<<: *a, x: 2}", "s")["b"] == {"x": 2, "y": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 10_000, "30 levels"),
        ("a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(25)), "aliases written out"),
        ("a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(400)), "30 levels"),
        ("a: &a [*a]", "inside itself"),
        ("#" * 1_000_001, "characters"),
        ("a:\n\tb: 1", "spaces in place of tabs"),
    ],
    ids=range(6),
)
def test_yaml_that_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "s")


def test_limits_of_tables(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 1,100,000 rows"):
        read("1\n" * (limits.ROWS.most + 1))
    with (tmp_path / "a.csv").open("wb") as sparse:
        sparse.truncate(201 * 10**6)
    with pytest.raises(InputError, match="limit of 200 MB"):
        read_table(tmp_path / "a.csv")
    monkeypatch.setattr("pypsa_mgplan.io.tables.workbooks.TABLE_MB", limits.TABLE_MB._replace(most=1))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2 * 10**6)
    with pytest.raises(InputError, match=r"limit of 1 MB.*unpacked"):
        read_table(tmp_path / "a.xlsx")
