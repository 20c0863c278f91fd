"""Results of the Cox models."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from perrmodels._errors import DataError, EstimationError
from perrmodels._options import choice, flag
from perrmodels._types import Floats
from perrmodels.inference._analysis import Fit, HazardAnalysis
from perrmodels.inference._curves import cumulative_events
from perrmodels.inference._pretrend import Pretrend, pretrend
from perrmodels.results._two_group_results import StudyResults
from perrmodels.samples._intervals import Intervals
from perrmodels.solvers import _cox_residuals as residuals
from perrmodels.solvers._cox import CoxData, PartialLikelihood
from perrmodels.solvers._risk_sets import RiskSets

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoxResults(StudyResults, family="hazards"):
    """The results of `PERR_AG`, `PEHR` and `ConventionalCox`."""

    _STORED = (*StudyResults._STORED, "curves")

    def pretrend(self, width: float, windows: int) -> Pretrend:
        """Test whether the contrast between the groups drifts towards the index time.

        An event may bring treatment forward or put it off, which distorts the time just before
        the index. This fits a Cox model of all prior events, with the same covariates.

        Parameters
        ----------
        width : float
            The length of each window, in the unit of the intervals.
        windows : int
            How many windows to cut from the end of the prior period. Time must remain before them.

        Returns
        -------
        Pretrend
            Each window's contrast against the earlier time, the joint test, and a ``plot``.
        """
        self._need_periods("pretrend()")
        fit = self._live("pretrend()")
        return pretrend(cast(HazardAnalysis, fit.analysis), width, windows, fit.options_for_others)

    def plot_cumulative(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each group's mean cumulative events around the index time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.paper._plots import plot_cumulative

        return plot_cumulative(self._curves, self._record.time_unit, ax)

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
        choice("transform", transform, ("km", "rank", "identity", "log"))
        fit, analysis, likelihood = self._likelihood("ph_test()")
        design, cluster = analysis.design, analysis.sample.cluster
        listed = np.isin(design.names, self._record.names)
        # A test is of the user's column, which is a blend of the working ones.
        columns = np.linalg.inv(design.transform)
        of_term = np.array(design.terms)
        terms = {
            t: columns[:, listed & (of_term == t)] for t in dict.fromkeys(of_term[listed].tolist())
        }
        terms["GLOBAL"] = np.eye(len(listed))[:, listed]
        tests = residuals.proportional_hazards(
            likelihood,
            fit.solution,
            _time_scale(analysis.sample, likelihood.data, transform),
            list(terms.values()),
            (cluster.codes, cluster.count) if flag("robust", robust) and cluster else None,
        )
        frame = pd.DataFrame(tests, pd.Index(terms, name="term"), ["statistic", "df"])
        return frame.assign(pvalue=chdtrc(frame["df"], frame["statistic"]))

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
        choice("kind", kind, ("score", "schoenfeld"))
        fit, analysis, likelihood = self._likelihood("residuals()")
        data, state = likelihood.data, likelihood.state(fit.solution.params)
        index = analysis.sample.index()
        if kind == "schoenfeld":
            values, index = residuals.schoenfeld(likelihood, state), index[data.sets.event_rows]
        else:
            values = np.array(list(residuals.score_columns(likelihood, state))).T
            values = values if data.weights is None else values / data.weights[:, None]
        values = values @ np.linalg.inv(analysis.design.transform)
        return pd.DataFrame(values, index, list(analysis.design.names))[list(self._record.names)]

    def baseline_cumulative_hazard(self) -> pd.DataFrame:
        """Return the cumulative hazard with every term at zero: R's ``basehaz(centered=FALSE)``.

        Returns
        -------
        pandas.DataFrame
            ``time`` and ``cumulative_hazard`` at each event time, and ``stratum`` if there are any.
        """
        fit, analysis, likelihood = self._likelihood("baseline_cumulative_hazard()")
        sets, state = likelihood.data.sets, likelihood.state(fit.solution.params)
        with np.errstate(all="ignore"):
            jumps = np.exp(np.log(state.hazard) - state.shift - _centring(fit, sets))
        if fit.solution.runaway.size or not (np.isfinite(jumps) & (jumps > 0)).all():
            raise EstimationError(
                "The hazard with every term at zero is not finite: a coefficient diverges, or zero "
                "is far from a covariate's values. Centre such covariates."
            )
        cumulative = pd.Series(jumps).groupby(sets.stratum).cumsum()
        frame = pd.DataFrame(
            {"time": analysis.sample.clock[sets.tick], "cumulative_hazard": cumulative}
        )
        if (labels := analysis.stratum_labels()) is not None:
            frame.insert(0, "stratum", labels[sets.stratum])
        return frame

    @cached_property
    def _curves(self) -> pd.DataFrame:
        self._need_periods("plot_cumulative()")
        return cumulative_events(
            cast(HazardAnalysis, self._live("plot_cumulative()").analysis).everyone
        )

    def _likelihood(self, what: str) -> tuple[Fit, HazardAnalysis, PartialLikelihood]:
        fit = self._live(what)
        analysis = cast(HazardAnalysis, fit.analysis)
        return fit, analysis, PartialLikelihood(analysis.cox_data(fit.solution))


def _centring(fit: Fit, sets: RiskSets) -> Floats:
    """Return what centring the columns has added to the log baseline at each event time.

    Centring a column moves the coefficient of its design term or, with none fitted, the baseline.
    """
    design, sample, rows = fit.analysis.design, fit.analysis.sample, sets.event_rows
    cell, absorbing = 2 * design.treated + design.post, design.core & fit.solution.kept
    shifts = design.centre / design.scale * fit.solution.params * ~np.isin(cell, cell[absorbing])
    treated, post = sample.treated[rows], sample.post[rows]
    added = np.zeros(sets.size)
    added[sets.event_times] = np.bincount(cell, shifts, 4) @ [
        np.ones(len(rows)),
        post,
        treated,
        treated * post,
    ]
    return added


def _time_scale(sample: Intervals, data: CoxData, transform: str) -> Any:
    ticks = data.sets.tick
    if transform == "km":
        return residuals.kaplan_meier_scale(data.sets, sample.enter, sample.leave, sample.events)
    if transform == "rank":
        ends = np.bincount(sample.leave)
        return (np.cumsum(ends) - (ends - 1) / 2)[ticks]
    times = sample.clock[ticks]
    if transform == "log" and times.min() <= 0:
        raise DataError("transform='log' needs event times above zero.")
    return np.log(times) if transform == "log" else times
