"""Split counts into lots by a hash of the id, to tell whether one count is part of another.

A person is always in the same lot. So a count that lies within another is no larger in any lot,
and counts that add up do so in every lot. Unrelated counts, however near in size, do neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._types import Bools, Ints
from perrmodels.columns._ids import Ids

LOTS = 1024
# A stored file has only this many lots, each rounded down to a multiple of the step.
STORED_LOTS, _STEP = 16, 5


@dataclass(frozen=True, eq=False)
class Lots:
    """Some `counts`, whose last axis is the lots. Only those of the same `ids` can be compared."""

    ids: str
    counts: Ints

    def __getitem__(self, place: Any) -> "Lots":
        return Lots(self.ids, self.counts[place])

    @property
    def is_exact(self) -> bool:
        """Whether these come from the data, and not from a file."""
        return bool(self.counts.shape[-1] == LOTS)

    def rounded(self) -> "Lots":
        """Return what a file may hold: no count of one person, and no exact count."""
        merged = self.counts.reshape(*self.counts.shape[:-1], STORED_LOTS, -1).sum(axis=-1)
        return Lots(self.ids, merged // _STEP * _STEP)


def lots_of(people: Ids, counts: Sequence[Any]) -> Lots:
    """Split some counts, each given as a number for every one of the `people`."""
    is_number = people.labels.dtype.kind in "iuf"
    labels = np.asarray(people.labels).astype(np.int64 if is_number else object)
    lot = (pd.util.hash_array(labels, categorize=False) % LOTS).astype(np.intp)
    sums = np.array([np.bincount(lot, each, LOTS) for each in counts]).reshape(-1, LOTS)
    kind = "numbers" if is_number else "text"
    return Lots(f"{people.name} ({kind})", sums.round().astype(np.int32))


def marked(people: Ids, rows: Bools | Ints) -> Bools:
    """Mark the people who have any of these rows."""
    return np.bincount(people.codes[rows], minlength=people.count) > 0


def added(parts: Sequence[Lots | None]) -> Lots | None:
    """Return the lots of a sum, if they are known exactly."""
    known = [each for each in parts if each is not None and each.is_exact]
    if len(known) < len(parts) or len({each.ids for each in known}) != 1:
        return None
    return Lots(known[0].ids, np.sum([each.counts for each in known], axis=0))


def may_hold(whole: Lots | None, part: Lots | None) -> bool:
    """Tell whether all that `part` counts may be in `whole` too. If in doubt, it may."""
    if whole is None or part is None or whole.ids != part.ids:
        return True
    if not (whole.is_exact and part.is_exact):
        whole, part = whole.rounded(), part.rounded()
    return bool((whole.counts >= part.counts).all())
