"""Read a protocol's tables: each file once, and only the columns that some analysis needs."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning
from perrmodels._types import Bools
from perrmodels.cohorts._codes import matching_codes
from perrmodels.cohorts._linking import read_people, warn_of_a_run
from perrmodels.cohorts._records import warn_of_ids
from perrmodels.cohorts.engines._engine import Engine
from perrmodels.cohorts.engines._engine_cut import Reach, Wanted, cut
from perrmodels.cohorts.engines._engines import engine_of, is_for_duckdb
from perrmodels.columns._date_formats import with_dates
from perrmodels.columns._date_order import with_order_of
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.columns._values import is_numeric
from perrmodels.files._read_table import read_table
from perrmodels.protocol._inputs import Source


@dataclass(frozen=True)
class Dated:
    """The records of a `source` that have some `codes`, or all, and the names of their columns.

    `extra` is the column of supply, or that of the events' ends.
    """

    source: Source
    id: str
    time: str
    code: str
    codes: list[Any] | None
    extra: str | None = None

    @property
    def columns(self) -> dict[str, str]:
        """The columns to read, by their roles."""
        names = {"id": self.id, "time": self.time}
        if self.codes is not None:
            names["code"] = self.code
        return names if self.extra is None else names | {"extra": self.extra}


class Tables:
    """The people, and the records for some `uses`, each read when it is first needed."""

    def __init__(self, people: Source, design: dict[str, Any], uses: Sequence[Dated]) -> None:
        self._design, self._uses = design, uses
        self._read: dict[Any, pd.DataFrame] = {}
        self.everyone = self._whole(people)

    def records(self, use: Dated) -> pd.DataFrame:
        """Return a table that holds the records of a use, with the people's name for the id."""
        if all(map(_stays_in_an_engine, use.source.parts)):
            key = use.source, *use.columns.items()
            if key not in self._read:
                parts = [self._fetched(part, use) for part in use.source.parts]
                self._read[key] = _coded(_with_dates(_joined(parts), use.source), use.code)
        elif (key := (use.source,)) not in self._read:
            self._read[key] = _coded(self._whole(use.source), use.code)
        frame = self._read[key]
        columns = {name: frame[name] for role, name in use.columns.items() if role != "id"}
        return pd.DataFrame(columns | {self._design["id"]: frame[use.id]}, copy=False)

    def _whole(self, source: Source) -> pd.DataFrame:
        options = {k: v for k, v in source.options.items() if k not in ("columns", "date_format")}
        parts = []
        for part in source.parts:
            if isinstance(part, Path):
                with _naming(part):
                    parts.append(read_table(part, columns=source.wanted, **options))
            elif isinstance(part, pd.DataFrame):
                parts.append(part[source.wanted])
            else:
                raise DataError(
                    "Only records can stay in DuckDB or Spark, and only if all their parts do. "
                    "Give the people as a file or a data frame."
                )
        return _with_dates(_joined(parts), source)

    def _fetched(self, part: Any, use: Dated) -> pd.DataFrame:
        """Have an engine fetch the people's records, once for all uses of the same columns."""
        alike = [u for u in self._uses if u.source is use.source and u.columns == use.columns]
        listed = [code for each in alike for code in each.codes or ()]
        ids, levels = read_people(self.everyone, self._design["id"], repeats=True), []

        def choose(codes: pd.Series) -> Bools:
            levels.append(codes)
            # A code that no record has is told later, with the name of its outcome.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                place, marks = matching_codes(codes, {"codes": listed}, "records")
            return marks["codes"][place]

        def all_time() -> Reach:
            style = DateStyle(self._design["dayfirst"], self._design["date_format"])
            clock = read_times([self.everyone[self._design["entry"]]], style)
            return Reach(clock, np.full(len(ids.codes), -np.inf), np.full(len(ids.codes), np.inf))

        engine, wanted = (
            engine_of(part, "records"),
            Wanted(use.columns, choose if listed else None, is_whole=True),
        )
        assert isinstance(engine, Engine)
        found = cut(engine, "records", ids, wanted, all_time)
        warn_of_ids("records", ids, found.nameless, found.strangers > 0 and not len(found.owner))
        if found.strangers and len(found.owner) and len(use.source.parts) == 1:
            warn_of_a_run(ids, found.owner)
        columns = {use.id: ids.labels[found.owner]}
        columns[use.time] = with_order_of(found.time, found.others).array
        if levels:
            columns[use.code] = levels[0].array[found.code]
        if use.extra is not None and found.extra is not None:
            columns[use.extra] = found.extra.array
        return pd.DataFrame(columns, copy=False)


def _stays_in_an_engine(part: Any) -> bool:
    if isinstance(part, Path):
        return is_for_duckdb(part)
    return not isinstance(part, pd.DataFrame)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot read {path.name}. {error}") from None


def _with_dates(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    form = source.options.get("date_format")
    if isinstance(form, dict):
        form = {name: each for name, each in form.items() if name in frame or not source.has(name)}
    return with_dates(frame, form) if form else frame


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Put the parts end to end, with no digit lost where a column's type differs."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    columns = {}
    for name in parts[0].columns:
        pieces = [part[name] for part in parts]
        if len({piece.dtype for piece in pieces}) > 1:
            # One missing value makes floats of a part's integers, which would round long codes.
            are_whole = all(is_numeric(p) and (p.dropna() % 1 == 0).all() for p in pieces)
            are_exact = all(p.dtype.kind != "f" or not (p.abs() >= 2**53).any() for p in pieces)
            pieces = [p.astype("Int64" if are_whole and are_exact else object) for p in pieces]
        columns[name] = pd.concat(pieces, ignore_index=True)
    return pd.DataFrame(columns, copy=False)


def _coded(frame: pd.DataFrame, code: str) -> pd.DataFrame:
    """Make categories of text and of the codes, so that no outcome has to sort them out again."""
    columns = dict(frame.items())
    for name, values in columns.items():
        kinds = "OUiu" if name == code else "OU"
        if values.dtype.kind in kinds and values.dtype != "category":
            codes, levels = pd.factorize(values)
            columns[name] = pd.Series(pd.Categorical.from_codes(codes, levels), values.index)
    return pd.DataFrame(columns, copy=False)
