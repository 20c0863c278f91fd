"""The table that PERR papers print, with a column for each analysis."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from perrmodels._effect import Effect
from perrmodels.inference._record import Cells, Record
from perrmodels.paper._describe import DEATH_CAVEAT
from perrmodels.paper._masks import Cell, Mask
from perrmodels.paper._table_columns import Entry, own_entry
from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table

WORDS = {"treated": "Treated", "control": "Control", "prior": "prior", "post": "post"}
HIDDEN = "masked"
_CELLS = [
    (group, period) for group in ("treated", "control") for period in ("prior", "post", "all")
]


@dataclass(frozen=True)
class Style:
    """How to print the table."""

    digits: int = 2
    alpha: float = 0.05
    effectiveness: bool = False
    min_cell: int | None = None
    caption: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)

    def word(self, key: str) -> str:
        """Return the user's word for a group or period, or ours."""
        return self.labels.get(key, WORDS[key])

    def interval(self, effect: Effect) -> str:
        """Write an estimate with its limits."""
        return numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, self.digits)


Writer = Callable[[Entry, Mask], str]


def paper_table(entries: list[Entry], masks: list[Mask], style: Style) -> Table:
    """Lay out counts, contrasts and effects. A row that no analysis has is left out."""
    rows: list[list[str]] = []
    for heading, writers in _sections(style).items():
        lines = [[name, *map(write, entries, masks)] for name, write in writers.items()]
        lines = [line for line in lines if set(line[1:]) != {numbers.ABSENT}]
        rows += [[heading], *lines] if lines else []
    return Table(
        ["", *(entry.label for entry in entries)],
        rows,
        style.caption,
        _notes(entries, masks, style),
    )


def own_table(record: Record, cells: Cells | None) -> Table:
    """Lay out one analysis on its own."""
    return paper_table([own_entry(record.method.name, record, cells, 0.05)], [Mask()], Style())


def _sections(style: Style) -> dict[str, dict[str, Writer]]:
    def counts(quantity: str) -> dict[str, Writer]:
        return {
            style.word(group) + ("" if period == "all" else f", {style.word(period)}"): partial(
                _count, quantity=quantity, cell=(group, period), least=style.min_cell
            )
            for group, period in _CELLS
        }

    def contrast(name: str, write: Callable[[Effect], str] = style.interval) -> Writer:
        return partial(_contrast, name=name, write=write)

    def percent(entry: Entry, mask: Mask) -> str:
        shown = style.effectiveness and entry.scale == "ratio"
        return (
            contrast("effect", partial(_effectiveness, style.digits))(entry, mask)
            if shown
            else numbers.ABSENT
        )

    level = f"({numbers.level(style.alpha)} CI)"
    periods = {
        f"{_capital(style.word(name))} {level}": contrast(name) for name in ("prior", "post")
    }
    return {
        "People": counts("people"),
        "Events": counts("events"),
        "Deaths": counts("deaths") | {f"Hazard ratio {level}": contrast("death")},
        "Person-time": {"Unit": _time_unit} | counts("time"),
        f"{style.word('treated')} vs {_lower(style.word('control'))}": {"Measure": _measure}
        | periods,
        "Effect": {
            "Measure": lambda entry, _: entry.effect_words,
            "Unit": lambda entry, _: entry.unit or numbers.ABSENT,
            f"Estimate {level}": contrast("effect"),
            f"Effectiveness, % {level}": percent,
            "p-value": contrast("effect", lambda effect: numbers.pvalue(effect.pvalue)),
        },
    }


def _count(entry: Entry, mask: Mask, *, quantity: str, cell: Cell, least: int | None) -> str:
    cells = entry.cells
    if cells is None or cell not in cells.names or (quantity == "time" and not _has_time(entry)):
        return numbers.ABSENT
    value = getattr(cells, quantity)[cells.names.index(cell)]
    if (quantity, cell) in mask.small:
        return f"<{least}"
    return (
        HIDDEN if (quantity, cell) in mask.hidden and not np.isnan(value) else numbers.amount(value)
    )


def _contrast(entry: Entry, mask: Mask, *, name: str, write: Callable[[Effect], str]) -> str:
    if name not in entry.contrasts:
        return numbers.ABSENT
    return HIDDEN if name in mask.contrasts else write(entry.contrasts[name])


def _effectiveness(digits: int, effect: Effect) -> str:
    values = (100 * (1 - ratio) for ratio in (effect.estimate, effect.ci_high, effect.ci_low))
    return "{} ({} to {})".format(*(numbers.fixed(value, max(digits - 1, 0)) for value in values))


def _has_time(entry: Entry) -> bool:
    return (
        entry.cells is not None and entry.record is not None and not entry.record.method.is_binary
    )


def _time_unit(entry: Entry, mask: Mask) -> str:
    return entry.record.time_unit if entry.record and _has_time(entry) else numbers.ABSENT


def _measure(entry: Entry, mask: Mask) -> str:
    return (
        entry.measure.capitalize() if entry.contrasts.keys() & {"prior", "post"} else numbers.ABSENT
    )


def _notes(entries: list[Entry], masks: list[Mask], style: Style) -> list[str]:
    facts: dict[str, list[str]] = {}
    for entry in entries:
        if (record := entry.record) is not None:
            said = [f"adjusted for {', '.join(record.covariates)}"] * bool(record.covariates)
            said += [f"events and person-time weighted by {record.weights}"] * bool(record.weights)
            said += [f"differences {entry.unit}"] * bool(entry.unit)
            facts.setdefault("; ".join([*said, f"variance {record.variance}"]), []).append(
                entry.label
            )
    notes = ["CI, confidence interval."] + [
        f"{', '.join(who)}: {fact}." for fact, who in facts.items()
    ]
    if any("death" in entry.contrasts for entry in entries):
        notes.append(DEATH_CAVEAT)
    if style.effectiveness:
        notes.append("Effectiveness is 100 \u00d7 (1 \u2212 ratio).")
    if any(mask.hidden for mask in masks):
        notes.append(
            f"Counts below {style.min_cell}, and figures that could reveal one, are masked."
        )
    return notes


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _lower(text: str) -> str:
    return text.lower() if text == WORDS["control"] else text
