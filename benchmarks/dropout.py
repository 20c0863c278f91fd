"""The dropout simulation of Cheung and Ma (arXiv:2505.20757): 100,000 people, 20% lost."""

from functools import partial

from common import header, options, row

import perrmodels as pm

# The effects of treatment and of a prior event on dropout; then the exact large-sample ratios.
SCENARIOS = [
    (1.5, 1.2, (2.450, 1.836, 2.052)),
    (1, 1.2, (2.548, 1.910, 2.022)),
    (1.5, 1, (2.462, 1.845, 2.000)),
    (1, 1, (2.556, 1.915, 2.000)),
]


def fit(sample, rows):
    return pm.PERR_RR.from_formula("event ~ treated * post", rows, id="id", sample=sample).fit()


def generate(on_treatment, on_prior, rng):
    return pm.simulate.binary_dropout(
        treatment_on_dropout=on_treatment, prior_on_dropout=on_prior, seed=rng
    )


FITS = {
    "Post period only": lambda rows: fit("all", rows).conventional(),
    '`"all"`': partial(fit, "all"),
    '`"completers"`': partial(fit, "completers"),
}


def main():
    args = options(__doc__, reps=200)
    header(
        "Dropout ratios: treatment, prior event", *(f"{name}: exact, mean (MCSE)" for name in FITS)
    )
    for i, (on_treatment, on_prior, exact) in enumerate(SCENARIOS):
        table = pm.simulate.run(
            partial(generate, on_treatment, on_prior),
            FITS,
            truth=2,
            reps=args.reps,
            seed=args.seed + i,
            n_jobs=args.n_jobs,
            progress=False,
        ).table
        cells = zip(exact, table["mean"], table["bias_mcse"], strict=True)
        row(
            f"{on_treatment}, {on_prior}",
            *("{:.3f}, {:.3f} ({:.3f})".format(*cell) for cell in cells),
        )


if __name__ == "__main__":
    main()
