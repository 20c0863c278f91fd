"""Read rows of counts, rows of binary outcomes, and published tables."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._notes import Count
from perrmodels._options import positive
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.columns._durations import durations, is_duration
from perrmodels.columns._frame_attrs import DAYS_PER_YEAR, known_unit
from perrmodels.columns._frames import column, refuse_rows
from perrmodels.columns._values import indicator
from perrmodels.samples._formula import Formula
from perrmodels.samples._matrix import build_matrix, design_terms
from perrmodels.samples._reader import (
    REUSED,
    Reader,
    Roles,
    check_design,
    kept,
    warn_if_not_nested,
)
from perrmodels.samples._sample import GROUPS, PERIODS, Counts, Source


def read_counts(
    formula: Formula,
    data: Any,
    roles: Roles,
    exposure: str | None,
    order: str | None = None,
    style: DateStyle | None = None,
) -> Counts:
    """Read rows of events and person-time, and the column of times that gives their `order`."""
    reader = Reader(formula, data, roles)
    outcome = reader.outcome("a count")
    events = reader.amounts(outcome)
    if (events > np.floor(events)).any():
        reader.note(
            f"{outcome.name} has values that are not whole numbers; they count as events without "
            "rounding."
        )
    unit = None
    if exposure is None:
        time = np.ones(len(events))
        reader.note("There is no exposure=, so every row counts as one unit of person-time.")
    else:
        values = column(reader.frame, exposure, "exposure")
        if is_duration(values):
            years, unit = durations([values])[0] / DAYS_PER_YEAR, "person-years"
            values = pd.Series(years, values.index, name=values.name)
        time = reader.amounts(values, " It is the person-time itself, and not its logarithm.")
        unit = unit or known_unit(reader.frame, exposure, time, "person-years")
        reader.check_right_side(times=[exposure])
        if re.match(r"(log|ln)([_. A-Z(]|t$|time|exp|py)|offset$", str(exposure)):
            reader.note(f"exposure={exposure!r} is taken as person-time, not as its logarithm.")
        refuse_rows(
            values,
            (time == 0) & (events > 0),
            "must be above zero in a row with events",
            "Events need person-time. Correct the time, or move the events to a row that has some.",
        )
        reader.exclude((time == 0) & (events == 0), "with no person-time and no events")
    moment = None
    if order is not None:
        (moment,) = read_times([column(reader.frame, order, "time")], style or DateStyle()).values
        reader.lacking(order, ~np.isfinite(moment))
    rows = reader.complete_rows()
    moment = None if moment is None else kept(moment, rows)
    source = {"time": exposure, "unit": unit}
    sample = reader.sample(
        Counts,
        rows,
        events,
        intercept=True,
        source=source,
        exposure=kept(time, rows),
        moment=moment,
    )
    check_design(sample)
    if len(sample) <= 4 and sample.cluster is None:
        return replace(sample, source=replace(sample.source, is_table=True))
    if sample.cluster is None:
        return sample.noting(
            "There is no id=, so the rows are treated as independent Poisson counts. Standard "
            "errors can then be three times too small. Pass id= with the column that identifies "
            "the person."
        )
    return warn_if_not_nested(sample)


def read_binary(formula: Formula, data: Any, roles: Roles) -> Counts:
    """Read a 0/1 outcome for each person and period. It may be missing in the post period."""
    reader = Reader(formula, data, roles)
    person = reader.need_id("PERR_RR")
    outcome = reader.outcome("0 or 1")
    events = indicator(outcome, "outcome")
    known = (person.codes >= 0) & (reader.post >= 0)
    key = np.where(known, 2 * person.codes + reader.post, 2 * person.count)
    repeated = known & (np.bincount(key)[key] > 1)
    if repeated.any():
        raise DataError(
            f"{person.listed(repeated)} have more than one row in a period, and PERR_RR takes one "
            "outcome for each person and period. Combine those rows into one, or use PERR. "
            f"{REUSED}"
        )
    # Dropout is part of the design, and the summary counts it.
    reader.exclude((events < 0) & (reader.post == 1))
    reader.lacking(outcome.name, events < 0)
    rows = reader.complete_rows()
    ones = np.ones(len(events) if rows is None else len(rows))
    sample = reader.sample(
        Counts, rows, events.astype(np.float64), intercept=True, source={}, exposure=ones
    )
    check_design(sample)
    return warn_if_not_nested(sample)


def completers(sample: Counts, *, warning: bool = True) -> Counts:
    """Leave out the people who have no post-period outcome."""
    person = sample.people
    completed = np.zeros(person.count, dtype=bool)
    completed[person.codes[sample.post == 1]] = True
    if completed.all():
        return sample
    treated = int(person.spread(sample.treated)[~completed].sum())
    controls = int((~completed).sum()) - treated
    sample = sample.take(completed[person.codes])
    check_design(sample)
    return sample.noting(
        "Left out ",
        Count(treated + controls, "person"),
        " with no post-period outcome: ",
        Count(treated),
        " treated, ",
        Count(controls),
        " controls.",
        warning=warning,
    )


def read_cells(cells: Sequence[Any], *, binary: bool, unit: str | None = None) -> Counts:
    """Read the four cells of a table: treated before control, and prior before post."""
    top, bottom = ("cases", "people") if binary else ("events", "person-time")
    events, time = np.zeros(4), np.zeros(4)
    names = [f"{group}_{period}" for group in GROUPS for period in PERIODS]
    for i, (name, cell) in enumerate(zip(names, cells, strict=True)):
        if not isinstance(cell, tuple | list | np.ndarray | pd.Series) or len(cell) != 2:
            raise DataError(f"{name} must be a pair ({top}, {bottom}), not {cell!r}.")
        count, size = cell
        events[i] = positive(f"The {top} in {name}", count, or_zero=True)
        time[i] = positive(f"The {bottom} in {name}", size)
        if binary and count > size:
            raise DataError(f"{name} has more cases ({count}) than people ({size}).")
    treated, post = np.array([[1, 1, 0, 0], [0, 1, 0, 1]], dtype=np.int8)
    frame = pd.DataFrame({"treated": treated, "post": post})
    formula, unit = f"{top} ~ treated * post", None if unit is None else str(unit)
    sample = Counts(
        source=Source(frame, formula, top, "treated", "post", unit=unit, is_table=True),
        notes=(),
        rows=None,
        matrix=build_matrix(design_terms("treated", "post", intercept=True), treated, post),
        treated=treated,
        post=post,
        events=events,
        weights=None,
        person=None,
        cluster=None,
        strata=None,
        exposure=time,
    )
    if (events > np.floor(events)).any():
        return sample.noting(f"Some {top} are not whole numbers. Each pair is ({top}, {bottom}).")
    return sample
