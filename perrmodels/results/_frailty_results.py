"""Results of the frailty models."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import cast

import pandas as pd

from perrmodels._effect import Effect
from perrmodels._errors import EstimationError
from perrmodels.inference._analysis import FrailtyAnalysis
from perrmodels.inference._wald import effect_of
from perrmodels.paper import _describe as describe
from perrmodels.paper._study import Findings
from perrmodels.render._table import Table
from perrmodels.render._words import Words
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
        """The 95% interval of `frailty_variance`; NaN if that was fixed.

        It is a profile likelihood interval for `PERR_CF`, and a Wald interval on a log scale for
        `PERR_JF`.
        """
        return self._theta_limits

    @property
    def strata(self) -> pd.DataFrame:
        """For each event order, the ``people`` ever at risk of it, and the ``events``."""
        return self._strata.copy()

    @cached_property
    def _theta_limits(self) -> tuple[float, float]:
        return self._limits["theta"]

    @cached_property
    def _limits(self) -> dict[str, tuple[float, float]]:
        fit = self._live("frailty_interval")
        return cast(FrailtyAnalysis, fit.analysis).limits(fit)

    @cached_property
    def _strata(self) -> pd.DataFrame:
        analysis = cast(FrailtyAnalysis, self._live("strata").analysis)
        return analysis.orders()

    def _summary_parts(self, alpha: float, words: Words) -> tuple[list[Table], list[str]]:
        tables, lines = super()._summary_parts(alpha, words)
        if self._record.min_cell:
            return tables, [*self._frailty_lines(), *lines]
        return [*tables, describe.orders_table(self._strata, self._frailty_lines())], lines

    def _findings(self, checks: bool, words: Words) -> Findings:
        findings = replace(super()._findings(checks, words), lines=self._frailty_lines())
        if self._record.min_cell:
            return findings
        orders = {"People and events by event order.": describe.orders_table(self._strata, [])}
        return replace(findings, tables=orders)

    def _frailty_lines(self) -> list[str]:
        limits = self._theta_limits
        return [
            describe.parameter_line("Frailty variance", self.frailty_variance, limits, "profile ")
        ]


class JointResults(FrailtyResults, family="joint"):
    """The results of `PERR_JF`. The coefficients of the hazard of death begin with ``death:``."""

    _STORED = (*FrailtyResults._STORED, "power_limits")

    @property
    def frailty_power(self) -> float:
        """The frailty's power in the hazard of death; NaN if it has no estimate."""
        return self._record.extra["power"]

    @property
    def frailty_power_interval(self) -> tuple[float, float]:
        """The 95% interval of `frailty_power`: NaN if it was fixed, infinite if not identified."""
        return self._power_limits

    @property
    def death_effect(self) -> Effect:
        """The groups' hazard ratio of death, at the same frailty, with the fields of `effect`.

        It compares the groups after the index only, so it is not corrected for unmeasured
        confounding.
        """
        if "death" not in self._record.contrasts:
            raise EstimationError(
                "The hazard ratio of death has no single, finite estimate: a group has no deaths, "
                "the power has no estimate, or death_terms does not hold the treatment once."
            )
        return DeathEffect(**asdict(effect_of(self._record.contrasts["death"], "ratio")))

    @cached_property
    def _power_limits(self) -> tuple[float, float]:
        return self._limits["power"]

    def _frailty_lines(self) -> list[str]:
        return [
            describe.parameter_line("Frailty variance", self.frailty_variance, self._theta_limits),
            describe.parameter_line("Its power in death", self.frailty_power, self._power_limits),
        ]


class DeathEffect(Effect):
    """An `Effect` that prints with its caveat."""

    def __str__(self) -> str:
        return f"{super().__str__()}; after the index only, so hidden confounding stays in it"

    def __repr__(self) -> str:
        return f"<Hazard ratio of death: {self}>"
