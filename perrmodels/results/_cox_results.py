"""Results of the Cox models."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from perrmodels._errors import DataError
from perrmodels.inference._curves import cumulative_events
from perrmodels.inference.checks import _cox_diagnostics as diagnostics
from perrmodels.inference.checks._pretrend import Pretrend, pretrend
from perrmodels.paper._study import Findings
from perrmodels.render._words import Words
from perrmodels.results._exports import Labels
from perrmodels.results._two_group_results import StudyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoxResults(StudyResults, family="hazards"):
    """The results of `PERR_AG`, `PEHR`, `ConventionalCox`, and `PERR_SC` on intervals."""

    _STORED = (*StudyResults._STORED, "curves")

    def pretrend(self, width: float, windows: int) -> Pretrend:
        """Test for parallel trends before the index time (a pre-trend test).

        It tests whether the hazard ratio between the groups changes as the index time nears. That
        happens, for example, if events bring treatment forward or delay it. The test fits a Cox
        model of all prior events, with the same covariates. For `PERR_SC` the comparison is within
        people, and the treated group's own ratios are added, like the pre-exposure window of a
        self-controlled case series.

        Parameters
        ----------
        width : float
            The length of each window, in the unit of the intervals.
        windows : int
            How many windows to cut from the end of the prior period. Some time must remain before
            them, as the reference.

        Returns
        -------
        Pretrend
            Each window's contrast against the earlier time, the joint test, and a ``plot``.
        """
        self._cells.need_periods("pretrend()")
        return pretrend(self._live("pretrend()"), width, windows)

    def plot_cumulative(self, ax: "Axes | None" = None, *, labels: Labels = None) -> "Axes":
        """Draw each group's mean cumulative events, with 95% bands and the numbers at risk.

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
        from perrmodels.paper._plots import plot_cumulative

        return plot_cumulative(self._curves, self._record, Words.of(labels, ()), ax)

    def ph_test(self, transform: str = "km", *, robust: bool = False) -> pd.DataFrame:
        """Test proportional hazards, by the score test of R's ``cox.zph``.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time against which each coefficient may drift.
        robust : bool
            Use the clustered variance of the score. R does not, and its test then rejects too
            often if people differ in ways that the model leaves out.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term, and for all in the row "GLOBAL".
        """
        return diagnostics.ph_test(self._live("ph_test()"), self._record, transform, robust)

    def residuals(self, kind: str = "score") -> pd.DataFrame:
        """Return score or Schoenfeld residuals, unweighted, as R's ``residuals.coxph`` does.

        Parameters
        ----------
        kind : {"score", "schoenfeld"}
            Score residuals have a row for each interval, Schoenfeld residuals for each event.

        Returns
        -------
        pandas.DataFrame
            A column for each coefficient, indexed as the data were, in order of person and time.
        """
        return diagnostics.residuals(self._live("residuals()"), self._record, kind)

    def baseline_cumulative_hazard(self) -> pd.DataFrame:
        """Return the cumulative hazard with every term at zero: R's ``basehaz(centered=FALSE)``.

        Returns
        -------
        pandas.DataFrame
            ``time`` and ``cumulative_hazard`` at each event time, and ``stratum`` if there are any.
        """
        return diagnostics.baseline(self._live("baseline_cumulative_hazard()"))

    @cached_property
    def _curves(self) -> pd.DataFrame:
        self._cells.need_periods("plot_cumulative()")
        return cumulative_events(self._live("plot_cumulative()").hazards.everyone)

    def _findings(self, checks: bool, words: Words) -> Findings:
        findings = super()._findings(checks, words)
        # Cumulative events need an index time, which some data do not give.
        with suppress(DataError):
            return replace(findings, curves=self._curves)
        return findings
