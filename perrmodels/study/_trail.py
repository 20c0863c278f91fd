"""The one record of a study's design, as frames of people and of rows carry it.

pandas keeps ``attrs`` through most changes to a frame, also those that make the record untrue. So
each step checks the record against the ids, groups and index times that it is about to use.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning
from perrmodels._types import Floats, Ints
from perrmodels.columns._frame_attrs import mark, marked, values_digest
from perrmodels.columns._frames import column
from perrmodels.columns._ids import Ids, read_ids
from perrmodels.columns._values import indicator
from perrmodels.study import _stored as stored
from perrmodels.study._counts import Flow, Losses, each_once
from perrmodels.study._roster import Roster, Verdict, id_keys, row_totals, time_values, with_values
from perrmodels.study._steps import Filtered, Step, StudyDesign, Unknown

WEIGHT, TREATMENT_END = "match_weight", "treatment_end"
_MARK = "design"
# Each roster has the ids and groups. "times" adds the index times, "weights" the design's weights,
# and "rows" each person's rows and events. "ends" has the ids and the ends of treatment.
Aspect = Literal["groups", "times", "weights", "rows", "ends"]


@dataclass(frozen=True)
class Names:
    """The columns that a record describes. A step may come before any group or index time."""

    id: Any = "id"
    group: Any = None
    index: Any = None


@dataclass(frozen=True, eq=False)
class Trail:
    """What was done to some people, and the `rosters` that say who they were then.

    Attributes
    ----------
    flow
        That of the cohort, once there is one.
    losses
        The people that each step left out.
    everyone
        The ids that were given to the first step.
    matching
        What the user gets as ``.matching``, while the people are those that it describes.
    """

    design: StudyDesign = field(default_factory=StudyDesign)
    names: Names = Names()
    rosters: dict[Aspect, Roster] = field(default_factory=dict)
    flow: Flow = ()
    losses: tuple[Losses, ...] = ()
    everyone: Ids | None = None
    matching: Any = None

    def then(self, step: Step, given: Ids, *losses: Losses, **changes: Any) -> "Trail":
        """Add a step, which was `given` some people and left some out."""
        return replace(
            self,
            design=self.design.then(step),
            losses=(*self.losses, *losses),
            everyone=self.everyone or each_once(given),
            **changes,
        )

    def compare(self, aspect: Aspect, keys: Ints) -> Verdict:
        """Compare fingerprints with one of the rosters."""
        return self.rosters[aspect].compare(keys) if aspect in self.rosters else "changed"

    def holds_weights(self, keys: Ints, weights: Any) -> bool:
        """Tell whether people, known by their id and group, have the design's weights."""
        return "weights" in self.rosters and self.compare("weights", _weighed(keys, weights)) != (
            "changed"
        )

    def holds_ends(self, ids: Ids, ends: pd.Series) -> bool:
        """Tell whether some times are the ends of treatment that the design gave these people."""
        return "ends" in self.rosters and self.compare("ends", _ended(ids, ends)) != "changed"


class _Carried(dict[str, Any]):
    """A trail in ``attrs``. Parquet stores the dict, which holds nothing about any person."""

    trail: Trail

    def __deepcopy__(self, memo: Any) -> "_Carried":
        # pandas copies attrs at every operation, and a trail is large and never changes.
        return self


def carried(frame: Any) -> Trail | None:
    """Return the trail that a frame carries, which may no longer be true of it."""
    found = marked(frame, _MARK) if isinstance(frame, pd.DataFrame) else None
    if isinstance(found, _Carried):
        return found.trail
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        if found is not None:
            return Trail(
                stored.read_design(found["design"]),
                Names(**found["names"]),
                {aspect: Roster(digest) for aspect, digest in found["rosters"].items()},
                stored.read_flow(found["flow"]),
            )
    return None


def attach(frame: pd.DataFrame, trail: Trail) -> None:
    """Let a frame of ours carry a trail."""
    found = _Carried(
        design=stored.write_design(trail.design),
        names={role: name and str(name) for role, name in vars(trail.names).items()},
        rosters={aspect: roster.digest for aspect, roster in trail.rosters.items()},
        flow=[vars(row) for row in trail.flow],
    )
    found.trail = trail
    mark(frame, _MARK, found)


def describing(
    trail: Trail,
    frame: pd.DataFrame,
    names: Names,
    ids: Ids,
    treated: Ints | None,
    *,
    weighs: bool,
    ends: bool = False,
) -> Trail:
    """Make a trail describe the people that a step returns.

    `weighs` says that the step made their weights, and `ends` their ends of treatment.
    """
    keys = _grouped(id_keys(ids), treated)
    rosters: dict[Aspect, Roster] = {
        "groups": Roster.of(keys),
        "times": Roster.of(_timed(keys, frame, names.index)),
    }
    if WEIGHT in frame.columns and (weighs or trail.holds_weights(keys, frame[WEIGHT])):
        rosters["weights"] = Roster.of(_weighed(keys, frame[WEIGHT]))
    found = frame.get(TREATMENT_END)
    if isinstance(found, pd.Series) and (ends or trail.holds_ends(ids, found)):
        rosters["ends"] = Roster.of(_ended(ids, found))
    return replace(trail, names=names, rosters=rosters)


def still_describing(trail: Trail, frame: pd.DataFrame, ids: Ids) -> Trail:
    """Make a trail describe the people after a step that gave no groups and no index times."""
    names, treated = replace(trail.names, id=ids.name), None
    if names.group is not None:
        treated = indicator(frame[names.group], "treatment")
    return describing(trail, frame, names, ids, treated, weighs=False)


def believed(
    frame: pd.DataFrame, ids: Ids | None = None, treated: Ints | None = None, index: Any = None
) -> Trail:
    """Return what is still known of a frame of people.

    The `ids`, the groups and the column `index` are those that the caller is about to use. By
    default they are the ones that the trail names.
    """
    if (trail := carried(frame)) is None:
        return Trail()
    unknown = StudyDesign((Unknown(),))
    keys = _group_keys(trail, frame, ids, treated)
    if keys is None or trail.compare("groups", keys) == "changed":
        return Trail(unknown)
    verdict: Verdict = "changed"
    if index is None or trail.names.index is None:
        index = trail.names.index
    with suppress(DataError):
        verdict = trail.compare("times", _timed(keys, frame, index))
    if verdict == "changed":
        # Changing the index times does not change who was left out, so the losses are kept.
        return Trail(unknown, losses=trail.losses, everyone=trail.everyone)
    if verdict == "fewer":
        return replace(trail, design=trail.design.then(Filtered()), matching=None)
    return trail


def has_its_groups(frame: pd.DataFrame, treated: Ints) -> bool | None:
    """Tell whether these are the groups on record, or return None if that cannot be known."""
    trail = carried(frame)
    if trail is None or trail.names.group is None:
        return None
    for answer, groups in ((True, treated), (False, 1 - treated)):
        keys = _group_keys(trail, frame, None, groups)
        if keys is not None and trail.compare("groups", keys[treated >= 0]) != "changed":
            return answer
    return None


@dataclass(frozen=True)
class Rows:
    """A cohort's rows as a trail sees them. `unit` is the person, or the episode, of each."""

    unit: Ids
    person: Ids
    treated: Ints
    post: Ints
    events: Any

    def keys(self) -> tuple[Ints, Ints]:
        """Return each unit's fingerprint: of its id and group, and then with its rows too."""
        person = replace(self.person, codes=self.unit.spread(self.person.codes))
        keys = _grouped(id_keys(person), self.unit.spread(self.treated))
        return keys, with_values(keys, row_totals(self.unit, self.post, self.events))


def describing_rows(trail: Trail, rows: Rows) -> Trail:
    """Make a cohort's trail describe the rows that it gives."""
    return replace(trail, rosters=trail.rosters | {"rows": Roster.of(rows.keys()[1])})


def design_of_rows(
    frame: pd.DataFrame, rows: Rows | None, weights: Floats | None, outcome: str
) -> tuple[StudyDesign, Flow]:
    """Return the design and the flow of the rows that a model is given, as far as they hold."""
    if (trail := carried(frame)) is None:
        old = marked(frame, "cohort")
        if old and old.get("values") == values_digest(frame, outcome):
            # Version 0.2.0 wrote these rows to a Parquet file.
            steps = stored.design_of_version_2(old["design"], weights is not None)
            flow = stored.flow_of_version_2(old["flow"])
            return stored.read_design(steps), stored.read_flow(flow)
    if trail is None or rows is None:
        return StudyDesign(), ()
    groups, keys = rows.keys()
    if (verdict := trail.compare("rows", keys)) == "changed":
        return StudyDesign(), ()
    is_weighted = weights is not None and trail.holds_weights(groups, rows.unit.spread(weights))
    design = replace(trail.design, is_weighted=is_weighted)
    # After a filter the flow would count people who are not in the fit.
    return (design, trail.flow) if verdict == "same" else (design.then(Filtered()), ())


def _group_keys(
    trail: Trail, frame: pd.DataFrame, ids: Ids | None, treated: Ints | None
) -> Ints | None:
    """Return the fingerprints of the ids and groups, or None if they can no longer be read."""
    names = trail.names
    with suppress(DataError), warnings.catch_warnings(action="ignore", category=DataWarning):
        if names.group is None:
            treated = None
        elif treated is None:
            treated = indicator(column(frame, names.group, "treatment"), "treatment")
        return _grouped(id_keys(ids or read_ids(column(frame, names.id, "id"))), treated)
    return None


def _grouped(keys: Ints, treated: Ints | None) -> Ints:
    return keys if treated is None else with_values(keys, treated)


def _timed(keys: Ints, frame: pd.DataFrame, index: Any) -> Ints:
    return keys if index is None else with_values(keys, time_values(column(frame, index, "index")))


def _ended(ids: Ids, ends: pd.Series) -> Ints:
    # People with no end of treatment are not listed, because matching removes the end from anyone
    # who serves as a control.
    return with_values(id_keys(ids), time_values(ends))[ends.notna().to_numpy()]


def _weighed(keys: Ints, weights: Any) -> Ints:
    # Use single precision, so that the fingerprint survives a file that stores float32.
    known = pd.to_numeric(pd.Series(weights), errors="coerce")
    return with_values(keys, known.to_numpy(dtype=np.float32, na_value=np.nan))
