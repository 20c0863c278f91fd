"""What a check advises, as options that a program can apply."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Remedy:
    """The changes to a study that one row of ``check()`` advises.

    Attributes
    ----------
    match, cohort, fit : dict
        Options to add to `match`, to `Cohort.from_events` and to the model's ``fit``.
    model : str or None
        The name of the model to fit, if it is another.
    call : str or None
        The name of a method to call on the results, if any: "drift" or "over_time".
    arguments : dict
        That method's arguments.
    needs : tuple of str
        Options that only the user can give, such as the ``events`` of `match`.
    beside : bool
        Whether the new estimate is to be reported beside the first, and not in its place.
    """

    match: dict[str, Any] = field(default_factory=dict)
    cohort: dict[str, Any] = field(default_factory=dict)
    model: str | None = None
    fit: dict[str, Any] = field(default_factory=dict)
    call: str | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    beside: bool = False


def as_text(remedy: Remedy | None) -> str:
    """Write a remedy for a cell of the stored table of checks."""
    return "" if remedy is None else json.dumps(asdict(remedy))


def from_text(text: str) -> Remedy:
    """Read it back."""
    stored = json.loads(text)
    return Remedy(**stored | {"needs": tuple(stored["needs"])})
