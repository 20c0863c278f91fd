"""Keep the events that have a person and a time, in order and without duplicates."""

from dataclasses import dataclass

import numpy as np

from perrmodels._errors import counted, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._linking import refuse_people
from perrmodels.cohorts._sorting import event_order, for_each_row, running_latest, sort_events
from perrmodels.cohorts.periods._event_table import EventTable
from perrmodels.cohorts.periods._person_rows import PersonRows
from perrmodels.cohorts.periods._timeline import Timeline
from perrmodels.columns._ids import Ids
from perrmodels.study._counts import FlowRow


@dataclass(frozen=True)
class UsableEvents:
    """The events of each `row` of people, in order of row and `time`.

    Attributes
    ----------
    until
        The latest end among this event and the person's earlier ones, if events have ends.
    event, count
        Which of the `count` different events each is. They repeat if a person has several rows.
    beyond
        For each person, the events that an engine has left behind, outside the windows.
    flow
        What became of the other events.
    """

    row: Ints
    time: Floats
    until: Floats | None
    event: Ints
    count: int
    beyond: Ints
    flow: list[FlowRow]

    def holding(self, index: Floats, tolerance: float) -> Bools:
        """Mark the rows of people whose `index` lies in an event, or at either of its ends."""
        assert self.until is not None
        own = index[self.row]
        holds = (self.time - tolerance <= own) & (own <= self.until + tolerance)
        return np.bincount(self.row[holds], minlength=len(index)) > 0


def usable_events(
    people: PersonRows,
    log: EventTable,
    times: Timeline,
    tolerance: float,
    *,
    merge: bool,
    refuses_late: bool,
) -> UsableEvents:
    """Check the events against the people, and pair them with their rows."""
    ids, behind = people.ids, log.behind
    beyond = np.zeros(ids.count, dtype=np.int64) if behind is None else behind.beyond
    usable, flow = _with_person_and_time(people, log, times.events[: len(log.owner)])
    person, when, until = log.owner, times.events[: len(log.owner)], times.until
    if not usable.all():
        person, when = person[usable], when[usable]
        until = None if until is None else until[usable]
    if until is None:
        person, when = sort_events(person, when, ids.count)
    else:
        fault = f"an event whose {log.until.name!r} is before its {log.time.name!r}"  # type: ignore[union-attr]
        _refuse_owners(ids, person[until < when - tolerance], fault)
        _refuse_owners(ids, person[np.isinf(until)], "an event without an end")
        order = event_order(person, when, ids.count)
        person, when = person[order], when[order]
        until = running_latest(person, np.fmax(until[order], when))
    if times.death is not None:
        death = ids.spread(times.death)
        is_late = _is_after(when, death[person], times, tolerance)
        late = person[is_late]
        if behind is not None:
            # An engine fetches each person's last record, even if it lies outside their windows.
            fetched = times.events[: len(behind.owner)]
            late = behind.owner[_is_after(fetched, death[behind.owner], times, tolerance)]
        if len(late):
            _question_late(ids, late, refuses=refuses_late)
        # A record from later on the day of death is put at the death, so that it counts.
        when = np.where(is_late, when, np.fmin(when, death[person]))
    merged = 0
    if merge:
        apart = beyond if behind is None else behind.different
        repeated = (np.diff(person, prepend=-1) == 0) & (np.diff(when, prepend=0) <= tolerance)
        merged, beyond = int(repeated.sum() + (beyond - apart).sum()), apart
    if merged:
        warn(f"Merged {counted(merged, 'event')} into another of the same person at the same time.")
        person, when = person[~repeated], when[~repeated]
        # The last of the duplicates has the latest end of them all.
        until = None if until is None else until[~np.roll(repeated, -1)]
    flow.append(FlowRow("merged as duplicates", 0, merged))
    row, event = for_each_row(person, ids.codes)
    until = None if until is None else until[event]
    return UsableEvents(row, when[event], until, event, len(when), beyond, flow)


def _with_person_and_time(
    people: PersonRows, log: EventTable, time: Floats
) -> tuple[Bools, list[FlowRow]]:
    """Mark the events that have a time and a known person, and count the rest."""
    unknown, behind = log.owner == -1, log.behind
    incomplete = ~unknown & ((log.owner == -2) | ~np.isfinite(time))
    strangers, faulty, coded = int(unknown.sum()), int(incomplete.sum()), len(log.owner)
    if behind is not None:
        strangers, faulty = strangers + behind.strangers, faulty + behind.nameless
        coded += behind.strangers + behind.nameless + int(behind.beyond.sum())
    # After matching, the events of everyone who was not drawn are unknown as a matter of course.
    is_expected = people.were_chosen or behind is not None
    # A rare outcome may have no other events, so it is judged against everyone if they are known.
    is_judged = behind is None and people.trail.everyone is not None
    if strangers and not is_judged and (strangers == coded or not is_expected):
        warn(f"Left out {counted(strangers, 'event')} whose id is not among the people.")
    if faulty:
        warn(f"Left out {counted(faulty, 'event')} with a missing id or time.")
    flow = [FlowRow("given", len(people.frame), coded + (log.other_codes or 0), "given")]
    if log.other_codes is not None:
        flow.append(FlowRow("with other codes", 0, log.other_codes))
    flow += [
        FlowRow("unknown id", 0, strangers, "strangers"),
        FlowRow("missing id or time", 0, faulty),
    ]
    return ~(unknown | incomplete), flow


def _is_after(when: Floats, death: Floats, times: Timeline, tolerance: float) -> Bools:
    """Mark the events after death. With dates, those on the day of death are not."""
    return np.floor(when) > death if times.clock.dated else when > death + tolerance


def _question_late(ids: Ids, person: Ints, *, refuses: bool) -> None:
    """Refuse the events after these people's deaths, or warn that they do not count."""
    whose = np.isin(ids.codes, person)
    if refuses:
        advice = "To leave such records out, give after_death='drop'."
        refuse_people(ids, whose, "events after their death", advice)
    warn(f"Left out the events after death of {ids.listed(whose)}.")


def _refuse_owners(ids: Ids, person: Ints, fault: str) -> None:
    if len(person):
        refuse_people(ids, np.isin(ids.codes, person), fault)
