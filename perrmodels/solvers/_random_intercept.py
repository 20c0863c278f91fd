"""Logistic regression with a normal random intercept, by adaptive Gauss-Hermite quadrature."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats, Ints
from perrmodels.solvers._linalg import independent_columns, small_gram
from perrmodels.solvers._newton import Point, Solution, solve
from perrmodels.solvers._threads import each

# People times rows times nodes in one block, small enough to stay in the processor's cache.
_BLOCK_CELLS = 60_000
_FEW_POINTS = 7
_PLACINGS = 6
_SOME = 8
# A loading this far above the first makes an outcome all but a step function of u.
_STEEPEST = 4.0


@dataclass(frozen=True)
class _Block:
    """People with equally many different rows, each of which stands for some `copies`.

    `members` are their places among the distinct people.
    """

    x: Floats
    y: Floats
    copies: Floats
    members: Ints


class RandomIntercept:
    """The model logit P(y) = x'b + u z'g, with one standard normal u for each person.

    `x` holds the columns of b, then `loadings` columns z. Rows are in order of `person`. Rows with
    the same `pattern` have the same x. A person's equal rows are computed once, and so are people
    who have the same rows in any order.
    """

    def __init__(
        self, x: Floats, pattern: Ints | None, y: Floats, person: Ints, loadings: int, n_points: int
    ) -> None:
        self._fixed, self._points = x.shape[1] - loadings, n_points
        kept, copies, kind = _merged_rows(x, pattern, y, person)
        sizes = np.bincount(person[kept])
        first = np.cumsum(sizes) - sizes
        self._blocks: list[_Block] = []
        self._twin, self._distinct = np.empty(len(sizes), dtype=np.intp), 0
        for size in np.unique(sizes):
            people = np.flatnonzero(sizes == size)
            rows = first[people, None] + np.arange(size)
            twin = np.arange(len(people))
            if pattern is not None:
                examples, twin = _distinct_rows(kind[rows] * (copies.max() + 1) + copies[rows])
                rows = rows[examples]
            self._twin[people] = self._distinct + twin
            for part in np.array_split(
                rows, min(1 + rows.size * n_points // _BLOCK_CELLS, len(rows))
            ):
                members = self._distinct + np.arange(len(part))
                own = kept[part]
                values = x[own if pattern is None else pattern[own]]
                self._blocks.append(_Block(values, y[own], 1.0 * copies[part], members))
                self._distinct += len(part)

    def fit(self, weights: Floats, watched: int, start: Floats | None = None) -> Solution:
        """Maximise with a weight a person; refuse if quadrature blurs coefficient `watched`."""
        weights = np.bincount(self._twin, weights, self._distinct)
        squares: Any = sum(_gram(b.x, weights[b.members, None] * b.copies) for b in self._blocks)
        fixed = self._fixed
        kept, nulls = np.ones(len(squares), dtype=bool), np.zeros(squares.shape)
        kept[:fixed], nulls[:fixed, :fixed] = independent_columns(squares[:fixed, :fixed])
        size = float(sum(weights[b.members] @ (b.y * b.copies).sum(axis=1) for b in self._blocks))
        if start is None:
            start = (np.arange(len(kept)) >= fixed).astype(np.float64)
            start[0] = np.log((size + 0.5) / (squares[0, 0] - size + 0.5))

        settle = partial(self._settle, kept=kept, weights=weights, nulls=nulls, size=size)
        solution = settle(self._points, start)
        params, row = solution.params, solution.inverse[watched]
        finer, allowed = 2 * self._points, 0.1 * np.sqrt(row[watched])
        # One Newton step shows whether more points would matter, but overstates it on a ridge.
        if abs(row @ (weights @ self._scores(params, finer))) > allowed and (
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
        return self._scores(params, self._points)[self._twin] * weights[:, None]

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
        few, many = min(_FEW_POINTS, n_points), len(self._blocks) > 8 * _SOME
        # So do some of the people, where there are many.
        stages = [(few, 0.05, _SOME)] * many + [
            (few, 0.01 if many else 0.05, 1),
            (n_points, 1e-7, 1),
        ]
        for points, tolerance, every in stages:
            for _ in range(_PLACINGS):
                at_nodes = partial(evaluate, points, self._modes(start, every))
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
        pull = weights @ self._scores(held.params, points)[:, -1]
        if pull * held.params[-1] < 0:
            with suppress(_Steep):
                return climb(held.params, kept, watch=True)
        runaway = np.column_stack([held.runaway, is_last])
        return replace(
            held, kept=kept, runaway=runaway, extra={"held_loading": abs(held.params[-1])}
        )

    def _modes(self, params: Floats, every: int) -> list[tuple[_Block, tuple[Floats, Floats]]]:
        """Place the nodes for one in `every` block."""
        return each(lambda block: (block, self._mode(params, block)), self._blocks[::every])

    def _mode(self, params: Floats, block: _Block) -> tuple[Floats, Floats]:
        """Find where each person's integrand peaks, and its width there."""
        # People last, so that sums over their few rows are whole-array additions.
        base, loading, y, copies = (
            part.T.copy() for part in (*self._linear(block, params), block.y, block.copies)
        )
        pull = loading * copies
        mode, high = np.zeros(len(block.y)), np.abs(pull).sum(axis=0) + 1
        low, last = -high, 2 * high
        for _ in range(100):
            chance = 1 / (1 + np.exp(np.minimum(-base - loading * mode, 700)))
            slope = (pull * (y - chance)).sum(axis=0) - mode
            curvature = (pull * loading * chance * (1 - chance)).sum(axis=0) + 1
            step = slope / curvature
            if np.abs(step).max() < 1e-5:
                break
            low, high = np.where(slope > 0, mode, low), np.where(slope > 0, high, mode)
            # Newton's method can cycle on a logistic curve, so bisect if it is not closing in.
            cycling = (np.abs(step) > last / 2) & (np.abs(step) > 0.1)
            step = np.where(cycling, (low + high) / 2 - mode, step)
            mode, last = mode + step, np.abs(step)
        return mode, curvature**-0.5

    def _linear(self, block: _Block, params: Floats) -> tuple[Floats, Floats]:
        fixed = self._fixed
        return block.x[..., :fixed] @ params[:fixed], block.x[..., fixed:] @ params[fixed:]

    def _integrate(
        self, params: Floats, block: _Block, mode: tuple[Floats, Floats], n_points: int
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the log-likelihoods, the nodes and their shares, and the odds against each row."""
        nodes, heights = _quadrature(n_points)
        (base, loading), sign = self._linear(block, params), 1 - 2 * block.y
        u = mode[0][:, None] + mode[1][:, None] * nodes
        # By person, row and node.
        line = np.stack(
            [sign * (base + loading * mode[0][:, None]), sign * loading * mode[1][:, None]], axis=2
        )
        against = (line.reshape(-1, 2) @ [np.ones(n_points), nodes]).reshape(*sign.shape, -1)
        np.exp(np.minimum(against, 700, out=against), out=against)
        logs = heights - u * u / 2 - (block.copies[:, None] @ np.log(1 + against))[:, 0]
        top = logs.max(axis=1)
        share = np.exp(logs - top[:, None])
        total = share.sum(axis=1)
        share /= total[:, None]
        return top + np.log(total * mode[1]), u, share, against

    def _scores(self, params: Floats, n_points: int) -> Floats:
        """Return each distinct person's score, with the nodes placed afresh."""

        def part(block: _Block) -> Floats:
            _, u, share, against = self._integrate(
                params, block, self._mode(params, block), n_points
            )
            missed = (against / (1 + against)) @ np.stack([share, share * u], axis=2)
            both = (missed * (block.copies * (2 * block.y - 1))[..., None]).transpose(
                0, 2, 1
            ) @ block.x
            return np.hstack([both[:, 0, : self._fixed], both[:, 1, self._fixed :]])

        return np.concatenate(each(part, self._blocks))

    def _point(self, params: Floats, weights: Floats, modes: list[Any], n_points: int) -> Point:
        is_loading = (np.arange(len(params)) >= self._fixed).astype(np.intp)
        power = is_loading[:, None] + is_loading

        def part(placed: tuple[_Block, Any]) -> tuple[Any, ...]:
            block, weight = placed[0], weights[placed[0].members]
            logs, u, share, against = self._integrate(params, block, placed[1], n_points)
            seen = 1 / (1 + against)
            missed = np.multiply(against, seen, out=against)
            signed = block.x * (block.copies * (2 * block.y - 1))[..., None]
            by_node = missed.transpose(0, 2, 1) @ signed
            by_node[..., self._fixed :] *= u[..., None]
            scores = (share[:, None] @ by_node)[:, 0]
            seen *= missed
            moments = seen @ np.stack([share, share * u, share * u * u], axis=2)
            # Louis's identity: the mean information given u, less the variance of the score.
            given = [
                _gram(block.x, weight[:, None] * block.copies * moments[..., k]) for k in range(3)
            ]
            information = (
                np.choose(power, given)
                + _gram(scores, weight)
                - _gram(by_node, weight[:, None] * share)
            )
            return weight @ logs, weight @ scores, information

        value, score, information = (
            np.sum(parts, axis=0) for parts in zip(*each(part, modes), strict=True)
        )
        return Point(float(value), score, information)


class _Steep(Exception):
    """A step went past the limit of the last loading, from the parameters that are its argument."""


def _limit(params: Floats) -> float:
    return _STEEPEST + abs(float(params[-2]))


def _gram(x: Floats, weights: Floats) -> Floats:
    return small_gram(x.reshape(-1, x.shape[-1]), weights.ravel())


@cache
def _quadrature(n_points: int) -> tuple[Floats, Floats]:
    nodes, heights = np.polynomial.hermite_e.hermegauss(n_points)
    return nodes, np.log(heights / np.sqrt(2 * np.pi)) + nodes**2 / 2


def _merged_rows(
    x: Floats, pattern: Ints | None, y: Floats, person: Ints
) -> tuple[Ints, Ints, Ints]:
    """Keep one of each person's equal rows. Returns those, their copies, and their kinds."""
    # Rows that merely share this mixture are told apart below.
    kind = (
        np.unique(x @ np.exp(np.linspace(0, 1, x.shape[1])), return_inverse=True)[1]
        if pattern is None
        else pattern
    )
    kind = 2 * kind + y.astype(np.intp)
    key = person.astype(np.int64) * (int(kind.max()) + 1) + kind
    order = np.argsort(key, kind="stable")
    new = np.diff(key[order], prepend=-1) != 0
    for column in x.T if pattern is None else ():
        new[1:] |= np.diff(column[order]) != 0
    firsts = np.flatnonzero(new)
    return order[firsts], np.diff(firsts, append=len(order)), kind[order[firsts]]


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
