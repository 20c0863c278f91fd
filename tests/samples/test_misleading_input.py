"""Designs and formulas that would give a wrong number, and ordinary input that must not fail."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import assert_same, cohort, cox, quietly, rate

import perrmodels as pm


def test_short_sets_need_their_weights():
    """The old get worse whether treated or not, and have fewer controls. The truth is 1."""
    rng, n = np.random.default_rng(2), 20_000
    old = rng.random(n) < 0.3
    start = np.where(rng.random(n) < np.where(old, 0.45, 0.08), 1, np.nan)
    everyone = {"id": range(n), "old": old, "entry": 0, "exit": 2, "rx": start}
    with pytest.warns(pm.DataWarning, match="match_weight"):
        people = pm.match(everyone, "rx", on="old", ratio=4, seed=1)
    assert np.allclose(people.groupby(["match_set", "treated"])["match_weight"].sum(), 1)
    assert "match_weight" in repr(people.matching)
    rows = pd.concat(
        people.assign(post=p, exposure=1, events=rng.poisson(1 + p * people["old"])) for p in (0, 1)
    )
    with pytest.warns(pm.DataWarning, match="weights='match_weight'"):
        assert rate(rows).effect.ci_low > 1.08
    weighted = rate(rows, weights="match_weight").effect
    assert weighted.ci_low < 1 < weighted.ci_high
    # Where all sets are full, the weights change nothing.
    rate(rows[~rows["old"]])


@pytest.mark.parametrize("model", [pm.PERR, pm.PERD, pm.PERR_AG, pm.PERR_CF])
def test_sites_within_groups_leave_only_the_effect(model, rows, counts):
    fit, data = (rate, counts) if model in (pm.PERR, pm.PERD) else (cox, rows)
    options = {pm.PERD: {"method": "ls"}, pm.PERR_CF: {"theta": 1}}.get(model)
    data = data.assign(clinic=data["id"] % 3 + 3 * data["treated"])
    with quietly():
        results = fit(data, "+ C(clinic)", model, options)
        assert_same(
            fit(data.assign(clinic=-data["clinic"]), "+ C(clinic)", model, options), results, 1e-6
        )
        assert results.effects()["estimate"].isna().tolist() == [True, True, False]
        assert "treated" not in results.params and "not identified" in " ".join(results.notes)
        assert "Treated vs control" not in pm.compare(results).to_frame().index
        assert results.check().loc["prior imbalance", "status"] == "not run"
        with pytest.raises(pm.EstimationError, match="not identified"):
            results.conventional()


def with_arms(data):
    arm = np.where(data["treated"], np.where(data["id"] % 2, "A", "B"), "control")
    return data.assign(
        arm=arm, a=1 * (arm == "A"), b=1 * (arm == "B"), on_b=(arm == "B") * data["post"]
    )


@pytest.mark.parametrize(
    "terms", ["+ arm * post", "+ C(arm, Treatment('control')) * post", "+ (a + b) * post"]
)
def test_arms_as_covariates_give_no_effect(terms, rows, counts):
    for fit, data, model in (
        (rate, counts, pm.PERR),
        (cox, rows, pm.PERR_AG),
        (cox, rows, pm.PERR_SC),
    ):
        with pytest.raises(pm.EstimationError, match="Several arms"):
            fit(with_arms(data), terms, model)


@pytest.mark.parametrize("terms", ["+ b * post", "+ on_b"])
def test_one_arm_singled_out_is_warned_of(terms, rows, counts):
    for fit, data in ((rate, counts), (cox, rows)):
        with pytest.warns(pm.DataWarning, match="treated alone, so the effect is only"):
            fit(with_arms(data), terms)


def test_a_rare_level_among_the_treated_is_no_arm(counts):
    rare = counts["id"].isin(counts.query("treated == 1 and events > 1")["id"].head(3))
    assert not any(
        "alone" in note for note in rate(counts.assign(rare=rare), "+ rare * post").notes
    )


def test_the_outcome_and_a_rows_times_on_the_right(rows, counts):
    for call in (lambda: rate(counts, "+ events"), lambda: cox(rows, "+ age:C(event)")):
        with pytest.raises(pm.DataError, match="is an outcome"):
            call()
    with pytest.warns(pm.DataWarning, match="computed from an outcome"):
        rate(counts, "+ np.log1p(events)")
    for call in (
        lambda: cox(rows, "+ treated:stop"),
        lambda: cox(rows, "+ np.log1p(start)", pm.PERR_SC),
        lambda: rate(counts, "+ np.log(exposure)"),
    ):
        with pytest.warns(pm.DataWarning, match="own time"):
            call()


def coded(data, terms, **options):
    return pm.PERR.from_formula(
        f"events ~ {terms}", data, id="id", exposure="exposure", **options
    ).fit()


def test_the_formula_cannot_recode_the_design(counts):
    named = counts.assign(treated=np.where(counts["treated"], "drug", "none"))
    for terms, option in (
        ("C(treated, Treatment(1)) * post", "treated_value"),
        ("C(treated, levels=[1, 0]) * post", "treated_value"),
        ("treated * C(post, Treatment(-1))", "post_value"),
    ):
        with pytest.raises(pm.DataError, match=option):
            coded(counts, terms)
    with pytest.raises(pm.DataError, match="reference level drug"):
        coded(named, "C(treated, Treatment('drug')) * post", treated_value="drug")
    assert_same(
        coded(named, "C(treated, Treatment('none')) * C(post, Treatment(0))", treated_value="drug"),
        rate(counts),
    )
    with pytest.warns(pm.DataWarning, match="not used"):
        coded(counts, "C(treated, Sum) * post")


@pytest.mark.parametrize("term", ["Treatment('2')", "Treatment(2)", "levels=['2', '1', '3']"])
def test_text_codes_can_be_the_reference(counts, term):
    results = rate(counts.assign(stage=(counts["id"] % 3 + 1).astype(str)), f"+ C(stage, {term})")
    assert [name[-5:] for name in results.params.index[4:]] == ["[T.1]", "[T.3]"]


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("+ log(age)", r"np\.log\(age\)"),
        ("+ factor(sex)", r"C\(sex\)"),
        ("+ as.factor(sex)", r"C\(sex\)"),
        ("+ relevel(region, ref='west')", r"C\(region, Treatment\('west'\)\)"),
        ("+ age^2", r"I\(age\*\*2\)"),
        ("+ I(age^2)", r"I\(age\*\*2\)"),
        ("+ poly(age, 2)", r"I\(age\*\*2\)"),
        ("+ (1|id)", "id='id'"),
        ("+ (1 + post | site)", "cluster='site'"),
        ("+ strata(sex)", r"no strata\. C\(sex\) \* post"),
        ("+ offset(log(exposure))", "exposure='exposure' instead, with no logarithm"),
    ],
)
def test_habits_from_r_get_the_spelling_that_works(counts, terms, advice):
    with pytest.raises(pm.DataError, match=advice):
        rate(counts, terms)


def test_advice_names_only_the_models_own_options(rows, counts):
    for terms, model, advice in (
        ("+ strata(sex)", pm.PERR_SC, "Use strata='sex'"),
        ("+ strata(sex)", pm.PERR_CF, "no strata"),
        ("+ offset(w)", pm.PERR_SC, "takes no offset"),
    ):
        with pytest.raises(pm.DataError, match=advice):
            cox(rows, terms, model)
    with pytest.warns(pm.DataWarning, match="is just age"):
        rate(counts, "+ age**2")
    with pytest.warns(pm.DataWarning, match="not as its logarithm"):
        rate(counts.assign(log_days=np.log(counts["exposure"])), exposure="log_days")
    rate(counts, "+ (age + sex)**2 + I(age**2)")


def test_an_outcome_that_the_treated_cannot_have_before(counts):
    none = counts.assign(
        events=counts["events"] * ((counts["post"] == 1) | (counts["treated"] == 0))
    )
    with pytest.raises(pm.EstimationError, match="does not suit") as caught:
        rate(none)
    assert "longer windows" not in str(caught.value)


def test_conventional_cox_of_both_periods(rows):
    def fit(data):
        return pm.ConventionalCox.from_formula("Surv(start, stop, event) ~ treated", data, id="id")

    with pytest.warns(pm.DataWarning, match="both periods of 'post'"):
        fit(rows)
    fit(rows[rows["post"] == 1])
    fit(rows.assign(treated=rows["treated"] * rows["post"]))


def test_the_index_day_is_not_a_year():
    people = {"id": [1], "treated": 1, "entry": 0, "index_time": 2.5, "exit": 5}
    with pytest.warns(pm.DataWarning, match="index_day='post' moves the split one whole unit"):
        pm.Cohort.from_events(people, {"id": [1], "time": [2]}, prior=2, post=2, index_day="post")


def dated_cohort(origin):
    people, events = pm.simulate.recurrent_events(800, seed=1)

    def day(times):
        return origin + pd.to_timedelta(np.ceil(365 * times), "D")

    people = people.assign(**{name: day(people[name]) for name in ("entry", "exit", "treated_at")})
    with quietly():
        matched = pm.match(people, "treated_at", controls="not_yet_treated", seed=1)
        return pm.Cohort.from_events(
            matched, events.assign(time=day(events["time"])), prior=200, post=200
        )


def test_a_unit_is_believed_only_on_exact_evidence(tmp_path):
    rows, ids = (
        dated_cohort(pd.Timestamp("2020-01-01")).intervals(),
        {"id": "episode", "cluster": "id"},
    )
    rows.to_csv(tmp_path / "rows.csv", index=False)
    bare = rows.drop(columns="days_at_risk")
    for data in (rows.query("z == 1"), bare, pm.read_table(tmp_path / "rows.csv")):
        assert cox(data, **ids).rates.attrs["unit"] == "per person-year"
    for data in (rows, bare):
        aged = data.assign(start=300 + data["start"] / 365.25, stop=300 + data["stop"] / 365.25)
        results = cox(aged, **ids)
        assert results.rates.attrs["unit"] == "per unit of 'stop'"
        assert np.allclose(results.rates["rate"], cox(rows, **ids).rates["rate"])


def test_a_flow_is_believed_only_for_its_own_events(tmp_path):
    rows = cohort(600).intervals()
    for data, shown in (
        (rows, True),
        (rows.assign(event=rows["event"] * (rows["id"] % 5 > 0)), False),
    ):
        cox(data).report(tmp_path / "r.html", checks=False)
        assert ("Kept" in (tmp_path / "r.html").read_text()) == shown


def test_durations_are_days(rows, counts):
    spans = rows.assign(**{n: pd.to_timedelta(rows[n], "D") for n in ("start", "stop")})
    for data in (spans, spans.astype({"start": object, "stop": object})):
        assert_same(cox(data), cox(rows))
    in_years = rate(counts.assign(exposure=pd.to_timedelta(counts["exposure"], "D")))
    assert in_years.rates["rate"].tolist() == approx(cox(spans).rates["rate"].tolist())
    assert in_years.rates["rate"].tolist() == approx((365.25 * rate(counts).rates["rate"]).tolist())
    since, dated = (dated_cohort(zero).counts() for zero in (pd.Timedelta(0), pd.Timestamp(0)))
    assert np.array_equal(since[["events", "exposure"]], dated[["events", "exposure"]])
    with pytest.raises(pm.DataError, match="holds durations but 'start'"):
        cox(spans.assign(start=rows["start"]))


@pytest.mark.parametrize("single", ["start", "stop"])
def test_single_precision_beside_double(single):
    rows = cohort(3000).intervals()
    assert_same(cox(rows.astype({single: "float32"})), cox(rows), 1e-5)


def test_a_single_precision_event_at_the_index():
    people = {"id": [1], "treated": 1, "entry": 0, "index_time": 0.1, "exit": 1}
    events = pd.DataFrame({"id": [1], "time": np.float32([0.1])})
    built = pm.Cohort.from_events(people, events, prior=1, post=1, index_day="drop")
    assert built.flow.loc["at the index time", "events"] == 1
