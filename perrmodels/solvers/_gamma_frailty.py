"""The marginal likelihood of a Cox model with a gamma frailty, at a given frailty variance.

The parameters are the log of each jump of the baseline hazard, then the coefficients. In them the
likelihood is concave. Its information is a diagonal matrix minus one outer product for each person.
That matrix is never formed: multiplying by it takes one pass over the rows, and conjugate gradients
need nothing more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from perrmodels._types import Floats, Ints
from perrmodels.solvers._cox import CoxData, PartialLikelihood
from perrmodels.solvers._linalg import complement, conjugate_gradients, gram, inverse
from perrmodels.solvers._newton import ImplicitPoint, Solution, maximise
from perrmodels.solvers._risk_sets import RiskSets

# The preconditioner groups the baseline into about this many bins. They capture the directions in
# which conjugate gradients converge slowest.
_BINS = 16


@dataclass(frozen=True)
class FrailtyData:
    """Rows with their `person`, and a weight for each person. Every event time has weight."""

    sets: RiskSets
    x: Floats
    offset: Floats
    person: Ints
    weights: Floats

    @cached_property
    def row_weights(self) -> Floats:
        """The weight of each row's person."""
        return self.weights[self.person]

    @cached_property
    def counts(self) -> Floats:
        """Each person's number of events."""
        rows = self.person[self.sets.event_rows]
        return np.bincount(rows, minlength=len(self.weights)).astype(np.float64)

    @cached_property
    def observed(self) -> Floats:
        """Weighted events at each time, then their sums of x: the likelihood's linear part."""
        rows = self.sets.event_rows
        weights = self.row_weights[rows]
        return np.concatenate([self.sets.failing(weights), weights @ self.x[rows]])

    @cached_property
    def exceeding(self) -> Floats:
        """At m, the weighted number of people with more than m events."""
        return np.cumsum(np.bincount(self.counts.astype(np.intp), self.weights)[::-1])[::-1][1:]

    @cached_property
    def bins(self) -> Ints:
        """Each event time's bin. Bins hold about equally many events, and keep to a stratum."""
        events = self.observed[: self.sets.size]
        share = (np.cumsum(events) - events / 2) / events.sum()
        stratum = np.minimum(self.sets.stratum - self.sets.stratum[0], _BINS)
        new = (np.diff((share * _BINS).astype(np.intp)) > 0) | (np.diff(stratum) > 0)
        return np.append(0, np.cumsum(new))

    @cached_property
    def pieces(self) -> tuple[Ints, Ints, RiskSets]:
        """The rows cut at the bins' edges: each piece's row, its person and bin, and its range."""
        sets, bins = self.sets, self.bins
        rows = np.flatnonzero(sets.high > sets.low)
        first = bins[sets.low[rows]]
        sizes = bins[sets.high[rows] - 1] - first + 1
        row = np.repeat(rows, sizes)
        bin_ = np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes - first, sizes)
        edges = bins.searchsorted(np.arange(bins[-1] + 2))
        low, high = (
            np.maximum(sets.low[row], edges[bin_]),
            np.minimum(sets.high[row], edges[bin_ + 1]),
        )
        ranges = RiskSets(low, high, row[:0], row[:0], sets.stratum, sets.tick)
        return row, bin_ * len(self.weights) + self.person[row], ranges

    def by_person(self, values: Floats) -> Floats:
        """Sum the rows' values within people."""
        return np.bincount(self.person, values, len(self.weights))

    def start(self, coefficients: Floats) -> Floats:
        """Return Breslow's baseline at some coefficients, and those coefficients."""
        risk = self.row_weights * np.exp(self.x @ coefficients + self.offset)
        total = self.sets.at_risk(risk, risk[self.sets.event_rows].min())
        return np.concatenate([np.log(self.observed[: self.sets.size] / total), coefficients])


class FrailtyState:
    """The likelihood and its derivatives at one value of all the parameters.

    Attributes
    ----------
    expected
        Each person's expected events at a frailty of one.
    frailty, spread
        The mean and variance of each person's frailty, given their events.
    """

    def __init__(self, data: FrailtyData, theta: float, params: Floats) -> None:
        sets, size = data.sets, data.sets.size
        self.data, self.theta, self.params = data, theta, params
        self.hazard = np.exp(params[:size])
        self.risk = np.exp(data.x @ params[size:] + data.offset)
        self._least_hazard = 1 / self.risk.max()
        self.exposed = self.risk * sets.while_at_risk(self.hazard, self._least_hazard)
        self.expected = data.by_person(self.exposed)
        integral = self._integrate()
        self._scale = (data.weights * self.frailty)[data.person]
        scaled = self._scale * self.risk
        self._least_risk = scaled[sets.event_rows].min()
        total = sets.at_risk(scaled, self._least_risk)
        self.fitted = self.hazard * total
        sums = [sets.at_risk(column * scaled, self._least_risk) for column in data.x.T]
        self.means = np.reshape(sums, (-1, size)) / total
        self.value = float(data.observed @ params + integral)
        self.score = data.observed - np.concatenate(
            [self.fitted, (self._scale * self.exposed) @ data.x]
        )

    def _integrate(self) -> float:
        """Integrate the frailties out, and set `frailty`."""
        data, theta = self.data, self.theta
        shrink = 1 / (1 + theta * self.expected)
        self.frailty = (1 + theta * data.counts) * shrink
        self.spread = theta * self.frailty * shrink
        logs = np.log1p(theta * self.expected)
        integral = (1 / theta + data.counts) * logs if theta else self.expected
        rising = data.exceeding @ np.log1p(theta * np.arange(len(data.exceeding)))
        return float(rising - data.weights @ integral)

    def _shared(self, moved: Floats) -> Floats:
        """Apply the frailties' weighted covariance to a change in people's expected events."""
        return moved * (self.data.weights * self.spread)

    def _shared_gram(self, slopes: Floats) -> Floats:
        return gram(slopes.T, self.data.weights * self.spread)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The coarse view: the bins' events, Cox's information, and people's slopes.

        A coefficient moves the baseline with it here, by minus its risk-set mean. That makes the
        two orthogonal, except through the frailties.
        """
        data, (row, cell, ranges) = self.data, self.data.pieces
        count, people = int(data.bins[-1]) + 1, len(data.weights)
        pieces = self.risk[row] * ranges.while_at_risk(self.hazard, self._least_hazard)
        slopes = np.bincount(cell, pieces, (count + len(self.means)) * people).reshape(-1, people)
        for j, (column, mean) in enumerate(zip(data.x.T, self.means, strict=True)):
            slopes[count + j] = data.by_person(self.exposed * column - self._exposed_to(mean))
        events = np.bincount(data.bins, self.fitted)
        cox = gram(data.x, self._scale * self.exposed) - gram(self.means.T, self.fitted)
        return events, cox, slopes

    @cached_property
    def _coarse_information(self) -> Floats:
        events, cox, slopes = self._parts
        information, count = -self._shared_gram(slopes), len(events)
        information[:count, :count] += np.diag(events)
        information[count:, count:] += cox
        return information

    @cached_property
    def _coarse_inverse(self) -> Floats:
        return inverse(self._coarse_information)

    def solve(self, right: Floats, tolerance: float = 1e-10) -> Floats:
        """Apply the inverse information to a vector, by preconditioned conjugate gradients."""
        size = len(self.hazard)
        residual = np.concatenate([right[:size], right[size:] - self.means @ right[:size]])
        solution = conjugate_gradients(
            self._product, self._precondition, residual, tolerance=tolerance
        )
        solution[:size] -= solution[size:] @ self.means
        return solution

    def log_determinant(self) -> float:
        """Return the log-determinant of the information at a maximum, up to a constant.

        It is exact on the bins and the coefficients. What the bins miss of a person's effect on the
        baseline enters person by person, and its overlap with the bins to first order.
        """
        data, (events, _, slopes) = self.data, self._parts
        squares = data.sets.while_at_risk(self.hazard**2 / self.fitted, self._least_hazard**2)
        missed = data.by_person(self.risk**2 * squares) - (1 / events) @ slopes[: len(events)] ** 2
        spread = data.weights * self.spread
        share = spread * missed
        leverage = spread * ((self._coarse_inverse @ slopes) * slopes).sum(axis=0)
        fine = np.log1p(-share).sum() - share @ leverage
        return float(np.linalg.slogdet(self._coarse_information)[1] + fine)

    def slope_in_theta(self) -> Floats:
        """Return the derivative of the score with respect to theta."""
        data = self.data
        slope = data.weights * (self.expected - data.counts) / (1 + self.theta * self.expected) ** 2
        return self._through_units(slope)

    def _through_units(self, slope: Floats) -> Floats:
        """Turn a derivative with respect to people's expected events into one in the parameters."""
        by_row = self.exposed * slope[self.data.person]
        return np.concatenate([self._at_times(slope), by_row @ self.data.x])

    @property
    def theta_score(self) -> float:
        """The derivative of the likelihood with respect to theta, if theta is zero."""
        counts = self.data.counts
        return float(self.data.weights @ ((counts - self.expected) ** 2 - counts)) / 2

    def person_scores(self, direction: Floats) -> Floats:
        """Return each person's weighted score along a direction in the parameters."""
        data, sets, size = self.data, self.data.sets, len(self.hazard)
        moved = data.x @ direction[size:]
        rows = -self._scale * (self.exposed * moved + self._exposed_to(direction[:size]))
        events = sets.event_rows
        rows[events] += data.row_weights[events] * (moved[events] + direction[sets.event_times])
        return data.by_person(rows)

    def _exposed_to(self, values: Floats) -> Floats:
        return self.risk * self.data.sets.while_at_risk(self.hazard * values, self._least_hazard)

    def _at_times(self, values: Floats) -> Floats:
        by_row = self.risk * values[self.data.person]
        return self.hazard * self.data.sets.at_risk(by_row, self._least_risk * np.abs(values).max())

    def _product(self, vector: Floats) -> Floats:
        data, size, (events, cox, slopes) = self.data, len(self.hazard), self._parts
        jumps, coefficients, slopes = vector[:size], vector[size:], slopes[len(events) :]
        moved = data.by_person(self._exposed_to(jumps)) + coefficients @ slopes
        moved = self._shared(moved)
        return np.concatenate(
            [self.fitted * jumps - self._at_times(moved), cox @ coefficients - slopes @ moved]
        )

    def _precondition(self, vector: Floats) -> Floats:
        bins, size, events = self.data.bins, len(self.hazard), self._parts[0]
        binned = np.bincount(bins, vector[:size])
        coarse = self._coarse_inverse @ np.concatenate([binned, vector[size:]])
        jumps = vector[:size] / self.fitted + (coarse[: len(events)] - binned / events)[bins]
        return np.concatenate([jumps, coarse[len(events) :]])


@dataclass(frozen=True)
class Reduced:
    """A Cox problem as a frailty problem, in the directions of `basis`, with the rest `fixed`.

    A direction that the Cox model cannot estimate is fixed, because the frailty model cannot
    estimate it either.
    """

    cox: Solution
    basis: Floats
    fixed: Floats
    data: FrailtyData
    start: Floats

    @classmethod
    def of(cls, problem: CoxData, person: Ints, weights: Floats) -> "Reduced":
        """Fit the Cox model, and keep the directions in which it has a maximum."""
        cox = PartialLikelihood(replace(problem, weights=weights[person])).fit()
        basis = np.eye(len(cox.kept))[:, cox.kept] @ complement(cox.runaway[cox.kept])
        fixed, x = cox.params - basis @ (cox.params @ basis), problem.x_by_row
        data = FrailtyData(problem.sets, (basis.T @ x.T).T, x @ fixed, person, weights)
        return cls(cox, basis, fixed, data, data.start(cox.params @ basis))

    def coefficients(self, state: FrailtyState) -> Floats:
        """Return the coefficients of all the problem's columns."""
        return self.fixed + self.basis @ state.params[self.data.sets.size :]

    def partial_scale(self, state: FrailtyState) -> float:
        """Return the log-likelihood on the scale of the partial one, which it is at theta = 0."""
        events = self.data.observed[: self.data.sets.size]
        return state.value + float(events @ (1 - np.log(events)))


def fit_at(
    data: FrailtyData,
    theta: float,
    start: Floats,
    tolerance: float,
    kind: Callable[..., Any] = FrailtyState,
) -> tuple[Any, Floats]:
    """Maximise over the baseline and the coefficients. Returns the last state, and a step on."""

    def evaluate(params: Floats) -> ImplicitPoint[FrailtyState]:
        # Directions with no finite maximum are found in the Cox model, and fixed before this one
        # starts.
        state = kind(data, theta, params)
        step = partial(state.solve, state.score, 1e-2)
        return ImplicitPoint(state.value, state.score, state.fitted, state, step)

    top = maximise(
        evaluate, start, size=float(data.observed[: data.sets.size].sum()), tolerance=tolerance
    )
    return top.point.state, top.params
