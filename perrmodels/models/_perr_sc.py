"""The self-controlled prior event rate ratio."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from perrmodels._effect import Effect
from perrmodels._errors import DataError
from perrmodels._options import choice, positive
from perrmodels._types import CovType, Floats, Missing
from perrmodels.columns._dates import DateStyle
from perrmodels.inference._analysis import Analysis, HazardAnalysis
from perrmodels.inference._record import Method, Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._cox_analysis import conventional_cox, cox_problem, cox_words
from perrmodels.models._drim import event_dependence
from perrmodels.models._model import Model, documented
from perrmodels.models._rate_analysis import RateAnalysis, common_trend
from perrmodels.models._within_analysis import ForwardAnalysis, WithinAnalysis, require_steady_prior
from perrmodels.results._cox_results import CoxResults
from perrmodels.results._rate_results import RateResults
from perrmodels.samples._counts import read_counts
from perrmodels.samples._formula import parse
from perrmodels.samples._intervals import Intervals, read_intervals
from perrmodels.samples._reader import Roles
from perrmodels.samples._sample import Counts
from perrmodels.solvers._connected_sets import confined
from perrmodels.solvers._cox import CoxData
from perrmodels.solvers._cox_residuals import TimedScores
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._within import fit_within, freed


class PERR_SC(Model):
    """The self-controlled prior event rate ratio, with a fixed effect for each person.

    The rate is ``w h0(t) exp(b2 post + b3 treated post + ...)``, with a fixed effect ``w`` for each
    person, and the effect is ``exp(b3)``. On intervals, the baseline hazard ``h0`` is estimated
    too, and ties are handled by Breslow's method. On counts, the baseline is constant.

    Each person is compared with themselves, so their fixed characteristics cancel out. The estimate
    therefore stays valid when death, censoring or short windows change the case mix between the
    periods. If an event can end follow-up, because it is fatal or makes people stop the drug, use
    ``fit(method="forward")``.

    References
    ----------
    Farrington's self-controlled case series, with a control group.

    Examples
    --------
    >>> import perrmodels as pm
    >>> trial, options = pm.datasets.progabide(), {"exposure": "exposure", "id": "id"}
    >>> print(pm.PERR_SC.from_formula("events ~ treated * post", trial, **options).fit().effect)
    0.9034 (0.5946 to 1.372)
    """

    _traits = Traits(
        uneven_follow_up="allowed",
        event_dependence="ignored",
        deaths="allowed",
        has_one_clock=True,
        is_causal=True,
    )
    _input = CohortInput("intervals", "calendar")
    _analysis: "_OfCounts | _OfIntervals"

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        strata: Any = None,
        exposure: str | None = None,
        per: float = 1,
        treatment: str = "treated",
        period: str = "post",
        treated_value: Any = None,
        post_value: Any = None,
        id: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        missing: Missing = "drop",
        dayfirst: bool | None = None,
        date_format: str | None = None,
    ) -> Self:
        """Build the model from (start, stop] rows on one time scale, or from rows of counts.

        Parameters
        ----------
        formula : str
            A patsy formula with ``Surv(start, stop, event)`` or a count on the left. A covariate
            that is fixed within a person cancels out. It can still have its own change between the
            periods (``+ age * post``), or modify the effect.
        %(data)s
        strata : str or list of str, optional
            For intervals: columns whose levels each get a separate baseline hazard.
        exposure : str, optional
            For counts: the column of person-time.
        per : float
            For counts: report rates per this much person-time.
        %(design)s
        %(common)s
        %(dayfirst)s

        Returns
        -------
        PERR_SC
        """
        parsed, per = parse(formula, "strata", "exposure"), positive("per", per)
        roles = Roles(
            treatment, period, treated_value, post_value, id, cluster, weights, missing, strata
        ).with_design()
        if id is None:
            raise DataError("PERR_SC needs id=, the column that identifies the person in each row.")
        if len(parsed.response) == 1:
            if strata is not None or (dayfirst, date_format) != (None, None):
                raise DataError(
                    "strata, dayfirst and date_format apply to Surv(...), not to a count. To "
                    "give each level of x its own change between the periods, add C(x) * post to "
                    "the formula."
                )
            counts = read_counts(parsed, data, roles, exposure)
            method = _method("rate", "Poisson regression with a fixed effect for each person")
            return cls._of(counts, analysis=_OfCounts(counts, counts, method, per=per))
        if exposure is not None or per != 1:
            raise DataError("exposure and per apply to a count, not to Surv(...), which has times.")
        rows = read_intervals(
            parsed, data, roles, model="PERR_SC", style=DateStyle(dayfirst, date_format)
        )
        words = cox_words("breslow", rows.strata)
        method = _method(
            "hazard", f"a Cox model of all events and a fixed effect for each person, {words}"
        )
        return cls._of(rows, analysis=_OfIntervals(rows, rows, method))

    @documented
    def fit(
        self,
        *,
        method: Literal["conditional", "forward"] = "conditional",
        cov_type: CovType | None = None,
        use_correction: bool = False,
    ) -> CoxResults | RateResults:
        """Estimate the effect within people. The variance is clustered by default.

        Parameters
        ----------
        method : {"conditional", "forward"}
            "conditional" maximises the likelihood given each person's total number of events. It
            assumes that events do not end follow-up. "forward" allows events in the post period to
            end follow-up (event-dependent censoring), as in an as-treated analysis. It predicts
            each person's post-period events from their prior events, and assumes that the end of
            follow-up does not depend on those prior events. It has no likelihood, and so no
            model-based variance, `ph_test` or residuals. Its use for PERR is this package's own,
            and is not peer reviewed.
        %(variance)s

        Returns
        -------
        CoxResults or RateResults
            `CoxResults` for intervals, and `RateResults` for counts. There is no prior or post
            contrast, because the fixed effects absorb the difference between the groups.
        """
        choice("method", method, ("conditional", "forward"))
        analysis = self._analysis if method == "conditional" else self._forward(cov_type)
        if isinstance(analysis, _OfIntervals):
            return CoxResults._of(analysis, cov_type, use_correction, self)
        return RateResults._of(analysis, cov_type, use_correction, self)

    def _forward(self, cov_type: str | None) -> Analysis:
        if cov_type == "nonrobust":
            raise DataError(
                "The forward method has no likelihood, and so no model-based variance. Use "
                "cov_type='cluster' or 'jackknife'."
            )
        require_steady_prior(self._sample)
        usual = self._analysis
        fitting = (
            "the forward method, which sets each person's post-period events against those "
            "expected from their own prior events"
        )
        if isinstance(usual, _OfIntervals):
            fitting += f", with the baseline hazard of {usual.method.fitting}"
        method = replace(
            usual.method,
            title=f"{usual.method.title}, forward method",
            fitting=fitting,
            traits=replace(self._traits, uneven_follow_up="forward"),
            assumption=f"{common_trend('rate', 'factor')}, and that an event does not change the "
            "risk of the next. Events after the index may end follow-up, but for a given person "
            "the end must not depend on their events before the index",
        )
        if isinstance(usual, _OfIntervals):
            return _ForwardOfIntervals(usual.sample, usual.sample, method)
        return _ForwardOfCounts(usual.sample, usual.sample, method, per=usual.per)


def _method(quantity: str, fitting: str) -> Method:
    return Method(
        name="PERR_SC",
        title="prior event rate ratio, self-controlled",
        measure=f"{quantity} ratio",
        effect="PERR_SC",
        scale="ratio",
        fitting=fitting,
        assumption=f"{common_trend('rate', 'factor')}, and that an event neither ends follow-up "
        "nor changes the risk of the next",
        traits=PERR_SC._traits,
    )


@dataclass
class _OfCounts(WithinAnalysis):
    sample: Counts

    def conventional(self) -> Analysis:
        return RateAnalysis(self.sample, self.method, "log", self.sample, self.per).conventional()


@dataclass
class _OfIntervals(WithinAnalysis, HazardAnalysis):
    sample: Intervals
    everyone: Intervals

    def conventional(self) -> Analysis:
        return conventional_cox(self.sample.one_period(1), "efron")

    def of_windows(self, sample: Intervals) -> Analysis:
        return WithinAnalysis(sample, sample, self.method)

    def of_own_windows(self, sample: Intervals) -> Analysis:
        return WithinAnalysis(sample, sample, self.method, flat=True)

    def event_dependence(self, sample: Intervals) -> tuple[Effect, float]:
        return event_dependence(sample)

    def stratum_labels(self) -> Any:
        raise DataError(
            "PERR_SC has no baseline hazard to give. Each person has a fixed effect, so the data "
            "tell how the hazard changes over time, but not how high it is. Call plot_cumulative() "
            "for the groups' cumulative events."
        )

    def cox_data(self, solution: Solution) -> CoxData:
        sample, data = self.sample, self._data(None)
        state = fit_within(data, solution.params)[1].state
        cox = cox_problem(sample, None if sample.strata is None else sample.strata.codes, "breslow")
        of_person, offset = np.full(sample.people.count, -1), np.zeros(sample.people.count)
        of_person[data.people] = data.of_person
        offset[data.people] = np.log(state.level / data.weights) - data.reference @ solution.params
        of_time, person = data.of_time[np.argsort(data.times)], sample.people.codes
        sets = confined(cox.sets, of_person[person], of_time)[0]
        return replace(cox, sets=sets, offset=offset[person])

    def timed_scores(self, solution: Solution, scale: Floats) -> TimedScores:
        data = self._data(None)
        found = freed(fit_within(data, solution.params)[1].state, scale=scale)
        among = np.append(data.varies, np.ones(len(data.varies), dtype=bool))
        basis = np.eye(len(among))[:, among]
        return TimedScores(
            basis @ found.score,
            basis @ found.information @ basis.T,
            basis @ found.squares @ basis.T,
            lambda: self._by_cluster(data, found.person_scores(), among),
        )


class _ForwardOfCounts(ForwardAnalysis, _OfCounts):
    pass


class _ForwardOfIntervals(ForwardAnalysis, _OfIntervals):
    def cox_data(self, solution: Solution) -> CoxData:
        raise DataError(
            "The forward method has no likelihood, and so no residuals and no score test of "
            "proportional hazards. To see whether the effect changes, call over_time()."
        )
