"""The size of each test under its null, its power under its own violation, and calibration."""

from functools import partial

import numpy as np
import pandas as pd
from common import COUNT, SURV, expit, header, options, repeat, row

import perrmodels as pm

PEOPLE, DAYS = 2000, 360


def study(
    rng,
    *,
    imbalance=1.0,
    change=1.3,
    late=1.0,
    waning=1.0,
    echo=1.0,
    u=1.0,
    ratio=1.0,
    outcomes=1,
):
    """Daily events, with a gamma frailty, for a year or less on each side of a staggered index.

    `imbalance` is the groups' prior ratio and `change` everyone's at the index. The treated's rate
    is `late` times higher in the last 60 days before it, and drifts by `waning` over follow-up.
    An event multiplies the rate by `echo` for 60 days.
    """
    treated, index = rng.integers(2, size=PEOPLE), rng.integers(DAYS // 2, DAYS, PEOPLE)
    stay = np.ceil(rng.exponential(4 * DAYS, PEOPLE)).clip(max=DAYS)
    people = pd.DataFrame(
        {
            "id": range(PEOPLE),
            "treated": treated,
            "entry": 0,
            "index_time": index,
            "exit": index + stay,
        }
    )
    level = rng.gamma(2, 1 / 2, PEOPLE) * imbalance**treated / DAYS
    cohorts = []
    for effect in (ratio * u, u)[:outcomes]:
        last, events = np.full(PEOPLE, -np.inf), []
        for day in range(1, 2 * DAYS):
            extra = np.where(day > index, effect, np.where(day > index - 60, late, 1)) * waning ** (
                day / DAYS / 2
            )
            chance = level * np.where(treated, extra, 1) * np.where(day > index, change, 1)
            hit = np.flatnonzero(rng.random(PEOPLE) < chance * np.where(day - last <= 60, echo, 1))
            last[hit] = day
            events.append(np.column_stack([hit, np.full(len(hit), day)]))
        happened = pd.DataFrame(np.vstack(events), columns=["id", "time"])
        cohorts.append(pm.Cohort.from_events(people, happened, prior=None, post=None))
    return cohorts


def checked(settings, rng):
    rows = study(rng, **settings)[0].intervals()
    results = pm.PERR_AG.from_formula(SURV, rows, id="id").fit()
    return results.check()["pvalue"].to_dict() | {
        "cox.zph": results.ph_test().loc["GLOBAL", "pvalue"]
    }


def lagged(log_odds, rng):
    """DRIM's own model: 500 people, six slices, and a first slice that loads more on the trait."""
    trait, events = rng.normal(size=500), []
    for _ in range(6):
        predictor = -1 + (trait + log_odds * events[-1] if events else 1.4 * trait)
        events.append(rng.random(500) < expit(predictor))
    rows = {
        "id": np.tile(range(500), 6),
        "slice": np.repeat(range(6), 500),
        "event": np.ravel(events),
    }
    return {
        initial: pm.DRIM.from_formula("event ~ 1", rows, id="id", initial=initial)
        .fit()
        .effect.pvalue
        for initial in ("joint", "condition")
    }


def calibrated(rng):
    main, control = (
        pm.PERR.from_formula(COUNT, cohort.counts(), exposure="exposure", id="id").fit()
        for cohort in study(rng, imbalance=1.5, ratio=0.7, u=1.3, outcomes=2)
    )
    effects = {"Uncalibrated": main.effect, "`calibrate`": main.calibrate(control)}
    return {
        (name, field): getattr(e, field)
        for name, e in effects.items()
        for field in ("estimate", "ci_low", "ci_high")
    }


def main():
    args = options(__doc__, reps=1000)

    def rejected(pvalues):
        return f"{100 * (pvalues < 0.05).mean():.1f}" + f" ({pvalues.isna().sum()} not run)" * bool(
            pvalues.isna().any()
        )

    equal, unequal = (
        repeat(partial(checked, {}), args),
        repeat(partial(checked, {"imbalance": 1.5}), args),
    )
    violations = [
        ("prior imbalance", equal, "prior ratio 1.25", {"imbalance": 1.25}),
        ("scale", equal, "prior ratio 1.5, and controls change by 1.3", {}),
        (
            "pre-index trend",
            unequal,
            "treated rate 1.6 times higher in the last 60 days",
            {"late": 1.6},
        ),
        ("proportional hazards", unequal, "the ratio falls steadily, to a fifth", {"waning": 0.2}),
        (
            "event dependence",
            unequal,
            "rate 1.5 times higher for 60 days after an event",
            {"echo": 1.5},
        ),
    ]
    header("Test", "Size, %", "Violation", "Power, %")
    for name, null, words, settings in violations:
        broken = repeat(partial(checked, {"imbalance": 1.5} | settings), args, args.reps // 4)
        row(name, rejected(null[name]), words, rejected(broken[name]))
        if name == "proportional hazards":
            row(
                "the same, unclustered as in `cox.zph`",
                rejected(null["cox.zph"]),
                words,
                rejected(broken["cox.zph"]),
            )
    null, broken = (
        repeat(partial(lagged, 0), args),
        repeat(partial(lagged, np.log(1.5)), args, args.reps // 4),
    )
    for initial in null:
        row(
            f'`DRIM`, `"{initial}"`',
            rejected(null[initial]),
            "odds ratio 1.5",
            rejected(broken[initial]),
        )
    found = repeat(calibrated, args)
    header("True ratio 0.7, planted u 1.3", "Mean estimate", "Coverage, %")
    for name in ("Uncalibrated", "`calibrate`"):
        covered = (found[name, "ci_low"] < 0.7) & (found[name, "ci_high"] > 0.7)
        row(name, f"{found[name, 'estimate'].mean():.3f}", f"{100 * covered.mean():.1f}")


if __name__ == "__main__":
    main()
