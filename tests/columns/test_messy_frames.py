"""Every ordinary form of a column gives the clean answer, or a message with the mend."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support import assert_same, binary, cox, load, quietly, rate

import perrmodels as pm

PAIRS = [("no", "yes"), ("False", "True"), ("0", "1"), ("0.0", "1.0"), (False, True)]
GROUPS = [*PAIRS, ("control", "treated"), ("unexposed", "exposed")]
PERIODS = [*PAIRS, ("pre", "post"), ("prior", "post"), ("before", "after")]


def spelt(column, labels):
    """Relabel a 0/1 column, in mixed case and with stray spaces."""
    forms = (str, str.upper, " {} ".format, str.title)
    words = [labels[value] for value in column]
    return [forms[i % 4](word) if isinstance(word, str) else word for i, word in enumerate(words)]


def each_model(change, terms="+ age + region + sex", **options):
    """Yield each family's results on changed data, and on clean data."""
    counts, rows = load("counts"), load("rows")

    def risk(data, terms, **options):
        return pm.PERR_RR.from_formula("event ~ 1" + terms, data, id="id", **options).fit()

    def drim(data, terms, **options):
        formula = "event ~ treated * post" + terms
        return pm.DRIM.from_formula(formula, data, id="id", initial="condition", **options).fit()

    slices = rows.assign(
        slice=rows.groupby("id").cumcount(), event=(rows["stop"] + rows["age"] // 10) % 3 // 2
    )
    for fit, data in (
        (rate, counts),
        (risk, binary(counts)),
        (cox, rows),
        (drim, slices.query("id < 90")),
    ):
        with quietly():
            yield fit(change(data), terms, **options), fit(data, terms)


def assert_clean(change, **options):
    for found, wanted in each_model(change, **options):
        assert_same(found, wanted, 1e-6)
        assert list(found.params.index) == list(wanted.params.index)


@pytest.mark.parametrize(
    ("group", "period"), list(zip([*GROUPS, GROUPS[-1]], PERIODS, strict=True))
)
def test_two_level_labels(group, period):
    assert_clean(
        lambda d: d.assign(treated=spelt(d["treated"], group), post=spelt(d["post"], period))
    )


@pytest.mark.parametrize(
    ("labels", "value"), [((1, 2), 2), ((2, 1), "1"), (("A", "B"), "b "), ((1, 0), 0)]
)
def test_other_labels_need_their_level_named(counts, labels, value):
    def change(data):
        return data.assign(treated=spelt(data["treated"], labels), post=spelt(data["post"], labels))

    assert_clean(change, treated_value=value, post_value=value)
    if value != 0:
        with pytest.raises(pm.DataError, match="treated_value="):
            rate(change(counts))
        with pytest.raises(pm.DataError, match="post_value="):
            rate(change(counts), treated_value=value)
    with pytest.raises(pm.DataError, match="not in column 'treated'"):
        rate(change(counts), treated_value="other")


def categorical(data):
    levels = {
        "post": ["post", "unused", "pre"],
        "region": ["aaa", "east", "north", "west"],
        "id": range(999, -1, -1),
    }
    data = data.assign(
        post=data["post"].map({0: "pre", 1: "post"}), treated=data["treated"].astype("category")
    )
    return data.assign(
        **{name: pd.Categorical(data[name], found) for name, found in levels.items()}
    )


def to_polars(data):
    return pytest.importorskip("polars").from_pandas(data.convert_dtypes())


def to_arrow(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data)


def arrow_backed(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": arrow_backed,
    "categorical": categorical,
    "small integers": lambda d: d.astype(dict.fromkeys(d.select_dtypes("int"), "uint8")),
    "objects": lambda d: d.astype(object),
    "all text": lambda d: d.astype(str),
    "padded strings": lambda d: (" " + d.astype("string") + " ").astype("string"),
    "polars": to_polars,
    "arrow table": to_arrow,
    "repeated index": lambda d: d.set_axis([7] * len(d)),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "ids with zeros": lambda d: d.assign(id=["0" * (i % 3) + str(i // 3) for i in d["id"]]),
    "ids above 2^53": lambda d: d.assign(id=d["id"] + 2**62),
    "ids above 2^63": lambda d: d.assign(id=d["id"].astype("uint64") + np.uint64(2**63)),
    "ids of mixed types": lambda d: d.assign(
        id=[str(v) if i % 2 else v for i, v in enumerate(d["id"])]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_dtypes_containers_and_ids(form):
    assert_clean(FORMS[form])


@pytest.mark.parametrize("form", FORMS)
def test_the_same_forms_through_match_and_cohort(form):
    def study(change):
        people, events = pm.simulate.recurrent_events(250, seed=3)
        extra = {"region": "east", "treated": 0, "post": 0}
        people = people.assign(**(people[["entry", "exit", "treated_at"]] * 60).round(), **extra)
        events = events.assign(time=np.ceil(events["time"] * 60), **extra)
        with quietly():
            everyone = change(people.assign(index_time=people["exit"] // 2, treated=people["z"]))
            counts = pm.Cohort.from_events(everyone, change(events), prior=30, post=30).counts()
            matched = pm.match(
                change(people), "treated_at", on=["z"], calipers={"exit": 20}, seed=1
            )
            # Ids in another order draw other controls, but the same treated people find one.
            return rate(counts), sorted(pd.to_numeric(matched["index_time"]))

    found, wanted = study(FORMS[form]), study(lambda d: d)
    assert_same(found[0], wanted[0])
    assert found[1] == wanted[1]


def test_small_integers_do_not_overflow_in_a_formula(counts):
    assert_same(
        rate(counts.astype({"age": "int8"}), "+ I(age ** 2)"), rate(counts, "+ I(age ** 2)")
    )


def test_ids_too_long_for_a_float_are_refused(counts):
    with pytest.raises(pm.DataError, match="as text or as integers"):
        rate(counts.assign(id=counts["id"] + 2.0**60))


def test_names_with_spaces(rows):
    names = {
        "start": "day in",
        "stop": "day out",
        "event": "had event",
        "age": "age (y)",
        "treated": "the arm",
        "id": "my id",
    }
    formula = 'Surv(Q("day in"), Q("day out"), Q("had event")) ~ Q("the arm") * post + Q("age (y)")'
    found = pm.PERR_AG.from_formula(
        formula, rows.rename(columns=names), id="my id", treatment="the arm"
    ).fit()
    assert_same(found, cox(rows, "+ age"))
    assert "the arm:post" in found.params


@pytest.mark.parametrize("stray", [".", "n/a", "", " NA "])
def test_a_stray_mark_in_a_numeric_covariate_is_a_missing_value(counts, stray):
    data = counts.assign(age=counts["age"].astype(str).mask(counts.index == 4, stray))
    with pytest.warns(pm.DataWarning) as caught:
        assert_same(rate(data, "+ age"), rate(counts.drop(4), "+ age"))
    assert "age: 1" in str(caught[-1].message)


@pytest.mark.parametrize("stray", ["unknown", ">90", "61,5"])
def test_other_text_among_numbers_is_refused(counts, stray):
    data = counts.assign(age=counts["age"].astype(str).mask(counts.index == 4, stray))
    with pytest.raises(pm.DataError, match=rf"mostly numbers.*{stray}.*index 4"):
        rate(data, "+ age")


def test_codes_with_leading_zeros_must_be_declared(counts):
    data = counts.assign(code="0" + (counts["site"] % 3).astype(str))
    with pytest.raises(pm.DataError, match=r"C\(\.\.\.\)"):
        rate(data, "+ code")
    assert_same(rate(data, "+ C(code)"), rate(counts, "+ C(site % 3)"))


def test_labels_in_mixed_case_are_merged_with_a_warning(counts):
    data = counts.assign(
        region=counts["region"].mask(counts["id"] % 2 == 0, counts["region"].str.upper())
    )
    with pytest.warns(pm.DataWarning, match="letter case"):
        assert_same(rate(data, "+ region"), rate(counts, "+ region"))


def days(column):
    """Dates that cross both changes of the clocks."""
    return pd.Timestamp("2021-02-01") + pd.to_timedelta(3 * column, "D")


def written(pattern):
    return lambda dates: dates.dt.strftime(pattern)


def arrow_dates(dates):
    pytest.importorskip("pyarrow")
    return dates.astype("date32[pyarrow]")


DATES = {
    **{unit: lambda d, unit=unit: d.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "date objects": lambda d: d.dt.date,
    "datetime objects": lambda d: d.astype(object),
    "arrow": arrow_dates,
    "categorical": lambda d: d.astype("category"),
    "zoned": lambda d: d.dt.tz_localize("Europe/Oslo"),
    "zoned noon": lambda d: (d + datetime.timedelta(hours=12)).dt.tz_localize("America/Chicago"),
    "zoned text": lambda d: d.dt.tz_localize("Europe/Oslo").astype(str),
    **{
        p: written(p)
        for p in (
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y %H:%M",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
}


@pytest.mark.parametrize("form", DATES)
def test_dates_in_surv(rows, form):
    dated = rows.assign(
        start=DATES[form](days(rows["start"])), stop=DATES[form](days(rows["stop"]))
    )
    results = cox(dated)
    assert_same(results, cox(rows))
    assert results.rates["person_time"].sum() * 365.25 == pytest.approx(
        3 * (rows["stop"] - rows["start"]).sum()
    )


@pytest.mark.parametrize("form", DATES)
def test_dates_through_match_and_cohort(form):
    people, events = pm.simulate.recurrent_events(200, seed=3)

    def study(convert):
        times = {
            name: convert(np.ceil(40 * people[name])) for name in ("entry", "exit", "treated_at")
        }
        with quietly():
            matched = pm.match(
                people.assign(**times), "treated_at", controls="not_yet_treated", seed=1
            )
            happened = events.assign(time=convert(np.ceil(40 * events["time"])))
            return pm.Cohort.from_events(matched, happened, prior=60, post=60).intervals()[
                ["id", "start", "stop", "event"]
            ]

    pd.testing.assert_frame_equal(study(lambda t: DATES[form](days(t))), study(lambda t: 3 * t))


def one_person(
    entry="01/02/2020", index_time="01/03/2020", exit="01/04/2020", time="02/03/2020", **options
):
    people = {"id": [1], "treated": 1, "entry": entry, "index_time": index_time, "exit": exit}
    cohort = pm.Cohort.from_events(
        people, {"id": [1], "time": time}, prior=None, post=None, **options
    )
    return cohort.intervals()["stop"].tolist()


def test_the_order_of_day_and_month_is_settled_over_all_the_data():
    assert one_person(time="13/03/2020") == [29, 41, 60]
    assert one_person(time="01/13/2020") == one_person(dayfirst=False) == [1, 2]
    assert one_person(dayfirst=True) == [29, 30, 60]
    for options, message in (
        ({}, "dayfirst=True or dayfirst=False"),
        ({"time": "13/03/2020", "exit": "04/30/2020"}, "mix two orders"),
        ({"time": "13/03/2020", "dayfirst": False}, "13/03/2020"),
        ({"time": "31/02/2020"}, "real dates"),
        ({"time": "13/03/20", "dayfirst": True}, "four digits"),
        ({"time": "2020-03-02T10:00+01:00", "dayfirst": True}, "no zone"),
        (
            {"entry": 20200101, "index_time": 20200201, "exit": 20200301, "time": 20200131},
            "written as numbers",
        ),
    ):
        with pytest.raises(pm.DataError, match=message):
            one_person(**options)


def linked(people_ids, event_ids):
    people = {"id": people_ids, "treated": 1, "entry": 0, "index_time": 5, "exit": 9}
    with quietly():
        cohort = pm.Cohort.from_events(people, {"id": event_ids, "time": 7}, prior=None, post=None)
    return cohort.counts().query("post == 1")["events"].tolist()


def test_ids_of_different_types_are_reconciled_or_refused():
    assert (
        linked([7, 12], ["007"])
        == linked(["007", "012"], [7.0])
        == linked([7.0, 12.0], [7])
        == [1, 0]
    )
    assert linked([2**60, 2**60 + 1], [str(2**60 + 1)]) == [0, 1]
    assert linked([2**60, 2**60 + 1], np.array([2**60 + 1], dtype="uint64")) == [0, 1]
    for people, events, message in (
        (["007", "7"], [7], "cannot be told apart"),
        (["007", "123"], ["7", "123"], "'7' where the people have '007'"),
        (["P7", "P8"], [7, 8], "same way in both"),
    ):
        with pytest.raises(pm.DataError, match=message):
            linked(people, events)


def test_a_level_named_to_the_cohort_need_not_be_named_again():
    people, events = pm.simulate.recurrent_events(200, seed=3)
    people = people.assign(index_time=people["exit"] / 2)
    clean = pm.Cohort.from_events(
        people.assign(treated=people["z"]), events, prior=1, post=1
    ).counts()
    coded = pm.Cohort.from_events(
        people.assign(treated=1 - people["z"]), events, prior=1, post=1, treated_value=0
    ).counts()
    assert_same(rate(coded), rate(clean))
    assert_same(rate(coded, treated_value=0), rate(clean))


def test_the_surv_parser_gives_the_right_answer_or_a_clear_error(rows):
    rng, wanted, outcomes = np.random.default_rng(8), cox(rows), set()
    rows = rows.assign(**{"a, b": rows["start"], "c)": rows["stop"], "e~f": rows["event"]})
    spellings = [
        ["start", " start ", "Q('a, b')", "(start)", "np.minimum(start, stop)", "start + 0"],
        ["stop", 'Q("c)")', "Q('stop')", "I(stop * 1)"],
        ["event", 'Q("e~f")', "event == 1", "event > 0"],
    ]
    damage = [",", "(", ")", "'", '"', " ", "=", "~", "*", "x", "[", ".", "\n", "#", "\\", "{"]
    for _ in range(400):
        left = f"Surv({', '.join(rng.choice(options) for options in spellings)})"
        intact = rng.random() < 0.2
        if not intact:
            place = rng.integers(len(left))
            left = left[:place] + rng.choice(damage) + left[place + rng.integers(2) :]
        try:
            with quietly():
                results = pm.PERR_AG.from_formula(f"{left} ~ treated * post", rows, id="id").fit()
        except (pm.DataError, pm.EstimationError) as error:
            assert not intact and len(str(error)) > 20
            outcomes.add("refused")
        else:
            assert_same(results, wanted)
            outcomes.add("fitted")
    assert outcomes == {"refused", "fitted"}


def test_expressions_see_clean_columns(rows):
    def fit(left, data):
        return pm.PERR_AG.from_formula(f"Surv(start, stop, {left}) ~ 1", data, id="id").fit()

    assert_same(fit("event != 0", rows.astype({"event": str})), cox(rows))
    assert_same(
        fit("event != 0", rows.assign(event=spelt(rows["event"], ("no", "yes")))), cox(rows)
    )
    status = rows["event"].map({0: "well ", 1: " MI"}).mask(rows.index == 3, ".")
    with pytest.warns(pm.DataWarning, match="1 row with missing"):
        assert_same(fit("status == 'MI'", rows.assign(status=status)), cox(rows.drop(3)))
    coded = rows.assign(icd=rows["sex"].map({0: "401", 1: "250"}))
    for term in ("I(icd == '250')", "icd.str.startswith('25')"):
        assert_same(cox(coded, f"+ {term}"), cox(rows, "+ sex"))
    with pytest.warns(pm.DataWarning, match="count as different"):
        cox(
            rows.assign(region=rows["region"].mask(rows.index == 0, "NORTH")),
            "+ I(region == 'north')",
        )


def test_categoricals_are_cleaned_too(counts):
    region = (
        counts["region"]
        .mask(counts["id"] % 2 == 0, counts["region"] + " ")
        .mask(counts.index == 4, "NA")
    )
    with pytest.warns(pm.DataWarning, match="region: 1"):
        assert_same(
            rate(counts.assign(region=region.astype("category")), "+ region"),
            rate(counts.drop(4), "+ region"),
        )
    age = counts["age"].astype(str)
    for spoilt in (
        age.mask(counts.index == 4, ".").astype("category"),
        age.mask(counts["id"] > 90, "unknown"),
    ):
        with pytest.raises(pm.DataError, match="wrap it in C"):
            rate(counts.assign(age=spoilt), "+ age")


def test_codes_that_are_equal_as_numbers_stay_apart(counts):
    assert_same(
        rate(counts.assign(icd=counts["sex"].map({0: "250.1", 1: "250.10"})), "+ C(icd)"),
        rate(counts, "+ sex"),
    )


def test_strata_in_mixed_case(rows):
    with pytest.warns(pm.DataWarning, match="merged"):
        assert_same(
            cox(rows.assign(sex=spelt(rows["sex"], ("f", "m"))), strata="sex"),
            cox(rows, strata="sex"),
        )


def test_an_admission_on_the_morning_of_the_index_date_is_on_the_index_date():
    with pytest.warns(pm.DataWarning, match="taken as dates"):
        assert one_person(time="01/03/2020 09:30", dayfirst=True, index_day="drop") == [29, 60]


def test_a_placeholder_for_no_exit_cannot_be_follow_up():
    with pytest.raises(pm.DataError, match="9999-12-31"):
        one_person(exit="9999-12-31T00:00:00Z", dayfirst=True)


def test_ids_that_do_not_link_are_noticed_after_matching_too():
    people = {
        "id": ["01", "02"],
        "treated": 1,
        "entry": 0,
        "index_time": 5,
        "exit": 9,
        "match_set": 1,
    }
    with pytest.warns(pm.DataWarning, match="two people"):
        pm.Cohort.from_events(people, {"id": ["01", "1"], "time": 7}, prior=5, post=5)
    with pytest.warns(pm.DataWarning, match="not among the people"):
        pm.Cohort.from_events(people | {"id": [1, 2]}, {"id": [101], "time": 7}, prior=5, post=5)
