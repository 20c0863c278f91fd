"""Read a cohort's table of events, from memory or from an engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._types import Bools, Ints
from perrmodels.cohorts._codes import matching_codes
from perrmodels.cohorts._linking import link, link_some, warn_of_a_run, warn_of_strangers
from perrmodels.cohorts.engines._engine import Engine
from perrmodels.cohorts.engines._engine_cut import Cut, Reach, Wanted, cut
from perrmodels.cohorts.engines._engines import engine_of
from perrmodels.columns._date_order import with_order_of
from perrmodels.columns._frames import as_frame, column
from perrmodels.columns._ids import Ids, read_ids


@dataclass(frozen=True)
class WantedEvents:
    """The names of the events' columns, and the `codes` that count; None for all."""

    time: str
    until: str | None
    code: str
    codes: Any

    def marks(self, values: pd.Series) -> Bools:
        """Mark the records that have one of the codes."""
        place, marks = matching_codes(values, {"codes": self.codes}, "events")
        return marks["codes"][place]


@dataclass(frozen=True)
class EventTable:
    """Events, with their `owner` among the people, and what an engine has left `behind`.

    With an engine, `time` has the fetched events first, and then the witnesses: examples of those
    that were not fetched. `other_codes` counts the records that have other codes, if codes were
    asked for.
    """

    owner: Ints
    time: pd.Series
    until: pd.Series | None
    other_codes: int | None
    behind: Cut | None

    def times(self) -> dict[str, pd.Series]:
        """Return the columns of times, by their roles."""
        return {"events": self.time} | ({} if self.until is None else {"until": self.until})


def read_events(
    events: Any, people: Ids, wanted: WantedEvents, given: Ids | None, reach: Callable[[], Reach]
) -> EventTable:
    """Link the events to the people. `given` are those who went into any earlier steps."""
    if (engine := engine_of(events, "events")) is not None:
        return _from_engine(engine, people, wanted, reach)
    log = as_frame(events, "events")
    time = column(log, wanted.time, "time, in the events")
    everyone = column(log, people.name, "id, in the events")
    until = None if wanted.until is None else column(log, wanted.until, "until, in the events")
    ids, others = everyone, None
    if wanted.codes is not None:
        rows = np.flatnonzero(wanted.marks(column(log, wanted.code, "code, in the events")))
        ids, others = ids.iloc[rows], len(log) - len(rows)
        time = with_order_of(time.iloc[rows], time)
        until = None if until is None else with_order_of(until.iloc[rows], until)
    whose = read_ids(ids)
    owner = link_some(people, whose, lambda: read_ids(everyone)) if others else link(people, whose)
    warn_of_strangers(people, whose, owner, given)
    return EventTable(owner, time, until, others, None)


def _from_engine(
    engine: Engine, people: Ids, wanted: WantedEvents, reach: Callable[[], Reach]
) -> EventTable:
    names = {"id": people.name, "time": wanted.time}
    if wanted.codes is not None:
        names["code"] = wanted.code
    if wanted.until is not None:
        names["until"] = wanted.until
    choose = None if wanted.codes is None else wanted.marks
    found = cut(engine, "events", people, Wanted(names, choose, keeps_codes=False), reach)
    if found.strangers and len(found.owner):
        warn_of_a_run(people, found.owner)
    time = with_order_of(found.time, found.others)
    if choose is None or found.others.dtype.kind not in "OU":
        every = [part for part in (found.time, found.others.dropna()) if len(part)]
        time = pd.concat(every or [found.time], ignore_index=True)
    return EventTable(found.owner[: found.inside], time, found.extra, found.other_codes, found)
