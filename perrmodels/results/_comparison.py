"""Analyses side by side, for a paper."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from perrmodels.inference import _storage as storage
from perrmodels.paper._effects_table import Style, full_label, masked_tests, paper_table
from perrmodels.paper._masked_record import masked_entry
from perrmodels.paper._masks import Masks
from perrmodels.paper._perr_table import perr_table
from perrmodels.paper._table_columns import NO_EFFECT, Entry, names_in
from perrmodels.render._table import Table
from perrmodels.render._words import Words
from perrmodels.render._write_whole import PathLike, write_whole
from perrmodels.results._exports import Labels, Printed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Printed):
    """Analyses side by side, from `compare` or ``subgroups``, to print or to write."""

    _families: ClassVar[dict[str, type["Comparison"]]] = {}
    _family: ClassVar[str] = "comparison"

    def __init_subclass__(cls, family: str | None = None) -> None:
        if family is not None:
            cls._family, Comparison._families[family] = family, cls

    def __init__(self, entries: list[Entry], masks: Masks, style: Style) -> None:
        self._entries, self._style = entries, style
        # What a table of a special kind holds beside its rows, as plain values that may be shown.
        self._figures: dict[str, Any] = {}
        self._masks = [masks.of(entry) for entry in entries]
        self._causes = [masks.causes(entry) for entry in entries]

    @property
    def estimates(self) -> pd.DataFrame:
        """Each analysis's measure and effect, as numbers. A masked effect is left out.

        For an analysis that could not be estimated, the measure says why, and the numbers are NaN.
        """
        rows = {
            full_label(entry, self._style.words): {"measure": entry.failure or entry.effect_words}
            | asdict(entry.contrasts.get("effect", NO_EFFECT))
            for entry, mask in zip(self._entries, self._masks, strict=True)
            if "effect" not in mask
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def why_masked(self) -> pd.DataFrame:
        """For each masked count, which analyses hold the small count that it would give away.

        It shows no count, but it reveals which counts are close to each other, so it is not for
        publication.
        """
        words = self._style.words
        rows = [
            (full_label(entry, words), figure.quantity, words.cell(*figure.of), cause)
            for entry, causes in zip(self._entries, self._causes, strict=True)
            for figure, cause in causes.items()
        ]
        return pd.DataFrame(rows, columns=["analysis", "count", "cell", "protects"])

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None, *, labels: Labels = None) -> Any:
        """Draw a forest plot: ratios on a log axis, and differences in a separate panel.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw, one for each panel; by default a new figure.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        matplotlib.axes.Axes, or an array of them if there are several panels
        """
        from perrmodels.paper._plots import plot_forest

        return plot_forest(self._entries, self._masks, self._styled(labels), ax)

    def to_json(self, path: PathLike) -> None:
        """Store the table for `read_json`, without what it masks and without person-level data.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        """
        entries, least = self._entries, self._style.min_cell
        if least is not None:
            hidden = masked_tests(entries, self._masks)
            entries = [
                masked_entry(e, m, least, e.heading in hidden)
                for e, m in zip(entries, self._masks, strict=True)
            ]
        parts = {"entries": entries, "style": self._style, "figures": self._figures}
        write_whole(path, storage.encode(self._family, None, parts))

    def _styled(self, labels: Labels) -> Style:
        return replace(self._style, words=self._style.words.merged(labels, names_in(self._entries)))

    def _table(self, labels: Labels) -> Table:
        lay_out = perr_table if self._style.layout == "perr" else paper_table
        return lay_out(self._entries, self._masks, self._styled(labels))


def stored_comparison(family: str, parts: dict[str, Any]) -> Comparison | None:
    """Rebuild a table from the parts of its file, or return None if they are not a table's."""
    kind = ({"comparison": Comparison} | Comparison._families).get(family)
    if kind is None or parts.keys() - {"figures"} != {"entries", "style"}:
        return None
    entries, style = list(map(Entry.from_stored, parts["entries"])), parts["style"]
    table = kind(entries, Masks(None), Style(**style | {"words": Words(**style["words"])}))
    table._figures = parts.get("figures", {})
    return table
