"""Estimate the frailty variance theta, and carry its uncertainty to the coefficients.

Much here works with Kendall's tau = theta / (theta + 2), the rank correlation between a person's
waiting times. It is bounded, and the coefficients are close to linear in it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from perrmodels._errors import EstimationError
from perrmodels._types import Floats, Ints
from perrmodels.solvers._cox import CoxData
from perrmodels.solvers._gamma_frailty import FrailtyState, Reduced, fit_at
from perrmodels.solvers._linalg import inverse
from perrmodels.solvers._newton import Solution

_GRID = (0.0, 0.04, 0.15, 0.4, 0.9, 2.0, 4.0, 9.0, 20.0, 45.0, 100.0)
# The search stops, past theta = 2, once the log-likelihood is this far below its best and falling.
_HOPELESS = 8.0
_STEEP = 200.0
_REFINEMENTS = 8
HALF_CHI2_95 = 1.920729410347062


def _tau(theta: Any) -> Any:
    return theta / (theta + 2)


def _theta(tau: Any) -> Any:
    return 2 * tau / (1 - tau)


class Profile:
    """The likelihood as a function of theta, for the rows of a Cox problem with Breslow's ties.

    With `adjusted` it is the Cox-Reid adjusted profile likelihood: half the log-determinant of the
    other parameters' information is subtracted. That corrects for estimating the many baseline
    jumps, which otherwise absorb the differences between people. REML does the same for the fixed
    effects of a mixed model.
    """

    def __init__(
        self, cox: CoxData, person: Ints, weights: Floats, *, adjusted: bool = False
    ) -> None:
        self._adjusted = adjusted
        self._reduced = reduced = Reduced.of(cox, person, weights)
        self.cox, self._data, self._starts = reduced.cox, reduced.data, {0.0: reduced.start}
        self._values: dict[float, float] = {}

    def state(self, theta: float, tolerance: float = 1e-9) -> FrailtyState:
        """Maximise over all but theta, from a line through the two nearest fits."""
        near, *others = sorted(self._starts, key=lambda known: abs(_tau(known) - _tau(theta)))[:2]
        start = self._starts[near]
        if others and abs(reach := np.log1p(theta) - np.log1p(near)) < 2 * abs(
            gap := np.log1p(others[0]) - np.log1p(near)
        ):
            start = start + reach / gap * (self._starts[others[0]] - start)
        state, self._starts[theta] = fit_at(self._data, theta, start, tolerance)
        return state

    def value(self, theta: float, tolerance: float = 1e-7) -> float:
        """Return the profile log-likelihood."""
        if theta not in self._values:
            state = self.state(theta, tolerance)
            # The step that was found but not taken would gain this much.
            gain = (self._starts[theta] - state.params) @ state.score / 2
            adjustment = state.log_determinant() / 2 if self._adjusted else 0
            if not np.isfinite(value := state.value + gain - adjustment):
                raise EstimationError(
                    f"The likelihood cannot be computed at a frailty variance of {theta:.3g}. "
                    "Look for covariates with extreme values, and correct or transform them."
                )
            self._values[theta] = value
        return self._values[theta]

    @cached_property
    def estimate(self) -> tuple[float, float]:
        """Theta, and the variance of its tau: the likelihood's mean if `adjusted`, else its top."""
        grid = self._grid()
        if self._adjusted:
            return self._mean()
        theta = self._maximum(grid)
        return theta, self._inverse_curvature(theta)

    def limits(self, theta: float) -> tuple[float, float]:
        """Return the outer ends of the 95% likelihood interval, which always holds `theta`."""
        taus, weights = self._scan()
        level = self.value(float(_theta(taus[weights.argmax()]))) - HALF_CHI2_95
        for further in _GRID:
            if further > max(self._values) and self._values[max(self._values)] >= level:
                self.value(further)
        known = sorted(self._values)
        inside = [i for i, t in enumerate(known) if self._values[t] >= level]

        def crossing(i: int) -> float:
            return float(
                scipy.optimize.brentq(
                    lambda t: self.value(t) - level, known[i], known[i + 1], rtol=1e-5
                )
            )

        low = crossing(inside[0] - 1) if inside[0] else 0.0
        high = crossing(inside[-1]) if inside[-1] + 1 < len(known) else np.inf
        return min(low, theta), max(high, theta)

    def solution(self, theta: float, spread: float) -> tuple[Solution, Callable[[], Floats]]:
        """Return the fit at theta, given the `spread` of tau, and a function for the scores."""
        state, basis, size = self.state(theta), self._reduced.basis, self._data.sets.size
        columns = [state.solve(np.append(np.zeros(size), unit)) for unit in np.eye(basis.shape[1])]
        known = np.array([column[size:] for column in columns]).reshape(len(columns), len(columns))
        slope = (
            basis @ [column @ state.slope_in_theta() for column in columns] * (theta + 2) ** 2 / 2
        )
        bread, added = basis @ known @ basis.T, spread * np.outer(slope, slope)
        solution = replace(
            self.cox,
            params=self._reduced.coefficients(state),
            inverse=bread,
            covariance=bread + added,
            added=added,
            llf=self._reduced.partial_scale(state),
            extra={"theta": theta},
        )

        def scores() -> Floats:
            influence = np.array([state.person_scores(column) for column in columns]).T
            return influence @ inverse(known) @ basis.T

        return solution, scores

    def _grid(self) -> list[float]:
        """Scan upwards until the likelihood has fallen away. Returns the values of theta."""
        heights: list[float] = []
        for theta in _GRID:
            heights.append(self.value(theta, 1e-4))
            if theta >= 2 and heights[-1] < min(max(heights) - _HOPELESS, heights[-2]):
                break
        grid, depth = list(_GRID[: len(heights)]), max(heights) - min(heights)
        if depth > _STEEP:
            # A large sample can hide a narrow second peak between two points near the top.
            near = np.maximum(heights[1:], heights[:-1]) > max(heights) - depth / 20
            taus = _tau(np.array(grid))
            grid += _theta((taus[1:] + taus[:-1]) / 2)[near].tolist()
        for theta in grid[len(heights) :]:
            self.value(theta, 1e-4)
        return sorted(grid)

    def _mean(self) -> tuple[float, float]:
        """Average over the likelihood, with a uniform prior on tau.

        It is often flat, skewed or two-peaked, so its maximum is unstable but its mean is stable.
        """
        for _ in range(_REFINEMENTS):
            taus, weights = self._scan()
            mean = float(weights @ taus)
            variance = float(weights @ (taus - mean) ** 2)
            # In a large sample the likelihood is narrower than the grid, which must close in on it.
            width, known = max(variance**0.5, taus[1]), _tau(np.array(list(self._values)))
            wanted = np.clip(mean + width * np.array([0, -2, 2]), 0, taus[-1])
            missing = [tau for tau in wanted if np.abs(known - tau).min() > width]
            if not missing:
                break
            for tau in missing:
                self.value(float(_theta(tau)), 1e-4)
        return _theta(mean), variance

    def _maximum(self, grid: list[float]) -> float:
        """Find the global maximum, by refining each peak on the grid."""
        heights = [self.value(theta) for theta in grid]
        if heights[-1] == max(heights):
            raise EstimationError(
                f"The likelihood still rises at a frailty variance of {_GRID[-1]:g}, so that "
                "variance has no finite estimate. Use method='penalized', or fix it with theta=."
            )
        peaks = []
        for i, height in enumerate(heights[:-1]):
            if height < max(heights[max(i - 1, 0) : i + 2]):
                continue
            if i == 0 and self.state(0.0).theta_score <= 0:
                peaks.append(0.0)
                continue
            found = scipy.optimize.minimize_scalar(
                lambda tau: -self.value(_theta(tau)),
                bounds=(_tau(grid[max(i - 1, 0)]), _tau(grid[i + 1])),
                method="bounded",
                options={"xatol": 2e-5},
            )
            peaks.append(float(_theta(found.x)))
        return max(peaks, key=self.value)

    def _inverse_curvature(self, theta: float) -> float:
        """Return the usual variance of tau or, at zero or on a plateau, its mean squared error."""
        (taus, weights), tau = self._scan(), _tau(theta)
        mean_square = float(weights @ (taus - tau) ** 2)
        if not theta:
            return mean_square
        step = min(0.1 * mean_square**0.5, tau, (1 - tau) / 2)
        sides = self.value(_theta(tau - step)) + self.value(_theta(tau + step))
        curvature = (2 * self.value(theta) - sides) / step**2
        return 1 / curvature if 4 * mean_square * curvature > 1 else mean_square

    def _scan(self) -> tuple[Floats, Floats]:
        """Return a fine grid of tau, and the likelihood's share at each, by a spline."""
        thetas = np.array(sorted(self._values))
        # Two points that are almost equal would turn rounding error into curvature.
        thetas = thetas[np.append(True, np.diff(_tau(thetas)) > 2e-4)]
        spline = scipy.interpolate.CubicSpline(_tau(thetas), [self._values[t] for t in thetas])
        taus = np.linspace(0, _tau(thetas[-1]), 10_001)
        heights = spline(taus)
        weights = np.exp(heights - heights.max())
        return taus, weights / weights.sum()
