"""Results of a comparison between treated people and controls."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels.inference._analysis import HazardAnalysis
from perrmodels.inference._cells import rates_frame, tabulate
from perrmodels.inference._record import Cells, Contrast
from perrmodels.inference._subgroups import InteractionTest, effects_by, subgroups
from perrmodels.inference._wald import effects_frame
from perrmodels.inference.checks._all_checks import run_checks
from perrmodels.inference.checks._scale_test import scale_tests
from perrmodels.paper import _describe as describe
from perrmodels.paper._checks_table import Checks
from perrmodels.paper._effects_table import Style
from perrmodels.paper._masks import Masks
from perrmodels.paper._study import Findings
from perrmodels.paper._table_columns import Entry, own_entry
from perrmodels.render._table import Table
from perrmodels.render._words import Words
from perrmodels.results._absolute import Absolute, absolute
from perrmodels.results._compare import compare
from perrmodels.results._comparison import Comparison
from perrmodels.results._drift import Drift, drift
from perrmodels.results._effect_results import EffectResults
from perrmodels.results._exports import Labels
from perrmodels.results._over_time import OverTime, over_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StudyResults(EffectResults):
    """The results of every model but `DRIM`."""

    _STORED: ClassVar[tuple[str, ...]] = ("cells", "scale_tests", "checks")

    @property
    def rates(self) -> pd.DataFrame:
        """People, events, person-time and the crude rate with its interval, by group and period.

        The unit of the rates is in ``rates.attrs["unit"]``. Every column but ``people`` is
        weighted, if the fit has weights.
        """
        return rates_frame(self._cells, self._record)

    def effects(self, alpha: float = 0.05, by: str | None = None) -> pd.DataFrame:
        """Tabulate the contrast between the groups in each period, and the effect.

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

    def subgroups(
        self, by: str, *, labels: Labels = None, min_cell: int | None = None
    ) -> Comparison:
        """Tabulate the counts and the effect at each level of a column, with `interaction_test`.

        If the formula lets the effect differ by it, as ``treated * post * sex`` does, these are the
        model's own effects. Otherwise the same model is fitted to each level. The notes give each
        level's size, and any caution about its variance.

        Parameters
        ----------
        by : str
            A column of the data.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.
        min_cell : int, optional
            Mask counts below this number, and any other figure that could reveal such a count.

        Returns
        -------
        Comparison
            With a row for each level. `compare` takes it as a value.
        """
        levels, test = subgroups(self._record, self._live("subgroups()"), by)
        entries = [
            replace(
                own_entry(level, *each, 0.05),
                heading=str(by),
                by=str(by),
                interaction=test.pvalue,
                is_subgroup=True,
            )
            for level, each in levels.items()
        ]
        return compare(
            Comparison(entries, Masks(None), Style()),
            layout="rows",
            labels=labels,
            min_cell=min_cell,
        )

    def interaction_test(self, by: str) -> InteractionTest:
        """Test whether the effect is the same at every level of a column, as in `subgroups`.

        Parameters
        ----------
        by : str
            A column of the data.

        Returns
        -------
        InteractionTest
            The joint Wald ``statistic``, ``df`` and ``pvalue``.
        """
        test = subgroups(self._record, self._live("interaction_test()"), by)[1]
        if np.isnan(test.statistic):
            raise EstimationError(f"Fewer than two levels of {by!r} have effects that can differ.")
        return test

    def over_time(
        self, cuts: Sequence[float] | float, *, labels: Labels = None, min_cell: int | None = None
    ) -> OverTime:
        """Estimate the effect in each window of the time since the index, from one fit.

        Both groups' rows are cut, and each window gets a term for the period as well as one for
        the effect, so that a trend which the groups share stays out of the effects. This needs a
        model of all events with their times: `PERR_SC`, `PERR_AG`, `PERR_CF` or `PERR_JF`.

        Parameters
        ----------
        cuts : sequence of float
            Increasing times since the index, in days if the times were dates. ``[56, 182]`` gives
            (0, 56], (56, 182] and the rest. If the rows have lost the record of their `Cohort`,
            as in a file, time is counted from the start of each person's post period.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.
        min_cell : int, optional
            Mask counts below this number, and any other figure that could reveal such a count.

        Returns
        -------
        OverTime
            With ``estimates``, the ``test`` that they are equal, and an event-study ``plot``.
        """
        fit = self._live("over_time()")
        return over_time(self._entry("over_time()", 0.05), fit, cuts, labels, min_cell)

    def drift(self, *, labels: Labels = None, min_cell: int | None = None) -> Drift:
        """Estimate the effect if the groups were drifting apart before the index time.

        This is a sensitivity analysis for the parallel trends assumption. Each row makes a
        different assumption about the drift, and the data can seldom tell which is right. The
        table's footnotes say when each one is. It needs `PERR_SC`, `PERR_AG`, `PERR_CF` or
        `PERR_JF`, fitted to intervals.

        Parameters
        ----------
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.
        min_cell : int, optional
            Mask counts below this number, and any other figure that could reveal such a count.

        Returns
        -------
        Drift
            With ``estimates`` for "as fitted", "steady drift" and "prior drift continues", and
            the ``slope`` of the prior drift.
        """
        fit = self._live("drift()")
        return drift(self._entry("drift()", 0.05), fit, labels, min_cell)

    def absolute(
        self, per: float = 1000, *, labels: Labels = None, min_cell: int | None = None
    ) -> Absolute:
        """Give absolute effects among the treated: the rate difference and number needed to treat.

        Of the treated group's Y events after the index, Y (1 - 1 / ratio) are due to treatment. The
        intervals allow for the error in Y as well as that in the ratio.

        Parameters
        ----------
        per : float
            Give the rate difference per this much person-time, in the unit of `rates`: years, if
            the times were dates. For a binary outcome, per this many people.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.
        min_cell : int, optional
            Mask counts below this number, and any other figure that could reveal such a count.

        Returns
        -------
        Absolute
            With ``rate_difference``, ``events_per_person`` and ``number_needed``.
        """
        fit = self._live("absolute()")
        return absolute(self._entry("absolute()", 0.05), fit, per, labels, min_cell)

    def check(self, *, death: str | None = None) -> Checks:
        """Run every check of the assumptions that the data allow.

        Parameters
        ----------
        death : str, optional
            A 0/1 column of the data that marks the rows that end in death; by default ``died``.

        Returns
        -------
        pandas.DataFrame
            A row for each check: its ``statistic`` and ``pvalue``, a ``status``, a plain
            ``reading``, and what to do ``next``. The status is one of five. "concern" is a problem
            that may bias this fit. "allowed for" is something that is present but does not threaten
            this fit. "no sign" means that nothing was found, which is not proof. "not run" means
            that the data do not allow the check, and "untestable" that no data could. The attribute
            ``remedies`` gives the advice for each concern as options that a program can apply.
        """
        if death is not None:
            self._checks = run_checks(self._record, self._live("check()"), self._cells, death)
        return Checks._of(self._checks)

    def plot(self, ax: "Axes | None" = None, *, labels: Labels = None) -> "Axes":
        """Plot the crude rates with their intervals. A dashed line shows the counterfactual.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure, one journal column wide.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.paper._plots import plot_rates

        return plot_rates(self._record, self._cells, Words.of(labels, ()), ax)

    def scale_test(self) -> pd.DataFrame:
        """Test whether parallel trends can hold on both the ratio and the difference scale.

        They can hold on both only if the controls' rate did not change, or the groups' prior rates
        were equal. Rejecting both means that at most one of PERR and PERD is causal; it does not
        say which. Rate models test their own adjusted terms, and Cox models the crude rates.

        Returns
        -------
        pandas.DataFrame
            A Wald ``statistic``, ``df`` and ``pvalue`` for each equality, and in the row
            "both scales" the one with the larger p-value.
        """
        return self._scale_tests.copy()

    def conventional(self) -> "StudyResults":
        """Fit the conventional analysis, which assumes that there is no unmeasured confounding.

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

    def _findings(self, checks: bool, words: Words) -> Findings:
        findings = replace(super()._findings(checks, words), cells=self._cells)
        try:
            return replace(findings, checks=self._checks) if checks else findings
        except DataError:
            why = "The checks need the data, and were not run before these results were stored."
            return replace(findings, checks=why)

    def _summary_parts(self, alpha: float, words: Words) -> tuple[list[Table], list[str]]:
        record = describe.in_words(self._record, words)
        table = describe.cells_table(record, self._cells, alpha, words)
        return [table], describe.follow_up_lines(record, self._cells)

    @cached_property
    def _conventional_contrast(self) -> dict[str, Contrast]:
        # Stored results cannot be fitted again, and not every model has a conventional form.
        with (
            suppress(DataError, EstimationError),
            warnings.catch_warnings(action="ignore", category=DataWarning),
        ):
            if self._cells.has_periods:
                return {"conventional": self.conventional()._record.effect}
        return {}

    def _with_conventional(self, label: str, alpha: float) -> Entry:
        contrasts = self._record.contrasts | self._conventional_contrast
        return own_entry(label, replace(self._record, contrasts=contrasts), self._cells, alpha)

    def _absolute_entries(self, labels: Labels) -> list[Entry]:
        # Absolute effects need the data and a ratio. The user did not ask for them, so they are
        # left out if they would give an error or a warning.
        with (
            suppress(DataError, DataWarning),
            warnings.catch_warnings(action="error", category=DataWarning),
        ):
            if self._cells.has_periods:
                return self.absolute(labels=labels)._entries
        return []
