"""Small linear algebra that every solver needs."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce

import numpy as np

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats
from perrmodels.solvers._threads import each, row_blocks

# A column is redundant when earlier ones leave less than this share of its sum of squares.
_REDUNDANT = 1e-11
# Rows in a block: few enough for its products to stay in the processor's cache.
_BLOCK_CELLS = 65_536
_MAX_PRODUCTS = 5_000


def gram(x: Floats, weights: Floats) -> Floats:
    """Return X' diag(weights) X, with no temporary as large as X."""
    blocks = row_blocks(len(x), max(16 * _BLOCK_CELLS // max(x.shape[1], 1), 16_384))
    return reduce(np.add, each(lambda rows: small_gram(x[rows], weights[rows]), blocks))


def small_gram(x: Floats, weights: Floats) -> Floats:
    """Return the same on one thread."""
    total = np.zeros((x.shape[1], x.shape[1]))
    step = max(_BLOCK_CELLS // max(x.shape[1], 1), 1024)
    for first in range(0, len(x), step):
        block = x[first : first + step]
        total += (block.T * weights[first : first + step]) @ block
    return total


def independent_columns(matrix: Floats, reference: Floats | None = None) -> tuple[Bools, Floats]:
    """Find the columns that earlier ones do not explain, by a Cholesky sweep without pivoting.

    `reference` is the size against which a diagonal entry counts as zero; by default its own.
    Returns the mask of those kept, and for each of the others a column with its null vector.
    """
    size = len(matrix)
    reference = np.diag(matrix) if reference is None else reference
    kept, lower = np.zeros(size, dtype=bool), np.zeros((size, size))
    for j in range(size):
        rest = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > _REDUNDANT * reference[j]:
            kept[j] = True
            lower[j:, j] = rest / np.sqrt(rest[0])
    nulls = np.diag(~kept).astype(np.float64)
    if not kept.all():
        nulls[np.ix_(kept, ~kept)] = (
            -inverse(matrix[np.ix_(kept, kept)]) @ matrix[np.ix_(kept, ~kept)]
        )
    return kept, nulls


def whitener(matrix: Floats) -> Floats:
    """Return W with W' M W = I, for a symmetric M.

    Eigenvalues count by their size and stop at rounding error, so that W W' times a score points
    uphill even where the likelihood is flat or not concave.
    """
    if not len(matrix):
        return matrix
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    scaled = matrix / scale / scale[:, None]
    # NumPy's routines throughout: SciPy's own BLAS threads would compete with NumPy's for the
    # cores.
    with suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(scaled)
        if lower.diagonal().min() > 1e-6:
            return np.linalg.inv(lower).T / scale[:, None]
    values, vectors = np.linalg.eigh(scaled)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-15)) / scale[:, None]


def inverse(matrix: Floats) -> Floats:
    """Invert a symmetric positive definite matrix."""
    root = whitener(matrix)
    return root @ root.T


def embedded(block: Floats, kept: Bools) -> Floats:
    """Put a square block in its place among rows and columns of zeros."""
    full = np.zeros((len(kept), len(kept)))
    full[np.ix_(kept, kept)] = block
    return full


def complement(directions: Floats) -> Floats:
    """Return an orthonormal basis of all that is orthogonal to some independent columns."""
    return np.linalg.qr(directions, mode="complete")[0][:, directions.shape[1] :]


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    *,
    tolerance: float = 0.0,
    enough: float = 0.0,
) -> Floats:
    """Solve a symmetric system that is known by its products.

    It stops when the residual has shrunk by `tolerance`, or its square has fallen to `enough`.
    """
    solution, residual, direction = np.zeros(len(right)), right, precondition(right)
    norm = residual @ direction
    enough = max(enough, tolerance**2 * norm)
    for _ in range(min(100 + 3 * len(right), _MAX_PRODUCTS)):
        if not norm > enough:
            return solution
        moved = product(direction)
        length = norm / (direction @ moved)
        solution += length * direction
        residual = residual - length * moved
        conditioned = precondition(residual)
        norm, earlier = residual @ conditioned, norm
        direction = conditioned + norm / earlier * direction
    raise EstimationError(
        "The baseline hazard did not converge. If follow-up is short compared with the whole "
        "time scale, as in calendar time, count time from each person's own start."
    )
