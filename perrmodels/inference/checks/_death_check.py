"""Check whether mortality differs between the groups, and whether frail people die first."""

import numpy as np

from perrmodels._errors import DataError, counted
from perrmodels._types import Floats, Ints
from perrmodels.columns._values import indicator
from perrmodels.inference._variance import FEW_CLUSTERS
from perrmodels.inference._wald import few_clusters_pvalue, wald
from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import LEVEL, NOTHING, Finding, allowed, concern, no_sign
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.render._numbers import p_equals
from perrmodels.samples._deaths import DIED, misplaced
from perrmodels.samples._intervals import Intervals, ticks
from perrmodels.samples._sample import Sample
from perrmodels.solvers._cox import CoxData, PartialLikelihood
from perrmodels.solvers._cox_residuals import summed_scores
from perrmodels.solvers._risk_sets import build_risk_sets
from perrmodels.study._counts import early_deaths

_ALLOWED = {
    "modelled": (
        "{} allows for this, unless events cause death or people die in the lag after the index."
    ),
    "allowed": "{} allows for this. If events cause death, see the row 'stopping'.",
}


def died_in(sample: Sample, name: str | None) -> Ints:
    """Return the rows that end in death, by the column named or else by the sample's own."""
    if name is None and sample.died is not None:
        return sample.died
    if sample.person is None or (name is None and DIED not in sample.source.frame.columns):
        raise DataError(
            "This check needs id= and a column that marks deaths: give Cohort death=, or name one "
            "with check(death=)."
        )
    name = DIED if name is None else name
    died = indicator(sample.other_column(name, "death"), "outcome")
    if died.min() < 0 or misplaced(died, sample.person.codes, sample.post).any():
        raise DataError(
            f"{name!r} must be 1 on the last row of someone who died after the index, and 0 on "
            "every other row."
        )
    return died


def deaths(study: Evidence) -> Finding:
    """Run two robust log-rank tests: by group, and within groups by the prior rate of events."""
    record, fit = study.record, study.fit
    study.cells.need_periods("This check")
    sample = fit.analysis.everyone
    died = died_in(sample, study.death)
    if record.method.is_binary:
        raise DataError("This check needs times of follow-up, which a binary outcome lacks.")
    person, time, before = sample.people, sample.person_time, sample.post == 0
    lived, dead, looked, seen = (
        np.bincount(person.codes, values, person.count)
        for values in (time * ~before, died, time * before, sample.events * before)
    )
    treated = person.spread(sample.treated)
    counts = [
        len(np.unique(sample.individuals.codes[(died == 1) & (sample.treated == g)]))
        for g in (1, 0)
    ]
    text = f"Deaths in the post period: {counts[0]:,} treated, {counts[1]:,} controls"
    if early := early_deaths(record.flow):
        text += (
            f". Another {counted(int(early), 'person')} died before it, or with no time at risk "
            "in it, and are not tested"
        )
    if not dead.any():
        found = Finding(0.0, np.nan, "no sign", f"{text}.", NOTHING)
        return found.clear("There are too few deaths to test.", rests_on="deaths")
    # Prior events over those expected in that time, shrunk so that a short period counts little.
    rate = np.bincount(treated, seen) / np.bincount(treated, looked)
    excess = (1 + seen) / (1 + rate[treated] * looked)
    if isinstance(sample, Intervals):
        after = sample.take(~before).without_holes().on_period_clock()
        who, enter, leave, dead = person.codes[~before], after.enter, after.leave, died[~before]
    else:
        who = np.flatnonzero(lived > 0)
        (enter, leave, _), dead = ticks(0 * lived[who], lived[who]), dead[who]

    def log_rank(x: Floats, strata: Ints | None) -> tuple[float, float, float]:
        weights = None if sample.weights is None else person.spread(sample.weights)[who]
        sets = build_risk_sets(enter, leave, dead, strata)
        likelihood = PartialLikelihood(CoxData(sets, x[who, None], weights=weights, efron=False))
        state = likelihood.state(np.zeros(1))
        cluster = sample.clusters
        scores = summed_scores(
            likelihood, state, (person.spread(cluster.codes)[who], cluster.count)
        )
        statistic, _, pvalue = wald(scores.sum(axis=0), scores.T @ scores)
        if np.isfinite(fit.df) or cluster.count < FEW_CLUSTERS:
            pvalue = float(few_clusters_pvalue(statistic, 1, cluster.count))
        return (0.0, 1.0, 0.0) if np.isnan(pvalue) else (statistic, pvalue, float(scores.sum()))

    groups, frail = log_rank(1.0 * treated, None), log_rank(np.log(excess), treated[who])
    statistic, pvalue, _ = max(groups, frail, key=lambda test: test[1])
    differ = "differ" if groups[1] < LEVEL else "do not clearly differ"
    sooner = "die sooner" if frail[2] > 0 else "die later"
    if frail[1] >= LEVEL:
        sooner = "do not clearly die sooner"
    tests = (
        f"The groups' hazards of death {differ} ({p_equals(groups[1])}), and people with more "
        f"prior events {sooner} ({p_equals(frail[1])})."
    )
    if pvalue >= LEVEL:
        if frail[1] < LEVEL and frail[2] > 0:
            tests += " That is expected where frail people both have more events and die sooner."
        return no_sign(statistic, pvalue, f"{text}. {tests}").clear(tests, rests_on="deaths")
    tests += " So death changes the case mix of the two groups differently."
    if (why := _ALLOWED.get(record.method.traits.deaths)) is not None:
        tests += f" {why.format(record.method.name)}"
        return allowed(statistic, pvalue, f"{text}. {tests}").clear(tests, rests_on="deaths")
    model = "PERR_JF" if record.method.traits.event_dependence == "modelled" else "PERR_SC"
    found = concern(statistic, pvalue, f"{text}. {tests}", f"Fit {model}.", Remedy(model=model))
    return found.clear(tests, rests_on="deaths")
