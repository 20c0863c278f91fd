"""Give rates, and their differences, per another amount of person-time."""

from dataclasses import replace

import numpy as np

from perrmodels.inference._record import Record
from perrmodels.paper._table_columns import Entry


def readable_per(entry: Entry) -> float | None:
    """Return the fit's own `per` if it has one, or else one that puts digits before the point."""
    record, cells = entry.record, entry.cells
    if record is None or cells is None:
        return None
    if record.per != 1 or entry.scale == "difference":
        return record.per
    # A unit that was chosen from a masked rate would reveal that rate's size.
    if record.time_unit == "person-years" or record.method.is_binary or record.masked:
        return 1000.0
    highest = np.max(cells.events / cells.time)
    return 1.0 if highest >= 10 else 1000.0 if highest >= 0.001 else 100_000.0


def record_per(record: Record, per: float | None) -> Record:
    """Rescale a fit's rates and contrasts. Its coefficients stay as they were fitted."""
    if per is None or per == record.per or not record.has_unit:
        return record
    if record.method.scale == "ratio":
        return replace(record, per=per)
    factor = per / record.per
    contrasts = {
        name: replace(each, value=factor * each.value, std_err=factor * each.std_err)
        for name, each in record.contrasts.items()
    }
    return replace(record, per=per, contrasts=contrasts)


def entry_per(entry: Entry, per: float | None) -> Entry:
    """Rescale an analysis. One with no record of its own is in the unit of its first source."""
    if entry.record is not None:
        old = entry.record
        new = record_per(old, per)
        entry = replace(entry, record=new)
    elif entry.sources and (source := entry.sources[0].record) and entry.absolute != "per person":
        old, new = source, record_per(source, per)
        entry = replace(entry, sources=(entry_per(entry.sources[0], per), *entry.sources[1:]))
    else:
        return entry
    if new is old or not entry.unit:
        return entry
    factor = new.per / old.per
    fields = "estimate", "std_err", "ci_low", "ci_high"
    contrasts = {
        name: replace(each, **{field: factor * getattr(each, field) for field in fields})
        for name, each in entry.contrasts.items()
    }
    label = entry.label.replace(old.rate_unit, new.rate_unit) if entry.absolute else entry.label
    return replace(entry, label=label, contrasts=contrasts, unit=new.rate_unit)
