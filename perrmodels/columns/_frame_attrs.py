"""Carry what a cohort knows, such as its unit of time, from its frames to the models.

The marks live in ``DataFrame.attrs``, which pandas keeps through most changes. So each one is
checked against the frame before it is believed.
"""

from typing import Any

import numpy as np
import pandas as pd

DAYS_PER_YEAR = 365.25
_KEY = "perrmodels"


def mark_unit(frame: pd.DataFrame, name: str, unit: str) -> None:
    """Record that a column is in a unit such as "person-years"."""
    _mark(frame, f"unit of {name}", {"unit": unit, "largest": _largest(frame[name])})


def marked_unit(frame: pd.DataFrame, name: str) -> str | None:
    """Return the unit recorded for a column, unless the column seems to have been rescaled."""
    mark = _marked(frame, f"unit of {name}")
    if mark is None or name not in frame.columns or frame[name].dtype.kind not in "iuf":
        return None
    # A subset hardly lowers the maximum; a new unit does.
    return mark["unit"] if mark["largest"] / 2 < _largest(frame[name]) <= mark["largest"] else None


def mark_flow(frame: pd.DataFrame, flow: pd.DataFrame) -> None:
    """Record the cohort's flow, as rows of step, people and events."""
    steps = [[str(step), int(people), int(events)] for step, people, events in flow.itertuples()]
    _mark(frame, "flow", {"rows": len(frame), "steps": steps})


def marked_flow(frame: pd.DataFrame) -> tuple[tuple[str, int, int], ...]:
    """Return the recorded flow, unless rows have been added or removed since."""
    mark = _marked(frame, "flow")
    return tuple(map(tuple, mark["steps"])) if mark and mark["rows"] == len(frame) else ()


def mark_recoded(frame: pd.DataFrame, name: str, level: Any) -> None:
    """Record that the 1 in a column used to be `level`."""
    _mark(frame, f"level of {name}", str(level))


def was_recoded(frame: pd.DataFrame, name: str, level: Any) -> bool:
    """Tell whether `level` has already been turned into the 1 of a column."""
    return _marked(frame, f"level of {name}") == str(level) and frame[name].dtype == np.int8


def _mark(frame: pd.DataFrame, key: str, value: Any) -> None:
    frame.attrs[_KEY] = frame.attrs.get(_KEY, {}) | {key: value}


def _marked(frame: pd.DataFrame, key: str) -> Any:
    return frame.attrs.get(_KEY, {}).get(key)


def _largest(values: pd.Series) -> float:
    return float(max(values.max(), -values.min())) if values.count() else 0.0
