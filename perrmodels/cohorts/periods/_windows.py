"""Work out each person's prior and post period from the times and the windows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._linking import refuse_people
from perrmodels.cohorts._times import FAR_FUTURE, length
from perrmodels.cohorts.periods._timeline import Timeline
from perrmodels.columns._dates import all_midnight
from perrmodels.columns._ids import Ids
from perrmodels.samples._follow_up import Spells
from perrmodels.samples._sample import GROUPS, PERIODS
from perrmodels.study._steps import Windowed


@dataclass(frozen=True)
class Periods:
    """People's periods, with a column for each.

    Attributes
    ----------
    short
        Whether entry or exit cuts a window.
    split
        The time at which the gap ends and the lag begins.
    tolerance
        Times that differ by at most this much count as equal.
    left_out
        For each reason, those who get no rows because of it.
    """

    begin: Floats
    end: Floats
    short: Bools
    split: Floats
    tolerance: float
    left_out: dict[str, Bools]

    def leaving_out(self, reason: str, whom: Bools) -> "Periods":
        """Leave out more people. Those who are out already keep their first reason."""
        for earlier in self.left_out.values():
            whom = whom & ~earlier
        end = np.where(whom[:, None], self.begin, self.end)
        return replace(self, end=end, left_out=self.left_out | {reason: whom})

    def own_end(self, times: Timeline) -> Floats:
        """Return `end`, with each post period cut at the person's own end of it."""
        if times.post_end is None:
            return self.end
        return np.column_stack([self.end[:, 0], np.fmin(self.end[:, 1], times.post_end)])


@dataclass(frozen=True)
class Windows:
    """The lengths of the windows, the gap and the lag, and how far the split moves."""

    prior: float
    post: float
    gap: float
    lag: float
    shift: float
    full: str | None

    @classmethod
    def of(
        cls, lengths: Mapping[str, Any], index_day: str, full: str | None, in_days: bool
    ) -> "Windows":
        """Check the options "prior", "post", "gap" and "lag"."""
        prior, post = (
            np.inf if lengths[name] is None else length(name, lengths[name], in_days)
            for name in ("prior", "post")
        )
        gap, lag = (length(name, lengths[name], in_days, or_zero=True) for name in ("gap", "lag"))
        return cls(prior, post, gap, lag, float(index_day == "post"), full)

    def __post_init__(self) -> None:
        if self.gap + self.shift >= self.prior:
            taken = "index_day='post' has taken one unit" if self.shift else "the gap is taken"
            raise DataError(
                f"prior={self.prior:g} leaves no prior period once {taken}. Make prior longer."
            )
        if self.lag >= self.post:
            raise DataError(
                f"post={self.post:g} leaves no post period once the lag is taken. Make post "
                "longer than lag."
            )
        if self.full and np.isinf(self.prior + (self.post if self.full == "both" else 0)):
            raise DataError(f"full_windows={self.full!r} needs windows of a set length, not None.")

    def as_step(self, times: Timeline, *, drops_index: bool) -> Windowed:
        """Return the options for the record of the design."""
        prior, post = (None if np.isinf(each) else each for each in (self.prior, self.post))
        lengths, own_end = (
            (prior, post, self.gap, self.lag, self.shift),
            times.prior_end is not None,
        )
        return Windowed(
            *lengths, self.full, times.clock.in_days, own_end, drops_index, limits=times.limits
        )

    def periods(self, ids: Ids, times: Timeline) -> Periods:
        """Bound the periods. Those of people who are left out have no length."""
        entry, index, leave = times.entry, times.index, times.exit
        if times.prior_end is not None and self.gap:
            raise DataError("gap and prior_end both say where the prior period ends. Give one.")
        with np.errstate(invalid="ignore"):
            split = np.maximum(index - self.shift, entry)
            closes = (
                split - self.gap if times.prior_end is None else np.fmin(times.prior_end, split)
            )
            begin = np.column_stack([np.maximum(entry, index - self.prior), split + self.lag])
            end = np.column_stack([closes, np.minimum(leave, index + self.post)])
            endless = ~np.isfinite(begin + end).all(axis=1)
        if times.clock.dated:
            endless |= end[:, 1] > FAR_FUTURE
        fault = "follow-up without an end, or to a date such as 9999-12-31"
        refuse_people(ids, endless, fault, "Give the last day of the data as study_end=.")
        tolerance = 4e-13 * max(np.abs(begin).max(), np.abs(end).max())
        short = np.column_stack([entry - (index - self.prior), index + self.post - leave])
        short = np.isfinite(short) & (short > tolerance)
        if self.shift and not times.clock.in_days:
            _warn_unless_days(times, float(np.median(end[:, 1] - begin[:, 0])))
        left_out = {}
        if (late := leave < index).any():
            left_out["index after the end of the study"] = late
            warn(f"Left out {ids.listed(late)} whose index time is after study_end.")
        if (early := index < entry).any():
            late, left_out["index before the start of the study"] = late | early, early
            warn(f"Left out {ids.listed(early)} whose index time is before study_start.")
        no_prior = end[:, 0] - begin[:, 0] <= tolerance
        if self.full:
            late = late | (cut := ~late & (short[:, 0] | no_prior))
            left_out["prior window not whole"] = cut
        if self.full == "both":
            late = late | (cut := ~late & short[:, 1])
            left_out["post window not whole"] = cut
            warn(
                f"full_windows='both' left out {counted(int(cut.sum()), 'person')} not followed "
                "to the end of the post window. That selects on survival, which treatment may "
                "change, and so can cause selection bias. PERR_SC does not need whole windows."
            )
        if times.prior_end is not None and (lost := no_prior & ~late).any():
            warn(
                f"{ids.listed(lost)} have no prior period, as prior_end is no later than its "
                "start: entry, or the index minus prior=. Lengthen prior= to reach further back."
            )
        end[late] = begin[late]
        return Periods(begin, end, short, split, tolerance, left_out)

    def cut_short(self, times: Timeline, periods: Periods, before_death: float) -> Bools:
        """Mark the windows that entry or exit cuts short, or a rule that takes their end out."""
        end = periods.own_end(times)
        if before_death and times.death is not None:
            end = np.fmin(end, (times.death - before_death)[:, None])
        is_cut = end < periods.end - periods.tolerance
        return periods.short | (is_cut & np.isfinite([self.prior, self.post]))


def _warn_unless_days(times: Timeline, follow_up: float) -> None:
    """Warn if one unit of time is large compared with follow-up, and the times are not whole."""
    if follow_up < 60 and not (all_midnight(times.index) and all_midnight(times.events)):
        warn(
            "index_day='post' moves the split one whole unit of time earlier, which suits days, "
            f"but here a typical person is followed for {follow_up:.3g} units. Give the times as "
            "days or dates, or use index_day='drop'."
        )


def windows_table(spells: Spells, short: Bools, treated: Ints, ids: Ids) -> pd.DataFrame:
    """Count each cell's people and those cut short, and average the periods' lengths."""
    spell, time, _ = spells.by_period()
    cell, owner = spells.cells(treated)[spell], spells.owner[spell]
    person, is_short = ids.codes[owner], short[owner, spells.post[spell]]
    seen = np.zeros((2, 4, ids.count), dtype=bool)
    seen[0, cell, person] = seen[1, cell[is_short], person[is_short]] = True
    with np.errstate(invalid="ignore"):
        mean = np.bincount(cell, time, 4) / np.bincount(cell, minlength=4)
    people, cut_short = seen.sum(axis=2)
    index = pd.MultiIndex.from_product([GROUPS, PERIODS], names=["group", "period"])
    return pd.DataFrame({"people": people, "cut_short": cut_short, "mean_length": mean}, index)
