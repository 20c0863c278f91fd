"""Compare the rates in stretches of time, with errors that allow for clusters."""

from dataclasses import dataclass

import numpy as np

from perrmodels._types import Bools, Floats, Ints
from perrmodels.inference._wald import two_sided


@dataclass(frozen=True)
class LogRatio:
    """A log rate ratio, with each cluster's influence on it (`pulls`)."""

    value: float
    pulls: Floats

    def __sub__(self, other: "LogRatio") -> "LogRatio":
        return LogRatio(self.value - other.value, self.pulls - other.pulls)

    @property
    def ratio(self) -> float:
        """The rate ratio."""
        return float(np.exp(self.value))

    @property
    def z(self) -> float:
        """The value over its clustered error; zero if a stretch has no events."""
        error = float(np.sqrt(self.pulls @ self.pulls))
        return self.value / error if np.isfinite(self.value) and error > 0 else 0.0

    @property
    def pvalue(self) -> float:
        """Wald's two-sided p-value."""
        return float(two_sided(self.z, max(int(np.count_nonzero(self.pulls)) - 1, 1)))


@dataclass(frozen=True)
class RateComparison:
    """Mantel-Haenszel sums, by cluster, for a stretch of time `over` a reference `under`.

    `events` are those in the stretch, weighted. `by_chance` is the variance of the sums'
    difference if the rates are equal and events are independent.
    """

    over: Floats
    under: Floats
    events: float
    by_chance: float
    # What unequal times at risk explain of each cluster's difference. It sums to zero.
    due: Floats | float = 0.0

    @property
    def log(self) -> LogRatio:
        """The log of the rate in the stretch over the same people's rate in the reference."""
        top, bottom = self.over.sum(), self.under.sum()
        if not (top and bottom):
            value = np.nan if top == bottom else np.copysign(np.inf, top - bottom)
            return LogRatio(float(value), np.zeros(len(self.over)))
        return LogRatio(float(np.log(top / bottom)), self.over / top - self.under / bottom)

    @property
    def pvalue(self) -> float:
        """The clustered score test of equal rates, which holds with no events on one side too."""
        apart = self.over - self.under - self.due
        if (count := int(np.count_nonzero(apart))) < 2:
            return 1.0
        # A short stretch that happens to have no events shows almost no variance.
        variance = max(apart @ apart, self.by_chance)
        return float(two_sided(apart.sum() / np.sqrt(variance), count - 1))

    @property
    def excess(self) -> float:
        """The events in the stretch beyond those expected."""
        return (
            self.events * (1 - 1 / self.log.ratio)
            if self.events and self.under.any()
            else self.events
        )


@dataclass(frozen=True)
class Stretches:
    """The events `seen` and `expected` in consecutive stretches, with a row for each anchor."""

    seen: Floats
    expected: Floats
    weights: Floats
    treated: Bools
    cluster: Ints
    clusters: int

    def compare(self, these: slice, those: slice, group: int | None = None) -> RateComparison:
        """Compare some of the stretches with others, in one group or in both."""
        seen, other = self.seen[:, these].sum(axis=1), self.seen[:, those].sum(axis=1)
        due, other_due = self.expected[:, these].sum(axis=1), self.expected[:, those].sum(axis=1)
        weights = self.weights if group is None else self.weights * (self.treated == group)
        share = weights / np.maximum(due + other_due, 1e-300)
        over, under = (
            np.bincount(self.cluster, share * each, self.clusters)
            for each in (seen * other_due, other * due)
        )
        by_chance = (share * due) @ (share * other_due * (seen + other))
        return RateComparison(over, under, float(weights @ seen), float(by_chance))

    def compare_pooled(self, these: slice, those: slice) -> RateComparison:
        """Compare the rates over all the anchors together.

        This is for time after an anchor that is itself an event. There a further event may end the
        time at risk, which would bias a comparison within the person.
        """
        seen, other, due, other_due = (
            np.bincount(self.cluster, self.weights * values[:, part].sum(axis=1), self.clusters)
            for values in (self.seen, self.expected)
            for part in (these, those)
        )
        total = max(due.sum() + other_due.sum(), 1e-300)
        share, rate = due.sum() / total, (seen.sum() + other.sum()) / total
        by_chance = share * (1 - share) * rate * total * self.weights.mean()
        explained = rate * ((1 - share) * due - share * other_due)
        return RateComparison(
            (1 - share) * seen, share * other, float(seen.sum()), by_chance, explained
        )

    def contrast(self, these: slice, those: slice) -> LogRatio:
        """Return that ratio among the treated, over the same among the controls."""
        return self.compare(these, those, 1).log - self.compare(these, those, 0).log
