"""The prior event rate ratio from an Andersen-Gill model."""

from typing import Any, Self

from perrmodels._options import choice
from perrmodels._types import CovType, Missing, Ties
from perrmodels.columns._dates import DateStyle
from perrmodels.inference._record import Method, Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._cox_analysis import STEADY_RATIO, TIES, CoxAnalysis, cox_words
from perrmodels.models._model import Model, documented
from perrmodels.results._cox_results import CoxResults
from perrmodels.samples._formula import parse
from perrmodels.samples._intervals import Intervals, read_intervals
from perrmodels.samples._reader import Roles


class PERR_AG(Model):
    """The prior event rate ratio from an Andersen-Gill model of recurrent events.

    It is the hazard ratio in the post period, divided by that in the prior period. It uses all
    events, on one time scale. The hazard is
    ``h0(t) exp(b1 treated + b2 post + b3 treated post + ...)``, and the effect is ``exp(b3)``. If
    an event changes the risk of the next, use `PERR_CF`.

    References
    ----------
    Ma, Malhotra, Finkelstein, Cheung. Bias reduction method for PERR. arXiv:2507.11861.
    """

    _traits = Traits(
        uneven_follow_up="tested",
        event_dependence="ignored",
        deaths="ignored",
        has_one_clock=True,
        is_causal=True,
    )
    _input = CohortInput("intervals", "calendar")
    _sample: Intervals
    _ties: str

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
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
        """Build the model from (start, stop] rows whose time does not restart at the index.

        Parameters
        ----------
        formula : str
            A patsy formula such as ``"Surv(start, stop, event) ~ treated * post + age"``.
        %(data)s
        %(cox)s
        %(design)s
        %(common)s
        %(dayfirst)s

        Returns
        -------
        PERR_AG
        """
        choice("ties", ties, TIES)
        roles = Roles(
            treatment, period, treated_value, post_value, id, cluster, weights, missing, strata
        )
        sample = read_intervals(
            parse(formula, "strata"),
            data,
            roles.with_design(),
            model="PERR_AG",
            style=DateStyle(dayfirst, date_format),
        )
        return cls._of(sample, ties=ties)

    @documented
    def fit(self, *, cov_type: CovType | None = None, use_correction: bool = False) -> CoxResults:
        """Maximise the partial likelihood. The variance is clustered by default.

        Parameters
        ----------
        %(variance)s

        Returns
        -------
        CoxResults
        """
        sample = self._sample
        method = Method(
            name="PERR_AG",
            title="prior event rate ratio, Andersen-Gill model",
            measure="hazard ratio",
            effect="PERR_AG",
            scale="ratio",
            fitting=f"an Andersen-Gill model of all events, {cox_words(self._ties, sample.strata)}",
            assumption=f"{STEADY_RATIO}, and that an event does not change the risk of the next",
            traits=self._traits,
        )
        analysis = CoxAnalysis(sample, method, self._ties, sample.strata, sample)
        return CoxResults._of(analysis, cov_type, use_correction, self)
