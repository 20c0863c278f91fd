"""Results of the models for counts and binary outcomes."""

from dataclasses import replace

from perrmodels._effect import Effect
from perrmodels._errors import EstimationError
from perrmodels.inference._wald import effect_of
from perrmodels.paper._describe import counterfactual_contrast
from perrmodels.results._two_group_results import StudyResults


class RateResults(StudyResults, family="rates"):
    """The results of `PERR`, `PERD`, `PERR_RR`, and `PERR_SC` on counts."""

    @property
    def counterfactual(self) -> Effect:
        """The rate that the treated group would have had in the post period, if left untreated.

        With an active comparator, it is the rate that they would have had on the comparator. It is
        in the unit of `rates`. Its p-value is that of `effect`, and tests whether the observed rate
        differs from it.
        """
        if "counterfactual" not in self._record.contrasts:
            raise EstimationError("This fit predicts no counterfactual rate. PERR and PERD do.")
        rate = effect_of(counterfactual_contrast(self._record), self._record.method.scale)
        return replace(rate, pvalue=self.effect.pvalue)

    @property
    def working_correlation(self) -> float | None:
        """The estimated correlation within people, if `cov_struct` has a single one."""
        return self._record.extra.get("correlation")
