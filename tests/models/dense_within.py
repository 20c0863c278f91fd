"""PERR_SC from its definition: a Poisson model with a dummy for each person and event time."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.optimize import linprog


def tiny_study(rng):
    """A few people, with gaps, lone periods, ties and nearly shared index times by chance."""
    n, span, spread = rng.integers(4, 16), rng.choice([6, 12, 60]), rng.choice([0, 0.1, 1])
    rows = []
    for person in range(n):
        index = span // 2 + (rng.random() < spread) * rng.integers(-2, 3) * span // 6
        edges = {rng.integers(0, span // 2), index, rng.integers(span // 2, span + 1)}
        edges = sorted(edges | set(rng.integers(min(edges), max(edges) + 1, rng.poisson(3))))
        for start, stop in pairwise(edges):
            if rng.random() < 0.93:
                event, z = rng.random() < 0.6, rng.integers(2)
                rows.append((person, person % 2, stop > index, start, stop, event, z))
    names = ["id", "treated", "post", "start", "stop", "event", "z"]
    return pd.DataFrame(rows, columns=names).astype(int)


def dense_effect(rows, covariates=()):
    """The log effect and its clustered error, or None if it has no single, finite estimate."""
    times = np.unique(rows.loc[rows["event"] == 1, "stop"])
    cells = rows.merge(pd.DataFrame({"t": times}), how="cross").query("start < t <= stop")
    y = (cells["event"] * (cells["t"] == cells["stop"])).to_numpy(float)
    dummies = [pd.get_dummies(cells[name]) for name in ("id", "t")]
    terms = [cells["treated"] * cells["post"], cells["post"], *(cells[c] for c in covariates)]
    x = np.column_stack([*terms, *dummies]).astype(float)
    # Cells whose mean can go to zero: some direction lowers them, and leaves the events' alone.
    empty, width = np.eye(len(y))[:, y == 0], x.shape[1]
    both = np.hstack([x, empty])
    found = linprog(
        np.append(np.zeros(width), -np.ones(empty.shape[1])),
        both[y == 0], np.zeros(empty.shape[1]), both[y > 0], np.zeros(int(y.sum())),
        [(None, None)] * width + [(0, 1)] * empty.shape[1],
    )  # fmt: skip
    kept = empty @ found.x[width:] < 0.5
    x, y, person = x[kept], y[kept], cells["id"].to_numpy()[kept]
    basis = orth(x.T)
    if abs(basis[0] @ basis[0] - 1) > 1e-8:
        return None
    x, beta = x @ basis, np.zeros(basis.shape[1])
    for _ in range(60):
        mean = np.exp(x @ beta)
        bread = np.linalg.inv(x.T * mean @ x)
        beta += bread @ x.T @ (y - mean)
    influence = np.bincount(person, (y - mean) * (x @ bread @ basis[0]))
    return basis[0] @ beta, np.sqrt(influence @ influence)
