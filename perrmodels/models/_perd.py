"""The prior event rate difference."""

from typing import Literal

from perrmodels._errors import DataError
from perrmodels._options import choice
from perrmodels._types import CovType
from perrmodels.inference._record import PLAIN, Method
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._model import documented
from perrmodels.models._rate_analysis import CountModel, RateAnalysis, common_trend, fitting_words
from perrmodels.results._rate_results import RateResults
from perrmodels.solvers._glm import Link


class PERD(CountModel):
    """The prior event rate difference: the post-period rate difference minus the prior one.

    This is a difference in differences. It assumes parallel trends on the additive scale. The
    effect is the interaction of treatment and period in ``E[y] = t x'b``. The effect and the
    coefficients are rates for `per` units of person-time.

    References
    ----------
    van Aalst, Thommes, Postma, Chit, Dahabreh. Am J Epidemiol 2021;190:142-149.

    Examples
    --------
    >>> import perrmodels as pm
    >>> model = pm.PERD.from_counts(
    ...     treated_prior=(9642, 155341), treated_post=(8727, 142110),
    ...     control_prior=(4298, 157783), control_post=(4516, 148504), per=1000,
    ... )
    >>> round(model.fit().effect.estimate, 2)
    -3.83
    """

    _traits = PLAIN
    _input = CohortInput("counts")

    @documented
    def fit(
        self,
        *,
        method: Literal["poisson", "ls"] = "poisson",
        cov_type: CovType | None = None,
        use_correction: bool = False,
    ) -> RateResults:
        """Fit on the identity link. The variance is clustered if there is an id or a cluster.

        Parameters
        ----------
        method : {"poisson", "ls"}
            "poisson" maximises the Poisson likelihood, and raises `EstimationError` if a fitted
            rate reaches zero. "ls" fits the rates by least squares, with person-time as weights,
            and has no such boundary. Without covariates they agree.
        %(variance)s

        Returns
        -------
        RateResults
        """
        choice("method", method, ("poisson", "ls"))
        if method == "ls" and cov_type == "nonrobust" and self._cov_struct != "independence":
            raise DataError(
                "method='ls' with a working correlation has only the robust variance. Use "
                "cov_type='cluster'."
            )
        solver: Link = "ls" if method == "ls" else "identity"
        described = Method(
            name="PERD",
            title="prior event rate difference",
            measure="rate difference",
            effect="PERD",
            scale="difference",
            fitting=fitting_words(solver, self._cov_struct),
            assumption=common_trend("rate", "amount"),
            traits=self._traits,
        )
        analysis = RateAnalysis(
            self._sample, described, solver, self._sample, self._per, self._cov_struct
        )
        return RateResults._of(analysis, cov_type, use_correction, self)
