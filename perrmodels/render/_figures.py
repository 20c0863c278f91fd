"""Figures for one column of a journal. Groups differ in colour, lightness and marker or line."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from perrmodels._errors import DataError
from perrmodels.render._table import one_line
from perrmodels.render._words import Words

SIZE = (3.5, 2.7)
_POINTS = 8
# From the Okabe-Ito palette.
_BLUE, _ORANGE, _GREY = "#0072B2", "#E69F00", "#555555"
_GROUPS: dict[str, dict[str, Any]] = {
    "treated": {"color": _BLUE, "marker": "o"},
    "control": {"color": _ORANGE, "marker": "s"},
}
_POINT: dict[str, Any] = {"markersize": 4.5, "linewidth": 1.3, "elinewidth": 1, "capsize": 2}


def detached_axes() -> Axes:
    """Make axes that pyplot does not know of, for figures that are saved and never shown."""
    return _prepared(Figure(SIZE, layout="constrained").subplots())


def rates(table: pd.DataFrame, counterfactual: float | None, label: str, ax: Axes | None) -> Axes:
    """Draw each group's rates by period, and dashed where the treated would have gone."""
    ax = ax or _new_axes()[0]
    periods = list(table.loc["treated"].index)
    for (group, style), shift in zip(_GROUPS.items(), (-0.015, 0.015), strict=True):
        rows = table.loc[group]
        x, y = np.arange(len(rows)) + shift, rows["rate"].to_numpy()
        ax.errorbar(x, y, _whiskers(rows, "rate"), label=group.capitalize(), **style, **_POINT)
    if counterfactual is not None:
        ax.plot(
            [-0.015, 0.985],
            [table.loc["treated", "rate"].iloc[0], counterfactual],
            linestyle="--",
            linewidth=1.3,
            color=_BLUE,
            marker="o",
            markersize=4.5,
            markerfacecolor="white",
            markevery=[1],
            zorder=2.5,
            label="Counterfactual",
        )
    ax.set_xticks(range(len(periods)), [period.capitalize() for period in periods])
    ax.set_xlim(-0.25, len(periods) - 0.75)
    ax.set_ylim(min(0, 1.1 * (counterfactual or 0)), 1.04 * ax.get_ylim()[1])
    _label(ax, "Period", label)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    _legend(ax, dict(sorted(handles.items(), key=lambda item: item[0] == "Counterfactual")))
    return ax


def sensitivity(
    curve: pd.DataFrame,
    tipping: tuple[float, float],
    labels: tuple[str, str],
    is_ratio: bool,
    ax: Axes | None,
) -> Axes:
    """Draw the corrected effect and its band against the bias, which is the first column."""
    ax, x, null = ax or _new_axes()[0], curve.iloc[:, 0].to_numpy(), float(is_ratio)
    band = ax.fill_between(
        x, curve["ci_low"], curve["ci_high"], color=_BLUE, alpha=0.2, linewidth=0
    )
    (line,) = ax.plot(x, curve["estimate"], color=_BLUE, linewidth=1.3)
    ax.axhline(null, color=_GREY, linewidth=0.7)
    if x.min() < null < x.max():
        ax.axvline(null, color=_GREY, linewidth=0.7, linestyle=":")
    handles: dict[str, Any] = {"Estimate and\n95% CI": (band, line)}
    marks = (("Estimate", "o", "black"), ("Limit", "D", "white"))
    for value, (name, marker, face) in zip(tipping, marks, strict=True):
        if x.min() <= value <= x.max():
            (handles[f"{name} is null\nat {value:.3g}"],) = ax.plot(
                value, null, marker, color="black", markerfacecolor=face, markersize=4.5, zorder=3
            )
    if is_ratio:
        _log_axis(ax, "x")
        _log_axis(ax, "y")
    ax.margins(x=0)
    _label(ax, *labels)
    _legend(ax, handles)
    return ax


def forest(table: pd.DataFrame, ax: Axes | Sequence[Axes] | None) -> Any:
    """Draw labelled estimates, in a panel for each value of `axis`, so that scales never mix."""
    panels = [rows for _, rows in table.groupby("axis", sort=False)]
    if ax is None:
        heights = [len(rows) for rows in panels]
        axes = _new_axes(heights, 0.15 + 0.3 * sum(heights) + 0.45 * len(panels))
    else:
        axes = [ax] if isinstance(ax, Axes) else list(ax)
    if len(axes) != len(panels):
        raise DataError(
            f"These results are on {len(panels)} scales, which cannot share an axis. Pass one "
            "axes for each in ax=, or none."
        )
    for panel, rows in zip(axes, panels, strict=True):
        y, is_ratio = np.arange(len(rows)), bool(rows["is_ratio"].iloc[0])
        x = rows["estimate"].to_numpy()
        panel.axvline(float(is_ratio), color=_GREY, linewidth=0.7)
        panel.errorbar(x, y, xerr=_whiskers(rows, "estimate"), fmt="s", color=_BLUE, **_POINT)
        names = [textwrap.fill(one_line(label), 13) for label in rows["label"]]
        panel.set_yticks(y, names, parse_math=False)
        panel.set_ylim(len(rows) - 0.4, -0.6)
        panel.tick_params(axis="y", length=0)
        panel.spines["left"].set_visible(False)
        for place, text in zip(y, rows["text"], strict=True):
            panel.annotate(
                text,
                (1.03, place),
                xycoords=("axes fraction", "data"),
                va="center",
                fontsize=_font(panel) - 1,
            )
        if is_ratio:
            _log_axis(panel, "x", most=4)
        else:
            panel.xaxis.set_major_locator(ticker.MaxNLocator(3))
        panel.margins(x=0.1)
        _label(panel, rows["axis"].iloc[0], "")
    return axes[0] if len(axes) == 1 else np.array(axes)


def cumulative(curves: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """Draw each group's mean cumulative events against time from the index."""
    ax = ax or _new_axes()[0]
    ax.axvline(0, color=_GREY, linewidth=0.7, linestyle=":")
    handles = {}
    for (group, style), dashes in zip(_GROUPS.items(), ("-", (0, (4, 1.2))), strict=True):
        (handles[group.capitalize()],) = ax.plot(
            curves["time"], curves[group], color=style["color"], linestyle=dashes, linewidth=1.4
        )
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=6)
    ax.margins(x=0)
    _label(ax, label, "Cumulative events per person")
    _legend(ax, handles)
    return ax


def event_study(table: pd.DataFrame, note: str, ax: Axes | None) -> Axes:
    """Draw each window's ratio at its middle, after the earlier time that it is compared with."""
    ax = ax or _new_axes()[0]
    start, stop = table["start"].to_numpy(), table["stop"].to_numpy()
    ax.axhline(1, color=_GREY, linewidth=0.7)
    ax.plot(
        1.5 * start[0] - 0.5 * stop[0],
        1,
        "o",
        color=_BLUE,
        markerfacecolor="white",
        markersize=4.5,
        label="Earlier time",
    )
    y = table["estimate"].to_numpy()
    ax.errorbar(
        (start + stop) / 2,
        y,
        _whiskers(table, "estimate"),
        fmt="o",
        color=_BLUE,
        label=note,
        **_POINT,
    )
    if "treated_estimate" in table:
        own = table.filter(like="treated_").rename(columns=lambda name: name[len("treated_") :])
        x, y = 0.35 * start + 0.65 * stop, own["estimate"].to_numpy()
        whiskers = _whiskers(own, "estimate")
        ax.errorbar(x, y, whiskers, fmt="s", color=_ORANGE, label="Treated\nalone", **_POINT)
    ax.set_xlim(2 * start[0] - stop[0], 0)
    if len(start) <= 6:
        ax.set_xticks([*start, 0])
    _log_axis(ax, "y")
    _label(ax, "Time from the end of the prior period", "Hazard ratio, relative to earlier")
    _legend(ax, dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True)))
    return ax


def overlap(shares: pd.DataFrame, words: Words, ax: Axes | None) -> Axes:
    """Draw the groups' scores back to back: shaded as they were, and in outline once balanced."""
    ax, handles = ax or _new_axes()[0], {}
    edges = np.append(shares.index.left, shares.index.right[-1])
    for (group, style), sign in zip(_GROUPS.items(), (100, -100), strict=True):
        handles[words[group]] = ax.stairs(
            sign * shares[group, "before"], edges, fill=True, color=style["color"], alpha=0.55
        )
        after = ax.stairs(sign * shares[group, "after"], edges, color="black", linewidth=0.8)
    ax.axhline(0, color=_GREY, linewidth=0.7)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    _label(ax, "Propensity score", "Share of the group, %")
    _legend(ax, handles | {"Once balanced": after})
    return ax


def _new_axes(heights: Sequence[int] = (1,), height: float = SIZE[1]) -> list[Axes]:
    from matplotlib import pyplot

    _, axes = pyplot.subplots(
        len(heights),
        figsize=(SIZE[0], height),
        dpi=150,
        height_ratios=heights,
        layout="constrained",
        squeeze=False,
    )
    return [_prepared(ax) for ax in axes[:, 0]]


def _prepared(ax: Axes) -> Axes:
    """Style axes of our own. Those that the user passes keep the user's fonts."""
    ax.tick_params(labelsize=_POINTS, which="both")
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(_POINTS)
        axis.get_offset_text().set_fontsize(_POINTS)
    return ax


def _font(ax: Axes) -> float:
    return float(ax.xaxis.label.get_fontsize())


def _label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(one_line(y), parse_math=False)


def _legend(ax: Axes, handles: dict[str, Any]) -> None:
    """Put the legend above the axes, where it can hide no data."""
    ax.legend(
        handles.values(),
        handles.keys(),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=len(handles),
        frameon=False,
        fontsize=_font(ax) - 1,
        columnspacing=1.2,
        handletextpad=0.5,
        borderaxespad=0.2,
    )


def _whiskers(rows: pd.DataFrame, middle: str) -> Any:
    return np.abs(rows[["ci_low", "ci_high"]].to_numpy().T - rows[middle].to_numpy())


class _RatioLocator(ticker.LogLocator):
    """Round ticks on a log axis, which for ratios often spans much less than a decade."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high / low < 4:
            return ticker.MaxNLocator(self._most, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
            ticks = np.outer(decades, steps).ravel()
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            if len(ticks) <= self._most + 1:
                break
        return ticks[:: 1 + len(ticks) // (self._most + 2)]


def _log_axis(ax: Axes, name: str, most: int = 6) -> None:
    ax.set(**{f"{name}scale": "log"})
    axis = ax.xaxis if name == "x" else ax.yaxis
    axis.set_major_locator(_RatioLocator(most))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
