"""Results of the conditional frailty model."""

from abc import abstractmethod
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from perrmodels.inference._analysis import HazardAnalysis
from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table
from perrmodels.results._cox_results import CoxResults


class FrailtyAnalysis(HazardAnalysis):
    """An analysis with a frailty variance, and a stratum for each event order."""

    @abstractmethod
    def theta_limits(self, theta: float) -> tuple[float, float]:
        """Return the 95% profile interval around the estimate, or NaN if theta was fixed."""


class FrailtyResults(CoxResults, family="frailty"):
    """The results of `PERR_CF`.

    `ph_test`, `residuals` and `baseline_cumulative_hazard` take each person's estimated frailty
    as known, as R does.
    """

    _STORED = (*CoxResults._STORED, "strata", "theta_limits")

    @property
    def frailty_variance(self) -> float:
        """The variance, theta, of the gamma frailty."""
        return self._record.extra["theta"]

    @property
    def frailty_interval(self) -> tuple[float, float]:
        """The 95% profile-likelihood interval of `frailty_variance`; NaN if that was fixed."""
        return self._theta_limits

    @property
    def strata(self) -> pd.DataFrame:
        """For each event order, the ``people`` ever at risk of it, and the ``events``."""
        return self._strata.copy()

    @cached_property
    def _theta_limits(self) -> tuple[float, float]:
        analysis = cast(FrailtyAnalysis, self._live("frailty_interval").analysis)
        return analysis.theta_limits(self.frailty_variance)

    @cached_property
    def _strata(self) -> pd.DataFrame:
        analysis = cast(FrailtyAnalysis, self._live("strata").analysis)
        sample, labels = analysis.sample, analysis.stratum_labels()
        order = np.minimum(sample.earlier_events(by_period=False), len(labels) - 1)
        arrives = sample.firsts(by_period=False) | (np.diff(order, prepend=0) > 0)
        counts = {
            name: np.bincount(order[rows], minlength=len(labels))
            for name, rows in (("people", arrives), ("events", sample.events == 1))
        }
        return pd.DataFrame(counts, index=pd.Index(labels.tolist(), name="order"))

    def _summary_parts(self, alpha: float) -> tuple[list[Table], list[str]]:
        tables, lines = super()._summary_parts(alpha)
        low, high = self._theta_limits
        upper = "no upper limit" if np.isinf(high) else f"{high:.3g}"
        how = "fixed" if np.isnan(low) else f"95% profile interval {low:.3g} to {upper}"
        rows = [
            [order, *map(numbers.amount, counts)] for order, *counts in self._strata.itertuples()
        ]
        note = f"Frailty variance: {self.frailty_variance:.3g} ({how})."
        return [*tables, Table(["Event order", "People", "Events"], rows, notes=[note])], lines
