"""Stretches of follow-up with their events, cut into intervals or slices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from perrmodels._errors import DataError
from perrmodels._types import Bools, Floats, Ints

_MOST_SLICES = 200_000_000
# The columns in which rows with holes give the bounds of their periods.
OPENS, CLOSES = "window_opens", "window_closes"


@dataclass(frozen=True)
class Spells:
    """Stretches of follow-up (begin, end], and their events, in order of owner and time.

    Attributes
    ----------
    owner, post
        The row in the table of people that a spell belongs to, and its period.
    spell, time
        For each event, its spell and its time.
    tolerance
        Times that differ by at most this much count as equal.
    """

    owner: Ints
    post: Ints
    begin: Floats
    end: Floats
    spell: Ints
    time: Floats
    tolerance: float

    @classmethod
    def joined(cls, parts: Sequence["Spells"]) -> "Spells":
        """Put some spells one after the other."""
        before = np.cumsum([0, *(len(part.owner) for part in parts)])
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("owner", "post", "begin", "end", "time")
        }
        spell = np.concatenate([part.spell + n for part, n in zip(parts, before, strict=False)])
        return cls(**arrays, spell=spell, tolerance=parts[0].tolerance)

    def of_owners(self, first: int, last: int) -> "Spells":
        """Keep the spells of the owners from `first` up to `last`, and renumber them from 0."""
        own = slice(*self.owner.searchsorted([first, last]))
        events = slice(*self.spell.searchsorted([own.start, own.stop]))
        spells = self.owner[own] - first, self.post[own], self.begin[own], self.end[own]
        return Spells(*spells, self.spell[events] - own.start, self.time[events], self.tolerance)

    def pruned(self) -> tuple["Spells", Bools]:
        """Drop empty spells, and events after a spell's end. Also return which events are kept."""
        exists = self.end - self.begin > self.tolerance
        inside = self.time <= np.where(exists, self.end + self.tolerance, -np.inf)[self.spell]
        kept, events = np.flatnonzero(exists), np.flatnonzero(inside)
        spells = self.owner[kept], self.post[kept], self.begin[kept], self.end[kept]
        spell = (np.cumsum(exists) - 1)[self.spell[events]]
        return Spells(*spells, spell, self.time[events], self.tolerance), inside

    def counts(self) -> Ints:
        """Count each spell's events."""
        return np.bincount(self.spell, minlength=len(self.owner))

    def cells(self, treated: Ints) -> Ints:
        """Return each spell's cell, by its owner's group: treated first, and prior before post."""
        return (2 - 2 * treated.astype(np.intp))[self.owner] + self.post

    def time_by_cell(self, treated: Ints) -> Floats:
        """Sum the time in each of those cells."""
        return np.bincount(self.cells(treated), self.end - self.begin, 4)

    def by_period(self) -> tuple[Ints, Floats, Ints]:
        """Return the last spell of each owner's period, and the period's time and events."""
        is_last = np.diff(2 * self.owner + self.post, append=-1) != 0
        time, events = self.end - self.begin, self.counts()
        if not is_last.all():
            first = np.flatnonzero(np.append(True, is_last[:-1]))
            time, events = np.add.reduceat(time, first), np.add.reduceat(events, first)
        return np.flatnonzero(is_last), time, events

    def intervals(self) -> tuple[Ints, Floats, Floats, Bools]:
        """Split the spells at their events. Returns each row's spell, start, stop and event."""
        counts = self.counts()
        open_ended = np.ones(len(counts), dtype=bool)
        at_end = self.time >= self.end[self.spell] - self.tolerance
        open_ended[self.spell[at_end]] = False
        sizes = counts + open_ended
        ends = np.cumsum(sizes)
        spell = np.repeat(np.arange(len(sizes)), sizes)
        event = np.ones(len(spell), dtype=bool)
        event[ends[open_ended] - 1] = False
        stop = np.empty(len(spell))
        stop[event] = self.time
        stop[ends - 1] = self.end
        start = np.roll(stop, 1)
        start[ends - sizes] = self.begin
        return spell, start, stop, event

    def slices(self, width: float, anchor: Floats) -> tuple[Ints, Ints, Bools, int]:
        """Cut each spell into the whole slices of a grid that has an edge at its `anchor`.

        Returns each slice's spell, its number from 0 after the anchor and from -1 before it,
        whether it has an event, and the number of events in the leftover pieces.
        """
        low = np.ceil((self.begin - anchor - self.tolerance) / width)
        whole = np.maximum(np.floor((self.end - anchor + self.tolerance) / width) - low, 0)
        if whole.sum() > _MOST_SLICES:
            raise DataError(
                f"A width of {width:g} gives {whole.sum():,.0f} slices, and the limit is "
                f"{_MOST_SLICES:,}. Use wider slices."
            )
        sizes = whole.astype(np.intp)
        first = np.cumsum(sizes) - sizes
        origin = anchor + low * width
        place = (
            np.ceil((self.time - origin[self.spell] - self.tolerance) / width).astype(np.intp) - 1
        )
        inside = (place >= 0) & (place < sizes[self.spell])
        spell = np.repeat(np.arange(len(sizes)), sizes)
        event = np.zeros(len(spell), dtype=bool)
        event[(first[self.spell] + place)[inside]] = True
        number = np.arange(len(spell)) + (low.astype(np.intp) - first)[spell]
        return spell, number, event, int(np.count_nonzero(~inside))
