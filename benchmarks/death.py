"""Bias and coverage when the frail die first, the treated die faster, and events may depend."""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from common import SURV, bias_and_coverage, effect_fields, header, options, repeat, row

import perrmodels as pm

RATIO, THETA = 0.7, 0.8


def study(rng, size, *, rate=1.2, dependence=0.0, power=1.0, lognormal=False, fatal=0.0, harm=1.0):
    """Rows with `died`. A hidden trait raises the chance of treatment, events and death.

    The rate is (1 + earlier events, up to 6) ** `dependence` times higher. After the index, an
    event is `fatal` with that chance, and multiplies the hazard of death by `harm`, at most
    three times.
    """
    trait = rng.integers(2, size=size)
    treated = rng.binomial(1, 0.3 + 0.4 * trait)
    spread = np.log(1 + THETA)
    frailty = (
        np.exp(rng.normal(-spread / 2, spread**0.5, size))
        if lognormal
        else rng.gamma(1 / THETA, THETA, size)
    )
    index = rng.uniform(0.5, 1.5, size)
    ends = np.array([index, index + rng.uniform(1, 2, size)])
    level, dying = (
        rate * frailty * np.exp(trait / 2),
        0.15 * frailty**power * np.exp(trait / 2 + 1.2 * treated),
    )
    counts, parts = np.zeros((2, size)), []
    for post in (0, 1):
        who, now = np.arange(size), index * post
        while len(who):
            pace = level[who] * (1 + counts[:, who].sum(axis=0).clip(max=6)) ** dependence
            paces = (
                pace * (1.1 * RATIO ** treated[who]) ** post,
                post * dying[who] * harm ** counts[1, who].clip(max=3),
            )
            # The shortest wait keeps a row from being no more than rounding.
            waits = 1e-5 + rng.exponential(size=(2, len(who))) / np.maximum(paces, 1e-12)
            end = ends[post, who]
            first = np.argmin([*(now + waits), end - 1e-5], axis=0)
            stop, event = np.choose(first, [*(now + waits), end]), first == 0
            died = (first == 1) | (event & (rng.random(len(who)) < fatal * post))
            columns = {"id": who, "treated": treated[who], "post": post, "start": now, "stop": stop}
            parts.append(pd.DataFrame(columns | {"event": 1 * event, "died": 1 * died}))
            counts[post, who] += event
            who, now = who[event & ~died], stop[event & ~died]
    return pd.concat(parts).sort_values(["id", "stop"], ignore_index=True)


LOWER, RAISE = {"dependence": -0.6, "rate": 2}, {"dependence": 0.4, "rate": 0.7}
STUDIES = {
    "Independent events": {},
    "Events lower the rate": LOWER,
    "Events raise the rate": RAISE,
    "Events lower the rate; power 2": LOWER | {"power": 2},
    "Events raise the rate; lognormal frailty": RAISE | {"lognormal": True},
}
CAUSING = {
    "One event in five is fatal": {"fatal": 0.2},
    "Each event doubles the hazard of death": {"harm": 2},
}


def one(size, settings, rng):
    rows = study(rng, size, **settings)
    fits = {
        model.__name__: model.from_formula(SURV, rows, id="id").fit()
        for model in (pm.PERR_AG, pm.PERR_SC)
    }
    order = 7 if "dependence" in settings else 1
    with suppress(pm.EstimationError):
        fits["PERR_JF"] = pm.PERR_JF.from_formula(
            SURV, rows, id="id", death="died", max_order=order
        ).fit()
    return effect_fields(fits)


def main():
    args = options(__doc__, reps=500)
    models = ("PERR_AG", "PERR_SC", "PERR_JF")
    header("Study", "People", *(f"`{name}`" for name in models), "Failures")
    runs = [(name, size, s) for name, s in STUDIES.items() for size in (300, 1000)]
    for name, size, settings in runs + [(name, 1000, s) for name, s in CAUSING.items()]:
        found = repeat(partial(one, size, settings), args)
        cells = (bias_and_coverage(found[model].dropna(), RATIO) for model in models)
        row(name, f"{size:,}", *cells, found["PERR_JF", "estimate"].isna().sum())


if __name__ == "__main__":
    main()
