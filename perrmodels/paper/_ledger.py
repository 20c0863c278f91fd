"""The counts of some tables, the sums that tie them, and which of the counts to hide."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from perrmodels.paper._relations import Count, Kind, Terms, known_sums, near_pairs
from perrmodels.paper._suppress import suppress
from perrmodels.render import _numbers as numbers

HIDDEN = "masked"
FOOTNOTE = "Counts below {}, and figures that could reveal one, are masked."


class Ledger:
    """Counts by name. Enter them and their sums, `settle`, and ask for each one's `text`."""

    def __init__(self, least: int | None) -> None:
        self.least, self.counts = least or 0, dict[Hashable, Count]()
        self._pools: dict[Hashable, dict[Count, Kind]] = defaultdict(dict)
        self._sums: dict[Hashable, Terms] = {}

    def add(self, name: Hashable, value: float, *kinds: Kind, **options: Any) -> Count:
        """Enter a count. It is a secret if it is printed and small, or if the `options` say so."""
        count = self.counts.setdefault(name, Count(value, **options))
        if count.is_secret or (count.is_printed and value < self.least):
            count.is_secret, count.cause = True, count.about
        for kind in kinds:
            self._pools[kind.pool][count] = kind
        return count

    def total(self, whole: Hashable, parts: Iterable[Hashable], *, secret: bool = False) -> None:
        """Say that a count is the sum of others and of any rest, which may be made a `secret`."""
        terms: Terms = {self.counts[part]: -times for part, times in Counter(parts).items()}
        self.equate({self.counts[whole]: 1} | terms, secret=secret)

    def equate(self, terms: Terms, *, secret: bool = False) -> None:
        """Say that counts add up to zero, apart from a remainder that is secret if it is small."""
        if (key := (frozenset(terms.items()), secret)) in self._sums:
            return
        if (rest := sum(weight * count.value for count, weight in terms.items())) or secret:
            about = "a difference of counts in " + " and ".join(
                dict.fromkeys(c.about for c in terms)
            )
            secret = secret or abs(rest) < self.least
            left = self.add(key, abs(rest), about=about, is_printed=False, is_secret=secret)
            terms = terms | {left: -1 if rest >= 0 else 1}
        self._sums[key] = terms
        for side in ([c for c in terms if terms[c] > 0], [c for c in terms if terms[c] < 0]):
            if len(side) > 1 and len(filled := [count for count in side if count.value]) == 1:
                filled[0].is_full = True
            # Small parts may add up to a count that is still small.
            small = [count for count in side if count.value < self.least]
            if len(small) > 1 and (value := sum(count.value for count in small)) < self.least:
                options = {"about": small[0].about, "is_printed": False, "is_secret": True}
                joint = self.add((key, *small), value, **options)
                self._sums[joint] = {joint: 1} | dict.fromkeys(small, -1)

    def tie(self, first: Count, second: Count, *, loosely: bool = False) -> None:
        """Say that either count gives the other. A loose tie is broken if nothing else will do."""
        terms = self._sums.setdefault((first, second), {first: 1, second: -1})
        if loosely and len(terms) == 2:
            # Breaking it is like hiding one more count, which is very costly.
            terms[self.add((first, second), 9 * self.least, cost=1e4)] = 1

    def settle(self) -> None:
        """Choose the counts to hide. Counts that are entered later are hidden in preference."""
        for pool in self._pools.values() if self.least else ():
            for terms in known_sums(pool, self.least):
                self.equate(terms)
            for count, other in near_pairs(pool, self.least):
                if count.value == other.value:
                    self.tie(count, other, loosely=bool(pool[count].ids and pool[other].ids))
                    count.is_repeat = True
                else:
                    self.equate({count: 1, other: -1})
        if any(count.is_secret for count in self.counts.values()):
            suppress(list(self.counts.values()), list(self._sums.values()), self.least)
        for count in self.counts.values():
            count.cost *= 30

    def hides(self, name: Hashable) -> bool:
        """Tell whether a count may not be printed."""
        return self.counts[name].cause is not None

    def text(self, name: Hashable) -> str:
        """Write a count, or what stands for it."""
        if not self.hides(name):
            return numbers.amount(self.counts[name].value)
        return f"<{self.least}" if self.counts[name].value < self.least else HIDDEN

    def note_for(self, rows: Sequence[Sequence[str]]) -> list[str]:
        """Return the footnote if these rows hide something."""
        return mask_note(rows, self.least)


def mask_note(rows: Sequence[Sequence[str]], least: int | None) -> list[str]:
    """Return the footnote if some rows, after their labels, hold a mask."""
    has_mask = any(text == HIDDEN or text.startswith("<") for row in rows for text in row[1:])
    return [FOOTNOTE.format(least)] if has_mask else []
