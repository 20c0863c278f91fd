"""Carry the unit of a cohort's times from its frames to the printed rates."""

import numpy as np
import pandas as pd

DAYS_PER_YEAR = 365.25
_KEY = "perrmodels_units"


def mark_unit(frame: pd.DataFrame, name: str, unit: str) -> None:
    """Record in the frame that a column is in a unit such as "person-years"."""
    frame.attrs.setdefault(_KEY, {})[name] = {"unit": unit, "largest": _largest(frame[name])}


def marked_unit(frame: pd.DataFrame, name: str) -> str | None:
    """Return the unit recorded for a column, unless the column seems to have been rescaled."""
    mark = frame.attrs.get(_KEY, {}).get(name)
    if mark is None or name not in frame.columns or frame[name].dtype.kind not in "iuf":
        return None
    # pandas keeps attrs through arithmetic. A subset hardly lowers the maximum; a new unit does.
    return mark["unit"] if mark["largest"] / 2 < _largest(frame[name]) <= mark["largest"] else None


def _largest(values: pd.Series) -> float:
    return float(np.nanmax(np.abs(values.to_numpy(dtype=float, na_value=np.nan)), initial=0))
