"""Enter in a ledger the counts of analyses, and the sums that tie them."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from itertools import product, repeat
from operator import le

import numpy as np

from perrmodels.inference._lots import added, may_hold
from perrmodels.inference._record import COUNTED, Cells, Figure
from perrmodels.paper._ledger import Ledger
from perrmodels.paper._relations import Kind, guessed_sums, matching_ratio
from perrmodels.study._counts import Flow

PEOPLE, EVENTS, DEATHS = range(len(COUNTED))
_MOST_GUESSED = 32


def name(cells: Cells, quantity: int, cell: int) -> Hashable:
    """Return the ledger's name for a count."""
    return cells, Figure(COUNTED[quantity], cells.names[cell])


def enter_cells(
    ledger: Ledger, cells: Cells, about: str, table: Hashable, *, is_binary: bool, printed: bool
) -> None:
    """Enter the counts. `table` is the split that they are a level of, or "site", or None."""
    (people, events, deaths), lots, half = cells.counts, cells.lots, len(cells.names) // 2
    # A large count can identify people too: if it comes from only a few people, or if only a few
    # people are not cases or did not die.
    behind = np.fmin.reduce([people, cells.least_events, people - events if is_binary else people])
    secret = printed & (np.array([people, behind, people - deaths]) < ledger.least)
    # Hiding a count costs less in an analysis whose estimate is already masked.
    options = {"about": about, "is_printed": printed, "cost": 0.5 if secret[EVENTS].any() else 1}
    for q, i in np.argwhere(~np.isnan(cells.counts)):
        kinds = [] if table == "site" else _kinds(cells, q, i, table if printed else cells)
        ledger.add(name(cells, q, i), cells.counts[q, i], *kinds, is_secret=secret[q, i], **options)
    if table is None and not np.isnan(people).any():
        _enter_matching(ledger, cells, [cells])
        for i in range(half):
            both = added([lots and lots[PEOPLE, j] for j in (i, i + half)])
            kind, size = Kind(("people", "all"), both, both), people[i] + people[i + half]
            ledger.add((cells, i), size, kind, about=about, is_printed=False)
            ledger.total((cells, i), [name(cells, PEOPLE, j) for j in (i, i + half)])


def _kinds(cells: Cells, q: int, i: int, table: Hashable) -> list[Kind]:
    """Say what a count can be compared with. The periods have the same people, but other events."""
    (group, period), lots, size = cells.names[i], cells.lots, len(cells.names)
    own, pool = lots and lots[q, i], (q, group, period == "prior")
    profile = tuple(np.nan_to_num(cells.counts[[q, PEOPLE]]).ravel())
    if q == PEOPLE:
        both = added([lots and lots[q, j] for j in (i, (i + size // 2) % size)])
        return [Kind(("people", group), own, both, table and (table, period), profile)]
    kinds = [Kind(pool, own, lots and lots[PEOPLE, i], table, profile)]
    if q == DEATHS and kinds[0].ids:
        kinds.append(Kind(("people", group), own))
    elif kinds[0].ids and table in (None, cells):
        # The parts of a composite outcome have the same people, but other events in some cell.
        every_cell = added([lots and lots[q, j] for j in range(size)])
        kinds.append(Kind(("outcome", *pool), own, every_cell))
    return kinds


def enter_split(ledger: Ledger, levels: list[Cells], about: str) -> Cells:
    """Enter and return the sum of a column's levels, which is then a whole like any other."""
    people, events, deaths = np.sum([level.counts for level in levels], axis=0)
    lots = added([level.lots for level in levels])
    total = replace(levels[0], people=people, raw_events=events, deaths=deaths, lots=lots)
    enter_cells(ledger, total, about, None, is_binary=False, printed=False)
    for q, i in np.argwhere(~np.isnan(total.counts)):
        ledger.total(name(total, q, i), [name(level, q, i) for level in levels])
    _enter_matching(ledger, total, levels)
    return total


def _enter_matching(ledger: Ledger, whole: Cells, parts: list[Cells]) -> None:
    """Tie the groups' sizes where a fixed ratio of matching seems to give one from the other."""
    control = len(whole.names) // 2
    ratio = matching_ratio(whole.people[0], whole.people[control])
    for cells in parts if ratio else ():
        if cells.people[control] == ratio * cells.people[0]:
            ledger.total(name(cells, PEOPLE, control), repeat(name(cells, PEOPLE, 0), ratio))


def enter_sums(ledger: Ledger, wholes: list[Cells], splits: dict[Cells, list[Cells]]) -> None:
    """Enter the difference between a whole and the sum of its levels.

    Where the counts have no exact lots, also enter any sum that happens to hold.
    """
    for (total, levels), whole in product(splits.items(), wholes):
        if whole.names != total.names or ((rest := whole.counts - total.counts) < 0).any():
            continue
        # The events of the few who are in no level are as secret as those of a small level.
        secret = np.zeros_like(rest, dtype=bool)
        secret[EVENTS] = (rest[PEOPLE] > 0) & (rest[PEOPLE] < ledger.least) & (rest[EVENTS] > 0)
        if whole.lots and total.lots and whole.lots.is_exact:
            more = whole.lots.counts > total.lots.counts
            secret[EVENTS] &= (more[PEOPLE] >= more[EVENTS]).all(axis=1)
        is_few = np.maximum(rest, np.min([level.counts for level in levels], axis=0)) < ledger.least
        for q, i in np.argwhere((secret | is_few) & may_hold(whole.lots, total.lots)):
            ledger.total(name(whole, q, i), [name(e, q, i) for e in levels], secret=secret[q, i])
    groups = [[*wholes, *splits], *(each for each in splits.values() if len(each) <= _MOST_GUESSED)]
    for q in (PEOPLE, EVENTS, DEATHS):
        _guess_sums(ledger, groups, [q, PEOPLE])
    # The parts of a composite outcome have events that add up, although their people do not.
    _guess_sums(ledger, groups[:1], [EVENTS])


def _guess_sums(ledger: Ledger, groups: list[list[Cells]], rows: list[int]) -> None:
    """Enter the sums within a group that hold in some `rows` of counts, for the first of those."""
    values = {c: tuple(np.nan_to_num(c.counts[rows]).ravel()) for group in groups for c in group}
    unknown = {cells for cells in values if not (cells.lots and cells.lots.is_exact)}
    totals, *tables = ({values[cells]: cells for cells in group} for group in (values, *groups))
    distinct = {tuple(table): table for table in tables if unknown}
    for (whole, total), table in product(totals.items(), distinct.values()):
        parts = [key for key, c in table.items() if c.names == total.names and {c, total} & unknown]
        parts = [key for key in parts if any(key) and key != whole and all(map(le, key, whole))]
        is_too_many = len(parts) > _MOST_GUESSED
        sums = [[part] for part in parts] if is_too_many else guessed_sums(whole, parts)
        for chosen, i in product(sums, range(len(total.names))):
            names = [name(cells, rows[0], i) for cells in (total, *map(table.__getitem__, chosen))]
            if all(each in ledger.counts for each in names):
                if is_too_many:
                    ledger.tie(ledger.counts[names[0]], ledger.counts[names[1]])
                else:
                    ledger.total(names[0], names[1:])


def enter_flow(ledger: Ledger, flow: Flow, cells: Cells | None) -> None:
    """Enter the cohort's own steps, and tie them to the cells that they led to."""
    roles: dict[Hashable, list[Hashable]] = defaultdict(list)
    for row, quantity in product(flow, ("people", "events")):
        value, is_death = getattr(row, quantity), (quantity, row.role) == ("people", "died")
        # That a reason left nobody out is no secret, but that nobody died is.
        if value > 0 or (is_death and value == 0):
            pool = ("people", "all") if row.role in ("given", "kept") else ("lost", row.label)
            # Two cohorts' counts of events are taken to be related only if they are equal.
            kind = Kind(pool if quantity == "people" else (row.label, value))
            own = id(flow), Figure(quantity, row.label)
            ledger.add(own, value, kind, about="the cohort")
            roles[quantity, row.role].append(own)
            dead = cells, Figure("deaths", (str(row.group), "post"))
            if is_death and dead in ledger.counts:
                ledger.total(own, [dead])
    for quantity in ("people", "events"):
        parts = [n for role in ("strangers", "left out", "kept") for n in roles[quantity, role]]
        for given in roles[quantity, "given"]:
            ledger.total(given, parts)
    kept = roles["events", "kept"] + roles["events", "again"]
    if kept and cells is not None and not np.isnan(cells.raw_events).any():
        own_events = [name(cells, EVENTS, i) for i in range(len(cells.names))]
        ledger.equate({ledger.counts[n]: 1 if n in kept else -1 for n in kept + own_events})
