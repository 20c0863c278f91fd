"""Work out each person's prior and post period from the times and the windows."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, warn
from perrmodels._options import positive
from perrmodels._types import Floats
from perrmodels.cohorts._people import refuse_people
from perrmodels.columns._dates import Times, all_midnight
from perrmodels.columns._ids import Ids

# Days from 1970 to the year 2200. A later date is a code for "still followed".
_FAR_FUTURE = 84_006


@dataclass(frozen=True)
class Windows:
    """The lengths of the prior and post windows and of the gap, and how far the split moves."""

    prior: float
    post: float
    gap: float
    shift: float

    def bounds(self, ids: Ids, times: Times) -> tuple[Floats, Floats]:
        """Return the periods' beginnings and ends, with a column for each period."""
        if self.gap + self.shift >= self.prior:
            raise DataError(f"prior={self.prior:g} leaves no prior period once the gap is taken.")
        entry, index, leave = times.values[:3]
        with np.errstate(invalid="ignore"):
            split = np.maximum(index - self.shift, entry)
            begin = np.column_stack([np.maximum(entry, index - self.prior), split])
            end = np.column_stack([split - self.gap, np.minimum(leave, index + self.post)])
            endless = ~np.isfinite(begin + end).all(axis=1)
        if times.dated:
            endless |= end[:, 1] > _FAR_FUTURE
        refuse_people(ids, endless, "follow-up without an end, or to a date such as 9999-12-31")
        return begin, end


def length(name: str, value: Any, dated: bool, *, or_zero: bool = False) -> float:
    """Read a length of time: a number or, with dates, also a timedelta."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        if not dated or getattr(value, "dtype", None) in ("m8[Y]", "m8[M]"):
            raise DataError(f"{name} must be a number here, of days if the times are dates.")
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    return positive(name, value, or_zero=or_zero)


def to_one_precision(times: Times) -> Times:
    """Use calendar days if only one of the index and the events has a time of day.

    A date reads as midnight, so an admission that morning would count as after the prescription.
    """
    _, index, _, events = times.values
    if not times.dated or np.isnan(events).all() or all_midnight(index) == all_midnight(events):
        return times
    plain, timed = ("index times", "events") if all_midnight(index) else ("events", "index times")
    warn(f"The {timed} have times of day and the {plain} do not, so all are taken as dates.")
    return Times([np.floor(values) for values in times.values], True, times.zone)
