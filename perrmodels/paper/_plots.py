"""Turn a record into the plain frames that the figures draw."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from perrmodels.inference._cells import rates_frame
from perrmodels.inference._record import Cells, Record
from perrmodels.inference._sensitivity import bias_values, sensitivity, tipping_point
from perrmodels.inference._wald import effect_of
from perrmodels.paper._describe import counterfactual_contrast
from perrmodels.render import _figures as figures


def plot_rates(record: Record, cells: Cells, ax: Axes | None) -> Axes:
    """Draw the crude rates, and the counterfactual if the design has one."""
    rates, counterfactual = rates_frame(cells, record), None
    if cells.has_periods and "counterfactual" in record.contrasts:
        counterfactual = effect_of(counterfactual_contrast(record), record.method.scale).estimate
    elif cells.has_periods and "effect" in record.contrasts:
        # A Cox model predicts no rates, so the effect is taken out of the crude one.
        counterfactual = rates.loc[("treated", "post"), "rate"] / np.exp(record.effect.value)
    label = "Risk" if record.method.is_binary else f"Rate {record.rate_unit}"
    return figures.rates(rates, counterfactual, label, ax)


def plot_sensitivity(record: Record, u: Any, d: Any, ax: Axes | None) -> Axes:
    """Draw the effect over the values given, or over a range that holds the tipping point."""
    tipping = tipping_point(record.effect, record.method.scale)
    is_ratio = record.method.scale == "ratio"
    given = bias_values(record.method.scale, u, d)
    points = np.array([tipping.estimate, tipping.limit]) if given is None else given
    points = np.log(points) if is_ratio else points
    low, high = points.min(), points.max()
    if given is None or low == high:
        high = max(1.2 * np.abs(points).max(), 0.2 if is_ratio else record.effect.std_err)
        low = -high
    grid = np.linspace(low, high, 101)
    curve = sensitivity(record, np.exp(grid) if is_ratio else grid)
    if is_ratio:
        labels = "Bias factor u (1 is no bias)", f"{record.method.effect} / u"
    else:
        labels = f"Bias d, {record.rate_unit}", f"{record.method.effect} \u2212 d"
    return figures.sensitivity(curve, (tipping.estimate, tipping.limit), labels, is_ratio, ax)


def plot_cumulative(curves: pd.DataFrame, time_unit: str, ax: Axes | None) -> Axes:
    """Draw cumulative events, against days if the times were dates."""
    unit = "Days" if time_unit == "person-years" else "Time"
    return figures.cumulative(curves, f"{unit} since the index", ax)
