"""Read a table of dated records for some people, with only the codes that are wanted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import counted, warn
from perrmodels._types import Bools, Ints
from perrmodels.cohorts._codes import matching_codes
from perrmodels.cohorts._linking import link_some
from perrmodels.cohorts.engines._engine import Engine
from perrmodels.cohorts.engines._engine_cut import Reach, Wanted, cut
from perrmodels.cohorts.engines._engines import engine_of
from perrmodels.columns._date_order import with_order_of
from perrmodels.columns._frames import as_frame, column
from perrmodels.columns._ids import Ids, read_ids


@dataclass(frozen=True)
class LinkedRecords:
    """Records, each with its `owner` among the people, its time, and the `kinds` that it is of.

    `time` keeps, as unused categories, any dates from the other rows that show whether the day or
    the month comes first.
    """

    owner: Ints
    time: pd.Series
    kinds: dict[str, Bools]
    extra: pd.Series | None = None


def read_records(
    table: Any,
    role: str,
    people: Ids,
    time: str,
    reach: Callable[[], Reach],
    code: str | None = None,
    kinds: Mapping[str, Any] | None = None,
    extra: Mapping[str, str] | None = None,
) -> LinkedRecords:
    """Keep the records of the people that are of any of the `kinds`, which each list codes.

    An engine need not fetch the records out of `reach`, except each person's first and last.
    `extra` names one more column, by its role; an engine fetches it only for the records in reach.
    """
    names = (
        {"id": people.name, "time": time} | ({"code": code} if kinds else {}) | dict(extra or {})
    )
    if (engine := engine_of(table, role)) is not None:
        return _from_engine(engine, role, people, names, reach, kinds)
    frame = as_frame(table, role)
    columns = {what: column(frame, name, f"{what}, in the {role}") for what, name in names.items()}
    ids, times, more = columns["id"], columns["time"], columns[[*names][-1]] if extra else None
    marks: dict[str, Bools] = {}
    everyone, all_times = ids, times
    if kinds is not None:
        place, marks = matching_codes(columns["code"], kinds, role)
        rows = np.flatnonzero(np.logical_or.reduce(list(marks.values()))[place])
        ids, times, more = (
            ids.iloc[rows],
            times.iloc[rows],
            None if more is None else more.iloc[rows],
        )
        marks = {name: chosen[place[rows]] for name, chosen in marks.items()}
    owner = link_some(people, read_ids(ids), lambda: read_ids(everyone))
    known = owner >= 0
    warn_of_ids(
        role, people, int((owner == -2).sum()), bool((owner == -1).any() and not known.any())
    )
    if not known.all():
        owner, times, marks = owner[known], times[known], {k: v[known] for k, v in marks.items()}
        more = None if more is None else more[known]
    if len(times) < len(all_times):
        times = with_order_of(times, all_times)
    return LinkedRecords(owner, times, marks, more)


def _from_engine(
    engine: Engine,
    role: str,
    people: Ids,
    names: dict[str, Any],
    reach: Callable[[], Reach],
    kinds: Mapping[str, Any] | None,
) -> LinkedRecords:
    marks: dict[str, Bools] = {}

    def choose(codes: pd.Series) -> Bools:
        place, chosen = matching_codes(codes, kinds or {}, role)
        marks.update({name: each[place] for name, each in chosen.items()})
        return np.logical_or.reduce(list(marks.values()))  # type: ignore[no-any-return]

    found = cut(engine, role, people, Wanted(names, choose if kinds else None), reach)
    warn_of_ids(role, people, found.nameless, found.strangers > 0 and not len(found.owner))
    return LinkedRecords(
        found.owner,
        with_order_of(found.time, found.others),
        {name: chosen[found.code] for name, chosen in marks.items()},
        found.extra,
    )


def warn_of_ids(role: str, people: Ids, nameless: int, all_unknown: bool) -> None:
    """Warn of records with no id, and of a table in which no record belongs to the people."""
    if nameless:
        warn(f"Left out {counted(nameless, 'row')} of the {role} with no {people.name}.")
    if all_unknown:
        warn(
            f"None of the {role} that were selected belongs to any of the people. Check "
            f"{people.name!r}."
        )
