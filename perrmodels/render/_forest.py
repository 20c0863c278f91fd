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
)

# A line of a label, and the space between two rows, in inches.
_LINE, _BETWEEN = 0.135, 0.09
# The axis goes this far beyond the estimates: in usual widths of an interval, and as a ratio.
_WIDTHS, _FACTOR = 3, 20


def forest(table: pd.DataFrame, ax: Axes | Sequence[Axes] | None, counts: str = "") -> Any:
    """Draw estimates under their headings, in a panel for each `axis`, so that scales never mix.

    If the column ``counts`` is to be shown, `counts` is its title. A row with no estimate keeps
    its place and its ``text``.
    """
    narrow = not counts and table["label"].str.len().max() <= 26 and not table["heading"].any()
    panels = [
        _with_headings(rows, 13 if narrow else 34) for _, rows in table.groupby("axis", sort=False)
    ]
    texts = ["text", "counts"] if counts else ["text"]
    widths = [
        max(inches(text, 7) for text in [*table[name], counts if name == "counts" else ""]) + 0.15
        for name in texts
    ]
    if ax is None:
        heights = [_places(rows["label"])[1] for rows in panels]
        left = max(inches(label) for rows in panels for label in rows["label"])
        width = SIZE[0] if narrow else left + 2.1 + sum(widths)
        axes = new_axes((width, sum(heights) + (0.9 if counts else 0.6) * len(panels)), heights)
    else:
        axes = [ax] if isinstance(ax, Axes) else list(ax)
    if len(axes) != len(panels):
        raise DataError(
            f"These results are on {len(panels)} scales, which cannot share an axis. Pass one "
            "Axes for each scale in ax=, or leave ax out."
        )
    for panel, rows in zip(axes, panels, strict=True):
        is_heading = rows["text"].isna().to_numpy()
        y, rows = _label_rows(panel, rows["label"], is_heading)[~is_heading], rows[~is_heading]
        _draw_intervals(panel, rows, y)
        for name, offset in zip(texts, (0, widths[0]), strict=False):
            for place, text in zip(y, rows[name], strict=True):
                _beside(panel, text, place, offset, va="center")
        if counts:
            _beside(panel, counts, 0, widths[0], va="bottom", style="italic")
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


def _draw_intervals(ax: Axes, rows: pd.DataFrame, y: Any) -> None:
    """Draw the rows that have an estimate. An interval that runs off the axis ends in an arrow."""
    is_ratio, known = bool(rows["is_ratio"].iloc[0]), rows["estimate"].notna().to_numpy()
    values, y = rows[["estimate", "ci_low", "ci_high"]].to_numpy(float)[known].T, y[known]
    with np.errstate(divide="ignore"):
        left, right = _axis_limits(np.log(values) if is_ratio else values, is_ratio)
    if is_ratio:
        left, right = np.exp([left, right])
        log_axis(ax, "x", most=4)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
        # A factor such as 1e-5 at the end of a short axis would run into its label.
        ax.xaxis.set_major_formatter(lambda x, _: ticker.Formatter.fix_minus(f"{x:z,g}"))
    ax.set_xlim(left, right)
    ax.axvline(float(is_ratio), color=GREY, linewidth=0.7)
    x, limits = values[0], values[1:].clip(left, right)
    style: dict[str, Any] = POINT | {"capsize": 0, "color": BLUE}
    ax.errorbar(x, y, xerr=np.abs(limits - x), fmt="s", **style)
    for edge, runs_off, inwards in ((left, values[1] < left, 8), (right, values[2] > right, -8)):
        for place in y[runs_off]:
            head = {"arrowstyle": "-|>", "color": BLUE, "shrinkB": 0, "mutation_scale": 8}
            ax.annotate(
                "",
                (edge, place),
                (inwards, 0),
                textcoords="offset points",
                arrowprops=head,
                annotation_clip=False,
            )


def _axis_limits(values: Any, is_ratio: bool) -> tuple[float, float]:
    """Span the null, the estimates and their intervals, except any far wider than the rest."""
    middle, low, high = values
    first, last = middle.min(initial=0), middle.max(initial=0)
    widths = (high - low)[np.isfinite(high - low)]
    reach = _WIDTHS * np.quantile(widths, 0.5, method="lower") if len(widths) else 1
    reach = max(reach, last - first)
    if is_ratio:
        reach = min(reach, np.log(_FACTOR))
    left = max(np.nanmin([first, *low]), first - reach)
    right = min(np.nanmax([last, *high]), last + reach)
    margin = 0.08 * (right - left) or 1
    return left - margin, right + margin


def _with_headings(rows: pd.DataFrame, width: int) -> pd.DataFrame:
    lines, last = [], ""
    for row in rows.to_dict("records"):
        if row["heading"] != last:
            lines.append({"label": folded(last := row["heading"], width)})
        lines.append(row | {"label": folded(row["label"], width)})
    return pd.DataFrame(lines)


def _places(labels: Sequence[str]) -> tuple[Any, float]:
    """Return each row's middle, and the height of them all."""
    heights = np.array([_BETWEEN + _LINE * len(label.splitlines()) for label in labels])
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
