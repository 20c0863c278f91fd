"""The parts of one report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import pandas as pd

from perrmodels._effect import Effect
from perrmodels.inference._record import Cells, Mask, Record
from perrmodels.paper._effects_table import Style, paper_table
from perrmodels.paper._flow import Stage
from perrmodels.paper._masks import Masks
from perrmodels.paper._perr_table import perr_table
from perrmodels.paper._table1 import Characteristics
from perrmodels.paper._table_columns import Entry
from perrmodels.render._table import Table
from perrmodels.render._words import Words


@dataclass(frozen=True)
class Findings:
    """What a report shows of its main analysis, already masked. A part that it lacks is None.

    Attributes
    ----------
    tables, lines
        What its kind of model adds to a summary. The tables go by their titles.
    sites
        The estimates that were pooled.
    checks
        Their frame, or why there is none.
    """

    record: Record
    coefficients: Table
    tables: dict[str, Table] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    sites: Table | None = None
    cells: Cells | None = None
    curves: pd.DataFrame | None = None
    checks: pd.DataFrame | str | None = None


@dataclass(frozen=True)
class Study:
    """What goes around the findings. `event_studies` draw the figures of the effect over time.

    The last three fields come from a protocol: the `unplanned` analyses that follow the advice of
    the checks, a `caveat` if the main outcome has no estimate, and the `warnings` of the run.
    """

    # The label of a main analysis that the user has not named.
    UNNAMED: ClassVar[str] = "Main outcome"

    style: Style
    masks: Masks
    main: Entry
    others: list[Entry]
    steps: list[Stage] | None
    people: Characteristics | None
    event_studies: Sequence[Callable[[], Any]]
    unplanned: Sequence[Entry] = ()
    caveat: str = ""
    warnings: Sequence[str] = ()

    @property
    def words(self) -> Words:
        """The user's words."""
        return self.style.words

    @property
    def outcomes(self) -> list[Entry]:
        """The rows of the main table: this analysis, and the others that stand by themselves."""
        own = [self.main] if self.main.contrasts else []
        return own + self.of_kind("own")

    def of_kind(self, kind: str) -> list[Entry]:
        """Return the other analyses of one `Entry.kind`."""
        return [entry for entry in self.others if entry.kind == kind]

    def is_of_main(self, entry: Entry) -> bool:
        """Tell whether an estimate was worked out from the main analysis."""
        cells = entry.sources[0].cells if entry.sources else None
        return cells is not None and cells is self.main.cells

    def shown(self, entry: Entry, name: str = "effect") -> Effect | None:
        """Return one of an analysis's contrasts, unless it has none or that is masked."""
        return None if name in self.masks.of(entry) else entry.contrasts.get(name)

    def masks_of(self, entries: list[Entry]) -> list[Mask]:
        """Return what each of some analyses must hide."""
        return [self.masks.of(entry) for entry in entries]

    def table(self, entries: list[Entry]) -> Table:
        """Lay some analyses out, by period if any has counts."""
        if any(entry.cells for entry in entries):
            return perr_table(entries, self.masks_of(entries), self.style)
        return paper_table(entries, self.masks_of(entries), replace(self.style, layout="rows"))
