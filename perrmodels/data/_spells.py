"""Place events in people's prior and post periods, and cut those into intervals or slices."""

from dataclasses import dataclass

import numpy as np

from perrmodels._errors import DataError
from perrmodels._types import Bools, Floats, Ints

# What can become of an event, from the best fate to the worst.
KEPT, AT_INDEX, IN_GAP, OUTSIDE = range(4)
_BLOCK = 50_000
_MOST_SLICES = 200_000_000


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
        Times no further apart than this differ only by rounding.
    """

    owner: Ints
    post: Ints
    begin: Floats
    end: Floats
    spell: Ints
    time: Floats
    tolerance: float

    def counts(self) -> Ints:
        """Count each spell's events."""
        return np.bincount(self.spell, minlength=len(self.owner))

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

    def slices(self, width: float) -> tuple[Ints, Ints, Bools, int]:
        """Cut whole slices outwards from the index: back through a prior spell, on through a post.

        Returns each slice's spell, its place in time order within it, whether it has an event,
        and the number of events in the leftover pieces.
        """
        whole = np.floor((self.end - self.begin + self.tolerance) / width)
        if whole.sum() > _MOST_SLICES:
            raise DataError(
                f"A width of {width:g} gives {whole.sum():,.0f} slices, and the limit is "
                f"{_MOST_SLICES:,}. Use wider slices."
            )
        sizes = whole.astype(np.intp)
        first = np.cumsum(sizes) - sizes
        origin = np.where(self.post == 1, self.begin, self.end - sizes * width)
        place = (
            np.ceil((self.time - origin[self.spell] - self.tolerance) / width).astype(np.intp) - 1
        )
        inside = (place >= 0) & (place < sizes[self.spell])
        spell = np.repeat(np.arange(len(sizes)), sizes)
        event = np.zeros(len(spell), dtype=bool)
        event[(first[self.spell] + place)[inside]] = True
        return spell, np.arange(len(spell)) - first[spell], event, int(np.count_nonzero(~inside))


def sort_events(person: Ints, time: Floats, people: int) -> tuple[Ints, Floats]:
    """Order events by person, then time, by sorting one integer key."""
    if not len(time):
        return person, time
    low, clock = time.min(), None
    if (time.max() - low + 1) * people < 2**53 and (time == np.floor(time)).all():
        rank = (time - low).astype(np.int64)
    else:
        order = np.argsort(time)
        person, clock, rank = person[order], time[order], np.arange(len(time))
    bits = int(rank.max()).bit_length()
    key = np.sort((person.astype(np.int64) << bits) | rank)
    rank = key & ((1 << bits) - 1)
    return key >> bits, rank + low if clock is None else clock[rank]


def for_each_row(person: Ints, codes: Ints) -> tuple[Ints, Ints]:
    """Pair the rows of people, whose person is `codes`, with their events, sorted by `person`."""
    counts = np.bincount(person, minlength=int(codes.max()) + 1)
    sizes = counts[codes]
    row = np.repeat(np.arange(len(codes)), sizes)
    shift = (np.cumsum(counts) - counts)[codes] - (np.cumsum(sizes) - sizes)
    return row, np.arange(len(row)) + np.repeat(shift, sizes)


def place_events(
    begin: Floats, end: Floats, row: Ints, time: Floats, barred: Bools, tolerance: float
) -> tuple[Spells, Ints]:
    """Build the spells from bounds with a column for each period. Returns too each event's fate."""
    exists = (end - begin > tolerance).ravel()
    slot, fate = np.empty(len(time), dtype=np.intp), np.empty(len(time), dtype=np.int8)
    # In blocks, whose many temporary arrays stay in the processor's cache.
    for first in range(0, len(time), _BLOCK):
        part = slice(first, first + _BLOCK)
        late = time[part] - tolerance
        is_post = late > begin[:, 1][row[part]]
        slot[part] = own = 2 * row[part] + is_post
        after, before = late > end.ravel()[own], late <= begin.ravel()[own]
        faults = [before | (after & is_post), after, ~exists[own], barred[part]]
        fate[part] = np.select(faults, [OUTSIDE, IN_GAP, OUTSIDE, AT_INDEX], KEPT)
    slots, kept = np.flatnonzero(exists), fate == KEPT
    spell = (np.cumsum(exists) - 1)[slot[kept]]
    bounds = begin.ravel()[slots], end.ravel()[slots]
    return Spells(slots >> 1, slots & 1, *bounds, spell, time[kept], tolerance), fate
