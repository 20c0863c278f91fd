"""The rules that take time out, against the same rules applied to each person day by day."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import SURV, assert_same, cox, quietly, rate

import perrmodels as pm

FIRST = pd.Timestamp("2019-10-01")
EVERY_RULE = {
    "repeat_within": 9,
    "until": "discharge",
    "before_death": 25,
    "season": ("11-20", "02-29"),
    "post_end": "stopped",
}


def dates(days):
    return FIRST + pd.to_timedelta(days, "D")


def records(seed, n=60, each=14, episodes=False):
    """People and their records, with times as whole days since FIRST."""
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 200, n)
    index = entry + rng.integers(0, 400, n)
    leave = index + rng.integers(0, 400, n)
    people = pd.DataFrame({"id": rng.permutation(n), "treated": np.arange(n) % 2, "entry": entry})
    people = people.assign(index_time=index, exit=leave)
    people["died_at"] = np.where(rng.random(n) < 0.4, leave, np.nan)
    people["stopped"] = np.where(rng.random(n) < 0.5, index + rng.integers(-5, 200, n), np.nan)
    who = rng.integers(n, size=each * n)
    time = rng.integers(entry[who] - 40, leave[who] + 1)
    stay = np.where(rng.random(len(who)) < 0.3, np.nan, rng.geometric(0.1, len(who)) - 1)
    events = pd.DataFrame({"id": people["id"].to_numpy()[who], "time": time})
    events = events.assign(discharge=time + stay, code=rng.choice(["J18", "J189", "K25"], len(who)))
    if episodes:
        again = people[::3].assign(index_time=lambda p: (p["entry"] + p["index_time"]) // 2)
        people = pd.concat([people, again], ignore_index=True)
        people["episode"] = np.arange(len(people))
    return people, events


def dated(table):
    times = ["entry", "index_time", "exit", "died_at", "stopped", "time", "discharge"]
    return table.assign(**{name: dates(table[name]) for name in times if name in table})


def build(people, events, **options):
    options = {"prior": 250, "post": 300, "death": "died_at"} | options
    with quietly():
        return pm.Cohort.from_events(dated(people), dated(events), **options)


def day_by_day(person, events, gap=0, lag=0, study_start=None, ongoing="keep", **rules):
    """Return the (period, day, whether it has an event) of each day on which one is at risk."""
    own = events[events["id"] == person.id]
    if "codes" in rules:
        own = own[own["code"].str.startswith("J")]
    ends = own["discharge"].fillna(own["time"]) if "until" in rules else own["time"]
    spans, index = list(zip(own["time"], ends, strict=True)), person.index_time
    entry = person.entry if study_start is None else max(person.entry, (study_start - FIRST).days)
    if index < entry or (ongoing == "drop" and any(t <= index <= end for t, end in spans)):
        return []
    found = []
    for day in range(max(entry, index - 250) + 1, min(person.exit, index + 300) + 1):
        first, last = rules.get("season", ("01-01", "12-31"))
        today = CALENDAR[day]
        if not (
            index - gap < day <= index + lag
            or any(t < day <= end + rules.get("repeat_within", 0) for t, end in spans)
            or day > person.died_at - rules.get("before_death", 0)
            or ("post_end" in rules and day > index and day > person.stopped)
            or not (first <= today <= last if first <= last else today >= first or today <= last)
        ):
            found.append((int(day > index), day, any(t == day for t, _ in spans)))
    return found


CALENDAR = dates(np.arange(1100)).strftime("%m-%d").tolist()
CASES = [
    *({name: value} for name, value in EVERY_RULE.items()),
    {"season": ("02-29", "03-01")},
    {"until": "discharge", "ongoing": "drop", "codes": "J*"},
    EVERY_RULE,
    EVERY_RULE | {"gap": 10, "lag": 20, "study_start": dates(150), "season": ("03-01", "10-31")},
]


@pytest.mark.parametrize(("options", "episodes"), list(product(CASES, [False, True])), ids=str)
def test_the_rows_are_the_days_at_risk(options, episodes, monkeypatch):
    monkeypatch.setattr("perrmodels.cohorts.periods._holes._BLOCK", 25)
    people, events = records(len(str(options)), episodes=episodes)
    cohort, key = build(people, events, **options), "episode" if episodes else "id"
    wanted = sorted(
        (getattr(person, key), *day)
        for person in people.itertuples()
        for day in day_by_day(person, events, **options)
    )
    rows, zero = cohort.intervals("calendar"), (FIRST - pd.Timestamp(0)).days
    found = [
        (getattr(row, key), row.post, day - zero, bool(row.event) and day == row.stop)
        for row in rows.itertuples()
        for day in range(int(row.start) + 1, int(row.stop) + 1)
    ]
    assert sorted(found) == wanted
    totals = pd.DataFrame(wanted).groupby([0, 1])[3].agg(["sum", "size"])
    counts = cohort.counts().sort_values([key, "post"])
    assert counts[["events", "days_at_risk"]].to_numpy().tolist() == totals.to_numpy().tolist()
    assert rows["died"].sum() == counts["died"].sum()
    flow = cohort.flow.loc[:"kept"]
    assert flow.iloc[0].tolist() == flow.iloc[1:].sum().tolist() == [len(people), len(events)]
    assert cohort.time_out["at risk"].sum() == len(wanted)


def test_the_flow_and_the_time_out_say_what_each_rule_took():
    people = {"id": [1], "treated": 1, "entry": 0, "index_time": 100, "exit": 200, "stopped": 180}
    events = {"id": 1, "time": [-5, 2, 50, 55, 62, 175, 190], "discharge": [-5, 2, 60, *[None] * 4]}
    options = {"repeat_within": 10, "until": "discharge", "post_end": "stopped", "before_death": 30}
    cohort = pm.Cohort.from_events(
        people | {"died_at": 200}, events, prior=None, post=None, death="died_at", **options
    )
    assert cohort.flow["events"][lambda counts: counts > 0].to_dict() == {
        "given": 7,
        "outside the windows": 1,
        "after follow-up was ended early": 1,
        "shortly before death": 1,
        "during an earlier event, or repeats of it": 3,
        "kept": 1,
    }
    # The records take (0, 12] and (50, 72].
    assert cohort.time_out.sum().tolist() == [20, 10, 34, 136]
    names = [label.get_text() for label in cohort.plot().get_yticklabels()]
    assert sum(name.startswith("Not at risk") for name in names) == 3


def test_the_order_of_rows_and_the_unit_of_time_change_nothing():
    people, events = records(1)
    options = {"prior": 250, "post": 300, "repeat_within": 9, "before_death": 25}
    columns = {"until": "discharge", "post_end": "stopped", "death": "died_at"}
    found = []
    for unit in (1, 365.25):
        tables = [table.sample(frac=1, random_state=int(unit)) for table in (people, events)]
        for table in tables:
            times = table.columns.difference(["id", "treated", "code"])
            table[times] = table[times] / unit
        with quietly():
            lengths = {name: value / unit for name, value in options.items()}
            rows = pm.Cohort.from_events(*tables, **lengths, **columns).intervals()
        rows = rows.sort_values(["id", "stop"])
        found.append(rows[["start", "stop", "event", "died"]].to_numpy() * [unit, unit, 1, 1])
    np.testing.assert_allclose(*found, atol=1e-8)


def test_with_times_of_day_a_season_runs_from_midnight_to_midnight():
    people = {"id": [1], "treated": 1, "entry": "2020-01-01", "exit": "2022-01-01"}
    times = ["2020-11-30 23:59", "2020-12-01 00:00", "2021-03-31 23:59", "2021-04-01 00:00"]
    cohort = pm.Cohort.from_events(
        people | {"index_time": "2020-10-01 09:00"},
        {"id": 1, "time": times},
        prior=30,
        post=365,
        season=("12-01", "03-31"),
    )
    assert cohort.counts()[["events", "days_at_risk"]].round(6).to_numpy().tolist() == [[2, 121]]


@pytest.fixture(scope="module")
def holed():
    return build(*records(5, n=500), repeat_within=9, until="discharge", season=("09-01", "06-30"))


@pytest.mark.parametrize(
    "model", [pm.PERR, pm.PERD, pm.PERR_RR, pm.PERR_AG, pm.PERR_SC, pm.PEHR, pm.PERR_CF, pm.PERR_JF]
)
def test_every_model_and_its_checks_take_rows_with_holes(holed, model):
    with quietly():
        results = model.from_cohort(holed).fit()
    checks = results.check()
    assert np.isfinite(results.effect.std_err)
    if hasattr(results, "pretrend"):
        assert "not run" not in checks["status"]["pre-index trend":"event dependence"].tolist()
        assert checks.loc["deaths", "status"] != "not run"
        results.plot_cumulative()


def test_holes_at_the_index_do_not_move_it(holed):
    """A hole may touch the index, so the rows alone do not show where that is."""
    rows = pd.read_csv(io.StringIO(holed.intervals("index").to_csv(index=False)))
    found = cox(rows, model=pm.PERR_AG).pretrend(60, 1).table
    prior = rows[rows["post"] == 0]
    early = prior.assign(
        event=prior["event"] * (prior["stop"] <= -60), stop=prior["stop"].clip(upper=-60)
    )
    late = prior.assign(start=prior["start"].clip(lower=-60), post=1)
    split = pd.concat([early, late]).query("start < stop").filter(regex="^(?!window|died)")
    wanted = pm.PERR_AG.from_formula(SURV, split, id="id").fit().effect
    assert found["estimate"].item() == pytest.approx(wanted.estimate, rel=1e-6)


def test_bounds_on_another_clock_are_not_believed(holed):
    rows = holed.intervals("calendar")
    with pytest.warns(pm.DataWarning, match="change these two columns"):
        moved = cox(rows.assign(start=rows["start"] / 7, stop=rows["stop"] / 7))
    assert_same(moved, cox(rows))


def test_people_can_die_while_they_are_not_at_risk():
    """With no frailty the model of death is a Cox model of whole post periods, holes or none."""
    people, events = records(6, n=300)
    effects = []
    for options in ({}, {"repeat_within": 1}):
        cohort = build(people[people["exit"] > people["index_time"] + 20], events, **options)
        effects.append(pm.PERR_JF.from_cohort(cohort).fit(theta=0).death_effect)
    assert effects[0].estimate == pytest.approx(effects[1].estimate)
    assert effects[0].std_err == pytest.approx(effects[1].std_err)


def test_the_joint_model_refuses_rows_without_the_end_of_life():
    rows = build(*records(6, n=200), before_death=20).intervals()
    for data in (rows, pd.read_csv(io.StringIO(rows.to_csv(index=False)))):
        with pytest.raises(pm.DataError, match="before_death"):
            cox(data, model=pm.PERR_JF, death="died")


def test_slices_are_wholly_at_risk_and_keep_their_numbers():
    people, events = records(7)
    with quietly():
        whole = build(people, events).slices(20).set_index(["id", "slice"])["event"]
        some = build(people, events, season=("11-01", "03-31")).slices(20)
    assert 0 < len(some) < len(whole) / 2
    assert (
        some["event"].tolist() == whole[list(zip(some["id"], some["slice"], strict=True))].tolist()
    )
    for days in (1, 20):
        month = (some["index_time"] + pd.to_timedelta(20 * some["slice"] + days, "D")).dt.month
        assert month.isin([11, 12, 1, 2, 3]).all()
    with pytest.raises(pm.DataError, match="no slice with an event would be whole"):
        build(people, events, repeat_within=5).slices(20)


def test_taking_repeats_out_gives_the_true_ratio():
    """The drug does nothing to the illness, but doubles the codes that each one gets."""
    rng, n = np.random.default_rng(8), 6000
    people = {
        "id": range(n),
        "treated": np.arange(n) % 2,
        "entry": 0,
        "index_time": 400,
        "exit": 800,
    }
    who = np.repeat(np.arange(n), rng.poisson(rng.gamma(2, 0.6, n)))
    time = rng.integers(1, 801, len(who))
    again = (who % 2 == 1) & (time > 400)
    events = {"id": [*who, *who[again]], "time": [*time, *time[again] + 3]}
    with quietly():
        plain, cleaned = (
            rate(
                pm.Cohort.from_events(people, events, prior=365, post=365, **options).counts(),
                model=pm.PERR_SC,
            ).effect
            for options in ({}, {"repeat_within": 7})
        )
    assert plain.ci_low > 1.6 and cleaned.ci_low < 1 < cleaned.ci_high


def test_the_methods_tell_every_rule(tmp_path):
    options = EVERY_RULE | {"ongoing": "drop", "study_start": "2019-11-01"}
    with quietly():
        pm.PERR.from_cohort(build(*records(9, n=300), **options)).fit().to_json(tmp_path / "r.json")
    pm.read_json(tmp_path / "r.json").report(tmp_path / "r.html", labels={"stopped": "last dose"})
    text = (tmp_path / "r.html").read_text()
    for words in (
        "began on 2019-11-01 at the earliest",
        "last dose, if that came sooner",
        "only from 20 November to 29 February",
        "until its end (discharge)",
        "For 9 days from the end of any record",
        "The last 25 days before death",
        "lay within an event were left out",
        "During an earlier event, or repeats of it",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": "early"}, r"1 person \(id 7\) have an event whose 'early' is before its 'time'"),
        ({"season": ("02-30", "03-31")}, "season must be"),
        ({"season": "12-01"}, "season must be"),
        ({"season": ("31-03", "01-12")}, "month and day"),
        ({"before_death": 30, "death": None}, "needs death="),
        ({"ongoing": "drop"}, "needs until="),
        ({"repeat_within": -1}, "zero or more"),
        ({"post_end": "stoped"}, "Did you mean 'stopped'"),
        ({"study_start": "2021-01-01", "study_end": "2020-01-01"}, "must be before"),
        ({"codes": []}, "one or more codes"),
    ],
)
def test_bad_input_is_refused(options, message):
    people, events = records(10)
    events["early"] = dates(events["time"] - (events["id"] == 7))
    with pytest.raises(pm.DataError, match=message):
        build(people, events, **options)


def test_a_season_needs_dates():
    with pytest.raises(pm.DataError, match="times that are dates"):
        pm.Cohort.from_events(*records(10), prior=9, post=9, season=("12-01", "03-31"))


@pytest.mark.parametrize(
    ("model", "options", "told", "not_told"),
    [
        (pm.PERR, {"codes": ["J18", "K*"]}, "matched any of 2 listed codes", "slices"),
        (pm.PERR, {"index_day": "post", "lag": 5}, "lag included the index", "counted in the post"),
        (pm.PERR, {"full_windows": "both", "post_end": "stopped"}, "any time was taken", "listed"),
        (pm.PERR_RR, {"prior": 30, "post": 30}, "Windows cut short were left out", "listed"),
        (pm.DRIM, {"prior": 50, "full_windows": "prior"}, "slices of 10 days", "cut short"),
    ],
)
def test_the_methods_are_true_of_the_rows(model, options, told, not_told, tmp_path):
    with quietly():
        results = model.from_cohort(build(*records(9, n=300), **options)).fit()
    results.to_json(tmp_path / "r.json")
    pm.read_json(tmp_path / "r.json").report(tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text()
    assert told in text and not_told not in text


def test_the_time_before_death_cuts_windows_short_and_can_hide_a_post_period():
    people = {"id": [1, 2, 3], "treated": 1, "entry": 0, "index_time": 100, "exit": 300}
    options = {"prior": 100, "post": 100, "death": "died_at", "before_death": 30}
    cohort = pm.Cohort.from_events(
        people | {"died_at": [110, 210, 230]}, {"id": [1], "time": [5]}, **options
    )
    assert cohort.windows.loc["treated", "cut_short"].tolist() == [1, 1]
    assert cohort.flow.loc["died with no time at risk in the post period", "people"] == 1


def test_risks_in_a_season_need_whole_years():
    people, events = records(11, n=200)
    people = people.assign(entry=people["index_time"] - 365, exit=1000, died_at=np.nan)
    season = {"season": ("11-01", "03-31")}
    pm.PERR_RR.from_cohort(build(people, events, prior=365, post=365, **season))
    uneven = build(people, events, **season)
    with pytest.warns(pm.DataWarning, match="different numbers of days in the season"):
        pm.PERR_RR.from_cohort(uneven)


def test_a_dict_of_lists_is_a_table_of_codes():
    people, events = records(12)
    wanted = build(people, events, codes="K25").flow
    assert build(people, events, codes={"code": ["K25"], "name": ["ulcer"]}).flow.equals(wanted)
    with pytest.raises(pm.DataError, match="must have a column 'code'"):
        build(people, events, codes={"ulcer": ["K25"], "pneumonia": ["J18"]})
