"""The effect in each window of the time since the index."""

from dataclasses import asdict, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from perrmodels.inference._analysis import Fit
from perrmodels.inference._over_time import effects_over_time
from perrmodels.inference._subgroups import InteractionTest
from perrmodels.paper._masks import Masks
from perrmodels.paper._table_columns import Entry, own_entry
from perrmodels.render._numbers import p_equals
from perrmodels.render._words import Words
from perrmodels.results._derived import Derived
from perrmodels.results._exports import Labels, smallest
from perrmodels.samples._index_time import cohort_windows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADING = "Time since the index"


class OverTime(Derived, family="over time"):
    """The effect in each window since the index, from ``over_time``. It is a `Comparison`."""

    @property
    def test(self) -> InteractionTest:
        """The joint Wald test that the effect is the same in every window."""
        return InteractionTest(**self._figure("test"))

    def plot(self, ax: "Axes | None" = None, *, labels: Labels = None) -> "Axes":  # type: ignore[override]
        """Draw the event-study figure: the contrast in each window before and after the index.

        Every point is relative to the contrast over the whole prior period. So the points before
        the index should lie near 1, and those after it are the effects.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._figures import both_periods

        words, edges = self._styled(labels).words, self._figure("edges")
        after = self.estimates.assign(start=edges[:-1], stop=edges[1:])
        axis = f"{words.time_axis(self._figure('in_days'))} since the index"
        note = f"Effect; all equal: {p_equals(self.test.pvalue)}"
        return both_periods(pd.DataFrame(self._figure("before")), after, note, axis, words, ax)

    def _can_plot(self, masks: Masks) -> bool:
        """Tell whether a report may show the figure.

        Its windows before the index were checked only against this table's `min_cell`, so a report
        with a stricter limit may not.
        """
        is_masked = any("effect" in masks.of(entry) for entry in self._entries)
        is_stricter = masks.ledger.least > (self._style.min_cell or 0)
        return bool(self._figures) and not (is_masked or is_stricter)


def over_time(whole: Entry, fit: Fit, cuts: Any, labels: Labels, min_cell: int | None) -> OverTime:
    """Estimate the windows' effects, and make a row of each."""
    assert whole.record is not None
    found, source = effects_over_time(fit, cuts), fit.analysis.sample.source
    in_days = source.unit == "person-days"
    unit = Words.of(labels).time(in_days)
    names = [f"{start:.10g} to {stop:.10g}" for start, stop in pairwise(found.edges[:-1])]
    names.append(f"over {found.edges[-2]:.10g}")
    remark = "Each window's effect is measured against the whole prior period."
    if cohort_windows(fit.hazards.sample) is None:
        remark += " The index is taken to be the start of each person's post period."
    bare = replace(whole.record, names=(), params=np.zeros(0), covariance=np.zeros((0, 0)), flow=())
    shared = {"heading": _HEADING, "by": _HEADING, "interaction": found.test.pvalue}
    entries = [
        replace(
            own_entry(
                f"{name} {unit}".strip(), replace(bare, contrasts={"effect": effect}), cells, 0.05
            ),
            is_double=True,
            sources=(whole,),
            remark=remark,
            made_by="window",
            **shared,  # type: ignore[arg-type]
        )
        for name, effect, cells in zip(names, found.effects, found.cells, strict=True)
    ]
    before = found.before
    if before.empty or before["fewest"].min() < (smallest(min_cell) or 0):
        before = pd.DataFrame(columns=["fewest"])
    return OverTime._of(
        entries,
        labels,
        min_cell,
        test=asdict(found.test),
        edges=found.edges.tolist(),
        in_days=in_days,
        before=before.drop(columns="fewest").to_dict("list"),
    )
