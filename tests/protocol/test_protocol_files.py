"""Files as people save them give the same result, or a message that names the cause."""

import re
import shutil
from collections import Counter

import duckdb
import pandas as pd
import pytest
from protocol_support import codes, effect, extract, protocol, run, save

import perrmodels as pm


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = save(tmp_path_factory.mktemp("files"))
    # One outcome, and no checks, for speed.
    text = re.sub(r"\[history\].*?\n\n", "", path.read_text(), flags=re.DOTALL)
    path.write_text(text.partition('"Kidney injury"')[0] + "[report]\nchecks = false\n")
    return path, effect(path)


@pytest.fixture
def path(saved, tmp_path):
    shutil.copytree(saved[0].parent, tmp_path / "a [study]")
    return tmp_path / "a [study]" / "study.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new), encoding="utf-8")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_protocol_from_windows(path, saved, encoding):
    (path.parent / "codes/pneumonia.csv").rename(path.parent / "codes/new.csv")
    edit(path, "codes/pneumonia.csv", r"codes\new.csv")
    edit(path, '"codes/ppi.csv"', r"'codes\ppi.csv'")
    path.write_text(path.read_text() + "# Café\n", encoding=encoding, newline="\r\n")
    assert effect(path) == saved[1]


@pytest.mark.parametrize(
    ("old", "new", "wanted"),
    [
        ("codes/ppi.csv", r"codes\ppi.csv", "in place of each backslash"),
        ('"codes/ppi.csv"', r"'C:\codes\ppi.csv'", "There is no file C:/codes/ppi.csv"),
        ('"patid"', "\u201cpatid\u201d", "straight quotes"),
        ('"patid"', "patid", "Put text and codes in quotes"),
        ("Pneumonia =", "Chest infection =", "Put a name"),
        ("{ yob = 2 }", "{ año nac = 2 }", "Put a name"),
        ('Pneumonia = "codes/p', r'Neumonía = "codes\n', "Put a name"),
        ("= 2010-01-01", "= 01/01/2010", "Write a date as"),
        ("= false", "= False", "small letters"),
        ("post = 365", "post = 365\npost = 30", "only once"),
    ],
)
def test_a_line_that_cannot_be_read(path, old, new, wanted):
    edit(path, old, new)
    with pytest.raises(pm.DataError, match=wanted):
        run(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, to: frame.to_csv(to, sep=";", encoding="utf-8-sig", lineterminator="\r\n"),
        lambda frame, to: frame.rename(columns=str.upper).to_csv(to, sep="\t", encoding="utf-16"),
        lambda frame, to: frame.iloc[:, [0]].set_axis(["SNOMED"], axis=1).to_csv(to, index=False),
    ],
)
def test_code_lists(path, saved, write):
    write(extract().lists["pneumonia"], path.parent / "codes/pneumonia.csv")
    assert effect(path) == saved[1]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("J18\nJ12\nJ13\n", "looks like one of its values"),
        ("J18,Pneumonia\nJ12,Viral\n", "has no column 'medcodeid'"),
        ("101\n102\n", "column names"),
        ("snomed,term\n1,a\n", "Say which one holds the codes"),
        ("medcodeid\n9.00000E+15\n", "rounded"),
        ("medcodeid,term\n", "one or more codes"),
    ],
)
def test_code_lists_that_would_lose_codes(path, text, wanted):
    (path.parent / "codes/pneumonia.csv").write_text(text)
    with pytest.raises(pm.DataError, match=rf"\[outcomes\] Pneumonia: .*{wanted}"):
        run(path)


def test_parts_whose_columns_differ_in_type_and_order(path, saved):
    # A short code with a gap beside it is a float, and would round the other part's long codes.
    third = "medcodeid;obsdate;patid;note\n7;2012-01-01;100001;a\n;2012-01-02;;b\n"
    (path.parent / "Observation_3.txt").write_text(third)
    (path.parent / "Observation_4.txt").write_text("patid\tobsdate\tmedcodeid\n")
    assert effect(path) == saved[1]
    (path.parent / "Observation_5.txt").write_text("patid,obsdate,medcodeid\n100001,,H33\n")
    assert effect(path) == saved[1]
    (path.parent / "Observation_6.txt").write_text("patid,date,medcodeid\n100001,,H33\n")
    with pytest.raises(pm.DataError, match="time: Observation_6.txt has no column 'obsdate'"):
        run(path)


def test_each_file_is_parsed_once_and_only_for_its_needed_columns(tmp_path, monkeypatch):
    read = Counter()

    def counting(path, columns, **options):
        read[path.name, frozenset(columns)] += 1
        return pm.read_table(path, columns=columns, **options)

    monkeypatch.setattr("perrmodels.protocol._tables.read_table", counting)
    edit(path := save(tmp_path), "per = 1000", "checks = false")
    run(path)
    assert list(read.values()) == [1] * 4
    assert not any("pracid" in columns for _, columns in read)


def test_long_and_packed_files_with_day_first_dates(tmp_path):
    records = extract().observations.assign(note="x" * 30)
    for name in ("records.csv", "records.csv.gz"):
        records.to_csv(tmp_path / name, index=False, date_format="%d.%m.%Y")
        assert effect(protocol(records={"file": tmp_path / name})) == effect(protocol())
    records.to_csv(tmp_path / "plain.csv", index=False, date_format="%Y%m%d")
    given = {"file": tmp_path / "plain.csv", "date_format": "%Y%m%d"}
    assert effect(protocol(records=given)) == effect(protocol())


def test_records_in_parquet_and_duckdb_are_fetched_once(tmp_path, monkeypatch):
    from perrmodels.protocol import _tables

    fetches, cut = [], _tables.cut
    monkeypatch.setattr(_tables, "cut", lambda *given: fetches.append(1) or cut(*given))
    more = {"outcomes": {"Earwax": codes("earwax")}, "history": {"COPD": codes("copd")}}
    wanted, records = run(protocol(**more)), extract().observations
    extract().issues.to_parquet(tmp_path / "issues.parquet")
    (tmp_path / "parts").mkdir()
    for i in range(2):
        records[i::2].to_parquet(tmp_path / "parts" / f"{i}.parquet")
    for file, count in (
        (tmp_path / "parts", 2),
        (f"{tmp_path}/parts/*.parquet", 3),
        (duckdb.connect().from_df(records), 2),
    ):
        fetches.clear()
        files = {"records": {"file": file}, "prescriptions": {"file": tmp_path / "issues.parquet"}}
        found = run(protocol(**more, **files))
        assert len(fetches) == count
        pd.testing.assert_frame_equal(found.estimates, wanted.estimates)
        assert repr(found.table1) == repr(wanted.table1)
