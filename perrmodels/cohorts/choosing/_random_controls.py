"""Draw eligible controls at random, in about linear time however scarce they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from perrmodels._types import Bools, Floats, Ints

_LISTED = 16
# About this many random trials cost as much as one search of the tree.
_TRIALS_A_SEARCH = 300
_BLOCK = 100_000


@dataclass(frozen=True)
class Points:
    """People as points. A control is eligible if within 1 of the treated person on every axis.

    The first axis is the stratum, and the second is where candidates are narrowed further.
    """

    treated: Floats
    controls: Floats


def place(
    strata: Ints,
    calipers: list[Floats],
    entry: Floats,
    end: Floats,
    index: Floats,
    rows: tuple[Ints, Ints],
) -> Points:
    """Turn the rules of eligibility into distances. `rows` are the treated and the controls.

    `calipers` are already divided by their widths.
    """
    treated, controls = rows
    times = np.unique(index[treated])
    span = len(times) + 1
    # Ranks among the index times make the strict rule entry < index < end exact.
    rank = (times.searchsorted(index[treated]) + 0.5) / span
    opens = times.searchsorted(entry[controls], "right") / span
    closes = times.searchsorted(end[controls], "left") / span
    axes = [2.0 * strata, *(calipers or [np.zeros(len(strata))])]
    return Points(
        np.column_stack([*(axis[treated] for axis in axes), rank - 1, rank + 1]),
        np.column_stack([*(axis[controls] for axis in axes), opens, closes]),
    )


def assign(
    points: Points, ratio: int, replace: bool, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Give each treated person up to `ratio` controls. Returns the pairs' two positions.

    All get a first control before anyone gets a second. In each round all who are waiting draw
    from the controls still free, and a control drawn by several goes to one of them at random.
    """
    pool = np.lexsort(points.controls.T[1::-1])
    active = rng.permutation(len(points.treated))
    chosen = np.zeros((len(active), 0), dtype=np.intp)
    pairs = [(active[:0], active[:0])]
    while len(active) and len(pairs) <= ratio:
        got, waiting = np.full(len(active), -1), np.arange(len(active))
        while len(waiting) and len(pool):
            drawn = _Round(points, pool, active[waiting], chosen[waiting], rng).draw()
            waiting, drawn = waiting[drawn >= 0], drawn[drawn >= 0]
            wins = np.ones(len(drawn), dtype=bool)
            if not replace:
                first = np.full(len(points.controls), len(drawn))
                np.minimum.at(first, drawn, np.arange(len(drawn)))
                wins = first[drawn] == np.arange(len(drawn))
                pool = pool[first[pool] == len(drawn)]
            got[waiting[wins]] = drawn[wins]
            waiting = waiting[~wins]
        active, chosen, got = active[got >= 0], chosen[got >= 0], got[got >= 0]
        if replace:
            chosen = np.column_stack([chosen, got])
        pairs.append((active, got))
    treated, controls = zip(*pairs, strict=True)
    return np.concatenate(treated), np.concatenate(controls)


class _Round:
    """One uniform draw for each treated person from the eligible controls in a sorted pool."""

    def __init__(
        self, points: Points, pool: Ints, treated: Ints, barred: Ints, rng: np.random.Generator
    ) -> None:
        self.controls, self.targets = points.controls, points.treated[treated]
        self.pool, self.barred, self.rng = pool, barred, rng
        self.drawn = np.full(len(treated), -1)

    def draw(self) -> Ints:
        """Return each person's control, or -1 if nobody is eligible."""
        rest = self._by_trial()
        if len(rest):
            self._by_search(rest)
        return self.drawn

    def _by_trial(self) -> Ints:
        """Try random candidates from the right stratum, while that is cheap. Returns the rest."""
        # Complex numbers sort by their real part, then their imaginary one.
        keys = self.controls[self.pool, 0] + 1j * self.controls[self.pool, 1]
        centre = self.targets[:, 0] + 1j * self.targets[:, 1]
        order = np.argsort(centre)
        low, high = np.empty((2, len(centre)), dtype=np.intp)
        low[order] = keys.searchsorted(centre[order] - 1j, "left")
        high[order] = keys.searchsorted(centre[order] + 1j, "right")
        rest, tries, budget = np.flatnonzero(high > low), 1, len(self.pool) + len(centre)
        while len(rest):
            who = np.repeat(rest, min(tries, max(budget // len(rest), 1)))
            picks = self.pool[self.rng.integers(low[who], high[who])]
            fits = (np.abs(self.controls[picks] - self.targets[who]) < 1).all(axis=1)
            fits &= self._allowed(who, picks[:, None])[:, 0]
            self.drawn[who[fits]] = picks[fits]
            before, rest, tries = len(rest), rest[self.drawn[rest] < 0], 2 * tries
            if len(rest) * tries > budget and (before - len(rest)) * _TRIALS_A_SEARCH < len(who):
                break
        return rest

    def _by_search(self, rest: Ints) -> None:
        """List the eligible controls with a k-d tree. If they are many, list a random share."""
        from scipy.spatial import KDTree

        pool = self.pool[np.isin(self.controls[self.pool, 0], self.targets[rest, 0])]
        shares = 1
        while len(rest):
            tree = KDTree(self._dealt(self.controls[pool], shares), balanced_tree=False)
            crowded = []
            while len(rest):
                who, rest = rest[:_BLOCK], rest[_BLOCK:]
                overflows = self._pick(tree, np.append(pool, -1), who, shares)
                crowded.append(who[overflows])
                if shares > 1:
                    rest = np.append(rest, who[~overflows & (self.drawn[who] < 0)])
            rest, shares = np.concatenate(crowded), 4 * shares

    def _dealt(self, points: Floats, shares: int) -> Floats:
        return np.column_stack([points, 2.0 * self.rng.integers(shares, size=len(points))])

    def _pick(self, tree: Any, pool: Ints, who: Ints, shares: int) -> Bools:
        """Draw from each person's list. Returns whose list is too long to be complete."""
        listed, rows = _LISTED + self.barred.shape[1], np.arange(len(who))
        targets = self._dealt(self.targets[who], shares)
        picks = pool[tree.query(targets, listed, p=np.inf, distance_upper_bound=1)[1]]
        overflows = picks[:, -1] >= 0
        fits = (picks >= 0) & self._allowed(who, picks) & ~overflows[:, None]
        # When the controls are split into shares, draw any slot, even an empty one. Otherwise a
        # control in a small share would be more likely to be drawn.
        slot = np.argmax((fits | (shares > 1)) * (1 + self.rng.random(fits.shape)), axis=1)
        self.drawn[who] = np.where(fits[rows, slot], picks[rows, slot], -1)
        return overflows

    def _allowed(self, who: Ints, picks: Ints) -> Bools:
        allowed = np.ones(picks.shape, dtype=bool)
        for earlier in self.barred[who].T:
            allowed &= picks != earlier[:, None]
        return allowed
