"""Test whether the contrast between the groups drifts as the index time nears."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from perrmodels._options import positive, whole
from perrmodels._types import Floats
from perrmodels.inference._analysis import Fit
from perrmodels.inference._assemble import fitted
from perrmodels.inference._record import Contrast
from perrmodels.inference._wald import effects_frame, wald
from perrmodels.inference.checks._finding import LEVEL
from perrmodels.render._numbers import p_equals
from perrmodels.render._words import Words
from perrmodels.samples._index_time import in_windows, prior_ends, with_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WINDOWS = 100
_WIDEN = "Some window's contrast has no finite estimate. Use wider windows."


@dataclass(frozen=True)
class Pretrend:
    """A test of parallel trends before the index time, also called a pre-trend test.

    It gives the hazard ratio of the treated against the controls in each of the last windows of the
    prior period, divided by the hazard ratio before those windows.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each window, with its ``start`` and ``stop``, counted from the end of the prior
        period, and ``estimate``, ``std_err``, ``ci_low``, ``ci_high`` and ``pvalue``. If the trends
        are parallel, every ratio is 1. For `PERR_SC`, columns with the prefix ``treated_`` give the
        treated group's own rate ratios, within people and with no controls. Those include any trend
        that both groups share.
    statistic : float
        The joint Wald chi-squared.
    df : int
        Its degrees of freedom.
    pvalue : float
        Its p-value.
    prompt_window : float or None
        The value to try for ``prompt_window`` in `match`. It spans the last consecutive windows
        whose ratios differ from 1 in the same direction, at the 5% level. It is None unless the
        joint test is significant too.
    advice : str
        What the pattern may mean, and what to try.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    pvalue: float
    prompt_window: float | None = None
    advice: str = ""
    _in_days: bool = False

    def __repr__(self) -> str:
        test = (
            f"Joint test: chi-squared {self.statistic:.2f} on {self.df} df, {p_equals(self.pvalue)}"
        )
        own = self.table.filter(like="treated_")
        write = partial(pd.DataFrame.to_string, float_format="{:.4g}".format)
        lines = [write(self.table.drop(columns=own.columns)), test]
        if own.size:
            own = own.rename(columns=lambda name: name.removeprefix("treated_"))
            lines += ["", "The treated group's own ratios, within people", write(own)]
        return "\n".join([*lines, *textwrap.wrap(self.advice, 90)])

    def plot(self, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None) -> "Axes":
        """Draw the event-study plot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Words to print in place of "treated", "control", "prior" and "post". The key "time"
            gives the unit of times that are not dates.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._figures import event_study

        words, note = Words.of(labels, ()), f"Joint test: {p_equals(self.pvalue)}"
        return event_study(self.table, note, words.time_axis(self._in_days), words, ax)


def pretrend(fit: Fit, width: float, windows: int) -> Pretrend:
    """Fit all prior events, with the analysis's covariates, strata and clusters."""
    width, windows = positive("width", width), whole("windows", windows, most=_MOST_WINDOWS)
    sample, terms = in_windows(with_index(fit.hazards.everyone), width, windows)
    options = fit.options_for_others
    between = fitted(fit.hazards.of_windows(sample), **options)
    values, covariance = between.sums([pair[1:] for pair in terms], _WIDEN)
    table = _ratios(values, covariance, fit.df)
    if (alone := fit.hazards.of_own_windows(sample)) is not None:
        own = _ratios(*fitted(alone, **options).sums(terms, _WIDEN), fit.df)
        table = table.join(own.add_prefix("treated_"))
    table.insert(0, "start", width * np.arange(-windows, 0))
    table.insert(1, "stop", width * np.arange(1 - windows, 1))
    table.index = pd.RangeIndex(1, windows + 1, name="window")
    statistic, df, pvalue = wald(values, covariance, fit.df)
    everyone = fit.hazards.everyone
    window, advice, cohort = None, "", everyone.source.design.windows
    if pvalue < LEVEL:
        gap = round(max(prior_ends(everyone)[1] - (cohort.lag if cohort else 0), 0), 9)
        window, advice = _advice(table, width, gap)
        if window and gap and cohort is None:
            advice += (
                f" The window includes the time of {gap:g} between the periods: take off any lag."
            )
    return Pretrend(
        table, statistic, df, pvalue, window, advice, everyone.source.unit == "person-days"
    )


def _advice(table: pd.DataFrame, width: float, gap: float) -> tuple[float | None, str]:
    sides = (np.sign(np.log(table["estimate"])) * (table["pvalue"] < LEVEL)).to_numpy()[::-1]
    run = int(np.cumprod((sides == sides[0]) & (sides != 0)).sum())
    if not run:
        return None, "The last window does not stand out: the groups may be drifting apart."
    window = run * width + gap
    if sides[0] < 0:
        text = (
            "Events may put treatment off (delay it), or people may be in hospital. If the row "
            f"'repeat codes' of check() shows no stays, leave that time out with gap={window:g}."
        )
    else:
        text = (
            "Events may bring treatment forward. But codes on the index day, worsening illness "
            "and a drift look much the same, and with those causes the weights for prompting add "
            "bias. If check() finds a short spike, report match(events=, "
            f"prompt_window={window:g}) as a second estimate. Do not use gap=."
        )
    if run == len(table):
        text += " Every window stands out, so look further back: it may be a drift."
    return window, text


def _ratios(values: Floats, covariance: Floats, df: float) -> pd.DataFrame:
    pairs = zip(values, np.sqrt(np.diag(covariance)), strict=True)
    return effects_frame([Contrast(value, error, df) for value, error in pairs], "ratio", 0.05)
