"""The package's errors and its warning, and the wording that their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

_SHOWN = 5


class DataError(ValueError):
    """The data, or the value of an option, cannot be used.

    The message names the column, the rule, the rows that break it, and how to correct them.
    """


class EstimationError(RuntimeError):
    """The effect has no finite estimate, or the fit did not converge."""


class DataWarning(UserWarning):
    """Data were left out or recoded, or the result needs care.

    The table that you passed in is never changed.
    """


def warn(message: str) -> None:
    """Give a `DataWarning` that points at the user's line, however deep the call."""
    warnings.warn(message, DataWarning, stacklevel=calls_below_user() + 1)


def calls_below_user() -> int:
    """Count the calls that lead from the user's code down to the function that asks."""
    depth, frame = -1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "perrmodels":
        depth, frame = depth + 1, frame.f_back
    return depth


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    """Write "rows" or "people"."""
    return "people" if noun == "person" else f"{noun}s"


def first_few(values: Iterable[Any]) -> str:
    """List the first values, with "..." if there are more."""
    head = [_plain(value) for value in islice(values, _SHOWN + 1)]
    return ", ".join([*head[:_SHOWN], "..."] if len(head) > _SHOWN else head)


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """Suggest the nearest known name, as a sentence with a leading space, or return ""."""
    folded = {str(other).strip().casefold(): other for other in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def _plain(value: Any) -> str:
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:37] + "...")
    return f"{value:.12g}" if isinstance(value, float) else str(value)
