"""Choose, among a person's periods of observation, the one that holds a time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from perrmodels._errors import warn
from perrmodels._types import Floats, Ints
from perrmodels.cohorts._linking import read_people, refuse_people, require_times
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.columns._frames import column
from perrmodels.columns._ids import Ids
from perrmodels.study._counts import Losses, Reason, each_once

UNOBSERVED = Reason("index time in no period of observation")
# If the median period lasts at least this many whole units, the unit is taken to be a day.
_LONG_IN_DAYS = 100


def period_at(ids: Ids, entry: Floats, leave: Floats, time: Floats, *, in_days: bool) -> Ints:
    """Return each person's row: the last to begin by their `time`, or else their first.

    Someone whose `time` is missing gets their longest period. Periods that overlap are refused, and
    those that touch draw a warning.
    """
    refuse_people(ids, leave < entry, "an exit before its entry")
    if ids.count == len(entry):
        return ids.spread(np.arange(len(entry)))
    order = np.lexsort((leave, entry, ids.codes))
    overlaps = np.zeros(len(entry), dtype=bool)
    overlaps[order[1:]] = (np.diff(ids.codes[order]) == 0) & (entry[order][1:] < leave[order][:-1])
    refuse_people(
        ids, overlaps, "periods of observation that overlap", "Or join the periods into one row."
    )
    when = time[ids.codes]
    merit = np.where(np.isnan(when), leave - entry, np.where(entry <= when, entry, -np.inf))
    by_merit = np.lexsort((entry, -merit, ids.codes))
    chosen = by_merit[np.diff(ids.codes[by_merit], prepend=-1) > 0]
    _warn_of_touching(ids, entry, leave, order[leave[order] > entry[order]], chosen, in_days)
    return chosen


def _warn_of_touching(
    ids: Ids, entry: Floats, leave: Floats, order: Ints, chosen: Ints, in_days: bool
) -> None:
    """Name the people whose `chosen` period runs on into another. `order` sorts the periods."""
    earlier, later = order[:-1], order[1:]
    if not len(later):
        return
    # One period may end on 31 December and the next begin on 1 January, also in numbered days.
    times, usual = np.append(entry[order], leave[order]), np.median(leave[order] - entry[order])
    are_days = in_days or (usual >= _LONG_IN_DAYS and (times == np.floor(times)).all())
    touches = entry[later] <= leave[earlier] + (1 if are_days else 0)
    touches &= ids.codes[earlier] == ids.codes[later]
    cut = np.zeros(len(entry), dtype=bool)
    cut[np.intersect1d(chosen, np.append(earlier[touches], later[touches]))] = True
    if cut.any():
        warn(
            f"For {ids.listed(cut)}, periods of observation have no gap between them. Only one "
            "period is used for each person, which shortens the time before or after their index. "
            "If observation was unbroken, join such periods into one row."
        )


@dataclass(frozen=True)
class Indexed:
    """A row for each person or episode, of those who were `given`.

    `unobserved` are the people whose index time lies in none of their periods.
    """

    frame: pd.DataFrame
    ids: Ids
    given: Ids
    unobserved: Losses


def indexed_rows(
    frame: pd.DataFrame, id: str, names: tuple[str, str, str], style: DateStyle
) -> Indexed:
    """Keep a row for each person or episode. `names` are those of entry, exit and index."""
    ids = given = read_people(frame, id, repeats=True)
    lost = np.zeros(ids.count, dtype=bool)
    if ids.count < len(frame) and "episode" not in frame.columns:
        roles = (f"{role}, since a person has several rows" for role in ("entry", "exit", "index"))
        raw = [column(frame, name, role) for name, role in zip(names, roles, strict=True)]
        clock = read_times(raw, style)
        entry, leave, index = clock.values
        require_times(raw, clock.values)
        refuse_people(ids, ids.varying(index), f"several values of {names[2]!r}")
        rows = period_at(ids, entry, leave, ids.spread(index), in_days=clock.in_days)
        lost = (index[rows] < entry[rows]) | (index[rows] > leave[rows])
        rows = np.sort(rows[~lost])
        frame, ids = frame.iloc[rows], ids.take(rows)
    return Indexed(frame, ids, given, Losses.first_of(each_once(given), {UNOBSERVED: lost}))
