"""From a table of people and a table of dated events to the rows that the models take."""

from typing import Any, Self

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._options import choice
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts import _event_placement as placement
from perrmodels.cohorts._people import link, read_people, refuse_people, require_times
from perrmodels.cohorts._windows import Windows, length, to_one_precision
from perrmodels.columns._dates import read_times
from perrmodels.columns._frame_attrs import DAYS_PER_YEAR, mark_flow, mark_recoded, mark_unit
from perrmodels.columns._frames import as_frame, column, refuse_rows
from perrmodels.columns._ids import Ids, read_ids
from perrmodels.columns._values import indicator
from perrmodels.samples._follow_up import Spells

# Each step's people and events.
Flow = dict[str, tuple[int, int]]


class Cohort:
    """People's prior and post periods, with their events. Build one with `from_events`.

    Attributes
    ----------
    flow : pandas.DataFrame
        ``people`` and ``events`` given, left out for each reason, and kept. In each column the
        first row is the sum of those down to "kept". With episodes, people are episodes, and a
        last row counts the events that enter once more for a person's other episodes.
    """

    flow: pd.DataFrame
    _people: pd.DataFrame
    _ids: Ids
    _spells: Spells
    _origins: dict[str, Floats]
    _dated: bool
    _has_gap: bool

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Build a cohort with Cohort.from_events(people, events, prior=, post=).")

    def __repr__(self) -> str:
        people, events = self.flow.loc["kept"]
        return f"<Cohort: {counted(people, 'person')}, {counted(events, 'event')}>"

    @classmethod
    def from_events(
        cls,
        people: Any,
        events: Any,
        *,
        prior: float | None,
        post: float | None,
        gap: float = 0,
        id: str = "id",
        treatment: str = "treated",
        entry: str = "entry",
        index: str = "index_time",
        exit: str = "exit",
        time: str = "time",
        index_day: str = "prior",
        duplicates: str = "merge",
        treated_value: Any = None,
        dayfirst: bool | None = None,
    ) -> Self:
        """Split each person's follow-up at the index time.

        The prior period is (max(entry, index - prior), index - gap], and the post period is
        (index, min(exit, index + post)]. A period of no length gives no row.

        Parameters
        ----------
        people, events : pandas.DataFrame, polars.DataFrame or pyarrow.Table
            A row for each person, or for each unique ``episode``; and a row for each event.
        prior, post : float or None
            The windows' lengths, in days if the times are dates. None takes all the time there is.
        gap : float
            Time to leave out just before the index.
        id : str
            The column that identifies the person, in both tables.
        treatment, entry, index, exit : str
            The people's columns for the group, and the start, index and end of follow-up.
        time : str
            The events' column of times. All times are numbers, or all are dates.
        index_day : {"prior", "drop", "post"}
            An event at the index time is often the reason for treatment. Count it in the prior
            period, with a warning; leave it out; or move the split one day, or unit, earlier.
        duplicates : {"merge", "keep"}
            Count one person's events at one time once, or each of them.
        treated_value : optional
            The level that means "treated", where the labels do not say. The column is then
            recoded to 1 and 0.
        dayfirst : bool, optional
            Whether dates written as text put the day first. Needed only where both orders fit.

        Returns
        -------
        Cohort

        Examples
        --------
        >>> import perrmodels as pm
        >>> people = {"id": [1], "treated": 1, "entry": 0, "index_time": 10, "exit": 14}
        >>> cohort = pm.Cohort.from_events(people, {"id": 1, "time": [7, 12]}, prior=5, post=5)
        >>> cohort.counts()[["post", "events", "exposure"]].to_numpy().tolist()
        [[0.0, 1.0, 5.0], [1.0, 1.0, 4.0]]
        """
        choice("index_day", index_day, ("prior", "drop", "post"))
        choice("duplicates", duplicates, ("merge", "keep"))
        frame, log = as_frame(people, "people"), as_frame(events, "events")
        has_episodes = "episode" in frame.columns and id != "episode"
        ids = read_people(frame, id, repeats=has_episodes)
        if ids.count < len(frame):
            read_people(frame, "episode")
        group = column(frame, treatment, "treatment")
        treated = indicator(group, "treatment", treated_value)
        refuse_rows(group, treated < 0, "must not be missing", "Remove these people.")

        raw = [
            column(frame, n, role)
            for role, n in (("entry", entry), ("index", index), ("exit", exit))
        ]
        times = read_times([*raw, column(log, time, "time, in the events")], dayfirst)
        require_times(raw, times.values[:3])
        times = to_one_precision(times)
        entered, indexed, left, happened = times.values
        refuse_people(ids, indexed < entered, f"{index!r} before {entry!r}")
        refuse_people(ids, left < indexed, f"{exit!r} before {index!r}")
        windows = Windows(
            np.inf if prior is None else length("prior", prior, times.dated),
            np.inf if post is None else length("post", post, times.dated),
            length("gap", gap, times.dated, or_zero=True),
            shift=float(index_day == "post"),
        )
        begin, end = windows.bounds(ids, times)
        tolerance = 4e-13 * max(np.abs(begin).max(), np.abs(end).max())

        flow = {"given": (len(frame), len(log))}
        owner = link(ids, read_ids(column(log, id, "id, in the events")))
        person, when = _usable(
            owner, happened, ids.count, flow, expected="match_set" in frame.columns
        )
        flow["merged as duplicates"] = 0, 0
        if duplicates == "merge":
            person, when = _merged(person, when, tolerance, flow)
        row, event = placement.for_each_row(person, ids.codes)
        when, count = when[event], len(when)
        at_index = np.abs(when - indexed[row]) <= tolerance
        placed, fate = placement.place_events(
            begin, end, row, when, at_index & (index_day == "drop"), tolerance
        )
        if index_day == "prior":
            _warn_of_index_events(treated[row[at_index & (fate == placement.KEPT)]])
        _count_fates(flow, placed, fate, event, count, has_episodes)

        cohort = cls.__new__(cls)
        cohort.flow = pd.DataFrame.from_dict(
            flow, orient="index", columns=["people", "events"]
        ).rename_axis("step")
        cohort._people, cohort._ids = frame.reset_index(drop=True), ids
        if treated_value is not None:
            cohort._people[treatment] = treated
            mark_recoded(cohort._people, treatment, treated_value)
        cohort._spells, cohort._dated, cohort._has_gap = placed, times.dated, windows.gap > 0
        cohort._origins = {
            "prior_start": begin[:, 0],
            "index": indexed.copy(),
            "calendar": np.zeros(len(frame)),
        }
        return cohort

    def counts(self) -> pd.DataFrame:
        """Give a row for each person and period, for `PERR` and `PERD`.

        Returns
        -------
        pandas.DataFrame
            The people's columns, with ``post``, ``events`` and ``exposure``. With dates, exposure
            is in years of 365.25 days.
        """
        placed = self._spells
        exposure = (placed.end - placed.begin) / (DAYS_PER_YEAR if self._dated else 1)
        frame = self._rows(np.arange(len(exposure)), events=placed.counts(), exposure=exposure)
        if self._dated:
            mark_unit(frame, "exposure", "person-years")
        return frame

    def intervals(self, origin: str = "prior_start") -> pd.DataFrame:
        """Give a row for each stretch between events, for the Cox models.

        Parameters
        ----------
        origin : {"prior_start", "index", "calendar"}
            Time runs from the start of the person's prior period, from the index, or as given:
            for dates, from 1 January 1970.

        Returns
        -------
        pandas.DataFrame
            The people's columns, with ``post``, ``start``, ``stop`` and ``event``. With dates,
            times are in days.
        """
        choice("origin", origin, tuple(self._origins))
        placed = self._spells
        tied = (np.diff(placed.spell) == 0) & (np.diff(placed.time) <= placed.tolerance)
        if tied.any():
            raise DataError(
                f"{self._ids.listed(placed.owner[placed.spell[1:][tied]])} have several events at "
                "one time, and an interval can end in only one. Use duplicates='merge'."
            )
        spell, start, stop, event = placed.intervals()
        zero = self._origins[origin][placed.owner][spell]
        start -= zero
        stop -= zero
        frame = self._rows(spell, start=start, stop=stop, event=event.astype(np.int64))
        if self._dated:
            mark_unit(frame, "stop", "person-days")
        return frame

    def slices(self, width: float) -> pd.DataFrame:
        """Give a row for each person and slice of time, for `DRIM`.

        Slices are cut outwards from the index, so none holds time from both periods. A shorter
        piece at either end would have a lower risk, and is left out with a warning.

        Parameters
        ----------
        width : float
            The length of a slice, in days if the times are dates.

        Returns
        -------
        pandas.DataFrame
            The people's columns, with ``post``, ``slice`` and ``event``, which is 1 if the slice
            has any. Slices count 0, 1, ... from the index and -1, -2, ... before it; a `gap`
            skips -1, so that no lag crosses it.
        """
        width, placed = length("width", width, self._dated), self._spells
        spell, place, event, lost = placed.slices(width)
        if not len(spell):
            raise DataError(f"No period is as long as width={width:g}. Use narrower slices.")
        sizes = np.bincount(spell, minlength=len(placed.owner))
        pieces = int(np.count_nonzero(placed.end - placed.begin - sizes * width > placed.tolerance))
        if pieces:
            warn(
                f"Left out {counted(pieces, 'piece')} shorter than a slice, "
                f"with {counted(lost, 'event')}."
            )
        number = np.where(placed.post[spell] == 1, place, place - sizes[spell] - self._has_gap)
        return self._rows(spell, slice=number, event=event.astype(np.int64))

    def _rows(self, spell: Ints, **columns: Any) -> pd.DataFrame:
        people, columns = self._people, {"post": self._spells.post[spell]} | columns
        if taken := [name for name in columns if name in people.columns]:
            warn(f"The people's own {first_few(taken)} is kept with the suffix '_original'.")
            renamed = {name: f"{name}_original" for name in taken}
            if clash := set(renamed.values()) & set(people.columns):
                raise DataError(f"The people have {clash.pop()!r} too. Rename one of the two.")
            people = people.rename(columns=renamed)
        rows = self._spells.owner[spell]
        # Column by column, since adding to a frame would copy each new array once more.
        own = [
            pd.Series(values.array.take(rows), dtype=values.dtype, copy=False)
            for _, values in people.items()
        ]
        frame = pd.DataFrame(dict(enumerate([*own, *columns.values()])), copy=False)
        frame.columns, frame.attrs = [*people.columns, *columns], dict(people.attrs)
        mark_flow(frame, self.flow)
        return frame


def _usable(
    owner: Ints, time: Floats, people: int, flow: Flow, *, expected: bool
) -> tuple[Ints, Floats]:
    """Sort the events that have a time and a known person, and count the others."""
    unknown = owner == -1
    incomplete: Bools = ~unknown & ((owner == -2) | ~np.isfinite(time))
    flow["unknown id"], flow["missing id or time"] = (
        (0, int(unknown.sum())),
        (0, int(incomplete.sum())),
    )
    # After matching, the events of everyone who was not drawn are unknown as a matter of course.
    if unknown.any() and (unknown.all() or not expected):
        warn(f"Left out {counted(int(unknown.sum()), 'event')} whose id is not among the people.")
    if incomplete.any():
        warn(f"Left out {counted(int(incomplete.sum()), 'event')} with a missing id or time.")
    if (unusable := unknown | incomplete).any():
        owner, time = owner[~unusable], time[~unusable]
    return placement.sort_events(owner, time, people)


def _merged(person: Ints, time: Floats, tolerance: float, flow: Flow) -> tuple[Ints, Floats]:
    repeated = (np.diff(person, prepend=-1) == 0) & (np.diff(time, prepend=0) <= tolerance)
    if count := int(repeated.sum()):
        warn(f"Merged {counted(count, 'event')} into another of the same person at the same time.")
        flow["merged as duplicates"] = 0, count
        return person[~repeated], time[~repeated]
    return person, time


def _warn_of_index_events(treated: Ints) -> None:
    if len(treated):
        warn(
            f"Counted {counted(len(treated), 'event')} at the index time in the prior period: "
            f"{int(treated.sum()):,} treated, {int((treated == 0).sum()):,} control. "
            "Such an event is often the reason for treatment; see index_day= and gap=."
        )


def _count_fates(
    flow: Flow,
    placed: Spells,
    fate: Ints,
    event: Ints,
    events: int,
    has_episodes: bool,
) -> None:
    if has_episodes:
        # An event counts once, under the best fate that it met in any of the person's episodes.
        best = np.full(events, placement.OUTSIDE, dtype=np.int8)
        np.minimum.at(best, event, fate)
        fate = best
    fates = np.bincount(fate, minlength=4).tolist()
    kept = int(np.count_nonzero(np.bincount(placed.owner)))
    flow["outside the windows"] = 0, fates[placement.OUTSIDE]
    flow["in the gap"] = 0, fates[placement.IN_GAP]
    flow["at the index time"] = 0, fates[placement.AT_INDEX]
    flow["no time in either period"] = flow["given"][0] - kept, 0
    flow["kept"] = kept, fates[placement.KEPT]
    if has_episodes:
        flow["counted again in another episode"] = 0, len(placed.time) - fates[placement.KEPT]
    if kept < flow["given"][0]:
        warn(
            f"Left out {counted(flow['given'][0] - kept, 'person')} with no time in either period."
        )
