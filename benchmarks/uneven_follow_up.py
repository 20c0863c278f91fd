"""Bias and coverage when follow-up is uneven, and how often check() notices."""

from functools import partial

import numpy as np
import pandas as pd
from common import COUNT, SURV, bias_and_coverage, effect_fields, header, options, repeat, row

import perrmodels as pm
from perrmodels.inference.checks._follow_up_checks import mix_of_people

PEOPLE, YEARS, RATIO = 4000, 5, 0.7


def study(
    rng,
    *,
    dying=0.0,
    starting=0.5,
    frail_start=True,
    earliest=1.0,
    window=1,
    trend=0.0,
    two_kinds=False,
    controls="never_treated",
    latest=YEARS,
    losing=0.0,
):
    """A hidden frailty multiplies the rate of events, and perhaps those of death and treatment.

    Nobody dies or starts treatment before `earliest`, nor starts it after `latest`. The treated are
    lost at the rate `losing`, whatever their frailty.
    """
    frailty = (
        rng.choice([0.4, 2.8], PEOPLE, p=[0.75, 0.25])
        if two_kinds
        else rng.exponential(size=PEOPLE)
    )
    with np.errstate(divide="ignore"):
        death, start, loss = rng.exponential(size=(3, PEOPLE)) / [
            dying * frailty,
            starting * frailty**frail_start,
            np.full(PEOPLE, losing),
        ]
    leave = np.minimum(earliest + death, YEARS)
    start = np.where(earliest + start < np.minimum(leave, latest), earliest + start, np.nan)
    leave = np.fmin(leave, start + loss)
    people = pd.DataFrame(
        {"id": range(PEOPLE), "entry": 0.0, "exit": leave, "start_of_drug": start}
    )
    ceiling = np.exp(trend * YEARS)
    who = np.repeat(np.arange(PEOPLE), rng.poisson(ceiling * frailty * leave))
    time = leave[who] * rng.random(len(who))
    share = np.exp(trend * time) / ceiling * np.where(time > start[who], RATIO, 1)
    events = pd.DataFrame({"id": who, "time": time})[rng.random(len(who)) < share]
    matched = pm.match(people, "start_of_drug", controls=controls, seed=rng)
    return pm.Cohort.from_events(matched, events, prior=window, post=window)


EARLY = {"earliest": 0.0, "starting": 0.15, "two_kinds": True}
STUDIES = {
    "Only the end of the study cuts windows": {},
    "The frail die first": {"dying": 0.3, "frail_start": False},
    "The frail die first, and are treated first": {"dying": 0.3},
    "Controls are censored when they start treatment": {"controls": "not_yet_treated"},
    "Entry and exit cut the windows": EARLY,
    "All the time there is, with a rising rate": EARLY | {"window": None, "trend": 0.2},
    "Same mix: every window is whole": {"latest": 4},
    "Same mix: the treated are lost at random": {"latest": 4, "losing": 0.7},
}


def one(settings, rng):
    cohort = study(rng, **settings)
    rows = cohort.intervals("calendar" if "trend" in settings else "prior_start")
    ids = {"id": "episode", "cluster": "id"} if "episode" in rows else {"id": "id"}
    ag = pm.PERR_AG.from_formula(SURV, rows, **ids).fit()
    counts = pm.PERR_SC.from_formula(COUNT, cohort.counts(), exposure="exposure", **ids).fit()
    fits = {"ag": ag, "sc": pm.PERR_SC.from_formula(SURV, rows, **ids).fit(), "counts": counts}
    # The one row of check() that is wanted, since the others would take most of the time.
    flagged = mix_of_people(ag._record, ag._fit, ag._cells).status == "concern"
    return effect_fields(fits) | {("flagged", ""): flagged}


def main():
    args = options(__doc__, reps=1000)
    header("Study", "`PERR_AG`", "`PERR_SC`", "`PERR_SC` on counts", "Flagged, %")
    for name, settings in STUDIES.items():
        found = repeat(partial(one, settings), args)
        cells = (bias_and_coverage(found[fit], RATIO) for fit in ("ag", "sc", "counts"))
        row(name, *cells, f"{100 * found['flagged'].mean():.1f}")


if __name__ == "__main__":
    main()
