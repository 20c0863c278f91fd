"""The table that PERR papers print, with a column or a row for each analysis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from perrmodels._effect import Effect
from perrmodels.inference._cells import rates_frame
from perrmodels.inference._record import Cell, Figure, Mask
from perrmodels.paper._describe import DEATH_CAVEAT, in_words, size_words, variance_words
from perrmodels.paper._ledger import FOOTNOTE, HIDDEN
from perrmodels.paper._masked_record import masked_cautions
from perrmodels.paper._number_needed import KEY, number_needed_words
from perrmodels.paper._table_columns import Entry
from perrmodels.render import _numbers as numbers
from perrmodels.render._numbers import ABSENT
from perrmodels.render._table import Table
from perrmodels.render._words import Words

NOT_ESTIMATED = "not estimated"
_MOST_NAMED = 3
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
    layout: str = "columns"
    words: Words = field(default_factory=Words)
    per: float | None = None

    @property
    def level(self) -> str:
        """The words after an estimate's name, such as "(95% CI)"."""
        return f"({numbers.level(self.alpha)} CI)"

    def interval(self, effect: Effect) -> str:
        """Write an estimate with its limits."""
        return numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, self.digits)


Writer = Callable[[Entry, Mask], str]


def paper_table(entries: list[Entry], masks: list[Mask], style: Style) -> Table:
    """Lay out counts, contrasts and effects. What no analysis has is left out."""
    notes = footnotes(entries, masks, style)
    if style.layout == "rows":
        return _by_rows(entries, masks, style, notes)
    rows: list[list[str]] = []
    for heading, writers in _sections(style).items():
        lines = [[name, *map(write, entries, masks)] for name, write in writers.items()]
        lines = [line for line in lines if set(line[1:]) != {ABSENT}]
        rows += [[heading], *lines] if lines else []
    return Table(
        ["", *(full_label(entry, style.words) for entry in entries)],
        rows,
        style.caption,
        notes,
        whole=True,
    )


def full_label(entry: Entry, words: Words) -> str:
    """Name an analysis, with its heading."""
    return ": ".join(filter(None, (words.inside(entry.heading), own_label(entry, words))))


def own_label(entry: Entry, words: Words) -> str:
    """Name an analysis. A subgroup's name may be given together with its column, as "sex: 1"."""
    return words.given.get(f"{entry.by}: {entry.label}", words.inside(entry.label))


def masked_tests(entries: list[Entry], masks: list[Mask]) -> set[str]:
    """Return the headings whose test of subgroups would reveal a masked effect."""
    return {entry.heading for entry, mask in zip(entries, masks, strict=True) if "effect" in mask}


def headings(entries: list[Entry], masks: list[Mask], words: Words) -> list[str]:
    """Write each analysis's heading, with the test of its subgroups unless that tells too much."""
    hidden = masked_tests(entries, masks)
    return [
        f"{words.inside(entry.heading)} (interaction {numbers.p_equals(entry.interaction)})"
        if entry.interaction >= 0 and entry.heading not in hidden
        else words.inside(entry.heading)
        for entry in entries
    ]


def events_words(entry: Entry, mask: Mask) -> str:
    """Write the treated group's events against the controls', for a forest plot."""
    if entry.cells is None:
        return ""
    counts = [count_words(entry, mask, "events", "raw_events", cell) for cell in entry.cells.names]
    return " vs ".join(", ".join(group) for group in np.reshape(counts, (2, -1)))


def _by_rows(entries: list[Entry], masks: list[Mask], style: Style, notes: list[str]) -> Table:
    def cell_words(entry: Entry, mask: Mask, cell: Cell) -> str:
        events = count_words(entry, mask, "events", "raw_events", cell)
        over = ("time", "raw_time") if _has_time(entry) else ("people", "people")
        size = count_words(entry, mask, *over, cell)
        return events if size == ABSENT or size == events == HIDDEN else f"{events} / {size}"

    sections = _sections(style)
    *_, periods, effect = sections.values()
    writers: dict[str, Writer] = {
        style.words.cell(*cell): partial(cell_words, cell=cell) for cell in _CELLS
    }
    writers |= {
        name: write for name, write in (periods | effect).items() if name not in ("Measure", "Unit")
    }

    def counted(entry: Entry) -> str:
        if entry.cells is None or entry.record is None:
            return ""
        unit = in_words(entry.record, style.words).time_unit
        return f"cells give {'events' if _has_time(entry) else 'cases'} / {unit}"

    def measured(entry: Entry) -> str:
        if entry.absolute:
            return ""
        text = f"the estimate is a {entry.effect_words.lower()}"
        if "post" in entry.contrasts:
            text += f", and each period's contrast a {entry.measure}"
        return text.replace(" a o", " an o")

    about = [*shared_notes(entries, counted, style), *shared_notes(entries, measured, style)]
    return rows_table(entries, masks, style, writers, [*about, *notes])


def rows_table(
    entries: list[Entry],
    masks: list[Mask],
    style: Style,
    writers: dict[str, Writer],
    notes: list[str],
    *,
    folds: bool = False,
) -> Table:
    """Give each analysis a row under its heading, and each writer that has anything a column."""
    columns = {name: list(map(write, entries, masks)) for name, write in writers.items()}
    columns = {name: column for name, column in columns.items() if set(column) != {ABSENT}}
    rows, last = [], ""
    for entry, heading, *cells in zip(
        entries, headings(entries, masks, style.words), *columns.values(), strict=True
    ):
        if heading != last:
            rows.append([last := heading])
        rows.append([own_label(entry, style.words), *cells])
    return Table(["", *columns], rows, style.caption, notes, folds=folds)


def effect_writers(style: Style, name: str = "Estimate") -> dict[str, Writer]:
    """Return the writers of the effect: as it is, as a percentage, and as a number needed."""

    def percent(entry: Entry, mask: Mask) -> str:
        if not (style.effectiveness and entry.scale == "ratio"):
            return ABSENT
        write = partial(effectiveness_words, digits=style.digits)
        return contrast_words(entry, mask, name="effect", write=write)

    def needed(entry: Entry, mask: Mask) -> str:
        if entry.absolute != "per person":
            return ABSENT
        return contrast_words(entry, mask, name="effect", write=number_needed_words)

    def estimate(entry: Entry, mask: Mask) -> str:
        if entry.failure:
            return NOT_ESTIMATED
        return contrast_words(entry, mask, name="effect", write=style.interval)

    return {
        f"{name} {style.level}": estimate,
        f"Effectiveness, % {style.level}": percent,
        f"Number needed {style.level}": needed,
    }


def _sections(style: Style) -> dict[str, dict[str, Writer]]:
    words, level = style.words, style.level

    def by_cell(write: Callable[..., str], **options: str) -> dict[str, Writer]:
        return {words.cell(*cell): partial(write, cell=cell, **options) for cell in _CELLS}

    def contrast(name: str, write: Callable[[Effect], str] = style.interval) -> Writer:
        return partial(contrast_words, name=name, write=write)

    def unit(name: str) -> Writer:
        def write(entry: Entry, mask: Mask) -> str:
            known = (
                entry.record is not None
                and entry.cells is not None
                and (_has_time(entry) or name == "rate_unit")
            )
            return (
                getattr(in_words(entry.record, words), name) if entry.record and known else ABSENT
            )

        return write

    periods = {f"{words.capital(name)} {level}": contrast(name) for name in ("prior", "post")}
    return {
        "People": by_cell(count_words, quantity="people", held="people"),
        "Events": by_cell(count_words, quantity="events", held="raw_events"),
        "Weighted events": by_cell(_weighted, quantity="events"),
        "Deaths": by_cell(count_words, quantity="deaths", held="deaths")
        | {f"Hazard ratio {level}": contrast("death")},
        "Person-time": {"Unit": unit("time_unit")}
        | by_cell(count_words, quantity="time", held="raw_time"),
        "Weighted person-time": by_cell(_weighted, quantity="time"),
        "Rates": {"Unit": unit("rate_unit")} | by_cell(rate_words),
        f"{words['treated']} vs {words.inside('control')}": {"Measure": _measure} | periods,
        "Effect": {
            "Measure": lambda entry, _: entry.effect_words or ABSENT,
            "Unit": lambda entry, _: difference_unit(entry, words) or ABSENT,
            **effect_writers(style),
            "p-value": contrast("effect", lambda effect: numbers.pvalue(effect.pvalue)),
        },
    }


def count_words(entry: Entry, mask: Mask, quantity: str, held: str, cell: Cell) -> str:
    """Write a cell's count, which is `held` in that field of the cells, or its mask."""
    cells = entry.cells
    if cells is None or cell not in cells.names or (quantity == "time" and not _has_time(entry)):
        return ABSENT
    value = getattr(cells, held)[cells.names.index(cell)]
    return mask.get(Figure(quantity, cell)) or numbers.amount(value)


def _weighted(entry: Entry, mask: Mask, *, quantity: str, cell: Cell) -> str:
    cells = entry.cells
    if cells is None or entry.record is None or entry.record.weights is None:
        return ABSENT
    text = count_words(entry, mask, quantity, quantity, cell)
    return HIDDEN if text.startswith("<") else text


def rate_words(entry: Entry, mask: Mask, *, cell: Cell) -> str:
    """Write a cell's rate, or its mask."""
    cells, record = entry.cells, entry.record
    if cells is None or record is None or cell not in cells.names:
        return ABSENT
    if any(Figure(quantity, cell) in mask for quantity in ("events", "time")):
        return HIDDEN
    return numbers.significant(rates_frame(cells, record).loc[cell, "rate"], 3)


def contrast_words(entry: Entry, mask: Mask, *, name: str, write: Callable[[Effect], str]) -> str:
    """Write one of the contrasts, or its mask."""
    if name not in entry.contrasts:
        return ABSENT
    return HIDDEN if name in mask else write(entry.contrasts[name])


def effectiveness_words(effect: Any, digits: int) -> str:
    """Write a ratio and its limits as 100 x (1 - ratio)."""
    values = (100 * (1 - ratio) for ratio in (effect.estimate, effect.ci_high, effect.ci_low))
    return "{} ({} to {})".format(*(numbers.fixed(value, max(digits - 1, 0)) for value in values))


def _has_time(entry: Entry) -> bool:
    return (
        entry.cells is not None and entry.record is not None and not entry.record.method.is_binary
    )


def difference_unit(entry: Entry, words: Words) -> str:
    """Return the unit of a difference, or "" for a ratio."""
    return in_words(entry.record, words).rate_unit if entry.unit and entry.record else entry.unit


def _measure(entry: Entry, mask: Mask) -> str:
    return entry.measure.capitalize() if entry.contrasts.keys() & {"prior", "post"} else ABSENT


def shared_notes(entries: list[Entry], write: Callable[[Entry], str], style: Style) -> list[str]:
    """Write a note for each fact, and name its analyses unless it holds for all."""
    facts: dict[str, list[Entry]] = {}
    entries = [entry for entry in entries if not entry.failure]
    for entry in entries:
        facts.setdefault(write(entry), []).append(entry)
    facts.pop("", None)
    most = max(facts.values(), key=len, default=[])
    notes = []
    for fact, who in facts.items():
        names = ", ".join(full_label(entry, style.words) for entry in who)
        if len(who) == len(entries):
            notes.append(f"{fact[0].upper()}{fact[1:]}.")
        elif who is most and len(who) > _MOST_NAMED:
            notes.insert(0, f"Unless said otherwise, {fact}.")
        else:
            notes.append(f"{names}: {fact}.")
    return notes


def _cautions(entries: list[Entry], masks: list[Mask], style: Style) -> list[str]:
    """Write each caution once, and name its analyses unless it holds for all."""
    about: dict[str, list[Entry]] = {}
    for entry, mask in zip(entries, masks, strict=True):
        own = masked_cautions(entry.cautions, mask) if style.min_cell or mask else entry.cautions
        for caution in own:
            about.setdefault(str(caution), []).append(entry)
    notes = []
    for text, who in about.items():
        names = ", ".join(full_label(entry, style.words) for entry in who)
        notes.append(text if len(who) == len(entries) else f"{names}: {text}")
    tested = (entry.heading for who in about.values() for entry in who if entry.interaction >= 0)
    doubted = dict.fromkeys(each for each in tested if each not in masked_tests(entries, masks))
    if doubted and style.layout != "columns":
        names = ", ".join(map(style.words.inside, doubted))
        notes.append(f"So the p-value for interaction may be too small for {names}.")
    return notes


def _sizes(entries: list[Entry], style: Style) -> list[str]:
    """Give each subgroup's rows and people. They are sums of what a mask may hide."""
    sizes: dict[str, list[str]] = {}
    for entry in () if style.min_cell else entries:
        if entry.is_subgroup and entry.record:
            size = size_words(replace(entry.record, n_clusters=None))
            level = own_label(entry, style.words)
            sizes.setdefault(style.words.inside(entry.heading), []).append(f"{level} ({size})")
    return [f"{heading}: {'; '.join(levels)}." for heading, levels in sizes.items()]


def footnotes(entries: list[Entry], masks: list[Mask], style: Style) -> list[str]:
    """Write the notes that every layout has."""
    hidden = {entry for entry, mask in zip(entries, masks, strict=True) if "effect" in mask}

    def facts(entry: Entry) -> str:
        if (record := entry.record) is None:
            return ""
        said = []
        if record.covariates:
            said.append(f"adjusted for {', '.join(map(style.words.inside, record.covariates))}")
        if record.weights:
            said.append("rates and estimates are weighted")
        if entry.unit:
            said.append(f"differences {difference_unit(entry, style.words)}")
        variance = variance_words(record, style.words, with_df=entry not in hidden)
        return "; ".join([*said, f"variance {variance}"])

    notes = ["CI, confidence interval.", *shared_notes(entries, facts, style)]
    failed = [entry for entry in entries if entry.failure]
    notes += [f"{full_label(e, style.words)} was not estimated. {e.failure}" for e in failed]
    notes += _sizes(entries, style) + _cautions(entries, masks, style)
    if style.layout == "columns" and any("death" in entry.contrasts for entry in entries):
        notes.append(DEATH_CAVEAT)
    notes += dict.fromkeys(each.remark for each in entries if each.remark and each not in hidden)
    if any(entry.absolute == "per person" for entry in entries):
        notes.append(KEY)
    if style.effectiveness and any(entry.scale == "ratio" for entry in entries):
        notes.append("Effectiveness is 100 \u00d7 (1 \u2212 ratio).")
    if any(masks):
        earlier = (entry.record.min_cell or 0 for entry in entries if entry.record)
        notes.append(FOOTNOTE.format(max([style.min_cell or 0, *earlier])))
    return notes
