"""Test whether the contrast between the groups drifts as the index time nears."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from perrmodels._errors import DataWarning, EstimationError
from perrmodels._options import positive, whole
from perrmodels.inference._analysis import Fit
from perrmodels.inference._assemble import run
from perrmodels.inference._effect import effects_frame, wald
from perrmodels.inference._record import Contrast
from perrmodels.render._numbers import p_equals
from perrmodels.samples._index_time import in_windows, with_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WINDOWS = 100


@dataclass(frozen=True)
class Pretrend:
    """The groups' hazard ratio in the last windows of the prior period, over that before them.

    Attributes
    ----------
    table : pandas.DataFrame
        For each window its ``start`` and ``stop``, counted from the end of the prior period, and
        the fields of an effect. With no trend every ratio is 1.
    statistic : float
        The joint Wald chi-squared.
    df : int
        Its degrees of freedom.
    pvalue : float
        Its p-value.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    pvalue: float

    def __repr__(self) -> str:
        test = (
            f"Joint test: chi-squared {self.statistic:.2f} on {self.df} df, {p_equals(self.pvalue)}"
        )
        return f"{self.table.to_string(float_format='{:.4g}'.format)}\n{test}"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the event-study plot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._figures import event_study

        return event_study(self.table, f"Joint test: {p_equals(self.pvalue)}", ax)


def pretrend(fit: Fit, width: float, windows: int) -> Pretrend:
    """Fit a Cox model of all prior events, with the analysis's covariates, strata and clusters."""
    width, windows = positive("width", width), whole("windows", windows, most=_MOST_WINDOWS)
    sample, names = in_windows(with_index(fit.hazards.everyone), width, windows)
    # With one index time for all, the baseline absorbs the windows' own terms, as it should.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        record, _ = run(fit.hazards.plain_cox(sample), **fit.options_for_others)
    if not set(names) <= set(record.names):
        raise EstimationError("Some window's contrast has no finite estimate. Use wider windows.")
    where = [record.names.index(name) for name in names]
    values, covariance = record.params[where], record.covariance[np.ix_(where, where)]
    errors = np.sqrt(np.diag(covariance))
    table = effects_frame(list(map(Contrast, values, errors)), "ratio", 0.05)
    table.insert(0, "start", width * np.arange(-windows, 0))
    table.insert(1, "stop", width * np.arange(1 - windows, 1))
    table.index = pd.RangeIndex(1, windows + 1, name="window")
    return Pretrend(table, *wald(values, covariance))
