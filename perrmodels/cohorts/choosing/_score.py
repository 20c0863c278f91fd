"""Fit the logistic model of a propensity score."""

import numpy as np

from perrmodels._errors import EstimationError, first_few, warn
from perrmodels._types import Floats, Ints
from perrmodels.samples._matrix import Column, ModelMatrix, build_matrix
from perrmodels.solvers._glm import CountData, fit_logit
from perrmodels.solvers._newton import Solution

# A logit that diverges to minus infinity is far below this when the fit stops.
_RUN_OFF = -5


def fitted_logit(columns: list[Column], treated: Ints) -> Floats:
    """Return each person's logit, which is minus infinity for a control unlike all the treated.

    Such controls carry no information on the effect among the treated, and the others' scores are
    finite. Treated people who are unlike all controls are refused: to drop them would change the
    question.
    """
    none = np.zeros(len(treated), dtype=np.int8)
    matrix = build_matrix([Column("Intercept"), *columns], none, none)
    rows, solution = np.arange(len(treated)), _solve(matrix, treated)
    dropped = np.array(matrix.names)[~solution.kept]
    while solution.runaway.size:
        moves = np.abs(matrix.values @ solution.runaway).max(axis=1)
        is_falling = (moves > 1e-5 * moves.max()) & (matrix.values @ solution.params < _RUN_OFF)
        is_control = treated[rows] == 0
        unlike = is_control & (matrix.by_row(1.0 * is_falling) > 0)
        if not unlike.any() or unlike[is_control].all():
            raise _separated(matrix, solution)
        rows, matrix = rows[~unlike], matrix.take(~unlike)
        solution = _solve(matrix, treated[rows])
    if len(dropped):
        warn(f"Dropped {first_few(dropped)}: constant, or collinear with other terms.")
    logit = np.full(len(treated), -np.inf)
    logit[rows] = matrix.by_row(matrix.values @ solution.params)
    return logit


def _solve(matrix: ModelMatrix, treated: Ints) -> Solution:
    people = np.ones(len(treated))
    return fit_logit(CountData(matrix.values, matrix.pattern, 1.0 * treated, people, None))


def _separated(matrix: ModelMatrix, solution: Solution) -> EstimationError:
    sizes = np.abs(solution.runaway).max(axis=1) * ~matrix.core
    names = np.array(matrix.names)[sizes > 0.1 * sizes.max()]
    return EstimationError(
        f"The groups are separated by {first_few(names)}: with some values everyone is treated, "
        "so the score has no finite estimate. This is a lack of overlap. Leave those people out, "
        "merge levels, or drop the term."
    )
