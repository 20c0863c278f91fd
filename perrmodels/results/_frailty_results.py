"""Results of the conditional frailty model."""

from functools import cached_property
from typing import cast

import pandas as pd

from perrmodels.inference._analysis import FrailtyAnalysis
from perrmodels.paper import _describe as describe
from perrmodels.render._table import Table
from perrmodels.results._cox_results import CoxResults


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
        return analysis.orders()

    def _summary_parts(self, alpha: float) -> tuple[list[Table], list[str]]:
        tables, lines = super()._summary_parts(alpha)
        orders = describe.orders_table(self._strata, self.frailty_variance, self._theta_limits)
        return [*tables, orders], lines
