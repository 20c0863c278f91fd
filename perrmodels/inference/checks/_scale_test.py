"""Test whether parallel trends can hold on the ratio and the difference scale at once."""

import numpy as np
import pandas as pd

from perrmodels._types import Floats
from perrmodels.inference._analysis import Fit, arbitrary_drops, is_finite
from perrmodels.inference._record import Cells
from perrmodels.inference._wald import wald

TESTS = ("no change among controls", "no prior difference", "both scales")


def scale_tests(fit: Fit, cells: Cells) -> pd.DataFrame:
    """Test the two equalities, either of which lets both scales hold."""
    matrix = fit.analysis.matrix
    if fit.analysis.link == "relative":
        # A baseline hazard absorbs the controls' change, so only the crude rates can show it.
        tests = [_equal_rates(cells, first, 2, fit.df) for first in (3, 0)]
    else:
        units = np.eye(len(matrix.names))
        tests = [
            _all_zero(fit, units[chosen & fit.solution.kept])
            for chosen in (matrix.post & ~matrix.treated, matrix.treated & ~matrix.post)
        ]
    # Either equality is enough, so the joint claim stands as long as one of them does.
    weaker = tests[int(np.argmax([pvalue for _, _, pvalue in tests]))]
    return pd.DataFrame(
        [*tests, weaker],
        index=pd.Index(TESTS, name="hypothesis"),
        columns=["statistic", "df", "pvalue"],
    )


def _all_zero(fit: Fit, rows: Floats) -> tuple[float, int, float]:
    unknown = fit.solution.nulls[:, arbitrary_drops(fit.analysis.matrix, fit.solution)]
    if not all(is_finite(row, unknown) for row in rows[rows @ fit.analysis.matrix.core > 0]):
        return np.nan, len(rows), np.nan
    if fit.solution.runaway.size:
        # A level with no events says nothing, so test the combinations that do not involve it.
        directions, sizes, _ = np.linalg.svd(rows @ fit.solution.runaway)
        rows = directions[:, np.count_nonzero(sizes > 1e-5) :].T @ rows
    return wald(rows @ fit.solution.params, rows @ fit.covariance @ rows.T, fit.df)


def _equal_rates(cells: Cells, first: int, second: int, df: float) -> tuple[float, int, float]:
    rate, signs = cells.events / cells.time, np.zeros((1, 4))
    signs[0, [first, second]] = 1, -1
    gradient = signs / rate
    return wald(signs @ np.log(rate), gradient @ cells.covariance @ gradient.T, df)
