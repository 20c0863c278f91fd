"""Correct the controls for event-dependent treatment: events that hasten or delay treatment.

An event multiplies the hazard of starting treatment by a factor, for a window of time. The treated
are thereby selected on their last events before the index, and controls who stay untreated on all
their later ones.

Every event moves treatment by the same amount, even inside another event's window. So the hazard
ratio is 1 + (factor - 1) times the number of open windows. If the factor is below 1, each window
opens only when the previous one has closed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from perrmodels._effect import Effect
from perrmodels._errors import DataError, EstimationError, counted, warn
from perrmodels._options import choice, positive
from perrmodels._types import Floats, Ints
from perrmodels.cohorts._sorting import for_each_row, sort_events
from perrmodels.cohorts.choosing._matching import warn_of_extremes
from perrmodels.solvers._risk_sets import running_sums


@dataclass(frozen=True)
class Prompt:
    """The options of `match` that ask for a correction."""

    window: Any
    factor: float | None
    method: Literal["weights", "shift"]

    @classmethod
    def of(
        cls, events: Any, window: Any, factor: Any, method: Any, controls: str
    ) -> "Prompt | None":
        """Check the options, and return None if no correction is wanted."""
        choice("prompt_method", method, ("weights", "shift"))
        if events is None and window is None and factor is None and method == "weights":
            return None
        if events is None or window is None:
            raise DataError(
                "To correct for events that prompt treatment, give both events= and prompt_window=."
            )
        if method == "weights" and controls != "never_treated":
            raise DataError(
                "prompt_method='weights' needs controls='never_treated'. The weight of a control "
                "who is treated later would have to change over time."
            )
        return cls(window, None if factor is None else positive("prompt_factor", factor), method)

    def correct(self, study: "Prompting") -> tuple[Effect, Floats, Floats]:
        """Return the factor, and each control's weight and index time."""
        value, error = (np.log(self.factor), np.nan) if self.factor else study.estimate()
        low, high = np.exp(value + ndtri([0.025, 0.975]) * error).tolist()
        factor = self.factor or float(np.exp(value))
        effect = Effect(factor, error, low, high, float(2 * ndtr(-abs(value) / error)))
        if self.method == "shift":
            warn(
                "prompt_method='shift' works only with all the time there is, and not with "
                "windows: build the cohort with prior=None and post=None. For windows of a fixed "
                "length, use prompt_method='weights'."
            )
            return effect, np.ones(len(study.shares)), study.shifted(factor)
        weights = study.weights(factor)
        warn_of_extremes(weights * study.shares, "Check prompt_window and the factor.")
        return effect, weights, study.start[study.pairs[0]]


@dataclass(frozen=True)
class Prompting:
    """People's follow-up and events, and the matched pairs.

    Attributes
    ----------
    entry, end, start
        When each person is untreated and followed, and starts treatment; NaN if not by `end`.
    strata
        Those of exact matching, or -1 for someone who is in none.
    person, time
        The events, in order of person and time.
    pairs, shares
        Each pair's treated person and control, and the control's share of the set.
    """

    entry: Floats
    end: Floats
    start: Floats
    strata: Ints
    person: Ints
    time: Floats
    pairs: tuple[Ints, Ints]
    shares: Floats
    window: float

    def weights(self, factor: float) -> Floats:
        """Return the likelihood ratio of each control's events, if treated against if untreated."""
        windows = self._stacked if factor >= 1 else self._queued
        at_risk, started = self._risk_sets[3:]
        hazard = started / (at_risk + (factor - 1) * windows.open_by_time)
        baseline = np.append(0, np.cumsum(hazard))
        passed_over = np.bincount(
            windows.pair, baseline[windows.high] - baseline[windows.low], len(self.shares)
        )
        return (1 + (factor - 1) * windows.open_at_index) * np.exp((factor - 1) * passed_over)

    def shifted(self, factor: float) -> Floats:
        """Return each control's index, moved as their own events would have moved treatment."""
        index, (pair, event) = self.start[self.pairs[0]], self._events_of(self.pairs[1])
        time = self.time[event]
        if factor > 1:
            before = np.flatnonzero(time < index[pair])
            turns = [before[np.diff(pair[before], append=-1) != 0]]
        else:
            rank = np.arange(len(pair)) - pair.searchsorted(pair)
            turns = np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1])
        for turn in turns:
            wait = index[pair[turn]] - time[turn]
            saved = np.clip(wait, 0, factor * self.window) * (1 - 1 / factor)
            index[pair[turn]] -= saved
        return index

    def estimate(self) -> tuple[float, float]:
        """Return the log of the factor, and its standard error.

        It is a ratio of ratios: the event rate in the window over the rate before the window, in
        the treated, divided by the same ratio in the controls.
        """
        leaders, pulls, value = np.unique(self.pairs[0]), np.zeros(len(self.entry)), 0.0
        for who, index, share, sign in (
            (leaders, self.start[leaders], 1, 1),
            (self.pairs[1], self.start[self.pairs[0]], self.shares, -1),
        ):
            parts = self._counts(who, index) * share
            late, early = parts.sum(axis=1)
            if not (late and early):
                raise EstimationError(
                    "The factor has no estimate, since a group has no events in the prompt_window "
                    "before the index, or none earlier. Change the window, or give prompt_factor=."
                )
            value += sign * float(np.log(late / early))
            pulls += sign * np.bincount(who, parts[0] / late - parts[1] / early, len(pulls))
        return value, float(np.sqrt(pulls @ pulls))

    def _counts(self, who: Ints, index: Floats) -> Floats:
        """Count the events in the window, and the earlier ones.

        They get Mantel-Haenszel weights, which compare each person's two stretches with each other,
        whatever their lengths.
        """
        row, event = self._events_of(who)
        ago = index[row] - self.time[event]
        late, early = (
            np.bincount(row[rows], minlength=len(who))
            for rows in ((ago >= 0) & (ago < self.window), ago >= self.window)
        )
        share = np.minimum(self.window / (index - self.entry[who]), 1)
        return np.array([late * (1 - share), early * share])

    def _events_of(self, who: Ints) -> tuple[Ints, Ints]:
        return for_each_row(self.person, who)

    @cached_property
    def _risk_sets(self) -> tuple[Callable[..., Ints], Ints, Ints, Floats, Ints]:
        """Lay out the strata's times of treatment, and each person's range of them.

        Then count those at risk, and those who start, at each.
        """
        starts = np.flatnonzero(~np.isnan(self.start) & (self.strata >= 0))
        place = _placer(self.strata, self.strata[starts], self.start[starts])
        everyone = np.flatnonzero(self.strata >= 0)
        low, high = np.zeros((2, len(self.entry)), dtype=np.intp)
        low[everyone] = place(everyone, self.entry[everyone], "right")
        high[everyone] = place(everyone, self.end[everyone], "left")
        high[starts] += 1
        high, started = np.maximum(high, low), np.bincount(high[starts] - 1)
        return place, low, high, running_sums(low, high, None, 1, len(started))[0], started

    @cached_property
    def _stacked(self) -> "_Windows":
        return self._windows(self.time)

    @cached_property
    def _queued(self) -> "_Windows":
        """Open each window when the last has closed, since a hazard cannot fall below zero."""
        waited = (np.arange(len(self.person)) - self.person.searchsorted(self.person)) * self.window
        earliest = pd.Series(self.time - waited).groupby(self.person).cummax().to_numpy()
        return self._windows(np.where(earliest > self.time - waited, earliest + waited, self.time))

    def _windows(self, opening: Floats) -> "_Windows":
        place, low, high, _, started = self._risk_sets
        opens, closes = (
            np.clip(place(self.person, at, "left"), low[self.person], high[self.person])
            for at in (opening, opening + self.window)
        )
        pair, event = self._events_of(self.pairs[1])
        after = high[self.pairs[0]][pair]
        later = closes[event] > after
        return _Windows(
            running_sums(opens, closes, None, 1, len(started))[0],
            np.bincount(pair, (opens[event] < after) & (closes[event] >= after), len(self.shares)),
            pair[later],
            np.maximum(opens[event], after)[later],
            closes[event][later],
        )


@dataclass(frozen=True)
class _Windows:
    """How many events' windows are open at each time of treatment, and at each control's index.

    Then, for each window of a control's, its range of the times of treatment after the index.
    """

    open_by_time: Floats
    open_at_index: Floats
    pair: Ints
    low: Ints
    high: Ints


def followed_events(
    owner: Ints, time: Floats, entry: Floats, end: Floats, apart: float
) -> tuple[Ints, Floats]:
    """Sort the events in untreated follow-up, and drop those within `apart` of the one before."""
    if undated := int(np.isnan(time).sum()):
        warn(f"Left out {counted(undated, 'event')} with no time.")
    inside = (entry[owner] < time) & (time <= end[owner])
    person, time = sort_events(owner[inside], time[inside], len(entry))
    new = (np.diff(person, prepend=-1) != 0) | (np.diff(time, prepend=0) > apart * (1 + 1e-9))
    return person[new], time[new]


def _placer(strata: Ints, of_start: Ints, start: Floats) -> Callable[..., Ints]:
    """Return a function that finds people's times among the strata's times of treatment."""
    clock = np.unique(start)
    span = len(clock) + 1
    keys = np.unique(of_start * span + clock.searchsorted(start))
    cells = (int(strata.max()) + 1) * span
    # A table is far faster than a search, where it is small enough.
    table = keys.searchsorted(np.arange(cells)) if cells <= 8 * len(strata) else None

    def place(who: Ints, times: Floats, side: Literal["left", "right"]) -> Ints:
        codes, found = pd.factorize(times)
        key = np.maximum(strata[who], 0) * span + clock.searchsorted(found, side)[codes]
        return keys.searchsorted(key) if table is None else table[key]

    return place
