"""The prior event rate ratio from a joint frailty model of events and death."""

from typing import Any, Self

from perrmodels._errors import DataError
from perrmodels._notes import Count
from perrmodels._options import finite, positive
from perrmodels._types import CovType, Missing
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.columns._dates import DateStyle
from perrmodels.inference._record import Method, Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._cox_analysis import STEADY_RATIO
from perrmodels.models._frailty_analysis import highest_order
from perrmodels.models._joint_analysis import JointAnalysis
from perrmodels.models._model import Model, documented
from perrmodels.results._frailty_results import JointResults
from perrmodels.samples._deaths import DIED
from perrmodels.samples._formula import parse
from perrmodels.samples._intervals import Intervals, read_intervals
from perrmodels.samples._reader import Roles
from perrmodels.study._counts import early_deaths


class PERR_JF(Model):
    """The prior event rate ratio from a joint frailty model of events and death.

    Use it when frail people die first, and events may depend on earlier events. The hazard of a
    person's j-th event is ``w r0j(t) exp(b1 treated + b2 post + b3 treated post + ...)``, and after
    the index that of death is ``w^power h0(t) exp(g'z)``. The frailty ``w`` is gamma, with mean 1
    and variance theta. The effect, ``exp(b3)``, is on the rate while alive.

    References
    ----------
    Liu, Wolfe, Huang. Biometrics 2004;60:747-756.
    """

    _traits = Traits(
        uneven_follow_up="tested",
        event_dependence="optional",
        deaths="modelled",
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
        death: str,
        death_terms: str | None = None,
        max_order: int | None = 1,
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
        death : str
            A 0/1 column, such as the ``died`` of `Cohort`: 1 on the last row of someone who died
            at its end. That row may end in an event too.
        death_terms : str, optional
            The right side of a formula for death. The default is the treatment, and the terms of
            `formula` that do not involve the period.
        max_order : int or None
            Events of this order and higher share one baseline hazard, so 1 allows no event
            dependence. None uses the 95th percentile of the number of events per person, plus one,
            as `PERR_CF` does.
        %(design)s
        %(common)s
        %(dayfirst)s

        Returns
        -------
        PERR_JF
        """
        if death is None:
            raise DataError("PERR_JF needs death=, the column that marks who died.")
        if not (
            death_terms is None
            or (isinstance(death_terms, str) and "~" not in death_terms.lstrip("~ "))
        ):
            raise DataError(
                f"death_terms must be a right side such as 'treated + age', not {death_terms!r}."
            )
        of_death = None if death_terms is None else parse(f"_ ~ {death_terms.lstrip('~ ')}")
        roles = Roles(treatment, period, treated_value, post_value, id, cluster, weights, missing)
        sample = read_intervals(
            parse(formula),
            data,
            roles.with_design(),
            model="PERR_JF",
            style=DateStyle(dayfirst, date_format),
            death=(death, of_death),
        )
        _refuse_time_before_death(sample)
        sample = _noting_lag(sample)
        return cls._of(sample, max_order=highest_order(sample, max_order, "PERR_JF"))

    @documented
    def fit(
        self,
        *,
        theta: float | None = None,
        power: float | None = None,
        cov_type: CovType | None = None,
        use_correction: bool = False,
    ) -> JointResults:
        """Maximise the marginal likelihood.

        The variance is model-based, unless there are clusters or weights. Either includes the
        uncertainty in theta and the power.

        Parameters
        ----------
        theta : float, optional
            Fix the frailty variance at this value.
        power : float, optional
            Fix the frailty's power in the hazard of death. At 0, death is unrelated to the frailty.
        %(variance)s

        Returns
        -------
        JointResults
        """
        theta = None if theta is None else positive("theta", theta, or_zero=True)
        power = None if power is None else finite("power", power)
        how = ["estimated" if value is None else f"fixed at {value:g}" for value in (theta, power)]
        orders = "one baseline for all events"
        if self._max_order > 1:
            orders = f"a baseline for each event order, pooled from {self._max_order} up"
        earlier = "through their number" if self._max_order > 1 else "not at all"
        method = Method(
            name="PERR_JF",
            title="prior event rate ratio, joint frailty model with death",
            measure="hazard ratio",
            effect="PERR_JF",
            scale="ratio",
            fitting=(
                f"maximum likelihood in a joint model of events and death, with {orders}, "
                f"Breslow's method for ties, and a gamma frailty with its variance {how[0]} and "
                f"its power in the hazard of death {how[1]}"
            ),
            assumption=f"{STEADY_RATIO}, and that earlier events act {earlier} on later ones and "
            "do not cause death",
            traits=self._traits,
        )
        sample = self._sample
        analysis = JointAnalysis(sample, sample, method, self._max_order, theta, power=power)
        return JointResults._of(analysis, cov_type, use_correction, self)

    @classmethod
    def _cohort_options(cls, cohort: Cohort, given: dict[str, Any]) -> dict[str, Any]:
        if cohort._rows.died is None and "death" not in given:
            raise DataError("PERR_JF needs the deaths. Give Cohort.from_events death=.")
        return {"death": DIED}


def _refuse_time_before_death(sample: Intervals) -> None:
    """Refuse rows that were cut by `before_death`. Without the design, their ends show that."""
    is_cut = (cohort := sample.source.design.windows) is not None and cohort.before_death > 0
    if cohort is None and sample.closes is not None and sample.died is not None:
        unwatched = (sample.closes - sample.stop)[sample.died == 1]
        is_cut = len(unwatched) > 0 and unwatched.min() > 0
    if is_cut:
        raise DataError(
            "PERR_JF cannot take rows without the time before death (before_death), because the "
            "end of their time at risk depends on the death that the model is meant to predict. "
            "Use PERR_SC."
        )


def _noting_lag(sample: Intervals) -> Intervals:
    """Warn of deaths in a lag. They remove frail people, but no row records them."""
    cohort, flow = sample.source.design.windows, sample.source.flow
    fault = "PERR_JF cannot see deaths in a lag, which bias it. Use no lag, or PERR_SC."
    if cohort is not None and (flow or not cohort.lag):
        if cohort.lag and (dead := int(early_deaths(flow))):
            return sample.noting(Count(dead, "person"), f" died in the lag. {fault}")
        if cohort.has_holes and (dead := int(early_deaths(flow))):
            why = " died with no time at risk after the index. PERR_JF cannot see these deaths, "
            return sample.noting(Count(dead, "person"), why, "which can bias it if they are many.")
        return sample
    ends, begins = sample.index_times()
    if (begins > ends).any():
        hole = "Time is left out between the periods. A gap before the index does no harm."
        return sample.noting(f"{hole} {fault}", warning=False)
    return sample
