"""Standardised differences between treated people and controls."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning
from perrmodels._types import Floats, Ints
from perrmodels.columns._covariates import covariate
from perrmodels.columns._values import is_numeric

_MOST_LEVELS = 20


def balance(
    columns: dict[str, pd.Series], before: tuple[Ints, Ints], pairs: tuple[Ints, Ints]
) -> pd.DataFrame:
    """Compare the groups' means before and after matching, in pooled deviations from before.

    After matching, a set's controls share the weight of its one treated person.
    """
    treated, sets, sizes = np.unique(pairs[0], return_inverse=True, return_counts=True)
    rows = {}
    for name, column in columns.items():
        for label, values in _measures(name, column):
            (mean_1, var_1), (mean_0, var_0) = (_moments(values[group]) for group in before)
            after = _moments(values[treated])[0] - _moments(values[pairs[1]], 1 / sizes[sets])[0]
            spread = np.sqrt((var_1 + var_0) / 2)
            differences = [mean_1 - mean_0, after]
            with np.errstate(all="ignore"):
                rows[label] = [0.0 if d == 0 else np.divide(d, spread) for d in differences]
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["before", "after"], dtype=float)
    return frame.rename_axis("variable")


def _measures(name: str, column: pd.Series) -> Iterator[tuple[str, Floats]]:
    """Yield a column as numbers, or as one indicator a level; free text and dates yield nothing."""
    try:
        if not is_numeric(column) and column.iloc[:1000].nunique() > 10 * _MOST_LEVELS:
            return
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            read = covariate(column)
    except (DataError, TypeError):
        return
    if isinstance(read, np.ndarray):
        yield name, read.astype(np.float64, copy=False)
    elif len((read := read.remove_unused_categories()).categories) <= _MOST_LEVELS:
        for code, level in enumerate(read.categories):
            yield f"{name}: {level}", np.where(read.codes < 0, np.nan, read.codes == code)


def _moments(values: Floats, weights: Floats | None = None) -> tuple[float, float]:
    known = np.isfinite(values)
    values, weights = values[known], None if weights is None else weights[known]
    if not len(values):
        return np.nan, np.nan
    return float(np.average(values, weights=weights)), float(values.var(ddof=len(values) > 1))
