"""Bias, coverage and speed of the corrections for events that prompt treatment."""

from functools import partial

import numpy as np
from common import (
    SURV,
    bias_and_coverage,
    effect_fields,
    header,
    options,
    quiet,
    repeat,
    row,
    seconds,
)

import perrmodels as pm

TRUTH, DAYS = 0.5, 30
SETTINGS = {
    "follow_up": (200, 300),
    "shape": 1.25,
    "log_rate": -7.7,
    "treatment_shape": 1.25,
    "treatment_log_rate": -8,
    "treatment_frailty_variance": 0.01,
}
WINDOWS = {"all": None, "70 days": 70}
CORRECTIONS = {
    "None": {},
    "`gap=30`": {},
    '`"shift"`': {"prompt_window": DAYS, "prompt_method": "shift"},
    '`"weights"`': {"prompt_window": DAYS},
}


def records(rng, factor, n=3000):
    """The simulation of Ma et al. (arXiv:2412.17879)."""
    return pm.simulate.recurrent_events(
        n, seed=rng, hazard_ratio=TRUTH, prompt_factor=factor, prompt_window=DAYS, **SETTINGS
    )


def analyse(factor, corrections, rng):
    people, events = records(rng, factor)
    seed, fits = rng.integers(2**32), {}
    for name, chosen in corrections.items():
        given = chosen | {"events": events} if chosen else {}
        matched = pm.match(people, "treated_at", on="z", seed=seed, **given)
        gap = DAYS if "gap" in name else 0
        for label, days in WINDOWS.items():
            rows = pm.Cohort.from_events(
                matched, events, prior=days, post=days, gap=gap
            ).intervals()
            model = pm.PERR_AG.from_formula(SURV, rows, id="id", weights="match_weight")
            fits[name + label] = model.fit()
    return effect_fields(fits | {"factor": matched.matching.prompt_factor})


def validity(args):
    header("Factor", "`prompt_window`", "Windows", *CORRECTIONS, "Estimated factor")
    studies = [(factor, DAYS) for factor in (0.25, 0.5, 1, 2, 4)]
    for factor, days in [*studies, *((factor, days) for factor in (0.25, 4) for days in (15, 60))]:
        chosen = {k: v | {"prompt_window": days} for k, v in CORRECTIONS.items() if v}
        chosen = CORRECTIONS if days == DAYS else chosen
        found = repeat(partial(analyse, factor, chosen), args)
        estimate = f"{np.exp(np.log(found['factor', 'estimate']).mean()):.2f}"
        for label in WINDOWS if days == DAYS else ["70 days"]:
            cells = [
                bias_and_coverage(found[name + label], TRUTH) if name in chosen else ""
                for name in CORRECTIONS
            ]
            row(factor, days, label, *cells, estimate)


def speed():
    header("Factor", "Matching a million", 'With `"weights"`', 'With `"shift"`')
    for factor in (0.25, 4):
        people, events = records(np.random.default_rng(1), factor, 1_000_000)
        alone = partial(pm.match, people, "treated_at", on="z", seed=1)
        corrected = partial(alone, events=events, prompt_window=DAYS)
        plain = seconds(alone, 3)
        took = [seconds(partial(corrected, prompt_method=m), 3) for m in ("weights", "shift")]
        row(factor, f"{plain:.2f} s", *(f"{each / plain:.1f}x" for each in took))


if __name__ == "__main__":
    quiet()
    args = options(__doc__, 500)
    speed()
    if args.reps:
        validity(args)
