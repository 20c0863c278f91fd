"""Efron's and Breslow's treatment of events at the same time."""

from dataclasses import dataclass

import numpy as np

from perrmodels._types import Floats

_SMALL_SHARE = 0.01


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
    """The fractions f for the numbers of events at each time.

    Where the tied rows are a small share of the risk set, as in any large cohort, the terms are so
    nearly polynomial in f that Gauss's three-point rule gives their mean to 13 digits. The cost
    then grows with the number of times, and not of events.
    """

    def __init__(self, counts: Floats, *, efron: bool) -> None:
        self._tied = np.flatnonzero(counts > 1) if efron else np.zeros(0, dtype=np.intp)
        self._counts = counts[self._tied].astype(np.intp)
        step = 1 / counts[self._tied]
        variance = (1 - step**2) / 12
        reach = variance + (1 - 4 * step**2) / 15
        self._nodes = (1 - step) / 2 + np.outer([-1, 0, 1], np.sqrt(reach))
        self._weights = np.outer([0.5, -1, 0.5], variance / reach) + np.array([[0], [1], [0]])

    @property
    def matter(self) -> bool:
        """Whether any time needs Efron's correction."""
        return len(self._tied) > 0

    def sums(self, share: Floats) -> TieSums:
        """Average over each time's events."""
        means = np.zeros((3, len(share)))
        if self.matter:
            tied = share[self._tied]
            means[:, self._tied] = (_terms(self._nodes, tied) * self._weights).sum(axis=1)
            # With three events or fewer the rule is exact.
            if len(large := np.flatnonzero((tied > _SMALL_SHARE) & (self._counts > 3))):
                counts = self._counts[large]
                first = np.cumsum(counts) - counts
                place = np.arange(counts.sum()) - np.repeat(first, counts)
                terms = _terms(place / np.repeat(counts, counts), np.repeat(tied[large], counts))
                means[:, self._tied[large]] = np.add.reduceat(terms, first, axis=1) / counts
        log, fu, ffuu = means
        # The rest follow from u = 1 + share * f * u, by additions only.
        u, fuu = 1 + share * fu, fu + share * ffuu
        return TieSums(log, u, fu, u + share * fuu, fuu, ffuu)


def _terms(fraction: Floats, share: Floats) -> Floats:
    left = 1 - fraction * share
    return np.array([np.log(left), fraction / left, (fraction / left) ** 2])
