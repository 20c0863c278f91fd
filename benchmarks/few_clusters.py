"""Coverage with few practices, each of which gives one treatment and has a trend of its own."""

from functools import partial

import numpy as np
import pandas as pd
from common import COUNT, effect_fields, header, options, repeat, row

import perrmodels as pm

VARIANCES = {
    "Sandwich": {},
    "Times G/(G-1)": {"use_correction": True},
    "Jackknife": {"cov_type": "jackknife"},
}


def one(practices, rng):
    practice = np.repeat(np.arange(practices), rng.integers(20, 120, practices))
    treated, trend = practice % 2, rng.normal(0, 0.2, practices)[practice]
    level = rng.gamma(2, 0.5, len(practice)) * rng.lognormal(0, 0.3, practices)[practice]
    people = pd.DataFrame({"id": range(len(practice)), "practice": practice, "treated": treated})
    rows = pd.concat(
        people.assign(
            post=post, years=1, events=rng.poisson(level * (0.7**treated * np.exp(trend)) ** post)
        )
        for post in (0, 1)
    )
    model = pm.PERR.from_formula(COUNT, rows, exposure="years", id="id", cluster="practice")
    return effect_fields({name: model.fit(**fit) for name, fit in VARIANCES.items()})


def main():
    args = options(__doc__, reps=2000)
    header("Practices", *VARIANCES)
    for practices in (10, 20, 30, 50):
        found = repeat(partial(one, practices), args)
        covered = ((found[n, "ci_low"] < 0.7) & (found[n, "ci_high"] > 0.7) for n in VARIANCES)
        row(practices, *(f"{100 * hit.mean():.1f}" for hit in covered))


if __name__ == "__main__":
    main()
