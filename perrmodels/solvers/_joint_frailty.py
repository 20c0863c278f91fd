"""Events and death with one gamma frailty, which enters the hazard of death to a power.

Death is one more stratum of the frailty model, and each person has two units: one for their
events, and one for their death. At a given variance and power the likelihood is still concave in
the rest. Newton's method then climbs its profile over those two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from perrmodels._errors import EstimationError
from perrmodels._types import Floats, Ints
from perrmodels.solvers._cox import CoxData
from perrmodels.solvers._frailty_integral import integrate
from perrmodels.solvers._frailty_variance import HALF_CHI2_95
from perrmodels.solvers._gamma_frailty import FrailtyData, FrailtyState, Reduced, fit_at
from perrmodels.solvers._linalg import embedded, gram, inverse
from perrmodels.solvers._newton import Point, Solution, maximise

_LEAST_THETA, _MOST_THETA = 1e-4, 50.0
# If the power times the frailty's standard deviation exceeds this, the frailty almost fixes the
# order of the deaths, and the power has no finite estimate.
_STEEPEST = 6.0
_LONGEST_STEP = 1.5


class JointState(FrailtyState):
    """The frailty model's state, where half the units are people's events and half their death."""

    def __init__(self, data: FrailtyData, theta: float, params: Floats, *, power: float) -> None:
        self.power, self._weights = power, data.weights[: len(data.weights) // 2]
        super().__init__(data, theta, params)

    def slopes_in_frailty(self) -> Floats:
        """Return the derivatives of the score with respect to log theta and to the power."""
        by_unit = (self._weights * self.posterior.curvature[2:, :2]).reshape(2, -1)
        return np.array([self._through_units(slope) for slope in by_unit])

    def _integrate(self) -> float:
        events, died = self.data.counts.reshape(2, -1)
        cumulative = self.expected.reshape(2, -1)
        self.posterior = integrate(events, died, cumulative, self.theta, self.power)
        self.frailty = -self.posterior.slopes[:2].ravel()
        self._covariance = self._weights * self.posterior.curvature[:2, :2]
        return float(self._weights @ self.posterior.log_integral)

    def _shared(self, moved: Floats) -> Floats:
        return (self._covariance * moved.reshape(2, -1)).sum(axis=1).ravel()

    def _shared_gram(self, slopes: Floats) -> Floats:
        (events, death), spread = np.split(slopes, 2, axis=1), self._covariance
        cross = (events * spread[0, 1]) @ death.T
        return gram(events.T, spread[0, 0]) + gram(death.T, spread[1, 1]) + cross + cross.T


@dataclass(frozen=True)
class _Profiled(Point):
    """The profile likelihood in log theta and the power, or in what stands for them."""

    state: JointState
    params: Floats
    through: Floats

    def step(self) -> Floats:
        step = super().step()
        return step / max(np.abs(step).max() / _LONGEST_STEP, 1)


class _Edge(Exception):
    """The climb has reached a limit of theta or of the power."""


class JointFrailty:
    """The model for the stacked rows of a Cox problem, whose `unit` is a person or their death.

    Its solutions have two more columns than the problem: theta and the power. One that is fixed,
    or is not identified, is not `kept`.
    """

    def __init__(self, cox: CoxData, unit: Ints, weights: Floats) -> None:
        self._reduced, self._weights = Reduced.of(cox, unit, np.tile(weights, 2)), weights
        self._data = self._reduced.data
        self._size = float(self._data.observed[: self._data.sets.size].sum())
        self._best: _Profiled | None = None
        # The mean of each person's frailty, at the last solution.
        self.frailty = np.ones(len(weights))

    def fit(
        self, theta: float | None, power: float | None
    ) -> tuple[Solution, Callable[[], Floats]]:
        """Maximise over all that is not given. Also returns a function for people's scores."""
        plain = fit_at(self._data, 0.0, self._reduced.start, 1e-9)[0]
        free = np.array([theta is None, power is None])
        if theta is not None and theta < _LEAST_THETA:
            return self._solution(plain, theta, power, free & False)
        found = self._climb(theta or 0.5, 1.0 if power is None else power, free)
        if theta is None and found[0].state.theta < 0.1:
            # With a baseline for each order, the likelihood can have a second peak further out.
            further = self._climb(2.0, 1.0 if power is None else power, free)
            found = max(found, further, key=lambda each: each[0].value)
        top, settled = found
        if theta is None and (top.state.theta < _LEAST_THETA or top.value < plain.value):
            return self._solution(plain, 0.0, power, free & False)
        return self._solution(top.state, top.state.theta, top.state.power, settled)

    def upper_limit(self, power: float) -> float:
        """Return the upper end of theta's 95% likelihood interval, where its estimate is zero."""
        top, self._best = fit_at(self._data, 0.0, self._reduced.start, 1e-9)[0].value, None

        def excess(log_theta: float) -> float:
            value = self._profile(np.exp(log_theta), power).value
            return (value - top) / self._weights.mean() + HALF_CHI2_95

        grid = np.log(np.geomspace(_LEAST_THETA, _MOST_THETA, 12))
        beyond = next((i for i, point in enumerate(grid) if excess(point) < 0), None)
        if not beyond:
            return np.inf if beyond is None else _LEAST_THETA
        return float(
            np.exp(scipy.optimize.brentq(excess, *grid[beyond - 1 : beyond + 1], xtol=1e-4))
        )

    def _profile(self, theta: float, power: float) -> _Profiled:
        """Maximise over the baselines and coefficients, starting near the best fit so far."""
        start, near = self._reduced.start, self._best
        if near is not None:
            move = np.array([np.log(theta / near.state.theta), power - near.state.power])
            # Far from it, a straight line would overshoot.
            start = near.params + move @ near.through / max(np.abs(move).max(), 1)
        state, params = fit_at(self._data, theta, start, 1e-6, partial(JointState, power=power))
        slopes, posterior = state.slopes_in_frailty(), state.posterior
        through = np.array([state.solve(slope, 1e-6) for slope in slopes])
        score = posterior.slopes[2:] @ self._weights + through @ state.score
        information = -posterior.curvature[2:, 2:] @ self._weights - through @ slopes.T
        value = state.value + (params - state.params) @ state.score / 2
        point = _Profiled(value, score, (information + information.T) / 2, state, params, through)
        if near is None or value >= near.value - 1e-10 * (abs(value) + self._size):
            self._best = point
        return point

    def _climb(self, theta: float, power: float, free: Floats) -> tuple[_Profiled, Floats]:
        """Return the top, and which of the `free` two settled there, away from their limits.

        The climb is in log theta and the power times the root of theta, which the data identify
        best.
        """
        self._best, start = None, np.array([np.log(theta), power * np.sqrt(theta)])

        def evaluate(moving: Floats) -> _Profiled | None:
            log_theta, loading = np.where(free, np.eye(2)[:, free] @ moving, start)
            shrink = np.exp(-log_theta / 2)
            raised = loading * shrink if free[1] else power
            try:
                point = self._profile(theta if not free[0] else np.exp(log_theta), raised)
            except EstimationError:
                if self._best is None:
                    raise
                return None
            outside = not _LEAST_THETA < np.exp(log_theta) < _MOST_THETA, abs(loading) > _STEEPEST
            if point is self._best and (free & outside).any():
                raise _Edge
            turn = np.array([[1, 0], [-raised / 2 * free[1], shrink]])
            bend = (
                point.score[1] * free[1] * np.array([[raised / 4, -shrink / 2], [-shrink / 2, 0]])
            )
            information = (turn.T @ point.information @ turn - bend)[np.ix_(free, free)]
            return replace(point, score=(point.score @ turn)[free], information=information)

        if not free.any():
            return self._profile(theta, power), free
        try:
            flat = maximise(evaluate, start[free], size=self._size, tolerance=1e-7).runaway.size > 0
        except _Edge:
            flat = True
        assert self._best is not None
        top = self._best
        if top.state.theta > _MOST_THETA and free[0]:
            raise EstimationError(
                f"The likelihood still rises at a frailty variance of {_MOST_THETA:g}, so that "
                "variance has no finite estimate. Fix it with theta=, or use PERR_SC."
            )
        if flat and free[1] and top.state.theta >= _LEAST_THETA:
            return self._climb(top.state.theta, top.state.power, free & [True, False])
        return top, free

    def _solution(
        self, state: FrailtyState, theta: float, power: float | None, free: Floats
    ) -> tuple[Solution, Callable[[], Floats]]:
        """Invert the information over the coefficients and the `free` of theta and the power."""
        reduced, size, people = self._reduced, self._data.sets.size, len(self._weights)
        count, own = reduced.basis.shape[1], np.zeros((0, people))
        directions = np.reshape(
            [state.solve(np.append(np.zeros(size), e)) for e in np.eye(count)],
            (count, len(state.params)),
        )
        known = np.pad(directions[:, size:], (0, int(free.sum())))
        if free.any():
            assert isinstance(state, JointState)
            slopes, posterior = state.slopes_in_frailty()[free], state.posterior
            through = np.array([state.solve(slope) for slope in slopes])
            curvature = (posterior.curvature[2:, 2:] @ self._weights)[np.ix_(free, free)]
            information = -curvature - through @ slopes.T
            if np.linalg.eigvalsh(information).min() <= 0:
                raise EstimationError(
                    "The likelihood has no peak in theta and the power. Fix one of them, with "
                    "theta= or power=."
                )
            carried = np.hstack([through[:, size:], np.eye(len(through))])
            known += carried.T @ inverse(information) @ carried
            own = self._weights * posterior.slopes[2:][free]
        basis = scipy.linalg.block_diag(reduced.basis, np.diag([theta, 1.0])[:, free])
        bread, cox, kept = basis @ known @ basis.T, reduced.cox, np.append(reduced.cox.kept, free)
        solution = Solution(
            params=np.append(reduced.coefficients(state), [theta, power or 0.0]),
            inverse=bread,
            covariance=bread,
            kept=kept,
            nulls=np.pad(cox.nulls, (0, 2))
            + embedded(np.diag(~free), np.arange(len(kept)) >= len(cox.kept)),
            runaway=np.pad(cox.runaway, ((0, 2), (0, 0))),
            llf=reduced.partial_scale(state),
        )

        def along(direction: Floats) -> Floats:
            return state.person_scores(direction).reshape(2, -1).sum(axis=0)

        def scores() -> Floats:
            influence = np.pad(
                np.reshape(list(map(along, directions)), (count, people)), ((0, len(own)), (0, 0))
            )
            if len(own):
                influence += carried.T @ inverse(information) @ (own + list(map(along, through)))
            return influence.T @ inverse(known) @ np.linalg.pinv(basis)

        self.frailty = state.frailty[:people]
        return solution, scores
