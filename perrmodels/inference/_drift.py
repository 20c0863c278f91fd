"""The effect if the groups were drifting apart before the index, under two assumptions."""

from dataclasses import dataclass

import numpy as np

from perrmodels._types import Floats
from perrmodels.columns._frame_attrs import DAYS_PER_YEAR
from perrmodels.inference._analysis import Fit
from perrmodels.inference._assemble import fitted
from perrmodels.inference._over_time import contrasts_of, effect_name, on_one_clock
from perrmodels.inference._record import Contrast
from perrmodels.samples._index_time import SHARED_TREND, in_steps, with_index
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._matrix import Column

# A trend is fitted as this many steps in each period. They keep 98% of the information that a
# smooth trend would give.
_STEPS = 8
_OWN = "drift of the treated"
_NOT_FINITE = "There are too few events to estimate a trend for each group."

STEADY, CONTINUED = "steady drift", "prior drift continues"


@dataclass(frozen=True)
class Drifts:
    """The log effects that allow for a drift, and the log `slope` of the prior drift.

    The slope is for a year if the rows are in days, and otherwise for their own unit of time.
    """

    steady: Contrast
    continued: Contrast
    slope: Contrast


def drifts(fit: Fit) -> Drifts:
    """Fit again with each kind of trend."""
    analysis = on_one_clock(fit, "drift()")
    effect = effect_name(analysis)
    split, time = in_steps(with_index(analysis.sample), _STEPS)
    if split.source.unit == "person-days":
        time = time / DAYS_PER_YEAR
    shared = Column(SHARED_TREND, time)
    steady, _ = _with_trends(fit, split, effect, [shared, Column(_OWN, time, treated=True)])

    # With this column at zero all through the post period, the effect is measured from where the
    # prior trend would be at the mean time of the treated group's events.
    counted = (split.treated == 1) & (split.post == 1) & (split.events == 1)
    weights = None if split.weights is None else split.weights[counted]
    before: Floats = (time - np.average(time[counted], weights=weights)) * (split.post == 0)
    trends = [shared, Column("prior trend", before), Column(_OWN, before, treated=True)]
    return Drifts(steady, *_with_trends(fit, split, effect, trends))


def _with_trends(fit: Fit, split: Intervals, effect: str, trends: list[Column]) -> list[Contrast]:
    """Return the effect, and the treated group's own trend."""
    sample = split.with_columns(split.matrix.columns() + trends)
    found = fitted(fit.analysis.on(sample), **fit.options)
    return contrasts_of(*found.sums([[effect], [_OWN]], _NOT_FINITE), fit.df)
