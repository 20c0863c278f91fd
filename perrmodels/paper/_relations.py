"""Counts, and the sums and differences between them that nobody has declared."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from math import log1p

import numpy as np

from perrmodels.inference._lots import LOTS, Lots, may_hold


@dataclass(eq=False)
class Count:
    """A count in a ledger. Its `cause` says what it is hidden for, once it is."""

    value: float
    about: str = "another table"
    is_printed: bool = True
    is_secret: bool = False
    cost: float = 1
    cause: str | None = None
    # Whether it is a part that is as large as its whole, since the other parts are zero.
    is_full: bool = False
    is_repeat: bool = False

    @property
    def loss(self) -> float:
        """The loss from hiding it: more for a large count, and hardly any for a repeated one."""
        loss = self.cost * (1 + log1p(self.value) / 10) * (0.01 if self.is_repeat else 1)
        return loss if self.is_printed and self.cause is None else 0

    def room(self, least: int) -> tuple[float, float]:
        """Return how far it could rise and fall: "<5" is at most 4, and "masked" at least 5."""
        if self.is_printed and self.value < least:
            return least - 1 - self.value // 1, self.value
        return np.inf, self.value - least if self.is_printed else self.value


# Weights by which some counts add up to zero.
Terms = dict[Count, float]
Profile = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Kind:
    """What a count is of. Those in one `pool`, such as treated people, may hold each other.

    Exact `lots` show whether one count lies within another. `among` has the lots of a wider group,
    which distinguish two counts that are both zero. Without lots, any count may lie within any
    other, with two exceptions. Two counts of one `table` never do. And a count of a table does only
    if its whole `profile` of counts is no larger.
    """

    pool: Hashable
    lots: Lots | None = None
    among: Lots | None = None
    table: Hashable = None
    profile: Profile = ()

    @property
    def ids(self) -> str | None:
        """What the lots are drawn by, if they are exact."""
        return self.lots.ids if self.lots and self.lots.is_exact else None

    def may_hold(self, part: "Kind") -> bool:
        """Tell whether all that the `part` counts may be counted here too."""
        if not (self.ids and self.ids == part.ids) and (self.table or part.table):
            pairs = zip(self.profile, part.profile, strict=False)
            is_larger = len(self.profile) == len(part.profile) and any(a < b for a, b in pairs)
            if self.table == part.table or is_larger:
                return False
        return may_hold(self.lots, part.lots)


def known_sums(pool: dict[Count, Kind], least: int) -> Iterator[Terms]:
    """Yield the sums that hold in every lot: exactly, or apart from a count below `least`."""
    exact = {count: kind for count, kind in pool.items() if kind.ids}
    known = {c: [k.lots.counts, k.among.counts] for c, k in exact.items() if k.lots and k.among}
    counts = sorted(known, key=lambda count: np.sum(known[count]))
    lots = np.array([known[count] for count in counts], float).reshape(-1, 2, LOTS)
    # After centring, the lots of different people are nearly orthogonal.
    centred = (lots - lots.mean(axis=2, keepdims=True)).reshape(-1, 2 * LOTS)
    basis, solver = np.zeros(0, int), centred[:0]
    for i, count in enumerate(counts):
        # Regress each on the smaller ones, and update the pseudo-inverse by Greville's rule.
        slopes = solver @ centred[i]
        parts = {j: times for j, times in zip(basis, slopes.round(), strict=True) if times}
        rest = lots[i] - sum(times * lots[j] for j, times in parts.items())
        is_few = 0 < abs(rest[0].sum()) < least and (rest.min() >= 0 or rest.max() <= 0)
        if parts and (is_few or not rest.any()):
            yield {count: 1} | {counts[j]: -times for j, times in parts.items()}
        if rest.any() and (left := centred[i] - slopes @ centred[basis]) @ left > 1e-3:
            left /= left @ left
            basis, solver = np.append(basis, i), np.vstack([solver - np.outer(slopes, left), left])


def near_pairs(pool: dict[Count, Kind], least: int) -> Iterator[tuple[Count, Count]]:
    """Yield each count with any earlier one that may be the same, or differ from it by a few."""
    distinct: list[Count] = []
    for count in sorted(pool, key=lambda each: not each.is_printed):
        kind, is_repeat = pool[count], False
        for other in (each for each in distinct if abs(count.value - each.value) < least):
            more, theirs = count.value - other.value, pool[other]
            is_alike = kind.ids == theirs.ids and (kind.ids or kind.profile == theirs.profile)
            # A small count is hidden anyway. A part that happens to be its whole is not the same.
            is_small = min(count.value, other.value) < (1 if is_alike and not more else least)
            if is_small or (not more and count.is_full != other.is_full):
                continue
            if (more >= 0 and kind.may_hold(theirs)) or (more <= 0 and theirs.may_hold(kind)):
                is_repeat |= bool(is_alike and not more)
                yield count, other
        if not is_repeat:
            distinct.append(count)


def guessed_sums(total: Profile, rows: list[Profile]) -> Iterator[list[Profile]]:
    """Yield each set of `rows` that adds up to `total`. All are tried, in two halves."""
    if len(rows) < 2:
        return
    parts, scale, halves = np.array(rows), np.sqrt(np.arange(len(total)) + np.pi), []
    for half in np.array_split(parts @ scale, 2):
        halves.append((np.arange(2 ** len(half))[:, None] >> np.arange(len(half)) & 1) @ half)
    (left, right), order = halves, np.argsort(halves[1])
    low, high = right[order].searchsorted(scale @ total - left + [[-1e-6], [1e-6]])
    for i in np.flatnonzero(high > low):
        for subset in i + len(left) * order[low[i] : high[i]]:
            chosen = np.flatnonzero(subset >> np.arange(len(parts)) & 1)
            if np.allclose(parts[chosen].sum(axis=0), total, rtol=1e-12):
                yield [rows[j] for j in chosen]


def matching_ratio(treated: float, controls: float) -> int:
    """Return the controls for each treated person, if the sizes suggest a fixed number; or 0."""
    is_fixed = 0 < treated <= controls <= 10 * treated and not controls % treated
    return int(controls / treated) if is_fixed else 0
