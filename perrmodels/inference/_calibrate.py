"""Take from an effect the one that is seen on a negative control outcome."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from perrmodels._effect import Effect
from perrmodels._errors import DataError, warn
from perrmodels.inference._analysis import Fit
from perrmodels.inference._record import Contrast, Record
from perrmodels.inference._wald import effect_of


@dataclass(frozen=True)
class Calibrated(Effect):
    """An `Effect` from which a negative control's has been removed.

    Attributes
    ----------
    bias : float
        The negative control's effect: the estimate of ``u``, or of ``d``.
    correlation : float
        The correlation between the two estimates, from the clusters that they share.
    """

    bias: float
    correlation: float


def calibrate(
    records: tuple[Record, Record], fits: tuple[Fit | None, Fit | None], independent: bool
) -> Calibrated:
    """Subtract the second effect from the first, on the fit's scale and with the joint variance."""
    scale, factor = records[0].method.scale, _conversion(*records)
    effect, seen = (record.effect for record in records)
    bias, error = factor * seen.value, factor * seen.std_err
    correlation = 0.0 if independent else _correlation(*fits)
    variance = effect.std_err**2 + error**2 - 2 * correlation * effect.std_err * error
    spread, df = float(np.sqrt(max(variance, 0))), min(effect.df, seen.df)
    corrected = effect_of(Contrast(effect.value - bias, spread, df), scale)
    return Calibrated(
        **asdict(corrected),
        bias=float(np.exp(bias) if scale == "ratio" else bias),
        correlation=correlation,
    )


def _conversion(ours: Record, theirs: Record) -> float:
    """Return the factor that puts the control's effect in this one's unit."""
    if ours.method.scale != theirs.method.scale:
        raise DataError(
            f"The effect is a {ours.method.scale}, and the negative control's a "
            f"{theirs.method.scale}. Fit both with the same model."
        )
    if ours.method.scale == "ratio":
        return 1.0
    if ours.time_unit != theirs.time_unit:
        warn(f"Taking {ours.time_unit} and the negative control's {theirs.time_unit} as one unit.")
    return ours.per / theirs.per


def _correlation(ours: Fit | None, theirs: Fit | None) -> float:
    mend = "so they are taken as independent. If that is so, pass independent=True."
    if (
        ours is None
        or theirs is None
        or any(f.analysis.sample.cluster is None for f in (ours, theirs))
    ):
        warn(f"Without row-level data the two estimates cannot be paired by person, {mend}")
        return 0.0
    first, second = ours.analysis.sample.clusters, theirs.analysis.sample.clusters
    if first.name != second.name:
        raise DataError(
            f"The effect is clustered by {first.name!r}, and the negative control by "
            f"{second.name!r}. Use the same column, or independent=True for different people."
        )
    place = pd.Index(first.labels).get_indexer(pd.Index(second.labels))
    if (place < 0).all():
        warn(f"The two estimates have no {first.name!r} in common, {mend}")
        return 0.0
    left, right = ours.influences(), theirs.influences()
    joint = left[place[place >= 0]] @ right[place >= 0]
    return float(joint / np.sqrt((left @ left) * (right @ right)))
