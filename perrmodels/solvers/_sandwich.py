"""The one clustered sandwich."""

from collections.abc import Iterable

import numpy as np

from perrmodels._types import Floats, Ints


def cluster_sums(columns: Iterable[Floats], cluster: Ints, count: int) -> Floats:
    """Sum score residuals within clusters, a column at a time to spare memory."""
    return np.array([np.bincount(cluster, column, count) for column in columns]).T


def sandwich(bread: Floats, scores: Floats) -> Floats:
    """Return the robust variance from the clusters' scores, with no small-sample factor."""
    return bread @ (scores.T @ scores) @ bread
