"""Logistic regression with a normal random intercept, by adaptive Gauss-Hermite quadrature."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats, Ints
from perrmodels.solvers._linalg import gram, independent_columns
from perrmodels.solvers._newton import Point, Solution, solve

# People times rows times nodes in one block, small enough to stay in the processor's cache.
_BLOCK_CELLS = 60_000
_FEW_POINTS = 7
_PLACINGS = 6
# A loading this far above the first makes an outcome all but a step function of u.
_STEEPEST = 4.0


@dataclass(frozen=True)
class _Block:
    """People with equally many rows. `members` are their places among the distinct people."""

    x: Floats
    y: Floats
    members: Ints


class RandomIntercept:
    """The model logit P(y) = x'b + u z'g, with one standard normal u for each person.

    `x` holds the columns of b, then `loadings` columns z. Rows are in order of `person`. Rows with
    the same `pattern` have the same x, and people who are alike throughout are computed once.
    """

    def __init__(
        self, x: Floats, pattern: Ints | None, y: Floats, person: Ints, loadings: int, n_points: int
    ) -> None:
        self._fixed, self._points = x.shape[1] - loadings, n_points
        sizes = np.bincount(person)
        first = np.cumsum(sizes) - sizes
        self._blocks: list[_Block] = []
        self._twin, self._distinct = np.empty(len(sizes), dtype=np.intp), 0
        for size in np.unique(sizes):
            people = np.flatnonzero(sizes == size)
            rows = first[people, None] + np.arange(size)
            twin = np.arange(len(people))
            if pattern is not None:
                examples, twin = _distinct_rows(2 * pattern[rows] + y[rows].astype(np.intp))
                rows = rows[examples]
            self._twin[people] = self._distinct + twin
            for part in np.array_split(
                rows, min(1 + rows.size * n_points // _BLOCK_CELLS, len(rows))
            ):
                members = self._distinct + np.arange(len(part))
                self._blocks.append(
                    _Block(x[part if pattern is None else pattern[part]], y[part], members)
                )
                self._distinct += len(part)

    def fit(self, weights: Floats, watched: int, start: Floats | None = None) -> Solution:
        """Maximise with a weight a person; refuse if quadrature blurs coefficient `watched`."""
        weights = np.bincount(self._twin, weights, self._distinct)
        squares: Any = sum(
            _gram(b.x, np.broadcast_to(weights[b.members, None], b.y.shape)) for b in self._blocks
        )
        fixed = self._fixed
        kept, nulls = np.ones(len(squares), dtype=bool), np.zeros(squares.shape)
        kept[:fixed], nulls[:fixed, :fixed] = independent_columns(squares[:fixed, :fixed])
        size = float(sum(weights[b.members] @ b.y.sum(axis=1) for b in self._blocks))
        if start is None:
            start = (np.arange(len(kept)) >= fixed).astype(np.float64)
            start[0] = np.log((size + 0.5) / (squares[0, 0] - size + 0.5))

        settle = partial(self._settle, kept=kept, weights=weights, nulls=nulls, size=size)
        solution = settle(self._points, start)
        params, row = solution.params, solution.inverse[watched]
        finer, allowed = 2 * self._points, 0.1 * np.sqrt(row[watched])
        # One Newton step shows whether more points would matter, but overstates it on a ridge.
        if abs(row @ self._point(params, weights, self._modes(params), finer).score) > allowed and (
            abs(settle(finer, params).params[watched] - params[watched]) > allowed
        ):
            raise EstimationError(
                f"{self._points} quadrature points are too few: people differ so much that the "
                "estimate moves when there are more. Raise n_points."
            )
        # With no spread the loadings lie on a curved ridge, which tilts its direction a little.
        runaway = np.where(np.abs(solution.runaway) < 0.02, 0, solution.runaway)
        return _with_positive_spread(replace(solution, runaway=runaway), fixed)

    def scores(self, params: Floats, weights: Floats) -> Floats:
        """Return each person's weighted score."""
        parts = self._integrate(params, self._modes(params), self._points)
        return np.concatenate([part[2] for part in parts])[self._twin] * weights[:, None]

    def _climb(
        self,
        n_points: int,
        start: Floats,
        free: Bools,
        *,
        weights: Floats,
        nulls: Floats,
        size: float,
        watch: bool = False,
    ) -> Solution:
        """Maximise over the `free` parameters. With `watch`, stop if the last loading runs off."""
        held = np.where(free, 0, start)

        def evaluate(points: int, modes: Any, moving: Floats) -> Point:
            params = held + moving
            if watch and len(params) > self._fixed + 1 and abs(params[-1]) > 1.1 * _limit(params):
                raise _Steep(last[0])
            last[0] = params
            return self._point(params, weights, modes, points)

        # Newton's method needs the score to be the exact gradient, so the nodes stay fixed while
        # it runs, and are placed again between runs. A few points get near the top cheaply.
        last = [start]
        for points, tolerance in ((min(_FEW_POINTS, n_points), 0.05), (n_points, 1e-7)):
            for _ in range(_PLACINGS):
                at_nodes = partial(evaluate, points, self._modes(start))
                found = solve(at_nodes, start, free, nulls, size=size, tolerance=tolerance)
                before, start = start, held + found.params
                if np.abs(start - before).max() < 0.1:
                    break
        return replace(found, params=start)

    def _settle(
        self,
        points: int,
        start: Floats,
        *,
        kept: Bools,
        weights: Floats,
        nulls: Floats,
        size: float,
    ) -> Solution:
        """Maximise, with a second loading held at its limit if the likelihood pushes it there.

        When people hardly differ, the data tell little of it, and the likelihood can rise for ever.
        """
        climb = partial(self._climb, points, weights=weights, nulls=nulls, size=size)
        try:
            return climb(start, kept, watch=True)
        except _Steep as steep:
            near, is_last = steep.args[0], np.arange(len(kept)) == len(kept) - 1
        held = climb(np.where(is_last, np.copysign(_limit(near), near[-1]), near), kept & ~is_last)
        pull = self._point(held.params, weights, self._modes(held.params), points).score[-1]
        if pull * held.params[-1] < 0:
            with suppress(_Steep):
                return climb(held.params, kept, watch=True)
        runaway = np.column_stack([held.runaway, is_last])
        return replace(
            held, kept=kept, runaway=runaway, extra={"held_loading": abs(held.params[-1])}
        )

    def _modes(self, params: Floats) -> list[tuple[Floats, Floats]]:
        """Find where each person's integrand peaks, and its width there."""
        found = []
        for block in self._blocks:
            base, loading = self._linear(block, params)
            mode, high = np.zeros(len(base)), np.abs(loading).sum(axis=1) + 1
            low, last = -high, 2 * high
            for _ in range(100):
                chance = expit(base + loading * mode[:, None])
                slope = (loading * (block.y - chance)).sum(axis=1) - mode
                curvature = (loading**2 * chance * (1 - chance)).sum(axis=1) + 1
                step = slope / curvature
                if np.abs(step).max() < 1e-5:
                    break
                low, high = np.where(slope > 0, mode, low), np.where(slope > 0, high, mode)
                # Newton's method can cycle on a logistic curve, so bisect if it is not closing in.
                cycling = (np.abs(step) > last / 2) & (np.abs(step) > 0.1)
                step = np.where(cycling, (low + high) / 2 - mode, step)
                mode, last = mode + step, np.abs(step)
            found.append((mode, curvature**-0.5))
        return found

    def _linear(self, block: _Block, params: Floats) -> tuple[Floats, Floats]:
        fixed = self._fixed
        return block.x[..., :fixed] @ params[:fixed], block.x[..., fixed:] @ params[fixed:]

    def _integrate(
        self, params: Floats, modes: list[tuple[Floats, Floats]], n_points: int
    ) -> Iterator[tuple[_Block, Floats, Floats, Floats, Floats, Floats]]:
        """Yield each block, its log-likelihoods, scores, nodes' shares and scores, and moments."""
        nodes, heights = np.polynomial.hermite_e.hermegauss(n_points)
        heights = np.log(heights / np.sqrt(2 * np.pi)) + nodes**2 / 2
        for block, (mode, width) in zip(self._blocks, modes, strict=True):
            base, loading = self._linear(block, params)
            u = mode[:, None] + width[:, None] * nodes
            sign = 2 * block.y - 1
            # The odds against what was seen, by person, row and node.
            against = np.exp(
                np.minimum(
                    (-sign * loading)[..., None] * u[:, None] - (sign * base)[..., None], 700
                )
            )
            logs = heights + np.log(width)[:, None] - u**2 / 2 - np.log1p(against).sum(axis=1)
            top = logs.max(axis=1)
            share = np.exp(logs - top[:, None])
            total = share.sum(axis=1)
            share /= total[:, None]
            seen = 1 / (1 + against)
            missed = against * seen
            by_node = missed.transpose(0, 2, 1) @ (block.x * sign[..., None])
            by_node[..., self._fixed :] *= u[..., None]
            moments = (missed * seen) @ np.stack([share, share * u, share * u * u], axis=2)
            yield (
                block,
                top + np.log(total),
                (share[:, None] @ by_node)[:, 0],
                share,
                by_node,
                moments,
            )

    def _point(
        self, params: Floats, weights: Floats, modes: list[tuple[Floats, Floats]], n_points: int
    ) -> Point:
        value, score, information = 0.0, np.zeros(len(params)), np.zeros((len(params),) * 2)
        is_loading = (np.arange(len(params)) >= self._fixed).astype(np.intp)
        power = is_loading[:, None] + is_loading
        for block, logs, scores, share, by_node, moments in self._integrate(
            params, modes, n_points
        ):
            weight = weights[block.members]
            value, score = value + weight @ logs, score + weight @ scores
            # Louis's identity: the mean information given u, less the variance of the score.
            given = [_gram(block.x, weight[:, None] * moments[..., k]) for k in range(3)]
            information += np.choose(power, given) + gram(scores, weight)
            information -= _gram(by_node, weight[:, None] * share)
        return Point(float(value), score, information)


class _Steep(Exception):
    """A step went past the limit of the last loading, from the parameters that are its argument."""


def _limit(params: Floats) -> float:
    return _STEEPEST + abs(float(params[-2]))


def _gram(x: Floats, weights: Floats) -> Floats:
    return gram(x.reshape(-1, x.shape[-1]), weights.ravel())


def _distinct_rows(codes: Ints) -> tuple[Ints, Ints]:
    """Return one example of each distinct row of a matrix, and each row's example."""
    twin = np.zeros(len(codes), dtype=np.intp)
    for column in codes.T:
        _, examples, twin = np.unique(twin * (int(column.max()) + 1) + column, True, True)
    return examples, twin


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
