"""Checks of options, the limits on problem size, and optional imports."""

import importlib
import math
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np

from perrmodels._errors import DataError, did_you_mean

MAX_COLUMNS = 1_000
MAX_DESIGN_CELLS = 1_000_000_000
MAX_REPLICATES = 1_000_000
MAX_JACKKNIFE = 10_000
MAX_UNPACKED_BYTES = 2_000_000_000
MAX_PEOPLE = 100_000_000
MAX_DRAWS = 100_000_000


def choice(name: str, value: Any, allowed: Collection[str]) -> None:
    """Refuse a value that is not one of the allowed words."""
    if not (isinstance(value, str) and value in allowed):
        listed = " or ".join(map(repr, allowed))
        raise DataError(f"{name} must be {listed}, not {value!r}.{did_you_mean(value, allowed)}")


def flag(name: str, value: Any) -> bool:
    """Accept only True or False, because the text "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def finite(name: str, value: Any) -> float:
    """Return a finite number."""
    if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
        raise DataError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return a finite number above zero, or at zero if that is allowed."""
    is_number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    number = float(value) if is_number else math.nan
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        rule = "of zero or more" if or_zero else "above zero"
        raise DataError(f"{name} must be a finite number {rule}, not {value!r}.")
    return number


def whole(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return a whole number within its limits."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise DataError(f"{name} is {int(value):,}, and the limit is {most:,}.")
    return int(value)


def proportion(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1, such as a significance level."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise DataError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator for a seed: None, a whole number, or a generator."""
    is_ready = seed is None or isinstance(seed, np.random.Generator)
    return np.random.default_rng(seed if is_ready else whole("seed", seed, least=0))


def optional(module: str, *, package: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the {package} package. Install it with: pip install {package}"
        ) from error
