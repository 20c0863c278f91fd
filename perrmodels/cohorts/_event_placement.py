"""Sort events, and place each in its person's prior or post period."""

import numpy as np

from perrmodels._types import Bools, Floats, Ints
from perrmodels.samples._follow_up import Spells

# What can become of an event, from the best fate to the worst.
KEPT, AT_INDEX, IN_GAP, IN_LAG, OUTSIDE = range(5)
_BLOCK = 50_000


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
