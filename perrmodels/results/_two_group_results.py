"""Results of a comparison between treated people and controls."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, cast

import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import flag
from perrmodels.inference import _sensitivity as bias
from perrmodels.inference._analysis import HazardAnalysis
from perrmodels.inference._calibrate import Calibrated, calibrate
from perrmodels.inference._cells import rates_frame, tabulate
from perrmodels.inference._record import Cells
from perrmodels.inference._subgroups import effects_by
from perrmodels.inference._wald import effects_frame
from perrmodels.inference.checks._all_checks import run_checks
from perrmodels.inference.checks._scale_test import scale_tests
from perrmodels.paper import _describe as describe
from perrmodels.paper._checks_table import Checks
from perrmodels.paper._report import Findings
from perrmodels.render._table import Table
from perrmodels.results._results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StudyResults(Results):
    """The results of every model but `DRIM`."""

    _STORED: ClassVar[tuple[str, ...]] = ("cells", "scale_tests", "checks")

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
        return effects_by(self._live("effects(by=...)"), by, names, alpha)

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
        return bias.sensitivity(self._record, bias.bias_values(scale, u, d), alpha)

    def tipping_point(self) -> bias.TippingPoint:
        """Find how large a bias would explain the finding away.

        Returns
        -------
        TippingPoint
            The values of `u` or `d` at which the ``estimate``, and the 95% confidence ``limit``
            nearer the null, reach the null.
        """
        return bias.tipping_point(self._record.effect, self._record.method.scale)

    def bias_analysis(
        self, distribution: Any, draws: int = 100_000, seed: int | None = None
    ) -> bias.BiasAnalysis:
        """Widen the interval to include what is believed about the bias.

        Parameters
        ----------
        distribution : scipy.stats distribution
            Of `u` for a ratio, such as ``lognorm(s=0.1)``; of `d` for a difference.
        draws : int
            The number of Monte Carlo draws.
        seed : int, optional
            The source of randomness.

        Returns
        -------
        BiasAnalysis
            The median ``estimate``, and percentile ``ci_low`` and ``ci_high``.
        """
        return bias.bias_analysis(
            self._record.effect, self._record.method.scale, distribution, draws, seed
        )

    def calibrate(
        self, negative_control: "StudyResults", *, independent: bool = False
    ) -> Calibrated:
        """Remove the effect that is seen on an outcome that treatment cannot affect.

        This assumes that both outcomes break the common trend by the same `u` or `d`.

        Parameters
        ----------
        negative_control : StudyResults
            The same analysis of that outcome. Clusters with the same label are taken to be the
            same people, and give the covariance of the two estimates.
        independent : bool
            Take the two to come from different people.

        Returns
        -------
        Calibrated
            The fields of `effect`, with the ``bias`` removed and the ``correlation``.
        """
        if not isinstance(negative_control, StudyResults):
            raise DataError("negative_control must be the results of fitting the control outcome.")
        records, fits = (self._record, negative_control._record), (self._fit, negative_control._fit)
        return calibrate(records, fits, flag("independent", independent))

    def check(self, *, death: str | None = None) -> Checks:
        """Run every check of the assumptions that the data allow.

        Parameters
        ----------
        death : str, optional
            A 0/1 column of the data that marks the rows that end in death; by default ``died``.

        Returns
        -------
        pandas.DataFrame
            A row for each check: its ``statistic`` and ``pvalue``, a ``status`` ("concern",
            "no sign", "not run" or "untestable"), a plain ``reading``, and what to do ``next``.
            "no sign" is no proof that an assumption holds.
        """
        if death is not None:
            self._checks = run_checks(self._record, self._live("check()"), self._cells, death)
        return Checks(self._checks.copy())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the crude rates with their intervals, and the counterfactual dashed.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure, one journal column wide.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.paper._plots import plot_rates

        return plot_rates(self._record, self._cells, ax)

    def plot_sensitivity(self, u: Any = None, d: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the effect against the bias parameter, with its band and tipping point.

        Parameters
        ----------
        u, d : sequence of float, optional
            Values whose range to cover; by default one that holds the tipping point.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure, one journal column wide.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.paper._plots import plot_sensitivity

        return plot_sensitivity(self._record, u, d, ax)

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
        analysis = fit.analysis.conventional()
        family = "hazards" if isinstance(analysis, HazardAnalysis) else "rates"
        kind = cast(type[StudyResults], self._families[family])
        return kind._of(analysis, **fit.options_for_others)

    @cached_property
    def _cells(self) -> Cells:
        return tabulate(self._live("rates"))

    @cached_property
    def _scale_tests(self) -> pd.DataFrame:
        self._cells.need_periods("scale_test()")
        return scale_tests(self._live("scale_test()"), self._cells)

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return run_checks(self._record, self._live("check()"), self._cells)

    def _findings(self, checks: bool) -> Findings:
        findings = replace(super()._findings(checks), cells=self._cells)
        try:
            return replace(findings, checks=self._checks) if checks else findings
        except DataError:
            why = "The checks need the data, and were not run before these results were stored."
            return replace(findings, checks=why)

    def _summary_parts(self, alpha: float) -> tuple[list[Table], list[str]]:
        table = describe.cells_table(self._record, self._cells, alpha)
        return [table], describe.follow_up_lines(self._record, self._cells)
