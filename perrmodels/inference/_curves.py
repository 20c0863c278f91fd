"""Cumulative events by group around the index time."""

from typing import Any

import numpy as np
import pandas as pd

from perrmodels._types import Floats, Ints
from perrmodels.inference._wald import critical
from perrmodels.samples._index_time import from_index, with_index
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import GROUPS

_STEPS = 75
_BLOCK = 4096


def cumulative_events(sample: Intervals) -> pd.DataFrame:
    """Return the mean cumulative events per person on a grid of times since the index.

    It sums each step's rate, so people count only while they are followed. The grid stops where 90%
    have left, and is coarse enough to be stored without anyone's event time. Each group has 95%
    limits, which are clustered and on the log scale, and its number at risk.
    """
    sample = with_index(sample)
    start, stop = from_index(sample)
    first = sample.firsts(by_period=False)
    reach = np.quantile(start[first], 0.1), np.quantile(stop[np.roll(first, -1)], 0.9)
    least = (reach[1] - reach[0]) / _STEPS
    if (sample.clock == np.floor(sample.clock)).all():
        least = max(least, 1)
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    step = steps[steps >= least][0]
    edges = step * np.arange(
        min(np.ceil(reach[0] / step - 1e-9), -1), max(np.floor(reach[1] / step + 1e-9), 1) + 1
    )
    weights = np.ones(len(sample)) if sample.weights is None else sample.weights
    curves = {"time": edges}
    for name, rows in zip(GROUPS, (sample.treated == 1, sample.treated == 0), strict=True):
        times, weight = (start[rows], stop[rows]), weights[rows]
        mean, error, at_risk = _curve(
            edges, times, weight, weight * sample.events[rows], sample.clusters.codes[rows]
        )
        margin = np.exp(critical(0.05) * np.divide(error, mean, out=0 * mean, where=mean > 0))
        curves |= {name: mean, f"{name}_low": mean / margin, f"{name}_high": mean * margin}
        curves[f"{name}_at_risk"] = at_risk
    return pd.DataFrame(curves)


def _curve(
    edges: Floats, times: tuple[Floats, Floats], weight: Floats, events: Floats, cluster: Ints
) -> tuple[Floats, Floats, Floats]:
    step, size = edges[1] - edges[0], len(edges) + 1
    enters, leaves = (edges.searchsorted(each - 1e-9 * step) for each in times)

    def totals(rows: Any, place: Any, count: int) -> tuple[Floats, Floats]:
        """Return the time lived and the events in each step, at each of `count` places."""

        def summed(at: Ints, values: Floats) -> Floats:
            return np.bincount(place * size + at[rows], values, count * size).reshape(count, size)

        # The time lived up to an edge: the edge for each row still open, less starts, plus stops.
        own = weight[rows]
        is_open = np.cumsum(summed(enters, own) - summed(leaves, own), axis=1)[:, :-1]
        ends = summed(leaves, own * times[1][rows]) - summed(enters, own * times[0][rows])
        return np.diff(is_open * edges) + ends[:, 1:-1], summed(leaves, events[rows])[:, 1:-1]

    (lived,), (seen,) = totals(slice(None), 0, 1)
    worth = np.divide(step, lived, out=np.zeros(len(lived)), where=seen > 0)
    order, variance = np.argsort(cluster, kind="stable"), np.zeros(len(lived))
    for rows in np.split(order, np.flatnonzero(np.diff(cluster[order] // _BLOCK)) + 1):
        own_time, own_events = totals(rows, cluster[rows] % _BLOCK, _BLOCK)
        pulls = np.cumsum((own_events - own_time * seen * worth / step) * worth, axis=1)
        variance += (pulls**2).sum(axis=0)
    # Just before each edge, but just after the first, and the index, which a gap may precede.
    moments = edges + 1e-8 * step * np.where((edges == edges[0]) | (edges == 0), 1, -1)
    begun, ended = (np.bincount(moments.searchsorted(each), minlength=size) for each in times)
    return (
        np.append(0, np.cumsum(seen * worth)),
        np.append(0, np.sqrt(variance)),
        np.cumsum(begun - ended)[:-1] * 1.0,
    )
