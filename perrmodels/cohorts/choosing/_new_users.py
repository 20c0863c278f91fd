"""Find new users of a drug."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._linking import read_people, require_times
from perrmodels.cohorts._records import LinkedRecords, read_records
from perrmodels.cohorts._times import (
    length,
    limits_in_words,
    option_column,
    study_limits,
)
from perrmodels.cohorts.choosing._ages import Births, age_range
from perrmodels.cohorts.choosing._observation import period_at
from perrmodels.cohorts.choosing._people import People, as_people, with_columns
from perrmodels.cohorts.choosing._treatment_end import Supply, end_of_first_run
from perrmodels.cohorts.engines._engine_cut import Reach
from perrmodels.columns._dates import DateStyle, Times, is_typed, read_times
from perrmodels.columns._frames import as_frame, column
from perrmodels.columns._ids import Ids
from perrmodels.study._counts import Losses, Reason, each_once
from perrmodels.study._steps import NewUsers
from perrmodels.study._trail import TREATMENT_END, Names, believed, describing


def new_users(
    people: Any,
    prescriptions: Any,
    *,
    treated: Any,
    comparator: Any = None,
    washout: float,
    supply: str | float | None = None,
    grace: float = 0,
    missing_supply: float | None = None,
    born: str | None = None,
    ages: tuple[int | None, int | None] | None = None,
    study_start: Any = None,
    study_end: Any = None,
    death: str | None = None,
    id: str = "id",
    entry: str = "entry",
    exit: str = "exit",
    code: str = "code",
    time: str = "time",
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> People:
    """Find the new users of a drug: people whose first prescription follows a washout period.

    Parameters
    ----------
    people, prescriptions : pandas.DataFrame, polars.DataFrame or pyarrow.Table
        `people` has a row for each person, or for each of their periods of observation.
        `prescriptions` has a row for each prescription. If a person has several periods, the one
        that contains their first prescription is used; if they have no prescription, the longest is
        used. The prescriptions may also be a DuckDB relation, a Spark DataFrame, or a Parquet path.
    treated, comparator : code, or a list, Series or table of codes
        The codes of the drug, and of the active comparator if there is one. 1118084, 1118084.0 and
        "1118084" are the same code. A code that ends in ``*`` matches by prefix.
    washout : float
        The washout period: the least time between entry and the first prescription of either drug.
        It is in days if the times are dates.
    supply : str or float, optional
        The prescriptions' column with the days of supply, or one number for all. This adds the
        column ``treatment_end``. Give that to `Cohort.from_events` as ``post_end`` for an
        as-treated analysis. Treatment continues as long as each prescription comes before the
        earlier supply, plus `grace`, has run out. It ends when that runs out, or at the first
        prescription of the other drug if that is sooner. Leftover supply is not carried over (no
        stockpiling).
    grace : float
        The grace period: how long after the end of supply a person still counts as treated.
    missing_supply : float, optional
        The days of supply to assume where the recorded supply is missing, zero or negative. Without
        it, such a value is an error.
    born : str, optional
        The people's column with the date of birth, or the year, which is taken as 1 July. It adds
        ``age``: whole years at the first prescription.
    ages : (int or None, int or None), optional
        The youngest and the oldest age at the first prescription, both included. The untreated have
        no index time yet, so give `match` the same `born` and `ages`.
    study_start : date or float, optional
        The start of the study, such as the first day of the data extract. No observation starts
        before it, and it replaces a missing `entry`.
    study_end : date or float, optional
        The end of the study. No observation goes on after it, and it replaces a missing `exit`.
    death : str, optional
        The people's column with the time of death, missing if alive. A first prescription must
        come before it. It replaces a missing `exit`.
    id, entry, exit, code, time : str
        The columns for the person, in both tables; for the start and end of observation; and for
        the prescription's code and time.
    dayfirst : bool, optional
        Whether dates written as text put the day first. Needed only where both orders fit.
    date_format : str, optional
        A `strptime` format, such as "%Y%m%d", for dates that are not otherwise read.

    Returns
    -------
    People
        With a comparator, the people who start one of the two drugs before their exit. They have
        the columns ``treated`` and ``index_time``, and are ready for `propensity`. Without a
        comparator, everyone except the prevalent users. They have the column ``treated_at``, and
        are ready for `match`. The attribute ``left_out`` lists the other people, with the reasons.

    Examples
    --------
    >>> import perrmodels as pm
    >>> people = {"id": [1, 2, 3], "entry": 0, "exit": 900}
    >>> drugs = {"id": [1, 2, 3], "code": ["A1", "B", "A2"], "time": [400, 500, 20]}
    >>> users = pm.new_users(people, drugs, treated="A*", comparator="B", washout=365)
    >>> users["treated"].tolist(), users.left_out["id"].tolist()
    ([1, 0], [3])
    """
    frame = as_frame(people, "people")
    ids, compared = read_people(frame, id, repeats=True), comparator is not None
    kinds = {"treated": treated} | ({"comparator": comparator} if compared else {})
    style, ages = DateStyle(dayfirst, date_format), age_range(ages, born)

    def reach() -> Reach:
        # An engine always fetches a person's first record, so no more is needed for the index.
        bound = np.full(len(frame), np.inf if supply is None else -np.inf)
        return Reach(read_times([column(frame, entry, "entry")], style), bound, -bound)

    extra = {"supply": supply} if isinstance(supply, str) else None
    records = read_records(prescriptions, "prescriptions", ids, time, reach, code, kinds, extra)
    if compared and (records.kinds["treated"] & records.kinds["comparator"]).any():
        raise DataError(
            "Some prescriptions have a code of both treated= and comparator=. Remove such codes "
            "from one of the two lists."
        )
    columns = {"entry": column(frame, entry, "entry"), "exit": column(frame, exit, "exit")}
    columns |= option_column("study_start", study_start) | option_column("study_end", study_end)
    died = {} if death is None else {"death": column(frame, death, "death")}
    seen = _Observed.of(ids, columns | died | {"time": records.time}, records, style)
    least = length("washout", washout, seen.clock.in_days, or_zero=True)
    lasts = Supply.of(supply, grace, missing_supply, seen.clock.in_days)

    faults, births = seen.faults(least, compared=compared), None
    if born is not None:
        latest = np.fmin(seen.times["exit"], seen.index[ids.codes])
        births = Births.of(frame, born, ids, seen.clock, latest, style, list(columns.values()))
        births = births.take(seen.rows)
    if births is not None and ages is not None:
        of_age, too_old = births.span(ages)
        faults[Reason("no date of birth")] = ~births.is_known & ~np.isnan(seen.index)
        faults[Reason("outside the range of ages")] = (seen.index < of_age) | (
            seen.index >= too_old
        )
    losses = Losses.first_of(each_once(ids), faults)
    kept = np.flatnonzero(~np.logical_or.reduce(list(faults.values())))
    if not len(kept):
        commonest = losses.reasons[int(np.bincount(losses.why).argmax())]
        raise DataError(
            f"Nobody is a new user; most often: {commonest.label}. Check the codes, the washout "
            "and the dates."
        )
    seen.warn_of_one_day(kept, ids)
    kept = kept[np.argsort(seen.rows[kept])]

    rows, restored = seen.rows[kept], seen.clock.restored
    result = frame.iloc[rows].reset_index(drop=True)
    for role, limit, read in (("entry", study_start, seen.entry), ("exit", study_end, seen.end)):
        if date_format or limit is not None or not is_typed(columns[role]):
            result[columns[role].name] = restored(read[rows])
    added = {"treated": seen.is_treated[kept].astype(np.int64)} if compared else {}
    added["index_time" if compared else "treated_at"] = restored(seen.index[kept])
    if births is not None:
        added["age"] = births.take(kept).age_at(seen.index[kept])
    if lasts is not None:
        added[TREATMENT_END] = restored(seen.treatment_end(records, lasts, ids)[kept])
    result = with_columns(result, added, "new_users")

    limits = limits_in_words(seen.times, seen.clock)
    step = NewUsers(least, compared, limits, None if born is None else str(born), ages)
    if lasts is not None:
        step = replace(step, supply=lasts.column, usual_supply=lasts.usual, grace=lasts.grace)
    names = Names(id, "treated", "index_time") if compared else Names(id, None, "treated_at")
    trail = believed(frame, ids).then(step, ids, losses, matching=None)
    whose, groups = ids.take(rows), added.get("treated")
    trail = describing(trail, result, names, whose, groups, weighs=False, ends=step.has_end)
    return as_people(People, result, trail)


@dataclass(frozen=True)
class _Observed:
    """The periods of observation, and each person's first prescriptions.

    Attributes
    ----------
    entry, end
        For each row of people, its bounds within the limits of the study.
    firsts
        For each drug, each person's first prescription, or NaN.
    rows
        Each person's period: the one that holds their first prescription of either drug.
    """

    times: dict[str, Floats]
    clock: Times
    entry: Floats
    end: Floats
    firsts: Floats
    rows: Ints
    undated: Bools

    @classmethod
    def of(
        cls, ids: Ids, columns: dict[str, pd.Series], records: LinkedRecords, style: DateStyle
    ) -> "_Observed":
        clock = read_times(list(columns.values()), style)
        times = dict(zip(columns, clock.values, strict=True))
        (first, last), entry, end = study_limits(times), times["entry"], times["exit"]
        # A period that lies outside the study is cut to zero length, so that it is not refused as
        # ending before it begins.
        if not np.isnan(last):
            end = np.fmin(end, np.fmax(last, entry))
        if "death" in times:
            end = np.where(np.isnan(end), times["death"], end)
        if not np.isnan(first):
            entry = np.fmax(entry, np.fmin(first, end))
        require_times([columns["entry"], columns["exit"]], [entry, end], limited=True)
        firsts = np.full((2, ids.count), np.nan)
        for earliest, rows in zip(firsts, records.kinds.values(), strict=False):
            np.fmin.at(earliest, records.owner[rows], times["time"][rows])
        undated = np.bincount(records.owner[np.isnan(times["time"])], minlength=ids.count) > 0
        rows = period_at(ids, entry, end, np.fmin(*firsts), in_days=clock.in_days)
        if undated.any():
            warn(f"Left out {counted(int(undated.sum()), 'person')} with an undated prescription.")
        return cls(times, clock, entry, end, firsts, rows, undated)

    @cached_property
    def index(self) -> Floats:
        return np.fmin(*self.firsts)

    @property
    def is_treated(self) -> Bools:
        return self.firsts[0] == self.index

    def faults(self, washout: float, *, compared: bool) -> dict[Reason, Bools]:
        """Mark those who are not new users, for each reason."""
        index, entry = self.index, self.entry[self.rows]
        end = np.fmin(self.end, self.times.get("death", np.nan))[self.rows]
        is_early = index - entry < washout - 4e-13 * np.abs(entry)
        return {
            Reason("a prescription with no date"): self.undated,
            Reason("no prescription of either drug"): compared & np.isnan(index),
            Reason("prescribed before entry or in the washout"): is_early,
            Reason("first prescribed outside observation"): compared & (index >= end),
            Reason("started both drugs at once"): self.firsts[0] == self.firsts[1],
        }

    def warn_of_one_day(self, kept: Ints, ids: Ids) -> None:
        """Name those of the people `kept` whose group rests only on a time of day."""
        days = np.floor(self.firsts)
        both = np.isin(ids.codes, kept[days[0, kept] == days[1, kept]])
        if self.clock.in_days and both.any():
            warn(
                f"{ids.listed(both)} started both drugs on one day, and are in the group of the "
                "drug with the earlier time of day. To leave such people out, give the "
                "prescriptions' times as dates."
            )

    def treatment_end(self, records: LinkedRecords, supply: Supply, ids: Ids) -> Floats:
        """Return when each person stops their first drug, or starts the other."""
        owner, time = records.owner, self.times["time"]
        ends = time + supply.days(records.extra, owner, ids) + supply.grace
        is_own = (records.kinds["treated"] == self.is_treated[owner]) & ~np.isnan(time)
        if not is_own.all():
            owner, time, ends = owner[is_own], time[is_own], ends[is_own]
        other = np.where(self.is_treated, self.firsts[1], self.firsts[0])
        return np.fmin(end_of_first_run(owner, time, ends, ids.count), other)
