"""Risk sets of (start, stop] rows: each row covers a range of the event times."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from perrmodels._types import Bools, Floats, Ints
from perrmodels.solvers._threads import each, row_blocks

# A plain running sum is good to about 1e-10 while all its terms are within this of the result.
SAFE_SPAN = 1e6
_BLOCK = 32_768


@dataclass(frozen=True)
class RiskSets:
    """Row i is at risk at the event times low[i] to high[i] - 1, numbered by stratum, then time.

    Attributes
    ----------
    event_rows, event_times
        Each event's row, in order, and the number of its time. An event ends its row, unless
        rows have been `joined`.
    stratum, tick
        The stratum and the tick of each event time.
    """

    low: Ints
    high: Ints
    event_rows: Ints
    event_times: Ints
    stratum: Ints
    tick: Ints

    @property
    def size(self) -> int:
        """The number of event times."""
        return len(self.tick)

    def among(self, rows: Bools) -> tuple["RiskSets", Ints]:
        """Keep some rows, and the times of their events. Also returns those times' old numbers."""
        if rows.all():
            return self, np.arange(self.size)
        events = rows[self.event_rows]
        used = np.bincount(self.event_times[events], minlength=self.size) > 0
        passed, place = np.append(0, np.cumsum(used)), np.cumsum(rows) - 1
        ranges = passed[self.low[rows]], passed[self.high[rows]]
        ends = place[self.event_rows[events]], passed[self.event_times[events]]
        return RiskSets(*ranges, *ends, self.stratum[used], self.tick[used]), np.flatnonzero(used)

    def joined(self, alike: Bools) -> tuple["RiskSets", Bools]:
        """Join each row to the one before it, if they are `alike` and their ranges meet.

        Also returns which rows begin a joined one.
        """
        first = np.append(True, ~(alike & (self.low[1:] == self.high[:-1])))
        heads = np.flatnonzero(first)
        low, high = self.low.take(heads), self.high.take(np.append(heads[1:], 0) - 1)
        event_rows = (np.cumsum(first) - 1).take(self.event_rows)
        return replace(self, low=low, high=high, event_rows=event_rows), first

    def events_in(self, rows: slice) -> tuple[Ints, Ints]:
        """Return the events of some rows: each one's place among those, and its time."""
        events = slice(*self.event_rows.searchsorted([rows.start, rows.stop]))
        return self.event_rows[events] - rows.start, self.event_times[events]

    def at_risk(self, values: Floats, smallest: float = math.inf) -> Floats:
        """Sum the rows' values over each risk set.

        Sums as small as `smallest` keep their digits, however large the other values are.
        """
        return _without_cancellation(
            lambda part: running_sums(self.low, self.high, part, 1, self.size)[0], values, smallest
        )

    def weighted_sums(self, weights: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Sum weights times each column of x over the risk sets, plainly, and over the events."""

        def part(block: tuple[slice, Any, Ints]) -> Floats:
            rows, steps, owner = block
            steps = copy(steps)
            steps.data = steps.data * weights[rows].take(owner)
            return steps @ x[rows]  # type: ignore[no-any-return]

        changes, failing = np.split(reduce(np.add, each(part, self._steps)), [self.size + 1])
        return np.cumsum(changes[:-1].T, axis=1), failing.T

    @cached_property
    def blocks(self) -> list[slice]:
        """Blocks of rows that stay in the cache, but are long beside their sums by time."""
        return row_blocks(len(self.low), max(_BLOCK, 8 * self.size))

    @cached_property
    def _steps(self) -> list[tuple[slice, Any, Ints]]:
        """For each block, a matrix that enters each row, takes it out, and counts its events."""

        def part(rows: slice) -> tuple[slice, Any, Ints]:
            count, (ends, times) = rows.stop - rows.start, self.events_in(rows)
            first, sizes = np.zeros(count + 1, dtype=np.intp), 2 + np.bincount(ends, None, count)
            np.cumsum(sizes, out=first[1:])
            places, signs = np.empty(first[-1], dtype=np.int32), np.ones(first[-1], dtype=np.int8)
            enters, leaves = first[:-1], first[:-1] + 1
            places[enters], places[leaves], signs[leaves] = self.low[rows], self.high[rows], -1
            places[2 * ends + 2 + np.arange(len(ends))] = self.size + 1 + times
            steps = csc_array((signs, places, first.astype(np.int32)), (2 * self.size + 1, count))
            return rows, steps, np.repeat(np.arange(count), sizes)

        return each(part, self.blocks)

    def while_at_risk(self, values: Floats, smallest: float = math.inf) -> Floats:
        """Sum the event times' values over each row's range: the transpose of `at_risk`."""
        return self.ranges(values, smallest)(slice(None))

    def ranges(self, values: Floats, smallest: float) -> Callable[[slice], Floats]:
        """Return `while_at_risk` as a function of some rows. `values` may have several columns."""
        start = np.zeros((1, *values.shape[1:]))
        running = [
            np.concatenate([start, np.cumsum(part, axis=0)]) for part in _layers(values, smallest)
        ]

        def differences(cumulative: Floats, rows: slice) -> Floats:
            total = cumulative.take(self.high[rows], axis=0)
            total -= cumulative.take(self.low[rows], axis=0)
            return total

        return lambda rows: reduce(np.add, (differences(part, rows) for part in running))

    def failing(self, values: Floats | None) -> Floats:
        """Sum values, one for each of `event_rows`, at each event time. None counts them."""
        return np.bincount(self.event_times, values, self.size).astype(np.float64, copy=False)


@dataclass(frozen=True)
class PatternSets:
    """The same ranges, placed in a table with a row for each of `count` covariate patterns."""

    low: Ints
    high: Ints
    event_cells: Ints
    count: int
    size: int

    @classmethod
    def of(cls, sets: RiskSets, pattern: Ints, count: int) -> "PatternSets":
        """Place the rows by their pattern."""
        first = pattern * (sets.size + 1)
        event_cells = pattern[sets.event_rows] * sets.size + sets.event_times
        return cls(first + sets.low, first + sets.high, event_cells, count, sets.size)

    def at_risk(self, weights: Floats | None, *, whole: bool) -> Floats:
        """Sum weights by pattern and risk set, exactly. `whole` says they are whole numbers."""

        def table(part: Floats | None) -> Floats:
            return running_sums(self.low, self.high, part, self.count, self.size)

        return (
            table(weights) if whole or weights is None else _without_cancellation(table, weights, 0)
        )

    def failing(self, weights: Floats | None) -> Floats:
        """Sum the events' weights by pattern and time."""
        cells = np.bincount(self.event_cells, weights, self.count * self.size)
        return cells.reshape(self.count, self.size).astype(np.float64, copy=False)


def build_risk_sets(enter: Ints, leave: Ints, events: Ints, strata: Ints | None = None) -> RiskSets:
    """Map rows at risk on (enter, leave], in ticks counted from zero, to ranges of event times."""
    span, cells = int(leave.max()) + 1, int(leave.max()) + 1
    if strata is not None:
        # On one axis with the strata end to end, no range can reach into another stratum.
        offset = strata.astype(np.int64) * span
        enter, leave, cells = enter + offset, leave + offset, int(offset.max()) + span
    event_rows = np.flatnonzero(events.astype(bool))
    if cells <= 4 * len(enter):
        is_time = np.zeros(cells, dtype=bool)
        is_time[leave[event_rows]] = True
        times, passed = np.flatnonzero(is_time), np.cumsum(is_time)
        low, high = passed.take(enter), passed.take(leave)
    else:
        times = np.sort(leave[event_rows])
        times = times[np.diff(times, prepend=-1) > 0]
        low, high = times.searchsorted(enter, "right"), times.searchsorted(leave, "right")
    return RiskSets(low, high, event_rows, high[event_rows] - 1, times // span, times % span)


def running_sums(low: Ints, high: Ints, values: Floats | None, count: int, size: int) -> Floats:
    """Sum values over the ranges that hold each of `size` places, in each of `count` rows."""
    cells = count * (size + 1)
    changes = np.bincount(low, values, cells) - np.bincount(high, values, cells)
    return np.cumsum(changes.reshape(count, size + 1)[:, :-1], axis=1, dtype=np.float64)


def _without_cancellation(
    summing: Callable[[Floats], Floats], values: Floats, smallest: float
) -> Floats:
    """Apply a function that only adds and subtracts, keeping the digits of small results."""
    return reduce(np.add, map(summing, _layers(values, smallest)))


def _layers(values: Floats, smallest: float) -> list[Floats]:
    """Split values into parts, the finest first, whose running sums keep those digits.

    A running sum that has added and removed 1e20 has lost every later 1. So the values are split
    into layers, each on a binary grid coarse enough that all its sums are exact, until what is
    left is harmless. Ordinary data need no layer at all.
    """
    layers = []
    while smallest < math.inf and SAFE_SPAN * smallest < (size := np.abs(values).sum()) < 1e300:
        grid = 2.0 ** (math.frexp(size)[1] + 1)
        coarse = (values + grid) - grid
        layers.append(coarse)
        values = values - coarse
    return [values, *reversed(layers)]
