"""What the benchmark scripts share."""

import argparse
import warnings

import numpy as np

import perrmodels as pm

SURV = "Surv(start, stop, event) ~ treated * post"
COUNT = "events ~ treated * post"


def options(description, reps):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=reps)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--seed", type=int, default=1)
    return parser.parse_args()


def quiet():
    warnings.simplefilter("ignore", pm.DataWarning)


def expit(x):
    # SciPy's own cannot be sent to a worker from a script.
    return 1 / (1 + np.exp(-x))


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def matched_cohort(rng, n=600, **settings):
    """The design of Ma et al.: 1:1 matching on z to people never treated, and all follow-up."""
    people, events = pm.simulate.recurrent_events(n, seed=rng, **settings)
    matched = pm.match(people, "treated_at", on="z", seed=rng)
    return pm.Cohort.from_events(matched, events, prior=None, post=None)
