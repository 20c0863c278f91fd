"""Read who died, and the terms of a model of death."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._types import Bools, Ints
from perrmodels.columns._frames import column
from perrmodels.columns._values import indicator

DIED = "died"


def read_deaths(frame: pd.DataFrame, name: Any) -> Ints:
    """Return 1 for a row that ends in death, 0 for any other, and -1 where that is missing."""
    return indicator(column(frame, name, "death"), "outcome")


def misplaced(died: Ints, person: Ints, post: Ints, leave: Ints | None = None) -> Bools:
    """Mark the deaths that are not on their person's last row, or are before the index."""
    dead = (died == 1) & (person >= 0)
    if leave is None:
        return dead & (
            (post == 0) | (np.bincount(person[dead], minlength=person.max() + 1)[person] > 1)
        )
    last = np.zeros(person.max() + 1, dtype=leave.dtype)
    np.maximum.at(last, person[person >= 0], leave[person >= 0])
    return dead & ((post == 0) | (leave < last[person]))


def cohort_deaths(frame: pd.DataFrame, person: Ints, post: Ints) -> Ints | None:
    """Return the column ``died``, if there is one and it is coded as `Cohort` codes it."""
    with suppress(DataError):
        died = read_deaths(frame, DIED) if DIED in frame.columns else None
        if died is not None and died.min() >= 0 and not misplaced(died, person, post).any():
            return died
    return None
