"""Read (start, stop] rows, and reshape them for the Cox models."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted
from perrmodels._types import Bools, Floats, Ints
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.columns._frame_attrs import known_unit
from perrmodels.columns._frames import refuse_rows
from perrmodels.columns._ids import Ids
from perrmodels.columns._values import indicator, numbers
from perrmodels.samples._deaths import misplaced, read_deaths
from perrmodels.samples._follow_up import CLOSES, OPENS
from perrmodels.samples._formula import Formula
from perrmodels.samples._matrix import ModelMatrix, build_matrix, design_terms
from perrmodels.samples._misleading_terms import both_periods
from perrmodels.samples._reader import REUSED, Reader, Roles, check_design, warn_if_not_nested
from perrmodels.samples._sample import Sample
from perrmodels.samples._terms import Terms

# Times this close, relative to their size, are one time. The first is R's tolerance.
_ROUNDING = 1.5e-8
_LAST_DIGITS = 1e-13


@dataclass(frozen=True)
class Intervals(Sample):
    """Rows at risk on (start, stop], in order of person, period and time.

    Times are kept as ticks, which are places in the increasing array `clock`, so that every
    comparison after reading is exact. `restarts` says that each period has its own clock.

    The events on rows that were left out still count as history. If there are such rows, `missed`
    and `missed_in_period` count the events on a person's earlier ones, and `origin` is when each
    row's period really began. `death_matrix` has the columns of a model of death, if there is one.
    If time was taken out of the periods (holes), `opens` and `closes` are the bounds of each row's
    period.
    """

    enter: Ints
    leave: Ints
    clock: Floats = field(metadata={"by_row": False})
    restarts: bool
    missed: Ints | None = None
    missed_in_period: Ints | None = None
    origin: Floats | None = None
    death_matrix: ModelMatrix | None = None
    opens: Floats | None = None
    closes: Floats | None = None

    @property
    def start(self) -> Floats:
        """The time at which each row enters."""
        return self.clock[self.enter]

    @property
    def stop(self) -> Floats:
        """The time at which each row leaves."""
        return self.clock[self.leave]

    @property
    def person_time(self) -> Floats:
        """Each row's time at risk."""
        length = self.stop
        length -= self.start
        return length

    def firsts(self, *, by_period: bool) -> Bools:
        """Mark the first row of each person, or of each person's period."""
        codes = self.people.codes
        first = np.append(True, codes[1:] != codes[:-1])
        if by_period:
            first[1:] |= self.post[1:] != self.post[:-1]
        return first

    def earlier_events(self, *, by_period: bool) -> Ints:
        """Count the events on the person's earlier rows, or those in the same period."""
        seen = _before(self.events, self.firsts(by_period=by_period))
        missed = self.missed_in_period if by_period else self.missed
        return seen if missed is None else seen + missed

    def ends_at_first_events(self) -> bool:
        """Tell whether nobody is followed past an event, so that the periods' ends are unknown."""
        return not self.earlier_events(by_period=True).any()

    def retimed(self, start: Floats, stop: Floats) -> Self:
        """Put the rows on another clock."""
        enter, leave, clock = ticks(start, stop)
        unknown: dict[str, Any] = dict.fromkeys(("origin", "opens", "closes"))
        return replace(self, enter=enter, leave=leave, clock=clock, **unknown)

    def on_period_clock(self) -> Self:
        """Time each person's period from its own start."""
        first, start = self.firsts(by_period=True), self.start
        origin = self.origin if self.opens is None else self.opens
        if origin is None:
            origin = start[first][np.cumsum(first) - 1]
        moved = replace(self.retimed(start - origin, self.stop - origin), restarts=True)
        if self.closes is None:
            return moved
        return replace(moved, opens=np.zeros(len(self)), closes=self.closes - origin)

    def without_holes(self) -> Self:
        """Extend the rows over their whole periods, because people can still die in a hole."""
        if self.opens is None or self.closes is None:
            return self
        first, start = self.firsts(by_period=True), self.start
        stop = np.where(np.roll(first, -1), self.closes, np.roll(start, -1))
        return self.retimed(np.where(first, self.opens, start), stop)

    def index_times(self) -> tuple[Floats, Floats]:
        """Return each person's end of the prior period and start of the post one, or NaN."""
        codes, first = self.people.codes, self.firsts(by_period=True)
        ends, begins = np.full((2, self.people.count), np.nan)
        last_prior = np.append(first[1:], True) & (self.post == 0)
        first_post = first & (self.post == 1)
        if self.opens is None or self.closes is None:
            ends[codes[last_prior]] = self.clock[self.leave[last_prior]]
            begins[codes[first_post]] = self.clock[self.enter[first_post]]
        else:
            ends[codes[last_prior]] = self.closes[last_prior]
            begins[codes[first_post]] = self.opens[first_post]
        return ends, begins


def ticks(start: Floats, stop: Floats) -> tuple[Ints, Ints, Floats]:
    """Rank times, with one rank for times that differ only by rounding.

    Returns the ranks of `start` and of `stop`, and the time at each rank.
    """
    low, high = min(start.min(), stop.min()), max(start.max(), stop.max())
    if high - low <= 4 * len(start) and abs(low) < 2**53:
        # Whole days are their own ranks, which saves the sort.
        enter, leave = start.astype(np.intp), stop.astype(np.intp)
        if (enter == start).all() and (leave == stop).all():
            enter -= int(low)
            leave -= int(low)
            return enter, leave, np.arange(low, high + 1)
    (enter, starts), (leave, stops) = pd.factorize(start), pd.factorize(stop)
    times, place = np.unique(np.concatenate([starts, stops]), return_inverse=True)
    enter, leave = place[: len(starts)][enter], place[len(starts) :][leave]
    noise = _LAST_DIGITS * max(-low, high)
    tolerance = max(_ROUNDING * min(np.abs(times).mean(), high - low), noise)
    length = stop - start
    shortest = length.min(where=length > noise, initial=np.inf)
    for allowed in (min(tolerance, shortest / 2), noise):
        # Among millions of exact times, merging neighbours could shrink a real interval to nothing.
        # If it does, try again with the smaller tolerance.
        new = np.append(True, np.diff(times) > max(allowed, noise))
        merged = np.cumsum(new) - 1
        if not ((merged[enter] == merged[leave]) & (length > noise)).any():
            break
    return merged[enter], merged[leave], times[new]


def read_intervals(
    formula: Formula,
    data: Any,
    roles: Roles,
    *,
    model: str,
    style: DateStyle,
    restarts: bool = False,
    from_zero: bool = False,
    death: tuple[str, Formula | None] | None = None,
) -> Intervals:
    """Read rows of ``Surv(start, stop, event)``, or with `from_zero` of ``Surv(time, event)``.

    With `restarts` a person's two periods may overlap, as each has its own clock. `death` is
    the column of deaths that are to be modelled, with the formula of the death model, if any.
    """
    if len(formula.response) < 3 - from_zero:
        wanted = "Surv(start, stop, event)"
        if from_zero:
            wanted += " or Surv(time, event)"
        raise DataError(f"The left side of the formula for {model} must be {wanted}.")
    reader = Reader(formula, data, roles)
    person = reader.need_id(model)
    if roles.period is None and not reader.terms.holds(str(roles.treatment)):
        raise DataError(
            f"The formula must hold the treatment, {roles.treatment!r}. Add it, or name the right "
            "column with treatment=."
        )
    for fault in (
        both_periods(formula, reader.frame, reader.treated) if roles.period is None else ()
    ):
        reader.note(fault)
    *columns, outcome = map(reader.response, formula.response)
    events = _read_events(outcome, person)
    reader.lacking(outcome.name, events < 0)
    enter, leave, clock, unit = _read_spans(reader, columns, style)
    names = [str(values.name) for values in columns]
    known = (person.codes >= 0) & (enter >= 0)
    _refuse(
        person,
        known & (leave < enter),
        f"a {names[-1]!r} before the start of the interval",
        "Correct the times, or check their order in Surv(...).",
    )
    empty = (leave == enter) & (enter >= 0)
    _refuse(
        person,
        known & empty & (events == 1),
        "an event on an interval of zero length, where nobody is at risk",
        "Merge events at one time, or give the interval a length, such as half a day.",
    )
    death_terms = None if death is None else _read_death(reader, *death, leave, empty)
    reader.exclude(empty & (events == 0), "of zero length")
    rows = reader.complete_rows()
    sample = reader.sample(
        Intervals,
        rows,
        events,
        intercept=False,
        source={"time": names[-1], "unit": unit},
        enter=enter if rows is None else enter[rows],
        leave=leave if rows is None else leave[rows],
        clock=clock,
        restarts=restarts or len(columns) == 1,
    )
    check_design(sample)
    sample = _with_bounds(sample)
    if death is not None:
        sample = replace(sample, death_matrix=_death_matrix(sample, death_terms))
    if rows is not None and roles.period is not None:
        placed = np.flatnonzero(known & (reader.post >= 0) & ~empty)
        order = placed[np.lexsort((enter[placed], reader.post[placed], person.codes[placed]))]
        sample = _with_history(sample, order, person.codes, reader.post, events, clock[enter])
    return warn_if_not_nested(_in_order(sample, may_restart=from_zero and roles.period is not None))


def _with_bounds(sample: Intervals) -> Intervals:
    """Read where the periods begin and end, from the columns that a cohort with holes gives."""
    if not {OPENS, CLOSES} <= set(sample.source.frame.columns) or sample.source.period is None:
        return sample
    opens, closes = (numbers(sample.other_column(name, "the bounds")) for name in (OPENS, CLOSES))
    # A file may have kept only single precision.
    slack = 1e-6 * np.abs(sample.clock).max()
    start, stop = sample.start, sample.stop
    if ((opens <= start + slack) & (stop <= closes + slack)).all():
        return replace(sample, opens=np.minimum(opens, start), closes=np.maximum(closes, stop))
    return sample.noting(
        f"Some rows lie outside their {OPENS!r} and {CLOSES!r}, so these are not used, and the "
        "checks may misplace the index time. If you changed the time scale of the rows, change "
        "these two columns in the same way."
    )


def _read_death(
    reader: Reader, name: str, formula: Formula | None, leave: Ints, empty: Bools
) -> Terms | None:
    """Give the reader the deaths, and return the terms of their own formula."""
    person, period = reader.need_id("A model of death"), reader.roles.period
    reader.died = died = read_deaths(reader.frame, name)
    reader.lacking(name, died < 0)
    reader.check_right_side([name])
    _refuse(
        person,
        misplaced(died, person.codes, reader.post, leave) & (leave >= 0),
        f"a 1 in {name!r} before the person's last row, or before the index",
        "Mark only the row that ends in death. People must be alive at the index.",
    )
    _refuse(
        person,
        empty & (died == 1) & (person.codes >= 0),
        "a death on an interval of zero length",
        "Mark the row before it: one row may end in both an event and death.",
    )
    if formula is None:
        return None
    terms = Terms(formula, reader.frame, reader.roles.treatment, None)
    if barred := terms.reading(
        [str(period), name, *(v for part in reader.formula.response[1:] for v in part.variables)]
    ):
        raise DataError(
            f"death_terms cannot hold {barred[0].code}: death is modelled only after the index, "
            "and its covariates cannot be the period, or a row's own stop time or outcome."
        )
    for values in terms.raw_columns():
        reader.lacking(values.name, values.isna().to_numpy())
    return terms


def _death_matrix(sample: Intervals, terms: Terms | None) -> ModelMatrix:
    treatment = str(sample.source.treatment)
    columns = [column for column in sample.matrix.columns() if not column.post]
    if terms is not None:
        own = design_terms(treatment if terms.holds(treatment) else None, None, intercept=False)
        columns = own + terms.columns(sample.rows)
    return build_matrix(columns, sample.treated, sample.post)


def _with_history(
    sample: Intervals, order: Ints, person: Ints, post: Ints, events: Ints, start: Floats
) -> Intervals:
    """Record the history that is in the rows left out. `order` sorts all rows with times."""
    lost = events == 1
    lost[sample.rows] = False
    new_person = np.diff(person[order], prepend=-1) != 0
    new_period = new_person | (np.diff(post[order], prepend=0) != 0)
    place = np.empty(len(events), dtype=np.intp)
    place[order] = np.arange(len(order))
    kept = place[sample.rows]
    return replace(
        sample,
        missed=_before(lost[order], new_person)[kept],
        missed_in_period=_before(lost[order], new_period)[kept],
        origin=start[order[new_period]][np.cumsum(new_period) - 1][kept],
    )


def _before(events: Any, first: Bools) -> Ints:
    """Count the events on earlier rows, since the last row that is `first`."""
    before = np.cumsum(events, dtype=np.intp) - events
    return before - np.maximum.accumulate(np.where(first, before, 0))


def _read_events(outcome: pd.Series, person: Ids) -> Ints:
    try:
        return indicator(outcome, "outcome")
    except DataError as error:
        codes = pd.to_numeric(outcome.astype(object), errors="coerce")
        odd = (codes.notna() & ~codes.isin([0, 1])).to_numpy() & (person.codes >= 0)
        whose = f" The rows belong to {person.listed(odd)}." if odd.any() else ""
        raise DataError(f"{error}{whose}") from None


def _read_spans(
    reader: Reader, columns: list[pd.Series], style: DateStyle
) -> tuple[Ints, Ints, Floats, str | None]:
    """Return the ticks (-1 where a time is missing), the clock, and its unit if known."""
    times = read_times(columns, style)
    if len(columns) == 1 and times.dated:
        raise DataError(
            f"Surv(time, event) needs a length of follow-up, but {columns[0].name!r} holds dates. "
            "Use Surv(start, stop, event)."
        )
    absent = np.zeros(len(reader.frame), dtype=bool)
    for values, read in zip(columns, times.values, strict=True):
        if not np.isfinite(read).all():
            refuse_rows(
                values,
                np.isinf(read),
                "must be finite",
                "Give follow-up an end, such as the end of the study.",
            )
            reader.lacking(values.name, np.isnan(read))
            absent |= np.isnan(read)
    start, stop = times.values if len(columns) == 2 else (np.zeros(len(absent)), times.values[0])
    name = str(columns[-1].name)
    unit = (
        "person-days"
        if times.in_days
        else known_unit(reader.frame, name, stop - start, "person-days")
    )
    if not absent.any():
        return *ticks(start, stop), unit
    enter, leave = np.full((2, len(absent)), -1)
    clock = np.zeros(0)
    if not absent.all():
        enter[~absent], leave[~absent], clock = ticks(start[~absent], stop[~absent])
    return enter, leave, clock, unit


def _in_order(sample: Intervals, *, may_restart: bool) -> Intervals:
    """Sort the rows, and refuse a person's rows that overlap or have their periods swapped."""
    spell = sample.people.codes
    if sample.restarts:
        spell = 2 * spell + sample.post
    key = spell * len(sample.clock)
    key += sample.enter
    if (key[1:] < key[:-1]).any():
        sample = sample.take(np.argsort(key))
    follows = ~sample.firsts(by_period=sample.restarts)
    overlaps = follows & np.append(False, sample.enter[1:] < sample.leave[:-1])
    clock = "the clock must run on through the index time, without restarting"
    if may_restart:
        clock = "pass clock='period' if the clock restarts at the index time"
    _refuse(
        sample.people,
        overlaps,
        "an interval that overlaps another of theirs",
        f"Remove repeated rows{'' if sample.restarts else '; ' + clock}. {REUSED}",
    )
    _refuse(
        sample.people,
        follows & np.append(False, sample.post[1:] < sample.post[:-1]),
        "a prior row after a post row",
        f"Check the coding of {sample.source.period!r}; {clock}.",
    )
    return sample


def _refuse(person: Ids, rows: Bools, fault: str, advice: str) -> None:
    if rows.any():
        count = counted(int(rows.sum()), "row")
        raise DataError(f"Found {fault}, in {count} of {person.listed(rows)}. {advice}")
