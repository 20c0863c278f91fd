"""What a run has found, before it is masked and laid out."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from perrmodels.results._people_tables import Flow, Table1


@dataclass(frozen=True)
class Failure:
    """Why an analysis has no estimate: `in_full` for the analyst, and `to_publish`."""

    in_full: str
    to_publish: str


@dataclass
class Found:
    """Each dict goes from a name to some results, or to their `Failure`.

    `further` has the subgroups, the windows and the drift that were planned. The `lead` is the
    analysis that the report describes: the main one, or else the first that was estimated.
    `remarks` say what each unplanned analysis changed.
    """

    checksums: dict[Path, str] = field(default_factory=dict)
    lead: str = ""
    planned: dict[str, Any] = field(default_factory=dict)
    further: dict[str, Any] = field(default_factory=dict)
    calibrated: dict[str, Any] = field(default_factory=dict)
    unplanned: dict[str, Any] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    flow: Flow | None = None
    table1: Table1 | None = None
    is_checked: bool = False

    @property
    def results(self) -> dict[str, Any]:
        """The outcomes, negative controls and variations that were estimated."""
        return estimated(self.planned)

    @property
    def failures(self) -> dict[str, Failure]:
        """All that was not estimated."""
        calibrated = {f"{name}, calibrated": each for name, each in self.calibrated.items()}
        every = self.unplanned | calibrated | self.further | self.planned
        return {name: each for name, each in every.items() if isinstance(each, Failure)}


def estimated(found: dict[str, Any]) -> dict[str, Any]:
    """Leave the failures out."""
    return {name: each for name, each in found.items() if not isinstance(each, Failure)}
