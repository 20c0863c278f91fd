"""Find which people and event times can be compared when both have free parameters.

Build a directed graph. An event time points to the people who had an event then, and a person
points to every time at which they were at risk. People's fixed effects and the baseline's jumps are
finite, relative to each other, only within a strongly connected set of that graph. Between sets,
the likelihood is highest when the expected events are zero. So cutting each row to the times of its
own set gives the same supremum, and makes it a maximum that is reached.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from perrmodels._types import Ints
from perrmodels.solvers._risk_sets import RiskSets


def connected_sets(sets: RiskSets, person: Ints, people: int) -> tuple[Ints, Ints]:
    """Return the set of each person and of each event time. All the people must have events."""
    reach, first = sets.joined(person[1:] == person[:-1])
    person, rows, times = person[first], reach.event_rows, reach.event_times
    # Neighbouring times that point to each other are merged into one node, which leaves very few in
    # most data.
    onward, backward = np.zeros((2, sets.size), dtype=bool)
    onward[times[reach.high[rows] > times + 1]] = True
    backward[times[reach.low[rows] < times]] = True
    block = np.append(0, np.cumsum(~(onward[:-1] & backward[1:])))
    size = int(block[-1]) + 1
    if size == 1:
        return np.zeros(people, dtype=np.intp), block

    # A binary tree over the blocks, with node i above 2i and 2i + 1, spans a range in few edges.
    leaf, nodes = size + block, 2 * size + people
    below = np.arange(2, 2 * size)
    edges = [(below // 2, below), (leaf[times], 2 * size + person[rows])]
    open_ = reach.high > reach.low
    who, low, high = (
        2 * size + person[open_],
        leaf[reach.low[open_]],
        leaf[reach.high[open_] - 1] + 1,
    )
    while len(who):
        left, right = low % 2 == 1, high % 2 == 1
        edges += [(who[left], low[left]), (who[right], high[right] - 1)]
        low, high = (low + 1) // 2, high // 2
        who, low, high = who[low < high], low[low < high], high[low < high]
    tails, heads = map(np.concatenate, zip(*edges, strict=True))
    graph = coo_array((np.ones(len(tails), dtype=bool), (tails, heads)), (nodes, nodes))
    labels = connected_components(graph, connection="strong")[1]
    used, of_time = np.unique(labels[leaf], return_inverse=True)
    return used.searchsorted(labels[2 * size :]), of_time


def confined(sets: RiskSets, of_row: Ints, of_time: Ints) -> tuple[RiskSets, Ints]:
    """Cut each row to the times of its own set, and order the times by set.

    A row of set -1 is left with no time. Also returns each time's former number.
    """
    order = np.argsort(of_time, kind="stable")
    keys, base = of_time[order] * sets.size + order, of_row * sets.size
    low, high = keys.searchsorted(base + sets.low), keys.searchsorted(base + sets.high)
    event_times = np.argsort(order)[sets.event_times]
    cut = RiskSets(low, high, sets.event_rows, event_times, sets.stratum[order], sets.tick[order])
    return cut, order
