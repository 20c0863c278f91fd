"""Check whether an event changes the risk of the next."""

import math

import numpy as np

from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import (
    STRICT,
    Finding,
    allowed,
    concern,
    interval,
    no_sign,
)
from perrmodels.inference.checks._remedy import Remedy

# DRIM is slow. Above this many people the check takes a sample, with about enough events to see any
# dependence that matters.
MOST_PEOPLE, _ENOUGH_EVENTS = 20_000, 6_000
# Seasons and flares of an illness give odds ratios of up to about 1.2, and bias nothing.
_MATTERS = np.log(1.4)


def event_dependence(study: Evidence) -> Finding:
    """Fit DRIM to the rows, or to those of a fixed sample of the people."""
    analysis, method = study.fit.hazards, study.record.method
    sample, count = analysis.everyone, analysis.everyone.people.count
    where = "With"
    if count > MOST_PEOPLE:
        wanted = count * _ENOUGH_EVENTS / max(sample.events.sum(), 1)
        size = min(1000 * math.ceil(max(wanted, 2000) / 1000), MOST_PEOPLE)
        where = f"In a fixed sample of {size:,} people, with"
        # By their place in order of id, so that the order of the rows changes nothing.
        is_chosen = np.random.default_rng(0).permutation(count) < size
        sample = sample.take(is_chosen[sample.people.codes])
    effect, width = analysis.event_dependence(sample)
    unit = "days" if study.record.time_unit == "person-years" else "units of time"
    text = (
        f"{where} follow-up cut into stretches of {width:.3g} {unit}, an event in one stretch "
        f"multiplies the odds of an event in the next by {interval(effect)}"
    )
    test = effect.estimate, effect.pvalue
    if not effect.pvalue < STRICT:
        reading = (
            f"{text}: no clear dependence. This test can miss a dependence that does not fade "
            "with time."
        )
        return no_sign(*test, reading).clear()
    if abs(np.log(effect.estimate)) < _MATTERS:
        return allowed(*test, f"{text}: too little dependence to matter.").clear()
    reading = f"{text}: events seem to depend on earlier ones (event dependence)."
    if analysis.has_event_orders:
        return allowed(*test, f"{reading} {method.name} allows for this.").clear()
    if method.traits.event_dependence == "optional":
        step = f"Fit {method.name} with a max_order above 1, or None, and report both estimates."
        return concern(*test, reading, step).clear()
    step = (
        "Fit PERR_CF, and report both estimates. The data cannot tell which is nearer the truth, "
        "because PERR_CF uses only the number of events since the prior period began, and not "
        "their timing."
    )
    return concern(*test, reading, step, Remedy(model="PERR_CF", beside=True)).clear()
