"""Turn a record into the plain frames that the figures draw."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import NullFormatter

from perrmodels._errors import DataError
from perrmodels.inference._cells import rates_frame
from perrmodels.inference._record import Cells, Mask, Record
from perrmodels.inference._sensitivity import bias_values, sensitivity, tipping_point
from perrmodels.inference._wald import effect_of
from perrmodels.paper._describe import counterfactual_contrast, in_words
from perrmodels.paper._effects_table import (
    Style,
    difference_unit,
    effectiveness_words,
    events_words,
    headings,
    own_label,
)
from perrmodels.paper._ledger import HIDDEN
from perrmodels.paper._table_columns import NO_EFFECT, Entry
from perrmodels.render import _figures as figures
from perrmodels.render._axes import folded
from perrmodels.render._forest import forest
from perrmodels.render._words import Words


def plot_rates(record: Record, cells: Cells, words: Words, ax: Axes | None) -> Axes:
    """Draw the crude rates, and the counterfactual if the design has one."""
    if np.isnan(cells.covariance).all(axis=0).any() and record.masked:
        raise DataError("Some of the rates are masked, so they cannot be drawn.")
    record = in_words(record, words)
    rates, counterfactual = rates_frame(cells, record), None
    if cells.has_periods and "counterfactual" in record.contrasts:
        counterfactual = effect_of(counterfactual_contrast(record), record.method.scale).estimate
    elif cells.has_periods and "effect" in record.contrasts:
        # A Cox model predicts no rates, so the effect is taken out of the crude one.
        counterfactual = rates.loc[("treated", "post"), "rate"] / np.exp(record.effect.value)
    label = "Risk" if record.method.is_binary else f"Rate {record.rate_unit}"
    return figures.rates(rates, counterfactual, label, words, ax)


def plot_sensitivity(record: Record, u: Any, d: Any, words: Words, ax: Axes | None) -> Axes:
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
        labels = "Bias factor u (1 is no bias)", "Effect, corrected for the bias"
    else:
        labels = f"Bias d, {in_words(record, words).rate_unit}", "Effect, corrected for the bias"
    return figures.sensitivity(curve, (tipping.estimate, tipping.limit), labels, is_ratio, ax)


def plot_cumulative(curves: pd.DataFrame, record: Record, words: Words, ax: Axes | None) -> Axes:
    """Draw cumulative events, against days if the times were dates."""
    unit = words.time_axis(record.time_unit == "person-years")
    has_lag = record.design.windows is not None and record.design.windows.lag > 0
    origin = "the end of the lag" if has_lag else "the index"
    return figures.cumulative(curves, f"{unit} since {origin}", words, ax)


def plot_forest(entries: list[Entry], masks: list[Mask], style: Style, ax: Any) -> Any:
    """Draw the effects, with counts if the layout is by rows. A masked one keeps its row."""
    words, rows = style.words, []
    of_ratios = f"{'Effectiveness, %' if style.effectiveness else 'Ratio'} {style.level}"
    for entry, mask, heading in zip(entries, masks, headings(entries, masks, words), strict=True):
        effect, is_ratio = entry.contrasts.get("effect", NO_EFFECT), entry.scale == "ratio"
        row: dict[str, Any] = asdict(effect) | {"text": style.interval(effect)}
        if style.effectiveness and is_ratio:
            row["text"] = effectiveness_words(effect, style.digits)
        if "effect" in mask or np.isnan(effect.estimate):
            row = dict.fromkeys(row, np.nan) | {"text": mask.get("effect", "no estimate")}
        axis = f"Difference {style.level}\n{difference_unit(entry, words)}".strip()
        row |= {"label": own_label(entry, words), "heading": heading, "is_ratio": is_ratio}
        row["axis"] = of_ratios if is_ratio else axis
        rows.append(row | {"counts": events_words(entry, mask)})
    if all(row["text"] == HIDDEN or e.failure for row, e in zip(rows, entries, strict=True)):
        raise DataError("Every effect is masked, so there is nothing to draw.")
    title = ""
    if style.layout == "rows" and any(row["counts"] for row in rows):
        groups = folded(f"{words['treated']} vs {words.inside('control')}", 30)
        title = folded(f"Events ({words['prior']}, {words['post']})", 30) + f"\n{groups}"
    drawn = forest(pd.DataFrame(rows), ax, title)
    for panel in np.ravel(drawn) if style.effectiveness else ():
        if panel.get_xscale() == "log":
            as_effectiveness(panel.xaxis, of_ratios)
    return drawn


def as_effectiveness(axis: Axis, label: str) -> None:
    """Let an axis of ratios read as 100 x (1 - ratio), which rises as the ratio falls."""
    axis.set_major_formatter(lambda ratio, _: f"{100 * (1 - ratio):z.4g}")
    axis.set_minor_formatter(NullFormatter())
    axis.set_inverted(True)
    axis.set_label_text(label)
