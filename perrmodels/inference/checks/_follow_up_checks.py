"""Checks of whether uneven follow-up, or loss to it, has biased the estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from perrmodels._errors import DataError, EstimationError
from perrmodels.inference._analysis import Analysis, Fit
from perrmodels.inference._assemble import run
from perrmodels.inference._record import Contrast
from perrmodels.inference._wald import effect_of, wald
from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import (
    STRICT,
    Finding,
    allowed,
    concern,
    interval,
    is_clear,
    no_sign,
)
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.samples._counts import completers
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import Counts

# A bias of this many standard errors leaves a 95% interval a coverage of 92%.
_HARMLESS = 0.5
_MATTERS = np.log(1.02)


def mix_of_people(study: Evidence) -> Finding:
    """Test the difference between the log effect and that of PERR_SC on the same rows."""
    study.cells.need_periods("This check")
    analysis = study.fit.analysis
    if analysis.drops_fixed_traits:
        reading = (
            "Each person is compared with themselves, so a change in case mix does not affect "
            "the estimate."
        )
        return no_sign(np.nan, np.nan, reading).clear(rests_on="nothing")
    pair = _self_controlled(study)
    if analysis.has_random_effects and not study.cells.is_uneven:
        reading = "Everyone is followed equally long, so the case mix does not change."
        return no_sign(0.0, 1.0, reading).clear()
    ours, within = map(study.one_effect, pair)
    first, second, test = _compared(ours, within)
    text = (
        f"PERR_SC, which compares each person with themselves, gives "
        f"{interval(effect_of(second, 'ratio'))} against {np.exp(first.value):.2f}"
    )
    own = study.record.contrasts.get("effect")
    if own is None or f"{np.exp(own.value):.2f}" != f"{np.exp(first.value):.2f}":
        how = []
        if pair[0] is not analysis:
            how.append("with Breslow's ties")
        if ours.analysis is not pair[0]:
            how.append("without effect modifiers")
        if how:
            text += f" from this model {' and '.join(how)}"
    if abs(first.value - second.value) < _HARMLESS * first.std_err:
        reading = (
            f"{text}: the difference is too small to matter, compared with the standard error."
        )
        return no_sign(*test, reading).clear()
    if not is_clear(test[1]):
        reading = f"{text}: no clear sign that a change in case mix moves the estimate."
        return no_sign(*test, reading).clear()
    reading = (
        f"{text}. The case mix seems to change between the periods, as when frail people leave "
        "first, and that biases this estimate. Event dependence can also make the two estimates "
        "differ."
    )
    if analysis.has_random_effects:
        step = (
            "Report PERR_SC beside this model, which is better only if events depend on "
            "earlier ones."
        )
        return concern(*test, reading, step, Remedy(model="PERR_SC", beside=True)).clear()
    remedy = Remedy(model="PERR_SC")
    return concern(*test, reading, "Fit PERR_SC.", remedy, explains=("deaths",)).clear()


def stopping(study: Evidence) -> Finding:
    """Test the difference between the conditional and the forward estimate of PERR_SC."""
    study.cells.need_periods("This check")
    within, cohort = _self_controlled(study)[1], study.cohort
    if not study.cells.is_uneven:
        return no_sign(
            0.0, 1.0, "Everyone is followed equally long, so no event ends follow-up."
        ).clear()
    first, second, test = _compared(*map(study.one_effect, within.conditional_and_forward()))
    text = (
        "The forward method, which allows events to end follow-up, gives "
        f"{interval(effect_of(second, 'ratio'))} against {np.exp(first.value):.2f} by the "
        "conditional method of PERR_SC"
    )
    differs = is_clear(test[1], STRICT) and abs(first.value - second.value) > _MATTERS
    if study.fit.analysis.is_forward and (differs or (cohort and cohort.post_end)):
        return allowed(*test, f"{text}. This fit is by the forward method.").clear()
    if not differs:
        return no_sign(*test, f"{text}: no clear difference that matters.").clear()
    found = concern(
        *test,
        f"{text}. Events seem to end follow-up (event-dependent censoring), as when people stop a "
        "drug after an event, or die of the event.",
        'Fit PERR_SC with method="forward".',
        Remedy(model="PERR_SC", fit={"method": "forward"}),
        explains=("proportional hazards", "event dependence", "mix of people", "deaths"),
    ).clear()
    # As-treated follow-up is a cause of its own, whatever else is wrong.
    return replace(found, only_explained_by=()) if cohort and cohort.post_end else found


def _self_controlled(study: Evidence) -> tuple[Analysis, Analysis]:
    sample = study.fit.analysis.sample
    if sample.person is None:
        raise DataError("This check needs row-level data with id=.")
    # PERR_SC's own refusals name people, which a stored reading must not.
    shared = [sample.clusters.codes] + ([] if sample.weights is None else [sample.weights])
    if any(sample.person.varying(values).any() for values in shared):
        raise DataError(
            "This check fits PERR_SC, which needs one weight and one cluster for each person."
        )
    return study.self_controlled


def _compared(ours: Fit, theirs: Fit) -> tuple[Contrast, Contrast, tuple[float, float]]:
    """Return two effects of the same rows, and the chi-squared and p-value of their difference."""
    first, second = ours.contrast("effect"), theirs.contrast("effect")
    if first is None or second is None or not first.std_err > 0:
        raise EstimationError("PERR_SC has no finite estimate on these rows to compare with.")
    difference, apart = first.value - second.value, ours.influences() - theirs.influences()
    if abs(difference) <= 1e-6 * first.std_err:
        return first, second, (0.0, 1.0)
    # What the sandwich leaves out, such as the uncertainty in theta, is not shared.
    variance = apart @ apart + max(first.std_err**2 - ours.influences() @ ours.influences(), 0)
    variance = max(variance, 1e-12 * first.std_err**2)
    statistic, _, pvalue = wald(np.array([difference]), np.array([[variance]]), ours.df)
    return first, second, (statistic, pvalue)


def dropout(study: Evidence) -> Finding:
    """Describe loss after the index. The case mix check says whether it matters."""
    study.cells.need_periods("This check")
    fit, mix = study.fit, replace(study.found["mix of people"], remedy=None, explains=())
    analysis = fit.analysis
    sample = analysis.everyone
    if sample.person is None:
        raise DataError("This check needs row-level data with id=.")
    person, count = sample.person, sample.clusters.count
    started = np.bincount(person.codes, sample.post == 0) > 0
    after: Any = np.bincount(person.codes, sample.person_time * sample.post)[started]
    # An event that ends the rows is no loss, so there only an absent post period counts.
    is_cut = isinstance(sample, Intervals) and sample.ends_at_first_events()
    after = 1.0 * (after > 0) if is_cut else after
    treated, cluster = (person.spread(v)[started] for v in (sample.treated, sample.clusters.codes))
    means, sizes = np.bincount(treated, after) / np.bincount(treated), np.bincount(treated)
    lost = np.bincount(treated, after == 0) / sizes
    text = f"No post period for {lost[1]:.1%} of the treated and {lost[0]:.1%} of controls"
    if not (analysis.method.is_binary or is_cut):
        unit = " days" if sample.source.unit == "person-days" else ""
        text += (
            f"; over all people, mean time at risk after the index {means[1]:.4g} against "
            f"{means[0]:.4g}{unit}"
        )
    elif isinstance(sample, Counts) and lost.any():
        text += _both_samples(fit, sample)

    def described(found: Finding) -> Finding:
        # The percentages lost would reveal counts, so only the verdict is cleared.
        return replace(found, reading=f"{text}. {found.reading}").clear(found.reading)

    if np.ptp(after) <= 1e-9 * after.max():
        return described(no_sign(0.0, np.nan, "The rows show no difference."))
    if mix.status == "concern":
        reading = "Follow-up is uneven enough to move the estimate: see 'mix of people'."
        step = "Follow the advice under 'mix of people', which compares this fit with PERR_SC."
        return described(replace(mix, reading=reading, next=step))
    if mix.status == "no sign":
        reading = "The check 'mix of people' suggests no bias from loss to follow-up."
        if analysis.drops_fixed_traits:
            reading = (
                "Each person is compared with themselves, which allows for loss to follow-up "
                "that depends on a person's fixed characteristics."
            )
        if not analysis.is_forward:
            reading += " Loss that is caused by events would still bias the estimate."
        return described(replace(mix, reading=reading))
    influence = np.bincount(
        cluster, (after - means[treated]) * (2 * treated - 1) / sizes[treated], count
    )
    variance = max(influence @ influence, 1e-24 * after.max() ** 2)
    statistic, _, pvalue = wald(np.diff(means), np.array([[variance]]), fit.df)
    if not is_clear(pvalue):
        reading = (
            "No clear difference, though equal loss to follow-up can still select different "
            "people in each group."
        )
        return described(no_sign(statistic, pvalue, reading))
    reading = (
        "Loss to follow-up differs between the groups, and those who stay may differ from those "
        "who leave."
    )
    step = (
        "Report loss to follow-up by group. Shorten the windows, or for PERR_RR use "
        "sample='completers'."
    )
    return described(concern(statistic, pvalue, reading, step))


def _both_samples(fit: Fit, everyone: Counts) -> str:
    effects = [
        interval(effect_of(run(fit.analysis.on(sample), **fit.options)[0].effect, "ratio"))
        for sample in (completers(everyone), everyone)
    ]
    return f". The effect is {effects[0]} among completers and {effects[1]} with all"
