"""Results of a comparison between treated people and controls."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._options import MAX_COLUMNS
from perrmodels.report._table import Table
from perrmodels.results import _describe as describe
from perrmodels.results import _sensitivity as bias
from perrmodels.results._base import Results, results_of
from perrmodels.results._cells import rates_frame, tabulate
from perrmodels.results._effect import effects_frame
from perrmodels.results._record import Cells
from perrmodels.results._scale import scale_tests


class StudyResults(Results):
    """The results of every model but `DRIM`."""

    @property
    def rates(self) -> pd.DataFrame:
        """People, events, person-time and the crude rate with its interval, by group and period.

        The unit of the rates is in ``rates.attrs["unit"]``. Weights enter all but ``people``.
        """
        return rates_frame(self._cells, self._record)

    def effects(self, alpha: float = 0.05, by: str | None = None) -> pd.DataFrame:
        """Tabulate the prior contrast, the post contrast and the effect.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        by : str, optional
            A column of the data. The contrasts are then standardised to the treated group's
            post-period rows at each of its levels. They differ between levels only as far as the
            formula lets them, as with ``treated * post * sex``.

        Returns
        -------
        pandas.DataFrame
            Rows "prior", "post" and "effect", within each level of `by`, and the fields of
            `effect` as columns. A contrast that the model cannot estimate is NaN.
        """
        scale = self._record.method.scale
        names = ["prior", "post", "effect"] if self._cells.has_periods else ["effect"]
        if by is None:
            found = [self._record.contrasts.get(name) for name in names]
            return effects_frame(found, scale, alpha).set_axis(pd.Index(names, name="contrast"))
        fit = self._live("effects(by=...)")
        levels = fit.analysis.sample.levels(by).remove_unused_categories()
        if len(levels.categories) > MAX_COLUMNS:
            raise DataError(
                f"by={by!r} has {len(levels.categories):,} levels, and the limit is "
                f"{MAX_COLUMNS:,}. Group them first."
            )
        self._warn_about_levels(by, levels)
        found = [
            fit.contrast(name, levels.codes == code)
            for code in range(len(levels.categories))
            for name in names
        ]
        index = pd.MultiIndex.from_product([list(levels.categories), names], names=[by, "contrast"])
        frame = effects_frame(found, scale, alpha).set_axis(index)
        unknown = frame["estimate"].xs("effect", level="contrast").isna()
        if unknown.any():
            warn(
                f"There is no single, finite effect where {by} is {first_few(unknown.index[unknown])}: "
                "a cell lacks rows or events there, or a Cox model's effect varies within it."
            )
        return frame

    def sensitivity(self, u: Any = None, d: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effect if the common trend fails by given amounts.

        Parameters
        ----------
        u : float or sequence of float, optional
            For a ratio. Untreated, the treated group's rate would have changed by `u` times the
            controls' factor, so the effect is divided by `u`. The default is 0.8 to 1.2.
        d : float or sequence of float, optional
            For a difference. It would have changed by the controls' amount plus `d`, in the unit
            of the rates, so `d` is subtracted.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``u`` or ``d``, ``estimate``, ``ci_low``, ``ci_high`` and ``pvalue``.
        """
        scale = self._record.method.scale
        return bias.sensitivity(self._effect, scale, bias.bias_values(scale, u, d), alpha)

    def tipping_point(self) -> bias.TippingPoint:
        """Find how large a bias would explain the finding away.

        Returns
        -------
        TippingPoint
            The values of `u` or `d` at which the ``estimate``, and the 95% confidence ``limit``
            nearer the null, reach the null.
        """
        return bias.tipping_point(self._effect, self._record.method.scale)

    def scale_test(self) -> pd.DataFrame:
        """Test whether the common trend can hold as a ratio and as a difference at once.

        It can only if the controls' rate did not change, or the groups' prior rates were equal.
        Rejecting both means that at most one of PERR and PERD is causal; it does not say which.
        Rate models test their own adjusted terms, and Cox models the crude rates.

        Returns
        -------
        pandas.DataFrame
            A Wald ``statistic``, ``df`` and ``pvalue`` for each equality, and in the row
            "both scales" the one with the larger p-value.
        """
        self._need_periods("scale_test()")
        return self._scale_tests.copy()

    def conventional(self) -> "StudyResults":
        """Fit the analysis that takes the groups to be exchangeable.

        Returns
        -------
        StudyResults
            The post period alone, with the same covariates, weights, clusters and variance.
        """
        if not self._cells.has_periods:
            return self
        fit = self._live("conventional()")
        options = {} if fit.analysis.has_random_effects else fit.options
        results: StudyResults = results_of(fit.analysis.conventional(), **options)
        return results

    @cached_property
    def _cells(self) -> Cells:
        return tabulate(self._live("rates"))

    @cached_property
    def _scale_tests(self) -> pd.DataFrame:
        return scale_tests(self._live("scale_test()"), self._cells)

    def _need_periods(self, what: str) -> None:
        if not self._cells.has_periods:
            raise DataError(f"{what} needs a prior and a post period, and this model has one.")

    def _summary_parts(self, alpha: float) -> tuple[list[Table], list[str]]:
        table = describe.cells_table(self._record, self._cells, alpha)
        return [table], describe.follow_up_lines(self._cells)

    def _warn_about_levels(self, by: str, levels: pd.Categorical) -> None:
        design = self._live("effects(by=...)").analysis.design
        if design.core[design.effect].all():
            warn(
                f"The formula has no effect modifier, so every level of {by!r} gets the same "
                f"effect. For one effect a level, multiply the design terms by {by}."
            )
        if missing := int(np.count_nonzero(levels.codes < 0)):
            warn(f"{by!r} is missing in {counted(missing, 'row')}, which belong to no level.")
