"""Efron's and Breslow's treatment of events at the same time."""

from dataclasses import dataclass

import numpy as np

from perrmodels._types import Floats


@dataclass(frozen=True)
class TieSums:
    """Means over the events at each time, with u = 1 / (1 - f * share).

    Efron lets the l-th of d tied events see a risk set without f = l / d of the tied rows, whose
    `share` of the whole risk set is given. Breslow has f = 0.
    """

    log: Floats  # log(1 - f * share)
    u: Floats
    fu: Floats
    uu: Floats
    fuu: Floats
    ffuu: Floats


class Ties:
    """The fractions f for the numbers of events at each time."""

    def __init__(self, counts: Floats, *, efron: bool) -> None:
        self._tied = np.flatnonzero(counts > 1) if efron else np.zeros(0, dtype=np.intp)
        self._counts = counts[self._tied].astype(np.intp)
        self._first = np.cumsum(self._counts) - self._counts
        place = np.arange(float(self._counts.sum())) - np.repeat(self._first, self._counts)
        self._fraction = place / np.repeat(self._counts, self._counts)

    @property
    def matter(self) -> bool:
        """Whether any time needs Efron's correction."""
        return len(self._tied) > 0

    def sums(self, share: Floats) -> TieSums:
        """Average over each time's events."""
        log, fu, ffuu = np.zeros((3, len(share)))
        if self.matter:
            left = 1 - self._fraction * np.repeat(share[self._tied], self._counts)
            ratio = self._fraction / left
            for out, terms in ((log, np.log(left)), (fu, ratio), (ffuu, ratio * ratio)):
                out[self._tied] = np.add.reduceat(terms, self._first) / self._counts
        # The rest follow from u = 1 + share * f * u, by additions only.
        u, fuu = 1 + share * fu, fu + share * ffuu
        return TieSums(log, u, fu, u + share * fuu, fuu, ffuu)
