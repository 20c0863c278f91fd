"""PERR_SC's forward method: against its closed form, the jackknife and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense_within import tiny_study
from numpy.testing import assert_allclose
from pytest import approx
from support import assert_same, cox, frail_people, quietly, rate

import perrmodels as pm

SC = {"model": pm.PERR_SC}
FORWARD = SC | {"fit": {"method": "forward"}}


def closed_form(rows, events="events", exposure="exposure"):
    """The log effect, and each person's influence on it with the exposures taken as known."""
    totals = rows.pivot_table([events, exposure], "id", "post", "sum", fill_value=0)
    person = rows.groupby("id")[["treated", "w"]].first()
    a = person["w"] * totals[events, 1] * totals[exposure, 0]
    b = person["w"] * totals[events, 0] * totals[exposure, 1]
    sum_a, sum_b = (each.groupby(person["treated"]).sum() for each in (a, b))
    influence = a / person["treated"].map(sum_a) - b / person["treated"].map(sum_b)
    rho = sum_a / sum_b
    return np.log(rho[1] / rho[0]), influence * (2 * person["treated"] - 1)


def test_counts_equal_the_closed_form(counts):
    counts = counts.assign(exposure=counts["exposure"] * np.linspace(0.5, 2, len(counts)))
    counts = counts[(counts["id"] % 9 > 0) | (counts["id"] % 2 == counts["post"])]
    value, influence = closed_form(counts)
    by_site = influence.groupby(counts.groupby("id")["site"].first()).sum()
    found = rate(counts, weights="w", cluster="site", **FORWARD).effect
    assert (np.log(found.estimate), found.std_err) == approx((value, np.linalg.norm(by_site)))


def test_intervals_equal_the_closed_form_with_the_baseline_of_a_dense_model(rows):
    rows = rows[rows["id"].isin(rows.loc[rows["event"] == 1, "id"].unique()[::2])]
    times = pd.DataFrame({"t": np.unique(rows.loc[rows["event"] == 1, "stop"])})
    cells = rows.merge(times, how="cross").query("start < t <= stop")
    cells = cells.assign(y=cells["event"] * (cells["t"] == cells["stop"]))
    dense = sm.GLM.from_formula(
        "y ~ 0 + C(t) + C(id) + post + treated:post",
        cells,
        family=sm.families.Poisson(),
        var_weights=cells["w"],
    ).fit()
    baseline = np.exp(dense.params[[f"C(t)[{t}]" for t in cells["t"]]]).to_numpy()
    value, influence = closed_form(cells.assign(e=baseline), "y", "e")
    found = cox(rows, weights="w", **FORWARD).effect
    assert np.log(found.estimate) == approx(value, abs=1e-6)
    assert found.std_err == approx(np.linalg.norm(influence), rel=0.05)


def test_with_equal_windows_it_is_perr():
    cohort = pm.Cohort.from_events(*frail_people(1, 800), prior=1, post=1)
    wanted = rate(cohort.counts())
    assert_same(rate(cohort.counts(), **FORWARD), wanted)
    timed = cox(cohort.intervals("index"), **FORWARD)
    assert_same(timed, wanted, 1e-6)
    assert list(timed.params.index) == ["treated:post"]


def test_covariates_solve_the_equations(counts):
    counts = counts.assign(exposure=counts["exposure"] * np.linspace(0.5, 2, len(counts)))
    params = rate(counts, "+ age * post", weights="w", **FORWARD).params
    prior, post = (counts[counts["post"] == k].set_index("id") for k in (0, 1))
    z = np.column_stack([np.ones(len(post)), post["treated"], post["age"]])
    expected = np.exp(z @ params[["post", "treated:post", "age:post"]].to_numpy())
    expected *= prior["events"] * post["exposure"]
    observed = post["events"] * prior["exposure"]
    assert_allclose((post["w"] * expected) @ z, (post["w"] * observed) @ z)


@pytest.mark.parametrize("on_index_clock", [False, True])
def test_the_variance_is_that_of_small_changes_in_the_weights(rows, on_index_clock):
    """So it allows for the baseline's being estimated, in every coefficient."""
    rows = rows.assign(block=rows["id"] % 6)
    if on_index_clock:
        index = rows["id"].map(rows[rows["post"] == 0].groupby("id")["stop"].max())
        rows = rows.assign(start=rows["start"] - index, stop=rows["stop"] - index).dropna()

    def fit(weights):
        return cox(rows.assign(w=weights), "+ age * post", weights="w", cluster="block", **FORWARD)

    moves = [
        np.subtract(
            *(fit(rows["w"] * (1 + h * (rows["block"] == k))).params for h in (0.01, -0.01))
        )
        for k in range(6)
    ]
    assert_allclose(fit(rows["w"]).bse, np.linalg.norm(moves, axis=0) / 0.02, rtol=2e-3)


def test_its_error_is_near_the_jackknife(rows):
    rows = rows.assign(block=rows["id"] % 59)
    plain = cox(rows, cluster="block", **FORWARD).effect
    options = {"method": "forward", "cov_type": "jackknife"}
    jackknife = cox(rows, cluster="block", fit=options, **SC).effect
    assert jackknife.estimate == plain.estimate
    assert 1 < jackknife.std_err / plain.std_err < 1.1


def stopping_study(seed, n):
    """Six in ten of the treated group's events make them stop the drug."""
    people, events = frail_people(seed, n, dying=0.1)
    later = events.merge(people[people["treated"] == 1], on="id").query("time > index_time")
    stops = later.sample(frac=0.6, random_state=1).groupby("id")["time"].min()
    people = people.assign(stopped_at=people["id"].map(stops))
    return pm.Cohort.from_events(people, events, prior=1, post=1, post_end="stopped_at")


def test_the_default_warns_of_as_treated_follow_up_and_its_advice_finds_the_truth():
    cohort = stopping_study(4, 30_000)
    for fit, data in ((cox, cohort.intervals("calendar")), (rate, cohort.counts())):
        with pytest.warns(pm.DataWarning, match=r'\'stopped_at\'.*fit\(method="forward"\)'):
            biased = fit(data, **SC)
        results = fit(data, **FORWARD)
        assert results.effect.ci_low < 0.7 < results.effect.ci_high < biased.effect.ci_low
        assert "forward" in " ".join(biased.notes)
        assert "forward" not in " ".join(biased.conventional().notes)
        assert "calendar" not in " ".join(results.notes)
    assert "origin='calendar'" in " ".join(cox(cohort.intervals("index"), **FORWARD).notes)


def test_effect_modifiers_and_subgroups_give_each_level_its_own_fit(rows, counts):
    for fit, data, options in ((cox, rows, {"strata": "sex"}), (rate, counts, {})):
        alone = [fit(part, **FORWARD).effect for _, part in data.groupby("sex")]
        wanted = [[each.estimate, each.std_err] for each in alone]
        for results in (fit(data, "* sex", **options, **FORWARD), fit(data, **FORWARD)):
            found = results.subgroups("sex").estimates[["estimate", "std_err"]]
            assert_allclose(found, wanted, rtol=1e-5)


def test_a_level_with_no_prior_events_says_nothing_of_the_effect(counts):
    prior = counts[counts["post"] == 0].set_index("id")["events"]
    rare = counts["id"].isin(prior.index[prior == 0][::3])
    found = rate(counts.assign(rare=rare), "+ rare * post", **FORWARD)
    assert_same(found, rate(counts[~rare], **FORWARD))
    assert "No finite estimate for" in " ".join(found.notes)


def test_tiny_studies_give_a_finite_answer_or_a_clear_refusal():
    answers = 0
    for seed in range(60):
        try:
            with quietly():
                found = cox(tiny_study(np.random.default_rng(seed)), **FORWARD).effect
        except (pm.EstimationError, pm.DataError):
            continue
        assert abs(np.log(found.estimate)) < 8 and 0 < found.std_err < np.inf, seed
        answers += 1
    assert answers > 20


def test_groups_that_never_share_a_baseline_have_no_effect():
    rows = pm.Cohort.from_events(*frail_people(1, 400), prior=1, post=1).intervals("index")
    with pytest.raises(pm.EstimationError, match="cannot be told apart"):
        cox(rows, strata="treated", **FORWARD)


def test_it_has_the_shared_members(rows, counts, tmp_path):
    for fit, data in ((cox, rows), (rate, counts)):
        results = fit(data, **FORWARD)
        assert "forward method" in str(results.summary())
        assert results.check().loc["mix of people", "status"] == "no sign"
        assert results.calibrate(results).correlation == approx(1)
        assert results.calibrate(fit(data, **SC)).correlation > 0.9
        assert_same(results.conventional(), fit(data, **SC).conventional())
        results.report(tmp_path / "r.html")
        assert "forward method" in (tmp_path / "r.html").read_text(encoding="utf-8")
        results.to_json(tmp_path / "r.json")
        assert str(pm.read_json(tmp_path / "r.json").summary()) == str(results.summary())
    assert cox(rows, **FORWARD).pretrend(6, 2).pvalue == cox(rows, **SC).pretrend(6, 2).pvalue


def test_what_it_cannot_do_is_refused(rows):
    results = cox(rows, **FORWARD)
    for call in (results.ph_test, results.residuals):
        with pytest.raises(pm.DataError, match="no likelihood"):
            call()
    with pytest.raises(pm.DataError, match="no model-based variance"):
        cox(rows, fit={"method": "forward", "cov_type": "nonrobust"}, **SC)
    with pytest.raises(pm.DataError, match="'conditional'"):
        cox(rows, fit={"method": "backward"}, **SC)
    rows = rows.assign(z=np.arange(len(rows)) % 2)
    with pytest.raises(pm.DataError, match="these do not: 'z'"):
        cox(rows, "+ z", **FORWARD)
    assert "z" in cox(rows.assign(z=rows["z"] * rows["post"]), "+ z", **FORWARD).params


def stopping_at_first_events(n, ratio, *, stoppers=(1,)):
    """A year on each side of the index. The groups in `stoppers` stop at their first event."""
    rng = np.random.default_rng(1)
    treated, index = np.arange(n) % 2, rng.integers(365, 1500, n)
    most = max(ratio, 1)
    who = np.repeat(np.arange(n), rng.poisson(most * rng.gamma(2, size=n)))
    since = rng.integers(-364, 366, len(who))
    kept = rng.random(len(who)) < np.where((since > 0) & (treated[who] == 1), ratio, 1) / most
    events = pd.DataFrame({"id": who, "time": index[who] + since})
    stops = events[kept & (since > 0) & np.isin(treated[who], stoppers)].groupby("id")["time"].min()
    people = pd.DataFrame({"id": range(n), "treated": treated, "entry": 0, "index_time": index})
    people = people.assign(exit=index + 365, stopped_at=people["id"].map(stops))
    with quietly():
        return pm.Cohort.from_events(
            people, events[kept], prior=365, post=365, post_end="stopped_at"
        )


@pytest.mark.parametrize("origin", ["calendar", "index"])
def test_a_baseline_that_stopping_distorts_is_warned_of_and_counts_find_the_truth(origin):
    cohort = stopping_at_first_events(12_000, 3)
    with pytest.warns(pm.DataWarning, match="distorts the baseline.*to counts"):
        biased = cox(cohort.intervals(origin), **FORWARD)
    advised = rate(cohort.counts(), **FORWARD).effect
    assert advised.ci_low < 3 < min(advised.ci_high, biased.effect.ci_low)
    assert "to counts" in " ".join(biased.notes)


@pytest.mark.parametrize(("n", "ratio", "stoppers"), [(5000, 0.7, [1]), (300, 1, [0, 1])])
def test_stopping_that_leaves_the_estimate_alone_is_not_warned_of(n, ratio, stoppers):
    cohort = stopping_at_first_events(n, ratio, stoppers=stoppers)
    results = cox(cohort.intervals("calendar"), **FORWARD)
    assert "baseline" not in " ".join(results.notes)
    assert results.effect.ci_low < ratio < results.effect.ci_high


def spread_over(years, seed, n=2600):
    """A cohort with a true ratio of 0.7, whose index dates are spread over some years."""
    rng = np.random.default_rng(seed)
    frailty, index = rng.exponential(size=n), rng.integers(365 * years, size=n)
    treated = (rng.random(n) < frailty / (1 + frailty)).astype(int)
    who = [np.repeat(np.arange(n), rng.poisson(0.3 * frailty * r)) for r in (1, 0.7**treated)]
    times = [
        index[w] + sign * rng.uniform(0, 730, len(w)) for w, sign in zip(who, (-1, 1), strict=True)
    ]
    people = {"id": range(n), "treated": treated, "index_time": index}
    people |= {"entry": index - 730, "exit": index + 730}
    events = {"id": np.concatenate(who), "time": np.concatenate(times)}
    return pm.Cohort.from_events(people, events, prior=730, post=730)


def test_a_sparse_calendar_draws_a_warning_whose_advice_narrows_the_interval():
    errors = []
    for seed in range(5):
        pm.PERR_SC.from_cohort(spread_over(10, seed)).fit(method="forward")
        cohort = spread_over(100, seed)
        with pytest.warns(pm.DataWarning, match="origin='prior_start'"):
            wide = pm.PERR_SC.from_cohort(cohort).fit(method="forward").effect
        narrow = pm.PERR_SC.from_cohort(cohort, origin="prior_start").fit(method="forward").effect
        assert narrow.std_err < wide.std_err / 1.5
        errors.append(np.log(narrow.estimate / 0.7) / narrow.std_err)
    assert abs(np.mean(errors)) < 2 / np.sqrt(5)
