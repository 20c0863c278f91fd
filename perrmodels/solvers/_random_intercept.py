"""Fit a logistic regression with a normal random intercept."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats, Ints
from perrmodels.solvers._intercept_blocks import Block, joined, pack
from perrmodels.solvers._intercept_integral import Integral, Nodes, place_nodes
from perrmodels.solvers._linalg import independent_columns, small_gram
from perrmodels.solvers._newton import Point, Solution, solve
from perrmodels.solvers._threads import each

_FEW_POINTS = 7
_NEAR = 0.02
_PLACINGS = 6
# A large fit starts from the fit of a sample of this many people. A coefficient beyond _FAR in that
# fit starts from zero instead.
_SOME = 4_000
_FAR = 5.0
# A loading this far above the first makes an outcome almost a step function of u.
_STEEPEST = 4.0
# Below this spread the likelihood can have several peaks, and a sample may point to another.
_CLEAR_SPREAD = 0.3
# The share of a standard error by which quadrature may move an estimate.
_HARMLESS = 0.1


class RandomIntercept:
    """The model logit P(y) = x'b + u z'g, with one standard normal u for each person.

    `x` holds the columns of b, then `loadings` columns z, of which one is 1 in each row and the
    others 0. Rows are in order of `person`. Rows with the same `pattern` have the same x.
    """

    def __init__(
        self, x: Floats, pattern: Ints | None, y: Floats, person: Ints, loadings: int, n_points: int
    ) -> None:
        self._points = n_points
        self._blocks, self._twin = pack(x, pattern, y, person, loadings)

    def fit(self, weights: Floats, watched: int, start: Floats | None = None) -> Solution:
        """Maximise with a weight for each person. Refuse if quadrature error moves `watched`."""
        likelihood = _Likelihood(self._blocks, np.bincount(self._twin, weights))
        if start is None and len(likelihood.weights) > 3 * _SOME:
            start = self._start_from_some(weights)
        solution = likelihood.settle(self._points, start)
        if self._needs_more_points(likelihood, solution, watched):
            raise EstimationError(
                f"{self._points} quadrature points are too few: people differ so much that the "
                "estimate moves when there are more. Raise n_points."
            )
        # With no spread the loadings lie on a curved ridge, which tilts its direction a little.
        runaway = np.where(np.abs(solution.runaway) < 0.02, 0, solution.runaway)
        return _with_positive_spread(replace(solution, runaway=runaway), likelihood.fixed)

    def scores(self, params: Floats, weights: Floats) -> Floats:
        """Return each person's weighted score."""
        return _scores(self._blocks, params, self._points).T[self._twin] * weights[:, None]

    def _start_from_some(self, weights: Floats) -> Floats | None:
        drawn = np.random.default_rng(0).choice(len(weights), _SOME, replace=False)
        mass = np.bincount(self._twin[drawn], weights[drawn], int(self._twin.max()) + 1)
        with suppress(EstimationError, _Steep):
            some = _Likelihood(joined(b.among(mass[b.members] > 0) for b in self._blocks), mass)
            found = some.climb([(_FEW_POINTS, _NEAR)], some.start, some.kept, watch=True)
            if abs(found.params[some.fixed]) > _CLEAR_SPREAD:
                # A category can lack events here that it has among everyone.
                intercept, *others = found.params
                return np.append(intercept, np.where(np.abs(others) > _FAR, 0, others))
        return None

    def _needs_more_points(
        self, likelihood: "_Likelihood", solution: Solution, watched: int
    ) -> bool:
        params, row = solution.params, solution.inverse[watched]
        if self._points >= 2 * _FEW_POINTS:
            # If far fewer points would move no coefficient, more cannot.
            score = likelihood.score(params, _FEW_POINTS)
            if score @ solution.inverse @ score < _HARMLESS**2:
                return False
        finer, allowed = 2 * self._points, _HARMLESS * np.sqrt(row[watched])
        # One Newton step shows whether more points would matter, but overstates it on a ridge.
        return bool(
            abs(row @ likelihood.score(params, finer)) > allowed
            and abs(likelihood.settle(finer, params).params[watched] - params[watched]) > allowed
        )


class _Likelihood:
    """The likelihood of some blocks, with a weight for each distinct person."""

    def __init__(self, blocks: list[Block], weights: Floats) -> None:
        self._blocks, self.weights = blocks, weights
        self.fixed = fixed = len(blocks[0].x)
        count = fixed + len(blocks[0].spans)

        def squares(block: Block) -> Floats:
            mass = weights[block.members] * block.trials
            return small_gram(block.x.reshape(fixed, -1).T, mass.ravel())

        total = np.sum(each(squares, blocks), axis=0)
        self.kept, self._nulls = np.ones(count, dtype=bool), np.zeros((count, count))
        self.kept[:fixed], self._nulls[:fixed, :fixed] = independent_columns(total)
        self._size = float(sum(b.events.sum(axis=0) @ weights[b.members] for b in blocks))
        self.start = (np.arange(count) >= fixed).astype(np.float64)
        self.start[0] = np.log((self._size + 0.5) / (total[0, 0] - self._size + 0.5))

    def score(self, params: Floats, n_points: int) -> Floats:
        return _scores(self._blocks, params, n_points) @ self.weights

    def settle(self, n_points: int, start: Floats | None) -> Solution:
        """Maximise, with a second loading held at its limit if the likelihood pushes it there.

        When people hardly differ, the data say little about that loading, and the likelihood may
        have no maximum.
        """
        # A variance of zero is always a stationary point, which Newton's method would not leave.
        if start is None or abs(start[self.fixed]) < 1e-3:
            start = self.start
        # A few points get near the top cheaply.
        climb = partial(self.climb, [(min(_FEW_POINTS, n_points), _NEAR), (n_points, 1e-7)])
        kept = self.kept
        try:
            return climb(start, kept, watch=True)
        except _Steep as steep:
            near, is_last = steep.args[0], np.arange(len(kept)) == len(kept) - 1
        held = climb(np.where(is_last, np.copysign(_limit(near), near[-1]), near), kept & ~is_last)
        if self.score(held.params, n_points)[-1] * held.params[-1] < 0:
            with suppress(_Steep):
                return climb(held.params, kept, watch=True)
        runaway = np.column_stack([held.runaway, is_last])
        return replace(
            held, kept=kept, runaway=runaway, extra={"held_loading": abs(held.params[-1])}
        )

    def climb(
        self, stages: list[tuple[int, float]], start: Floats, free: Bools, *, watch: bool = False
    ) -> Solution:
        """Maximise over the `free` parameters, with each stage's points and tolerance in turn.

        With `watch`, stop if the last loading diverges.
        """
        held, last = np.where(free | ~self.kept, 0, start), [start]

        def evaluate(points: int, nodes: list[Nodes], moving: Floats) -> Point:
            params = held + moving
            if watch and len(params) > self.fixed + 1 and abs(params[-1]) > 1.1 * _limit(params):
                raise _Steep(last[0])
            last[0] = params
            return self._point(params, nodes, points)

        # Newton's method needs the score to be the exact gradient, so the nodes stay fixed while
        # it runs, and are placed again between runs.
        for points, tolerance in stages:
            for _ in range(_PLACINGS):
                nodes = each(partial(place_nodes, params=start), self._blocks)
                at_nodes = partial(evaluate, points, nodes)
                found = solve(
                    at_nodes, start, free, self._nulls, size=self._size, tolerance=tolerance
                )
                before, start = start, held + found.params
                if np.abs(start - before).max() < (0.1 if tolerance < _NEAR else 0.5):
                    break
        return replace(found, params=start)

    def _point(self, params: Floats, nodes: list[Nodes], n_points: int) -> Point:
        def part(placed: tuple[Block, Nodes]) -> tuple[Any, ...]:
            weights = self.weights[placed[0].members]
            integral = Integral(placed[0], params, placed[1], n_points)
            value, score = integral.log_likelihood @ weights, integral.scores() @ weights
            return value, score, integral.information(weights)

        parts = each(part, list(zip(self._blocks, nodes, strict=True)))
        value, score, information = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return Point(float(value), score, information)


class _Steep(Exception):
    """A step went past the limit of the last loading, from the parameters that are its argument."""


def _limit(params: Floats) -> float:
    return _STEEPEST + abs(float(params[-2]))


def _scores(blocks: list[Block], params: Floats, n_points: int) -> Floats:
    """Return the score by parameter and distinct person, with the nodes placed afresh."""

    def part(block: Block) -> Floats:
        return Integral(block, params, place_nodes(block, params), n_points).scores()

    return np.hstack(each(part, blocks))


def _with_positive_spread(solution: Solution, fixed: int) -> Solution:
    """Flip the loadings if the first is negative: u and -u have the same distribution."""
    sign = np.where(
        (np.arange(len(solution.params)) >= fixed) & (solution.params[fixed] < 0), -1, 1
    )
    flipped = solution.inverse * sign * sign[:, None]
    return replace(
        solution,
        params=solution.params * sign,
        inverse=flipped,
        covariance=flipped,
        runaway=solution.runaway * sign[:, None],
    )
