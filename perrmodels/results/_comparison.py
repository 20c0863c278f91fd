"""Put analyses side by side, for a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import pandas as pd

from perrmodels._errors import DataError, did_you_mean, first_few, warn
from perrmodels._options import flag, proportion, whole
from perrmodels.paper._effects_table import WORDS, Style, paper_table
from perrmodels.paper._masks import Mask, masks
from perrmodels.paper._table_columns import Entry, foreign_entry
from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table, as_text
from perrmodels.results._exports import Exports
from perrmodels.results._results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Exports):
    """Analyses side by side, as `compare` returns them. Print it, or write it in another form."""

    def __init__(self, entries: list[Entry], masks: list[Mask], style: Style) -> None:
        self._entries, self._masks, self._style = entries, masks, style

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html()}</div>'

    @property
    def estimates(self) -> pd.DataFrame:
        """Each analysis's measure and effect, as numbers. A masked effect is left out."""
        rows = {
            e.label: {"measure": e.effect_words} | asdict(e.contrasts["effect"])
            for e in self._shown
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> Any:
        """Draw a forest plot: ratios on a log axis, and differences in a panel of their own.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw, one for each panel; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes, or an array of them if there are several panels
        """
        from perrmodels.render._figures import forest

        shown = self._shown
        if not shown:
            raise DataError("Every effect is masked, so there is nothing to draw.")
        if len(shown) < len(self._entries):
            masked = (entry.label for entry in self._entries if entry not in shown)
            warn(f"Masked, so not drawn: {first_few(masked)}.")
        level = f"({numbers.level(self._style.alpha)} CI)"
        rows = [
            asdict(entry.contrasts["effect"])
            | {
                "label": entry.label,
                "text": self._style.interval(entry.contrasts["effect"]),
                "is_ratio": entry.scale == "ratio",
                "axis": f"Ratio {level}"
                if entry.scale == "ratio"
                else f"Difference {level}\n{entry.unit}".strip(),
            }
            for entry in shown
        ]
        return forest(pd.DataFrame(rows), ax)

    @property
    def _shown(self) -> list[Entry]:
        pairs = zip(self._entries, self._masks, strict=True)
        return [entry for entry, mask in pairs if "effect" not in mask.contrasts]

    def _table(self) -> Table:
        return paper_table(self._entries, self._masks, self._style)


def compare(
    results: Any,
    *,
    term: str | Mapping[str, str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    caption: str = "",
    effectiveness: bool = False,
    min_cell: int | None = None,
    mask_estimates: bool = True,
) -> Comparison:
    """Build the table for a paper: counts by group and period, contrasts, and effects.

    Parameters
    ----------
    results : dict, list or one fit
        Labels and their fits: this package's results, fitted lifelines Cox models, or statsmodels
        results such as PHReg, GLM and GEE.
    term : str or dict, optional
        For other libraries' fits, the coefficient to show; by label, if it differs. The default
        is "treated:post" or else "treated", where that leaves no doubt.
    digits : int
        Decimals for estimates. An estimate too small to show in them gets more.
    alpha : float
        One minus the confidence level.
    labels : dict, optional
        Other words for "treated", "control", "prior" and "post", or for an analysis's label.
    caption : str
        A title for the table.
    effectiveness : bool
        Add 100 x (1 - ratio), as vaccine studies report it.
    min_cell : int, optional
        Mask counts of people or events below this, zero included, and what would reveal them:
        the cell's person-time, the contrasts that it enters, a count that differs by less than
        this from another one shown, and enough of a total and its parts.
    mask_estimates : bool
        False shows contrasts and effects beside a masked cell. The count can then be worked out,
        so do this only if the data custodian allows it.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import perrmodels as pm
    >>> table = pm.datasets.proton_pump_inhibitors()
    >>> perr = pm.PERR.from_formula("events ~ treated * post", table, exposure="exposure").fit()
    >>> pm.compare({"PERR": perr}).to_frame().loc[("Effect", "Estimate (95% CI)"), "PERR"]
    '0.89 (0.84 to 0.93)'
    """
    fits = _labelled(results)
    if not (labels is None or isinstance(labels, Mapping)):
        raise DataError(
            f"labels must be a dict such as {{'treated': 'Vaccinated'}}, not {labels!r}."
        )
    words = {str(key): str(value) for key, value in (labels or {}).items()}
    for key in words.keys() - WORDS.keys() - fits.keys():
        raise DataError(
            f"labels has {key!r}, which is not in the table.{did_you_mean(key, [*WORDS, *fits])}"
        )
    if len({words.get(key, word) for key, word in WORDS.items()}) < len(WORDS):
        raise DataError("labels must keep the groups and the periods apart.")
    if len({words.get(label, label) for label in fits}) < len(fits):
        raise DataError("labels must keep the analyses apart.")
    foreign = [label for label, fit in fits.items() if not isinstance(fit, Results)]
    terms = (
        {str(k): v for k, v in term.items()}
        if isinstance(term, Mapping)
        else dict.fromkeys(foreign, term)
    )
    if terms.keys() - set(foreign) or (term is not None and not foreign):
        raise DataError(
            "term= applies only to the lifelines and statsmodels fits among the results."
        )
    style = Style(
        whole("digits", digits, least=0, most=12),
        proportion("alpha", alpha),
        flag("effectiveness", effectiveness),
        None if min_cell is None else whole("min_cell", min_cell),
        str(caption),
        words,
    )
    entries = [
        fit._entry(words.get(label, label), alpha)
        if isinstance(fit, Results)
        else foreign_entry(words.get(label, label), fit, terms.get(label), alpha)
        for label, fit in fits.items()
    ]
    if effectiveness and all(entry.scale != "ratio" for entry in entries):
        raise DataError("effectiveness=True needs a ratio, and these effects are differences.")
    return Comparison(
        entries,
        masks(entries, style.min_cell, estimates=flag("mask_estimates", mask_estimates)),
        style,
    )


def _labelled(results: Any) -> dict[str, Any]:
    if isinstance(results, Mapping):
        pairs = [(str(label), fit) for label, fit in results.items()]
    else:
        fits = results if isinstance(results, list | tuple) else [results]
        pairs = [
            (fit._record.method.name if isinstance(fit, Results) else type(fit).__name__, fit)
            for fit in fits
        ]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise DataError("Give compare a dict with a different label for each of one or more fits.")
    return dict(pairs)
