"""Say what each of some analyses that are published together must hide."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Self

import numpy as np

from perrmodels.inference._record import COUNTED, Cells, Figure, Mask
from perrmodels.paper._analysis_counts import enter_cells, enter_flow, enter_split, enter_sums
from perrmodels.paper._describe import cluster_word
from perrmodels.paper._ledger import HIDDEN, Ledger
from perrmodels.paper._table_columns import Entry


class Masks:
    """The masks of some analyses. Other tables may join the `ledger` before it is settled.

    Without `estimates`, a contrast is shown even beside a masked count that it rests on.
    """

    def __init__(self, least: int | None, *, estimates: bool = True) -> None:
        self.ledger, self._estimates = Ledger(least), estimates
        self._entries, self._wholes = list[Entry](), list[Cells]()
        self._splits: dict[Cells, list[Cells]] = {}

    def settle(self, entries: Sequence[Entry], *, flows: bool = False) -> Self:
        """Enter more analyses, with their cohorts' `flows` if those are published, and mask."""
        ledger, splits = self.ledger, dict[tuple[str, ...], list[Cells]]()
        if not ledger.least:
            return self
        for entry, is_site in [*((entry, False) for entry in entries), *_sources(entries)]:
            cells, record = entry.cells, entry.record
            if cells and record and all(cells is not other.cells for other in self._entries):
                split = (entry.heading, entry.by, str(cells.names)) if entry.by else None
                about = ": ".join(filter(None, (entry.heading, entry.label))) or "a source"
                table, is_binary = "site" if is_site else split, record.method.is_binary
                enter_cells(ledger, cells, about, table, is_binary=is_binary, printed=True)
                if not is_site:
                    (splits.setdefault(split, []) if split else self._wholes).append(cells)
            if flows and record and entry in entries:
                enter_flow(ledger, record.flow, cells)
            self._entries.append(entry)
        for (heading, *_), levels in splits.items():
            self._splits[enter_split(ledger, levels, f"the levels of {heading}")] = levels
        enter_sums(ledger, self._wholes, self._splits)
        ledger.settle()
        return self

    def of(self, entry: Entry, *, whole: bool = False) -> Mask:
        """Return an analysis's mask: for its table, or as a `whole`, with flow and coefficients."""
        if entry.failure:
            return Mask()
        mask, ledger, record = self._own(entry), self.ledger, entry.record
        # An effect from another library has no counts, but probably comes from the same people. So
        # it is masked if any of the other effects is.
        is_blind = entry.cells is None and not (entry.sources or entry.is_outside)
        followed = self._entries if is_blind else [each for each, _ in _sources([entry])]
        if ledger.least and self._estimates and any("effect" in self._own(e) for e in followed):
            mask["effect"] = HIDDEN
        mask |= self._of_hidden_time(entry)
        if whole and record:
            for row, quantity in product(record.flow, ("people", "events")):
                name = id(record.flow), (figure := Figure(quantity, row.label))
                if name in ledger.counts and ledger.hides(name):
                    mask[figure] = ledger.text(name)
                elif name not in ledger.counts and getattr(row, quantity) > 0:
                    mask[figure] = HIDDEN
            # The coefficients of an effect modifier would reveal a subgroup's masked effect.
            if any(each.by and "effect" in self._own(each) for each in self._entries):
                mask["coefficients"] = HIDDEN
        return mask

    def causes(self, entry: Entry) -> dict[Figure, str]:
        """Say, for each of an analysis's hidden counts, where the small count is."""
        names = entry.cells.names if entry.cells else ()
        figures = [Figure(quantity, cell) for quantity in COUNTED for cell in names]
        counts = {figure: self.ledger.counts.get((entry.cells, figure)) for figure in figures}
        return {figure: count.cause for figure, count in counts.items() if count and count.cause}

    def _of_hidden_time(self, entry: Entry) -> Mask:
        """Mask what would reveal a source's hidden person-time, and so its number of people."""
        # The events per person and the rate difference together give the time per person. And
        # everyone may be followed through a short window, whose time then counts them.
        is_counting = entry.absolute == "per person" or entry.kind == "window"
        telling = ("time", "people") if is_counting else ("time",)
        hidden = {
            figure
            for source in entry.sources
            for figure in self._own(source)
            if isinstance(figure, Figure) and figure.quantity in telling
        }
        if entry.by and entry.cells:
            # The time in the windows of a period adds up to that of the period.
            return {Figure("time", f.of): HIDDEN for f in hidden if f.of in entry.cells.names}
        is_treated = any(
            figure.of in (("treated", "post"), ("treated", "all")) for figure in hidden
        )
        return {"effect": HIDDEN} if entry.absolute and is_treated and self._estimates else {}

    def _time_tells(self, entry: Entry, figure: Figure) -> bool:
        """Tell whether a cell's person-time could give back its hidden count of people.

        It cannot if the group's size is shown for the other period, so that the count is hidden
        only for the few who lack this period, and if far more than those few are followed for less
        than the whole window, and for many different lengths of time.
        """
        cells, group, period = entry.cells, figure.of[0], figure.of[1]
        other = cells, Figure("people", (group, "prior" if period == "post" else "post"))
        if cells is None or other not in self.ledger.counts or self.ledger.hides(other):
            return True
        i = cells.names.index((group, period))
        if not 0 < self.ledger.counts[other].value - cells.people[i] < self.ledger.least:
            return True
        # The time that is short of whole windows, counted in windows, is at least half of this.
        short = cells.people[i] * np.minimum((cells.spread[i] / cells.follow_up[i]) ** 2, 1)
        return cells.lengths is None or not min(short, cells.lengths[i]) >= 4 * self.ledger.least

    def _own(self, entry: Entry) -> Mask:
        """Return what an analysis hides for its own counts, or hid when it was stored."""
        record, mask, resting = entry.record, Mask(), set[str]()
        if record is None:
            return {name: HIDDEN for name, e in entry.contrasts.items() if np.isnan(e.estimate)}
        if entry.cells is None and (record.n_people or record.nobs or np.inf) < self.ledger.least:
            resting = set(record.contrasts)
        for figure in self.causes(entry):
            mask[figure] = self.ledger.text((entry.cells, figure))
            if figure.quantity == "deaths":
                resting.add("death")
                continue
            if figure.quantity == "events" or self._time_tells(entry, figure):
                mask[Figure("time", figure.of)] = HIDDEN
            # A jackknife of people has their number in its degrees of freedom.
            if (
                figure.quantity == "people"
                and np.isfinite(record.df)
                and cluster_word(record) == "person"
            ):
                resting |= {*record.contrasts, "coefficients"}
            # The count can be worked out from a ratio and the other cells, or from the width of the
            # interval alone.
            if figure.quantity == "events" or record.method.is_binary:
                resting |= {"effect", "counterfactual", figure.of[1], "coefficients"}
                if figure.of[1] == "post":
                    resting.add("conventional")
        if "death" in resting and record.method.traits.deaths == "modelled":
            resting.add("coefficients")
        known = [name for name in (*record.contrasts, "coefficients") if name in resting]
        return mask | dict.fromkeys(known if self._estimates else (), HIDDEN) | record.masked


def _sources(entries: Sequence[Entry], is_site: bool = False) -> Iterator[tuple[Entry, bool]]:
    """Yield the analyses that these rest on, and whether each is a site with people of its own."""
    for entry in entries:
        yield from ((source, is_site or entry.is_outside) for source in entry.sources)
        yield from _sources(entry.sources, is_site or entry.is_outside)
