"""Sort events by person and time, and pair them with the rows of their people."""

import numpy as np

from perrmodels._types import Floats, Ints


def sort_events(person: Ints, time: Floats, people: int) -> tuple[Ints, Floats]:
    """Order events by person, then time, by sorting one integer key."""
    if not len(time):
        return person, time
    if (rank := _whole_steps(time, people)) is None:
        order = event_order(person, time, people)
        return person[order], time[order]
    bits = int(rank.max()).bit_length()
    key = np.sort((person.astype(np.int64) << bits) | rank)
    return key >> bits, (key & ((1 << bits) - 1)) + time.min()


def event_order(person: Ints, time: Floats, people: int) -> Ints:
    """Return the order of events by person, then time.

    Sorting integers is many times faster than `argsort`, so the event's position is packed into the
    low bits of its key.
    """
    place, bits = np.arange(len(time)), len(time).bit_length()
    if not len(time):
        return place
    rank, by_time = _whole_steps(time, people << bits), None
    if rank is None:
        by_time = np.argsort(time)
        key = person[by_time].astype(np.int64)
    else:
        key = person * (rank.max() + 1) + rank
    key <<= bits
    key |= place
    key.sort()
    key &= (1 << bits) - 1
    return key if by_time is None else by_time[key]


def running_latest(person: Ints, time: Floats) -> Floats:
    """Return for each event, in order of person, the latest of that person's times so far."""
    # Complex numbers compare by their real part, then their imaginary one.
    pairs = np.empty(len(time), dtype=np.complex128)
    pairs.real, pairs.imag = person, time
    return np.maximum.accumulate(pairs, out=pairs).imag.copy()


def for_each_row(person: Ints, codes: Ints) -> tuple[Ints, Ints]:
    """Pair the rows of people, whose person is `codes`, with their events, sorted by `person`."""
    counts = np.bincount(person, minlength=int(codes.max()) + 1)
    sizes = counts[codes]
    row = np.repeat(np.arange(len(codes)), sizes)
    shift = (np.cumsum(counts) - counts)[codes] - (np.cumsum(sizes) - sizes)
    return row, np.arange(len(row)) + np.repeat(shift, sizes)


def _whole_steps(time: Floats, slots: int) -> Ints | None:
    """Return the times as integers from 0, if they are whole and `slots` ranges fit in a key."""
    low = time.min()
    if time.max() - low < min(2**52, 2**62 / slots) - 1 and (time == np.floor(time)).all():
        return (time - low).astype(np.int64)
    return None
