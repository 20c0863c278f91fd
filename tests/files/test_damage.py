"""Files that a spreadsheet, an export or a transfer has changed, and the less usual formats."""

import datetime
import gzip
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import assert_same, cox, quietly, rate

import perrmodels as pm


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, name="t.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return pm.read_table(name, **options)


def records(n=300):
    rng, zero = np.random.default_rng(1), pd.Timestamp("2020-01-01")
    days = {"entry": 0, "index_time": 200, "exit": 400}
    people = pd.DataFrame(
        {"id": np.arange(n), "treated": np.arange(n) % 2}
        | {k: zero + pd.Timedelta(days=d) for k, d in days.items()}
    )
    time = zero + pd.to_timedelta(rng.choice(np.r_[1:200, 201:400], 3 * n), "D")
    return people, pd.DataFrame({"id": rng.integers(n, size=3 * n), "time": time}).drop_duplicates()


def counts_of(people, events, **options):
    return (
        pm.Cohort.from_events(people, events, prior=90, post=90, **options)
        .counts()["events"]
        .tolist()
    )


def test_ids_that_a_spreadsheet_has_rounded():
    for text in ("id,x\n1.23457E+12,1\n17,2\n", "id;x\n1,23457E+12;1\n17;2\n"):
        with pytest.warns(pm.DataWarning, match="rounded away"):
            read(text)
    long = [123456789012345000 + 7000 * k for k in range(9)]
    with pytest.warns(pm.DataWarning, match="rounded away"):
        read("id\n" + "\n".join(map(str, long)))
    pd.DataFrame({"id": long[:1], "x": 1}).to_excel("t.xlsx", index=False)
    with pytest.warns(pm.DataWarning, match="rounded away"):
        pm.read_table("t.xlsx")
    people, events = records()
    with pytest.raises(pm.DataError, match="rounded away"):
        counts_of(people, events.assign(id=events["id"].astype(str).replace("7", "1.00000E+12")))
    read(f"id,cells,r\n{long[0] + 1},1.5E+12,1e+05\n{long[1] + 2},2.5,2e+05\n")


def test_events_that_match_nobody_are_told_even_after_matching():
    everyone, events = pm.simulate.recurrent_events(3000, treatment_log_rate=-4, seed=1)
    people = pm.match(everyone, "treated_at", seed=1)
    pm.Cohort.from_events(people, events, prior=1, post=1)
    with pytest.warns(pm.DataWarning, match="match nobody who was given"):
        pm.Cohort.from_events(
            people, events.assign(id=events["id"] + 10**6 * (events["id"] % 4 > 0)), prior=1, post=1
        )
    with pytest.warns(pm.DataWarning, match="people in a row"):
        pm.Cohort.from_events(
            people.copy(),
            events.assign(id=events["id"] + 10**6 * (events["id"] > 2200)),
            prior=1,
            post=1,
        )


@pytest.mark.parametrize("form", [lambda t: t, lambda t: f"{t:%Y-%m-%d}"])
def test_a_column_of_half_swapped_dates(form):
    people, events = records()
    half = [
        form(datetime.datetime(t.year, t.day, t.month)) if t.day <= 12 else f"{t:%d/%m/%Y}"
        for t in events["time"]
    ]
    with pytest.raises(pm.DataError, match="swapped"):
        counts_of(people, events.assign(time=half))
    mixed = [form(t) if k % 2 else f"{t:%d/%m/%Y}" for k, t in enumerate(events["time"])]
    assert counts_of(people, events.assign(time=mixed)) == counts_of(people, events)


def written(frame, form, kind=str):
    return frame.assign(
        **{
            n: frame[n].dt.strftime(form).str.upper().astype(kind)
            for n in frame.select_dtypes("datetime")
        }
    )


@pytest.mark.parametrize(
    ("form", "kind"), [("%Y%m%d", int), ("%Y%m%d", str), ("%d%b%y:%H:%M:%S", str)]
)
def test_a_date_format_reads_what_is_refused_without_it(form, kind):
    people, events = records()
    odd = [written(frame, form, kind) for frame in (people, events)]
    with pytest.raises(pm.DataError, match="date_format="):
        counts_of(*odd)
    assert (
        counts_of(*odd, date_format=form)
        == counts_of(odd[0], events, date_format=form)
        == counts_of(people, events)
    )
    table = read(odd[1].assign(code=40481087).to_csv(index=False), date_format=form)
    assert table["time"].tolist() == events["time"].tolist() and table["code"].dtype == int
    everyone = odd[0].assign(rx=odd[0]["index_time"].where(odd[0]["treated"] == 1))
    matched = pm.match(everyone[["id", "entry", "exit", "rx"]], "rx", date_format=form, seed=1)
    assert sum(counts_of(matched, events)) == sum(counts_of(people, events))
    with pytest.raises(pm.DataError, match="holds dates in the date_format"):
        counts_of(*odd, date_format="%Y|%j")


def test_models_take_a_date_format(rows):
    dated = rows.assign(
        **{n: pd.Timestamp("2020-01-01") + pd.to_timedelta(rows[n], "D") for n in ("start", "stop")}
    )
    assert_same(cox(written(dated, "%Y%m%d", int), date_format="%Y%m%d"), cox(rows))


def test_a_year_and_a_month_as_one_number():
    months = [written(frame, "%Y%m", int) for frame in records()]
    with pytest.warns(pm.DataWarning) as caught:
        counts_of(*months)
    assert "date_format='%Y%m'" in str(caught[0].message)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y %H:%M"])
def test_long_columns_with_times_of_day(form):
    people, events = records(3000)
    people["index_time"] += pd.Timedelta(hours=9)
    events["time"] += pd.to_timedelta(np.arange(len(events)) % 1440, "min")
    text = events.assign(time=events["time"].dt.strftime(form))
    found, wanted = (
        pm.Cohort.from_events(people, e, prior=90, post=90).intervals() for e in (text, events)
    )
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)


def test_a_far_date_means_never_treated():
    everyone = {
        "id": [1, 2],
        "entry": "2020-01-01",
        "exit": "2021-01-01",
        "rx": ["2020-06-01", "9999-12-31"],
    }
    assert pm.match(everyone, "rx")["treated"].tolist() == [1, 0]


@pytest.mark.parametrize("code", ["\\N", ".a", ".Z", "#DIV/0!", "#N/A"])
def test_a_missing_code_is_no_category(counts, code):
    holed = counts.assign(region=counts["region"].mask(counts["id"] % 20 == 0, code))
    holed.to_excel("t.xlsx", index=False)
    with quietly():
        tables = holed, read(holed.to_csv(index=False)), pm.read_table("t.xlsx")
    for table in tables:
        with pytest.warns(pm.DataWarning, match="24 rows with missing values"):
            assert len(rate(table, "+ region").params) == 6
    assert tables[1]["region"].isna().sum() == tables[2]["region"].isna().sum() == 24


def test_quotes_that_are_only_text():
    for content in (
        'id\tterm\n1\t"Flu" like\n2\t"\n3\t"\n4\tfall\n',
        'id,term\n1,fall\n2,"\n3,"\n4,fall\n',
        'id|term\n1|"open\n2|x\n3|shut"\n4|y\n',
    ):
        with pytest.warns(pm.DataWarning, match="read as text"):
            assert read(content)["id"].tolist() == [1, 2, 3, 4]
    assert read("id,size\n1,5'10\"\n2,6'\n")["size"].tolist() == ["5'10\"", "6'"]
    assert read('id,note\n1,"two\nlines, here"\n2, "a, b"\n')["note"].tolist() == [
        "two\nlines, here",
        "a, b",
    ]
    with pytest.raises(pm.DataError, match="Line 3 .* quotes"):
        read('id,a,b\n1,"x, y",u\n2,v,"\n3,w,"\n')


def test_codes_and_lists_stay_apart():
    with pytest.warns(pm.DataWarning, match="stay text"):
        table = read('years,drugs,icd,nine\n1.250,"1,2",250,250.0\n2.125,3,250.00,250\n')
    assert table.iloc[0].tolist() == [1.25, "1,2", "250", "250.0"]
    assert read('x,y\n"61,5",1\n"70,25",2\n')["x"].tolist() == [61.5, 70.25]


def test_ordinary_text_files():
    with pytest.warns(pm.DataWarning, match="row names"):
        assert read('"id" "town"\n"1" 7 "Le Mans"\n"2" 8 NA\n', "r.txt")["id"].tolist() == [7, 8]
    with pytest.raises(pm.DataError, match="2 fields"):
        read("a b c\n1 2 3\n 4 5\n6 7 8\n", "t.txt")
    with pytest.raises(pm.DataError, match="3 fields"):
        read("id,x\n1,2,5\n2,3,5\n")
    with pytest.warns(pm.DataWarning, match="cp1252"):
        assert read(("id,x\n" + "1,décédé\n2,né à\n" * 30).encode("cp1252"))["x"][1] == "né à"
    assert len(read(f"id,note\n1,{'a' * 9_000_000}\n2,b\n")["note"][0]) == 9_000_000
    table = read("id,x\n1,0.5\n2,\n")
    table.loc[0, ["id", "x"]] = 3
    assert table["x"][0] == 3


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".feather", ".dta"])
def test_some_columns_and_archives(counts, suffix):
    name, counts = f"t{suffix}", counts.assign(age=counts["age"].mask(counts["id"] == 1))
    kind = {".xlsx": "excel", ".dta": "stata"}.get(suffix, suffix[1:])
    getattr(counts, f"to_{kind}")(name)
    Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write(name, f"export/{name}")
    for path in (name, f"{name}.gz", "t.zip"):
        found = pm.read_table(path, columns=["w", "id"])
        pd.testing.assert_frame_equal(found, counts[["w", "id"]], check_dtype=False)
    assert len(pm.read_table(name, columns="age")) == len(counts)
    with pytest.raises(pm.DataError, match="Did you mean 'id'"):
        pm.read_table(name, columns=["ID"])


def test_archives_that_are_too_large_cut_off_or_crowded():
    packed = gzip.compress(np.random.default_rng(1).bytes(3_000_000))
    with pytest.raises(pm.DataError, match="limit of 2 GB"):
        read(packed[:-4] + struct.pack("<I", 3 * 10**9), "t.csv.gz")
    with pytest.raises(pm.DataError, match="cannot be unpacked"):
        read(gzip.compress(b"a,b\n1,2\n" * 50)[:-12], "t.csv.gz")
    with zipfile.ZipFile("t.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, "a,b\n1,2\n")
    with pytest.raises(pm.DataError, match="must hold one file"):
        pm.read_table("t.zip")


def test_a_folder_of_parquet_parts(counts):
    counts.to_parquet("parts", partition_cols=["age"])
    Path("parts/_SUCCESS").touch()
    assert_same(rate(pm.read_table("parts"), "+ age"), rate(counts, "+ age"))
    counts.assign(extra=1).drop(columns="age").to_parquet("parts/age=72/z.parquet")
    with pytest.raises(pm.DataError, match="Only some parts .* 'extra'"):
        pm.read_table("parts")
    Path("parts/_delta_log").mkdir()
    with pytest.raises(pm.DataError, match="Delta"):
        pm.read_table("parts")


def test_sparks_far_dates():
    Path("parts").mkdir()
    table = pa.table({"exit": [datetime.datetime(9999, 12, 31)]})
    pq.write_table(
        table, "parts/a.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert [pm.read_table(path)["exit"][0].year for path in ("parts", "parts/a.parquet")] == [
        9999
    ] * 2


def transport(frame, **options):
    pytest.importorskip("pyreadstat").write_xport(frame, "t.xpt", **options)
    return Path("t.xpt").read_bytes()


def test_sas_dates_go_by_their_format():
    days, moments = (
        ["DDMMYY10", "EURDFDD10", "MONYY7", "NLDATE20"],
        ["DTDATE9", "E8601DN10", "DATETIME20"],
    )
    frame = pd.DataFrame(
        {n: [22_000.0 * (86_400 if n in moments else 1), None] for n in [*days, *moments, "BEST12"]}
    )
    table = read(transport(frame, variable_format={name: f"{name}." for name in frame}), "t.xpt")
    assert {str(table[name][0])[:10] for name in days + moments} == {"2020-03-26"}
    assert table["BEST12"][0] == 22_000 and table.iloc[1].isna().all()


@pytest.mark.parametrize("version", [5, 8])
def test_transport_files(version):
    frame = pd.DataFrame({"id": np.arange(1.0, 41), "x": 0.1, "state": "dXcXdX"})
    whole = transport(frame, file_format_version=version)
    with pytest.raises(pm.DataError, match="2 data sets"):
        read(whole + whole[240:], "t.xpt")
    for lost in (33, 160):
        with pytest.raises(pm.DataError, match="cut off"):
            read(whole[:-lost], "t.xpt")
    latin = whole.replace(b"dXcXdX", "décédé".encode("latin-1"))
    assert read(latin, "t.xpt", encoding="latin-1", columns="state")["state"][0] == "décédé"
    with pytest.warns(pm.DataWarning, match="cp1252"):
        assert read(latin, "t.xpt")["state"][0] == "décédé"


def test_stata_dates_that_pandas_leaves_raw():
    frame = pd.DataFrame({"left": [22_000.0], "leap": [(22_000 * 86_400 + 27) * 1000.0]})
    formats = {"left": "%-tdDD/NN/CCYY", "leap": "%tC"}
    pytest.importorskip("pyreadstat").write_dta(frame, "t.dta", variable_format=formats)
    assert pm.read_table("t.dta").iloc[0].tolist() == [pd.Timestamp("2020-03-26")] * 2


def test_an_old_workbook():
    pytest.importorskip("xlrd")
    with pytest.warns(pm.DataWarning, match="'region' has a spreadsheet's errors"):
        table = pm.read_table(Path(__file__).parent / "people.xls")
    assert table.iloc[0].tolist() == ["007", 61.5, "north", pd.Timestamp("2020-01-15")]
    assert table["age"][2] == "#ERROR" and pd.isna(table["region"][1])
