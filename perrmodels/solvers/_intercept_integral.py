"""Integrate a block's people over their random intercepts, by adaptive Gauss-Hermite quadrature."""

from functools import cache

import numpy as np

from perrmodels._types import Floats
from perrmodels.solvers._intercept_blocks import Block
from perrmodels.solvers._linalg import small_gram

# Odds are a product of two exponentials, which this keeps finite.
_LARGEST = 350.0

# Where each person's integrand peaks, and its width there.
Nodes = tuple[Floats, Floats]


def place_nodes(block: Block, params: Floats) -> Nodes:
    """Find the peaks and widths."""
    fixed = len(block.x)
    odds = np.exp(_linear(block, params))
    loading = np.repeat(params[fixed:], [span.stop - span.start for span in block.spans])
    drawn, pull = loading @ block.events, np.empty(odds.shape)
    mode, high = np.zeros(odds.shape[1]), np.abs(loading) @ block.trials + 1
    low, last = -high, 2 * high
    for _ in range(100):
        for span, size in zip(block.spans, params[fixed:], strict=True):
            np.multiply(odds[span], np.exp(np.minimum(size * mode, _LARGEST)), out=pull[span])
        spared = 1 / (1 + pull)
        pull *= spared
        pull *= block.trials
        slope, curvature = drawn - loading @ pull - mode, loading**2 @ (pull * spared) + 1
        step = slope / curvature
        size = np.abs(step)
        if size.max() < 1e-5:
            break
        low, high = np.where(slope > 0, mode, low), np.where(slope > 0, high, mode)
        # Newton's method can cycle on a logistic curve, so bisect if it is not closing in.
        step = np.where((size > last / 2) & (size > 0.1), (low + high) / 2 - mode, step)
        mode, last = mode + step, np.abs(step)
    return mode, curvature**-0.5


class Integral:
    """The people's `log_likelihood` and its derivatives. Arrays run by row, node and person."""

    def __init__(self, block: Block, params: Floats, nodes: Nodes, n_points: int) -> None:
        places, heights = _quadrature(n_points)
        self._block, self._u = block, nodes[0] + nodes[1] * places
        base, u = _linear(block, params), self._u
        logs, odds = heights - u * u / 2, np.empty((len(base), *u.shape))
        for span, loading in zip(block.spans, params[len(block.x) :], strict=True):
            shift = np.minimum(loading * u, _LARGEST)
            logs += block.events[span].sum(axis=0) * shift
            np.multiply(np.exp(base[span])[:, None], np.exp(shift), out=odds[span])
        total = odds + 1
        logs -= _over_rows(block.trials, np.log(total))
        top = logs.max(axis=0)
        share = np.exp(logs - top)
        mass = share.sum(axis=0)
        self.log_likelihood = top + np.log(mass * nodes[1]) + (block.events * base).sum(axis=0)
        self._share = share / mass
        # Keep both p and 1 - p, because computing one from the other loses all digits when it is
        # tiny.
        self._spared = np.reciprocal(total, out=total)
        self._chance = np.multiply(odds, self._spared, out=odds)
        self._mean_chance = _over_nodes(self._share, self._chance)
        surplus = [
            block.events[span].sum(axis=0) - _over_rows(block.trials[span], self._chance[span])
            for span in block.spans
        ]
        self._loading_scores = np.array(surplus) * u

    def scores(self) -> Floats:
        """Return the score, by parameter and person."""
        block = self._block
        residual = block.events * _over_nodes(self._share, self._spared)
        residual -= (block.trials - block.events) * self._mean_chance
        fixed = np.einsum("jrp,rp->jp", block.x, residual)
        return np.vstack([fixed, _over_nodes(self._share, self._loading_scores)])

    def information(self, weights: Floats) -> Floats:
        """Use Louis's formula: the mean information given u, minus the variance of the score."""
        block, u, mass = self._block, self._u, self._share * weights
        fixed, variance = len(block.x), self._chance * self._spared
        plain, once, twice = (
            _over_nodes(by_node, variance) * block.trials
            for by_node in (mass, mass * u, mass * u * u)
        )
        total = np.zeros((fixed + len(block.spans),) * 2)
        total[:fixed, :fixed] = small_gram(_flat(block.x).T, plain.ravel())
        for own, span in enumerate(block.spans, fixed):
            total[own, :fixed] = total[:fixed, own] = _flat(block.x[:, span]) @ once[span].ravel()
            total[own, own] = twice[span].sum()

        # The score at each node, about its mean. With people first, BLAS can take the products.
        root, loadings = np.sqrt(mass), self._loading_scores
        residual = np.subtract(self._mean_chance[:, None], self._chance, out=variance)
        residual *= root
        moved = np.empty((*u.T.shape, len(total)))
        np.matmul(residual.T.copy(), (block.x * block.trials).T.copy(), out=moved[..., :fixed])
        moved[..., fixed:] = ((loadings - _over_nodes(self._share, loadings)[:, None]) * root).T
        moved = moved.reshape(-1, len(total))
        return total - moved.T @ moved


def _linear(block: Block, params: Floats) -> Floats:
    linear = params[: len(block.x)] @ _flat(block.x)
    return np.minimum(linear, _LARGEST).reshape(block.events.shape)


def _over_rows(weights: Floats, values: Floats) -> Floats:
    return np.einsum("rp,rkp->kp", weights, values)


def _over_nodes(weights: Floats, values: Floats) -> Floats:
    return np.einsum("kp,rkp->rp", weights, values)


def _flat(values: Floats) -> Floats:
    return values.reshape(len(values), -1)


@cache
def _quadrature(n_points: int) -> tuple[Floats, Floats]:
    nodes, heights = np.polynomial.hermite_e.hermegauss(n_points)
    return nodes[:, None], (np.log(heights / np.sqrt(2 * np.pi)) + nodes**2 / 2)[:, None]
