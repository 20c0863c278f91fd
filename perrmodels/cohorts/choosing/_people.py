"""The frames of people that the steps of a study return."""

from functools import cached_property
from typing import Any, Self, TypeVar

import pandas as pd

from perrmodels._errors import first_few, warn
from perrmodels.cohorts.choosing._matching import Matching
from perrmodels.columns._frame_attrs import inherit_marks
from perrmodels.study._counts import left_out_frame
from perrmodels.study._trail import Trail, attach, believed, carried


class People(pd.DataFrame):
    """A pandas DataFrame of people that records how they were chosen.

    The flow and the report read that record. It is kept when you copy, sort or filter the frame, or
    add columns, also with ``people.merge(other)``. It is lost if the ids, groups or index times
    change.
    """

    @cached_property
    def left_out(self) -> pd.DataFrame:
        """The id and ``reason`` of each person who has been left out so far."""
        trail = carried(self) or Trail()
        return left_out_frame(trail.losses, trail.names.id)

    @cached_property
    def matching(self) -> Matching:
        """The outcome of `match` or `propensity`: who was kept, and the covariate balance."""
        if (matching := believed(self).matching) is None:
            raise AttributeError(
                "These people have no .matching: it is on the result of match or propensity, and "
                "only while the people, their groups and their index times are unchanged."
            )
        return matching  # type: ignore[no-any-return]

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> Self:
        super().__finalize__(other, method, **options)
        # pandas drops attrs when it joins frames, unless all of them have the same.
        if method == "merge":
            inherit_marks(self, [other.left, other.right])
        elif method == "concat":
            inherit_marks(self, other.objs)
        return self


class MatchedPeople(People):
    """The `People` that `match` and `propensity` return, which have ``matching``."""


P = TypeVar("P", bound=People)


def with_columns(
    frame: pd.DataFrame, added: dict[str, Any], step: str, more: str = ""
) -> pd.DataFrame:
    """Add a step's columns, and say if they replace any. The frame's marks stay."""
    if taken := [name for name in added if name in frame.columns]:
        warn(f"The people already had {first_few(taken)}, which {step} has replaced.{more}")
    result = pd.DataFrame(frame).assign(**added)
    result.attrs = dict(frame.attrs)
    return result


def as_people(kind: type[P], frame: pd.DataFrame, trail: Trail, matching: Any = None) -> P:
    """Make the frame that a step returns."""
    people = kind(frame)
    people.attrs = dict(frame.attrs)
    attach(people, trail)
    if (matching := matching or trail.matching) is not None:
        # Store it on this frame, so that it stays even if the user changes the frame in place.
        people.matching = matching
    return people
