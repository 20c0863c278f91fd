"""What the effect would be if the parallel trends assumption failed by a given amount."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import MAX_DRAWS, generator, whole
from perrmodels._types import Floats
from perrmodels.inference._record import Contrast, Record, Scale
from perrmodels.inference._wald import effect_of, effects_frame

PARAMETER = {"ratio": "u", "difference": "d"}


@dataclass(frozen=True)
class TippingPoint:
    """The tipping points: how much bias would explain the finding away.

    Attributes
    ----------
    parameter : {"u", "d"}
        The bias parameter: "u" for a ratio, and "d" for a difference. It is the effect that the
        analysis would find if treatment did nothing.
    estimate : float
        The value of the parameter at which the corrected estimate shows no effect.
    limit : float
        The value at which the corrected 95% confidence interval just reaches no effect.
    """

    parameter: str
    estimate: float
    limit: float


@dataclass(frozen=True)
class BiasAnalysis:
    """A probabilistic bias analysis: an interval for both random error and uncertain bias.

    Attributes
    ----------
    estimate : float
        The median of the corrected effects.
    std_err : float
        The standard deviation of the corrected effects. For a ratio, it is that of their
        logarithms.
    ci_low, ci_high : float
        Their 2.5th and 97.5th percentiles.
    estimates : numpy.ndarray
        The corrected effects, one for each draw.
    """

    estimate: float
    std_err: float
    ci_low: float
    ci_high: float
    estimates: Floats

    def __repr__(self) -> str:
        return (
            f"BiasAnalysis({self.estimate:.4g}, 95% interval {self.ci_low:.4g} to "
            f"{self.ci_high:.4g}, {len(self.estimates):,} draws)"
        )


def bias_values(scale: Scale, u: Any, d: Any) -> Floats | None:
    """Return the values given for this scale's parameter, if any, and refuse the other's."""
    name, (given, other) = PARAMETER[scale], (u, d) if scale == "ratio" else (d, u)
    if other is not None:
        raise DataError(f"This effect is a {scale}, so its bias parameter is {name}=.")
    if given is None:
        return None
    try:
        values = np.atleast_1d(np.asarray(given, dtype=np.float64))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not _allowed(values, scale):
        rule = "finite numbers above zero" if scale == "ratio" else "finite numbers"
        raise DataError(f"{name} must be one or more {rule}, not {given!r}.")
    return values


def sensitivity(record: Record, values: Floats | None, alpha: float = 0.05) -> pd.DataFrame:
    """Divide a ratio by each u, or subtract each d from a difference."""
    effect, scale = record.effect, record.method.scale
    if values is None and scale == "ratio":
        values = np.array([0.8, 0.9, 1.0, 1.1, 1.2])
    elif values is None:
        reach = float(f"{abs(effect.value) + effect.std_err:.1g}")
        values = np.linspace(-reach, reach, 5)
    shifted = [replace(effect, value=effect.value - bias) for bias in _shifts(values, scale)]
    frame = effects_frame(list(shifted), scale, alpha).drop(columns="std_err")
    frame.insert(0, PARAMETER[scale], values)
    if scale == "difference":
        frame.attrs["unit"] = record.rate_unit
    return frame


def tipping_point(effect: Contrast, scale: Scale, alpha: float = 0.05) -> TippingPoint:
    """Find where the estimate and its nearer limit reach the null."""
    found = effect_of(effect, scale, alpha)
    return TippingPoint(
        PARAMETER[scale], found.estimate, found.ci_high if effect.value < 0 else found.ci_low
    )


def bias_analysis(
    effect: Contrast, scale: Scale, distribution: Any, draws: int, seed: int | None
) -> BiasAnalysis:
    """Draw the bias and the sampling error independently, and correct the effect for each pair."""
    name = PARAMETER[scale]
    draws = whole("draws", draws, least=2, most=MAX_DRAWS)
    rng = generator(seed)
    if hasattr(distribution, "rvs") and hasattr(distribution, "dist"):
        values = distribution.rvs(size=draws, random_state=rng)
    elif hasattr(distribution, "sample") and hasattr(distribution, "icdf"):
        values = distribution.sample(draws, rng=rng)
    else:
        raise DataError(
            f"distribution must be a scipy.stats distribution of {name} with its parameters set, "
            f"such as scipy.stats.uniform(0.9, 0.2), not {distribution!r}."
        )
    if np.shape(values) != (draws,) or not _allowed(values, scale):
        raise DataError(
            f"The distribution must give one finite {name} for each draw"
            + (", above zero. Try scipy.stats.lognorm." if scale == "ratio" else ".")
        )
    error = rng.standard_normal(draws) if np.isinf(effect.df) else rng.standard_t(effect.df, draws)
    corrected = effect.value + effect.std_err * error - _shifts(values, scale)
    estimates = np.exp(corrected) if scale == "ratio" else corrected
    middle, low, high = np.quantile(estimates, [0.5, 0.025, 0.975]).tolist()
    return BiasAnalysis(middle, float(corrected.std(ddof=1)), low, high, estimates)


def _allowed(values: Floats, scale: Scale) -> bool:
    return bool(np.isfinite(values).all() and (scale != "ratio" or (values > 0).all()))


def _shifts(values: Floats, scale: Scale) -> Floats:
    return np.log(values) if scale == "ratio" else values
