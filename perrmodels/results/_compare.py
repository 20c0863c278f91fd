"""Put analyses side by side, for a paper."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

from perrmodels._errors import DataError
from perrmodels._options import choice, flag, positive, proportion, whole
from perrmodels.inference._calibrate import Calibrated
from perrmodels.paper._effects_table import Style, full_label
from perrmodels.paper._masks import Masks
from perrmodels.paper._rate_scale import entry_per, readable_per
from perrmodels.paper._table_columns import (
    Entry,
    calibrated_entry,
    foreign_entry,
    names_in,
    own_entry,
)
from perrmodels.render._words import Words
from perrmodels.results._comparison import Comparison
from perrmodels.results._exports import Exports, smallest


def compare(
    results: Any,
    *,
    layout: Literal["columns", "rows", "perr"] = "columns",
    term: str | Mapping[str, str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    caption: str = "",
    per: float | None = None,
    effectiveness: bool = False,
    min_cell: int | None = None,
    mask_estimates: bool = True,
) -> Comparison:
    """Build the table for a paper: counts by group and period, contrasts, and effects.

    Parameters
    ----------
    results : dict, list or one fit
        A dict that maps a label to each fit, a list of fits, or one fit. A fit is this package's
        results, a fitted lifelines Cox model, or statsmodels results such as PHReg, GLM and GEE. It
        may also be calibrated results, or the table from ``subgroups``. A dict inside the dict
        groups its fits under a heading.
    layout : {"columns", "rows", "perr"}
        Whether an analysis is a column or a row. Rows suit many outcomes and subgroups. "perr" is
        the usual main table of a PERR paper. Each row has the events, rates and ratio in each
        period, the conventional estimate (which is fitted for the table), and the PERR.
    term : str or dict, optional
        For fits from other libraries, the coefficient to show. Give a dict by label if it differs
        between the fits. The default is "treated:post", or else "treated", if that choice is
        unambiguous.
    digits : int
        Decimals for estimates. An estimate too small to show in them gets more.
    alpha : float
        One minus the confidence level.
    labels : dict, optional
        The words to print in place of "treated", "control", "prior", "post", or the name of an
        analysis or a covariate, as in ``{"treated": "Vaccinated"}``. The key "time" gives the unit
        of times that are not dates, such as "weeks".
    caption : str
        A title for the table.
    per : float, optional
        Give rates, and their differences, per this much person-time: years, if the times were
        dates. By default each fit keeps its own unit, and the layout "perr" chooses one that is
        easy to read.
    effectiveness : bool
        Whether to add the effectiveness, 100 x (1 - ratio), as vaccine studies report it.
    min_cell : int, optional
        Small-cell suppression: mask counts of people or events below this number, zero included.
        Whatever could reveal such a count is masked too: the cell's person-time, the estimates that
        use it, and enough other counts that it cannot be found by adding or subtracting. The
        table's ``why_masked`` gives the reasons.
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
    choice("layout", layout, ("columns", "rows", "perr"))
    alpha, tables = proportion("alpha", alpha), tables_among(results)
    entries = entries_of(results, term, alpha, conventional=layout == "perr")
    per = None if per is None else positive("per", per)
    usual = readable_per(entries[0]) if layout == "perr" else None
    entries = [entry_per(entry, per or usual) for entry in entries]
    words = Words({k: v for each in tables for k, v in each._style.words.given.items()}).merged(
        labels, names_in(entries)
    )
    if len({full_label(entry, words) for entry in entries}) < len(entries):
        raise DataError("labels must keep the analyses apart: give each a different label.")
    # A table that was masked must stay masked as a part of this one, so the largest limit holds.
    limits = [smallest(min_cell), *(each._style.min_cell for each in tables)]
    style = Style(
        whole("digits", digits, least=0, most=12),
        alpha,
        flag("effectiveness", effectiveness),
        max(filter(None, limits), default=None),
        str(caption),
        layout,
        words,
        per,
    )
    if effectiveness and all(entry.scale != "ratio" for entry in entries):
        raise DataError("effectiveness=True needs a ratio, and these effects are differences.")
    masks = Masks(style.min_cell, estimates=flag("mask_estimates", mask_estimates))
    return Comparison(entries, masks.settle(entries), style)


def entries_of(results: Any, term: Any, alpha: float, *, conventional: bool) -> list[Entry]:
    """Describe each analysis among `results`, with its `conventional` estimate if wanted."""
    fits = list(_leaves(results))
    foreign = [label for _, label, fit in fits if not isinstance(fit, Exports | Calibrated | Entry)]
    terms = (
        {str(k): v for k, v in term.items()}
        if isinstance(term, Mapping)
        else dict.fromkeys(foreign, term)
    )
    if terms.keys() - set(foreign) or (term is not None and not foreign):
        raise DataError(
            "term= applies only to the lifelines and statsmodels fits among the results."
        )
    for table in tables_among(results):
        if table._style.alpha != alpha and not all(entry.record for entry in table._entries):
            raise DataError(
                "A table among the results was made with another alpha. Use the same alpha for "
                "both."
            )
    entries = []
    for heading, label, fit in fits:
        if conventional and hasattr(fit, "_with_conventional"):
            entry = fit._with_conventional(label, alpha)
        else:
            entry = _entry(label, fit, terms.get(label), alpha)
        entries.append(replace(entry, heading=heading))
    return entries


def tables_among(results: Any) -> list[Comparison]:
    """Find the tables among some results, however deep they lie."""
    if isinstance(results, Mapping | list | tuple):
        values = results.values() if isinstance(results, Mapping) else results
        return [table for each in values for table in tables_among(each)]
    return [results] if isinstance(results, Comparison) else []


def _leaves(results: Any, heading: str = "") -> Iterator[tuple[str, str, Any]]:
    """Yield each analysis with its heading and label."""
    if isinstance(results, Mapping):
        pairs = [(str(label), fit) for label, fit in results.items()]
    else:
        fits = results if isinstance(results, list | tuple) else [results]
        pairs = [(_usual_label(fit), fit) for fit in fits]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise DataError("Give compare a dict with a different label for each of one or more fits.")
    for label, fit in pairs:
        inner = ": ".join(filter(None, (heading, label)))
        if isinstance(fit, Mapping):
            yield from _leaves(fit, inner)
        elif isinstance(fit, Comparison):
            several = len({entry.heading for entry in fit._entries}) > 1
            for entry in fit._entries:
                own = entry.heading if several else ""
                yield ": ".join(filter(None, (inner, own))), entry.label, entry
        else:
            yield heading, label, fit


def _usual_label(fit: Any) -> str:
    if isinstance(fit, Comparison):
        headings = {entry.heading for entry in fit._entries}
        return headings.pop() if len(headings) == 1 else ""
    return fit._record.method.name if hasattr(fit, "_entry") else type(fit).__name__


def _entry(label: str, fit: Any, term: str | None, alpha: float) -> Entry:
    if isinstance(fit, Entry):
        if fit.record is not None:
            return replace(fit, contrasts=own_entry(label, fit.record, fit.cells, alpha).contrasts)
        return fit
    if isinstance(fit, Calibrated):
        return calibrated_entry(label, fit, alpha)
    if isinstance(fit, Exports) and hasattr(fit, "_entry"):
        return fit._entry(label, alpha)  # type: ignore[no-any-return]
    return foreign_entry(label, fit, term, alpha)
