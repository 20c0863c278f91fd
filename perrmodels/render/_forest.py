"""Figures with a labelled row for each estimate. They grow so that no labels collide."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from perrmodels._errors import DataError
from perrmodels.render._axes import (
    BLUE,
    GREY,
    ORANGE,
    POINT,
    SIZE,
    folded,
    font,
    inches,
    legend,
    log_axis,
    name_axes,
    new_axes,
    whiskers,
)

# A line of a label, and the space between two rows, in inches.
_LINE, _BETWEEN = 0.135, 0.09


def forest(table: pd.DataFrame, ax: Axes | Sequence[Axes] | None, counts: str = "") -> Any:
    """Draw estimates under their headings, in a panel for each `axis`, so that scales never mix.

    If the column ``counts`` is to be shown, `counts` is its title.
    """
    narrow = not counts and table["label"].str.len().max() <= 26 and not table["heading"].any()
    panels = [
        _with_headings(rows, 13 if narrow else 34) for _, rows in table.groupby("axis", sort=False)
    ]
    texts = ["text", "counts"] if counts else ["text"]
    widths = [
        max(inches(text, 7) for text in [*table[name], counts * (name == "counts")]) + 0.15
        for name in texts
    ]
    if ax is None:
        heights = [_places(rows["label"])[1] for rows in panels]
        left = max(inches(label) for rows in panels for label in rows["label"])
        width = SIZE[0] if narrow else left + 2.1 + sum(widths)
        axes = new_axes((width, sum(heights) + (0.6 + 0.3 * bool(counts)) * len(panels)), heights)
    else:
        axes = [ax] if isinstance(ax, Axes) else list(ax)
    if len(axes) != len(panels):
        raise DataError(
            f"These results are on {len(panels)} scales, which cannot share an axis. Pass one "
            "axes for each in ax=, or none."
        )
    for panel, rows in zip(axes, panels, strict=True):
        is_heading = rows["estimate"].isna().to_numpy()
        y, rows = _label_rows(panel, rows["label"], is_heading)[~is_heading], rows[~is_heading]
        is_ratio, x = bool(rows["is_ratio"].iloc[0]), rows["estimate"].to_numpy()
        panel.axvline(float(is_ratio), color=GREY, linewidth=0.7)
        panel.errorbar(x, y, xerr=whiskers(rows, "estimate"), fmt="s", color=BLUE, **POINT)
        for name, offset in zip(texts, (0, widths[0]), strict=False):
            for place, text in zip(y, rows[name], strict=True):
                _beside(panel, text, place, offset, va="center")
        if counts:
            _beside(panel, counts, 0, widths[0], va="bottom", style="italic")
        if is_ratio:
            log_axis(panel, "x", most=4)
        else:
            panel.xaxis.set_major_locator(ticker.MaxNLocator(3))
        panel.margins(x=0.1)
        name_axes(panel, rows["axis"].iloc[0], "")
    return axes[0] if len(axes) == 1 else np.array(axes)


def balance(differences: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each variable's standardised differences, with the usual limit of 0.1."""
    differences = differences.dropna(how="all")
    labels = [folded(str(label), 30) for label in differences.index]
    size = max(SIZE[0], 2.5 + max(map(inches, labels), default=0)), _places(labels)[1] + 0.8
    ax = ax or new_axes(size)[0]
    y, handles = _label_rows(ax, labels, np.zeros(len(labels), dtype=bool)), {}
    for at in (-0.1, 0, 0.1):
        ax.axvline(at, color=GREY, linewidth=0.7, linestyle=":" if at else "-")
    for name, label, marker, colour in (
        ("before", "Unweighted", "s", ORANGE),
        ("after", "Weighted", "o", BLUE),
    ):
        if differences[name].notna().any():
            (handles[label],) = ax.plot(differences[name], y, marker, color=colour, markersize=4.5)
    ax.locator_params(axis="x", nbins=5)
    name_axes(ax, "Standardised difference", "")
    if len(handles) > 1:
        legend(ax, handles)
    return ax


def _with_headings(rows: pd.DataFrame, width: int) -> pd.DataFrame:
    lines, last = [], ""
    for row in rows.to_dict("records"):
        if row["heading"] != last:
            lines.append({"label": folded(last := row["heading"], width)})
        lines.append(row | {"label": folded(row["label"], width)})
    return pd.DataFrame(lines)


def _places(labels: Sequence[str]) -> tuple[Any, float]:
    """Return each row's middle, and the height of them all."""
    heights = np.array([_BETWEEN + _LINE * (label.count("\n") + bool(label)) for label in labels])
    return np.cumsum(heights) - heights / 2, float(heights.sum())


def _label_rows(ax: Axes, labels: Sequence[str], is_heading: Any) -> Any:
    y, height = _places(labels)
    ax.set_yticks(y, labels, parse_math=False)
    for label, bold in zip(ax.get_yticklabels(), is_heading, strict=True):
        label.set_fontweight("bold" if bold else "normal")
    ax.set_ylim(height or 1, 0)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return y


def _beside(ax: Axes, text: str, y: float, offset: float, **style: Any) -> None:
    style |= {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    ax.annotate(
        text, (1, y), (5 + 72 * offset, 0), fontsize=font(ax) - 1, parse_math=False, **style
    )
