"""The members that statsmodels' results have, and those that maketables looks for."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels.inference._record import Record
from perrmodels.inference._wald import critical, two_sided


class Coefficients:
    """Coefficients and their tests, by the normal distribution or, for the jackknife, by t."""

    _record: Record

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
        """The coefficients divided by their standard errors."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the coefficients."""
        return two_sided(self.tvalues, self._record.df)

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._record.outcome

    @property
    def nobs(self) -> int | None:
        """The number of rows in the fit; None if it is masked, or if there were none."""
        return self._record.nobs

    @property
    def llf(self) -> float:
        """The log-likelihood: partial for Cox models, marginal with frailties, else Poisson."""
        return self._record.llf

    @property
    def cov_type(self) -> str:
        """The variance in use: "cluster", "jackknife" or "nonrobust"."""
        return self._record.cov_type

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
        margin = critical(alpha, self._record.df) * self.bse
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
        """Test linear combinations jointly: by chi-squared, or F for a jackknife.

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

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._coefficients(0.05)

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._record.variance, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"] if self._record.n_clusters is None else ["N", "n_clusters"]

    def __maketables_stat__(self, key: str) -> Any:
        record = self._record
        return {"N": record.nobs, "n_clusters": record.n_clusters, "ll": record.llf}.get(key)

    def _coefficients(self, alpha: float) -> pd.DataFrame:
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.concat(columns, axis=1).set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @cached_property
    def _contrasts(self) -> Any:
        """Statsmodels' own results. Only two methods are used, as the rest need its own models."""
        from statsmodels.base.model import LikelihoodModelResults

        record = self._record
        names = SimpleNamespace(cov_names=list(record.names), param_names=list(record.names))
        inner = LikelihoodModelResults(
            SimpleNamespace(data=names), record.params, record.covariance
        )
        inner.use_t = record.df < np.inf
        inner.df_resid = record.df if inner.use_t else (record.nobs or 0) - len(record.names)
        return inner
