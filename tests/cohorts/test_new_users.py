"""New users and their histories, against person-by-person versions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import perrmodels as pm


def records(seed, n=80):
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.integers(0, 60, (n, 4)), axis=1)
    people = pd.DataFrame(ends.reshape(-1, 2), columns=["entry", "exit"])
    people = (
        people.assign(id=np.repeat(range(n), 2))
        .query("exit > entry")
        .sample(frac=0.8, random_state=seed)
    )
    drugs = {"id": rng.integers(0, n + 5, 3 * n), "time": rng.integers(0, 60, 3 * n)}
    return people, pd.DataFrame(drugs).assign(code=rng.choice(["A1", "A2", "B", "C"], 3 * n))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore:.*no gap between them")
def test_new_users_equal_a_plain_version(seed):
    people, drugs = records(seed)
    expected = set()
    for row in people.itertuples():
        own = drugs[(drugs["id"] == row.id) & (drugs["code"] != "C")]
        first = own["time"].min()
        kinds = set(own.loc[own["time"] == first, "code"].str[0])
        if row.entry + 3 <= first < row.exit and len(kinds) == 1:
            expected.add((row.id, row.entry, row.exit, int(kinds == {"A"}), first))
    users = pm.new_users(people, drugs, treated="A*", comparator=["B"], washout=3)
    columns = ["id", "entry", "exit", "treated", "index_time"]
    assert set(users[columns].itertuples(index=False)) == expected
    assert sorted([*users["id"], *users.left_out["id"]]) == sorted(set(people["id"]))


def test_without_a_comparator_only_prevalent_users_go():
    people = {"id": [1, 2, 3, 4, 4], "entry": [0, 0, 0, 0, 20], "exit": [50, 50, 50, 5, 90]}
    drugs = {"id": [1, 1, 2], "code": "A", "time": [30, 10, 9]}
    users = pm.new_users(people, drugs, treated="A", washout=10)
    np.testing.assert_array_equal(users["treated_at"], [10, np.nan, np.nan])
    assert users["entry"].tolist() == [0, 0, 20]
    assert users.left_out.to_numpy().tolist() == [[2, "prescribed before entry or in the washout"]]
    assert pm.match(users, "treated_at").left_out["id"].tolist() == [2]


@pytest.mark.parametrize("lookback", [None, 10])
@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.filterwarnings("ignore:.*no gap between them")
def test_history_equals_a_plain_version(lookback):
    people, drugs = records(7)
    people = people.assign(index_time=people["id"] % 40 + 10)
    found = pm.history(people, drugs, {"a": "A*", "b": ["B", "C"]}, lookback=lookback)
    assert found["id"].is_unique
    for row in found.itertuples():
        ago = row.index_time - drugs["time"]
        own = drugs.loc[(drugs["id"] == row.id) & (ago > 0) & (ago <= (lookback or 99)), "code"]
        assert (row.a, row.b) == (own.isin(["A1", "A2"]).any(), own.isin(["B", "C"]).any())
        assert row.entry <= row.index_time <= row.exit
    assert len(found) + len(found.left_out) == people["id"].nunique()


@pytest.mark.filterwarnings("ignore:.*no gap between them")
def test_dates_text_ids_and_other_tables_give_the_same_people():
    people, drugs = records(2)
    options = {"treated": "A*", "comparator": "B", "washout": 3}
    first = pm.new_users(people, drugs, **options)

    def dates(days):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")

    people = people.assign(entry=dates(people["entry"]), exit=dates(people["exit"]))
    drugs = drugs.assign(
        time=dates(drugs["time"]).dt.strftime("%d%b%Y"), id=drugs["id"].astype(str)
    )
    second = pm.new_users(people, pl.from_pandas(drugs[::-1]), **options)
    assert second["index_time"].tolist() == dates(first["index_time"]).tolist()
    assert second.left_out.equals(first.left_out)


@pytest.mark.parametrize("stored", [1118084, 1118084.0, "1118084", " 1118084", "1118084.0"])
@pytest.mark.parametrize("asked", [1118084, 1118084.0, "1118084", "1118*"])
def test_codes_compare_as_they_are_meant(stored, asked):
    people, rows = {"id": [1, 2], "index_time": 5}, {"id": [1], "code": [stored], "time": [1]}
    assert pm.history(people, rows, {"had": asked})["had"].tolist() == [1, 0]


def test_diagnoses_that_only_look_alike_stay_apart():
    rows = {"id": [1, 2, 3], "code": ["250", "250.0", "0250"], "time": 1}
    found = pm.history({"id": [1, 2, 3], "index_time": 5}, rows, {"had": "250"})
    assert found["had"].tolist() == [1, 0, 0]


def test_a_code_that_matches_nothing_is_named():
    with pytest.warns(pm.DataWarning, match="No row of the prescriptions has the code 'b'"):
        pm.new_users(*records(1), treated=["A1", "b"], washout=0)


def test_bad_input():
    people, drugs = records(1)
    with pytest.raises(pm.DataError, match="overlap"):
        pm.new_users(pd.concat([people, people[:1]]), drugs, treated="B", washout=0)
    with pytest.raises(pm.DataError, match="both treated= and comparator="):
        pm.new_users(people, drugs, treated="A*", comparator="A1", washout=0)
    with pytest.raises(pm.DataError, match="Nobody is a new user"):
        pm.new_users(people, drugs, treated="A*", comparator="B", washout=100)
    with pytest.raises(pm.DataError, match="codes must be a dict"):
        pm.history(people, drugs, ["A1"])


@pytest.mark.parametrize(
    "prefix, wanted",
    [("250.*", [1, 1, 1, 0, 0]), ("250.0*", [1, 1, 0, 0, 0]), ("250.40*", [0, 0, 1, 0, 0])],
)
def test_a_prefix_finds_codes_that_were_read_as_numbers(prefix, wanted):
    codes = {"id": range(5), "time": 1, "code": [250.00, 250.01, 250.40, 401.9, 2500]}
    found = pm.history({"id": range(5), "index_time": 2}, codes, {"diabetes": prefix})
    assert found["diabetes"].tolist() == wanted


@pytest.mark.parametrize(
    ("entry", "leave", "time"),
    [
        ([0, 1826], [1826, 3650], 1885),
        ([0, 1827], [1826, 3650], 1000),
        ([0, 5.5], [5.5, 9], 6),
        (["2010-01-01", "2015-01-01"], ["2014-12-31", "2020-01-01"], "2015-03-01"),
    ],
)
def test_periods_that_touch_are_named(entry, leave, time):
    people, drugs = {"id": 7, "entry": entry, "exit": leave}, {"id": [7], "code": "A", "time": time}
    with pytest.warns(pm.DataWarning, match=r"\(id 7\), periods .* no gap"):
        pm.new_users(people, drugs, treated="A", washout=0)
    with pytest.warns(pm.DataWarning, match="no gap"):
        pm.history(people | {"index_time": time}, drugs, {"had": "A"})


def test_a_missing_time_draws_only_advice_that_the_step_can_take():
    people, drugs = {"id": [1, 2], "entry": 0, "exit": 9}, {"id": [1], "code": "A", "time": 5}
    for name, option, value in (("entry", "study_start", 0), ("exit", "study_end", 9)):
        given = people | {name: [value, None]}
        with pytest.raises(pm.DataError, match=f"give {option}="):
            pm.new_users(given, drugs, treated="A", washout=1)
        assert len(pm.new_users(given, drugs, treated="A", washout=1, **{option: value})) == 2
    undated = {"id": range(4), "entry": 0, "exit": 9, "index_time": [5, 5, 5, None]}
    undated |= {"treated": [0, 1, 0, 1], "x": [0, 0, 1, 1]}
    for step in (
        lambda: pm.history(undated, drugs, {"had": "A"}),
        lambda: pm.propensity(undated, "treated ~ x", method="match", index_within=1),
        lambda: pm.Cohort.from_events(undated, drugs, prior=1, post=1),
        lambda: pm.propensity(undated, "treated ~ cluster(x)"),
    ):
        with pytest.raises(pm.DataError, match=r"^[^=]*$"):
            step()


def test_periods_with_a_gap_or_outside_the_study_draw_no_warning():
    drugs, options = {"id": [7], "code": "A", "time": 7}, {"treated": "A", "washout": 1}
    assert len(pm.new_users({"id": 7, "entry": [0, 5], "exit": [4, 9]}, drugs, **options)) == 1
    touching = {"id": 7, "entry": [0, 5], "exit": [5, 9]}
    assert len(pm.new_users(touching, drugs, study_start=5, **options)) == 1


@pytest.mark.parametrize("engine", [False, True])
def test_both_drugs_on_one_day_are_named(engine, tmp_path):
    people = {"id": [1, 2, 3], "entry": "2010-01-01", "exit": "2020-01-01"}
    times = ["2017-03-01 09:00", "2017-03-01 09:01", "2016-05-02 23:30", "2016-05-03 00:15"]
    drugs = pd.DataFrame({"id": [1, 1, 2, 2], "code": [*"ABBA"], "time": pd.to_datetime(times)})
    drugs.to_parquet(path := tmp_path / "drugs.parquet")
    options = {"treated": "A", "comparator": "B", "washout": 365}
    with pytest.warns(pm.DataWarning, match=r"1 person \(id 1\) started both drugs on one day"):
        users = pm.new_users(people, path if engine else drugs, **options)
    assert users["treated"].tolist() == [1, 0]
    by_date = drugs.assign(time=drugs["time"].dt.normalize())
    assert pm.new_users(people, by_date, **options)["id"].tolist() == [2]


def test_death_ends_observation_and_stands_in_for_a_missing_exit():
    people = {"id": [1, 2, 3], "entry": 0, "exit": [900, 900, None], "died": [None, 450, 800]}
    drugs = {"id": [1, 2, 3], "code": ["A", "B", "B"], "time": [400, 500, 600]}
    users = pm.new_users(people, drugs, treated="A", comparator="B", washout=365, death="died")
    assert users["id"].tolist() == [1, 3]
    assert users.left_out["reason"].tolist() == ["first prescribed outside observation"]
