"""Data and comparisons that the tests share."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import perrmodels as pm

REFERENCE = Path(__file__).parent / "reference"
R = {k: v for file in REFERENCE.glob("*.json") for k, v in json.loads(file.read_text()).items()}
COUNT = "events ~ treated * post"
SURV = "Surv(start, stop, event) ~ treated * post"
PPI = {
    "treated_prior": (9642, 155341),
    "treated_post": (8727, 142110),
    "control_prior": (4298, 157783),
    "control_post": (4516, 148504),
}


def load(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def quietly():
    return warnings.catch_warnings(action="ignore", category=pm.DataWarning)


def rate(data, terms="", model=pm.PERR, fit=None, **options):
    options = {"exposure": "exposure", "id": "id"} | options
    return model.from_formula(COUNT + terms, data, **options).fit(**(fit or {}))


def cox(data, terms="", model=pm.PERR_AG, fit=None, **options):
    return model.from_formula(SURV + terms, data, **({"id": "id"} | options)).fit(**(fit or {}))


def binary(counts):
    """One 0/1 outcome a person and period, with every seventh person lost."""
    event = (counts["events"] > 0).astype(float)
    return counts.assign(event=event.mask((counts["id"] % 7 == 0) & (counts["post"] == 1)))


def assert_same(found, wanted, rtol=1e-8):
    assert_allclose(
        [found.effect.estimate, found.effect.std_err],
        [wanted.effect.estimate, wanted.effect.std_err],
        rtol=rtol,
    )


def our_name(name):
    renamed = {
        "(Intercept)": "Intercept",
        "I(treated * post)": "treated:post",
        "I(post * age)": "age:post",
    }
    return f"region[T.{name[6:]}]" if name.startswith("region") else renamed.get(name, name)


def assert_named(found, wanted, rtol=1e-7):
    """Compare a Series with one of R's named lists."""
    assert_allclose(found[list(map(our_name, wanted))], list(wanted.values()), rtol=rtol)


def assert_like_r(results, case, rtol=1e-7):
    assert len(results.params) == len(R[case]["params"])
    assert_named(results.params, R[case]["params"], rtol)
    assert_named(results.bse, R[case]["bse"], rtol)


def cohort(n=1500, seed=1, prior=None, post=None, **settings):
    people, events = pm.simulate.recurrent_events(n, seed=seed, **settings)
    with quietly():
        matched = pm.match(people, "treated_at", on="z", seed=seed)
        return pm.Cohort.from_events(matched, events, prior=prior, post=post)


def frail_people(seed, n=4000, dying=0.0, last_start=4):
    """Five years of raw records with a true ratio of 0.7. The frail are treated, and die, first."""
    rng = np.random.default_rng(seed)
    frailty = rng.exponential(size=n)
    death = 1 + rng.exponential(size=n) / (dying * frailty + 1e-9)
    leave, start = np.minimum(death, 5), 1 + rng.exponential(size=n) / (0.5 * frailty)
    start = np.where(start < np.minimum(leave, last_start), start, np.nan)
    who = np.repeat(np.arange(n), rng.poisson(frailty * leave))
    time = rng.uniform(0, leave[who])
    kept = rng.random(len(who)) < np.where(time > start[who], 0.7, 1)
    people = {"id": range(n), "entry": 0, "exit": leave, "rx": start}
    people["died_at"] = np.where(death < 5, death, np.nan)
    with quietly():
        matched = pm.match(people, "rx", seed=seed)
    return matched, pd.DataFrame({"id": who[kept], "time": time[kept]})


def slow_cox(start, stop, event, x, beta, weights=None, efron=True):
    """The log partial likelihood from its definition, one event time after another."""
    weights = np.ones(len(stop)) if weights is None else weights
    predictor, total = x @ beta, 0.0
    for time in np.unique(stop[event == 1]):
        at_risk, tied = (start < time) & (time <= stop), (stop == time) & (event == 1)
        top = predictor[at_risk].max()
        risk = weights * np.exp(np.where(at_risk, predictor - top, -np.inf))
        total += weights[tied] @ (predictor[tied] - top)
        for place in range(tied.sum()):
            total -= weights[tied].mean() * np.log(
                risk.sum() - efron * place / tied.sum() * risk[tied].sum()
            )
    return total


def gradient(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in shifts]) / (2 * step)


def hessian(function, point, step=1e-4):
    return gradient(lambda at: gradient(function, at, step), point, step)
