"""Checks of how events were recorded: on the index day, again and again, and just before death."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile

import numpy as np

from perrmodels._errors import DataError
from perrmodels.inference.checks._death_check import died_in
from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import Finding, allowed, concern, no_sign
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.inference.checks._stretches import RateComparison
from perrmodels.inference.checks._timing import Timing

# These problems are large when they occur, so a strict level loses little power.
_LEVEL = 0.001
# A rate must be at least twice the usual, or for a hospital stay well under half.
_HIGH, _LOW, _NONE = 2.0, 0.4, 0.125
# The excess must also be this share of the events, which is about the bias that it can cause.
_MATTERS = 0.01
_MONTH = 30
_SOME = np.s_


def index_day(study: Evidence) -> Finding:
    """Compare each group's rate on the index day with that in the month on either side."""
    cohort = study.cohort
    in_post = cohort is not None and cohort.shift > 0
    if cohort and (cohort.drops_index or (cohort.lag if in_post else cohort.gap or cohort.own_end)):
        return allowed(np.nan, np.nan, "Events on the index day are left out.").clear(
            rests_on="nothing"
        )
    timing = study.timing
    who, day = timing.with_events, timing.day
    end, begin, month = timing.prior_end[who], timing.post_begin[who], _MONTH * timing.day
    if in_post:
        edges, own = [end - month, end, begin, begin + day, begin + day + month], _SOME[2:3]
    else:
        edges, own = [end - day - month, end - day, end, begin, begin + month], _SOME[1:2]
    stretches, found = timing.around(who, edges, plain=True), {}
    for name, group in (("treated", 1), ("controls", 0)):
        # Compare with the side that has the higher rate, so that a wider spike before the index is
        # not mistaken for records on the index day.
        sides = [stretches.compare(own, side, group) for side in (_SOME[:1], _SOME[3:])]
        lower = min(sides, key=lambda side: np.nan_to_num(side.log.value, nan=np.inf))
        if _is_excess(lower, timing.cell_events[group, int(in_post)]):
            found[name] = lower
        if group:
            shown = lower
    if not found:
        reading = "The rate on the index day does not stand out from the month on either side."
        return no_sign(shown.log.ratio, shown.pvalue, reading).clear()
    shown = next(iter(found.values()))
    return concern(
        shown.log.ratio,
        shown.pvalue,
        f"Among the {' and the '.join(found)}, the rate on the index day is {_times(shown)} that "
        "in the month on either side. Such a record is often the reason for treatment.",
        'Build the cohort with index_day="drop".',
        Remedy(cohort={"index_day": "drop"}),
        explains=("pre-index trend", "proportional hazards", "stopping", "mix of people"),
    ).clear()


def repeat_codes(study: Evidence) -> Finding:
    """Compare the rate soon after an event with the rate some months after one."""
    timing, cohort = study.timing, study.cohort
    skipped = cohort.repeat_within / timing.day if cohort else 0
    who, time = timing.events
    # With short periods, the later time is whatever lies beyond the first month.
    months = 3 if sum(timing.lengths) > 300 * timing.day else 1
    lags = skipped + np.array([0, 7, *(_MONTH * np.arange(1, months + 1)), 6 * _MONTH])
    stretches, later = timing.around(who, [time + lag * timing.day for lag in lags]), _SOME[-1:]
    week, month = (
        stretches.compare_pooled(_SOME[:1], later),
        stretches.compare_pooled(_SOME[:2], later),
    )
    if not month.under.any():
        raise DataError("This check needs more people with several events, or longer periods.")
    dependent = ("event dependence", "proportional hazards")
    # Where events are common, repeats that come within days stand out only in the first week.
    events = timing.cell_events.sum()
    soon, days = (month, _MONTH) if _is_excess(month, events) else (week, 7)
    if _is_excess(soon, events):
        more = (stretches.compare_pooled(_SOME[i : i + 1], later) for i in range(2, len(lags) - 2))
        window = timing.length(skipped + _MONTH * (1 + _leading(more, _HIGH)))
        found = concern(
            soon.log.ratio,
            soon.pvalue,
            f"In the {timing.words(days)} after an event, the rate is {_times(soon)} the rate "
            "some months later. One illness seems to get several codes, which biases the "
            "estimate if treatment changes how many.",
            f"Build the cohort with repeat_within={window:g}, and fit PERR_SC with "
            'method="forward".',
            Remedy(cohort={"repeat_within": window}, model="PERR_SC", fit={"method": "forward"}),
            explains=("pre-index trend", *dependent),
        ).clear()
        # Events cluster before death too, but over months. Repeats of a code fade quickly, so if
        # the excess fades, no other row explains it.
        first = _SOME[:2] if soon is month else _SOME[:1]
        fades = stretches.compare_pooled(first, _SOME[2:3]).log.ratio >= _HIGH
        return replace(found, only_explained_by=()) if fades else found
    # A hospital stay is short. A low rate that lasts for months is for the row "event dependence".
    recovery = stretches.compare_pooled(_SOME[:1], _SOME[2:3])
    is_brief = recovery.log.ratio < _LOW and recovery.pvalue < _LEVEL
    is_low = week.log.ratio < _LOW and week.pvalue < _LEVEL
    if is_low and is_brief and not (cohort and cohort.until):
        found = concern(
            week.log.ratio,
            week.pvalue,
            f"In the {timing.words(7)} after an event, the rate is only {_times(week)} the "
            "rate some months later. People seem not to be at risk then, as in a hospital stay.",
            'Name the records\' column of ends, as in until="discharge", with ongoing="drop", and '
            'fit PERR_SC with method="forward". If events have no length, they may lower the risk '
            "of the next: see the manual on event dependence.",
            Remedy(
                cohort={"ongoing": "drop"},
                model="PERR_SC",
                fit={"method": "forward"},
                needs=("until",),
            ),
            # Only a hospital stay brings the rate close to zero. A rate that is just low may be
            # event dependence.
            explains=("pre-index trend", *(dependent if week.log.ratio < _NONE else ())),
        ).clear()
        return replace(found, only_explained_by=())
    reading = f"Soon after an event, the rate is {_times(month)} the rate some months later"
    if cohort and (cohort.repeat_within or cohort.until):
        reading += ". The time not at risk after each record is left out of both."
        return allowed(month.log.ratio, month.pvalue, reading).clear()
    status = allowed if month.pvalue < _LEVEL else no_sign
    return status(
        month.log.ratio, month.pvalue, f"{reading}, which does not suggest repeats of a code."
    ).clear()


def end_of_life(study: Evidence) -> Finding:
    """Compare the rate in the last month of life with the same people's rate long before."""
    timing, cohort = study.timing, study.cohort
    rows = np.flatnonzero(died_in(timing.sample, study.death))
    who, death = timing.ends_of(rows)
    skipped = cohort.before_death / timing.day if cohort else 0
    # An event on the day of death may be its cause. That is for the row "stopping".
    months = 4 if sum(timing.lengths) > 300 * timing.day else 2
    lags = np.append(np.inf, np.maximum(skipped + _MONTH * np.arange(months, -1, -1), 1))
    stretches, earlier = timing.around(who, [death - lag * timing.day for lag in lags]), _SOME[:1]
    last = stretches.compare(_SOME[-1:], earlier)
    if not (last.under.any() or last.over.any()):
        raise DataError("This check needs more events among the people who died.")
    if not _is_excess(last, _smaller_group(timing)):
        reading = "Among those who died, the rate does not climb enough to matter before death"
        if skipped:
            reading += f", once the last {timing.words(skipped)} are left out."
            return allowed(last.log.ratio, last.pvalue, reading).clear()
        return no_sign(last.log.ratio, last.pvalue, f"{reading}.").clear()
    more = (stretches.compare(_SOME[i : i + 1], earlier) for i in range(months - 1, 0, -1))
    # Advise one month more than is clearly high, because the rise begins gradually.
    window = timing.length(skipped + _MONTH * (2 + _leading(more, 1.5)))
    step, model = f"Build the cohort with before_death={window:g}", None
    if study.record.method.traits.deaths == "modelled":
        step, model = f"{step}, and fit PERR_SC", "PERR_SC"
    return concern(
        last.log.ratio,
        last.pvalue,
        f"Among those who died, the rate in the last {timing.words(_MONTH)} at risk is "
        f"{_times(last)} their earlier rate. People who are dying seldom start treatment, so "
        "these extra events fall mostly in the controls' post period.",
        f"{step}.",
        Remedy(cohort={"before_death": window}, model=model),
        explains=(
            "pre-index trend",
            "proportional hazards",
            "event dependence",
            "repeat codes",
            "stopping",
        ),
    ).clear()


def _is_excess(found: RateComparison, events: float) -> bool:
    return found.log.ratio >= _HIGH and found.pvalue < _LEVEL and found.excess >= _MATTERS * events


def _leading(stretches: Iterable[RateComparison], ratio: float) -> int:
    """Count the stretches, from the first on, whose rate is clearly above some ratio."""
    return len([*takewhile(lambda each: each.log.ratio > ratio and each.pvalue < 0.05, stretches)])


def _smaller_group(timing: Timing) -> float:
    return float(timing.cell_events[:, 1].min())


def _times(found: RateComparison) -> str:
    return f"{found.log.ratio:.2g} times" if found.log.ratio < 100 else "over 100 times"
