"""Count people's events, and those expected of them, in any stretches of their time.

The checks of timing all use this. It needs no model, so it costs little beside a fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perrmodels._errors import DataError
from perrmodels._types import Floats, Ints
from perrmodels.inference.checks._stretches import Stretches
from perrmodels.samples._index_time import prior_ends
from perrmodels.samples._intervals import Intervals

# The baseline rate is constant within stretches of this many days, which is enough for seasons.
_BIN, _MOST_BINS = 15, 2000


class Timing:
    """A sample's events in time, beside those that a smooth baseline and the four cells expect."""

    def __init__(self, sample: Intervals) -> None:
        if sample.ends_at_first_events():
            raise DataError("This check needs people who are followed past their first event.")
        self.sample, self._person = sample, sample.people.codes
        self.prior_end, gap = prior_ends(sample)
        begins = sample.index_times()[1]
        self.post_begin = np.where(np.isnan(begins), self.prior_end + gap, begins)
        self._start, self._stop = sample.start, sample.stop
        if sample.restarts:
            # Each period may have a clock of its own, so the two are joined at the index.
            moved = np.where(sample.post == 1, (self.prior_end - self.post_begin)[self._person], 0)
            self._start, self._stop = (
                self._start + np.nan_to_num(moved),
                self._stop + np.nan_to_num(moved),
            )
            self.post_begin = np.where(np.isnan(self.prior_end), self.post_begin, self.prior_end)
        self.prior_end = np.where(np.isnan(self.prior_end), self.post_begin - gap, self.prior_end)
        self.lengths = [self._usual_length(period) for period in (0, 1)]
        # All the stretches are in days. On another clock, a typical period is taken as a year.
        self.in_steps = bool((sample.clock == np.floor(sample.clock)).all())
        is_days = sample.source.unit == "person-days" or (self.in_steps and max(self.lengths) >= 60)
        self.day = 1.0 if is_days else max(self.lengths) / 365

    @cached_property
    def with_events(self) -> Ints:
        """The people who have any event. The others add nothing to a comparison."""
        return np.flatnonzero(np.bincount(self._person, self.sample.events))

    @cached_property
    def events(self) -> tuple[Ints, Floats]:
        """Each event's person and time."""
        rows = np.flatnonzero(self.sample.events)
        return self._person[rows], self._stop[rows]

    @cached_property
    def cell_events(self) -> Floats:
        """The weighted events by group, controls first, and by period."""
        sample = self.sample
        mass = sample.events * (1.0 if sample.weights is None else sample.weights)
        return np.bincount(2 * sample.treated + sample.post, mass, 4).reshape(2, 2)

    def ends_of(self, rows: Ints) -> tuple[Ints, Floats]:
        """Return the people of some last rows, and when their periods end, counting any holes."""
        sample = self.sample
        beyond = 0 if sample.closes is None else sample.closes[rows] - sample.stop[rows]
        return self._person[rows], self._stop[rows] + beyond

    def length(self, days: float) -> float:
        """Return a number of days as a round length on the sample's clock."""
        return float(max(round(days), 1)) if self.day == 1 else float(f"{days * self.day:.2g}")

    def words(self, days: float) -> str:
        """Write such a length."""
        unit = "days" if self.sample.source.unit == "person-days" else "units of time"
        return f"{self.length(days):g} {unit}"

    def around(self, person: Ints, edges: Sequence[Floats], *, plain: bool = False) -> Stretches:
        """Count in the stretches between some `edges`, each of which has a time for each person.

        With `plain`, what is expected is the time at risk itself.
        """
        sample, first = self.sample, self._first_rows[person]
        seen, expected = np.empty((2, len(edges), len(person)))
        course = self._plain if plain else self._expectation
        last, base = self._first_rows[person + 1] - 1, course.before[first]
        for i, edge in enumerate(edges):
            # The person's first row that ends after the edge, or else the next person's first.
            row = self._ends.searchsorted(self._key(person, edge + self._slack), "right")
            seen[i], own = self._events_before[row], np.minimum(row, last)
            inside = np.clip(edge, self._start[own], self._stop[own])
            lived = course.baseline(inside) - course.at_start[own]
            expected[i] = course.before[own] - base + course.scale[own] * lived
        due = np.diff(expected, axis=0).T
        return Stretches(
            np.diff(seen, axis=0).T,
            np.where(due > 1e-9 * course.before[-1] / len(course.before), due, 0),
            np.ones(len(person)) if sample.weights is None else sample.weights[first],
            sample.treated[first] == 1,
            sample.clusters.codes[first],
            sample.clusters.count,
        )

    def _usual_length(self, post: int) -> float:
        """Return how far from the index the median person's period reaches."""
        rows = self.sample.firsts(by_period=True)
        rows = (np.roll(rows, -1) if post else rows) & (self.sample.post == post)
        if post:
            return float(np.median(self._stop[rows] - self.post_begin[self._person[rows]]))
        return float(np.median(self.prior_end[self._person[rows]] - self._start[rows]))

    def _key(self, person: Ints, time: Floats) -> Floats:
        """Lay the people end to end on one line, so that one search serves them all."""
        low, high = self._range
        return 3.0 * person + np.clip((time - low) / (high - low), -0.5, 1.5)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return float(self._start.min()), float(self._stop.max())

    @cached_property
    def _slack(self) -> float:
        """A length of time that is more than the rounding of a key."""
        return (self._range[1] - self._range[0]) * max(1e-14 * self.sample.people.count, 1e-11)

    @cached_property
    def _ends(self) -> Floats:
        return self._key(self._person, self._stop)

    @cached_property
    def _first_rows(self) -> Ints:
        return np.append(np.flatnonzero(self.sample.firsts(by_period=False)), len(self._person))

    @cached_property
    def _events_before(self) -> Ints:
        return np.append(0, np.cumsum(self.sample.events, dtype=np.intp))

    @cached_property
    def _plain(self) -> "_Course":
        before = np.append(0, np.cumsum(self._stop - self._start))
        return _Course(np.asarray, self._start, np.ones(len(self._person)), before)

    @cached_property
    def _expectation(self) -> "_Course":
        (low, high), sample = self._range, self.sample
        count = int(np.clip((high - low) / (_BIN * self.day), 1, _MOST_BINS))
        edges, width = np.linspace(low, high, count + 1), (high - low) / count
        lived = np.zeros(count + 1)
        for times, sign in ((self._stop, 1), (self._start, -1)):
            # The time up to each edge: all of it for rows that end later, else up to their end.
            place = np.minimum(((times - low) / width).astype(np.intp), count - 1) + 1
            ended, total = (
                np.cumsum(np.bincount(place, v, count + 1)) for v in (None, times - low)
            )
            lived += sign * (total + (len(times) - ended) * (edges - low))
        seen, lived = np.histogram(self.events[1], edges)[0], np.diff(lived)
        # Add five events at the mean rate to each stretch, so that one with little data has a
        # stable rate.
        rate = (seen + 5) / (lived + 5 * lived.sum() / seen.sum())
        cumulative = np.append(0, np.cumsum(rate * width))

        def baseline(time: Floats) -> Floats:
            place = np.minimum(((time - low) / width).astype(np.intp), count - 1)
            return cumulative[place] + rate[place] * (time - edges[place])

        at_start, cell = baseline(self._start), sample.cell.astype(np.intp)
        due = baseline(self._stop) - at_start
        scale = ((np.bincount(cell, sample.events) + 0.5) / np.bincount(cell, due))[cell]
        return _Course(baseline, at_start, scale, np.append(0, np.cumsum(scale * due)))


@dataclass(frozen=True)
class _Course:
    """A cumulative `baseline` and, for each row, its value at the start and the row's factor.

    `before` sums what is expected of all the earlier rows.
    """

    baseline: Callable[[Floats], Floats]
    at_start: Floats
    scale: Floats
    before: Floats
