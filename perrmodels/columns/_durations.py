"""Read durations as days, and restore the precision of times that were stored as float32."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._types import Floats
from perrmodels.columns._frames import refuse_rows


def is_duration(values: pd.Series) -> bool:
    """Tell whether a column holds timedeltas, typed or as objects."""
    if values.dtype != object:
        return values.dtype.kind == "m"
    return _is_span(next((value for value in values if pd.isna(value) is not True), None))


def durations(columns: Sequence[pd.Series]) -> list[Floats]:
    """Read columns, of which one at least holds durations, as days."""
    for values in columns:
        # Zero is the same in any unit.
        if not (is_duration(values) or (values.isna() | values.isin([0])).all()):
            raise DataError(
                f"Column {next(filter(is_duration, columns)).name!r} holds durations but "
                f"{values.name!r} does not. Make all the times durations, dates or numbers."
            )
    return [_days(c) if is_duration(c) else np.where(c.isna(), np.nan, 0.0) for c in columns]


def at_full_precision(columns: Sequence[pd.Series], read: list[Floats]) -> list[Floats]:
    """Move each float32 time to a float64 time, in another column, that rounds to it.

    Otherwise a start and the stop before it would differ in the eighth digit. If several float64
    times round to it, the first column takes the latest and the other columns take the earliest, so
    that rows do not overlap. With two columns, a start is never moved past the stop of its own row.
    """
    single = [str(values.dtype).lower() in ("float32", "float[pyarrow]") for values in columns]
    if all(single) or not any(single):
        return read
    exact = np.unique(np.concatenate([v for v, on in zip(read, single, strict=True) if not on]))
    rounded, moved = exact.astype(np.float32).astype(np.float64), list(read)
    for i in np.flatnonzero(single) if len(exact) else ():
        place = rounded.searchsorted(read[i], "left" if i else "right") - (not i)
        if len(read) == 2 and len(read[0]) == len(read[1]):
            own = exact.searchsorted(read[1 - i])
            place = np.maximum(place, own + 1) if i else np.minimum(place, own - 1)
        place = place.clip(0, len(exact) - 1)
        moved[i] = np.where(rounded[place] == read[i], exact[place], read[i])
    return moved


def _is_span(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _days(values: pd.Series) -> Floats:
    if values.dtype == object:
        broken = (~values.map(_is_span).astype(bool) & values.notna()).to_numpy()
        refuse_rows(values, broken, "must hold only durations", "Correct these.")
        values = pd.to_timedelta(values)
    elif isinstance(values.dtype, pd.ArrowDtype):
        values = values.array.__arrow_array__().to_pandas()
    return values.to_numpy() / np.timedelta64(1, "D")
