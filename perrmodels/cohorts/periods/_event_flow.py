"""Place events in people's time at risk, and count those that are left out, by reason."""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc

from perrmodels._errors import counted, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts.periods import _event_placement as placement
from perrmodels.cohorts.periods._holes import Holes, take_out
from perrmodels.cohorts.periods._person_rows import PersonRows
from perrmodels.cohorts.periods._timeline import Timeline
from perrmodels.cohorts.periods._usable_events import UsableEvents
from perrmodels.cohorts.periods._windows import Periods
from perrmodels.columns._dates import all_midnight
from perrmodels.samples._follow_up import Spells
from perrmodels.study._counts import FlowRow, Group
from perrmodels.study._steps import Windowed

NO_TIME = "no time in either period"
_TOO_FEW_TO_TELL = 30


@dataclass(frozen=True)
class Followed:
    """The time at risk with its events, the `flow`, and each rule's time `taken` from each cell."""

    spells: Spells
    flow: list[FlowRow]
    taken: dict[str, Floats]


def follow_events(
    people: PersonRows,
    events: UsableEvents,
    times: Timeline,
    periods: Periods,
    rules: list[Holes],
    index_day: str,
) -> Followed:
    """Place the events in the periods, and take out the time that is not at risk."""
    row, when, tolerance = events.row, events.time, periods.tolerance
    at_index = np.abs(when - times.index[row]) <= tolerance
    spells, fate = placement.place_events(
        periods.begin, periods.end, row, when, at_index & (index_day == "drop"), tolerance
    )
    labels = {placement.OUTSIDE: "outside the windows", placement.IN_GAP: "in the gap"}
    if (periods.begin[:, 1] > periods.split).any():
        labels[placement.IN_LAG] = "in the lag"
        late = np.flatnonzero((fate == placement.IN_GAP) & (when - tolerance > periods.split[row]))
        followed = when[late] - tolerance <= times.exit[row[late]]
        fate[late] = np.where(followed, placement.IN_LAG, placement.OUTSIDE)
    labels[placement.AT_INDEX] = "at the index time"
    taken = {}
    if rules:
        spells, rule, time = take_out(spells, rules, people.treated)
        fate[fate == placement.KEPT] = np.where(
            rule < 0, placement.KEPT, placement.NOT_AT_RISK + rule
        )
        for place, holes in enumerate(rules):
            labels[placement.NOT_AT_RISK + place], taken[holes.label] = holes.label, time[place]
    if index_day == "prior":
        counted_there = people.treated[row[at_index & (fate == placement.KEPT)]]
        in_steps = len(counted_there) > 0 and all_midnight(times.index) and all_midnight(when)
        _warn_of_index_events(counted_there, people.treated, spells, in_steps)
    if times.clock.dated and all_midnight(times.exit):
        _warn_of_last_days(
            when - times.exit[row], periods.end[row, 1] == times.exit[row], tolerance
        )
    return Followed(spells, _counted(people, events, periods, spells, fate, labels), taken)


def follow_deaths(
    people: PersonRows, times: Timeline, periods: Periods, spells: Spells, step: Windowed
) -> tuple[Bools | None, list[FlowRow]]:
    """Mark the last spell of each who died in the post period, if that is known, and count them."""
    if times.death is None:
        return None, []
    person, flow, tolerance = people.ids.codes, [], spells.tolerance
    in_time = times.death <= periods.own_end(times)[:, 1] + tolerance
    is_last = np.diff(spells.owner, append=-1) != 0
    died = is_last & (spells.post == 1) & in_time[spells.owner]
    # Those who died in the lag, or with no time at risk after it, are in none of the post rows.
    unseen = in_time | (times.death <= np.minimum(periods.begin[:, 1], times.exit) + tolerance)
    unseen = spells.owner[is_last & (spells.post == 0) & unseen[spells.owner]]
    if len(unseen):
        when = "with no time at risk in" if step.has_holes else "before"
        count = len(np.unique(person[unseen]))
        flow.append(FlowRow(f"died {when} the post period", count, 0, "died early"))
    groups: dict[Group, int] = {"treated": 1, "control": 0}
    for group, code in groups.items():
        dead = person[spells.owner[died & (people.treated[spells.owner] == code)]]
        flow.append(FlowRow(f"died, {group}", len(np.unique(dead)), 0, "died", group))
    return died, flow


def _counted(
    people: PersonRows,
    events: UsableEvents,
    periods: Periods,
    spells: Spells,
    fate: Ints,
    labels: dict[int, str],
) -> list[FlowRow]:
    """Count the events by their fate, and the people who are left out."""
    outside = np.full(len(people.frame), placement.OUTSIDE, dtype=np.int8)
    for code, (reason, whom) in enumerate(periods.left_out.items(), placement.OUTSIDE + 1):
        labels[code], fate[whom[events.row]], outside[whom] = reason, code, code
    if people.has_episodes:
        # An event counts once, under its best outcome in any of the person's episodes. The codes
        # are ordered, so that is the smallest.
        best = np.full(events.count, max(labels), dtype=np.int8)
        np.minimum.at(best, events.event, fate)
        fate = best
    fates = np.bincount(fate, minlength=max(labels) + 1).tolist()
    if events.beyond.any():
        best = np.full(people.ids.count, max(labels), dtype=np.int8)
        np.minimum.at(best, people.ids.codes, outside)
        fates = (fates + np.bincount(best, events.beyond, len(fates)).astype(np.int64)).tolist()
    lost = {reason: int(whom.sum()) for reason, whom in periods.left_out.items()}
    flow = [FlowRow(label, lost.get(label, 0), fates[code]) for code, label in labels.items()]
    kept = int(np.count_nonzero(np.bincount(spells.owner)))
    if empty := len(people.frame) - kept - sum(lost.values()):
        warn(f"Left out {counted(empty, 'person')} with no time in either period.")
    flow += [FlowRow(NO_TIME, empty, 0), FlowRow("kept", kept, fates[placement.KEPT], "kept")]
    if people.has_episodes:
        again = len(spells.time) - fates[placement.KEPT]
        flow.append(FlowRow("counted again in another episode", 0, again, "again"))
    return [*events.flow, *flow]


def _warn_of_last_days(late: Floats, ends_at_exit: Bools, tolerance: float) -> None:
    if count := int(np.count_nonzero(ends_at_exit & (late > tolerance) & (late < 1))):
        warn(
            f"Left out {counted(count, 'event')} on the last day of follow-up: its end is a plain "
            "date, which reads as midnight. To count them, drop the times of day."
        )


def _warn_of_index_events(groups: Ints, treated: Ints, spells: Spells, in_steps: bool) -> None:
    """Warn of events at the index time, unless an ordinary day would have as many."""
    if not len(groups):
        return
    # Treated and then controls, in the prior period.
    seen, cell = np.bincount(1 - groups, minlength=2), spells.cells(treated)
    events, time = (
        np.bincount(cell[spells.spell], minlength=4)[::2],
        spells.time_by_cell(treated)[::2],
    )
    due = np.zeros(2)
    if in_steps:
        due = (events - seen) * np.bincount(1 - treated, minlength=2) / np.maximum(time, 1)
    stands_out = (seen > 2 * due) & (pdtrc(np.maximum(seen - 1, 0), due) < 0.001)
    if stands_out.any() or events.sum() < _TOO_FEW_TO_TELL:
        warn(
            f"Counted {counted(len(groups), 'event')} at the index time in the prior period: "
            f"{seen[0]:,} treated, {seen[1]:,} control events. Such an event is often the reason "
            "for treatment. Leave these out with index_day='drop'."
        )
