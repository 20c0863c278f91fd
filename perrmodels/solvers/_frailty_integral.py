"""Integrate a person's gamma frailty w out of their events and their death.

On u = log w the integrand is exp(a u - b w - H w^power), which is log-concave and smooth. The
trapezoid rule then converges geometrically, even for a variance above 1, where the density of w is
unbounded at zero and Gauss-Laguerre quadrature fails with no warning.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from perrmodels._types import Floats

# The grid runs until the log of the integrand has fallen by this much.
_DROP = 27.0
_BLOCK_CELLS = 30_000


@dataclass(frozen=True)
class Posterior:
    """Each person's integral, and its derivatives with respect to R, H, log theta and the power.

    R and H are the cumulative hazards of events and of death at w = 1. `slopes` has a row for each
    of the four, and `curvature` a row and a column.
    """

    log_integral: Floats
    slopes: Floats
    curvature: Floats


def integrate(
    events: Floats, died: Floats, cumulative: Floats, theta: float, power: float
) -> Posterior:
    """Integrate w^(events + power died) exp(-w R - w^power H). `cumulative` is R, then H."""
    k, (rate, hazard) = 1 / theta, cumulative
    a, b = events + power * died + k, rate + k
    low, span, sizes = _grids(a, b, hazard, power)
    logs, means, spread = np.empty(len(a)), np.empty((6, len(a))), np.empty((4, 4, len(a)))
    for size in np.unique(sizes):
        people = np.flatnonzero(sizes == size)
        for who in np.array_split(people, 1 + len(people) * size // _BLOCK_CELLS):
            u = low[who, None] + span[who, None] * np.linspace(0, 1, size)
            excess, v, own = np.expm1(u), _raised(power * u), hazard[who, None]
            # k (u - w + 1) is kept in one piece, whose parts cancel when theta is small.
            prior = k * (u - excess)
            height = (a[who, None] - k) * u + prior - rate[who, None] * (1 + excess) - own * v
            top = height.max(axis=1)
            share = np.exp(height - top[:, None])
            total = share.sum(axis=1)
            share /= total[:, None]
            logs[who] = top + np.log(total * span[who] / (size - 1))
            uv = u * v
            parts = np.stack(
                [-1 - excess, -v, -prior, died[who, None] * u - own * uv, uv, u * uv], 1
            )
            mean = parts @ share[:, :, None]
            centred = parts[:, :4] - mean[:, :4]
            means[:, who] = mean[:, :, 0].T
            spread[:, :, who] = ((centred * share[:, None]) @ centred.transpose(0, 2, 1)).T
    slopes = means[:4]
    slopes[2] -= k * (np.log(k) - digamma(k))
    spread[2, 2] += k - k**2 * polygamma(1, k) - slopes[2]
    spread[3, 3] -= hazard * means[5]
    spread[1, 3] -= means[4]
    spread[3, 1] -= means[4]
    return Posterior(logs + k * np.log(k) - k - gammaln(k), slopes, spread)


def _raised(exponent: Floats) -> Floats:
    # Cap the exponent so that the square stays finite. The cap is reached only where H or the
    # integrand is zero, so it changes no result.
    return np.exp(np.minimum(exponent, 150))


def _grids(a: Floats, b: Floats, hazard: Floats, power: float) -> tuple[Floats, Floats, Floats]:
    """Return each person's first node, the span of their nodes, and how many they need."""
    mode = np.log(np.maximum(a, 0.1) / (b + hazard))
    for _ in range(200):
        first, second = b * np.exp(mode), power * hazard * _raised(power * mode)
        curvature = first + power * second
        step = (a - first - second) / curvature
        mode += np.clip(step, -1 / max(abs(power), 1), 1 / max(abs(power), 1))
        if not (np.abs(step) * np.sqrt(curvature) > 0.01).any():
            break

    def height(u: Floats) -> Floats:
        return a * u - b * _raised(u) - hazard * _raised(power * u)

    # Bisect the logarithm of the distance to each end.
    floor, sides = height(mode) - _DROP, np.array([[-1], [1]])
    reach, factor = np.full((2, len(a)), 2.0**2), 2.0**6
    for _ in range(7):
        reach *= np.where(height(mode + sides * reach) > floor, factor, 1 / factor)
        factor **= 0.5
    reach *= factor**2
    # This spacing keeps the error near 1e-11 for a peak of any width, and at the steeper edge.
    needed = reach.sum(axis=0) * (1.1 * np.sqrt(curvature) + 1.7 * max(abs(power), 1))
    sizes = 8 * 1.25 ** np.ceil(np.log(np.nan_to_num(needed).clip(8, 1e5) / 8) / np.log(1.25))
    return mode - reach[0], reach.sum(axis=0), sizes.astype(np.intp) + 1
