"""Find the analyses in a table whose counts are the sums of other analyses' counts."""

import numpy as np

from perrmodels._types import Floats

# The search tries every subset, in two halves of at most 2 ** 18.
MOST_ANALYSES = 36


def additions(vectors: Floats) -> Floats:
    """Return a row for each way in which one vector is a sum of others: 1 for it, -1 for those.

    The vectors must differ from each other, and have no negative entry.
    """
    keys, found = vectors @ np.sqrt(np.arange(vectors.shape[1]) + np.pi), []
    for total, vector in enumerate(vectors):
        parts = np.flatnonzero((vectors <= vector * (1 + 1e-9)).all(axis=1) & (keys > 0))
        first, second = np.array_split(parts[parts != total], 2)
        left, right = _subset_sums(keys[first]), _subset_sums(keys[second])
        order = np.argsort(right)
        ends = keys[total] * np.array([[1 - 1e-10], [1 + 1e-10]]) - left
        low, high = right[order].searchsorted(ends)
        for i in np.flatnonzero(high > low):
            for j in order[low[i] : high[i]]:
                signs = np.zeros(len(vectors))
                signs[first], signs[second] = -_bits(int(i), len(first)), -_bits(j, len(second))
                if np.allclose(-signs @ vectors, vector, rtol=1e-9, atol=0):
                    signs[total] = 1
                    found.append(signs)
    return np.reshape(found, (-1, len(vectors)))


def _subset_sums(values: Floats) -> Floats:
    sums = np.zeros(1)
    for value in values:
        sums = np.append(sums, sums + value)
    return sums


def _bits(number: int, count: int) -> Floats:
    return number >> np.arange(count) & 1
