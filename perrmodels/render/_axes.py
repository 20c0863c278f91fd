"""The style that the figures share. Groups differ in colour, lightness and marker or line."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from perrmodels.render._table import one_line

SIZE = (3.5, 2.7)
POINTS = 8
# From the Okabe-Ito palette.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#555555"
GROUPS: dict[str, dict[str, Any]] = {
    "treated": {"color": BLUE, "marker": "o"},
    "control": {"color": ORANGE, "marker": "s"},
}
POINT: dict[str, Any] = {"markersize": 4.5, "linewidth": 1.3, "elinewidth": 1, "capsize": 2}


_DETACHED = ContextVar("detached", default=False)


@contextmanager
def detached() -> Iterator[None]:
    """Make new figures without pyplot, because they will be saved and never shown."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def new_axes(size: tuple[float, float] = SIZE, heights: Sequence[float] = (1,)) -> list[Axes]:
    """Make a figure of some inches, with a panel of each relative height."""
    make: Any = Figure
    if not _DETACHED.get():
        from matplotlib.pyplot import figure as make
    figure = make(figsize=size, dpi=150, layout="constrained")
    axes = figure.subplots(len(heights), height_ratios=heights, squeeze=False)
    return [_prepared(ax) for ax in axes[:, 0]]


def folded(text: str, width: int) -> str:
    """Break a label between words."""
    return textwrap.fill(one_line(text), width, break_long_words=False)


def inches(text: str, points: float = POINTS) -> float:
    """Return about how wide a label is."""
    return max(map(len, text.split("\n"))) * points / 125


def _prepared(ax: Axes) -> Axes:
    """Style axes of our own. Those that the user passes keep the user's fonts."""
    ax.tick_params(labelsize=POINTS, which="both")
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(POINTS)
        axis.get_offset_text().set_fontsize(POINTS)
    return ax


def font(ax: Axes) -> float:
    """Return the size of the axes' lettering."""
    return float(ax.xaxis.label.get_fontsize())


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Label the axes, with text that is never read as mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(folded(y, 36), parse_math=False)


def legend(ax: Axes, handles: dict[str, Any]) -> None:
    """Put the legend above the axes, where it can hide no data."""
    drawn = ax.legend(
        handles.values(),
        [""] * len(handles),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=len(handles) if sum(map(inches, handles)) + 0.3 * len(handles) < 3.7 else 1,
        frameon=False,
        fontsize=font(ax) - 1,
        columnspacing=1.2,
        handletextpad=0.5,
        borderaxespad=0.2,
    )
    # Set afterwards, since a legend would drop a label that starts with an underscore.
    for text, label in zip(drawn.get_texts(), handles, strict=True):
        text.set(text=label, parse_math=False)


def whiskers(rows: pd.DataFrame, middle: str) -> Any:
    """Return the distances from a column to its confidence limits."""
    return np.abs(rows[["ci_low", "ci_high"]].to_numpy().T - rows[middle].to_numpy())


class _RatioLocator(ticker.LogLocator):
    """Round ticks on a log axis, which for ratios often spans much less than a decade."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high / low < 3:
            # The steps divide 1, so the null has a tick.
            even = ticker.MaxNLocator(self._most, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3)
            return even.tick_values(low, high)
        powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        choices = [
            np.outer(10.0**powers, steps).ravel()
            for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))
        ]
        choices += [10.0 ** powers[powers % step == 0] for step in range(1, len(powers) + 1)]
        inside = (ticks[(ticks >= low) & (ticks <= high)] for ticks in choices)
        return next(ticks for ticks in inside if len(ticks) <= self._most + 1)


def log_axis(ax: Axes, name: str, most: int = 6) -> None:
    """Make the axis "x" or "y" one of ratios."""
    ax.set(**{f"{name}scale": "log"})
    axis = ax.xaxis if name == "x" else ax.yaxis
    axis.set_major_locator(_RatioLocator(most))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
