"""The people that each step left out: as counts, which can be stored, and ids, which cannot."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from perrmodels._types import Bools, Ints
from perrmodels.columns._ids import Ids

Group = Literal["treated", "control"]
# The rows that are "strangers" (events of other people), "left out" and "kept" add up to "given".
# "again" counts events once more for a person's other episodes. The deaths are among those kept.
Role = Literal["given", "strangers", "left out", "kept", "again", "died early", "died"]


@dataclass(frozen=True)
class FlowRow:
    """A row of a cohort's flow. `label` is for readers, and `role` and `group` are for code."""

    label: str
    people: float
    events: float
    role: Role = "left out"
    group: Group | None = None


Flow = tuple[FlowRow, ...]


def early_deaths(flow: Flow) -> float:
    """Count those who died before the post period."""
    return sum(row.people for row in flow if row.role == "died early")


def flow_frame(flow: Flow) -> pd.DataFrame:
    """Lay the flow out for the user."""
    counts = {row.label: (row.people, row.events) for row in flow}
    return pd.DataFrame.from_dict(counts, "index", columns=["people", "events"]).rename_axis("step")


@dataclass(frozen=True)
class Reason:
    """Why people are left out, and the `group` that they would have been in, if that follows.

    A reason that is not `listed` is not about eligibility, such as not being drawn, and stays out
    of ``left_out``.
    """

    label: str
    group: Group | None = None
    listed: bool = True


NOT_DRAWN = Reason("not drawn as a control", "control", listed=False)


@dataclass(frozen=True, eq=False)
class Losses:
    """The people whom one step left out: their `ids`, and `why`, as a place among `reasons`."""

    ids: Any
    why: Ints
    reasons: Sequence[Reason]

    @classmethod
    def first_of(cls, ids: Ids, faults: Mapping[Reason, Bools]) -> "Losses":
        """List the rows that have any of the `faults`, each under its first, in order of id."""
        why = np.select(list(faults.values()), np.arange(len(faults), dtype=np.int8), np.int8(-1))
        rows = np.flatnonzero(why >= 0)
        rows = rows[np.argsort(ids.codes[rows], kind="stable")]
        return cls(ids.labels[ids.codes[rows]], why[rows], tuple(faults))

    def counts(self) -> dict[Reason, int]:
        """Count the people for each reason that any have."""
        sizes = np.bincount(self.why, minlength=len(self.reasons)).tolist()
        return {reason: size for reason, size in zip(self.reasons, sizes, strict=True) if size}


def each_once(ids: Ids) -> Ids:
    """Return the ids with a row for each person, in order."""
    return Ids(ids.name, np.arange(ids.count), ids.labels)


def left_out_frame(steps: Iterable[Losses], id: Any) -> pd.DataFrame:
    """List the id and the reason of each person whom some steps left out."""
    parts = []
    for step in steps:
        listed = np.array([reason.listed for reason in step.reasons])[step.why]
        labels = np.array([reason.label for reason in step.reasons], dtype=object)
        parts.append(pd.DataFrame({id: step.ids[listed], "reason": labels[step.why[listed]]}))
    parts = [part for part in parts if len(part)] or parts[-1:]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({id: [], "reason": []})
