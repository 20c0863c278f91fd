"""Choose the counts to hide, so that every secret one could have had another value.

A secret is safe if some change to the hidden counts moves it and keeps every sum. The cheapest
such change is an integer program, and whatever it moves must be hidden.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from perrmodels._types import Bools, Floats, Ints
from perrmodels.paper._relations import Count, Terms


def suppress(counts: list[Count], sums: list[Terms], least: int) -> None:
    """Give a `cause` to each further count that must be hidden."""
    place = {count: i for i, count in enumerate(counts)}
    entries = [(i, place[c], weight) for i, terms in enumerate(sums) for c, weight in terms.items()]
    rows, columns, weights = np.reshape(entries, (-1, 3)).astype(int).T
    matrix = sparse.csc_matrix((weights, (rows, columns)), shape=(len(sums) + 1, len(counts)))
    costs, secret = np.array([(count.loss, count.is_secret) for count in counts]).T
    linked = connected_components(abs(matrix).T @ abs(matrix))[1]
    for group in np.intersect1d(linked[secret > 0], linked[costs > 0]):
        own = np.flatnonzero(linked == group)
        tying, room = matrix[:, own], np.array([counts[i].room(least) for i in own]).T
        causes = _causes(tying[tying.getnnz(axis=1) > 0], room, costs[own], secret[own] > 0)
        for i, cause in zip(own[causes >= 0], own[causes[causes >= 0]], strict=True):
            counts[i].cause = counts[cause].about


def _causes(sums: sparse.csc_matrix, room: Floats, costs: Floats, is_secret: Bools) -> Ints:
    """Return for each count the secret that it is to be hidden for, or -1."""
    kept = LinearConstraint(sparse.hstack([sums, -sums], format="csc"), 0, 0)
    causes, changes = np.full(len(costs), -1), dict[int, Bools]()

    def protect(secret: int, may_hide: bool) -> bool:
        """Find the cheapest change that moves a secret, and hide what else it moves."""
        price, found = np.where(causes < 0, costs, 0), list[Bools]()
        if secret in changes and not price @ changes[secret]:
            return True
        for side in np.flatnonzero(room[:, secret] >= 1):
            low, high = np.zeros_like(room), np.where(may_hide | (price == 0), room, 0)
            low[side, secret], high[1 - side, secret] = 1, 0
            rules = {"constraints": kept, "bounds": Bounds(low.ravel(), high.ravel())}
            # The linear program is faster, and its answer is nearly always whole.
            best = milp(np.tile(price + 1e-4, 2), **rules)
            if best.success and not np.allclose(best.x, best.x.round()):
                best = milp(np.tile(price + 1e-4, 2), **rules, integrality=1)
            if best.success:
                found.append(np.ptp(best.x.reshape(2, -1), axis=0) > 0.5)
                if not price @ found[-1]:
                    break
        if found:
            moved = min(found, key=lambda each: price @ each)
            causes[moved & (price > 0)] = secret
            changes.update(dict.fromkeys(np.flatnonzero(moved & is_secret).tolist(), moved))
        return bool(found)

    for secret in np.flatnonzero(is_secret).tolist():
        if not protect(secret, may_hide=True):
            # No change to the hidden counts moves this secret, so one of the sums must hold only by
            # coincidence. Which one is not known, so hide every linked count.
            return np.where(costs > 0, secret, -1)
    # What was hidden for a later secret may also do for an earlier one.
    for count in sorted(np.flatnonzero(causes >= 0), key=lambda each: -costs[each]):
        cause, causes[count] = causes[count], -1
        if not all(protect(s, may_hide=False) for s, moved in changes.items() if moved[count]):
            causes[count] = cause
    return causes
