"""The Poisson likelihood with a fixed effect for each person and, for intervals, a baseline.

A person's fixed effect is called their level here, and has a closed form. The baseline is found by
Newton steps. Their information is a diagonal matrix minus one outer product for each person, so
conjugate gradients need only pass over the rows. What is left is the profile likelihood of the
coefficients, which is concave.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats, Ints
from perrmodels.solvers._connected_sets import confined, connected_sets
from perrmodels.solvers._linalg import conjugate_gradients, embedded, gram, independent_columns
from perrmodels.solvers._newton import ImplicitPoint, Point, Solution, maximise, solve
from perrmodels.solvers._risk_sets import SAFE_SPAN, RiskSets

# The error in the information is the square of this tolerance. That is small enough to detect a
# column that the baseline absorbs.
_EXACT = 1e-9
# Running sums stay plain while their mean term is within 100 times the smallest result. A
# coefficient that diverges spreads the jumps further, and only exact sums can show that it does.
_SLACK = 100 / SAFE_SPAN


@dataclass(frozen=True)
class WithinData:
    """The rows of the people who have events. `exposure` is their time, or their risk sets.

    Attributes
    ----------
    x, varies, reference
        The columns that vary within someone, less each person's `reference` row of all columns.
    people
        The former code of each person.
    of_person, of_time, times
        With risk sets: each person's and each time's connected set, and each time's former number.
    """

    x: Floats
    varies: Bools
    reference: Floats
    events: Floats
    exposure: Floats | RiskSets
    person: Ints
    weights: Floats
    people: Ints
    of_person: Ints
    of_time: Ints
    times: Ints

    @property
    def sets(self) -> RiskSets:
        """The risk sets, where there is a baseline."""
        assert isinstance(self.exposure, RiskSets)
        return self.exposure

    @cached_property
    def totals(self) -> Floats:
        """Each person's weighted events."""
        return self.weights * self.by_person(self.events)

    @cached_property
    def observed(self) -> Floats:
        """The weighted sums of x over the events."""
        return (self.events * self.weights[self.person]) @ self.x

    @cached_property
    def failing(self) -> Floats:
        """The weighted events at each time."""
        if not len(self.times):
            return np.zeros(0)
        return self.sets.failing(self.weights[self.person[self.sets.event_rows]])

    def by_person(self, values: Floats) -> Floats:
        """Sum the rows' values within people."""
        return np.bincount(self.person, values, len(self.weights))


def within_data(
    x: Floats,
    pattern: Ints | None,
    events: Floats,
    exposure: Floats | RiskSets,
    person: Ints,
    weights: Floats,
) -> WithinData:
    """Keep what informs the fit. `x` has a row for each `pattern`, or for each data row."""
    informs = (np.bincount(person, events, len(weights)) > 0) & (weights > 0)
    people, kept = np.flatnonzero(informs), informs[person]
    if not len(people):
        raise EstimationError("There are no events at all, so there is nothing to estimate.")
    rows = np.flatnonzero(kept)
    person = (np.cumsum(informs) - 1)[person[rows]]
    place = rows if pattern is None else pattern[rows]
    of_person = of_time = times = rows[:0]
    if isinstance(exposure, RiskSets):
        exposure, times = exposure.among(kept)
        alike = person[1:] == person[:-1]
        for column in x.T if pattern is None else [np.arange(len(x))]:
            alike &= np.diff(column[place]) == 0
        exposure, first = exposure.joined(alike)
        person, place = person[first], place[first]
        of_person, of_time = connected_sets(exposure, person, len(people))
        if of_time.any():
            exposure, order = confined(exposure, of_person[person], of_time)
            times, of_time = times[order], of_time[order]
        at_risk = exposure.high > exposure.low
        exposure, person, place = exposure.among(at_risk)[0], person[at_risk], place[at_risk]
        events = np.bincount(exposure.event_rows, minlength=len(person)).astype(np.float64)
    else:
        exposure, events = exposure[rows], events[rows]
    example = np.empty(len(people), dtype=np.intp)
    example[person] = place
    reference = x.T[:, example]
    columns = [c[place] - own[person] for c, own in zip(x.T, reference, strict=True)]
    # The columns are scaled to about one, so less than this is rounding.
    varies = np.array([max(column.max(), -column.min()) > 1e-13 for column in columns])
    x = np.reshape([c for c, on in zip(columns, varies, strict=True) if on], (-1, len(person))).T
    by_person = weights[people], people, of_person
    return WithinData(x, varies, reference.T, events, exposure, person, *by_person, of_time, times)


class WithinState:
    """The likelihood at some coefficients and log-jumps, with each level at its best.

    Attributes
    ----------
    exposed, expected
        The expected events at a level of one, by row and by person.
    level
        Each person's level, times their weight.
    """

    def __init__(self, data: WithinData, params: Floats, jumps: Floats, risk: Floats) -> None:
        self.data, self.params, self.jumps, self.risk = data, params, jumps, risk
        self.hazard = np.exp(jumps)
        self.exposed = self.exposed_to(1.0) if len(jumps) else risk * data.exposure
        self.expected = data.by_person(self.exposed)
        self.level = data.totals / self.expected
        linear = data.observed @ params + data.failing @ jumps
        self.value = float(linear - data.totals @ np.log(self.expected))

    @cached_property
    def row_level(self) -> Floats:
        """The `level` of each row's person."""
        return self.level[self.data.person]

    @cached_property
    def fitted(self) -> Floats:
        """The expected events at each time."""
        return self.at_times(self.row_level)

    def exposed_to(self, by_time: Floats | float) -> Floats:
        """Sum a function of time against each row's expected events at a level of one."""
        smallest = _SLACK * len(self.hazard) * self.hazard.min() * np.max(np.abs(by_time))
        return self.risk * self.data.sets.while_at_risk(self.hazard * by_time, smallest)

    def at_times(self, by_row: Floats) -> Floats:
        """Sum the rows' values against their expected events at each time: the transpose."""
        values = self.risk * by_row
        # A risk set holds about events / hazard, and the values are shares of those.
        smallest = (self.data.failing / self.hazard).min() * np.abs(values).max() / self._largest
        return self.hazard * self.data.sets.at_risk(values, _SLACK * len(values) * smallest)

    def baseline_scores(self, direction: Floats) -> Floats:
        """Return each person's weighted score for a change of the log-jumps in some direction."""
        data = self.data
        person, times = data.person[data.sets.event_rows], data.sets.event_times
        seen = np.bincount(person, direction[times], len(data.weights))
        return data.weights * seen - self.level * data.by_person(self.exposed_to(direction))

    def solve(self, right: Floats, enough: float, start: Floats | None = None) -> Floats:
        """Apply the baseline's inverse information, until the squared residual is `enough`."""
        data, spread = self.data, self.level / self.expected
        sizes = np.bincount(data.of_time, self.fitted)

        def product(vector: Floats) -> Floats:
            moved = spread * data.by_person(self.exposed_to(vector))
            return self.fitted * vector - self.at_times(moved[data.person])

        def precondition(vector: Floats) -> Floats:
            # The levels absorb a shift of a whole set's jumps, so that direction is left out.
            return vector / self.fitted - (np.bincount(data.of_time, vector) / sizes)[data.of_time]

        if start is None:
            return conjugate_gradients(product, precondition, right, enough=enough)
        return start + self.solve(right - product(start), enough)

    @cached_property
    def _largest(self) -> float:
        return float((self.risk * self.row_level).max())


@dataclass(frozen=True)
class Freed:
    """Columns with the fixed effects and the baseline projected out (freed), at a state.

    Attributes
    ----------
    x, by_time
        The columns. Each is multiplied by its function of time, which may be the number 1.
    through
        For each column, the part of it that the log-jumps can stand in for.
    squares
        The columns' sums of squares and products before they were freed.
    """

    state: WithinState
    x: Floats
    by_time: list[Floats | float]
    through: Floats
    score: Floats
    information: Floats
    squares: Floats

    def person_scores(self) -> Floats:
        """Return each person's weighted score."""
        state, data = self.state, self.state.data
        scores = np.empty((len(data.weights), len(self.score)), order="F")
        for j, (column, by_time) in enumerate(zip(self.x.T, self.by_time, strict=True)):
            if len(data.times):
                rows, times = data.sets.event_rows, data.sets.event_times
                values = column[rows] * np.broadcast_to(by_time, len(data.times))[times]
                seen = np.bincount(rows, values - self.through[j, times], len(column))
                expected = column * state.exposed_to(by_time) - state.exposed_to(self.through[j])
            else:
                seen, expected = data.events * column, state.exposed * column
            scores[:, j] = data.weights * data.by_person(seen)
            scores[:, j] -= state.level * data.by_person(expected)
        return scores


def freed(state: WithinState, start: Floats | None = None, scale: Floats | None = None) -> Freed:
    """Free the columns; with `scale`, a function of time, also every column's product with it."""
    data, x, count = state.data, state.data.x, state.data.x.shape[1]
    exposed, observed = [state.exposed] * count, data.observed
    by_time: list[Floats | float] = [1.0] * count
    if scale is None:
        squares = gram(x, state.row_level * state.exposed)
    else:
        # A fixed trait's product with time is not fixed, so these are the whole columns.
        whole, rows = data.reference[data.person], data.sets.event_rows
        whole[:, data.varies] += x
        x, size = np.hstack([x, whole]), len(data.varies)
        powers = [state.exposed_to(scale**power) for power in range(3)]
        exposed, by_time = exposed + [powers[1]] * size, by_time + [scale] * size
        events = data.weights[data.person[rows]] * scale[data.sets.event_times]
        observed, timed = (
            np.append(observed, events @ whole[rows]),
            np.repeat([0, 1], [count, size]),
        )
        grams = [gram(x, state.row_level * power) for power in powers]
        squares = np.choose(timed[:, None] + timed, grams)
    sums = [data.by_person(mass * column) for mass, column in zip(exposed, x.T, strict=True)]
    means = np.reshape(sums, (-1, len(data.weights))) / state.expected
    score, information = observed - means @ data.totals, squares - gram(means.T, data.totals)
    through, cross = np.zeros((2, len(score), len(data.times)))
    if len(data.times):
        for j, column in enumerate(x.T):
            shared = means[j][data.person]
            if j < count:
                cross[j] = state.at_times(state.row_level * (column - shared))
            else:
                cross[j] = by_time[j] * state.at_times(state.row_level * column)
                cross[j] -= state.at_times(state.row_level * shared)
            near = None if start is None else start[j]
            through[j] = state.solve(cross[j], _EXACT**2 * squares[j, j], near)
        # What is left of the baseline's score would move the coefficients' as well.
        score -= through @ (data.failing - state.fitted)
        # In this form an error in `through` enters only squared.
        own = [data.by_person(state.exposed_to(vector)) for vector in through]
        moved = np.reshape(own, (-1, len(data.weights))) / state.expected
        information += gram(through.T, state.fitted) - gram(moved.T, data.totals)
        information -= through @ cross.T + cross @ through.T
    return Freed(state, x, by_time, through, score, information, squares)


def fit_within(
    data: WithinData, start: Floats | None = None, *, tolerance: float = 1e-9
) -> tuple[Solution, Freed]:
    """Maximise, to the `tolerance` of a step. Also returns the freed columns at the solution."""
    size, varies = float(data.totals.sum()), data.varies
    best: list[tuple[float, Floats, Freed]] = []

    def evaluate(params: Floats) -> Point | None:
        risk, near, jumps = np.exp(data.x @ params), None, np.zeros(len(data.times))
        if best:
            value, jumps, last = best[0]
            if np.array_equal(params, last.state.params):
                return Point(value, last.score, last.information)
            near, jumps = last.through, jumps - (params - last.state.params) @ last.through
        try:
            value, jumps, state = _best_baseline(data, params, jumps, risk, size)
            found = freed(state, near)
        except EstimationError:
            # A shorter step starts nearer to the baseline that it needs.
            if best:
                return None
            raise
        if not best or value >= best[0][0] - 1e-10 * (abs(value) + size):
            best[:] = [(value, jumps, found)]
        return Point(value, found.score, found.information)

    start = np.zeros(data.x.shape[1]) if start is None else start[varies]
    evaluate(start)
    kept, nulls = independent_columns(best[0][2].information, np.diag(best[0][2].squares))
    top = solve(evaluate, start, kept, nulls, size=size, tolerance=tolerance)
    basis, bread = np.eye(len(varies))[:, varies], embedded(top.inverse, varies)
    # On the scale of the partial likelihood, or for counts of the multinomial one.
    if isinstance(data.exposure, RiskSets):
        constant = data.totals @ np.log(data.totals / data.weights)
        constant -= data.failing @ np.log(data.failing)
    else:
        constant = (data.events * data.weights[data.person]) @ np.log(data.exposure)
    solution = replace(
        top,
        params=basis @ top.params,
        inverse=bread,
        covariance=bread,
        kept=basis @ top.kept > 0,
        nulls=embedded(top.nulls, varies) + np.diag(~varies),
        runaway=basis @ top.runaway,
        llf=top.llf + float(constant),
    )
    return solution, best[0][2]


def _best_baseline(
    data: WithinData, params: Floats, jumps: Floats, risk: Floats, size: float
) -> tuple[float, Floats, WithinState]:
    """Return the profile likelihood, the best log-jumps, and a state a short step from them."""
    state = WithinState(data, params, jumps, risk)
    if not len(jumps):
        return state.value, jumps, state
    # Breslow's baseline at these levels is never worse, and puts each jump near its own size.
    change = np.log(data.failing / state.fitted)
    start = jumps + change if np.abs(change).max() > 0.1 else jumps

    def evaluate(at: Floats) -> ImplicitPoint[WithinState]:
        found = state if at is jumps else WithinState(data, params, at, risk)
        score = data.failing - found.fitted
        enough = max(1e-6 * (score @ (score / found.fitted)), 1e-26 * size)
        return ImplicitPoint(
            found.value, score, found.fitted, found, lambda: found.solve(score, enough)
        )

    top = maximise(evaluate, start, size=size, tolerance=1e-6)
    gain = (top.params - top.point.state.jumps) @ top.point.score / 2
    return top.point.value + gain, top.params, top.point.state
