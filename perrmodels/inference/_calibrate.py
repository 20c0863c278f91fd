"""Correct an effect for the bias that negative control outcomes show."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from perrmodels._effect import Effect
from perrmodels._errors import DataError, warn
from perrmodels._notes import Note
from perrmodels._types import Floats
from perrmodels.inference._analysis import Fit
from perrmodels.inference._record import Contrast, Record
from perrmodels.inference._units import conversion, in_one_unit
from perrmodels.inference._wald import critical, effect_of
from perrmodels.render._words import Words
from perrmodels.solvers._random_means import random_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_CONTROLS = 20


@dataclass(frozen=True)
class Calibrated(Effect):
    """An `Effect` that has been corrected with a negative control outcome.

    Attributes
    ----------
    bias : float
        The estimated effect on the negative control. It estimates the bias parameter: ``u`` for a
        ratio, or ``d`` for a difference.
    correlation : float
        The correlation between the two estimates, from the clusters that they share.
    """

    bias: float
    correlation: float
    # The estimate on the scale of the fit, and its record. Tables use them. They are not fields, so
    # that they stay out of the public interface.
    _source: ClassVar[tuple[Contrast, Record]]
    # The tables' entries for the analyses whose masks it must follow.
    _sources: ClassVar[tuple[Any, ...]] = ()


@dataclass(frozen=True)
class EmpiricalNull(Calibrated):
    """An effect calibrated on many negative controls (Schuemie et al., Stat Med 2014;33:209-218).

    Attributes
    ----------
    null_mean, null_sd : float
        The mean and standard deviation of the empirical null distribution: the systematic error
        that the negative controls show. For a ratio, both are on the log scale.
    """

    null_mean: float
    null_sd: float
    _controls: ClassVar[tuple[Floats, Floats]]

    def plot(self, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None) -> "Axes":
        """Plot the estimates against their standard errors.

        Between the dashed lines, the uncalibrated p-value is above 0.05.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            The key "effect" gives the name to print for the calibrated outcome.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._figures import funnel

        (values, errors), record = self._controls, self._source[1]
        is_ratio, own = record.method.scale == "ratio", record.effect
        shown: Any = np.exp if is_ratio else np.asarray
        grid = np.linspace(0, 1.1 * max(errors.max(), own.std_err), 100)
        wide, plain = critical(0.05) * np.hypot(grid, self.null_sd), critical(0.05) * grid
        limits = {
            "low": self.null_mean - wide,
            "high": self.null_mean + wide,
            "plain_low": -plain,
            "plain_high": plain,
        }
        null = pd.DataFrame(limits).apply(shown).assign(std_err=grid)
        controls = pd.DataFrame({"estimate": shown(values), "std_err": errors})
        name = Words.of(labels, ["effect"]).capital("effect")
        return funnel(controls, (shown(own.value), own.std_err, name), null, is_ratio, ax)


def calibrate_on_many(record: Record, controls: Sequence[Record]) -> EmpiricalNull:
    """Subtract the mean of the controls' effects, and add their variance."""
    if len(controls) < 2:
        raise DataError(
            "An empirical null needs several negative controls. To calibrate on just one, pass "
            "it alone and not in a list."
        )
    if len(controls) < FEW_CONTROLS:
        caution = (
            f"With {len(controls)} negative controls the empirical null distribution is itself "
            "uncertain, and the interval is too narrow."
        )
        warn(f"{caution} Aim for {FEW_CONTROLS} or more.")
        record = replace(record, cautions=(*record.cautions, Note.of(caution)))
    (values, errors), own, scale = in_one_unit(record, controls), record.effect, record.method.scale
    mean, between = random_mean(values, errors**2, restricted=False)
    contrast = Contrast(own.value - mean, float(np.sqrt(own.std_err**2 + between)), own.df)
    bias = float(np.exp(mean) if scale == "ratio" else mean)
    found = EmpiricalNull(
        **asdict(effect_of(contrast, scale)),
        bias=bias,
        correlation=0.0,
        null_mean=mean,
        null_sd=between**0.5,
    )
    vars(found).update(_source=(contrast, record), _controls=(values, errors))
    return found


def calibrate(
    records: tuple[Record, Record], fits: tuple[Fit | None, Fit | None], independent: bool
) -> Calibrated:
    """Subtract the second effect from the first, on the fit's scale and with the joint variance."""
    scale, factor = records[0].method.scale, conversion(*records)
    effect, seen = (record.effect for record in records)
    bias, error = factor * seen.value, factor * seen.std_err
    correlation = 0.0 if independent else _correlation(*fits)
    variance = effect.std_err**2 + error**2 - 2 * correlation * effect.std_err * error
    spread, df = float(np.sqrt(max(variance, 0))), min(effect.df, seen.df)
    contrast = Contrast(effect.value - bias, spread, df)
    found = Calibrated(
        **asdict(effect_of(contrast, scale)),
        bias=float(np.exp(bias) if scale == "ratio" else bias),
        correlation=correlation,
    )
    cautions = tuple(dict.fromkeys(each for record in records for each in record.cautions))
    vars(found).update(_source=(contrast, replace(records[0], cautions=cautions)))
    return found


def _correlation(ours: Fit | None, theirs: Fit | None) -> float:
    advice = "so they are taken as independent. If that is so, pass independent=True."
    if (
        ours is None
        or theirs is None
        or any(f.analysis.sample.cluster is None for f in (ours, theirs))
    ):
        warn(f"Without row-level data the two estimates cannot be paired by person, {advice}")
        return 0.0
    first, second = ours.analysis.sample.clusters, theirs.analysis.sample.clusters
    if first.name != second.name:
        raise DataError(
            f"The effect is clustered by {first.name!r}, and the negative control by "
            f"{second.name!r}. Use the same column, or independent=True for different people."
        )
    place = pd.Index(first.labels).get_indexer(pd.Index(second.labels))
    if (place < 0).all():
        warn(f"The two estimates have no {first.name!r} in common, {advice}")
        return 0.0
    left, right = ours.influences(), theirs.influences()
    joint = left[place[place >= 0]] @ right[place >= 0]
    return float(joint / np.sqrt((left @ left) * (right @ right)))
