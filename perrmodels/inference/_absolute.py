"""The events that treatment causes or prevents, from a ratio and the treated group's own events.

With Y events in T person-time among n treated people after the index, Y / ratio would have
happened anyway. So Y (1 - 1 / ratio) are due to treatment, and that is divided by T or by n.
"""

from dataclasses import dataclass

import numpy as np

from perrmodels._effect import Effect
from perrmodels._errors import DataError
from perrmodels._types import Floats
from perrmodels.inference._analysis import Fit
from perrmodels.inference._record import Cells, Contrast, Record
from perrmodels.inference._wald import critical, effect_of
from perrmodels.samples._intervals import Intervals

# Below this risk, censoring at first events changes the result by only a few percent.
_COMMON = 0.1


@dataclass(frozen=True)
class Frequency:
    """The treated group's post-period events over their time, or over their number.

    `std_err` is that of its logarithm, and `correlation` that with the log ratio.
    """

    value: float
    std_err: float
    correlation: float

    def due_to_treatment(self, ratio: Contrast, per: float = 1.0) -> Effect:
        """Return the part of it that is due to treatment, which is negative for a benefit.

        The limits are its least and greatest values over the joint confidence ellipse of the two
        logarithms. So they allow for its skew, and they include zero exactly when the ratio's
        limits include one.
        """
        level, rho = per * self.value, self.correlation
        angle = np.linspace(0, 2 * np.pi, 3601)
        along, across = critical(0.05, ratio.df) * np.array([np.cos(angle), np.sin(angle)])
        levels = level * np.exp(self.std_err * (rho * along + np.sqrt(1 - rho**2) * across))
        values = -levels * np.expm1(-(ratio.value + ratio.std_err * along))
        estimate = -level * float(np.expm1(-ratio.value))
        own, other = estimate * self.std_err, (level - estimate) * ratio.std_err
        error = float(np.sqrt(max(own**2 + 2 * rho * own * other + other**2, 0)))
        pvalue = effect_of(ratio, "ratio").pvalue
        return Effect(estimate, error, float(values.min()), float(values.max()), pvalue)


def frequencies(record: Record, fit: Fit, cells: Cells) -> tuple[Frequency, Frequency | None]:
    """Return the treated group's rate after the index and, with an id, events per person."""
    if record.method.scale != "ratio":
        raise DataError(
            f"absolute() starts from a ratio, and the effect of {record.method.name} is a "
            "difference already. For a number needed to treat, call it on PERR or PERR_SC: the "
            "inverse of a rate difference is a length of time, and not a number of people."
        )
    ratio, sample, cell = record.effect, fit.analysis.sample, int(cells.has_periods)
    rate = float(cells.events[cell] / cells.time[cell])
    if sample.cluster is None:
        # The log ratio is the log of this rate, plus terms that are independent of it.
        error = float(np.sqrt(cells.covariance[cell, cell])) / rate
        found = Frequency(rate, error, min(error / ratio.std_err, 1.0))
        return found, found if record.method.is_binary else None

    rows = sample.cell == cell
    weights = np.ones(rows.sum()) if sample.weights is None else sample.weights[rows]
    cluster, time, on_ratio = sample.cluster, sample.person_time[rows], fit.influences()

    def shares(values: Floats) -> Floats:
        sums = np.bincount(cluster.codes[rows], weights * values, cluster.count)
        return sums / sums.sum()

    def frequency(size: float, amounts: Floats) -> Frequency:
        events, others = shares(sample.events[rows]), shares(amounts)
        influence = events - others
        if fit.options["cov_type"] == "jackknife":
            influence *= np.sqrt(1 - 1 / cluster.count) / (1 - others)
        elif fit.options["use_correction"]:
            influence /= np.sqrt(1 - 1 / cluster.count)
        error = float(np.linalg.norm(influence))
        joint = influence @ on_ratio / max(error * float(np.linalg.norm(on_ratio)), 1e-300)
        return Frequency(float(cells.events[cell] / size), error, float(np.clip(joint, -1, 1)))

    by_time = frequency(cells.time[cell], time)
    if sample.person is None:
        return by_time, None
    # Each person counts once, shared among their rows.
    person = sample.person.codes[rows]
    heads = time / np.bincount(person, time)[person]
    return by_time, frequency(weights @ heads, heads)


def overstated(record: Record, fit: Fit, per_person: Frequency) -> str:
    """Say why the events per person are too far from zero, if there is a reason."""
    sample, untreated = fit.analysis.sample, per_person.value * np.exp(-record.effect.value)
    if record.method.is_binary and untreated > 1:
        return (
            "By this ratio, the treated group's risk without treatment would have been above "
            "100%. So parallel trends cannot hold on the ratio scale, and the benefit is "
            "overstated."
        )
    is_common = max(per_person.value, untreated) > _COMMON
    if is_common and isinstance(sample, Intervals) and sample.ends_at_first_events():
        return (
            "Only first events count, and they are common, so treatment changes the time at risk "
            "too. The events per person therefore overstate the difference in risk, and the number "
            "needed is too small. For a difference in risk, use PERR_RR."
        )
    return ""
