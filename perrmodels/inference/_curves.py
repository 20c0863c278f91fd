"""Cumulative events by group around the index time."""

import numpy as np
import pandas as pd

from perrmodels.samples._index_time import from_index, with_index
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import GROUPS

_STEPS = 60


def cumulative_events(sample: Intervals) -> pd.DataFrame:
    """Return the mean number of events a person on a grid of times since the index.

    It sums each step's rate, so people count only while they are followed. The grid stops where
    nine in ten are gone, and is coarse enough to be stored without anyone's event time.
    """
    sample = with_index(sample)
    start, stop = from_index(sample)
    first = sample.firsts(by_period=False)
    reach = np.quantile(start[first], 0.1), np.quantile(stop[np.roll(first, -1)], 0.9)
    step = (reach[1] - reach[0]) / _STEPS
    if (sample.clock == np.floor(sample.clock)).all():
        step = np.ceil(step)
    edges = step * np.arange(
        min(np.ceil(reach[0] / step), -1), max(np.floor(reach[1] / step), 1) + 1
    )
    weights = np.ones(len(sample)) if sample.weights is None else sample.weights
    curves = {"time": edges}
    for name, rows in zip(GROUPS, (sample.treated == 1, sample.treated == 0), strict=True):
        weight, size = weights[rows], len(edges) + 1
        leaves, enters = (edges.searchsorted(times[rows] - 1e-9 * step) for times in (stop, start))
        # The time lived up to an edge: the edge for each row still open, less starts, plus stops.
        is_open = np.cumsum(np.bincount(enters, weight, size) - np.bincount(leaves, weight, size))
        ends = np.bincount(leaves, weight * stop[rows], size) - np.bincount(
            enters, weight * start[rows], size
        )
        lived = np.diff(is_open[:-1] * edges + np.cumsum(ends)[:-1])
        events = np.bincount(leaves, weight * sample.events[rows], size)[1:-1]
        rate = np.divide(events, lived, out=np.zeros(len(lived)), where=events > 0)
        curves[name] = np.append(0, np.cumsum(rate * step))
    return pd.DataFrame(curves)
