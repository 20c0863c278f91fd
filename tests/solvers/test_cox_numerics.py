"""The cases in which a Cox solver loses digits, or has no maximum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from support import assert_same, cox, gradient, hessian, slow_cox

import perrmodels as pm
from perrmodels.solvers._cox import CoxData, PartialLikelihood
from perrmodels.solvers._risk_sets import build_risk_sets


@pytest.fixture
def aligned(rows):
    """Everyone's index time is 0."""
    index = rows[rows["post"] == 0].groupby("id")["stop"].max()[rows["id"]].to_numpy()
    return rows.assign(start=rows["start"] - index, stop=rows["stop"] - index)


def test_one_index_time_absorbs_post(aligned):
    results = cox(aligned, "+ age")
    assert "post" not in results.params
    assert "Dropped post" in " ".join(results.notes)
    assert_same(results, cox(aligned, "+ age", strata="post"))


@pytest.mark.parametrize("model", [pm.PERR_AG, pm.PERR_CF])
@pytest.mark.parametrize("terms", ["", "+ age * post"])
def test_nearly_one_index_time_lets_post_diverge(aligned, model, terms):
    """One person is in the prior period, with no event, while the others are in the post."""
    late = aligned.head(2).assign(id=0, treated=0, event=0, post=[0, 1], start=[-9, 4], stop=[4, 9])
    results = cox(pd.concat([aligned, late]), terms, model)
    assert "post" not in results.params
    assert "diverges" in " ".join(results.notes)
    # In the limit that person leaves the risk sets from 0 to 4.
    assert_same(results, cox(pd.concat([aligned, late.assign(stop=[0, 9])]), terms, model), 1e-5)
    assert np.isfinite(results.ph_test()["pvalue"]).all()


def test_times_equal_but_for_rounding_are_one_time(rows):
    noisy = rows.assign(
        start=rows["start"] / 10, stop=rows["start"] / 10 + (rows["stop"] - rows["start"]) * 0.1
    )
    assert noisy["stop"].nunique() > rows["stop"].nunique()
    assert_same(cox(noisy), cox(rows))
    assert_same(
        cox(noisy, "", pm.PEHR, {"method": "pairwise"}),
        cox(rows, "", pm.PEHR, {"method": "pairwise"}),
    )


def test_a_very_short_interval_is_not_rounded_away(rows):
    brief = rows.head(1).assign(id=0, start=5.5, stop=5.5 + 1e-9, event=1)
    assert_same(cox(pd.concat([rows, brief])), cox(pd.concat([rows, brief.assign(stop=5.6)])))


def test_a_covariate_near_2e7(rows):
    far, near = cox(rows.assign(age=rows["age"] + 2e7), "+ age * post"), cox(rows, "+ age * post")
    assert_same(far, near)
    assert far.params["age"] == approx(near.params["age"], rel=1e-8)


@pytest.mark.parametrize("step", [1.0, -1.0])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_risk_scores_over_many_orders_of_magnitude(rows, step, ties):
    """Adding a function of time to a covariate changes nothing but the scores' sizes."""
    daily = rows.loc[rows.index.repeat(rows["stop"] - rows["start"])]
    day = daily["start"] + daily.groupby(level=0).cumcount() + 1
    daily = daily.assign(start=day - 1, stop=day, event=daily["event"] * (day == daily["stop"]))
    wanted = cox(daily, "+ age", ties=ties)
    drift = step * 2 / wanted.params["age"] * day
    found = cox(daily.assign(age=daily["age"] + drift), "+ age", ties=ties)
    assert np.ptp(drift) * wanted.params["age"] > 150
    assert_allclose(found.params, wanted.params, rtol=1e-6)
    assert_allclose(found.bse, wanted.bse, rtol=1e-6)


def test_a_strong_covariate_reaches_the_true_maximum():
    rng = np.random.default_rng(3)
    x = np.column_stack([rng.integers(2, size=150), 15 * rng.normal(size=150)])
    time = np.argsort(np.argsort(rng.exponential(size=150) / np.exp(x @ [0.5, 1]))) + 1
    data = pd.DataFrame(
        {"id": range(150), "time": time, "event": 1, "treated": x[:, 0], "x": x[:, 1]}
    )
    results = pm.ConventionalCox.from_formula("Surv(time, event) ~ treated + x", data, id="id").fit(
        cov_type="nonrobust"
    )

    def likelihood(b):
        return slow_cox(0 * time, time, np.ones(150), x, b)

    b = results.params.to_numpy()
    assert results.llf == approx(likelihood(b), rel=1e-10)
    assert_allclose(gradient(likelihood, b), 0, atol=1e-6)
    assert_allclose(results.cov_params(), np.linalg.inv(-hessian(likelihood, b)), rtol=1e-4)


def test_heavy_ties_in_large_risk_sets():
    """Here Efron's sums come from a quadrature rule, and not term by term."""
    rng = np.random.default_rng(1)
    treated, weights = rng.integers(2, size=4000), rng.uniform(1, 2, 4000)
    time = np.minimum(rng.geometric(0.005 * (1 + treated)), 30)
    data = pd.DataFrame(
        {"id": range(4000), "time": time, "event": time < 30, "treated": treated, "w": weights}
    )
    model = pm.ConventionalCox.from_formula(
        "Surv(time, event) ~ treated", data, id="id", weights="w"
    )
    results = model.fit(cov_type="nonrobust")

    def likelihood(b):
        return slow_cox(0 * time, time, time < 30, treated[:, None], b, weights)

    b = results.params.to_numpy()
    assert results.llf == approx(likelihood(b), rel=1e-13)
    assert gradient(likelihood, b, 1e-4)[0] == approx(0, abs=1e-6)
    assert results.bse.iloc[0] ** -2 == approx(-hessian(likelihood, b, 1e-3)[0, 0], rel=1e-6)


def test_a_stratum_with_no_events(rows):
    quiet = rows.groupby("id")["event"].transform("sum").eq(0) & (rows["id"] < 100)
    assert_same(cox(rows.assign(quiet=quiet), strata="quiet"), cox(rows[~quiet]))


@pytest.mark.parametrize("model", [pm.PERR_AG, pm.PEHR, pm.PERR_CF])
def test_an_empty_cell_has_no_estimate(rows, model):
    rows.loc[(rows["treated"] == 1) & (rows["post"] == 1), "event"] = 0
    with pytest.raises(pm.EstimationError, match="no events in the post period"):
        cox(rows, model=model)


@pytest.mark.parametrize("model", [pm.PERR_AG, pm.PERR_CF])
def test_a_monotone_likelihood_with_events_in_every_cell(aligned, model):
    """The one treated event after the index comes when nobody else is at risk."""
    aligned.loc[(aligned["treated"] == 1) & (aligned["post"] == 1), "event"] = 0
    lone = aligned.head(1).assign(id=0, treated=1, post=1, start=0, stop=500, event=1)
    with pytest.raises(pm.EstimationError, match="monotone"):
        cox(pd.concat([aligned, lone]), model=model)


def test_groups_that_are_never_compared(aligned):
    with pytest.raises(pm.EstimationError, match="cannot be told apart"):
        cox(aligned, strata="treated")


def test_an_offset_is_a_fixed_coefficient(rows):
    both = cox(rows, "+ age")
    sets = build_risk_sets(*(rows[name].to_numpy() for name in ("start", "stop", "event")))
    x = np.column_stack([rows["treated"], rows["post"], rows["treated"] * rows["post"]]).astype(
        float
    )
    solution = PartialLikelihood(
        CoxData(sets, x, offset=both.params["age"] * rows["age"].to_numpy())
    ).fit()
    assert_allclose(solution.params, both.params.iloc[:3], rtol=1e-7)
