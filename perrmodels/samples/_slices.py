"""Read a binary outcome in consecutive slices of time, and give each slice its lag."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._notes import Count, Note
from perrmodels._types import Bools, Floats, Ints
from perrmodels.columns._frames import as_frame, column, refuse_rows
from perrmodels.columns._ids import Ids
from perrmodels.columns._values import Role, indicator, numbers
from perrmodels.samples._follow_up import Spells
from perrmodels.samples._formula import Formula
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._matrix import Column
from perrmodels.samples._reader import REUSED, Reader, Roles
from perrmodels.samples._sample import Sample
from perrmodels.study._groups import read_indicator

LAG = "lag"


def read_slices(formula: Formula, data: Any, roles: Roles, time: str, initial: str) -> Sample:
    """Read the rows, in order of person and slice. `post` marks those that have no lag."""
    frame = _with_indicators(as_frame(data), formula, roles)
    reader = Reader(formula, frame, replace(roles, treatment=None, period=None))
    person = reader.need_id("DRIM")
    outcome = reader.outcome("0 or 1")
    events = indicator(outcome, "outcome")
    values = column(frame, time, "time")
    slices = numbers(values)
    refuse_rows(
        values,
        np.isinf(slices) | (slices > np.floor(slices)),
        "must number the slices with whole numbers",
        "Consecutive slices differ by 1, as in Cohort.slices.",
    )
    reader.lacking(outcome.name, events < 0)
    reader.lacking(time, np.isnan(slices))
    order, lag, opening, is_opening = _history(person, slices, events)
    if (lag < 0).all():
        raise DataError(
            f"No slice follows another: consecutive values of {time!r} must differ by 1."
        )
    known = np.zeros(len(frame), dtype=bool)
    known[order] = True
    if initial == "condition":
        reader.exclude(is_opening)
        reader.exclude(known & (lag < 0), "with no lag, since the slice before is missing")
    elif restarts := int(np.count_nonzero(known & (lag < 0) & ~is_opening)):
        reader.notes.append(
            Note.of(
                "After a missing slice there is no lag: ",
                Count(restarts, "row"),
                " count as first slices.",
            )
        )
    rows = reader.complete_rows()
    covariates = reader.terms.columns(rows)
    sample = reader.sample(Sample, rows, events, intercept=True, source={}, covariates=False)
    if rows is not None:
        order = order[np.isin(order, rows, kind="table")]
    if (order[1:] < order[:-1]).any():
        places = order if rows is None else rows.searchsorted(order)
        sample = sample.take(places)
        covariates = [c if c.part is None else replace(c, part=c.part[places]) for c in covariates]
    (intercept,) = sample.matrix.columns()
    columns = [intercept, Column(LAG, (lag[order] == 1).astype(np.float64), term=""), *covariates]
    first = lag[order] < 0
    if initial == "condition":
        columns.insert(2, Column("initial", opening[order].astype(np.float64), term=""))
    elif first.any():
        columns.append(Column("first", post=True))
        varying = [c for c in covariates if c.part is not None and np.ptp(c.part[first])]
        columns += [replace(c, name=f"first:{c.name}", post=True) for c in varying]
    if clash := {c.name for c in covariates} & {LAG, "initial", "first", "sigma"}:
        raise DataError(f"DRIM makes its own term {clash.pop()!r}. Leave it out, or rename yours.")
    return replace(sample, post=first.view(np.int8)).with_columns(columns)


def slices_of(sample: Intervals, count: int) -> tuple[pd.DataFrame, float]:
    """Cut a typical period into `count` slices. Returns the rows for DRIM, and the width."""
    sample = _without_waits(sample)
    first = sample.firsts(by_period=True)
    first[1:] |= sample.enter[1:] != sample.leave[:-1]
    heads, had = np.flatnonzero(first), sample.events == 1
    begin, end = (
        sample.clock[sample.enter[heads]],
        sample.clock[sample.leave[np.append(heads[1:], 0) - 1]],
    )
    tolerance = 1e-12 * np.abs(sample.clock).max()
    owner, post = sample.people.codes[heads], sample.post[heads]
    spells = Spells(
        owner, post, begin, end, (np.cumsum(first) - 1)[had], sample.stop[had], tolerance
    )
    width = float(np.median(np.bincount(owner, end - begin))) / (2 * count)
    if (sample.clock == np.floor(sample.clock)).all():
        # Otherwise some slices would hold one more whole day than others.
        width = max(float(np.floor(width)), 1.0)
    anchor = np.where(post == 1, begin, end)
    spell, number, event, _ = spells.slices(width, anchor)
    start = anchor[spell] + number * width
    joined = np.append(
        False,
        (owner[spell][1:] == owner[spell][:-1]) & (np.abs(np.diff(start) - width) <= 4 * tolerance),
    )
    frame = pd.DataFrame(
        {
            "id": owner[spell],
            "cluster": sample.clusters.codes[heads][spell],
            "slice": np.cumsum(2 - joined[: len(spell)]),
            "event": event,
            "treated": sample.treated[heads][spell],
            "post": post[spell],
            "start": start,
        }
    )
    return frame, width


def _without_waits(sample: Intervals) -> Intervals:
    """Close the holes that follow events, as repeat windows and hospital stays do.

    Otherwise every event would end a spell, and no slice would ever follow one with an event.
    """
    first, start, stop = sample.firsts(by_period=True), sample.start, sample.stop
    waits = np.append(0, (start[1:] - stop[:-1]) * sample.events[:-1]) * ~first
    if sample.opens is None or not waits.any():
        return sample
    period, waited = np.cumsum(first) - 1, np.cumsum(waits)
    # In both periods the rows move towards the index, so that the index stays in place.
    ends = np.append(np.flatnonzero(first)[1:], 0) - 1
    moved = waited - np.where(sample.post == 1, waited[first][period], waited[ends][period])
    return sample.retimed(start - moved, stop - moved)


def _history(person: Ids, slices: Floats, events: Ints) -> tuple[Ints, Ints, Ints, Bools]:
    """Return the order of the rows, their lags, and each person's first outcome and first row.

    A lag is -1 where the previous slice is missing. Rows with no id, slice or outcome are not in
    the order.
    """
    order = np.flatnonzero((person.codes >= 0) & ~np.isnan(slices))
    order = order[np.lexsort((slices[order], person.codes[order]))]
    codes, slices, had = person.codes[order], slices[order], events[order]
    repeated = (codes[1:] == codes[:-1]) & (slices[1:] == slices[:-1])
    if repeated.any():
        raise DataError(
            f"{person.listed(order[1:][repeated])} have more than one row for a slice. Keep one, "
            f"with 1 if there was any event. {REUSED}"
        )
    if (had < 0).any():
        order, codes, slices, had = (values[had >= 0] for values in (order, codes, slices, had))
    heads = np.flatnonzero(np.diff(codes, prepend=-1))
    lag, opening = np.full((2, len(events)), -1, dtype=np.int8)
    lag[order[1:]] = np.where(np.diff(slices) == 1, had[:-1], -1)
    lag[order[heads]] = -1
    opening[order] = np.repeat(had[heads], np.diff(heads, append=len(order)))
    is_opening = np.zeros(len(events), dtype=bool)
    is_opening[order[heads]] = True
    return order, lag, opening, is_opening


def _with_indicators(frame: pd.DataFrame, formula: Formula, roles: Roles) -> pd.DataFrame:
    """Code the design columns as 0/1 if the formula has them. Here they are only covariates."""
    used = {part.bare for term in formula.terms for part in term}
    named: list[tuple[Any, Role, Any]] = [
        (roles.treatment, "treatment", roles.treated_value),
        (roles.period, "period", roles.post_value),
    ]
    for name, role, one in named:
        if name in used:
            read = read_indicator(frame, name, role, one)
            frame = frame.copy(deep=False)
            frame[name] = np.where(read < 0, np.nan, read)
        elif one is not None:
            raise DataError(
                f"A level is given for {name!r}, but the formula does not hold it. Add it to the "
                "formula, or leave the level out."
            )
    return frame
