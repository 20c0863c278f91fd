"""The prior event rate ratio."""

from perrmodels._types import CovType
from perrmodels.inference._record import Method, Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._model import documented
from perrmodels.models._rate_analysis import CountModel, RateAnalysis, common_trend, fitting_words
from perrmodels.results._rate_results import RateResults


class PERR(CountModel):
    """The prior event rate ratio: the post-period rate ratio divided by the prior one.

    It assumes parallel trends on the ratio scale: without treatment, both groups' rates would have
    changed by the same factor. The effect is the exponential of the interaction of treatment and
    period in the Poisson model ``log E[y] = log t + x'b``.

    References
    ----------
    van Aalst, Thommes, Postma, Chit, Dahabreh. Am J Epidemiol 2021;190:142-149.

    Examples
    --------
    >>> import perrmodels as pm
    >>> trial = pm.datasets.progabide()
    >>> model = pm.PERR.from_formula("events ~ treated * post", trial, exposure="exposure", id="id")
    >>> print(model.fit().effect)
    0.9034 (0.5946 to 1.372)
    """

    _traits = Traits(
        uneven_follow_up="tested",
        event_dependence="ignored",
        deaths="ignored",
        has_one_clock=True,
        is_causal=True,
    )
    _input = CohortInput("counts")

    @documented
    def fit(self, *, cov_type: CovType | None = None, use_correction: bool = False) -> RateResults:
        """Fit by Poisson regression. The variance is clustered if there is an id or a cluster.

        Parameters
        ----------
        %(variance)s

        Returns
        -------
        RateResults
        """
        method = Method(
            name="PERR",
            title="prior event rate ratio",
            measure="rate ratio",
            effect="PERR",
            scale="ratio",
            fitting=fitting_words("log", self._cov_struct),
            assumption=common_trend("rate", "factor"),
            traits=self._traits,
        )
        analysis = RateAnalysis(
            self._sample, method, "log", self._sample, self._per, self._cov_struct
        )
        return RateResults._of(analysis, cov_type, use_correction, self)
