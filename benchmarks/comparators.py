"""Speed of the steps of an active-comparator study, and its errors with the weights as known."""

from functools import partial

import numpy as np
import pandas as pd
from common import (
    COUNT,
    bias_and_coverage,
    effect_fields,
    expit,
    header,
    options,
    quiet,
    repeat,
    row,
    seconds,
)

import perrmodels as pm

FORMULA = "treated ~ age + sex + ulcer"


def timings(n):
    rng, first = np.random.default_rng(1), pd.Timestamp("2010-01-01")
    people = pd.DataFrame({"id": rng.permutation(n), "entry": first, "exit": pd.Timestamp("2024")})
    people = people.assign(age=rng.normal(60, 10, n), sex=rng.choice(["F", "M"], n))
    records = pd.DataFrame({"id": rng.integers(0, n, 10 * n), "code": rng.integers(0, 9, 10 * n)})
    records["time"] = first + pd.to_timedelta(rng.integers(400, 5000, 10 * n), "D")
    start = partial(pm.new_users, people, records, treated=1, comparator=[2, 3], washout=365)
    earlier = partial(pm.history, start(), records, {"ulcer": [4, 5], "stroke": 6})
    score = partial(pm.propensity, earlier(), FORMULA, seed=1)
    steps = {
        "pandas' sort by id and time": partial(records.sort_values, ["id", "time"]),
        "`new_users`": start,
        "`history`": earlier,
        "`propensity`, weights": score,
        "`propensity`, matching": partial(score, method="match"),
        "the same, with `index_within=30`": partial(score, method="match", index_within=30),
    }
    return pd.Series({name: seconds(task, 3) for name, task in steps.items()})


def speed():
    small, large = timings(100_000), timings(1_000_000)
    header("Step", "Seconds", "Over the sort", "Over a tenth of the data")
    for name, took in large.items():
        row(name, f"{took:.2f}", f"{took / large.iloc[0]:.2f}", f"{took / small[name]:.0f}")


def study(trend, rng, n=2000):
    """Age leads to the drug, and changes the rate by exp(trend) a deviation between the periods."""
    age, hidden = rng.normal(size=n), rng.gamma(2, 0.5, n)
    treated = (rng.random(n) < expit(0.6 * age + 0.5 * hidden - 1.3)).astype(int)
    people = pd.DataFrame({"id": range(n), "age": age, "treated": treated})
    rates = 2 * hidden * np.array([np.ones(n), np.exp(trend * age) * 0.7**treated])
    rows = pd.DataFrame({"id": np.tile(range(n), 2), "post": np.repeat([0, 1], n)})
    rows["events"], fits = rng.poisson(rates).ravel(), {}
    for method in ("weights", "match"):
        kept = rows.merge(pm.propensity(people, "treated ~ age", method=method, seed=rng))
        fits[method] = pm.PERR.from_formula(COUNT, kept, id="id", weights="match_weight").fit()
    return effect_fields(fits)


def errors(args):
    header(
        "Age changes the trend by", "Method", "Bias, coverage", "Mean error over the true spread"
    )
    for trend in (0, 0.5):
        found = repeat(partial(study, trend), args)
        for method in ("weights", "match"):
            ratio = found[method, "std_err"].mean() / np.log(found[method, "estimate"]).std()
            row(
                f"{np.exp(trend):.2f}",
                method,
                bias_and_coverage(found[method], 0.7),
                f"{ratio:.2f}",
            )


if __name__ == "__main__":
    quiet()
    args = options(__doc__, 1000)
    speed()
    if args.reps:
        errors(args)
