"""Decide what a table must hide so that no small count can be read from it, or worked out."""

from dataclasses import dataclass, field

from perrmodels.inference._record import Cells
from perrmodels.paper._table_columns import Entry

Cell = tuple[str, str]


@dataclass
class Mask:
    """One analysis's `small` counts, and what is `hidden` with them, as (quantity, cell)."""

    small: set[tuple[str, Cell]] = field(default_factory=set)
    hidden: set[tuple[str, Cell]] = field(default_factory=set)
    contrasts: set[str] = field(default_factory=set)


def masks(entries: list[Entry], least: int | None, *, estimates: bool) -> list[Mask]:
    """Mask counts below `least`, differences that are, and with `estimates` all that they enter."""
    found = [Mask() for _ in entries]
    if least is None:
        return found
    shown: dict[tuple[str, str], list[tuple[Cell, float]]] = {}
    for entry, mask in zip(entries, found, strict=True):
        if entry.cells is None or entry.record is None:
            continue
        _mask_small(entry.cells, entry.record.method.is_binary, least, mask, estimates)
        for quantity, counts in (
            ("people", entry.cells.people),
            ("events", entry.cells.raw_events),
        ):
            for cell, count in zip(entry.cells.names, counts, strict=True):
                if (quantity, cell) in mask.small | mask.hidden:
                    continue
                # A group's people in the two periods, or one cell in two analyses, can be
                # subtracted; events in the two periods are different events, and cannot.
                earlier = shown.setdefault((quantity, cell[0]), [])
                if any(
                    0 < abs(count - other) < least and (quantity == "people" or where == cell)
                    for where, other in earlier
                ):
                    mask.hidden |= {(quantity, cell), ("time", cell)}
                    if estimates and (quantity == "events" or entry.record.method.is_binary):
                        mask.contrasts |= {"effect", cell[1]}
                else:
                    earlier.append((cell, count))
    if estimates and any(mask.contrasts for mask in found):
        # Another library's fit gives no counts to judge by, and is likely of the same people.
        for entry, mask in zip(entries, found, strict=True):
            if entry.cells is None:
                mask.contrasts.add("effect")
    return found


def _mask_small(cells: Cells, is_binary: bool, least: int, mask: Mask, estimates: bool) -> None:
    for cell, people, events in zip(cells.names, cells.people, cells.raw_events, strict=True):
        small = {name for name, count in (("people", people), ("events", events)) if count < least}
        if small or (is_binary and people - events < least):
            mask.small |= {(name, cell) for name in small}
            mask.hidden |= {("events", cell), ("time", cell)}
            # A ratio and the other cells give the count back, and so does its interval alone.
            mask.contrasts |= {"effect", cell[1]} if estimates else set()
