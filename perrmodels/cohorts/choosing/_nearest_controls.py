"""Match on a score by nearest neighbours, without replacement, in rounds over sorted arrays."""

import numpy as np

from perrmodels._types import Bools, Floats, Ints

# With a limit on index times, only the very nearest control is accepted for this many rounds. After
# that a neighbour of it is accepted too, so that the loop ends quickly.
_EXACT_ROUNDS = 60


def nearest(
    score: Floats,
    strata: Ints,
    groups: tuple[Ints, Ints],
    caliper: float,
    ratio: int,
    timing: tuple[Floats, float] | None,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """Give each treated person up to `ratio` controls. All get one before anyone gets two.

    `timing` is people's times, and how far apart a pair's may be. Ties are broken at random.
    """
    treated, controls = (rng.permutation(rows) for rows in groups)
    place, own = strata[controls].astype(np.float64), strata.astype(np.float64)
    if timing is not None:
        # List each control in their own bin of time and in both neighbouring bins. A treated person
        # then finds every control within `width` in their own bin.
        time, width = timing
        bins = (
            np.floor((time - time.min()) / width)
            if width
            else np.unique(time, return_inverse=True)[1]
        )
        own = strata * (bins.max() + 3) + bins
        sides = (-1, 0, 1) if width else (0,)
        place, controls = (
            np.concatenate([own[controls] + side for side in sides]),
            np.tile(controls, len(sides)),
        )
    order = np.lexsort((score[controls], place))
    pool = _Pool(controls[order], place[order], score, own, caliper, timing)
    pairs = []
    for _ in range(ratio):
        got = pool.serve(treated)
        treated = treated[got >= 0]
        pairs.append((treated, got[got >= 0]))
        if not len(treated):
            break
    leaders, chosen = zip(*pairs, strict=True)
    return np.concatenate(leaders), np.concatenate(chosen)


class _Pool:
    """Controls in order of their place and score, and which of them are taken."""

    def __init__(
        self,
        controls: Ints,
        place: Floats,
        score: Floats,
        own: Floats,
        caliper: float,
        timing: tuple[Floats, float] | None,
    ) -> None:
        # Append a sentinel that matches nobody. Position -1 reaches it too.
        self.controls, self.place = np.append(controls, 0), np.append(place, np.nan)
        self.score, self.own, self.caliper, self.timing = score, own, caliper, timing
        self.taken = np.zeros(len(score), dtype=bool)

    def serve(self, treated: Ints) -> Ints:
        """Return a control for each, or -1.

        In each round, every waiting person asks for their nearest free control. If several want the
        same one, the others ask for the next controls on that side, as long as those are nearer
        than the control on the other side. So a crowd needs few rounds.
        """
        got, waiting = np.full(len(treated), -1), np.arange(len(treated))
        # Complex numbers sort by their real part, then their imaginary one.
        keys = (self.place + 1j * self.score[self.controls])[:-1]
        right = keys.searchsorted(self.own[treated] + 1j * self.score[treated])
        ends, rounds = np.array([right - 1, right]), 0
        while len(waiting):
            who, rounds = treated[waiting], rounds + 1
            free = np.append(np.flatnonzero(~self.taken[self.controls[:-1]]), -1)
            spots = free[:-1].searchsorted(ends[0], "right") - 1, free[:-1].searchsorted(ends[1])
            gaps = np.array(
                [
                    self._advance(who, free, at, step)
                    for at, step in zip(spots, (-1, 1), strict=True)
                ]
            )
            ends = np.array(
                [
                    np.where(spots[0] < 0, -1, free[spots[0]]),
                    np.where(free[spots[1]] < 0, len(keys), free[spots[1]]),
                ]
            )
            side = gaps[1] <= gaps[0]
            spot, gap, other = (
                np.where(side, spots[1], spots[0]),
                gaps.min(axis=0),
                gaps.max(axis=0),
            )
            order = np.flatnonzero(gap < np.inf)
            order = order[np.lexsort((gap[order], 2 * spot[order] + side[order]))]
            crowd = 2 * spot[order] + side[order]
            turn = np.arange(len(order)) - crowd.searchsorted(crowd)
            asked = free[(spot[order] + np.where(side[order], turn, -turn)).clip(-1, len(free) - 1)]
            distance = self._distance(who[order], asked)
            fits = (distance <= np.minimum(other[order], self.caliper)) & self._in_time(
                who[order], asked
            )
            if self.timing is not None and rounds <= _EXACT_ROUNDS:
                fits &= distance == gap[order]
            by_distance = np.flatnonzero(fits)[np.argsort(distance[fits], kind="stable")]
            control, first = np.unique(self.controls[asked[by_distance]], return_index=True)
            got[waiting[order[by_distance[first]]]], self.taken[control] = control, True
            left = (gap < np.inf) & (got[waiting] < 0)
            waiting, ends = waiting[left], ends[:, left]
        return got

    def _advance(self, who: Ints, free: Ints, spots: Ints, step: int) -> Floats:
        """Move each spot on to the first control near enough in time, and return the distances."""
        gap, moving = np.empty(len(who)), np.arange(len(who))
        while len(moving):
            gap[moving] = self._distance(who[moving], free[spots[moving]])
            moving = moving[
                (gap[moving] < np.inf) & ~self._in_time(who[moving], free[spots[moving]])
            ]
            spots[moving] += step
        return gap

    def _distance(self, who: Ints, positions: Ints) -> Floats:
        distance = np.abs(self.score[self.controls[positions]] - self.score[who])
        return np.where(
            (self.place[positions] == self.own[who]) & (distance <= self.caliper), distance, np.inf
        )

    def _in_time(self, who: Ints, positions: Ints) -> Bools:
        if self.timing is None:
            return np.ones(len(who), dtype=bool)
        time, width = self.timing
        return np.abs(time[self.controls[positions]] - time[who]) <= width * (1 + 1e-12)
