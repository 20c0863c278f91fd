"""Lay a cohort's time at risk out as the rows that the models take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._options import choice
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._times import length
from perrmodels.cohorts.periods._person_rows import PersonRows
from perrmodels.columns._frame_attrs import DAYS, DAYS_PER_YEAR, mark_unit
from perrmodels.columns._ids import Ids
from perrmodels.samples._follow_up import CLOSES, OPENS, Spells
from perrmodels.study._steps import Windowed
from perrmodels.study._trail import Rows, Trail, attach, describing_rows


@dataclass(frozen=True)
class CohortRows:
    """All that the rows are made from.

    Attributes
    ----------
    begin, end, short
        For each row of people and each period: its bounds, including any time taken out, and
        whether it is shorter than the window.
    died
        The spells after which a person died, if deaths are known.
    """

    people: PersonRows
    trail: Trail
    windows: Windowed
    spells: Spells
    index: Floats
    begin: Floats
    end: Floats
    short: Bools
    died: Bools | None

    def counts(self) -> pd.DataFrame:
        """Give a row for each person and period."""
        spell, time, events = self.spells.by_period()
        exposure = time / DAYS_PER_YEAR if self.windows.in_days else time
        frame = self._rows(spell, events=events, exposure=exposure, **self._deaths(spell))
        if self.windows.in_days:
            _with_unit(frame, "exposure", "person-years", time)
        return self._stamped(frame, "events", spell)

    def intervals(self, origin: str, *, only_post: bool = False) -> pd.DataFrame:
        """Give a row for each stretch between events."""
        zeros = {"prior_start": self.begin[:, 0], "index": self.index, "calendar": 0 * self.index}
        choice("origin", origin, zeros)
        spells = self.spells
        tied = (np.diff(spells.spell) == 0) & (np.diff(spells.time) <= spells.tolerance)
        if tied.any():
            raise DataError(
                f"{self.people.ids.listed(spells.owner[spells.spell[1:][tied]])} have several "
                "events at one time, and an interval can end in only one. Use duplicates='merge'."
            )
        spell, start, stop, event = spells.intervals()
        if only_post:
            after = spells.post[spell] == 1
            spell, start, stop, event = spell[after], start[after], stop[after], event[after]
        zero = zeros[origin][spells.owner]
        own_zero = zero[spell]
        start -= own_zero
        stop -= own_zero
        columns = {"start": start, "stop": stop, "event": event.astype(np.int64)}
        columns |= self._deaths(spell)
        if self.windows.has_holes:
            # The rows alone no longer show where a period begins and ends.
            for name, bounds in ((OPENS, self.begin), (CLOSES, self.end)):
                columns[name] = (bounds[spells.owner, spells.post] - zero)[spell]
        frame = self._rows(spell, **columns)
        if self.windows.in_days:
            _with_unit(frame, "stop", "person-days", stop - start)
        return self._stamped(frame, "event", spell, origin=origin)

    def slices(self, width: float) -> pd.DataFrame:
        """Give a row for each person and whole slice of time."""
        windows, spells = self.windows, self.spells
        if windows.repeat_within or windows.until is not None:
            raise DataError(
                "With repeat_within or until, every event is followed by time that is not at risk, "
                "so no slice with an event would be whole. Build the cohort without them, or use "
                "the row 'event dependence' of check(), which allows for that time."
            )
        width = length("width", width, windows.in_days)
        at_index = np.where(
            spells.post == 1, self.begin[spells.owner, 1], self.end[spells.owner, 0]
        )
        spell, number, event, lost = spells.slices(width, at_index)
        if not len(spell):
            raise DataError(f"No period is as long as width={width:g}. Use narrower slices.")
        rest = spells.end - spells.begin - np.bincount(spell, minlength=len(spells.owner)) * width
        if pieces := int(np.count_nonzero(rest > spells.tolerance)):
            warn(
                f"Left out {counted(pieces, 'piece')} shorter than a slice, "
                f"with {counted(lost, 'event')}."
            )
        if windows.gap + windows.lag > 0 or windows.own_end:
            number[number < 0] -= 1
        frame = self._rows(spell, slice=number, event=event.astype(np.int64))
        return self._stamped(frame, "event", spell, slice_width=width)

    def risks(self) -> pd.DataFrame:
        """Give a row for each whole window, with ``event``, which is 1 if it has any."""
        if self.windows.prior is None or self.windows.post is None:
            raise DataError("A risk needs windows of a set length. Give Cohort prior= and post=.")
        spell, _, events = self.spells.by_period()
        post = self.spells.post[spell]
        is_whole = ~self.short[self.spells.owner[spell], post]
        # A short post period is dropout, which the model itself counts and reports.
        if short := int(np.count_nonzero(~is_whole & (post == 0))):
            warn(
                f"Left out {counted(short, 'prior period')} shorter than the window, since a risk "
                "needs the whole of it. Cohort's full_windows='prior' leaves out these people."
            )
        if self.windows.season and not _are_whole_years(self.windows):
            warn(
                "The windows are not whole years, so they hold different numbers of days in the "
                "season, and a risk does not allow for that. Use a model of rates, such as PERR."
            )
        frame = self._rows(spell[is_whole], event=(events[is_whole] > 0).astype(np.int64))
        return self._stamped(frame, "event", spell[is_whole], only_whole=True)

    def _stamped(
        self, frame: pd.DataFrame, outcome: str, spell: Ints, **layout: Any
    ) -> pd.DataFrame:
        """Let some rows, which are of the spells `spell`, carry the record of the design."""
        people, owner = self.people, self.spells.owner[spell]
        unit = Ids("row", owner, np.arange(len(people.frame))).take(slice(None))
        person = replace(people.ids, codes=people.ids.codes[owner])
        post, events = self.spells.post[spell], frame[outcome].to_numpy()
        trail = describing_rows(self.trail, Rows(unit, person, people.treated[owner], post, events))
        steps = (*trail.design.steps[:-1], replace(self.windows, **layout))
        attach(frame, replace(trail, design=replace(trail.design, steps=steps)))
        return frame

    def _deaths(self, spell: Ints) -> dict[str, Ints]:
        if self.died is None:
            return {}
        return {"died": (self.died[spell] & (np.diff(spell, append=-1) != 0)).astype(np.int64)}

    def _rows(self, spell: Ints, /, **columns: Any) -> pd.DataFrame:
        people, columns = self.people.frame, {"post": self.spells.post[spell]} | columns
        if taken := [name for name in columns if name in people.columns]:
            warn(
                "The cohort makes a column that the people already have. The people's own "
                f"{first_few(taken)} is kept with the suffix '_original'."
            )
            renamed = {name: f"{name}_original" for name in taken}
            if clash := set(renamed.values()) & set(people.columns):
                raise DataError(
                    f"The people have {clash.pop()!r} too, so that name cannot be used for the "
                    "copy. Rename one of the two columns."
                )
            people = people.rename(columns=renamed)
        rows = self.spells.owner[spell]
        # Column by column, since adding to a frame would copy each new array once more.
        own = [
            pd.Series(values.array.take(rows), dtype=values.dtype, copy=False)
            for _, values in people.items()
        ]
        frame = pd.DataFrame(dict(enumerate([*own, *columns.values()])), copy=False)
        frame.columns, frame.attrs = [*people.columns, *columns], dict(people.attrs)
        return frame


def _are_whole_years(windows: Windowed) -> bool:
    """Tell whether both periods are within a week of a whole number of years."""
    days = np.array([windows.prior, windows.post], dtype=float) - [windows.gap, windows.lag]
    years = np.maximum(np.round(days / DAYS_PER_YEAR), 1)
    return not windows.own_end and bool((np.abs(days - years * DAYS_PER_YEAR) <= 7).all())


def _with_unit(frame: pd.DataFrame, name: str, unit: str, days: Floats) -> None:
    mark_unit(frame, name, unit)
    if DAYS not in frame.columns:
        frame[DAYS] = days
