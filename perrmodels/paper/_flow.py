"""Who was left out on the way from the database to the analysis, and why."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted
from perrmodels._options import whole
from perrmodels.cohorts._linking import link, read_people
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.columns._frames import as_frame
from perrmodels.columns._ids import Ids, read_ids
from perrmodels.inference._lots import Lots, lots_of, marked
from perrmodels.paper._ledger import Ledger
from perrmodels.paper._relations import Kind, matching_ratio
from perrmodels.render._table import Table
from perrmodels.render._words import Words
from perrmodels.samples._sample import GROUPS
from perrmodels.study._counts import Losses, Reason, each_once
from perrmodels.study._groups import read_indicator
from perrmodels.study._trail import believed

_OTHER = Reason("other reasons")


@dataclass(frozen=True)
class Stage:
    """The distinct people at a step, those of each group if it has any, and who was `lost`.

    `lots` are those of the people, and then of each group, unless the step is a bare count.
    """

    name: str
    people: int
    groups: list[int]
    lost: dict[Reason, int]
    lots: Lots | None


def read_steps(
    given: Mapping[Any, Any],
    reasons: Mapping[Any, str],
    id: str,
    treatment: str,
    treated_value: Any,
) -> list[Stage]:
    """Count each step, and put those who have gone since the last under their reasons."""
    steps: list[Stage] = []
    last: Ids | None = None
    told: set[Losses] = set()
    for name, value in given.items():
        ids, groups, losses, lots = None, [], [], None
        if np.isscalar(value):
            people = whole(f"The count of {name!r}", value, least=0)
        else:
            frame = value._kept() if isinstance(value, Cohort) else as_frame(value, str(name))
            ids = read_people(frame, id, repeats=True)
            people, losses = ids.count, list(believed(frame, ids).losses)
            if treatment in frame.columns:
                group = read_indicator(frame, treatment, "treatment", treated_value)
                groups = [marked(ids, group == code) for code in (1, 0)]
            lots = lots_of(ids, [np.ones(people), *groups])
        lost: dict[Reason, int] = {}
        if steps:
            _refuse_newcomers(str(name), people, ids, steps[-1], last)
            gone = steps[-1].people - people
            if ids is not None:
                # If the previous step was only a count, its ids are not known. So use the losses
                # that no earlier step has reported.
                own = losses if last is not None else [each for each in losses if each not in told]
                lost = _by_reason(last, ids, own)
            if sum(lost.values()) > gone:
                lost = {}
            if rest := gone - sum(lost.values()):
                own_reason = Reason(str(reasons[name])) if name in reasons else _OTHER
                lost[own_reason] = lost.get(own_reason, 0) + rest
        steps.append(Stage(str(name), people, [int(each.sum()) for each in groups], lost, lots))
        last = ids
        told.update(losses)
    return steps


def enter_steps(ledger: Ledger, steps: list[Stage]) -> None:
    """Enter the counts, and how they add up."""
    for i, step in enumerate(steps):
        everyone = step.lots and step.lots[0]
        ledger.add(("flow", i), step.people, Kind(("people", "all"), everyone, everyone))
        for g, (group, count) in enumerate(zip(GROUPS, step.groups, strict=False), 1):
            kind = Kind(("people", group), step.lots and step.lots[g], everyone)
            ledger.add(("flow", i, group), count, kind)
        if step.groups:
            ledger.total(("flow", i), [("flow", i, group) for group in GROUPS])
            if ratio := matching_ratio(*step.groups):
                ledger.total(("flow", i, "control"), repeat(("flow", i, "treated"), ratio))
        for reason, count in step.lost.items():
            ledger.add(("lost", i, reason), count, Kind(("lost", reason.label), table="flow"))
        if not i:
            continue
        parts: list[Hashable] = [("lost", i, reason) for reason in step.lost]
        ledger.total(("flow", i - 1), [("flow", i), *parts])
        if step.groups and steps[i - 1].groups:
            for group in GROUPS:
                if parts := [("lost", i, reason) for reason in step.lost if reason.group == group]:
                    ledger.total(("flow", i - 1, group), [("flow", i, group), *parts])


def flow_table(steps: list[Stage], ledger: Ledger, words: Words, caption: str) -> Table:
    """Lay the steps out, with those left out between them."""
    groups = GROUPS if any(step.groups for step in steps) else ()
    rows = []
    for i, step in enumerate(steps):
        rows += [
            [
                f"Left out{_why(step, reason, words)}",
                ledger.text(("lost", i, reason)),
                *[""] * len(groups),
            ]
            for reason in step.lost
        ]
        sizes = [ledger.text(("flow", i, group)) if step.groups else "" for group in groups]
        rows.append([words.inside(step.name), ledger.text(("flow", i)), *sizes])
    notes = []
    if any(sum(step.groups) > step.people for step in steps):
        notes.append("Someone who was a control before they were treated counts in both groups.")
    notes += ledger.note_for(rows)
    return Table(["Step", "People", *(words[group] for group in groups)], rows, caption, notes)


def flow_boxes(
    steps: list[Stage], ledger: Ledger, words: Words
) -> list[tuple[list[str], list[str]]]:
    """Write the lines of the diagram's boxes."""
    boxes = []
    for i, step in enumerate(steps):
        lost = [
            f"{words.capital(reason.label)}: {ledger.text(('lost', i, reason))}"
            for reason in step.lost
        ]
        if list(step.lost) == [_OTHER]:
            lost = [f"Left out: {ledger.text(('lost', i, _OTHER))}"]
        elif lost:
            lost.insert(0, "Left out")
        own = [f"{words.inside(step.name)}: {ledger.text(('flow', i))}"]
        own += [
            f"{words[group]}: {ledger.text(('flow', i, group))}" for group in GROUPS if step.groups
        ]
        boxes.append((lost, own))
    return boxes


def _why(step: Stage, reason: Reason, words: Words) -> str:
    return "" if list(step.lost) == [_OTHER] else f": {words.inside(reason.label)}"


def _refuse_newcomers(
    name: str, people: int, ids: Ids | None, before: Stage, last: Ids | None
) -> None:
    new = people - before.people
    if ids is not None and last is not None:
        new = int((link(last, each_once(ids), checked=False) < 0).sum())
    if new > 0:
        raise DataError(
            f"{name!r} has {counted(new, 'person')} who cannot be in {before.name!r}. Give the "
            "steps in order, each within the last."
        )


def _by_reason(last: Ids | None, ids: Ids, losses: list[Losses]) -> dict[Reason, int]:
    """Count each person who was in the `last` step, and is not among `ids`, under one reason."""
    losses, found = [each for each in losses if len(each.ids)], Counter[Reason]()
    if not losses:
        return {}
    if last is None:
        last = read_ids(pd.Series(np.concatenate([each.ids for each in losses]), name=ids.name))
    is_gone = link(ids, each_once(last), checked=False) < 0
    for each in losses:
        place = link(last, read_ids(pd.Series(each.ids, name=last.name)), checked=False)
        # Someone with several episodes may be listed more than once.
        place, first = np.unique(place, return_index=True)
        counts = (place >= 0) & is_gone[place]
        is_gone[place[counts]] = False
        own = replace(each, why=each.why[first[counts]]).counts()
        found.update(dict(sorted(own.items(), key=lambda item: (not item[0].listed, -item[1]))))
    return dict(found)
