"""The Cox partial likelihood, for rows or for counts by covariate pattern."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from perrmodels._types import Floats, Ints
from perrmodels.solvers._linalg import gram, independent_columns
from perrmodels.solvers._newton import Point, Solution, solve
from perrmodels.solvers._risk_sets import SAFE_SPAN, PatternSets, RiskSets
from perrmodels.solvers._sandwich import cluster_sums
from perrmodels.solvers._threads import each, row_blocks
from perrmodels.solvers._ties import Ties, TieSums

# Risk scores are scaled so that the highest is exp(_TOP). That keeps the lowest from underflow.
_TOP = 300.0
# Rows whose columns fit in the processor's cache several times over.
_CACHED = 8192

# Each row's group, the number of groups, and any weights of the rows.
Groups = tuple[Ints, int, Floats | None]


@dataclass(frozen=True)
class CoxData:
    """A Cox problem. `x` has a row for each `pattern`, or for each data row if that is None."""

    sets: RiskSets
    x: Floats
    pattern: Ints | None = None
    weights: Floats | None = None
    offset: Floats | None = None
    efron: bool = True

    @cached_property
    def table(self) -> PatternSets | None:
        """The rows placed by pattern and time, if that table is smaller than the rows."""
        if self.pattern is None or self.offset is not None:
            return None
        if len(self.x) * self.sets.size > 4 * len(self.pattern):
            return None
        return PatternSets.of(self.sets, self.pattern, len(self.x))

    @cached_property
    def x_by_row(self) -> Floats:
        """The design with a row for each data row."""
        return self.x if self.pattern is None else self.x.T[:, self.pattern].T

    def joined(self, cluster: Ints) -> tuple["CoxData", Ints]:
        """Join a cluster's rows that differ only by an event. Also returns the rows' clusters."""
        if self.table is not None:
            return self, cluster
        alike = cluster[1:] == cluster[:-1]
        columns = self.x.T if self.pattern is None else [self.pattern]
        for values in [*columns, *(v for v in (self.weights, self.offset) if v is not None)]:
            alike &= values[1:] == values[:-1]
        sets, first = self.sets.joined(alike)
        rows = np.flatnonzero(first)
        weights, offset = (v if v is None else v[rows] for v in (self.weights, self.offset))
        x = self.x.T.take(rows if self.pattern is None else self.pattern[rows], axis=1).T
        data = replace(self, sets=sets, x=x, pattern=None, weights=weights, offset=offset)
        return data, cluster[rows]


@dataclass(frozen=True)
class CoxState:
    """The likelihood's parts at some coefficients, for each event time.

    Attributes
    ----------
    risk
        exp(x'b - shift), for each row of the likelihood's `x`.
    events
        The weighted number of events.
    jump
        `events` over the risk set's total risk: Breslow's hazard.
    mean, tied
        Sums of risk times x, over the risk set and over its events, divided by that total.
        One row a column of x.
    """

    value: float
    risk: Floats
    shift: float
    events: Floats
    jump: Floats
    mean: Floats
    tied: Floats
    ties: TieSums

    @property
    def hazard(self) -> Floats:
        """The baseline hazard's jumps."""
        return self.jump * self.ties.u

    @property
    def spared(self) -> Floats:
        """The part of a jump that a row escapes by having its event at that time."""
        return self.jump * self.ties.fu

    @property
    def expected_x(self) -> Floats:
        """The mean of x that an event is compared with."""
        return self.mean * self.ties.u - self.tied * self.ties.fu


class Steps(NamedTuple):
    """What a row gains at each time by an event, and loses for each unit of its risk.

    It loses `at_risk` while at risk, but is `spared` part of that at the time of its own event.
    """

    event: Floats
    at_risk: Floats
    spared: Floats


class _Rows:
    """Risk-set sums straight from the rows."""

    def __init__(self, data: CoxData, weights: Floats | None) -> None:
        self.sets, self.x, self.weights = data.sets, data.x_by_row, weights
        rows = self.sets.event_rows
        # Row by row in memory, so that one pass adds a row's columns to a time's sums together.
        self.ones_and_x = np.empty((len(self.x), 1 + self.x.shape[1]))
        each(self._fill, row_blocks(len(self.x), _CACHED))
        mass = np.ones(len(rows)) if weights is None else weights[rows]
        self.observed, self.events = np.bincount(rows, mass, len(self.x)), self.sets.failing(mass)

    def _fill(self, rows: slice) -> None:
        self.ones_and_x[rows, 0], self.ones_and_x[rows, 1:] = 1, self.x[rows]

    def sums(self, risk: Floats) -> tuple[Floats, Floats]:
        risk = risk if self.weights is None else risk * self.weights
        sets, size = self.sets, risk.sum()
        at_risk, failing = sets.weighted_sums(risk, self.ones_and_x)
        # A bound on the smallest risk set tells whether running sums can be trusted.
        bounds = np.maximum(at_risk[0] - 1e-12 * size, failing[0])
        smallest = float(bounds.min(where=self.events > 0, initial=np.inf))
        if size > SAFE_SPAN * smallest:
            at_risk = np.array(
                [sets.at_risk(column * risk, smallest) for column in self.ones_and_x.T]
            )
        return at_risk, failing

    def expected(self, risk: Floats, hazard: Floats, spared: Floats) -> Floats:
        total = _expected_events(self.sets, risk, hazard, spared)
        return total if self.weights is None else total * self.weights

    def residuals(self, risk: Floats, ones: Steps, columns: Steps, groups: Groups) -> Floats:
        sets, (codes, count, weights) = self.sets, groups
        steps = Steps(*(np.vstack(pair).T.copy() for pair in zip(ones, columns, strict=True)))
        exposed = sets.ranges(steps.at_risk, 1 / risk.max())

        def part(rows: slice) -> tuple[int, Floats]:
            ends, times = sets.events_in(rows)
            lost = exposed(rows)
            lost *= risk[rows, None]
            gained = steps.spared.take(times, axis=0)
            gained *= risk[rows].take(ends)[:, None]
            gained += steps.event.take(times, axis=0)
            lost -= _summing(ends, len(lost)) @ gained
            lost -= lost[:, :1] * self.ones_and_x[rows]
            own, first = codes[rows], int(codes[rows].min())
            mass = None if weights is None else weights[rows]
            return first, _summing(own - first, int(own.max()) + 1 - first, mass) @ lost

        # A block's sums span the groups that it holds, which are few only if rows are in order.
        size = _CACHED if (codes[1:] >= codes[:-1]).all() else max(_CACHED, 2 * count)
        total = np.zeros((count, self.x.shape[1]))
        for first, sums in each(part, row_blocks(len(risk), size)):
            total[first : first + len(sums)] += sums[:, 1:]
        return total


class _Table:
    """The same sums from weighted counts by pattern and time, where no pass touches the rows."""

    def __init__(self, data: CoxData, table: PatternSets, weights: Floats | None) -> None:
        self.table, self.event_rows = table, data.sets.event_rows
        self.x, self.ones_and_x = data.x, np.vstack([np.ones(len(data.x)), data.x.T])
        self.at_risk = table.at_risk(weights, whole=data.weights is None)
        self.failing = table.failing(None if weights is None else weights[data.sets.event_rows])
        self.observed, self.events = self.failing.sum(axis=1), self.failing.sum(axis=0)

    def sums(self, risk: Floats) -> tuple[Floats, Floats]:
        scaled = self.ones_and_x * risk
        return scaled @ self.at_risk, scaled @ self.failing

    def expected(self, risk: Floats, hazard: Floats, spared: Floats) -> Floats:
        return risk * (self.at_risk @ hazard - self.failing @ spared)

    def residuals(self, risk: Floats, ones: Steps, columns: Steps, groups: Groups) -> Floats:
        codes, count, weights = groups
        by_row = self._residuals(risk, ones, map(Steps, *columns))
        return cluster_sums(
            (part if weights is None else part * weights for part in by_row), codes, count
        )

    def _residuals(self, risk: Floats, ones: Steps, columns: Iterable[Steps]) -> Iterator[Floats]:
        # Where a pattern is at risk its share of a jump is at most one, so these sums are safe.
        table, risk = self.table, risk[:, None] * (self.at_risk > 0)
        running = np.zeros((table.count, table.size + 1))
        for column, steps in zip(self.x.T[:, :, None], columns, strict=True):
            np.cumsum(risk * (column * ones.at_risk - steps.at_risk), axis=1, out=running[:, 1:])
            at_event = (
                column * ones.event - steps.event + risk * (column * ones.spared - steps.spared)
            )
            total = running.take(table.low)
            total -= running.take(table.high)
            total[self.event_rows] += at_event.take(table.event_cells)
            yield total


def _summing(groups: Ints, count: int, weights: Floats | None = None) -> Any:
    """Return the sparse matrix that sums rows in their groups."""
    mass = np.ones(len(groups)) if weights is None else weights
    return csc_array((mass, groups, np.arange(len(groups) + 1)), (count, len(groups)))


def _expected_events(sets: RiskSets, risk: Floats, hazard: Floats, spared: Floats) -> Floats:
    """Return each row's risk times the hazard that it was exposed to."""
    total = sets.while_at_risk(hazard, 1 / risk.max())
    if spared.any():
        total -= np.bincount(sets.event_rows, spared.take(sets.event_times), len(total))
    total *= risk
    return total


class PartialLikelihood:
    """The partial likelihood of `data`, with each row taken `copies` times.

    Copies differ from weights under Efron's method, where each is one more tied event.
    """

    def __init__(self, data: CoxData, copies: Floats | None = None) -> None:
        self.data = data
        weights = data.weights
        if copies is not None:
            weights = copies if weights is None else weights * copies
        self.units = (
            _Rows(data, weights) if data.table is None else _Table(data, data.table, weights)
        )
        self.x, self.events = self.units.x, self.units.events
        counts = self.events
        if data.weights is not None:
            counts = data.sets.failing(None if copies is None else copies[data.sets.event_rows])
        self._ties = Ties(counts, efron=data.efron)
        self._last: tuple[Floats, CoxState] | None = None

    def state(self, params: Floats) -> CoxState:
        """Compute the risk sets' sums."""
        blocks = row_blocks(len(self.x), 8 * _CACHED)
        predictor = np.concatenate(each(lambda rows: self.x[rows] @ params, blocks))
        if self.data.offset is not None:
            predictor += self.data.offset
        shift = float(predictor.max()) - _TOP
        risk = np.exp(predictor - shift)
        at_risk, failing = self.units.sums(risk)
        # A time can be left with no events, and nobody at risk, in a bootstrap replicate.
        total = np.where(self.events > 0, at_risk[0], np.exp(_TOP))
        ties = self._ties.sums(failing[0] / total)
        logs = np.log(total) + shift + ties.log
        value = float(self.units.observed @ predictor - self.events @ logs)
        mean, tied = at_risk[1:] / total, failing[1:] / total
        return CoxState(value, risk, shift, self.events, self.events / total, mean, tied, ties)

    def state_at_top(self, solution: Solution) -> CoxState:
        """Return the state at the maximum. Reuse the fit's last state if it is close enough."""
        if self._last is not None and np.allclose(self._last[0], solution.params, 1e-9, 1e-9):
            return self._last[1]
        return self.state(solution.params)

    def derivatives(
        self, state: CoxState, by_time: Floats | float = 1.0
    ) -> tuple[Floats, Floats, Floats]:
        """Return the expected events, and the two terms whose difference is the information.

        `by_time` weights each event time's share.
        """
        expected = self.units.expected(state.risk, state.hazard * by_time, state.spared * by_time)
        events, ties = state.events * by_time, state.ties
        means = gram(state.mean.T, events * ties.uu)
        if self._ties.matter:
            cross = (state.mean * (events * ties.fuu)) @ state.tied.T
            means += gram(state.tied.T, events * ties.ffuu) - cross - cross.T
        return expected, gram(self.x, expected), means

    def fit(self, start: Floats | None = None) -> Solution:
        """Maximise, leaving out the columns that do not vary within risk sets or repeat others."""
        start = np.zeros(self.x.shape[1]) if start is None else start
        first, squares = self._point(start)
        kept, nulls = independent_columns(first.information, np.diag(squares))

        def evaluate(params: Floats) -> Point:
            return first if np.array_equal(params, start) else self._point(params)[0]

        return solve(evaluate, start, kept, nulls, size=float(self.events.sum()))

    def _point(self, params: Floats) -> tuple[Point, Floats]:
        state = self.state(params)
        self._last = params, state
        expected, squares, means = self.derivatives(state)
        return Point(
            state.value, (self.units.observed - expected) @ self.x, squares - means
        ), squares
