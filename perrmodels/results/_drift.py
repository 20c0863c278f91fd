"""The effect under different assumptions about a trend before the index."""

from dataclasses import asdict, replace

from perrmodels._effect import Effect
from perrmodels.inference._analysis import Fit
from perrmodels.inference._drift import CONTINUED, STEADY, drifts
from perrmodels.inference._wald import effect_of
from perrmodels.paper._effects_table import Style
from perrmodels.paper._table_columns import Entry
from perrmodels.render._words import Words
from perrmodels.results._derived import Derived
from perrmodels.results._exports import Labels

_AS_FITTED = (
    "These rows are a sensitivity analysis, and do not replace the estimate: the data can seldom "
    "tell which is right. 'As fitted' is right if the groups were not drifting apart, or if a "
    "temporary illness prompted treatment and lasted as long after the index as before it."
)
_STEADY = (
    "'Steady drift' gives each group a log-linear trend through both periods. It is right if they "
    "drift apart at a steady pace, and is not biased by such a temporary illness. If the effect "
    "changes over time, this row is nearer the effect at the start of treatment."
)
_CONTINUES = (
    "'Prior drift continues' carries each group's prior trend on past the index. It is right under "
    "a steady drift, whether or not the effect changes, but far off if the trend was a temporary "
    "illness. Before the index, the ratio between the groups changed by a factor of {} {}."
)


class Drift(Derived, family="drift"):
    """The effect if the trends are not parallel, from ``drift``. It is a `Comparison`."""

    @property
    def slope(self) -> Effect:
        """The factor by which the ratio between the groups changed in a year of the prior period.

        If the times are plain numbers, it is the factor for one unit of time.
        """
        return Effect(**self._figure("slope"))


def drift(whole: Entry, fit: Fit, labels: Labels, min_cell: int | None) -> Drift:
    """Estimate the effect under each assumption, and make a row of each."""
    found = drifts(fit)
    slope = effect_of(found.slope, "ratio")
    span = "a year"
    if fit.analysis.sample.source.unit != "person-days":
        unit = Words.of(labels).time(in_days=False)
        span = f"in one unit of time ({unit})" if unit else "in one unit of time"
    # A slope for a short unit is very near 1, and needs more decimals.
    digits = next((n for n in range(2, 8) if slope.ci_high - slope.ci_low > 10.0 ** (1 - n)), 8)
    rows = {
        "as fitted": (whole.contrasts["effect"], _AS_FITTED),
        STEADY: (effect_of(found.steady, "ratio"), _STEADY),
        CONTINUED: (
            effect_of(found.continued, "ratio"),
            _CONTINUES.format(Style(digits).interval(slope), span),
        ),
    }
    bare = replace(whole, cells=None, record=None, sources=(whole,), made_by="drift")
    entries = [
        replace(bare, label=label, contrasts={"effect": effect}, remark=remark)
        for label, (effect, remark) in rows.items()
    ]
    return Drift._of(entries, labels, min_cell, slope=asdict(slope))
