"""Remove time that is not at risk (holes) from spells, and find the events in that time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from perrmodels._types import Floats, Ints
from perrmodels.samples._follow_up import Spells

# People are taken in blocks, whose many temporary arrays stay in the processor's cache. In a block
# of this size, one float also holds both an owner and a time to within the spells' tolerance.
_BLOCK = 1_500


@dataclass(frozen=True)
class Holes:
    """Stretches (begin, end] that do not overlap, in order of `owner` and time.

    The owner is a row of the table of people; with None, the stretches are everyone's. With no
    `end`, each runs to the end of its owner's follow-up.
    """

    label: str
    owner: Ints | None
    begin: Floats
    end: Floats | None

    def of_owners(self, first: int, last: int) -> "Holes":
        """Keep the holes of the owners from `first` up to `last`, and renumber them from 0."""
        if self.owner is None:
            return self
        own = slice(*self.owner.searchsorted([first, last]))
        end = None if self.end is None else self.end[own]
        return Holes(self.label, self.owner[own] - first, self.begin[own], end)


def take_out(spells: Spells, rules: Sequence[Holes], treated: Ints) -> tuple[Spells, Ints, Floats]:
    """Apply the rules in order.

    Returns the spells that are left; for each event the rule that took it out, or -1; and for each
    rule the time that it took from each cell.
    """
    blocks, fates, lived = [], [], np.zeros((len(rules) + 1, 4))
    for first in range(0, len(treated), _BLOCK):
        block, groups = spells.of_owners(first, first + _BLOCK), treated[first : first + _BLOCK]
        fate = np.full(len(block.time), -1, dtype=np.int8)
        kept = np.arange(len(fate))
        lived[0] += block.time_by_cell(groups)
        for place, holes in enumerate(rules):
            if len(block.owner):
                block = _cut(block, holes.of_owners(first, first + _BLOCK), len(groups))
            block, at_risk = block.pruned()
            fate[kept[~at_risk]], kept = place, kept[at_risk]
            lived[place + 1] += block.time_by_cell(groups)
        blocks.append(replace(block, owner=block.owner + first))
        fates.append(fate)
    return Spells.joined(blocks), np.concatenate(fates), -np.diff(lived, axis=0) + 0.0


def _cut(spells: Spells, holes: Holes, people: int) -> Spells:
    """Split each spell at its holes. An event in a hole stays with the piece before that."""
    if holes.end is None:
        last = np.full(people, np.inf)
        last[holes.owner] = holes.begin
        return replace(spells, end=np.minimum(spells.end, last[spells.owner]))
    # All the owners are laid end to end on one line, so that one search serves them all.
    opens, closes, tolerance = holes.begin, holes.end, spells.tolerance
    shift = np.zeros(len(spells.owner))
    if holes.owner is not None:
        earliest, latest = spells.begin.min(), spells.end.max()
        width = 1.01 * (latest - earliest)
        shift, own = spells.owner * width, holes.owner * width
        opens, closes = (np.clip(each, earliest, latest) + own for each in (opens, closes))
    low = closes.searchsorted(spells.begin + tolerance + shift)
    high = np.maximum(opens.searchsorted(spells.end - tolerance + shift), low)
    # A spell with k holes falls into k + 1 pieces, of which the outer ones may have no length.
    sizes = high - low + 1
    last = np.cumsum(sizes) - 1
    offset, source = last - high, np.repeat(np.arange(len(sizes)), sizes)
    following = np.arange(len(source)) - offset[source]
    begin, end = np.append(0, holes.end)[following], np.append(holes.begin, 0)[following]
    begin[last - sizes + 1], end[last] = spells.begin, spells.end
    piece = closes.searchsorted(spells.time - tolerance + shift[spells.spell])
    piece = np.clip(piece, low[spells.spell], high[spells.spell]) + offset[spells.spell]
    owner, post = spells.owner[source], spells.post[source]
    return Spells(owner, post, begin, end, piece, spells.time, tolerance)
