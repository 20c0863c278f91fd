"""How the models for counts and binary outcomes are solved, and what PERR and PERD share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, EstimationError
from perrmodels._options import choice, positive
from perrmodels._types import Floats, Missing
from perrmodels.columns._dates import DateStyle
from perrmodels.inference._analysis import Analysis
from perrmodels.inference._record import PLAIN, Method
from perrmodels.models._model import Model, documented, person_weights, require_nesting
from perrmodels.models._within_analysis import WithinAnalysis
from perrmodels.samples._counts import read_cells, read_counts
from perrmodels.samples._formula import parse
from perrmodels.samples._reader import Roles
from perrmodels.samples._sample import Counts
from perrmodels.solvers import _glm as glm
from perrmodels.solvers._gee import Groups, fit_exchangeable, fit_with_statsmodels
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._sandwich import cluster_sums

EXCHANGEABLE = "the groups are exchangeable, given the covariates: no confounder is unmeasured"


def common_trend(quantity: str, by: str) -> str:
    """Word the design's assumption for a rate or a risk, and a factor or an amount."""
    return (
        f"without treatment the treated group's {quantity} would have changed by the same {by} as "
        "the controls', and that treatment did not affect the prior period"
    )


@dataclass
class RateAnalysis(Analysis):
    """A regression of counts."""

    sample: Counts
    method: Method
    solver: glm.Link
    everyone: Counts
    per: float = 1.0
    cov_struct: Any = "independence"

    def __post_init__(self) -> None:
        self.link = "log" if self.solver == "log" else "identity"

    def solve(self, copies: Floats | None = None, near: Solution | None = None) -> Solution:
        """Fit, with each cluster taken `copies` times."""
        data = self._data
        if copies is not None:
            if not isinstance(self.cov_struct, str):
                return replace(self, sample=self.sample.resampled(copies)).solve()
            data = replace(data, weights=data.weighted(copies[self.sample.clusters.codes]))
        return self._fit(data, near)[0]

    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        """Fit, and also return a function that gives the clusters' scores."""
        solution, scores = self._fit(self._data, None)
        llf = glm.log_likelihood(self._data, solution.params, self.solver)
        if self.method.is_binary:
            solution = replace(solution, covariance=glm.binomial_covariance(self._data, solution))
        return replace(solution, llf=llf), scores

    def conventional(self) -> Self:
        """Return the same regression of the post period alone."""
        method = self.method
        sample = self.sample.one_period(1)
        # With one row for each person there is no correlation left to model.
        single = sample.cluster is None or sample.people.count == len(sample)
        cov_struct = "independence" if single else self.cov_struct
        return replace(
            self,
            sample=sample,
            method=replace(
                method,
                name="Conventional",
                title=f"{method.measure} in the post period alone",
                effect=method.measure.capitalize(),
                fitting=fitting_words(self.solver, cov_struct),
                assumption=EXCHANGEABLE,
                traits=PLAIN,
            ),
            cov_struct=cov_struct,
            everyone=sample,
        )

    def self_controlled(self) -> tuple[Analysis, Analysis]:
        """Return this analysis, if it is of a rate ratio, and PERR_SC."""
        if self.method.traits.uneven_follow_up != "tested":
            return super().self_controlled()
        return self, WithinAnalysis(self.sample, self.sample, self.method)

    @cached_property
    def _data(self) -> glm.CountData:
        sample, matrix = self.sample, self.sample.matrix
        # On the identity link the coefficients are rates, so they take the unit that is reported.
        time = sample.exposure if self.solver == "log" else sample.exposure / self.per
        return glm.CountData(matrix.values, matrix.pattern, sample.events, time, sample.weights)

    def _fit(
        self, data: glm.CountData, near: Solution | None
    ) -> tuple[Solution, Callable[[], Floats]]:
        try:
            solution, link = self._independent(data, near)
            if self.cov_struct == "independence":
                return solution, lambda: self._row_scores(data, solution, link)
            solution, by_person = self._correlated(data, solution)
        except glm.ZeroRateError:
            raise EstimationError(
                "A fitted rate reaches zero, so the maximum of the Poisson likelihood on the "
                "identity link is on a boundary, where intervals are not valid. Use "
                "fit(method='ls'), which has no such boundary."
            ) from None
        return solution, lambda: self.by_cluster(by_person)

    def _independent(self, data: glm.CountData, near: Solution | None) -> tuple[Solution, glm.Link]:
        if not data.totals[0].sum() > 0:
            raise EstimationError("There are no events at all, so there is nothing to estimate.")
        if self.solver == "log":
            return glm.fit_log(data, None if near is None else near.as_start()), "log"
        squares = glm.fit_least_squares(data)
        # With a coefficient for each cell both methods give the cells' own rates, even zero.
        if self.solver == "ls" or glm.is_saturated(data, squares):
            return squares, "ls"
        return glm.fit_identity(data), "identity"

    def _correlated(self, data: glm.CountData, start: Solution) -> tuple[Solution, Floats]:
        person = self.sample.people
        weights = np.ones(person.count) if data.weights is None else person.spread(data.weights)
        groups = Groups(person.codes, weights)
        if self.cov_struct == "exchangeable":
            return fit_exchangeable(data, groups, self.solver, start)
        return fit_with_statsmodels(
            data, groups, self.sample.places(), self.solver, start, self.cov_struct
        )

    def _row_scores(self, data: glm.CountData, solution: Solution, link: glm.Link) -> Floats:
        cluster = self.sample.clusters
        columns = glm.score_columns(data, solution.params, link)
        return cluster_sums(columns, cluster.codes, cluster.count)


def fitting_words(solver: glm.Link, cov_struct: Any) -> str:
    """Name the estimator."""
    regression = {
        "log": "Poisson regression with a log link",
        "identity": "Poisson regression with an identity link",
        "ls": "least squares on the rates, weighted by person-time",
    }[solver]
    if cov_struct == "independence":
        return regression
    name = cov_struct if isinstance(cov_struct, str) else type(cov_struct).__name__.lower()
    return f"{regression}, in generalised estimating equations with {name} working correlation"


class CountModel(Model):
    """The constructors of `PERR` and `PERD`."""

    _sample: Counts
    _per: float
    _cov_struct: Any

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        exposure: str | None = None,
        per: float = 1,
        cov_struct: Any = "independence",
        time: str | None = None,
        dayfirst: bool | None = None,
        date_format: str | None = None,
        treatment: str = "treated",
        period: str = "post",
        treated_value: Any = None,
        post_value: Any = None,
        id: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from rows of counts: person-periods, parts of them, or cells.

        Parameters
        ----------
        formula : str
            A patsy formula with a count on the left, such as ``"events ~ treated * post + age"``.
        %(data)s
        exposure : str, optional
            The column of person-time. Without it each row counts as one unit, with a warning.
        per : float
            Report rates, and a rate difference, per this much person-time.
        cov_struct : {"independence", "exchangeable"} or statsmodels CovStruct
            The working correlation of a person's rows, or of a cluster's if there is no `id`.
        time : str, optional
            The column that orders a person's rows, for a `CovStruct` that depends on time. It is
            needed where someone has several rows in a period.
        %(dayfirst)s
        %(design)s
        %(common)s

        Returns
        -------
        PERR or PERD
        """
        per = positive("per", per)
        roles = Roles(treatment, period, treated_value, post_value, id, cluster, weights, missing)
        if time is not None and isinstance(cov_struct, str):
            raise DataError(f"time= is for a cov_struct that depends on time, not {cov_struct!r}.")
        if (dayfirst, date_format) != (None, None) and time is None:
            raise DataError("dayfirst and date_format apply to time=, which is not given.")
        parsed = parse(formula, "exposure")
        sample = read_counts(
            parsed, data, roles.with_design(), exposure, time, DateStyle(dayfirst, date_format)
        )
        if not (isinstance(cov_struct, str) and cov_struct == "independence"):
            sample = _checked_for(sample, cov_struct)
        return cls._of(sample, per=per, cov_struct=cov_struct)

    @classmethod
    @documented
    def from_counts(
        cls,
        *,
        treated_prior: tuple[float, float],
        treated_post: tuple[float, float],
        control_prior: tuple[float, float],
        control_post: tuple[float, float],
        per: float = 1,
        unit: str | None = None,
    ) -> Self:
        """Build the model from a published table. The variance takes the cells as independent.

        Parameters
        ----------
        %(cells)s
            Each cell's events and person-time.
        per : float
            Report rates, and a rate difference, per this much person-time.
        unit : str, optional
            What to call the person-time, such as "person-years".

        Returns
        -------
        PERR or PERD
        """
        cells = treated_prior, treated_post, control_prior, control_post
        sample = read_cells(cells, binary=False, unit=unit)
        return cls._of(sample, per=positive("per", per), cov_struct="independence")


def _checked_for(sample: Counts, cov_struct: Any) -> Counts:
    if not hasattr(cov_struct, "covariance_matrix_solve") or isinstance(cov_struct, type):
        if not isinstance(cov_struct, str):
            raise DataError("cov_struct must be a name or an instance of a statsmodels CovStruct.")
        choice("cov_struct", cov_struct, ("independence", "exchangeable"))
    elif sample.weights is not None:
        raise DataError(
            "statsmodels' working correlations do not honour weights, and would ignore them. Use "
            "cov_struct='independence' or 'exchangeable'."
        )
    if sample.cluster is None:
        raise DataError(
            "A working correlation needs id= or cluster=, to say which rows are correlated."
        )
    person_weights(sample, "A working correlation")
    require_nesting(sample, "A working correlation")
    person, kinds = sample.people, {kind.__name__ for kind in type(cov_struct).__mro__}
    if kinds & {"str", "Independence", "Exchangeable"}:
        return sample
    when = sample.post if sample.moment is None else sample.moment
    repeated = pd.DataFrame({"who": person.codes, "when": when}).duplicated().to_numpy()
    if not repeated.any():
        return sample
    if sample.moment is not None:
        raise DataError(f"{person.listed(repeated)} have several rows at one time. Merge them.")
    return sample.noting(
        "Some people have several rows in a period, whose order in the data is taken as their "
        "order in time. Name the column that gives it with time=."
    )
