"""All of a study's estimates in one flat table, masked as its report is."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import pandas as pd

from perrmodels.inference._record import Figure
from perrmodels.paper._effects_table import (
    contrast_words,
    difference_unit,
    effect_writers,
    rows_table,
)
from perrmodels.paper._study import Study
from perrmodels.paper._table_columns import Entry
from perrmodels.render._table import Table

_EFFECT = ["estimate", "ci_low", "ci_high", "std_err", "pvalue"]
_LIMITS = _EFFECT[:3]
_CELLS = [(group, period) for group in ("treated", "control") for period in ("prior", "post")]
_COUNTS = {"people": "people", "events": "raw_events", "time": "raw_time"}
_TEXTS = ["analysis", "heading", "kind", "planned", "model", "measure"]
_COLUMNS = [
    *_TEXTS,
    *_EFFECT,
    *(f"conventional_{name}" for name in _LIMITS),
    *(f"{quantity}_{group}_{period}" for quantity in _COUNTS for group, period in _CELLS),
    "time_unit",
    "note",
]


def estimates_frame(study: Study, roles: Mapping[Entry, str]) -> pd.DataFrame:
    """Give a row for each estimate. `roles` says what each of the protocol's own analyses is."""
    entries = [study.main, *study.others, *study.unplanned]
    rows = [_row(entry, study, roles.get(entry, entry.kind)) for entry in entries]
    frame = pd.DataFrame(rows, columns=_COLUMNS)
    if study.style.effectiveness:
        is_ratio = [entry.scale == "ratio" for entry in entries]
        percents = 100 * (1 - frame.loc[is_ratio, ["estimate", "ci_high", "ci_low"]].astype(float))
        names = ["effectiveness", "effectiveness_ci_low", "effectiveness_ci_high"]
        frame[names] = percents.set_axis(names, axis=1)
    return frame


def _row(entry: Entry, study: Study, kind: str) -> dict[str, Any]:
    mask, record, cells = study.masks.of(entry), entry.record, entry.cells
    row: dict[str, Any] = {"analysis": entry.label, "heading": entry.heading}
    row |= {"kind": "remedy" if kind == "own" else kind, "planned": entry not in study.unplanned}
    row["measure"] = f"{entry.effect_words} {difference_unit(entry, study.words)}".strip()
    row["model"] = record.method.name if record else None
    if effect := study.shown(entry):
        row |= asdict(effect) | {"note": entry.remark or None}
    elif entry.failure:
        row["note"] = f"Not estimated. {entry.failure}"
    elif "effect" in mask:
        row["note"] = f"Masked, since it could reveal a count below {study.style.min_cell}."
    if conventional := study.shown(entry, "conventional"):
        row |= {f"conventional_{name}": getattr(conventional, name) for name in _LIMITS}
    if cells is None or record is None:
        return row
    row["time_unit"] = None if record.method.is_binary else record.time_unit
    for place, cell in enumerate(cells.names):
        group, period = cell
        for quantity, held in _COUNTS.items():
            if quantity == "time" and record.method.is_binary:
                continue
            value = float(getattr(cells, held)[place])
            name = f"{quantity}_{group}_{'post' if period == 'all' else period}"
            row[name] = mask.get(Figure(quantity, cell)) or _plain(value)
    return row


def _plain(value: float) -> float:
    return int(value) if value.is_integer() else value


def as_csv(frame: pd.DataFrame) -> bytes:
    """Write the table so that a spreadsheet takes no user's name for a formula."""

    def as_text(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    text = frame.astype(object).map(as_text).to_csv(index=False, float_format="%.17g")
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def short_table(study: Study) -> Table:
    """Lay the estimates out for a terminal."""
    style = study.style
    writers = {k: write for k, write in effect_writers(style).items() if "needed" not in k}
    writers[f"Conventional {style.level}"] = partial(
        contrast_words, name="conventional", write=style.interval
    )
    entries = [entry for entry in (study.main, *study.others) if entry.kind != "absolute"]
    for entry in study.unplanned:
        heading = ": ".join(filter(None, ("Not planned", entry.heading)))
        entries.append(replace(entry, heading=heading))
    notes = [
        entry.remark for entry in study.unplanned if entry.kind == "own" and study.shown(entry)
    ]
    return rows_table(entries, study.masks_of(entries), style, writers, notes)
