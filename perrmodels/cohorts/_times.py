"""Read the options that are times or lengths of time, for every step of a study."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, warn
from perrmodels._options import positive
from perrmodels._types import Floats
from perrmodels.columns._dates import Times, all_midnight

# Days from 1970 to the year 2200. A later date is a code for "still followed".
FAR_FUTURE = 84_006
_LIMITS = ("study_start", "study_end")


def length(name: str, value: Any, in_days: bool, *, or_zero: bool = False) -> float:
    """Read a length of time: a number or, where times are in days, also a timedelta."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        if not in_days or getattr(value, "dtype", None) in ("m8[Y]", "m8[M]"):
            raise DataError(
                f"{name} must be a number here. If the times are dates, give the number of days."
            )
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    return positive(name, value, or_zero=or_zero)


def just_before(time: Floats) -> Floats:
    """Move times earlier by just more than rounding error, so that ``>`` acts as ``>=``."""
    return time - 4e-13 * np.maximum(np.abs(time), 1e-290)


def option_column(name: str, value: Any) -> dict[str, pd.Series]:
    """Make an option that is a time into a column, so that it is read as the other times are."""
    if value is None:
        return {}
    if not pd.api.types.is_scalar(value) or isinstance(value, bool):
        raise DataError(f"{name} must be one date or number, not {value!r}.")
    return {name: pd.Series([value], name=name)}


def study_limits(read: Mapping[str, Floats]) -> tuple[float, float]:
    """Return "study_start" and "study_end" from among the times that were read, or NaN."""
    for name in _LIMITS:
        if name in read and not np.isfinite(read[name][0]):
            raise DataError(f"{name} must be a date or a finite number, and not a missing value.")
    first, last = (float(read[name][0]) if name in read else np.nan for name in _LIMITS)
    if first >= last:
        raise DataError("study_start must be before study_end.")
    return first, last


def limits_in_words(read: Mapping[str, Floats], clock: Times) -> dict[str, str]:
    """Describe the study's limits that were given, for the record of the design."""
    times = {name: read[name][0] for name in _LIMITS if name in read}
    if clock.dated:
        return {name: f"on {np.datetime64(int(time // 1), 'D')}" for name, time in times.items()}
    return {name: f"at time {time:g}" for name, time in times.items()}


def at_one_precision(read: dict[str, Floats], dated: bool) -> dict[str, Floats]:
    """Use calendar days if only some of the times that are compared have a time of day.

    A date reads as midnight, so an admission that morning would count as after the prescription,
    or after a death on the same day.
    """
    words = {"index": "index times", "events": "events"}
    if "until" in read:
        words["until"] = "ends of the events"
    if "post_end" in read:
        words["post_end"] = "ends of the post period"
    if "death" in read and not np.isnan(read["death"]).all():
        words |= {"death": "deaths", "exit": "exits"}
    known = [role for role in words if dated and not np.isnan(read[role]).all()]
    plain = [role for role in known if all_midnight(read[role])]
    if not plain or plain == known:
        return read
    timed = next(role for role in known if role not in plain)
    warn(
        f"The {words[timed]} have times of day and the {words[plain[0]]} do not, so all are taken "
        "as dates."
    )
    return {role: np.floor(values) for role, values in read.items()}
