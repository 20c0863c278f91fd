"""Correct the controls for events that bring treatment forward, or put it off.

An event multiplies the hazard of starting treatment by a factor, for a window of time. The treated
are thereby selected on their last events before the index, and controls who stay untreated on all
their later ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtr, ndtri

from perrmodels._effect import Effect
from perrmodels._errors import DataError, EstimationError, counted, warn
from perrmodels._options import choice, positive
from perrmodels._types import Floats, Ints
from perrmodels.cohorts._event_placement import for_each_row, sort_events
from perrmodels.cohorts._matching import warn_of_extremes

# Beyond this factor, or its inverse, no weighting of the controls is to be believed.
_MOST_FACTOR = 200.0


@dataclass(frozen=True)
class Prompt:
    """The options of `match` that ask for a correction."""

    window: Any
    factor: float | None
    method: str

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
        value, error = (
            (np.log(self.factor), np.nan)
            if self.factor
            else study.estimate(weighted=self.method == "weights")
        )
        low, high = np.exp(value + ndtri([0.025, 0.975]) * error).tolist()
        factor = self.factor or float(np.exp(value))
        effect = Effect(factor, error, low, high, float(2 * ndtr(-abs(value) / error)))
        if self.method == "shift":
            warn(
                "prompt_method='shift' works only with all the time there is: build the cohort "
                "with prior=None and post=None. For set windows, use prompt_method='weights'."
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
        """Return the chance of each control's events among the treated, over that in controls."""
        at_risk, recent, started, low, high, pair = self._treatment_times
        baseline = np.append(0, np.cumsum(started / (at_risk + (factor - 1) * recent)))
        passed_over = np.bincount(pair, baseline[high] - baseline[low], len(self.shares))
        return np.where(self._controls[0] > 0, factor, 1) * np.exp((factor - 1) * passed_over)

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

    def estimate(self, *, weighted: bool) -> tuple[float, float]:
        """Return the log of the factor, and its standard error.

        The treated have more events in the window than before it, by some ratio. The factor is
        that over the controls' ratio or, if they are to be `weighted`, what makes the two equal.
        """
        leaders = np.unique(self.pairs[0])
        treated = self._counts(leaders, self.start[leaders])
        sides = np.array([*treated[1:].sum(axis=1), *self._controls[1:].sum(axis=1)])
        if not sides.all():
            raise EstimationError(
                "The factor has no estimate, since a group has no events in the prompt_window "
                "before the index, or none earlier. Change the window, or give prompt_factor=."
            )

        def weights(log_factor: float) -> Floats:
            return self.shares * (self.weights(np.exp(log_factor)) if weighted else 1)

        def excess(log_factor: float) -> float:
            late, early = self._controls[1:] @ weights(log_factor)
            return float(np.log(sides[0] / sides[1] * early / late))

        value, slope = _root(excess) if weighted else (excess(0), -1.0)
        pulls = np.zeros(len(self.entry))
        for who, parts in (
            (leaders, treated[1:]),
            (self.pairs[1], -self._controls[1:] * weights(value)),
        ):
            own = parts / np.abs(parts.sum(axis=1, keepdims=True))
            pulls += np.bincount(who, own[0] - own[1], len(pulls))
        return value, float(np.sqrt(pulls @ pulls) / abs(slope))

    @cached_property
    def _controls(self) -> Floats:
        return self._counts(self.pairs[1], self.start[self.pairs[0]])

    def _counts(self, who: Ints, index: Floats) -> Floats:
        """Count the events in the window; then weigh those and the earlier ones.

        The weights are Mantel and Haenszel's, which compare each person's two stretches with each
        other, whatever their lengths.
        """
        row, event = self._events_of(who)
        ago = index[row] - self.time[event]
        late, early = (
            np.bincount(row[rows], minlength=len(who))
            for rows in ((ago >= 0) & (ago < self.window), ago >= self.window)
        )
        share = np.minimum(self.window / (index - self.entry[who]), 1)
        return np.array([late, late * (1 - share), early * share])

    def _events_of(self, who: Ints) -> tuple[Ints, Ints]:
        return for_each_row(self.person, who)

    @cached_property
    def _treatment_times(self) -> tuple[Floats, Floats, Floats, Ints, Ints, Ints]:
        """Count those at risk, after a recent event, and starting, at the times of treatment.

        Then the ranges of those times that lie in a control's windows after the index, and whose.
        """
        starts = np.flatnonzero(~np.isnan(self.start) & (self.strata >= 0))
        clock = np.unique(self.start[starts])
        place = _placer(clock, self.strata, self.strata[starts], self.start[starts])
        everyone = np.flatnonzero(self.strata >= 0)
        low, high = np.zeros((2, len(self.entry)), dtype=np.intp)
        low[everyone], high[everyone] = (
            place(everyone, self.entry[everyone], "right"),
            place(everyone, self.end[everyone], "left"),
        )
        high[starts] += 1
        high, size = np.maximum(high, low), int(high[starts].max())

        # A window ends where the next begins, so that no time counts twice.
        person, ends = self.person, self.time + self.window
        np.minimum(ends[:-1], self.time[1:], out=ends[:-1], where=person[1:] == person[:-1])
        opens, closes = (
            np.clip(place(person, at, "left"), low[person], high[person])
            for at in (self.time, ends)
        )
        pair, event = self._events_of(self.pairs[1])
        after = high[self.pairs[0]][pair]
        later = closes[event] > after

        def covering(first: Ints, last: Ints) -> Floats:
            return np.cumsum(
                np.bincount(first, minlength=size + 1) - np.bincount(last, minlength=size + 1)
            )[:size]

        started = np.bincount(high[starts] - 1, minlength=size)
        ranges = np.maximum(opens[event], after)[later], closes[event][later], pair[later]
        return covering(low, high), covering(opens, closes), started, *ranges


def followed_events(owner: Ints, time: Floats, entry: Floats, end: Floats) -> tuple[Ints, Floats]:
    """Sort the events that fall in people's untreated follow-up, with duplicates merged."""
    if undated := int(np.isnan(time).sum()):
        warn(f"Left out {counted(undated, 'event')} with no time.")
    inside = (entry[owner] < time) & (time <= end[owner])
    person, time = sort_events(owner[inside], time[inside], len(entry))
    new = (np.diff(person, prepend=-1) != 0) | (np.diff(time, prepend=0) != 0)
    return person[new], time[new]


def _placer(clock: Floats, strata: Ints, of_start: Ints, start: Floats) -> Callable[..., Ints]:
    """Return a function that finds people's times among the strata's times of treatment."""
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


def _root(excess: Callable[[float], float]) -> tuple[float, float]:
    """Return where a falling function of the log factor is zero, and its slope there."""
    near, step = 0.0, np.copysign(0.7, excess(0.0))
    with np.errstate(all="ignore"):
        while abs(near) < np.log(_MOST_FACTOR):
            if excess(near + step) * step <= 0:
                root = scipy.optimize.brentq(excess, near, near + step, xtol=1e-9)
                return root, (excess(root + 1e-4) - excess(root - 1e-4)) / 2e-4
            near += step
    raise EstimationError(
        "No factor gives the controls as many events before the index as the treated have. The "
        "spike may be worsening illness, or prompt_window may be wrong."
    )
