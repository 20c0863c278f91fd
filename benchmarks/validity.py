"""Bias and coverage of every estimator under its own assumptions, with a hidden confounder.

Half the people have a hidden trait that triples the odds of treatment and raises the rate of
events. Each estimator gets the data that its model describes.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import COUNT, SURV, expit, header, options, row

import perrmodels as pm

RATIO, DIFFERENCE = 0.7, -0.3


def people(size, rng):
    hidden, z = rng.integers(2, size=(2, size))
    treated = (rng.random(size) < expit(-0.8 + np.log(3) * hidden + 0.4 * z)).astype(int)
    index = rng.uniform(1, 2, size)
    frame = {"id": np.arange(size), "treated": treated, "z": z, "entry": 0.0, "index_time": index}
    return pd.DataFrame(frame | {"exit": index + rng.uniform(1, 2, size)}), hidden


def cohort(frame, prior, post, rng, factor=lambda earlier: 1):
    """Draw events at a rate for each period, times a factor of the number of earlier events."""
    index, found = frame["index_time"].to_numpy(), []
    who, now = frame["id"].to_numpy(), np.zeros(len(frame))
    while len(who):
        needed = rng.exponential(size=len(who)) / factor(len(found))
        room = np.maximum(index[who] - now, 0) * prior[who]
        now = np.where(
            needed < room,
            now + needed / prior[who],
            np.maximum(now, index[who]) + (needed - room) / post[who],
        )
        inside = now < frame["exit"].to_numpy()[who]
        who, now = who[inside], now[inside]
        found.append(pd.DataFrame({"id": who, "time": now}))
    return pm.Cohort.from_events(frame, pd.concat(found), prior=None, post=None)


def multiplicative(size, rng):
    frame, hidden = people(size, rng)
    level = 0.6 * np.exp(0.7 * hidden + 0.3 * frame["z"].to_numpy()) * rng.gamma(4, 1 / 4, size)
    return cohort(frame, level, 1.2 * level * RATIO ** frame["treated"].to_numpy(), rng)


def additive(size, rng):
    frame, hidden = people(size, rng)
    level = 0.4 + 0.7 * hidden + 0.3 * frame["z"].to_numpy() + rng.gamma(1, 0.3, size)
    return cohort(
        frame, level, level + 0.2 + DIFFERENCE * frame["treated"].to_numpy(), rng
    ).counts()


def binary(size, rng):
    frame, hidden = people(size, rng)
    risk = 0.25 * 2.0**hidden
    first, second = rng.random((2, size)) < [risk, 1.2 * risk * RATIO ** frame["treated"]]
    second = np.where(rng.random(size) < 0.05 + 0.15 * hidden, np.nan, second)
    return pd.concat([frame.assign(post=0, event=first * 1.0), frame.assign(post=1, event=second)])


def by_group(size, rng, factor=lambda earlier: 1, frailty=0.0):
    """The confounding is a factor for the whole group, so that hazards stay proportional."""
    frame, _ = people(size, rng)
    treated = frame["treated"].to_numpy()
    level = 0.6 * 1.3**treated * np.exp(0.3 * frame["z"].to_numpy())
    level *= rng.gamma(1 / frailty, frailty, size) if frailty else 1
    return cohort(frame, level, 1.2 * level * RATIO**treated, rng, factor).intervals()


def lagged(size, rng):
    trait, events = rng.normal(size=size), []
    for _ in range(6):
        events.append(
            rng.random(size) < expit(-1 + trait + (np.log(RATIO) * events[-1] if events else 0))
        )
    return {
        "id": np.tile(range(size), 6),
        "slice": np.repeat(range(6), size),
        "event": np.ravel(events),
    }


def counts(model, rows, fit=None, **settings):
    rows = rows.counts() if isinstance(rows, pm.Cohort) else rows
    return model.from_formula(COUNT + " + z", rows, exposure="exposure", id="id", **settings).fit(
        **(fit or {})
    )


def hazards(model, rows, **fit):
    rows = rows.intervals() if isinstance(rows, pm.Cohort) else rows
    return model.from_formula(SURV + " + z", rows, id="id").fit(**fit)


def drim(initial, rows):
    return pm.DRIM.from_formula("event ~ 1", rows, id="id", initial=initial).fit()


STUDIES = [
    (
        multiplicative,
        RATIO,
        {
            "Conventional Cox": lambda data: hazards(pm.PERR_AG, data).conventional(),
            "PERR": partial(counts, pm.PERR),
            "PERR, exchangeable": partial(counts, pm.PERR, cov_struct="exchangeable"),
            "PERR_AG": partial(hazards, pm.PERR_AG),
            "PEHR, pairwise": partial(hazards, pm.PEHR, method="pairwise"),
            "PEHR, ratio, outside its assumptions": partial(hazards, pm.PEHR),
        },
    ),
    (
        additive,
        DIFFERENCE,
        {
            "PERD, Poisson": partial(counts, pm.PERD),
            "PERD, least squares": partial(counts, pm.PERD, fit={"method": "ls"}),
        },
    ),
    (
        binary,
        RATIO,
        {"PERR_RR": lambda rows: pm.PERR_RR.from_formula("event ~ z", rows, id="id").fit()},
    ),
    (by_group, RATIO, {"PEHR, ratio": partial(hazards, pm.PEHR)}),
    (
        partial(by_group, factor=lambda earlier: 1.5 * 0.7 ** min(earlier, 2), frailty=0.5),
        RATIO,
        {
            "PERR_CF, penalized": partial(hazards, pm.PERR_CF),
            "PERR_CF, ml": partial(hazards, pm.PERR_CF, method="ml"),
        },
    ),
    (
        lagged,
        RATIO,
        {"DRIM, joint": partial(drim, "joint"), "DRIM, condition": partial(drim, "condition")},
    ),
]


def main():
    args = options(__doc__, reps=1000)
    header(
        "Estimator",
        *(
            f"{size:,} people: {what}"
            for size in (300, 5000)
            for what in ("bias, % (MCSE)", "coverage, %")
        ),
        "Failures",
    )
    for i, (generate, truth, fits) in enumerate(STUDIES):
        tables = [
            pm.simulate.run(
                partial(generate, size),
                fits,
                truth=truth,
                reps=args.reps,
                seed=args.seed + 10_000 * i + size,
                n_jobs=args.n_jobs,
                progress=False,
            ).table
            for size in (300, 5000)
        ]
        for name in fits:
            cells = []
            for bias, error, coverage in (
                100 * t.loc[name, ["relative_bias", "relative_bias_mcse", "coverage"]]
                for t in tables
            ):
                cells += [f"{bias:.1f} ({error:.1f})", f"{coverage:.1f}"]
            row(name, *cells, sum(t.loc[name, "failures"] for t in tables))


if __name__ == "__main__":
    main()
