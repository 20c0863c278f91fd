"""read_table gives the clean table, or a message that names the cause."""

import csv
import io
import sys

import numpy as np
import pandas as pd
import pytest
from support import assert_same, quietly, rate

import perrmodels as pm

CLEAN = pd.DataFrame(
    {
        "id": ["007", "012", "120", "999"],
        "big": [2**60 + 1, 2**60 + 2, 5, 6],
        "years": [1234.5, -0.25, np.nan, 3.0],
        "town": ["Zürich", "a, b; c", 'say "hi"', "São Paulo"],
        "day": ["01/02/2020", "13/02/2020", "01/03/2020", "02/03/2020"],
    }
)


def write(tmp_path, content, name="t.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def cells(frame):
    return frame.to_numpy(dtype=object, na_value=None).tolist()


def assert_table(found, wanted):
    assert list(found.columns) == list(wanted.columns)
    assert cells(found) == cells(wanted)


def messy_text(rng):
    """Save CLEAN as people do, in one of some thousands of ways."""
    sep, decimal = rng.choice([",", ";", "\t", "|"]), rng.choice([".", ","])
    group = rng.choice(["", "", " ", "," if decimal == "." else "."])

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return (
            rng.choice(["", "NA", "."])
            if np.isnan(value)
            else f"{value:_}".replace(".", decimal).replace("_", group)
        )

    width, pad = CLEAN.shape[1], rng.choice(["", " "])
    rows = [
        list(CLEAN.columns),
        *([cell(v) + pad for v in row] for row in CLEAN.astype(object).to_numpy()),
    ]
    for _ in range(rng.integers(3)):
        rows.insert(rng.integers(len(rows) + 1), [""] * width * rng.integers(2))
    if rng.random() < 0.4:
        rows.insert(
            0, ["Extract of 2020, final", "v2"][: rng.integers(1, 3)] + [""] * 3 * rng.integers(2)
        )
    out = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]).item()
    csv.writer(
        out, delimiter=sep, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n", "\r"])
    ).writerows(rows)
    return out.getvalue().encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    )


def test_any_usual_text_file_gives_the_clean_table(tmp_path):
    rng = np.random.default_rng(1)
    for _ in range(300):
        with quietly():
            assert_table(pm.read_table(write(tmp_path, messy_text(rng))), CLEAN)


def test_a_damaged_file_gives_a_table_or_a_clear_error(tmp_path):
    """One changed byte spoils a row or two at most, unless the file is refused."""
    rng, refused = np.random.default_rng(2), 0
    table = pd.DataFrame({"id": range(30), "x": np.arange(30) / 4, "z": ["a b", "c"] * 15})
    raw = table.to_csv(index=False).encode()
    for _ in range(500):
        place = rng.integers(len("id,x,z\n"), len(raw))
        content = raw[:place] + bytes([rng.choice(list(b'",;\n\r\0\xff\t'))]) + raw[place + 1 :]
        try:
            with quietly():
                found = pm.read_table(write(tmp_path, content))
        except pm.DataError as error:
            refused += len(str(error)) > 20
        else:
            assert len(found) == 30
            assert (pd.to_numeric(found["x"], errors="coerce") != table["x"]).sum() <= 1
    assert refused > 100


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,234;2\n2,500;3\n", "decimal="),
        ("a;b\n1.234;2\n2.500;3\n", "decimal="),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "Line 4 has 2 fields"),
        ("a,b\n1,2\n4,5\n1,2,3\n", "Line 4 has 3 fields"),
        ('a,b\n1,2\n3,4\n5,"6\n7,8\n', "quotes"),
        ("Study,ABC,v2\nid,x,y\n1,2,3\n4,5,6\n", "line 1 or line 2"),
        ("a,a\n1,2\n", "Two columns"),
        ("1,2\n3,4\n", "no row of column names"),
        ("\n\n", "empty"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x01" + bytes(range(256)), "text"),
    ],
)
def test_doubt_is_refused(tmp_path, content, message):
    with pytest.raises(pm.DataError, match=message):
        pm.read_table(write(tmp_path, content))


def test_options_settle_doubt(tmp_path):
    path = write(tmp_path, "a;b\n1,234;2\n")
    assert [pm.read_table(path, decimal=mark)["a"][0] for mark in ",."] == [1.234, 1234]
    with pytest.warns(pm.DataWarning, match="as in other columns"):
        assert pm.read_table(write(tmp_path, "a;b\n1,234;0,5\n"))["a"][0] == 1.234
    assert pm.read_table(write(tmp_path, "id,2019\nx,5\n"), header=1)["2019"][0] == 5
    assert pm.read_table(write(tmp_path, "sep=;\na;b\n1;2\n"))["b"][0] == 2
    assert pm.read_table(write(tmp_path, "a   b\n 1  2.5\n10  3\n", "t.txt"))["b"].tolist() == [
        2.5,
        3,
    ]
    assert (
        pm.read_table(write(tmp_path, "a,b\nŁódź,1\n".encode("cp1250")), encoding="cp1250")["a"][0]
        == "Łódź"
    )
    with pytest.raises(pm.DataError, match="sheet= does not apply"):
        pm.read_table(path, sheet="x")


def test_a_title_and_a_guessed_code_page_are_announced(tmp_path):
    with pytest.warns(pm.DataWarning, match="above the header: 'Table 1'"):
        pm.read_table(write(tmp_path, "Table 1\n\na,b\n1,2\n3,4\n"))
    with pytest.warns(pm.DataWarning, match="cp1252"):
        pm.read_table(write(tmp_path, "a,b\ncafé,2\n".encode("cp1252")))


def save(frame, path):
    if path.suffix in (".sav", ".xpt"):
        library = pytest.importorskip("pyreadstat")
        (library.write_sav if path.suffix == ".sav" else library.write_xport)(frame, str(path))
    elif path.suffix == ".dta":
        frame.to_stata(path, write_index=False)
    elif path.suffix == ".parquet":
        pytest.importorskip("pyarrow")
        frame.set_index("id").to_parquet(path)
    else:
        pytest.importorskip("openpyxl")
        frame.to_excel(path, index=False, startrow=2)
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".dta", ".sav", ".xpt"])
def test_other_formats(counts, tmp_path, suffix):
    found = pm.read_table(save(counts, tmp_path / f"t{suffix}"))
    assert_same(rate(found, "+ region + w"), rate(counts, "+ region + w"))
    with pytest.raises(pm.DataError, match="cannot be read as"):
        pm.read_table(write(tmp_path, "id,x\n1,2\n", f"wrong{suffix}"))


def test_value_labels(counts, tmp_path):
    labels = {
        "treated": {1: "Treated", 2: "Control"},
        "post": {0: "post", 1: "pre"},
        "age": {60: "refused"},
        "sex": {0: "f", 1: "m"},
    }
    coded = counts.assign(treated=2 - counts["treated"], post=1 - counts["post"])
    coded.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    with pytest.warns(pm.DataWarning, match="'age' keeps its codes"):
        found = pm.read_table(tmp_path / "t.dta")
    assert_same(rate(found, "+ age + sex"), rate(counts, "+ age + sex"))


def test_a_workbook_with_two_sheets_needs_one_named(tmp_path):
    pytest.importorskip("openpyxl")
    dated = CLEAN.drop(columns="big").assign(day=pd.to_datetime(CLEAN["day"], dayfirst=True))
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name in ("people", "events"):
            dated.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(pm.DataError, match="'people', 'events'.*sheet="):
        pm.read_table(tmp_path / "t.xlsx")
    assert_table(pm.read_table(tmp_path / "t.xlsx", sheet="events"), dated)


def test_a_missing_extra_or_file(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="pip install pyreadstat"):
        pm.read_table(write(tmp_path, "", "t.sas7bdat"))
    with pytest.raises(FileNotFoundError, match="no file"):
        pm.read_table(tmp_path / "absent.csv")


def test_a_file_with_only_a_header_and_ids_that_look_like_numbers(tmp_path):
    assert list(pm.read_table(write(tmp_path, "id,time\n")).columns) == ["id", "time"]
    assert pm.read_table(write(tmp_path, "id,x\n1.1,1\n1.10,1.0\n")).nunique().tolist() == [2, 1]


def test_an_error_in_a_workbook_is_not_a_missing_value(counts, tmp_path):
    broken = counts.astype({"age": object})
    broken.loc[3, "age"] = "#DIV/0!"
    with pytest.raises(pm.DataError, match="#ERROR"):
        rate(pm.read_table(save(broken, tmp_path / "t.xlsx")), "+ age")


def test_long_decimals_come_back_exactly(tmp_path):
    table = pd.DataFrame(
        {"x": [0.1 + 0.2, np.nan, -1e-7, 12345.6789], "y": ["1.250", "2.500", "3.125", "4.000"]}
    )
    found = pm.read_table(write(tmp_path, table.to_csv(index=False)))
    pd.testing.assert_frame_equal(found, table.astype(float), check_exact=True)
