"""Marks on a frame, which carry what a step knows, such as the unit of time, to the next.

Marks live in ``DataFrame.attrs``, which pandas keeps through most changes to the data. So a mark is
trusted only while its column has exactly the same values. For rows that have been filtered or saved
to a file, the unit comes from the column `DAYS` instead, if the rows' lengths still equal that
column.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._types import Floats

DAYS_PER_YEAR = 365.25
DAYS = "days_at_risk"
_KEY = "perrmodels"


def mark_unit(frame: pd.DataFrame, name: str, unit: str) -> None:
    """Record that a column is in a unit such as "person-years"."""
    mark(frame, f"unit of {name}", {"unit": unit, "values": values_digest(frame, name)})


def known_unit(frame: pd.DataFrame, name: str, lengths: Floats, usual: str) -> str | None:
    """Return a column's unit if that is certain: the `usual` one, if the rows' `lengths` fit it."""
    if _is_numbers(frame, DAYS):
        days = frame[DAYS].to_numpy(dtype=np.float64, na_value=np.nan)
        size = DAYS_PER_YEAR if usual == "person-years" else 1
        # A file may have kept only single precision.
        if (days > 0).any() and not (np.abs(lengths * size - days) > 1e-6 * days).any():
            return usual
    found = marked(frame, f"unit of {name}")
    return found["unit"] if found and found.get("values") == values_digest(frame, name) else None


def mark_recoded(frame: pd.DataFrame, name: str, level: Any) -> None:
    """Record that the 1 in a column used to be `level`."""
    mark(frame, f"level of {name}", str(level))


def was_recoded(frame: pd.DataFrame, name: str, level: Any) -> bool:
    """Tell whether `level` was once turned into the 1 of a column. It may have changed since."""
    return marked_level(frame, name) == str(level) and frame[name].dtype == np.int8


def marked_level(frame: pd.DataFrame, name: str) -> str | None:
    """Return the level that was once turned into the 1 of a column, if any was."""
    return marked(frame, f"level of {name}")  # type: ignore[no-any-return]


def mark(frame: pd.DataFrame, key: str, value: Any) -> None:
    """Set a mark, without touching those of the frames that this one was made from."""
    frame.attrs[_KEY] = frame.attrs.get(_KEY, {}) | {key: value}


def marked(frame: pd.DataFrame, key: str) -> Any:
    """Return a mark, or None."""
    return frame.attrs.get(_KEY, {}).get(key)


def inherit_marks(frame: pd.DataFrame, parts: Iterable[Any]) -> None:
    """Give a frame that was joined from some `parts` the marks of the first that has any."""
    found = [part.attrs[_KEY] for part in parts if _KEY in getattr(part, "attrs", {})]
    if found:
        frame.attrs[_KEY] = found[0]


def _is_numbers(frame: pd.DataFrame, name: str) -> bool:
    return isinstance(found := frame.get(name), pd.Series) and found.dtype.kind in "biuf"


def values_digest(frame: pd.DataFrame, name: str) -> str:
    """Return a checksum of a column's values that does not depend on their order or type."""
    if not _is_numbers(frame, name):
        return ""
    bits = frame[name].to_numpy(dtype=np.float64, na_value=np.nan).view(np.uint64)
    return f"{len(bits)} {bits.sum():x} {(bits >> np.uint64(32)).sum():x}"
