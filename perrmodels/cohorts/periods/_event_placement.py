"""Place each event in its person's prior or post period."""

import numpy as np

from perrmodels._types import Bools, Floats, Ints
from perrmodels.samples._follow_up import Spells

# What can become of an event, from the best fate to the worst.
# The codes from NOT_AT_RISK on are for the rules that take time out.
KEPT, NOT_AT_RISK = 0, 1
AT_INDEX, IN_GAP, IN_LAG, OUTSIDE = range(10, 14)
_BLOCK = 50_000


def place_events(
    begin: Floats, end: Floats, row: Ints, time: Floats, barred: Bools, tolerance: float
) -> tuple[Spells, Ints]:
    """Build the spells from bounds with a column for each period, and give each event's fate."""
    exists = (end - begin > tolerance).ravel()
    slot, fate = np.empty(len(time), dtype=np.intp), np.empty(len(time), dtype=np.int8)
    # Work in blocks, so that the many temporary arrays stay in the processor's cache.
    for first in range(0, len(time), _BLOCK):
        part = slice(first, first + _BLOCK)
        late = time[part] - tolerance
        is_post = late > begin[:, 1][row[part]]
        slot[part] = own = 2 * row[part] + is_post
        after, before = late > end.ravel()[own], late <= begin.ravel()[own]
        faults = [before | (after & is_post), after, ~exists[own], barred[part]]
        fate[part] = np.select(faults, [OUTSIDE, IN_GAP, OUTSIDE, AT_INDEX], KEPT)
    slots, kept = np.flatnonzero(exists), fate == KEPT
    spell = (np.cumsum(exists) - 1)[slot[kept]]
    bounds = begin.ravel()[slots], end.ravel()[slots]
    return Spells(slots >> 1, slots & 1, *bounds, spell, time[kept], tolerance), fate
