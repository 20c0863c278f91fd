"""Have an engine cut records down to the study's people, codes and times.

The engine makes no decisions. Ids and codes are interpreted here in Python, from their distinct
values. Times are filtered with a margin. For the records that are not fetched, the engine returns
counts and a few examples, called witnesses.
"""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from perrmodels._errors import DataError, DataWarning
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._linking import link_some
from perrmodels.cohorts.engines._engine import Engine
from perrmodels.columns._date_order import DATE_LENGTH
from perrmodels.columns._dates import Times
from perrmodels.columns._frames import as_frame, column
from perrmodels.columns._ids import Ids, read_ids

# The memory that one record needs while a cohort's rows are built.
_BYTES = 150
# The margin in days. It is more than a time zone, or rounding to dates, can move a time.
_SPARE = 2
_FIRST_DAY, _LAST_DAY = -719_000, 2_932_000
_TEXT = (pa.string(), pa.large_string(), pa.string_view())

_DISTINCT = """
SELECT {column} AS v, COUNT(*) AS n, COUNT(*) OVER () AS size FROM {source} GROUP BY {column}
"""
# Each part can be answered from a Parquet file's statistics, or from its first rows.
_TOTALS = """
SELECT (SELECT COUNT(*) FROM {source}) AS n,
    (SELECT COUNT(*) FROM {source} WHERE c0 IS NULL) AS nameless,
    COALESCE(
        (SELECT MAX(c1) FROM (SELECT c1 FROM {source} WHERE {timed} LIMIT 1)),
        (SELECT MAX(c1) FROM (SELECT c1 FROM {source} WHERE c1 IS NOT NULL LIMIT 1))
    ) AS v,
    1 AS size
"""
_CUT = """
WITH own AS (
    SELECT p.person, {code} AS code, r.c1 AS t, ({inside}) AS inside,
        {extra} AS extra
    FROM {source} r JOIN {{people}} p ON r.c0 = p.id
), moments AS (
    SELECT person, code, inside, extra, COUNT(*) AS n, MIN(t) AS first, MAX(t) AS last,
        {timed} AS timed
    FROM own GROUP BY person, code, inside, extra, {moment}
), found AS (
    SELECT person, code, inside, extra, CAST(SUM(n) AS BIGINT) AS n, COUNT(*) AS different,
        MIN(first) AS first, MAX(last) AS last, MAX(timed) AS timed
    FROM moments GROUP BY person, code, inside, extra, CASE WHEN inside THEN first END
)
SELECT person, code, CAST(inside AS INTEGER) AS inside, extra, n, different, first, last, timed,
    CAST(SUM(CASE WHEN inside THEN n ELSE 3 END) OVER () AS BIGINT) AS size
FROM found
"""
# With no limits of time there is nothing to count or to group, which saves most of the memory.
_WHOLE = """
SELECT CAST(p.person AS INTEGER) AS person, CAST({code} AS INTEGER) AS code, r.c1 AS t,
    {extra} AS extra, (SELECT COUNT(*) FROM {source} s JOIN {{people}} q ON s.c0 = q.id) AS size
FROM {source} r JOIN {{people}} p ON r.c0 = p.id
"""


@dataclass(frozen=True)
class Reach:
    """For each row of people, the times between which records can matter, on their `clock`.

    `by_day` is set if the caller counts the records outside those times. It says whether one
    person's records on one day count as one.
    """

    clock: Times
    low: Floats
    high: Floats
    by_day: bool | None = None


@dataclass(frozen=True)
class Wanted:
    """The user's columns by role: "id", "time", any "code", and then any one more.

    `choose` marks the codes to keep, and `keeps_codes` says that it matters which a record has.
    A last column "until" is a record's end, which may be in reach even if its start is not.
    """

    names: dict[str, Any]
    choose: Callable[[pd.Series], Bools] | None = None
    keeps_codes: bool = True
    # Whether to fetch the people's records of all times, and take only the zone from the reach.
    is_whole: bool = False

    @property
    def extra(self) -> int | None:
        """The place of the further column, if there is one."""
        return None if list(self.names)[-1] in ("time", "code") else len(self.names) - 1


@dataclass(frozen=True)
class Cut:
    """The records that came into memory, and counts of the others.

    Attributes
    ----------
    owner, time, code
        Those in reach, and then witnesses: each person's first and last beyond it, and one that has
        a time of day. A code is its place among the distinct ones.
    inside
        How many of them are in reach.
    beyond, different
        For each person, the records out of reach, and at how many different times.
    strangers, nameless
        The records of other people, and those with no id.
    others
        Times that show in what form the whole column is.
    extra
        The further column, for the records in reach.
    other_codes
        The records whose codes were not chosen, if any were.
    """

    owner: Ints
    time: pd.Series
    code: Ints
    inside: int
    beyond: Ints
    different: Ints
    strangers: int
    nameless: int
    others: pd.Series
    extra: pd.Series | None = None
    other_codes: int | None = None


def cut(
    engine: Engine,
    role: str,
    people: Ids,
    wanted: Wanted,
    reach: Callable[[], Reach],
) -> Cut:
    """Fetch the people's records that have the codes and are in reach."""
    header, names, choose = (
        pd.DataFrame(columns=engine.names),
        [*wanted.names.values()],
        wanted.choose,
    )
    for what, name in wanted.names.items():
        column(header, name, f"{what}, in the {role}")
    within = None
    # Errors in the people's times are reported later, when they are read with the records' times.
    with warnings.catch_warnings(action="ignore", category=DataWarning), suppress(DataError):
        within = reach()
    schema = engine.select(
        [engine.names.index(name) for name in names], within and within.clock.zone
    )
    kind, source = schema.field(1).type, "{records}"
    tables: dict[str, pa.Table] = {}

    def fetch(query: str, **more: pa.Table) -> pa.Table:
        found = engine.fetch(query, lambda size: _allow(size, role), **tables, **more)
        return pa.table(list(map(_plain, found.columns)), found.column_names)

    other_codes = None
    if choose is not None:
        codes = fetch(_DISTINCT.format(column="c2", source=source))
        is_chosen = choose(_series(codes["v"], names[2]))
        chosen, other_codes = (
            np.flatnonzero(is_chosen),
            int(codes["n"].to_numpy()[~is_chosen].sum()),
        )
        tables["codes"] = pa.table({"v": codes["v"].take(chosen), "code": chosen})
        source = "(SELECT a.*, code FROM {records} a JOIN {codes} ON c2 = v)"
    is_stamp = pa.types.is_timestamp(kind)
    timed = "c1 > CAST(c1 AS DATE)" if is_stamp else "FALSE"
    totals = fetch(_TOTALS.format(timed=timed, source=source))
    nameless, others = totals["nameless"][0].as_py(), totals["v"]
    if kind in _TEXT:
        # The records of all codes have many distinct times but few distinct dates, and the dates
        # are enough to show the order of day and month.
        shown = "c1" if choose is None else f"SUBSTR(TRIM(c1), 1, {DATE_LENGTH})"
        others = fetch(_DISTINCT.format(column=shown, source="{records}"))["v"]
    if pa.types.is_signed_integer(schema.field(0).type) and people.labels.dtype.kind == "i":
        ids, person = pa.array(people.labels), np.arange(people.count)
    else:
        seen = fetch(_DISTINCT.format(column="c0", source=source))

        def everyone() -> Ids:
            every = fetch(_DISTINCT.format(column="c0", source="{records}"))
            return read_ids(_series(every["v"], names[0]))

        person = link_some(people, read_ids(_series(seen["v"], names[0])), everyone)
        nameless = int(seen["n"].to_numpy()[person == -2].sum())
        ids, person = seen["v"].filter(person >= 0), person[person >= 0]
    extra = None if wanted.extra is None else schema.field(wanted.extra)
    code = "r.code" if choose is not None and wanted.keeps_codes else "0"
    if wanted.is_whole:
        query = _WHOLE.format(code=code, extra=f"r.{extra.name}" if extra else "0", source=source)
        found = fetch(query, people=pa.table({"id": ids, "person": person}))
        none, size = np.zeros(people.count, dtype=np.int64), len(found)
        time, others = (_series(_as_stored(each, kind), names[1]) for each in (found["t"], others))
        more = extra and _series(_as_stored(found["extra"], extra.type), names[-1])
        rows = found["person"].to_numpy(), time, found["code"].to_numpy()
        strangers = totals["n"][0].as_py() - nameless - size
        return Cut(*rows, size, none, none, strangers, nameless, others, more, other_codes)
    end = extra if "until" in wanted.names else None
    bounds, inside = _bounds(within, people, person, kind, end)
    by_day = is_stamp and within is not None and within.by_day
    counted = (
        "CASE WHEN NOT inside THEN CAST(t AS DATE) END, CASE WHEN inside THEN t END"
        if by_day
        else "t"
    )
    query = _CUT.format(
        code=code,
        extra="0" if extra is None else f"CASE WHEN {inside} THEN r.{extra.name} END",
        inside=inside,
        source=source,
        timed="MAX(t) FILTER (WHERE t > CAST(t AS DATE))" if is_stamp else "MAX(t)",
        moment=counted if within and within.by_day is not None else "CASE WHEN inside THEN t END",
    )
    found = fetch(query, people=pa.table({"id": ids, "person": person} | bounds))
    strangers = totals["n"][0].as_py() - nameless - int(found["n"].to_numpy().sum())
    if strangers < 0:
        raise DataError(
            f"The {role} changed between two readings, as a random sample does. Store them in a "
            "table first."
        )
    result = _laid_out(found, people.count, kind, names[1], (strangers, nameless), others)
    if extra is not None:
        values = found["extra"].take(_rows_inside(found))
        result = replace(result, extra=_series(_as_stored(values, extra.type), names[-1]))
    return replace(result, other_codes=other_codes)


def _bounds(
    reach: Reach | None, people: Ids, person: Ints, kind: pa.DataType, end: pa.Field | None
) -> tuple[dict[str, Any], str]:
    """Return each person's limits and the SQL condition. Ambiguous times are not filtered."""
    kinds = [kind] if end is None else [kind, end.type]
    if reach is None or not all(_can_be_cut(each, reach) for each in kinds):
        return {}, "TRUE"
    is_dated = reach.clock.dated
    low, high = np.full(people.count, np.inf), np.full(people.count, -np.inf)
    np.fmin.at(low, people.codes, reach.low)
    np.fmax.at(high, people.codes, reach.high)
    form = "CAST(r.{} AS DATE)" if is_dated else "CAST(r.{} AS DOUBLE)"
    time = form.format("c1")
    test = f"r.c1 IS NULL OR ({time} >= p.low AND {time} < p.high)"
    if end is not None:
        # A record that ends before it begins is fetched to be refused. All of a person's records at
        # one time are fetched together, so that duplicates can be merged.
        reaches = f"({form.format(end.name)} >= p.low AND {time} < p.high) OR r.{end.name} < r.c1"
        fetched = f"CASE WHEN {reaches} THEN 1 ELSE 0 END"
        test += f" OR MAX({fetched}) OVER (PARTITION BY p.person, {time}) = 1"
    if is_dated:
        days = np.clip([np.floor(low) - _SPARE, np.ceil(high) + _SPARE], _FIRST_DAY, _LAST_DAY)
        return dict(
            zip(
                ("low", "high"),
                days[:, person].astype(np.int64).astype("datetime64[D]"),
                strict=True,
            )
        ), test
    both = np.abs([low, high])
    spare = 1e-6 * both[np.isfinite(both)].max(initial=1e-300)
    return {
        "low": low[person] - spare,
        "high": high[person] + spare,
    }, f"{test} OR NOT ABS({time}) < 1e308"


def _can_be_cut(kind: pa.DataType, reach: Reach) -> bool:
    if getattr(kind, "tz", None) and (reach.by_day or reach.clock.zone is None):
        # The engine's days need not be those of the zone.
        return False
    if reach.clock.dated:
        return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return is_number and not reach.clock.elapsed


def _rows_inside(found: pa.Table) -> Ints:
    """Repeat each row that is in reach, once for each of the equal records that it stands for."""
    return np.repeat(np.arange(len(found)), found["n"].to_numpy() * found["inside"].to_numpy())


def _as_stored(values: Any, kind: pa.DataType) -> Any:
    return (
        values.cast(kind) if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) else values
    )


def _laid_out(
    found: pa.Table, people: int, kind: pa.DataType, name: Any, counts: tuple[int, int], others: Any
) -> Cut:
    person, code, inside, n, different = (
        found[each].to_numpy() for each in ("person", "code", "inside", "n", "different")
    )
    out = np.flatnonzero(inside == 0)
    rows = {"first": np.append(_rows_inside(found), out), "last": out}
    rows["timed"] = out[found["timed"].take(out).is_valid().to_numpy()]
    times = pa.chunked_array(
        [part for each, at in rows.items() for part in found[each].take(at).chunks],
        found["first"].type,
    )
    every = np.concatenate(list(rows.values()))
    beyond, apart = (
        np.bincount(person[out], each[out], people).astype(np.int64) for each in (n, different)
    )
    time, others = (_series(_as_stored(each, kind), name) for each in (times, others))
    return Cut(
        person[every].astype(np.intp),
        time,
        code[every],
        int(n @ inside),
        beyond,
        apart,
        *counts,
        others,
    )


def _plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Undo the layouts that an engine's settings may ask for, which Arrow cannot compute on."""
    kinds = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    if values.type in kinds:
        return values.cast(kinds[values.type])
    if pa.types.is_decimal(values.type) and values.type.bit_width < 128:
        return values.cast(pa.decimal128(values.type.precision, values.type.scale))
    return values


def _series(values: Any, name: Any) -> pd.Series:
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("s"))
    elif pa.types.is_interval(values.type):
        parts = [each or (0, np.nan, 0) for each in values.to_pylist()]
        months, days, nanoseconds = np.array(parts, dtype=float).reshape(-1, 3).T
        # DuckDB writes 30 days as a month.
        days += 30 * months
        return pd.Series(pd.to_timedelta(days + nanoseconds / 86_400e9, "D").round("us"), name=name)
    return as_frame(pa.table({"v": values}))["v"].rename(name)


def _allow(size: int, role: str) -> None:
    if size * _BYTES > (room := _memory()):
        raise DataError(
            f"The engine found {size:,} rows of the {role} to fetch, which need about "
            f"{size * _BYTES / 1e9:.1f} GB, and this machine has {room / 1e9:.1f}. Filter them to "
            "the study's codes, shorten the windows, or cast times that are text to dates."
        )


def _memory() -> float:
    limits = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
