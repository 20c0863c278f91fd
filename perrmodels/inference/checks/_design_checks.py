"""Checks of the design and of the size of a study, which need no times of events."""

import numpy as np

from perrmodels._errors import DataError
from perrmodels.inference._sensitivity import PARAMETER
from perrmodels.inference._variance import FEW_CLUSTERS, FEW_IN_A_GROUP, group_clusters
from perrmodels.inference._wald import effect_of
from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import (
    NOTHING,
    Finding,
    allowed,
    concern,
    interval,
    is_clear,
    no_sign,
)
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.inference.checks._scale_test import scale_tests
from perrmodels.render import _numbers as numbers

_THIN = 10


def prior_imbalance(study: Evidence) -> Finding:
    """Describe the groups' contrast in the prior period, which the design removes."""
    study.cells.need_periods("This check")
    if study.fit.analysis.drops_fixed_traits:
        reading = "Each person is compared with themselves, so the model needs no prior contrast."
        step = "Report the crude prior rates."
        return Finding(np.nan, np.nan, "not run", reading, step).clear(rests_on="nothing")
    if "prior" not in study.record.contrasts:
        raise DataError("This model has no single contrast between the groups in the prior period.")
    prior = effect_of(study.record.contrasts["prior"], study.record.method.scale)
    text = f"The prior {study.record.method.measure} is {interval(prior)}"
    if not is_clear(prior.pvalue):
        reading = f"{text}: no clear confounding in the prior period. It may still arise later."
        return no_sign(prior.estimate, prior.pvalue, reading).clear()
    reading = (
        f"{text}: the groups differed before treatment, so a post-only analysis is confounded. "
        "The PERR design removes this confounding, if it is constant over time."
    )
    return allowed(prior.estimate, prior.pvalue, reading).clear()


def scale(study: Evidence) -> Finding:
    """Tell whether the parallel trends can hold as a ratio and as a difference at once."""
    study.cells.need_periods("This check")
    joint = scale_tests(study.fit, study.cells).loc["both scales"]
    test = joint["statistic"], joint["pvalue"]
    if not is_clear(joint["pvalue"]):
        reading = (
            "The controls' rate did not clearly change, or the groups did not clearly differ "
            "before. So the trends may be parallel both as ratios and as differences."
        )
        return no_sign(*test, reading).clear()
    reading = (
        "The controls' rate changed, and the groups differed before treatment. So parallel "
        "trends cannot hold both as ratios and as differences. This fit assumes them on its own "
        "scale only."
    )
    step = "Say in the paper which scale you chose, and why. The data cannot choose it."
    return Finding(*test, "allowed for", reading, step).clear()


def thin_cells(study: Evidence) -> Finding:
    """Find the fewest events in a cell."""
    least = float(study.cells.raw_events.min())
    group, period = study.cells.names[int(study.cells.raw_events.argmin())]
    text = f"The smallest cell ({group}, {period}) has {numbers.amount(least)} events"
    if least < _THIN:
        step = "Widen the windows or add people; compare with bootstrap()."
        why = "too few to trust a Wald interval."
        found = Finding(least, np.nan, "concern", f"{text}, {why}", step)
        return found.clear(f"A cell has fewer than {_THIN} events, {why}", rests_on="events")
    found = Finding(least, np.nan, "no sign", f"{text}.", NOTHING)
    return found.clear(f"Every cell has {_THIN} or more events.", rests_on="events")


def few_clusters(study: Evidence) -> Finding:
    """Count the clusters, in all and in each group."""
    sample = study.fit.analysis.sample
    if sample.cluster is None:
        raise DataError("There is no id= or cluster=, so the rows are taken as independent.")
    count, sizes = sample.cluster.count, group_clusters(sample)
    text = f"Of {count:,} clusters, {sizes[0]:,} have treated people and {sizes[1]:,} have controls"
    verdict = "There are enough clusters for this variance."
    if study.record.cov_type == "jackknife":
        verdict = "The jackknife allows for few clusters."
    elif count < FEW_CLUSTERS or min(sizes) < FEW_IN_A_GROUP:
        verdict = "With so few clusters a robust variance is too small."
        step, remedy = "Use fit(cov_type='jackknife').", Remedy(fit={"cov_type": "jackknife"})
        return concern(count, np.nan, f"{text}. {verdict}", step, remedy).clear(
            verdict, rests_on="nothing"
        )
    found = no_sign(count, np.nan, f"{text}. {verdict}")
    return found.clear(verdict, rests_on="nothing")


def main_assumption(study: Evidence) -> Finding:
    """Say what no data can show."""
    method = study.record.method
    reading = f"No data can show that {method.assumption.partition(', and that')[0]}."
    name = PARAMETER[method.scale]
    step = f"Report sensitivity({name}=...), and calibrate() if you have a negative control."
    return Finding(np.nan, np.nan, "untestable", reading, step).clear(rests_on="nothing")
