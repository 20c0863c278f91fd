"""The main table of a PERR paper: a row for each outcome, and both periods side by side."""

from functools import partial

import numpy as np

from perrmodels.inference._record import Cell, Contrast, Figure, Mask
from perrmodels.inference._wald import effect_of
from perrmodels.paper._describe import in_words
from perrmodels.paper._effects_table import (
    Style,
    Writer,
    contrast_words,
    count_words,
    effect_writers,
    footnotes,
    full_label,
    rate_words,
    rows_table,
    shared_notes,
)
from perrmodels.paper._ledger import HIDDEN
from perrmodels.paper._table_columns import Entry
from perrmodels.render._numbers import ABSENT
from perrmodels.render._table import Table

_PERIODS, _GROUPS, _DAGGER = ("prior", "post"), ("treated", "control"), "\u2020"
_CRUDE = (
    "A crude ratio is that of the two rates shown, and is not from the model. So the estimate need "
    "not equal one period's ratio over the other's."
)


def perr_table(entries: list[Entry], masks: list[Mask], style: Style) -> Table:
    """Lay out each period's events, rates and contrast, and then the two estimates."""
    words, scales = style.words, {entry.scale for entry in entries if not entry.failure}
    crude = {
        _is_crude(entry, period) for entry in entries if entry.has_periods for period in _PERIODS
    }
    kind = scales.pop() if len(scales) == 1 else "contrast"
    name = "Crude ratio" if crude == {True} else kind.capitalize()
    mark = _DAGGER if len(crude) == 2 else ""
    writers: dict[str, Writer] = {}
    for period in _PERIODS:
        for group in _GROUPS:
            writers[words.cell(group, period)] = partial(_events_and_rate, cell=(group, period))
        writers[f"{name}, {words[period]} {style.level}"] = partial(
            _within_period, period=period, style=style, mark=mark
        )
    writers[f"Conventional {style.level}"] = partial(
        contrast_words, name="conventional", write=style.interval
    )
    estimate = "Estimate"
    if all(entry.is_double or entry.failure for entry in entries):
        estimate = {"ratio": "PERR", "difference": "PERD"}.get(kind, estimate)
    writers |= effect_writers(style, estimate)

    notes = shared_notes(entries, partial(_cells_give, style=style), style)
    if True in crude:
        notes.append(f"{mark} Crude. {_CRUDE}" if mark else _CRUDE)
    notes += _conventional_notes(entries, style)
    notes += shared_notes(entries, partial(_estimate_is, column=estimate), style)
    notes += footnotes(entries, masks, style)
    return rows_table(entries, masks, style, writers, notes, folds=True)


def _is_crude(entry: Entry, period: str) -> bool:
    return entry.scale == "ratio" and period not in entry.contrasts


def _events_and_rate(entry: Entry, mask: Mask, *, cell: Cell) -> str:
    # A model of the post period alone has the cells of "all" its time.
    if entry.cells and cell[1] == "post" and cell not in entry.cells.names:
        cell = cell[0], "all"
    events = count_words(entry, mask, "events", "raw_events", cell)
    rate = rate_words(entry, mask, cell=cell)
    return events if rate == ABSENT or Figure("events", cell) in mask else f"{events} ({rate})"


def _within_period(entry: Entry, mask: Mask, *, period: str, style: Style, mark: str) -> str:
    cells, record = entry.cells, entry.record
    if not (cells and record and entry.has_periods and _is_crude(entry, period)):
        return contrast_words(entry, mask, name=period, write=style.interval)
    pair = [(group, period) for group in _GROUPS]
    if any(Figure(quantity, cell) in mask for cell in pair for quantity in ("events", "time")):
        return HIDDEN
    places = [cells.names.index(cell) for cell in pair]
    if not (cells.events[places] > 0).all():
        return ABSENT
    rates = cells.events[places] / cells.time[places]
    gradient = np.array([1, -1]) / rates
    variance = gradient @ cells.covariance[np.ix_(places, places)] @ gradient
    ratio = Contrast(float(np.log(rates[0] / rates[1])), float(np.sqrt(variance)), record.df)
    return style.interval(effect_of(ratio, "ratio", style.alpha)) + mark


def _cells_give(entry: Entry, style: Style) -> str:
    if entry.cells is None or entry.record is None:
        return ""
    what = "cases (risk" if entry.record.method.is_binary else "events (rate"
    return f"each group's cells give its {what} {in_words(entry.record, style.words).rate_unit})"


def _estimate_is(entry: Entry, column: str) -> str:
    lead = "the estimate is" if column == "Estimate" else f"{column} is"
    if entry.absolute:
        return ""
    if entry.record and entry.is_double:
        name, _, model = entry.record.method.title.partition(", ")
        return f"{lead} the {name} ({model})" if model else f"{lead} the {name}"
    return f"{lead} the {entry.effect_words.lower()}"


def _conventional_notes(entries: list[Entry], style: Style) -> list[str]:
    if not any("conventional" in entry.contrasts for entry in entries):
        return []
    notes = ["The conventional estimate compares the groups after the index only."]
    lacking = [e for e in entries if e.has_periods and "conventional" not in e.contrasts]
    if lacking:
        names = ", ".join(full_label(entry, style.words) for entry in lacking)
        notes.append(f"It is not available for: {names}.")
    return notes
