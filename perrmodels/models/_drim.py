"""The dynamic random-intercept model, a test for event dependence."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from perrmodels._effect import Effect
from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._options import choice, whole
from perrmodels._types import Bools, CovType, Floats, Missing
from perrmodels.inference._analysis import Analysis, is_finite
from perrmodels.inference._record import Method, Traits
from perrmodels.models._cohort_input import CohortInput
from perrmodels.models._model import Model, documented, person_weights, require_nesting
from perrmodels.results._results import DRIMResults
from perrmodels.samples._formula import parse
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._matrix import ModelMatrix
from perrmodels.samples._reader import Roles
from perrmodels.samples._sample import Sample
from perrmodels.samples._slices import LAG, read_slices, slices_of
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._random_intercept import RandomIntercept

_SLICES_A_PERIOD = 5
_STAGES = 8


class DRIM(Model):
    """The dynamic random-intercept model, which tests for event dependence.

    Follow-up is cut into slices of time. A logistic model relates an event in one slice to an event
    in the slice before (the lag). A normal random intercept allows for lasting differences between
    people. So the odds ratio of the lag, which is the ``effect``, measures dependence between
    events. It is not an effect of treatment.

    References
    ----------
    Ma, Malhotra, Finkelstein, Cheung. Bias reduction method for PERR. arXiv:2507.11861.
    """

    _traits = Traits(
        uneven_follow_up="untested",
        event_dependence="modelled",
        deaths="ignored",
        has_one_clock=True,
        is_causal=False,
    )
    _input = CohortInput("slices")
    _initial: str

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: str = "slice",
        initial: Literal["joint", "condition"] = "joint",
        treatment: str = "treated",
        period: str = "post",
        treated_value: Any = None,
        post_value: Any = None,
        id: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from a row for each person and slice, as `Cohort.slices` gives.

        Parameters
        ----------
        formula : str
            A patsy formula such as ``"event ~ treated * post"``. The term ``lag`` is added.
            Covariates may vary over time.
        %(data)s
        time : str
            The column that numbers the slices. If a number is missing, the slice after it has no
            lag.
        initial : {"joint", "condition"}
            What to do with a person's first slice, which has no lag. "joint" models it too: the
            terms ``first`` and ``first:...`` are its departures from the other coefficients, and
            ``first:sigma`` is its own loading on the random intercept. "condition" takes its
            outcome as the covariate ``initial``.
        treatment, period : str
            Columns that are coded 0/1, as in the other models, if the formula holds them.
        treated_value, post_value : optional
            The level that means "treated" or "post", if the labels do not make that clear.
        %(common)s

        Returns
        -------
        DRIM
        """
        choice("initial", initial, ("joint", "condition"))
        roles = Roles(treatment, period, treated_value, post_value, id, cluster, weights, missing)
        sample = read_slices(parse(formula), data, roles, time, initial)
        person_weights(sample, "DRIM")
        require_nesting(sample, "DRIM")
        return cls._of(sample, initial=initial)

    @documented
    def fit(
        self, *, n_points: int = 25, cov_type: CovType | None = None, use_correction: bool = False
    ) -> DRIMResults:
        """Fit. The variance is model-based, unless there are clusters or weights.

        Parameters
        ----------
        n_points : int
            The number of points of adaptive Gauss-Hermite quadrature, from 3 to 150.
        %(variance)s

        Returns
        -------
        DRIMResults
        """
        n_points = whole("n_points", n_points, least=3, most=150)
        first = "modelled jointly" if self._initial == "joint" else "as a covariate"
        method = Method(
            name="DRIM",
            title="dynamic random-intercept model of event dependence",
            measure="odds ratio",
            effect="Odds ratio after an event",
            scale="ratio",
            fitting=(
                f"logistic regression with a normal random intercept and the first outcome "
                f"{first}, with {n_points} points of adaptive quadrature"
            ),
            assumption="the random intercept and the covariates hold all else that makes a "
            "person's neighbouring slices alike, trends over time included",
            traits=self._traits,
        )
        analysis = _DrimAnalysis(self._sample, self._sample, method, n_points)
        return DRIMResults._of(analysis, cov_type, use_correction, self)


@dataclass
class _DrimAnalysis(Analysis):
    sample: Sample
    everyone: Sample
    method: Method
    n_points: int

    link = "relative"
    has_random_effects = True

    @cached_property
    def matrix(self) -> ModelMatrix:
        """The sample's model matrix, with a column for each loading on the random intercept."""
        matrix = self.sample.matrix
        first = matrix.values[:, matrix.core & matrix.post].sum(axis=1)
        loadings = {"sigma": 1 - first} | ({"first:sigma": first} if first.any() else {})
        return matrix.extended(loadings)

    def solve(self, copies: Floats | None = None, near: Solution | None = None) -> Solution:
        weights = self._weights
        if copies is not None:
            weights = weights * copies[self.sample.people.spread(self.sample.clusters.codes)]
        lag = self.matrix.names.index(LAG)
        try:
            solution = self._solver.fit(weights, lag, None if near is None else near.as_start())
        except EstimationError as error:
            if "first:sigma" not in self.matrix.names:
                raise
            raise EstimationError(
                f"{error} Try initial='condition', which is the more stable form."
            ) from None
        if self.contrast("effect", solution) is None:
            raise EstimationError(
                "The lag's odds ratio has no finite estimate: events always or never follow an "
                "event, or there are none. Try another width of slice."
            )
        return solution

    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        solution = self.solve()
        return solution, lambda: self.by_cluster(
            self._solver.scores(solution.params, self._weights)
        )

    def notes(self, solution: Solution) -> list[str]:
        if "held_loading" not in solution.extra:
            return []
        return [
            "The first slice's loading is at a boundary, as can happen when people differ little. "
            f"It was held at a size of {solution.extra['held_loading']:.1f}."
        ]

    def contrast(
        self, name: str, solution: Solution, rows: Bools | None = None, copies: Floats | None = None
    ) -> tuple[float, Floats] | None:
        lag = self.matrix.names.index(LAG)
        gradient = self.matrix.transform[lag]
        if solution.kept[lag] and is_finite(gradient, solution.runaway):
            return float(gradient @ solution.params), gradient
        return None

    @cached_property
    def _weights(self) -> Floats:
        weights = person_weights(self.sample, "DRIM")
        return np.ones(self.sample.people.count) if weights is None else weights

    @cached_property
    def _solver(self) -> RandomIntercept:
        matrix, sample = self.matrix, self.sample
        loadings = len(matrix.names) - len(sample.matrix.names)
        return RandomIntercept(
            matrix.values,
            matrix.pattern,
            sample.events.astype(np.float64),
            sample.people.codes,
            loadings,
            self.n_points,
        )


def event_dependence(sample: Intervals) -> tuple[Effect, float]:
    """Fit DRIM to a Cox model's own rows, unweighted. Returns its effect and the slices' width."""
    if not (sample.events & (sample.earlier_events(by_period=True) > 0)).any():
        raise DataError("Nobody has two events in one period.")
    frame, width = slices_of(sample, _SLICES_A_PERIOD)
    # A baseline that rises or falls would otherwise make neighbouring slices look dependent.
    edges = np.quantile(frame["start"], np.linspace(0, 1, _STAGES + 1)[1:-1], method="lower")
    frame["stage"] = edges.searchsorted(frame["start"])
    formula = "event ~ treated * post + C(stage)"
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return DRIM.from_formula(formula, frame, id="id", initial="condition").fit().effect, width
