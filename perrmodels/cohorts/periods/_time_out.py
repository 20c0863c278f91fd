"""The rules for time in which people are not at risk. Each only says where its `Holes` are."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from perrmodels._errors import DataError, warn
from perrmodels._types import Floats
from perrmodels.cohorts._times import length
from perrmodels.cohorts.periods._holes import Holes
from perrmodels.cohorts.periods._timeline import Timeline
from perrmodels.cohorts.periods._usable_events import UsableEvents
from perrmodels.cohorts.periods._windows import Periods
from perrmodels.columns._dates import all_midnight

# In days. It is far more than rounding error, and far less than one second.
_JUST_BEFORE = 1e-6


def _after_events(label: str, events: UsableEvents, ends: Floats, tolerance: float) -> Holes:
    """Join the stretches from each event to its end, where they overlap or touch."""
    is_new = np.ones(len(ends) + 1, dtype=bool)
    is_new[1:-1] = (events.row[1:] != events.row[:-1]) | (events.time[1:] - tolerance > ends[:-1])
    edges = np.flatnonzero(is_new)
    first, end = edges[:-1], ends[edges[1:] - 1]
    begin = events.time[first]
    if not (is_long := end - begin > tolerance).all():
        first, begin, end = first[is_long], begin[is_long], end[is_long]
    return Holes(label, events.row[first], begin, end)


@dataclass(frozen=True)
class TimeOut:
    """The options that take time out. Those that are columns come with the people's times."""

    repeat_within: float
    before_death: float
    season: tuple[str, str] | None

    @classmethod
    def of(cls, repeat_within: Any, before_death: Any, season: Any, times: Timeline) -> "TimeOut":
        """Check the options."""
        in_days = times.clock.in_days
        found = cls(
            length("repeat_within", repeat_within, in_days, or_zero=True),
            length("before_death", before_death, in_days, or_zero=True),
            None if season is None else read_season(season),
        )
        if found.before_death and times.death is None:
            raise DataError(
                "before_death needs death=, the people's column with the time of death."
            )
        if found.season and not times.clock.dated:
            raise DataError(
                "season needs times that are dates, but the times are numbers or durations. "
                "Convert them to dates."
            )
        if found.season and all("01-01" <= day <= "01-12" for day in found.season):
            warn(
                f"season has both of its ends, {found.season[0]!r} and {found.season[1]!r}, in "
                "early January. If you meant other months, write the month first and then the day."
            )
        return found

    def holes(self, times: Timeline, periods: Periods, events: UsableEvents) -> Iterator[Holes]:
        """Yield each rule's holes. Time that two rules take out counts under the first."""
        if times.post_end is not None:
            rows = np.flatnonzero(times.post_end < times.exit)
            begin = np.maximum(times.post_end, periods.begin[:, 1])[rows]
            yield Holes("after follow-up was ended early", rows, begin, None)
        if self.before_death and times.death is not None:
            rows = np.flatnonzero(np.isfinite(times.death))
            yield Holes("shortly before death", rows, times.death[rows] - self.before_death, None)
        if self.season:
            are_dates = all_midnight(times.index) and all_midnight(times.events)
            yield _off_season(self.season, periods.begin.min(), periods.end.max(), are_dates)
        if events.until is not None or self.repeat_within:
            label, ends = "repeats of an earlier record", events.time
            if events.until is not None:
                label, ends = "during an earlier event", events.until
                if self.repeat_within:
                    label += ", or repeats of it"
            yield _after_events(label, events, ends + self.repeat_within, periods.tolerance)


def read_season(season: Any) -> tuple[str, str]:
    fault = DataError(
        "season must be its first and its last day as month and day, such as "
        f"('12-01', '03-31'), not {season!r}."
    )
    if not (isinstance(season, tuple | list) and len(season) == 2):
        raise fault
    days = []
    for text in season:
        if not (
            isinstance(text, str) and (found := re.fullmatch(r"(\d\d?)-(\d\d?)", text.strip()))
        ):
            raise fault
        try:
            # In a leap year, so that 29 February is a day.
            days.append(datetime.date(2000, int(found[1]), int(found[2])).strftime("%m-%d"))
        except ValueError:
            raise fault from None
    return days[0], days[1]


def _off_season(season: tuple[str, str], first: float, last: float, are_dates: bool) -> Holes:
    """Return the stretches outside the season, from before `first` to after `last`."""
    days = np.arange(int(np.floor(first)) - 2, int(last) + 3).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    key = 100 * (months.astype(np.int64) % 12 + 1) + (days - months).astype(np.int64) + 1
    opens, closes = (int(day.replace("-", "")) for day in season)
    is_off = (key < opens) | (key > closes) if opens <= closes else (key < opens) & (key > closes)
    edges = np.flatnonzero(np.diff(is_off, prepend=False, append=False)) + days[0].astype(np.int64)
    # A plain date stands for the interval (date - 1, date]. With times of day, the same date is the
    # midnight at which that day begins.
    edges = edges - (1.0 if are_dates else _JUST_BEFORE)
    return Holes("out of season", None, edges[::2], edges[1::2])
