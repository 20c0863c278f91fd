"""The prior event hazard ratio, from first events."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from perrmodels._errors import DataError
from perrmodels._notes import Count
from perrmodels._options import choice
from perrmodels._types import CovType, Missing, Ties
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.columns._dates import DateStyle
from perrmodels.columns._ids import Ids
from perrmodels.inference._record import Method, Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._cox_analysis import STEADY_RATIO, TIES, CoxAnalysis, cox_words
from perrmodels.models._model import Model, documented, require_nesting
from perrmodels.results._cox_results import CoxResults
from perrmodels.samples._formula import parse
from perrmodels.samples._intervals import Intervals, read_intervals
from perrmodels.samples._reader import Roles
from perrmodels.samples._sample import PERIODS


class PEHR(Model):
    """The prior event hazard ratio, from the first event in each period.

    It is the hazard ratio of the treated against the controls in the post period, divided by that
    in the prior period. In each period, a person's follow-up ends at their first event.

    References
    ----------
    van Aalst, Thommes, Postma, Chit, Dahabreh. Am J Epidemiol 2021;190:142-149.

    Lin, Henley. Stat Med 2016;35:5149-5169.
    """

    _traits = Traits(
        uneven_follow_up="untested",
        event_dependence="ignored",
        deaths="ignored",
        has_one_clock=False,
        is_causal=True,
    )
    _input = CohortInput("intervals", "prior_start")
    _sample: Intervals
    _ties: str
    _clock: str

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        clock: Literal["study", "period"] = "study",
        ties: Ties = "efron",
        strata: Any = None,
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
        """Build the model from (start, stop] rows, or from a row for each person and period.

        Parameters
        ----------
        formula : str
            A patsy formula with ``Surv(start, stop, event)`` or ``Surv(time, event)`` on the left.
        %(data)s
        clock : {"study", "period"}
            The time scale. "study" uses the times as they are given. "period" counts from the start
            of each person's period.
        %(cox)s
        %(design)s
        %(common)s
        %(dayfirst)s

        Returns
        -------
        PEHR
        """
        choice("ties", ties, TIES)
        choice("clock", clock, ("study", "period"))
        roles = Roles(
            treatment, period, treated_value, post_value, id, cluster, weights, missing, strata
        )
        sample = read_intervals(
            parse(formula, "strata"),
            data,
            roles.with_design(),
            model="PEHR",
            style=DateStyle(dayfirst, date_format),
            restarts=clock == "period",
            from_zero=True,
        )
        return cls._of(sample, ties=ties, clock=clock)

    @documented
    def fit(
        self,
        *,
        method: Literal["ratio", "pairwise"] = "ratio",
        cov_type: CovType | None = None,
        use_correction: bool = False,
    ) -> CoxResults:
        """Maximise the partial likelihood. The variance is clustered by default.

        Parameters
        ----------
        method : {"ratio", "pairwise"}
            "ratio" gives each period its own baseline and coefficients, in one stacked fit.
            "pairwise" compares each person's two periods, each timed from its own start whatever
            the `clock`, so that a person's fixed characteristics cancel out. It is unstable when
            events are rare.
        %(variance)s

        Returns
        -------
        CoxResults
        """
        choice("method", method, ("ratio", "pairwise"))
        sample = self._sample
        if method == "pairwise" or self._clock == "period":
            sample = sample.on_period_clock()
        later = sample.earlier_events(by_period=True) > 0
        if later.any():
            cut = int(sample.events[later].sum())
            sample = sample.take(~later).noting(
                "Follow-up ends at a period's first event; later events left out: ",
                Count(cut),
                ".",
                warning=False,
            )
        analysis = self._ratio(sample) if method == "ratio" else self._pairwise(sample)
        return CoxResults._of(analysis, cov_type, use_correction, self)

    @classmethod
    def _cohort_options(cls, cohort: Cohort, given: dict[str, Any]) -> dict[str, Any]:
        # A first event is the first since the period began, unless the user wants another clock.
        return {} if "origin" in given else {"clock": "period"}

    def _ratio(self, sample: Intervals) -> CoxAnalysis:
        period = str(sample.source.period)
        # The period's own baseline takes the place of its coefficient.
        columns = [c for c in sample.matrix.columns() if c.name != period]
        covariates = [column for column in columns if column.part is not None]
        given = {column.without(period).key for column in covariates if column.post}
        columns += [
            replace(
                column, name=f"{column.name}:{period}", term=f"{column.term}:{period}", post=True
            )
            for column in covariates
            if not column.post and column.key not in given
        ]
        periods = Ids(period, sample.post.astype(np.intp), np.array(PERIODS, dtype=object))
        strata = periods if sample.strata is None else periods.crossed(sample.strata)
        clock = "each period's start" if sample.restarts else "the study's origin"
        fitting = f"a Cox model of first events for each period, timed from {clock}"
        assumption = f"hazards are proportional in each period, and that {STEADY_RATIO}"
        return self._analysis(sample.with_columns(columns), strata, fitting, assumption)

    def _pairwise(self, sample: Intervals) -> CoxAnalysis:
        if sample.strata is not None:
            raise DataError(
                "method='pairwise' has a stratum for each person, and takes no strata=."
            )
        require_nesting(sample, "method='pairwise'")
        fitting = "a Cox model of first events that compares each person's two periods"
        assumption = (
            "a person's hazards in the two periods are proportional, and that without treatment "
            "their ratio would be the same in both groups"
        )
        return self._analysis(sample, sample.people, fitting, assumption)

    def _analysis(
        self, sample: Intervals, strata: Ids, fitting: str, assumption: str
    ) -> CoxAnalysis:
        method = Method(
            name="PEHR",
            title="prior event hazard ratio",
            measure="hazard ratio",
            effect="PEHR",
            scale="ratio",
            fitting=f"{fitting}, {cox_words(self._ties, sample.strata)}",
            assumption=assumption,
            traits=self._traits,
        )
        return CoxAnalysis(sample, method, self._ties, strata, self._sample)
