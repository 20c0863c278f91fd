"""Pack a random-intercept model's rows into blocks, so that nothing is computed twice."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from perrmodels._types import Bools, Floats, Ints

# Rows of all the people in one block, few enough to stay in the processor's cache.
_BLOCK_ROWS = 8_000
_MIXTURES = 2**20


@dataclass(frozen=True)
class Block:
    """People with equally many different rows. They are the last axis of every array.

    Attributes
    ----------
    x
        By column, row and person.
    events, trials
        How many of the equal rows that each one stands for had an event, and how many there were.
    spans
        The rows that have each loading on the random intercept.
    members
        The people's places among the distinct people.
    """

    x: Floats
    events: Floats
    trials: Floats
    spans: list[slice]
    members: Ints

    def among(self, people: Bools) -> "Block":
        """Keep some of the people."""
        x, events, trials = (a.compress(people, -1) for a in (self.x, self.events, self.trials))
        return Block(x, events, trials, self.spans, self.members[people])


def pack(
    x: Floats, pattern: Ints | None, y: Floats, person: Ints, loadings: int
) -> tuple[list[Block], Ints]:
    """Return blocks of the distinct people, and each person's place among those.

    The last `loadings` columns of `x` mark which loading a row has.
    """
    columns = np.ascontiguousarray(x.T[:-loadings])
    loading = (x[:, -loadings:] @ np.arange(loadings)).astype(np.intp)
    owner = person.astype(np.int64) * loadings + (loading if pattern is None else loading[pattern])
    kept, events, trials = _merged_rows(columns, pattern, y, owner)
    counts = np.bincount(owner[kept], minlength=(int(person[-1]) + 1) * loadings)
    counts = counts.reshape(-1, loadings)
    first = np.cumsum(counts.sum(axis=1)) - counts.sum(axis=1)
    if pattern is not None:
        kept = pattern[kept]
        kind = (trials * (trials.max() + 1) + events).astype(np.int64) * len(x) + kept
        kind = pd.factorize(kind)[0]

    blocks, twin, distinct = [], np.empty(len(first), dtype=np.intp), 0
    examples, shapes = _distinct(counts.T)
    for shape, example in enumerate(examples):
        people, edges = np.flatnonzero(shapes == shape), np.append(0, np.cumsum(counts[example]))
        rows, place = first[people] + np.arange(edges[-1])[:, None], np.arange(len(people))
        if pattern is not None:
            shown, place = _distinct(kind[rows])
            rows = rows[:, shown]
        twin[people], spans = distinct + place, [slice(*pair) for pair in pairwise(edges)]
        for part in np.array_split(rows, min(1 + rows.size // _BLOCK_ROWS, rows.shape[1]), axis=1):
            members, part = distinct + np.arange(part.shape[1]), np.ascontiguousarray(part)
            values = columns.take(kept[part], axis=1)
            blocks.append(Block(values, events[part], trials[part], spans, members))
            distinct += len(members)
    return blocks, twin


def joined(blocks: Iterable[Block]) -> list[Block]:
    """Join neighbouring blocks of the same shape, and drop those with nobody."""
    result = []
    for spans, group in groupby((b for b in blocks if len(b.members)), lambda b: b.spans):
        parts = zip(*((b.x, b.events, b.trials, b.members) for b in group), strict=True)
        x, events, trials, members = (np.concatenate(part, axis=-1) for part in parts)
        result.append(Block(x, events, trials, spans, members))
    return result


def _merged_rows(
    columns: Floats, pattern: Ints | None, y: Floats, owner: Ints
) -> tuple[Ints, Floats, Floats]:
    """Keep one of each owner's equal rows. Returns those, with their events and their number."""
    kind = pattern
    if kind is None:
        # This weighted sum acts as a hash. Different rows with the same hash are separated below.
        mixture = np.exp(np.linspace(0, 1, len(columns))) @ columns
        kind = (mixture * _MIXTURES).astype(np.int64) % _MIXTURES
    key = owner * (int(kind.max()) + 1) + kind
    order = np.argsort(key, kind="stable")
    new = np.diff(key[order], prepend=-1) != 0
    for column in columns if pattern is None else ():
        ordered = column.take(order)
        new[1:] |= ordered[1:] != ordered[:-1]
    firsts = np.flatnonzero(new)
    trials = np.diff(firsts, append=len(order)).astype(np.float64)
    return order[firsts], np.add.reduceat(y[order], firsts), trials


def _distinct(codes: Ints) -> tuple[Ints, Ints]:
    """Return one example of each distinct column of a matrix, and each column's example."""
    key, size = np.zeros(codes.shape[1], dtype=np.int64), 1
    for row in codes:
        levels = int(row.max()) + 1
        if size * levels >= 2**62:
            key, row = (pd.factorize(values)[0] for values in (key, row))
            size, levels = int(key.max()) + 1, int(row.max()) + 1
        key, size = key * levels + row, size * levels
    place, keys = pd.factorize(key)
    examples = np.empty(len(keys), dtype=np.intp)
    examples[place] = np.arange(len(place))
    return examples, place
