"""What all results have: statsmodels' members, the effect, a summary, the bootstrap and storage."""

from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from perrmodels._errors import DataError, EstimationError
from perrmodels.report._table import Table
from perrmodels.results import _describe as describe
from perrmodels.results._analysis import Analysis, Fit
from perrmodels.results._assemble import NO_SINGLE_EFFECT, run
from perrmodels.results._effect import Effect, critical, effect_of
from perrmodels.results._record import Contrast, Record

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Results:
    """The results of any model. They come from a model's ``fit`` or from `read_json`.

    Inference is by the normal distribution. A coefficient that was dropped, or that has no finite
    estimate, is not listed; `notes` says why.

    Attributes
    ----------
    model
        The model that was fitted; None for results read from a file or derived from others.
    converged : bool
        Always True: a fit that does not converge raises `EstimationError`.
    """

    converged = True
    _families: ClassVar[dict[str, type["Results"]]] = {}
    _family: ClassVar[str]

    def __init_subclass__(cls, family: str | None = None) -> None:
        if family is not None:
            cls._family, Results._families[family] = family, cls

    def __init__(self, record: Record, fit: Fit | None = None, model: Any = None) -> None:
        self._record, self._fit, self.model = record, fit, model

    def __repr__(self) -> str:
        effect = self.effect if "effect" in self._record.contrasts else "no single effect"
        return f"<{self._record.method.name} results: {effect}>"

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._record.params, index=list(self._record.names), copy=True)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        variances = np.maximum(np.diag(self._record.covariance), 0)
        return pd.Series(np.sqrt(variances), index=list(self._record.names))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the coefficients."""
        return 2 * ndtr(-self.tvalues.abs())

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._record.nobs

    @property
    def llf(self) -> float:
        """The log-likelihood: partial for Cox models, and Poisson at the fitted rates for counts."""
        return self._record.llf

    @property
    def cov_type(self) -> str:
        """The variance in use: "cluster" or "nonrobust"."""
        return self._record.cov_type

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or needs care, as the summary lists it."""
        return self._record.notes

    @property
    def effect(self) -> Effect:
        """The effect: ``estimate``, ``std_err``, ``ci_low``, ``ci_high`` and ``pvalue``."""
        return effect_of(self._effect, self._record.method.scale)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Returns
        -------
        pandas.DataFrame
        """
        names = list(self._record.names)
        return pd.DataFrame(self._record.covariance, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald confidence limits for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.
        """
        margin = critical(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear combinations of the coefficients, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, for example ``"treated + treated:post = 0"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._contrasts.t_test(r_matrix)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear combinations of the coefficients jointly, by chi-squared.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, for example ``"treated = 0, post = 0"``.
        scalar : bool
            Whether the statistic is a number, or a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._contrasts.wald_test(r_matrix, scalar=scalar)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the effect, the cells, the coefficients and the assumptions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or leave it at the end of a notebook cell.
        """
        from perrmodels.report._summary import ModelSummary

        record, method = self._record, self._record.method
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        tables, lines = self._summary_parts(alpha)
        return ModelSummary(
            f"{method.name}: {method.title}",
            [
                describe.effect_table(record, alpha),
                *tables,
                describe.coefficient_table(pd.concat(columns, axis=1), alpha),
            ],
            [*describe.fit_lines(record), *lines, *record.notes, describe.assumption_line(record)],
        )

    @property
    def _effect(self) -> Contrast:
        if "effect" not in self._record.contrasts:
            raise EstimationError(NO_SINGLE_EFFECT)
        return self._record.contrasts["effect"]

    @cached_property
    def _contrasts(self) -> Any:
        """Statsmodels' own results, wrapped since their other methods need its kind of model."""
        from statsmodels.base.model import LikelihoodModelResults

        record = self._record
        names = SimpleNamespace(cov_names=list(record.names), param_names=list(record.names))
        inner = LikelihoodModelResults(
            SimpleNamespace(data=names), record.params, record.covariance
        )
        inner.df_resid = record.nobs - len(record.names)
        return inner

    def _summary_parts(self, alpha: float) -> tuple[list[Table], list[str]]:
        """Return the tables and lines that this family adds to the summary."""
        return [], []

    def _live(self, what: str) -> Fit:
        if self._fit is None:
            raise DataError(
                f"{what} needs the person-level data, which stored results do not hold. "
                "Run it where the model was fitted."
            )
        return self._fit


def results_of(
    analysis: Analysis,
    *,
    cov_type: str | None = None,
    use_correction: bool = False,
    model: Any = None,
) -> Any:
    """Run an analysis, and give it the results class of its family."""
    record, fit = run(analysis, cov_type, use_correction)
    return Results._families[analysis.family](record, fit, model)
