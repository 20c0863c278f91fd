"""DuckDB, Spark and Parquet paths give what a pandas frame gives."""

import datetime
import os
import shutil
import sys
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from protocol_support import effect, extract, protocol

import perrmodels as pm

pytestmark = pytest.mark.filterwarnings("ignore::perrmodels.DataWarning")
START = pd.Timestamp("2020-01-01")
# A name that would break, or subvert, any SQL that it went into.
TIME = 'a "b". `c`; {records} --'


@pytest.fixture(scope="module")
def spark():
    if not os.environ.get("PERRMODELS_TEST_SPARK"):
        pytest.importorskip("pyspark", reason="Spark needs the spark extra")
        if not shutil.which("java"):
            pytest.skip("Spark needs Java")
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.session.timeZone": "America/New_York",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(params=["relation", "path", "spark"])
def held(request, tmp_path):
    """Put a frame where the engine holds it."""

    def put(frame):
        table, path = pa.Table.from_pandas(frame, preserve_index=False), tmp_path / "e[1]*.parquet"
        path = tmp_path / "e.parquet" if request.param == "spark" or os.name == "nt" else path
        pq.write_table(table, path, coerce_timestamps="us")
        if request.param == "spark":
            return request.getfixturevalue("spark").read.parquet(str(path))
        return path if request.param == "path" else duckdb.connect().from_arrow(table)

    return put


def records(form, seed=1, n=60):
    rng = np.random.default_rng(seed)
    index = rng.integers(30, 70, n) + 0.25 * (form in ("zone", "timed"))
    people = pd.DataFrame({"id": range(n), "treated": np.arange(n) % 2, "index_time": index})
    people = people.assign(
        entry=index - rng.integers(0, 30, n), exit=index + rng.integers(0, 30, n)
    )
    events = pd.DataFrame({"id": rng.integers(0, n + 20, 2000), TIME: rng.integers(0, 100, 2000)})
    if form in ("stamps", "zone", "timed", "numbers"):
        events[TIME] += rng.choice([0, 0.25, 0.5], len(events))
    events["code"] = rng.choice(["A1", "A2", "B'); --", "C", None], len(events))

    def dated(days):
        stamps = START + pd.to_timedelta(days, "D")
        return stamps.dt.tz_localize("Europe/London") if form == "zone" else stamps

    events[TIME] = events[TIME].mask(rng.random(len(events)) < 0.002)
    if form != "numbers":
        people = people.assign(**{k: dated(people[k]) for k in ("entry", "index_time", "exit")})
        events[TIME] = dated(events[TIME])
    if form == "dates":
        events[TIME] = events[TIME].dt.date
    if form == "text":
        events[TIME] = events[TIME].dt.strftime("%d/%m/%Y")
    ids = {"text": lambda v: "p" + v.astype(str), "dates": lambda v: v + 9 * 10**18 + 1}
    ids["timed"] = lambda v: v.astype("uint64") + np.uint64(95 * 10**17 + 1)
    people["id"], events["id"] = (
        ids.get(form, lambda v: v)(each["id"]) for each in (people, events)
    )
    events["id"] = events["id"].convert_dtypes().mask(rng.random(len(events)) < 0.01)
    return people, events


@pytest.mark.parametrize("form", ["numbers", "dates", "stamps", "timed", "zone", "text"])
def test_rows_and_flow(form, held):
    people, events = records(form)
    options = {"prior": 12, "post": 9, "gap": 2, "lag": 1, "full_windows": "prior", "time": TIME}
    found, wanted = (
        pm.Cohort.from_events(people, each, **options) for each in (held(events), events)
    )
    pd.testing.assert_frame_equal(found.flow, wanted.flow)
    pd.testing.assert_frame_equal(found.intervals(), wanted.intervals())


@pytest.mark.parametrize("seed", range(12))
def test_any_options_with_episodes(seed):
    rng = np.random.default_rng(seed)
    people, events = records(rng.choice(["numbers", "dates", "stamps", "timed"]), seed)
    people = pd.concat([people, people.assign(index_time=people["exit"])[:20]]).assign(
        episode=range(80)
    )
    choices = {
        "prior": [None, 5, 20],
        "post": [None, 8],
        "gap": [0, 3],
        "lag": [0, 4],
        "index_day": ["prior", "drop", "post"],
        "duplicates": ["merge", "keep"],
    }
    options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    found, wanted = (
        pm.Cohort.from_events(people, each, time=TIME, **options)
        for each in (duckdb.from_arrow(pa.Table.from_pandas(events)), events)
    )
    pd.testing.assert_frame_equal(found.flow, wanted.flow)
    pd.testing.assert_frame_equal(found.counts(), wanted.counts())


@pytest.mark.parametrize("form", ["dates", "numbers", "timed", "text"])
def test_time_out_reaches_in_from_before_the_windows(form, held, request):
    if "spark" in request.node.name and form != "dates":
        pytest.skip("One form shows that Spark takes the query, and each takes it seconds.")
    people, events = records(form)
    stay = pd.Series(np.arange(len(events)) % 50).where(lambda days: days < 25)
    events = events.assign(until=records(form)[1][TIME], days=stay + 1)[::3]
    if form == "numbers":
        events["until"] += stay
    else:
        events["until"] = pd.to_datetime(events["until"], dayfirst=True) + pd.to_timedelta(
            stay, "D"
        )
    options = {"prior": 8, "post": 9, "time": TIME, "until": "until", "repeat_within": 4}
    there, plain = held(events), people[["id", "entry", "exit"]]
    found, wanted = (
        pm.Cohort.from_events(people, each, codes="A*", **options) for each in (there, events)
    )
    pd.testing.assert_frame_equal(found.flow, wanted.flow)
    pd.testing.assert_frame_equal(found.intervals(), wanted.intervals())
    options = {"treated": "A*", "washout": 0, "supply": "days", "missing_supply": 5, "time": TIME}
    pd.testing.assert_frame_equal(
        *(pm.new_users(plain, each, **options) for each in (there, events))
    )


def test_an_end_before_its_time_is_refused_outside_the_windows_too(held):
    people = {"id": [1], "treated": 1, "entry": 0, "index_time": 50, "exit": 60}
    events = held(pd.DataFrame({"id": 1, "time": [10, 55], "until": [9, 56]}))
    with pytest.raises(pm.DataError, match="is before its"):
        pm.Cohort.from_events(people, events, prior=5, post=5, until="until")


@pytest.mark.parametrize("form", ["stamps", "text"])
def test_new_users_history_and_prompting(form, held):
    people, events = records(form)
    people["rx"], there = people["index_time"].where(people["treated"] == 1), held(events)
    plain = people[["id", "entry", "exit", "rx"]].assign(entry=START - pd.Timedelta(days=3))
    for step in (
        lambda e: pm.new_users(plain, e, treated="A*", comparator="B'); --", washout=5, time=TIME),
        lambda e: pm.history(people, e, {"a": "A1", "none": "Z"}, lookback=9, time=TIME),
        lambda e: pm.match(plain, "rx", events=e, prompt_window=5, time=TIME, seed=1),
    ):
        found, wanted = step(there), step(events)
        pd.testing.assert_frame_equal(found, wanted)
        pd.testing.assert_frame_equal(found.left_out, wanted.left_out)


def test_a_protocol_takes_its_records_from_the_engine(held):
    there = {"file": held(extract().observations)}
    assert effect(protocol(records=there)) == effect(protocol())


def test_records_after_death_can_be_left_out(held):
    people, events = records("dates")
    people = people.assign(died=people["exit"])
    options = {"prior": 20, "post": 20, "time": TIME, "death": "died"}
    deaths = dict(zip(people["id"], pd.to_datetime(people["died"]), strict=True))
    alive = events[
        ~(
            pd.to_datetime(events[TIME])
            > pd.to_datetime(list(map(deaths.get, events["id"].tolist())))
        )
    ]
    wanted = pm.Cohort.from_events(people, alive, **options)
    for given in (events, held(events)):
        with pytest.warns(pm.DataWarning, match="events after death of"):
            found = pm.Cohort.from_events(people, given, after_death="drop", **options)
        pd.testing.assert_frame_equal(found.intervals(), wanted.intervals())
        assert found.flow["events"].iloc[1:].sum() == len(events)


def test_refusals_rest_on_records_that_are_never_fetched(held):
    people, events = records("dates")
    for who, given, options, message in (
        (
            people.assign(died=people["exit"]),
            events[events[TIME] > pd.Timestamp("2020-04-05").date()],
            {"death": "died"},
            "events after their death",
        ),
        (people, events.assign(**{TIME: 3.0}), {}, "holds dates but"),
        (people, events.rename(columns={"id": "Id"}), {}, "Did you mean 'Id'"),
    ):
        errors = []
        for each in (held(given), given):
            with pytest.raises(pm.DataError, match=message) as error:
                pm.Cohort.from_events(who, each, prior=1, post=1, time=TIME, **options)
            errors.append(str(error.value))
        assert errors[0] == errors[1]


def test_durations_stay_durations(tmp_path):
    people, events = records("numbers")
    people, events = (
        frame.assign(**{name: pd.to_timedelta(frame[name], "D") for name in names})
        for frame, names in ((people, ["entry", "index_time", "exit"]), (events, [TIME]))
    )
    events.to_parquet(tmp_path / "e.parquet")
    wanted, *found = (
        pm.Cohort.from_events(people, each, prior=9, post=9, time=TIME).intervals()
        for each in (events, tmp_path / "e.parquet", duckdb.from_df(events))
    )
    assert all(each.equals(wanted) for each in found)


def test_a_folder_of_parts_with_no_event_in_reach(tmp_path):
    people, events = records("numbers")
    events.dropna().assign(**{TIME: 500}).to_parquet(tmp_path / "parts", partition_cols=["code"])
    built = pm.Cohort.from_events(people, str(tmp_path / "parts"), prior=5, post=5, time=TIME)
    assert built.flow["events"][["given", "kept"]].tolist() == [len(events.dropna()), 0]
    assert not pm.history(people, tmp_path / "parts", {"a": "A1"}, time=TIME)["a"].any()


def test_too_much_to_fetch_is_said_first(held, monkeypatch):
    monkeypatch.setattr("perrmodels.cohorts.engines._engine_cut._memory", lambda: 1e4)
    people, events = records("numbers")
    with pytest.raises(pm.DataError, match="rows of the events to fetch"):
        pm.Cohort.from_events(people, held(events), prior=None, post=None, time=TIME)


def test_a_missing_extra_and_a_wrong_path(tmp_path, monkeypatch):
    people, events = records("numbers")
    events.to_parquet(tmp_path / "e.parquet")
    with pytest.raises(pm.DataError, match="read_table"):
        pm.Cohort.from_events(people, tmp_path / "e.csv", prior=5, post=5)
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(ImportError, match="pip install duckdb"):
        pm.Cohort.from_events(people, tmp_path / "e.parquet", prior=5, post=5)


THREE = pd.DataFrame({"id": [1, 2, 3], "treated": 1, "entry": 0, "index_time": 500, "exit": 900})
LONG = 999_000_011_000_000_103


def marked(table, code, ids=(1, 2, 3), index=500):
    return pm.history({"id": list(ids), "index_time": index}, table, {"x": code})["x"].tolist()


def kept(events, people=THREE):
    return pm.Cohort.from_events(people, events, prior=100, post=100).flow["events"]["kept"]


@pytest.mark.parametrize(
    "settings",
    [
        {"default_collation": "nocase.noaccent"},
        {"enable_external_access": False, "default_collation": "nocase"},
        {"python_enable_replacements": False, "lock_configuration": True},
        {"arrow_lossless_conversion": True, "arrow_large_buffer_size": True},
        {"produce_arrow_string_view": True, "arrow_output_version": "1.5"},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_duckdbs_settings_change_nothing(settings):
    connection = duckdb.connect()
    people, events = records("dates")
    connection.from_arrow(pa.Table.from_pandas(events)).create("events")
    for name, value in settings.items():
        connection.execute(f"SET {name} = ?", [value])
    found, wanted = (
        pm.Cohort.from_events(people, each, prior=9, post=9, time=TIME)
        for each in (connection.table("events"), events)
    )
    pd.testing.assert_frame_equal(found.flow, wanted.flow)
    pd.testing.assert_frame_equal(found.intervals(), wanted.intervals())
    first, second = (f"{uuid.UUID(int=2**100 + i)}" for i in range(2))
    for kind, one, other in [
        ("VARCHAR", "é'); --", "É'); --"),
        ("VARCHAR COLLATE NOCASE", "G30..", "g30.."),
        ("ENUM('a', 'A')", "a", "A"),
        ("BLOB", "a", "A"),
        ("UUID", first, second),
        ("HUGEINT", 2**127 - 1, 2**127 - 2),
        ("UBIGINT", 2**64 - 1, 2**64 - 2),
        ("DECIMAL(38, 10)", LONG, LONG + 1),
        ("DECIMAL(6, 2)", 250.1, 250.11),
        ("FLOAT", 7, 8),
        ("BOOLEAN", 1, 0),
    ]:
        connection.execute(f"CREATE OR REPLACE TABLE t (id {kind}, code {kind}, time HUGEINT)")
        rows = [[str(value), str(value), 450] for value in (one, other)]
        connection.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
        ids = [Decimal(str(v)) if isinstance(v, float) else v for v in (one, other)]
        assert marked(connection.table("t"), one, ids) == [1, 0], kind
        assert marked(connection.table("t"), "absent", ids) == [0, 0], kind


@pytest.mark.parametrize("read_only", [False, True])
def test_nothing_is_left_in_a_database(tmp_path, read_only):
    listing = "SELECT table_name FROM information_schema.tables"
    with duckdb.connect(tmp_path / "x.db") as connection:
        connection.execute("CREATE TABLE events AS SELECT 1 AS id, 450 AS time")
    with duckdb.connect(tmp_path / "x.db", read_only=read_only) as connection:
        assert kept(connection.table("events")) == 1
        assert connection.sql(listing).fetchall() == [("events",)]


def test_a_relation_that_cannot_be_read_twice_or_at_all():
    connection = duckdb.connect()
    stream = pa.table({"id": [1, 2], "time": 2 * [450]}).to_reader()
    failing = connection.sql("SELECT 1 AS id, CAST('x' || range AS INTEGER) AS time FROM range(2)")
    for events in (connection.from_arrow(stream), failing):
        with pytest.raises(pm.DataError, match="DuckDB cannot read the events"):
            kept(events)


def test_sparks_settings_change_nothing(spark):
    table = spark.sql(
        "SELECT collate(id, 'UTF8_LCASE') AS id, collate(code, 'UNICODE_CI') AS code, time FROM "
        "VALUES ('a', 'G30', 450), ('A', 'g30', 450), ('b', 'G30', -2147483648) t(id, code, time)"
    ).cache()
    assert marked(table, "G30", "aAb") == [1, 0, 1]
    assert table.storageLevel.useMemory and not spark.catalog.listTables()


@pytest.mark.parametrize("kind", ["int16", "int64"])
def test_the_least_integer_is_a_time_like_any_other(tmp_path, kind):
    times = np.array([450, np.iinfo(kind).min], kind)
    pq.write_table(pa.table({"id": [1, 2], "time": times}), tmp_path / "e.parquet")
    assert kept(tmp_path / "e.parquet") == 1


def test_long_decimals_and_the_order_of_dates_in_other_rows(held):
    table = pd.DataFrame(
        {
            "id": [Decimal(f"{LONG + i}.00") for i in range(3)],
            "code": [Decimal(f"{LONG + i}.00") for i in range(3)],
            "time": ["03/04/2014", "01/01/2014", "25/04/2014"],
        }
    )
    ids, index = [LONG, LONG + 1], datetime.date(2014, 3, 20)
    assert marked(held(table), [LONG, LONG + 1], ids, index) == [0, 1]


def test_a_rare_code_that_only_strangers_have():
    table = pa.table({"id": ["p1", "p9"], "code": ["A", "B"], "time": [1, 1]})
    assert marked(duckdb.connect().from_arrow(table), "B", ["p1", "p2"]) == [0, 0]
