"""A folder of Parquet parts is the same table to read_table and to the engine."""

import datetime
import shutil
import uuid
from decimal import Decimal
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import perrmodels as pm

DAY, NOON = datetime.date(2020, 5, 1), datetime.datetime(2020, 5, 1, 12)
LONG = 999_000_011_000_000_103


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(path, person=1, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table = {"id": [person], "code": ["A"], "time": [DAY]} | columns
    pq.write_table(pa.table({k: v for k, v in table.items() if v is not None}), path)


def marked(code="A", folder="t", ids=(1, 2, 3), index="2020-06-01"):
    """Return who has the code in the last 40 days, which both readers must agree on."""
    people = {"id": list(ids), "index_time": index}
    one, other = (
        pm.history(people, table, {"x": code}, lookback=40)["x"].tolist()
        for table in (folder, pm.read_table(folder, columns=["id", "code", "time"]))
    )
    assert one == other
    return one


def refused(message):
    with pytest.raises(pm.DataError, match=message):
        pm.read_table("t")
    with pytest.raises(pm.DataError, match=message):
        pm.history({"id": [1], "index_time": DAY}, "t", {"x": "A"})


@pytest.mark.parametrize("folder", ["time=2021-01-01/t", "time=2021-01-01", "."])
def test_a_folders_name_never_replaces_a_column(folder):
    put("time=2021-01-01/t/code=B/a.parquet")
    assert marked(folder=folder) == [1, 0, 0]
    assert list(pm.read_table(folder)) == ["id", "code", "time"]


@pytest.mark.parametrize(
    ("names", "code"),
    [
        (["0212", "212", "3"], "0*"),
        (["250.10", "250.1", "3"], "250.10"),
        ([LONG, LONG + 1, "__HIVE_DEFAULT_PARTITION__"], LONG),
        ([10**20 + 1, 10**20 + 2, 3], 10**20 + 1),
        (["a%2Fb%20c", "a", "NULL"], "a/b c"),
    ],
)
def test_partitions_keep_their_values(names, code):
    for person, name in enumerate(names, 1):
        put(f"t/code={name}/_load=1/time=2020-05-0{person}/a.parquet", person, code=None, time=None)
    assert marked(code) == [1, 0, 0]


@pytest.mark.parametrize("by", [["year"], ["code", "time"], ["id"], ["sex", "flag"]])
@pytest.mark.parametrize("writer", ["pandas", "polars", "duckdb"])
def test_what_other_programs_write(writer, by):
    frame = pd.DataFrame(
        {
            "id": [1, 2, 3],
            "code": pd.array(["007", "7", "007"], "string"),
            "time": pd.to_datetime(["2020-05-01", "2020-05-02", "2019-05-01"]),
            "year": pd.array([2020, None, 2019], "Int64"),
            "sex": pd.Categorical(["f", "m", "f"]),
            "flag": pd.array([True, False, None], "boolean"),
        },
        index=[5, 3, 9],
    )
    if writer == "pandas":
        frame.to_parquet("t", partition_cols=by)
    elif writer == "polars":
        pl.from_pandas(frame).write_parquet("t", partition_by=by)
    else:
        duckdb.connect().from_df(frame).write_parquet("t", partition_by=by)
    assert marked("007") == [1, 0, 0]
    found = pm.read_table("t").sort_values("id")
    assert sorted(found) == sorted(frame)
    assert found["year"].fillna(0).tolist() == [2020, 0, 2019]


def test_parts_that_pandas_wrote_one_by_one():
    Path("t").mkdir()
    first = pd.DataFrame({"id": [1], "code": ["A"], "time": [DAY], "dose": pd.array([1], "Int8")})
    first.attrs = {"source": "ward"}
    first.astype({"code": "category"}).to_parquet("t/a.parquet")
    first.assign(id=2, dose=2.5).set_axis(["x"]).to_parquet("t/b.parquet")
    first.assign(id=3, code=float("nan"), time=None).to_parquet("t/c.parquet")
    pd.DataFrame().to_parquet("t/d.parquet")
    assert marked() == [1, 1, 0]
    assert pm.read_table("t")["dose"].tolist() == [1, 2.5, 1]
    assert pm.read_table("t").attrs == pm.read_table("t/a.parquet").attrs == first.attrs


def test_an_index_of_which_pandas_stores_only_the_ends():
    frame = pd.DataFrame({"sex": list("mfm")}, index=pd.RangeIndex(1, 4, name="id"))
    frame.to_parquet("split", partition_cols=["sex"])
    with pytest.warns(pm.DataWarning, match="index 'id' is left out"):
        assert "id" not in pm.read_table("split")
    Path("t").mkdir()
    frame.iloc[1:].to_parquet("t/a.parquet")
    frame.iloc[:1].to_parquet("t/b.parquet")
    assert pm.read_table("t").to_numpy().tolist() == [[2, "f"], [3, "m"], [1, "m"]]


@pytest.mark.filterwarnings("ignore:.*times of day")
@pytest.mark.parametrize("names", ["ab", "ba"])
@pytest.mark.parametrize(
    ("name", "one", "other"),
    [
        ("id", pa.array([1], "int8"), pa.array([2], "uint32")),
        ("id", [1], [2.0]),
        ("id", [1], [Decimal("2.00")]),
        ("code", ["A"], pa.array(["A"], pa.large_string())),
        ("time", [DAY], pa.array([NOON], pa.timestamp("ms"))),
        ("time", [NOON], pa.array([NOON], pa.timestamp("ns"))),
        ("note", [1], ["text"]),
        ("note", [1], None),
    ],
)
def test_types_widen_and_unused_columns_may_differ(names, name, one, other):
    put(f"t/{names[0]}.parquet", 1, **{name: one})
    put(f"t/{names[1]}.parquet", 2, **{name: other})
    assert marked() == [1, 1, 0]


def test_units_of_time_differ_between_parts():
    put("t/a.parquet", 1, time=pa.array([datetime.timedelta(70)], pa.duration("s")))
    put("t/b.parquet", 2, time=pa.array([datetime.timedelta(70)], pa.duration("ns")))
    assert marked(index=pd.Timedelta(days=100)) == [1, 1, 0]
    put("t/a.parquet", 1, time=[datetime.datetime(9999, 12, 31)])
    put("t/b.parquet", 2, time=pa.array([datetime.datetime(2020, 5, 1)], pa.timestamp("ns")))
    assert marked() == [0, 1, 0]


def test_parts_that_do_not_fit_are_named():
    put("t/a.parquet", code=[LONG])
    put("t/b.parquet")
    refused("'code' has types .* int64 in a.parquet; string in b.parquet")
    put("t/b.parquet", code=None)
    refused("Only some parts .* 'code'; b.parquet does not")
    put("t/b.parquet", code=[1.5])
    with pytest.raises(pm.DataError, match="would change some values"):
        pm.read_table("t")
    with pytest.raises(pm.DataError, match="rounded"):
        pm.history({"id": [1], "index_time": DAY}, "t", {"x": LONG})
    Path("t/b.parquet").write_bytes(Path("t/a.parquet").read_bytes()[:-20])
    refused("b.parquet cannot be read")


def test_links_are_followed_once():
    put("t/a.parquet", 1)
    put("elsewhere/b.parquet", 2)
    try:
        Path("t/more").symlink_to("../elsewhere", target_is_directory=True)
    except OSError:
        pytest.skip("This system makes no links")
    assert marked() == [1, 1, 0]
    for target in ("more", "a.parquet", "."):
        Path("t/z").symlink_to(target)
        refused("count twice")
        Path("t/z").unlink()
    shutil.rmtree("elsewhere")
    refused("link to nothing")


def test_an_unfinished_table_and_a_partition_of_a_delta_table():
    put("t/year=2020/a.parquet")
    put("t/_temporary/b.parquet")
    with pytest.warns(pm.DataWarning, match="may not have finished"):
        assert len(pm.read_table("t")) == 1
    Path("t/_delta_log").mkdir()
    with pytest.raises(pm.DataError, match="Delta"):
        pm.read_table("t/year=2020")


def test_uuids_link_between_the_readers():
    ids = [uuid.UUID(int=2**100 + i) for i in range(3)]
    query = f"SELECT UUID '{ids[1]}' AS id, 'A' AS code, DATE '{DAY}' AS time"
    duckdb.connect().sql(query).write_parquet("t.parquet")
    assert marked(folder="t.parquet", ids=ids) == [0, 1, 0]
