"""The prior event rate ratio from a conditional frailty model."""

from typing import Any, Literal, Self

from perrmodels._options import choice, positive
from perrmodels._types import CovType, Missing
from perrmodels.columns._dates import DateStyle
from perrmodels.inference._record import Method, Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._cox_analysis import STEADY_RATIO
from perrmodels.models._frailty_analysis import ConditionalFrailty, highest_order
from perrmodels.models._model import Model, documented
from perrmodels.results._frailty_results import FrailtyResults
from perrmodels.samples._formula import parse
from perrmodels.samples._intervals import Intervals, read_intervals
from perrmodels.samples._reader import Roles


class PERR_CF(Model):
    """The prior event rate ratio from a conditional frailty model, for event dependence.

    Use it when one event may change the risk of the next. The hazard of a person's j-th event is
    ``w h0j(t) exp(b1 treated + b2 post + b3 treated post + ...)``, with a gamma frailty ``w`` of
    mean 1 and variance theta. The effect is ``exp(b3)``. The order of a person's events is counted
    through both periods. Ties are handled by Breslow's method.

    References
    ----------
    Ma, Malhotra, Finkelstein, Cheung. Bias reduction method for PERR. arXiv:2507.11861.
    """

    _traits = Traits(
        uneven_follow_up="tested",
        event_dependence="modelled",
        deaths="ignored",
        has_one_clock=True,
        is_causal=True,
    )
    _input = CohortInput("intervals", "prior_start")
    _sample: Intervals
    _max_order: int

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        max_order: int | None = None,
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
        max_order : int, optional
            Events of this order and higher share one baseline hazard; 3 pools the third and all
            later events. The default is the 95th percentile of the number of events per person,
            plus one, rounded down.
        %(design)s
        %(common)s
        %(dayfirst)s

        Returns
        -------
        PERR_CF
        """
        roles = Roles(treatment, period, treated_value, post_value, id, cluster, weights, missing)
        sample = read_intervals(
            parse(formula),
            data,
            roles.with_design(),
            model="PERR_CF",
            style=DateStyle(dayfirst, date_format),
        )
        return cls._of(sample, max_order=highest_order(sample, max_order, "PERR_CF"))

    @documented
    def fit(
        self,
        *,
        method: Literal["penalized", "ml"] = "penalized",
        theta: float | None = None,
        cov_type: CovType | None = None,
        use_correction: bool = False,
    ) -> FrailtyResults:
        """Fit. The variance is model-based, unless there are clusters or weights.

        Either variance includes the uncertainty in an estimated theta.

        Parameters
        ----------
        method : {"penalized", "ml"}
            How to estimate theta. "ml" maximises the marginal likelihood, as R does, and gives too
            small a theta unless there are thousands of people. "penalized" is this package's own
            correction. It takes the posterior mean of Kendall's tau, from the Cox-Reid adjusted
            likelihood and a uniform prior, with no event orders pooled.
        theta : float, optional
            Fix the frailty variance at this value.
        %(variance)s

        Returns
        -------
        FrailtyResults
        """
        choice("method", method, ("penalized", "ml"))
        how = f"chosen by {'maximum' if method == 'ml' else 'penalised'} likelihood"
        if theta is not None:
            theta = positive("theta", theta, or_zero=True)
            how = f"fixed at {theta:g}"
        described = Method(
            name="PERR_CF",
            title="prior event rate ratio, conditional frailty model",
            measure="hazard ratio",
            effect="PERR_CF",
            scale="ratio",
            fitting=(
                f"a Cox model with a baseline for each event order, pooled from "
                f"{self._max_order} up, Breslow's method for ties, and a gamma frailty with its "
                f"variance {how}"
            ),
            assumption=f"{STEADY_RATIO}, and that earlier events act through their number",
            traits=self._traits,
        )
        sample = self._sample
        analysis = ConditionalFrailty(
            sample, sample, described, self._max_order, theta, penalized=method == "penalized"
        )
        return FrailtyResults._of(analysis, cov_type, use_correction, self)
