"""The Cox model that PERR studies are compared with."""

from typing import Any, Self

from perrmodels._options import choice
from perrmodels._types import CovType, Missing, Ties
from perrmodels.columns._dates import DateStyle
from perrmodels.inference._record import PLAIN
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._cox_analysis import TIES, conventional_cox
from perrmodels.models._model import Model, documented
from perrmodels.results._cox_results import CoxResults
from perrmodels.samples._formula import parse
from perrmodels.samples._intervals import Intervals, read_intervals
from perrmodels.samples._reader import Roles


class ConventionalCox(Model):
    """The conventional Cox model, which assumes that there is no unmeasured confounding.

    It estimates the hazard ratio of treatment with no prior period, so the groups must be
    exchangeable given the covariates. Treatment and covariates may vary over time, and events may
    recur.
    """

    _traits = PLAIN
    _input = CohortInput("post intervals", "index")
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
        treated_value: Any = None,
        id: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        missing: Missing = "drop",
        dayfirst: bool | None = None,
        date_format: str | None = None,
    ) -> Self:
        """Build the model from (start, stop] rows, or from a row for each person.

        Parameters
        ----------
        formula : str
            A patsy formula that holds the treatment, with ``Surv(start, stop, event)`` or
            ``Surv(time, event)`` on the left.
        %(data)s
        %(cox)s
        treatment : str
            The column that says whether a row is on treatment.
        treated_value : optional
            The level that means "treated", if the labels do not make that clear.
        %(common)s
        %(dayfirst)s

        Returns
        -------
        ConventionalCox
        """
        choice("ties", ties, TIES)
        roles = Roles(treatment, None, treated_value, None, id, cluster, weights, missing, strata)
        sample = read_intervals(
            parse(formula, "strata"),
            data,
            roles,
            model="ConventionalCox",
            style=DateStyle(dayfirst, date_format),
            from_zero=True,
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
        analysis = conventional_cox(self._sample, self._ties)
        return CoxResults._of(analysis, cov_type, use_correction, self)
