"""How the joint model of events and death is solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats
from perrmodels.inference._analysis import Fit, is_finite
from perrmodels.inference._wald import critical
from perrmodels.models._frailty_analysis import OrderedFrailty
from perrmodels.samples._matrix import ModelMatrix
from perrmodels.solvers._cox import CoxData
from perrmodels.solvers._joint_frailty import JointFrailty
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._risk_sets import build_risk_sets


@dataclass(kw_only=True)
class JointAnalysis(OrderedFrailty):
    """The model with each of `theta` and `power` fixed, or else estimated."""

    power: float | None

    unlisted = ("theta", "power")
    other_contrasts = ("death",)

    @cached_property
    def matrix(self) -> ModelMatrix:
        """The sample's model matrix, then places for death's coefficients, theta and the power."""
        names = [f"death:{name}" for name in self._death.names] + list(self.unlisted)
        return self.sample.matrix.extended(
            dict.fromkeys(names, np.zeros(len(self.sample.matrix.values)))
        )

    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        """Fit, and also return a function that gives the clusters' scores."""
        solution, scores = self._model.fit(self.theta, self.power)
        # Death's columns are not this matrix's, so their coefficients are converted to the user's
        # units here.
        turn = scipy.linalg.block_diag(np.eye(self._width), self._death.transform, np.eye(2))
        theta, power = solution.params[-2:].tolist()
        known = self.power is not None or solution.kept[-1]
        bread = turn @ solution.inverse @ turn.T
        extra = {"theta": theta, "power": power if known else np.nan}
        solution = replace(
            solution,
            params=turn @ solution.params,
            inverse=bread,
            covariance=bread,
            nulls=turn @ solution.nulls,
            runaway=turn @ solution.runaway,
            extra=extra,
        )
        return solution, lambda: self.by_cluster(scores() @ np.linalg.inv(turn))

    def contrast(
        self, name: str, solution: Solution, rows: Bools | None = None, copies: Floats | None = None
    ) -> tuple[float, Floats] | None:
        """Return a contrast, which may be the groups' log hazard ratio of "death"."""
        if name != "death":
            return super().contrast(name, solution, rows, copies)
        gradient, death = np.zeros(len(solution.params)), self._death
        gradient[self._width : -2] = death.treated
        # If the power diverges, the coefficients of death diverge with it.
        steep = np.isnan(solution.extra["power"]) and solution.extra["theta"] > 0
        if (
            steep
            or death.treated.sum() != 1
            or not is_finite(gradient, solution.runaway, solution.nulls)
        ):
            return None
        return float(gradient @ solution.params), gradient

    def notes(self, solution: Solution) -> list[str]:
        """Say so if theta is on the boundary, or the data do not tell the power."""
        theta, power, notes = solution.extra["theta"], solution.extra["power"], []
        if self.theta is None and theta == 0:
            notes.append(
                "The likelihood is highest at a frailty variance of zero, on the boundary."
            )
        if self.power is None and self.theta == 0:
            notes.append("With theta fixed at zero there is no frailty, and so no power.")
        elif self.power is None and (theta == 0 or self._is_near_zero(solution)):
            notes.append(
                "The frailty's power is not identified, since people hardly differ in their "
                "events. The effect on events does not depend on it."
            )
        elif np.isnan(power):
            notes.append(
                "The frailty's power is not identified: the likelihood still rises where the "
                "frailty almost fixes the order of the deaths. It was held there; compare with "
                "fit(power=1)."
            )
        return notes

    def limits(self, fit: Fit) -> dict[str, tuple[float, float]]:
        """Return Wald's 95% intervals for theta and the power, or NaN for one that was fixed."""
        solution, sides = fit.solution, critical(0.05, fit.df) * np.array([-1, 1])
        theta, power = solution.params[-2:]
        errors = np.sqrt(np.diag(fit.covariance)[-2:])
        # The error of theta is about proportional to it plus 1 / the mean count.
        shift = self.sample.people.count / self.sample.events.sum()
        thetas = np.maximum(
            (theta + shift) * np.exp(sides * errors[0] / (theta + shift)) - shift, 0
        )
        powers = power + sides * errors[1]
        if self.theta is None and theta == 0:
            thetas = np.array([0, self._model.upper_limit(self.power or 0.0)])
        steady = is_finite(np.eye(len(solution.params))[-1], fit.unsteady)
        if not (solution.kept[-1] and steady) or self._is_near_zero(solution):
            powers = np.inf * sides
        return {
            name: tuple(found.tolist()) if fixed is None else (np.nan, np.nan)
            for name, found, fixed in (("theta", thetas, self.theta), ("power", powers, self.power))
        }

    def _is_near_zero(self, solution: Solution) -> bool:
        scale = self._weights(scaled=False).mean()
        return bool(
            solution.kept[-2] and solution.params[-2] ** 2 < 4 * scale * solution.inverse[-2, -2]
        )

    def _frailties(self, solution: Solution) -> Floats:
        return self._model.frailty

    @property
    def _width(self) -> int:
        return len(self.sample.matrix.names)

    @property
    def _death(self) -> ModelMatrix:
        assert self.sample.death_matrix is not None
        return self.sample.death_matrix

    @cached_property
    def _model(self) -> JointFrailty:
        sample, width = self.sample, self._width
        if sample.died is None or not sample.died.any():
            raise EstimationError(
                "Nobody dies in these rows, so there is no death to model. Use PERR_CF or PERR_SC."
            )
        after, count = np.flatnonzero(sample.post == 1), sample.people.count
        rows = np.append(after, np.arange(len(sample)))
        # Death is the first stratum, and the event orders follow it.
        strata = np.append(0 * after, 1 + self._orders(self.max_order))
        events = np.append(sample.died[after], sample.events)
        # People can die while they are not at risk of an event. A stratum has its own ticks.
        alive = sample.without_holes()
        enter, leave = (
            np.append(alive.enter[after], sample.enter),
            np.append(alive.leave[after], sample.leave),
        )
        sets = build_risk_sets(enter, leave, events, strata)
        unit = sample.people.codes[rows] + count * (strata == 0)
        x = np.zeros((len(rows), width + len(self._death.names)), order="F")
        for j, column in enumerate(sample.matrix.values.T):
            x[len(after) :, j] = sample.matrix.by_row(column)
        for j, column in enumerate(self._death.values.T, width):
            x[: len(after), j] = self._death.by_row(column)[after]
        alike = (np.diff(unit) == 0) & (events[:-1] == 0) & ~np.diff(x, axis=0).any(axis=1)
        sets, first = sets.joined(alike)
        cox = CoxData(sets, np.asfortranarray(x[first]), efron=False)
        return JointFrailty(cox, unit[first], self._weights(scaled=False))
