"""The simulation of Ma et al. (arXiv:2507.11861, table 1), and six more frailty variances."""

from functools import partial

import numpy as np
from common import SURV, header, matched_cohort, options, row

import perrmodels as pm

# Dependence, its strength, the hazard ratio and log rate; then the published PERR_AG and PERR_CF.
PUBLISHED = [
    (("constant", -1, 0.5, 0.5), "19.5, 0.224, 80.6", "6.1, 0.188, 92.8"),
    (("constant", -1, 2, 0.5), "-18.9, 0.254, 63.2", "-3.2, 0.170, 91.8"),
    (("transient", -1, 0.5, 0.5), "25.6, 0.269, 69.2", "12.6, 0.217, 88.8"),
    (("transient", -1, 2, 0.5), "-26.2, 0.342, 41.0", "-10.9, 0.216, 86.6"),
    (("constant", 1, 0.5, -1.5), "-19.7, 0.567, 86.0", "-3.5, 0.325, 91.0"),
    (("constant", 1, 2, -1.5), "95.5, 0.715, 64.2", "-5.7, 0.250, 93.6"),
    (("transient", 1, 0.5, -1.5), "-8.0, 0.503, 91.4", "3.3, 0.307, 89.6"),
    (("transient", 1, 2, -1.5), "23.6, 0.431, 93.4", "-2.0, 0.257, 91.8"),
    (("none", 0, 0.5, -0.5), "2.8, 0.213, 94.4", "9.2, 0.218, 92.0"),
    (("none", 0, 2, -0.5), "2.5, 0.206, 93.4", "-10.5, 0.249, 78.6"),
]
SCENARIOS = [(*setting, 0.5, ag, cf) for setting, ag, cf in PUBLISHED] + [
    (*setting, variance, "", "")
    for variance in (0.02, 0.2, 1.5)
    for setting in (("none", 0, 2, -0.5), ("constant", -1, 2, 0.5))
]
FITS = {
    "PERR_AG": lambda rows: pm.PERR_AG.from_formula(SURV, rows, id="id").fit(),
    "ml": lambda rows: pm.PERR_CF.from_formula(SURV, rows, id="id").fit(method="ml"),
    "penalized": lambda rows: pm.PERR_CF.from_formula(SURV, rows, id="id").fit(),
}


def generate(settings, rng):
    return matched_cohort(rng, max_proposals=200, **settings).intervals()


def main():
    args, tables = options(__doc__, reps=1000), []
    header(
        "Dependence",
        "HR",
        "Frailty",
        "PERR_AG, published",
        "PERR_AG",
        "z",
        "PERR_CF, published",
        '`"ml"`',
        '`"penalized"`',
    )
    for i, (dependence, strength, ratio, log_rate, variance, ag, cf) in enumerate(SCENARIOS):
        settings = {
            "dependence": dependence,
            "strength": strength,
            "hazard_ratio": ratio,
            "log_rate": log_rate,
            "frailty_variance": variance,
        }
        table = pm.simulate.run(
            partial(generate, settings),
            FITS,
            truth=ratio,
            reps=args.reps,
            seed=args.seed + i,
            n_jobs=args.n_jobs,
            progress=False,
        ).table
        tables.append(table)
        ours = [
            f"{100 * r.relative_bias:.1f}, {r.rmse:.3f}, {100 * r.coverage:.1f}"
            for r in table.itertuples()
        ]
        z = ""
        if ag:
            # The published figures have a Monte Carlo error too, from 500 replicates.
            bias, error = 100 * table.loc["PERR_AG", ["relative_bias", "relative_bias_mcse"]]
            z = f"{(bias - float(ag.split(',')[0])) / error / np.sqrt(1 + args.reps / 500):.1f}"
        row(
            f"{dependence} {strength:+}" if strength else dependence,
            ratio,
            variance,
            ag,
            ours[0],
            z,
            cf,
            *ours[1:],
        )
    header(
        "Over all scenarios",
        "Median absolute bias, %",
        "Worst, %",
        "Lowest coverage, %",
        "Largest Monte Carlo error of a bias, %",
        "Failures",
    )
    for name in FITS:
        bias, coverage, error, failures = np.transpose(
            [
                t.loc[name, ["relative_bias", "coverage", "relative_bias_mcse", "failures"]]
                for t in tables
            ]
        )
        figures = np.median(abs(bias)), abs(bias).max(), coverage.min(), error.max()
        row(name, *(f"{100 * figure:.1f}" for figure in figures), int(failures.sum()))


if __name__ == "__main__":
    main()
