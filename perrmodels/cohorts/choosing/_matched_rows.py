"""Lay matched sets out as rows of people."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts.choosing._candidates import Candidates
from perrmodels.cohorts.choosing._people import with_columns
from perrmodels.columns._dates import DateStyle, is_typed, read_times
from perrmodels.columns._frame_attrs import DAYS_PER_YEAR
from perrmodels.columns._ids import Ids
from perrmodels.study._steps import NewUsers
from perrmodels.study._trail import TREATMENT_END, carried


@dataclass(frozen=True)
class Sets:
    """The treated people who lead a set; and each control, with their leader, weight and index."""

    leaders: Ints
    leader: Ints
    control: Ints
    weights: Floats
    index: Floats

    def shifted(self, index: Floats, kept: Bools) -> "Sets":
        """Give the controls new index times, and keep some of them."""
        leader = self.leader[kept]
        return Sets(
            self.leaders, leader, self.control[kept], 1 / np.bincount(leader)[leader], index[kept]
        )


def matched_rows(
    given: Candidates, sets: Sets, style: DateStyle, *, repeats: bool
) -> tuple[pd.DataFrame, Ids]:
    """Return the sets as rows, and each row's id. With `repeats` a person can appear twice."""
    leaders, start, clock = sets.leaders, given.start, given.clock
    lender = np.concatenate([leaders, sets.leader])
    order = np.argsort(lender, kind="stable")
    rows, lender = np.append(leaders, sets.control)[order], lender[order]
    treated = order < len(leaders)
    result = given.frame.iloc[rows].reset_index(drop=True)
    for role in ("entry", "exit", "treated_at"):
        if not is_typed(values := given.columns[role]):
            result[values.name] = clock.restored(given.times[role][rows])
    if (given.entry[rows] != given.times["entry"][rows]).any():
        result[given.columns["entry"].name] = clock.restored(given.entry[rows])
    if _new_users(result).has_end and TREATMENT_END in result.columns:
        # Someone who is treated later is not on treatment while they serve as a control.
        result[TREATMENT_END] = result[TREATMENT_END].where(treated)
    leave = np.where(treated, given.end[rows], given.end_untreated[rows])
    if (leave != given.times["exit"][rows]).any():
        result[given.columns["exit"].name] = clock.restored(leave)
    own, starts = np.append(start[leaders], sets.index)[order], given.columns["treated_at"]
    is_lent = is_typed(starts) and (own == start[lender]).all()
    added = {
        "treated": treated.astype(np.int64),
        "index_time": starts.array[lender] if is_lent else clock.restored(own),
        "match_set": np.cumsum(treated),
        "match_weight": np.append(np.ones(len(leaders)), sets.weights)[order],
    }
    if given.births is not None:
        added["age"] = given.births.take(rows).age_at(own)
    if repeats:
        added["episode"] = np.arange(1, len(rows) + 1)
    if repeats and given.ids.name != "id":
        # A fixed name lets a model find each episode's person, whatever the id column is called.
        added["episode_of"] = given.frame[given.ids.name].array[rows]
    moves = ""
    if starts.name != "index_time":
        moves = _moves(result.get("index_time"), own, ~treated, DateStyle(style.dayfirst))
    return with_columns(result, added, "matching", moves), given.ids.take(rows)


def without_age_at_start(given: Candidates) -> Candidates:
    """Drop the ``age`` of `new_users`, which controls lack, if matching is to give one to all."""
    if _new_users(given.frame).born is None or "age" not in given.frame.columns:
        return given
    if given.births is None:
        warn(
            "new_users gave an age, and applied any range of ages, to the treated only. Give "
            "match born= and ages= too, so that the same rule applies to the controls at their "
            "index time."
        )
        return given
    return replace(given, frame=given.frame.drop(columns="age"))


def _new_users(frame: pd.DataFrame) -> NewUsers:
    """Return the options with which the people went through `new_users`; none if they did not."""
    trail = carried(frame)
    return (trail and trail.design.last(NewUsers)) or NewUsers(0, compared=False)


def _moves(before: Any, index: Floats, controls: Bools, style: DateStyle) -> str:
    """Say how far matching moves the index times that the controls already had."""
    with suppress(DataError):
        if isinstance(before, pd.Series):
            times = read_times([before], style)
            moves = np.abs(times.values[0] - index)[controls]
            if len(moves := moves[np.isfinite(moves)]) and moves.any():
                median = np.median(moves)
                size = f"{median:,.0f} days" if times.in_days else f"{median:.4g}"
                if times.in_days and median > 365:
                    size += f" ({median / DAYS_PER_YEAR:.1f} years)"
                return (
                    f" The controls' own index times move by a median of {size}. To compare the "
                    "users of two drugs, each from their own start, use propensity."
                )
    return ""
