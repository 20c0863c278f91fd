"""The effect in windows of the time since the index."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._options import positive
from perrmodels._types import Floats
from perrmodels.inference._analysis import Fit, HazardAnalysis
from perrmodels.inference._assemble import fitted
from perrmodels.inference._cells import tabulate
from perrmodels.inference._record import NO_SINGLE_EFFECT, Cells, Contrast
from perrmodels.inference._subgroups import InteractionTest
from perrmodels.inference._wald import effects_frame, wald
from perrmodels.samples import _index_time as index_time
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._matrix import Column

_MOST_CUTS = 50
# The windows of the figure's prior period, and of the test for a trend.
_WINDOWS = 4
_NOT_FINITE = "Some window's effect has no finite estimate. Use fewer cuts."


@dataclass(frozen=True)
class EffectsOverTime:
    """The effect in each window of the post period, and the test that they are equal.

    Attributes
    ----------
    edges
        The windows' bounds, from the start of the post period to about the end of follow-up.
    cells
        Each window's events and person-time.
    before
        For each window of the prior period its ``start`` and ``stop``, the fields of an effect,
        and the ``fewest`` events that a group has in it. Empty if there are too few.
    """

    edges: Floats
    effects: list[Contrast]
    cells: list[Cells]
    test: InteractionTest
    before: pd.DataFrame


def on_one_clock(fit: Fit, what: str) -> HazardAnalysis:
    """Return the analysis, if it is of all events in two periods, with their times."""
    analysis = fit.analysis
    if not isinstance(analysis, HazardAnalysis):
        raise DataError(f"{what} needs the times of events. Fit PERR_SC or PERR_AG to intervals.")
    if analysis.sample.source.period is None or not analysis.method.traits.has_one_clock:
        raise DataError(
            f"{what} needs a model of all events in both periods, and {analysis.method.name} is "
            "not one. Fit PERR_SC or PERR_AG."
        )
    return analysis


def effect_name(analysis: HazardAnalysis) -> str:
    """Return the name of the one coefficient that is the effect."""
    matrix = analysis.sample.matrix
    if not matrix.core[matrix.effect].all():
        raise EstimationError(f"{NO_SINGLE_EFFECT} Or fit the model to one level at a time.")
    return matrix.names[int(matrix.effect.argmax())]


def effects_over_time(fit: Fit, cuts: Any) -> EffectsOverTime:
    """Fit again, with the post period cut at some times since the index."""
    analysis = on_one_clock(fit, "over_time()")
    effect, sample = effect_name(analysis), analysis.sample
    edges = _edges(sample, cuts)
    count = len(edges) - 1
    split, window = index_time.post_windows(sample, edges[1:-1])
    for empty in np.flatnonzero(index_time.lacks_events(split, window, count)):
        raise DataError(
            f"A group has no events between {edges[empty]:g} and {edges[empty + 1]:g} after the "
            "index, so the effect there has no finite estimate. Use fewer cuts, or move them."
        )
    split, terms = index_time.with_window_terms(split, window, count)
    found = fitted(analysis.on(split), **fit.options)
    values, covariance = found.sums([[effect], *([effect, own] for _, own in terms)], _NOT_FINITE)
    steps = np.diff(np.eye(count), axis=0)
    test = InteractionTest(*wald(steps @ values, steps @ covariance @ steps.T, fit.df))
    cells = [_counted(fit, split.take(window == each).one_period(1)) for each in range(count)]
    effects = contrasts_of(values, covariance, fit.df)
    return EffectsOverTime(edges, effects, cells, test, _before_the_index(fit))


def trend_in_effect(fit: Fit) -> tuple[float, float]:
    """Test whether the effect rises or falls with the time since the index.

    The post period is cut into windows of about equal person-time. Returns the chi-squared of a
    log-linear trend through them, and its p-value.
    """
    analysis = on_one_clock(fit, "This check")
    sample = analysis.sample
    edges = index_time.equal_shares(*_since_index(sample, post=1), _WINDOWS)
    split, window = index_time.post_windows(sample, edges)
    shared, own, rank = "window", f"{sample.source.treatment}:window", window.astype(np.float64)
    trends = [Column(shared, rank, post=True), Column(own, rank, treated=True, post=True)]
    cov_type = "jackknife" if fit.options["cov_type"] == "jackknife" else "cluster"
    found = fitted(
        analysis.on(split.with_columns(split.matrix.columns() + trends)), cov_type, False
    )
    refusal = "There are too few events after the index to see whether the effect changes."
    statistic, _, pvalue = wald(*found.sums([[own]], refusal), fit.df)
    return statistic, pvalue


def contrasts_of(values: Floats, covariance: Floats, df: float) -> list[Contrast]:
    """Give each value its standard error."""
    errors = np.sqrt(np.diag(covariance))
    return [Contrast(float(v), float(e), df) for v, e in zip(values, errors, strict=True)]


def _counted(fit: Fit, window: Intervals) -> Cells:
    """Count a window's events and time. People are left out, since the windows share them."""
    analysis = replace(fit.analysis, sample=window, everyone=window)  # type: ignore[type-var]
    cells = tabulate(replace(fit, analysis=analysis))
    unknown: dict[str, Any] = dict.fromkeys(
        ("people", "deaths", "follow_up", "spread"), np.full(2, np.nan)
    )
    return replace(cells, least_events=np.fmin(cells.least_events, cells.people), **unknown)


def _outer(time: float, window: float | None) -> float:
    """Return the window's length if `time` equals it. Otherwise round `time`.

    An exact time could be that of one person, and must not be published.
    """
    if window is not None and np.isclose(time, window):
        return window
    return float(f"{time:.2g}")


def _since_index(sample: Intervals, *, post: int) -> tuple[Floats, Floats]:
    """Return the starts and stops of one period's rows, as times since the index."""
    rows = sample.post == post
    zero = index_time.index_of(sample)[sample.people.codes[rows]]
    return sample.start[rows] - zero, sample.stop[rows] - zero


def _edges(sample: Intervals, cuts: Any) -> Floats:
    """Check the cuts, and add the start and the end of the post period."""
    is_many = isinstance(cuts, list | tuple | range | np.ndarray | pd.Series | pd.Index)
    given = list(cuts) if is_many else [cuts]
    if not 0 < len(given) <= _MOST_CUTS:
        raise DataError(f"cuts must hold from 1 to {_MOST_CUTS} times, such as [56, 182].")
    times = [positive("Each of the cuts", cut) for cut in given]
    if any(later <= earlier for earlier, later in pairwise(times)):
        raise DataError(f"cuts must increase, and {times} do not.")
    cohort = index_time.cohort_windows(sample)
    first, last = cohort.lag if cohort else 0.0, _since_index(sample, post=1)[1].max()
    if times[0] <= first or times[-1] >= last * (1 - 1e-9):
        unit = "days" if sample.source.unit == "person-days" else "the unit of the rows"
        raise DataError(
            f"cuts must lie within the post period, which runs from {first:g} to {last:g} after "
            f"the index, in {unit}. Leave out its start and its end."
        )
    return np.array([first, *times, max(_outer(last, cohort.post if cohort else None), times[-1])])


def _before_the_index(fit: Fit) -> pd.DataFrame:
    """Cut the prior period into as many windows as its events allow."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        sample = index_time.with_index(fit.hazards.sample)
    for count in range(_WINDOWS, 1, -1):
        with suppress(EstimationError):
            return _prior_contrasts(fit, sample, count)
    return pd.DataFrame()


def _prior_contrasts(fit: Fit, sample: Intervals, count: int) -> pd.DataFrame:
    """Contrast the groups in each window, as `pretrend` does, but against the whole prior period.

    That is what the effects after the index are measured against, so one figure can hold both.
    """
    start, stop = _since_index(sample, post=0)
    edges = index_time.equal_shares(start, stop, count)
    split, window = index_time.prior_windows(sample, index_time.index_of(sample), edges)
    if index_time.lacks_events(split, window, count).any():
        raise EstimationError(_NOT_FINITE)
    events = np.bincount(2 * window + split.treated, split.events).reshape(count, 2)
    split, terms = index_time.with_window_terms(split, window, count)
    found = fitted(fit.hazards.of_windows(split), **fit.options_for_others)
    values, covariance = found.sums([[own] for _, own in terms], _NOT_FINITE)
    # A window counts in the prior period's contrast by about its precision.
    precision = 1 / (1 / events).sum(axis=1)
    centred = (np.eye(count) - precision / precision.sum())[:, 1:]
    effects = contrasts_of(centred @ values, centred @ covariance @ centred.T, fit.df)
    cohort = index_time.cohort_windows(sample)
    first = min(-_outer(-start.min(), cohort.prior if cohort else None), edges[0])
    return effects_frame(list(effects), "ratio", 0.05).assign(
        start=[first, *edges], stop=[*edges, -_outer(-stop.max(), None)], fewest=events.min(axis=1)
    )
