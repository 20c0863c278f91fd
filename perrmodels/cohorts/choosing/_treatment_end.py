"""Find when each new user's first run of prescriptions ends."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._types import Floats, Ints
from perrmodels.cohorts._linking import refuse_people
from perrmodels.cohorts._sorting import event_order, running_latest
from perrmodels.cohorts._times import length
from perrmodels.columns._durations import durations, is_duration
from perrmodels.columns._ids import Ids
from perrmodels.columns._values import numbers


@dataclass(frozen=True)
class Supply:
    """How long a prescription lasts: its value in `column`, or `usual` where there is none."""

    column: str | None
    usual: float | None
    grace: float

    @classmethod
    def of(cls, supply: Any, grace: Any, missing_supply: Any, in_days: bool) -> "Supply | None":
        """Check the options, and return None if no end of treatment is wanted."""
        grace = length("grace", grace, in_days, or_zero=True)
        if supply is None:
            if grace or missing_supply is not None:
                raise DataError(
                    "grace and missing_supply need supply=, a column or a number of days."
                )
            return None
        if not isinstance(supply, str):
            if missing_supply is not None:
                raise DataError("missing_supply is for a supply that is a column, not a number.")
            return cls(None, length("supply", supply, in_days), grace)
        usual = (
            None if missing_supply is None else length("missing_supply", missing_supply, in_days)
        )
        return cls(supply, usual, grace)

    def days(self, values: pd.Series | None, owner: Ints, people: Ids) -> Floats:
        """Return each prescription's length of supply."""
        if values is None:
            return np.full(len(owner), self.usual)
        days = durations([values])[0] if is_duration(values) else numbers(values)
        is_unusable = ~((days > 0) & (days < np.inf))
        if self.usual is not None:
            return np.where(is_unusable, self.usual, days)
        fault = f"prescriptions whose {self.column!r} is missing, zero or negative"
        advice = "Or give missing_supply=, the number of days to take for these."
        refuse_people(replace(people, codes=owner), is_unusable, fault, advice)
        return days


def end_of_first_run(owner: Ints, time: Floats, ends: Floats, people: int) -> Floats:
    """Return when each person's first run stops, or NaN. `ends` include the grace period."""
    found = np.full(people, np.nan)
    if not len(owner):
        return found
    order = event_order(owner, time, people)
    owner, time = owner[order], time[order]
    reach = running_latest(owner, ends[order])
    is_last = np.append(owner[1:] != owner[:-1], True)
    is_last[:-1] |= time[1:] - reach[:-1] > 4e-13 * np.abs(reach[:-1])
    last = np.flatnonzero(is_last)
    first = last[np.diff(owner[last], prepend=-1) != 0]
    found[owner[first]] = reach[first]
    return found
