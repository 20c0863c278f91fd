"""The ratio of risk ratios, for binary outcomes."""

from typing import Any, Literal, Self

from perrmodels._options import choice
from perrmodels._types import CovType, Missing
from perrmodels.inference._record import PLAIN, Method
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._model import Model, documented
from perrmodels.models._rate_analysis import RateAnalysis, common_trend, fitting_words
from perrmodels.results._rate_results import RateResults
from perrmodels.samples._counts import completers, read_binary, read_cells
from perrmodels.samples._formula import parse
from perrmodels.samples._reader import Roles
from perrmodels.samples._sample import Counts


class PERR_RR(Model):
    """The prior event risk ratio, for a binary outcome.

    It is the risk ratio in the post period, divided by that in the prior period. It is estimated by
    Poisson regression of the 0/1 outcome.

    References
    ----------
    Cheung, Ma. PERR with differential mortality or dropout. arXiv:2505.20757.

    Examples
    --------
    >>> import perrmodels as pm
    >>> model = pm.PERR_RR.from_counts(
    ...     treated_prior=(40, 100), treated_post=(30, 100),
    ...     control_prior=(20, 100), control_post=(20, 100),
    ... )
    >>> round(model.fit().effect.estimate, 2)
    0.75
    """

    _traits = PLAIN
    _input = CohortInput("risks")
    _sample: Counts
    _everyone: Counts
    _who: str

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        sample: Literal["completers", "all"] = "completers",
        treatment: str = "treated",
        period: str = "post",
        treated_value: Any = None,
        post_value: Any = None,
        id: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from a row for each person and period.

        Parameters
        ----------
        formula : str
            A patsy formula with a 0/1 outcome on the left. After dropout the outcome is missing,
            or the row is absent; `missing` does not apply to that.
        %(data)s
        sample : {"completers", "all"}
            "completers" leaves people without a post-period outcome out of both periods, which is
            unbiased unless the prior event affects dropout. "all" keeps their prior period.
        %(design)s
        %(common)s

        Returns
        -------
        PERR_RR
        """
        choice("sample", sample, ("completers", "all"))
        roles = Roles(treatment, period, treated_value, post_value, id, cluster, weights, missing)
        everyone = read_binary(parse(formula), data, roles.with_design())
        chosen = completers(everyone) if sample == "completers" else everyone
        who = ", among completers" if sample == "completers" else ", with non-completers kept"
        return cls._of(chosen, everyone=everyone, who=who)

    @classmethod
    @documented
    def from_counts(
        cls,
        *,
        treated_prior: tuple[float, float],
        treated_post: tuple[float, float],
        control_prior: tuple[float, float],
        control_post: tuple[float, float],
    ) -> Self:
        """Build the model from a published table. The variance takes the cells as independent.

        Parameters
        ----------
        %(cells)s
            Each cell's cases and people.

        Returns
        -------
        PERR_RR
        """
        sample = read_cells((treated_prior, treated_post, control_prior, control_post), binary=True)
        return cls._of(sample, everyone=sample, who="")

    @documented
    def fit(self, *, cov_type: CovType | None = None, use_correction: bool = False) -> RateResults:
        """Fit by Poisson regression. The variance is clustered by default.

        For a published table, and with ``cov_type="nonrobust"``, the variance is binomial.

        Parameters
        ----------
        %(variance)s

        Returns
        -------
        RateResults
        """
        method = Method(
            name="PERR_RR",
            title="prior event risk ratio",
            measure="risk ratio",
            effect="PERR_RR",
            scale="ratio",
            fitting=fitting_words("log", "independence") + self._who,
            assumption=common_trend("risk", "factor"),
            traits=self._traits,
        )
        analysis = RateAnalysis(self._sample, method, "log", self._everyone)
        return RateResults._of(analysis, cov_type, use_correction, self)
