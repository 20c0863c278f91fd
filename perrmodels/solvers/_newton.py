"""The one Newton loop, and the solution that every solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats
from perrmodels.solvers._linalg import embedded, inverse, whitener

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 50
# A longer step could leap to where the information underflows, and look converged there.
_LONGEST_STEP = 5.0
# The likelihood is flat when a step gains less than this for each event.
_FLAT = 1e-11


@dataclass(frozen=True)
class Point:
    """An objective, its gradient and its negative Hessian, at some parameters."""

    value: float
    score: Floats
    information: Floats

    def step(self) -> Floats:
        """Return the Newton step."""
        return inverse(self.information) @ self.score

    def flattening(self, earlier: "Point") -> Floats:
        """Return a basis of the directions that have lost information since an earlier point."""
        root = whitener(earlier.information)
        ratios, directions = np.linalg.eigh(root.T @ self.information @ root)
        return np.linalg.qr(root @ directions[:, np.abs(ratios - 1) > 0.1])[0]


P = TypeVar("P", bound=Point)
S = TypeVar("S")


@dataclass(frozen=True)
class ImplicitPoint(Point, Generic[S]):
    """A point of a `state` whose information is too large to form, and whose top is finite."""

    state: S
    solve: Callable[[], Floats]

    def step(self) -> Floats:
        """Return the Newton step."""
        return self.solve()

    def flattening(self, earlier: Point) -> Floats:
        """Return no direction."""
        return np.zeros((len(self.score), 0))


@dataclass(frozen=True)
class Maximum(Generic[P]):
    """Where the loop ended. The columns of `runaway` span the directions with no finite maximum."""

    params: Floats
    point: P
    runaway: Floats


@dataclass(frozen=True)
class Solution:
    """A fit. Columns that were dropped keep their place, with zeros.

    Attributes
    ----------
    inverse
        The inverse information: the bread of the sandwich.
    covariance
        The model-based variance.
    kept, nulls
        The columns that were estimated, and the null vector of each that was not.
    runaway
        Directions in which the likelihood rises without a maximum. A contrast is finite only if it
        is orthogonal to them.
    added
        The part of `covariance` that is due to parameters outside the sandwich.
    extra
        What else this kind of fit estimated.
    """

    params: Floats
    inverse: Floats
    covariance: Floats
    kept: Bools
    nulls: Floats
    runaway: Floats
    llf: float
    added: Floats | float = 0.0
    extra: dict[str, float] = field(default_factory=dict)

    def leading(self, count: int) -> "Solution":
        """Keep what is known of the first columns, where the others belong to another hazard."""
        runaway = self.runaway[:count]
        directions, sizes, _ = np.linalg.svd(runaway, full_matrices=False)
        runaway = runaway if len(self.kept) == count else directions[:, sizes > 1e-5]
        return replace(self, params=self.params[:count], kept=self.kept[:count], runaway=runaway)

    def as_start(self) -> Floats | None:
        """Return the coefficients as a start for a similar fit, unless some diverge."""
        return None if self.runaway.size else self.params


def maximise(
    evaluate: Callable[[Floats], P | None], start: Floats, *, size: float, tolerance: float = 1e-9
) -> Maximum[P]:
    """Run Newton's method, with step halving, until the parameters stop moving.

    `evaluate` returns None outside the parameter space. Columns should be scaled to about one, and
    `size` is the scale of the objective, such as the weighted number of events.
    """
    with np.errstate(all="ignore"):
        params, point = start, evaluate(start)
        if point is None or not _is_finite(point):
            raise EstimationError("The likelihood cannot be computed at the starting values.")
        earlier, last_move = point, np.inf
        for _ in range(_MAX_ITERATIONS):
            step = point.step()
            move = np.max(np.abs(step) / (1 + np.abs(params)), initial=0)
            if move < tolerance:
                return Maximum(params + step, point, np.zeros((len(params), 0)))
            if step @ point.score < _FLAT * size and move > last_move / 2:
                # Steps that gain nothing and do not shrink lead to infinity, or are only rounding.
                runaway = point.flattening(earlier)
                if runaway.size or move >= last_move:
                    return Maximum(params, point, runaway)
            step /= max(np.max(np.abs(step) / np.maximum(np.abs(params), _LONGEST_STEP)), 1)
            earlier, last_move = point, move
            params, point = _advance(evaluate, params, step, point.value, size)
    raise EstimationError(
        f"The fit did not converge in {_MAX_ITERATIONS} iterations. Look for covariates with "
        "extreme values, or too many terms for the number of events."
    )


def solve(
    evaluate: Callable[[Floats], Point | None],
    start: Floats,
    kept: Bools,
    nulls: Floats,
    *,
    size: float,
    tolerance: float = 1e-9,
) -> Solution:
    """Maximise over the columns that are `kept`, with the others held at zero."""
    basis = np.eye(len(kept))[:, kept]

    def reduced(params: Floats) -> Point | None:
        point = evaluate(basis @ params)
        if point is None or kept.all():
            return point
        return Point(point.value, point.score[kept], point.information[np.ix_(kept, kept)])

    top = maximise(reduced, start[kept], size=size, tolerance=tolerance)
    bread = embedded(inverse(top.point.information), kept)
    return Solution(
        basis @ top.params, bread, bread, kept, nulls, basis @ top.runaway, top.point.value
    )


def _advance(
    evaluate: Callable[[Floats], P | None], params: Floats, step: Floats, value: float, size: float
) -> tuple[Floats, P]:
    # Near the top, a true gain is smaller than the rounding in the objective.
    lowest = value - 1e-10 * (abs(value) + size)
    for _ in range(_MAX_HALVINGS):
        point = evaluate(params + step)
        if point is not None and _is_finite(point) and point.value >= lowest:
            return params + step, point
        step = step / 2
    raise EstimationError(
        "The fit did not converge: no step improves the likelihood. Look for covariates with "
        "extreme values."
    )


def _is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.value + point.score.sum() + point.information.sum()))
