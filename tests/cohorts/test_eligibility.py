"""Washouts, ages, the start of the study and the end of treatment, against plain loops."""

import numpy as np
import pandas as pd
import pytest
from support import quietly

import perrmodels as pm

FIRST = pd.Timestamp("2015-01-01")


def dates(days):
    return FIRST + pd.to_timedelta(days, "D")


def everyone(seed, n=400):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 900, n)
    leave = entry + rng.integers(1, 2000, n)
    people = pd.DataFrame({"id": range(n), "entry": dates(entry), "exit": dates(leave)})
    people["dob"] = pd.Timestamp("1996-02-29") + pd.to_timedelta(rng.integers(-3, 4, n) * 365, "D")
    people["yob"] = people["dob"].dt.year
    people["rx"] = dates(np.where(rng.random(n) < 0.3, rng.integers(entry, leave), np.nan))
    return people


def age(born, day):
    born = born if isinstance(born, pd.Timestamp) else pd.Timestamp(int(born), 7, 1)
    return day.year - born.year - ((day.month, day.day) < (born.month, born.day))


@pytest.mark.parametrize("born", ["dob", "yob"])
@pytest.mark.parametrize("controls", ["never_treated", "not_yet_treated"])
def test_matching_draws_from_exactly_those_who_are_eligible(born, controls):
    people, start = everyone(1, 150), dates(200)
    options = {"washout": 180, "born": born, "ages": (20, 23), "study_start": start}
    with quietly():
        found = pm.match(people, "rx", ratio=999, replace=True, controls=controls, **options)

    def can_start(person, day):
        waited = (day - max(person.entry, start)).days >= 180
        return waited and day < person.exit and 20 <= age(getattr(person, born), day) <= 23

    def can_serve(person, day):
        is_free = pd.isna(person.rx) or (controls == "not_yet_treated" and day < person.rx)
        return is_free and can_start(person, day)

    rows = list(people.itertuples())
    wanted = {
        (one.id, other.id)
        for one in rows
        if pd.notna(one.rx) and can_start(one, one.rx)
        for other in rows
        if can_serve(other, one.rx)
    }
    leader = found.groupby("match_set")["id"].transform("first")
    is_control = found["treated"] == 0
    assert set(zip(leader[is_control], found["id"][is_control], strict=True)) == wanted
    assert found["age"].tolist() == list(map(age, found[born], found["index_time"]))
    assert found["entry"].min() == start
    assert found.matching.counts.iloc[1:].sum() == len(people)
    assert {"treated in the washout", "treated outside the range of ages"} <= set(
        found.left_out["reason"]
    )


def test_ages_and_washouts_include_their_ends():
    born = ["2002-03-01", "2002-03-02", "2000-02-29", "1999-03-02", "1999-03-01"]
    people = {"id": range(6), "dob": [born[0], *born], "entry": "2020-01-31", "exit": "2021-01-01"}
    people["rx"] = ["2020-03-01", *[None] * 5]
    with quietly():
        found = pm.match(people, "rx", ratio=5, born="dob", ages=(18, 20), washout=30)
        assert dict(zip(found["id"], found["age"], strict=True)) == {0: 18, 1: 18, 3: 20, 4: 20}
        with pytest.raises(pm.DataError, match="in the washout"):
            pm.match(people, "rx", washout=31)


def prescriptions(seed, people):
    rng, size = np.random.default_rng(seed), 8 * len(people)
    who = rng.integers(len(people) * 3 // 4, size=size)
    day = 300 + 3 * who + rng.integers(0, 300, size)
    code = np.where(rng.random(size) < np.where(who % 2, 0.9, 0.1), "A", "B")
    days = rng.choice([7, 28, 90, 0, np.nan], size)
    return pd.DataFrame({"id": who, "time": dates(day), "code": code, "days": days})


def treatment_end(own, drug, grace):
    """Follow one person's prescriptions in order."""
    end = None
    for row in own[own["code"] == drug].sort_values("time").itertuples():
        if end is None or row.time <= end:
            reach = row.time + pd.Timedelta(days=(row.days if row.days > 0 else 30) + grace)
            end = reach if end is None else max(end, reach)
    return min([end, *own.loc[own["code"] != drug, "time"]])


@pytest.mark.parametrize("comparator", [None, "B"])
@pytest.mark.parametrize("grace", [0, 14])
def test_treatment_ends_with_the_first_run(comparator, grace):
    people = everyone(2, 120)
    drugs = prescriptions(3, people)
    options = {"supply": "days", "missing_supply": 30, "grace": grace, "washout": 0}
    with quietly():
        users = pm.new_users(people, drugs, treated="A", comparator=comparator, **options)
    drugs = drugs if comparator else drugs[drugs["code"] == "A"]
    started = users if comparator else users[users["treated_at"].notna()]
    assert users["treatment_end"].count() == len(started) > 20
    for person in started.itertuples():
        drug = "A" if not comparator or person.treated else "B"
        assert person.treatment_end == treatment_end(drugs[drugs["id"] == person.id], drug, grace)


def test_a_prescription_on_the_last_day_joins_the_run_and_leftovers_are_lost():
    people = {"id": [1, 2, 3], "entry": 0, "exit": 900}
    drugs = {"id": [1, 1, 2, 2, 3, 3], "code": "A", "time": [100, 135, 100, 136, 100, 101]}
    users = pm.new_users(people, drugs, treated="A", washout=0, supply=30, grace=5)
    assert users["treatment_end"].tolist() == [170, 135, 136]


def test_as_treated_follow_up_from_the_prescriptions_to_the_methods(tmp_path):
    people = everyone(4).drop(columns="rx")
    shared = {"washout": 100, "born": "yob", "ages": (19, None), "study_start": "2015-06-01"}
    with quietly():
        users = pm.new_users(
            people, prescriptions(5, people), treated="A", supply=28, grace=9, **shared
        )
        matched = pm.match(users, "treated_at", controls="not_yet_treated", seed=1, **shared)
        assert users["age"].min() == 19 and users["age"].isna().equals(users["treated_at"].isna())
        assert matched["treatment_end"].notna().equals(matched["treated"] == 1)
        events = prescriptions(6, people)
        cohort = pm.Cohort.from_events(matched, events, prior=99, post=99, post_end="treatment_end")
        pm.PERR.from_cohort(cohort).fit().report(tmp_path / "r.html", checks=False)
    text = (tmp_path / "r.html").read_text()
    for words in (
        "lasted for 28 days",
        "ended 9 days after",
        "was as treated",
        "aged 19 years or more",
    ):
        assert words in text
    assert "Both groups had at least 100 days" in text
    with pytest.warns(pm.DataWarning) as warned:
        pm.match(users, "treated_at")
    assert "to the treated only" in str(warned[0].message)


def test_the_washout_runs_from_the_start_of_the_study():
    people = {"id": [1, 2, 3], "entry": [0, None, 0], "exit": [900, 900, 50]}
    drugs = {"id": [1, 2], "code": "A", "time": [150, 200]}
    users = pm.new_users(people, drugs, treated="A", washout=100, study_start=100)
    assert users[["id", "entry"]].to_numpy().tolist() == [[2, 100], [3, 50]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"supply": "days"},
            r"\(id .*\) have prescriptions whose 'days' is missing.*missing_supply",
        ),
        ({"supply": 0}, "above zero"),
        ({"grace": 30}, "need supply="),
        ({"ages": (18, None)}, "needs born="),
        ({"born": "yob", "ages": (65, 18)}, "youngest first"),
        ({"born": "yob", "ages": 18}, "youngest and the oldest"),
        ({"born": "future"}, r"1 person \(id 7\) have a 'future' in the future"),
        ({"born": "short"}, "not a year with four digits"),
    ],
)
def test_bad_input_is_refused(options, message):
    people = everyone(7, 40)
    people = people.assign(
        future=people["yob"].mask(people["id"] == 7, 2099), short=people["yob"] - 1800
    )
    with pytest.raises(pm.DataError, match=message):
        pm.new_users(people, prescriptions(8, people), treated="A", washout=0, **options)
