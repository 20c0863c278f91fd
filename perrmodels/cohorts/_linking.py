"""Check a table with a row for each person, and link a table of events to it."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning, counted, first_few, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.columns._frames import column, refuse_rows
from perrmodels.columns._ids import Ids, read_ids

_WHOLE = re.compile(r"([+-]?\d+)(\.0*)?", re.ASCII)
_LIMITS = (
    " For people followed from the start of the records, give study_start=.",
    " For people still followed, give study_end=.",
)


def read_people(frame: pd.DataFrame, name: str, *, repeats: bool = False) -> Ids:
    """Read ids that must all be present and, unless `repeats`, all differ."""
    if not len(frame):
        raise DataError("The table of people has no rows.")
    values = column(frame, name, "id")
    ids = read_ids(values)
    refuse_rows(values, ids.codes < 0, "must not be missing", "Remove these rows, or fill them in.")
    if not repeats and ids.count < len(frame):
        raise DataError(
            f"{ids.listed(np.bincount(ids.codes)[ids.codes] > 1)} have more than one row in the "
            "table of people. Keep one row each. To use a person twice on purpose, add a unique "
            "'episode' column, as match gives."
        )
    return ids


def require_times(
    columns: Sequence[pd.Series], times: Sequence[Floats], *, limited: bool = False
) -> None:
    """Refuse missing times: leaving such people out would select on their follow-up.

    `limited` says that the first two are entry and exit, in a step that takes `study_start` and
    `study_end`, which the message then suggests.
    """
    hints = dict(enumerate(_LIMITS)) if limited else {}
    for place, (values, read) in enumerate(zip(columns, times, strict=True)):
        advice = "Fill these in, or remove them." + hints.get(place, "")
        refuse_rows(values, np.isnan(read), "must not be missing", advice)


def refuse_people(ids: Ids, rows: Bools, fault: str, advice: str = "") -> None:
    """Name the people whose times are out of order."""
    if rows.any():
        raise DataError(
            f"{ids.listed(rows)} have {fault}. Correct the times, or remove them. {advice}".strip()
        )


def link(people: Ids, events: Ids, *, checked: bool = True) -> Ints:
    """Return each event's code among the people: -1 if the id is unknown, -2 if it is missing.

    If `checked`, unknown ids that look like another spelling are refused.
    """
    ours, theirs = people.labels, events.labels
    as_text = [len(labels) > 0 and isinstance(labels[0], str) for labels in (ours, theirs)]
    if as_text[0] != as_text[1] and len(theirs):
        ours, theirs = _as_numbers(people), _as_numbers(events)
    elif ours.dtype != theirs.dtype and not any(as_text):
        # Python compares integers and floats exactly; a common NumPy type might round them.
        ours, theirs = ours.astype(object), theirs.astype(object)
    found = pd.Index(ours, dtype=ours.dtype).get_indexer(pd.Index(theirs, dtype=theirs.dtype))
    if checked and all(as_text) and (found < 0).any():
        _refuse_respelt(people, events, found)
    if checked and any(as_text) and len(found) and (found < 0).all():
        raise DataError(
            f"No {events.name!r} in the events ({first_few(events.labels)}) is among the people "
            f"({first_few(people.labels)}). Write the ids the same way in both tables."
        )
    return np.append(found, -2)[events.codes]


def link_some(people: Ids, some: Ids, everyone: Callable[[], Ids]) -> Ints:
    """Link some of a table's records. Whether ids are spelt alike is judged on the whole table."""
    try:
        return link(people, some)
    except DataError:
        # The few records with a rare code may all belong to people outside the study. So refuse
        # only if the whole table fails to link too.
        link(people, everyone())
        return link(people, some, checked=False)


def warn_of_strangers(people: Ids, events: Ids, owner: Ints, given: Ids | None) -> None:
    """Warn where events that match nobody look like a fault in the ids.

    After matching most events may be those of people not drawn, so they are judged against the
    people who were `given` to it, if those are known.
    """
    unknown = owner == -1
    if not unknown.any() or (unknown.all() and given is None):
        return
    if given is not None:
        with warnings.catch_warnings(action="ignore", category=DataWarning), suppress(DataError):
            unknown = link(given, events) == -1
        if 2 * unknown.sum() > len(unknown):
            warn(
                f"{counted(int(unknown.sum()), 'event')} of {counted(len(unknown), 'event')} "
                "match nobody who was given to the earlier steps. Check that both tables write "
                f"{people.name!r} in the same way."
            )
    if unknown.any():
        warn_of_a_run(people, owner)


def warn_of_a_run(people: Ids, owner: Ints) -> None:
    """Warn if too many people in a row, in order of id, have no event at all."""
    having = np.flatnonzero(np.bincount(owner[owner >= 0], minlength=people.count))
    edges = np.concatenate([[-1], having, [people.count]])
    run = int(np.argmax(np.diff(edges)))
    first, size = edges[run] + 1, int(edges[run + 1] - edges[run] - 1)
    chance = (1 - len(having) / (people.count - size + 1)) ** size * people.count
    if size >= max(0.02 * people.count, 10) and chance < 1e-9:
        lowest, highest = (first_few([people.labels[i]]) for i in (first, first + size - 1))
        warn(
            f"{counted(size, 'person')} in a row, from {people.name} {lowest} to {highest}, have "
            "no events, while other events match nobody. Check whether their ids were rounded, "
            "or written another way, in the events."
        )


def _plain(label: Any) -> Any:
    """Return an id without its padding or letter case: the whole number, if it spells one."""
    if not isinstance(label, str):
        return label
    return int(found[1]) if (found := _WHOLE.fullmatch(label)) else label.casefold()


def _as_numbers(ids: Ids) -> Any:
    plain = np.array([_plain(label) for label in ids.labels.tolist()], dtype=object)
    clash = pd.Index(plain, dtype=object).duplicated(keep=False)
    if clash.any():
        raise DataError(
            f"{ids.name!r} is text in one table and numbers in the other, and as numbers "
            f"{first_few(ids.labels[clash])} cannot be told apart. Read it as text in both."
        )
    return plain


def _refuse_respelt(people: Ids, events: Ids, found: Ints) -> None:
    """Refuse events of an unknown id "7" if a person "007" has no events.

    If "007" has events too, they may really be two people, so only warn.
    """
    has_events = np.zeros(people.count, dtype=bool)
    has_events[found[found >= 0]] = True
    spellings = {_plain(label): code for code, label in enumerate(people.labels)}
    twins = [
        (label, spellings[_plain(label)])
        for label in events.labels[found < 0]
        if _plain(label) in spellings
    ]
    if twins:
        label, code = min(twins, key=lambda twin: has_events[twin[1]])
        fault = (
            f"The events have {events.name} {label!r} where the people have {people.labels[code]!r}"
        )
        if not has_events[code]:
            raise DataError(
                f"{fault}. Write the ids the same way in both tables; if these are two people, "
                "remove the events of those outside the cohort first."
            )
        warn(f"{fault}. They are taken to be two people, and those events are left out.")
