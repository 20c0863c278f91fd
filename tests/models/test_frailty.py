"""PERR_CF against R, and against its likelihood written out in full."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special
from support import SURV, R, assert_like_r, assert_named, assert_same, cohort, cox

import perrmodels as pm


def frailty(data, terms="", max_order=3, options=None, **fit):
    return cox(data, terms, pm.PERR_CF, fit, max_order=max_order, **(options or {}))


def order(rows):
    return rows.groupby("id")["event"].cumsum() - rows["event"] + 1


class Dense:
    """The marginal likelihood with a parameter for each jump, by dense matrices."""

    def __init__(self, rows, max_order):
        stratum = order(rows).clip(upper=max_order).to_numpy()
        start, stop, event = (rows[name].to_numpy() for name in ("start", "stop", "event"))
        times, self.d = np.unique(
            np.column_stack([stratum, stop])[event == 1], axis=0, return_counts=True
        )
        self.at_risk = (
            (stratum[:, None] == times[:, 0])
            & (start[:, None] < times[:, 1])
            & (times[:, 1] <= stop[:, None])
        )
        self.x = np.column_stack([rows["treated"], rows["post"], rows["treated"] * rows["post"]])
        self.whose = (rows["id"].unique()[:, None] == rows["id"].to_numpy()).astype(float)
        self.n, self.linear = self.whose @ event, np.append(self.d, event @ self.x)

    def at(self, theta):
        """Return the maximised log-likelihood, the information there, and the coefficients."""
        params = np.append(np.log(self.d / self.at_risk.sum(axis=0)), np.zeros(3))
        for _ in range(40):
            cells = self.at_risk * np.exp(params[:-3] + (self.x @ params[-3:])[:, None])
            total = self.whose @ cells.sum(axis=1)
            slopes = self.whose @ np.hstack([cells, cells.sum(axis=1)[:, None] * self.x])
            mean = (1 + theta * self.n) / (1 + theta * total)
            scaled = cells * (mean @ self.whose)[:, None]
            cross = scaled.T @ self.x
            full = np.block(
                [
                    [np.diag(scaled.sum(axis=0)), cross],
                    [cross.T, self.x.T * scaled.sum(axis=1) @ self.x],
                ]
            )
            information = full - slopes.T * (theta * mean / (1 + theta * total)) @ slopes
            step = np.linalg.solve(information, self.linear - mean @ slopes)
            params += step / max(1, abs(step).max())
            if abs(step).max() < 1e-10:
                break
        k = 1 / theta
        people = (
            special.gammaln(k + self.n)
            - special.gammaln(k)
            + k * np.log(k)
            - (k + self.n) * np.log(k + total)
        )
        return self.linear @ params + people.sum(), information, params[-3:]


def test_fixed_theta_equals_r(rows):
    results = frailty(rows, "+ age", theta=0.6)
    assert_like_r(results, "frailty_fixed", 1e-6)
    assert results.llf == approx(R["frailty_fixed"]["llf"])
    assert results.frailty_variance == 0.6 and np.isnan(results.frailty_interval).all()


def test_maximum_likelihood_equals_r(rows):
    results = frailty(rows, "+ age", method="ml")
    assert results.frailty_variance == approx(R["frailty_ml"]["theta"], rel=1e-3)
    assert_named(results.params, R["frailty_ml"]["params"], 1e-3)


def test_no_frailty_is_the_stratified_cox_model(rows):
    stratified = rows.assign(order=order(rows).clip(upper=3))
    for cov_type in ("nonrobust", "cluster"):
        wanted = cox(
            stratified, "+ age", fit={"cov_type": cov_type}, ties="breslow", strata="order"
        )
        found = frailty(rows, "+ age", theta=0, cov_type=cov_type)
        assert_same(found, wanted)
    assert found.llf == approx(wanted.llf)
    assert_allclose(found.ph_test(), wanted.ph_test(), rtol=1e-6)


def test_the_error_and_interval_come_from_the_whole_likelihood(rows):
    results, dense = frailty(rows, method="ml"), Dense(rows, 3)
    theta, step = results.frailty_variance, 1e-2
    below, at, above = (dense.at(theta + k * step) for k in (-1, 0, 1))
    curvature = (2 * at[0] - below[0] - above[0]) / step**2
    slope = (above[2][2] - below[2][2]) / (2 * step)
    known = np.linalg.inv(at[1])[-1, -1]
    assert results.effect.std_err**2 - known == approx(slope**2 / curvature, rel=0.02)
    for limit in results.frailty_interval:
        assert 2 * (at[0] - dense.at(limit)[0]) == approx(3.8415, abs=5e-3)


def test_penalized_is_the_mean_of_tau_over_the_adjusted_likelihood(rows):
    dense, tau = Dense(rows, 1000), np.arange(0.01, 0.7, 0.02)
    fits = [dense.at(2 * t / (1 - t)) for t in tau]
    weights = special.softmax(
        [value - np.linalg.slogdet(matrix)[1] / 2 for value, matrix, _ in fits]
    )
    wanted = 2 * (weights @ tau) / (1 - weights @ tau)
    results = frailty(rows)
    # The package approximates the determinant, to keep its cost linear.
    assert results.frailty_variance == approx(wanted, rel=0.03)
    fixed = frailty(rows, theta=results.frailty_variance)
    assert results.effect.estimate == approx(fixed.effect.estimate)
    assert results.effect.std_err > fixed.effect.std_err
    low, high = results.frailty_interval
    assert low < results.frailty_variance < high


def test_a_maximum_at_zero_is_found_and_said():
    rows = cohort(500, seed=4, frailty_variance=0, hidden_on_events=0, seen_on_events=0).intervals()
    results = frailty(rows, method="ml")
    assert results.frailty_variance == results.frailty_interval[0] == 0
    assert "boundary" in str(results.summary())
    assert all(frailty(rows, theta=theta).llf < results.llf for theta in (0.01, 0.2, 1, 4))
    assert frailty(rows).frailty_variance > 0


@pytest.mark.parametrize("seed", range(4))
def test_the_maximum_is_global(seed):
    settings = {"dependence": "transient", "strength": 1, "log_rate": -1.5, "max_proposals": 200}
    model = pm.PERR_CF.from_formula(SURV, cohort(400, seed, **settings).intervals(), id="id")
    best = max(model.fit(theta=theta).llf for theta in np.geomspace(0.01, 12, 12))
    assert model.fit(method="ml").llf >= best - 1e-6


def test_default_order_and_the_strata_table(rows):
    results = frailty(rows, max_order=None)
    top = int(np.quantile(rows.groupby("id")["event"].sum() + 1, 0.95))
    by_order = rows.groupby(order(rows).clip(upper=top))
    assert results.strata.index[-1] == f"{top}+"
    assert results.strata["events"].tolist() == by_order["event"].sum().tolist()
    assert results.strata["people"].tolist() == by_order["id"].nunique().tolist()
    assert "Event order" in str(results.summary())


def test_weights_are_copies_of_people_at_any_scale(rows):
    rows["k"] = 1 + rows["id"] % 2
    twice = pd.concat([rows, rows[rows["k"] == 2].assign(id=lambda d: -d["id"])])
    weighted = frailty(rows, options={"weights": "k"}, theta=0.5, cov_type="nonrobust")
    assert_same(weighted, frailty(twice, theta=0.5))
    small, large = (
        frailty(rows.assign(k=rows["k"] * scale), options={"weights": "k"}) for scale in (1, 1000)
    )
    assert small.cov_type == "cluster"
    assert_same(small, large, 1e-5)


def test_conventional_has_no_frailty(rows):
    assert_like_r(frailty(rows, "+ age").conventional(), "conventional")
