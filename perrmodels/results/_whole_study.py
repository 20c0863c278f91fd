"""Check the options of a report, and take its parts out of the objects that users hold."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from perrmodels._errors import DataError
from perrmodels._options import flag, positive
from perrmodels.paper._effects_table import Style
from perrmodels.paper._flow import enter_steps
from perrmodels.paper._masks import Masks
from perrmodels.paper._rate_scale import entry_per, readable_per
from perrmodels.paper._study import Study
from perrmodels.paper._table_columns import Entry, names_in
from perrmodels.render._words import Words
from perrmodels.results._compare import entries_of, tables_among
from perrmodels.results._exports import Labels, smallest
from perrmodels.results._over_time import OverTime
from perrmodels.results._people_tables import Flow, Table1


def gather(
    main: Entry,
    others: Any,
    *,
    absolute: Sequence[Entry] = (),
    unplanned: Any = None,
    labels: Labels = None,
    min_cell: int | None = None,
    table1: Table1 | None = None,
    flow: Flow | None = None,
    per: float | None = None,
    effectiveness: bool = False,
) -> Study:
    """Join the parts' labels and options, and mask them all by the largest of their limits.

    The `absolute` effects of the main analysis are added, unless the others hold them. The
    `unplanned` analyses are masked with the rest, and are reported apart.
    """
    for name, part, kind in (("table1", table1, Table1), ("flow", flow, Flow)):
        if not (part is None or isinstance(part, kind)):
            raise DataError(f"{name}= takes what perrmodels.{name}() returns.")
    tables = tables_among(others)
    rest = [] if others is None else entries_of(others, None, 0.05, conventional=True)
    limits = [smallest(min_cell), *(table._style.min_cell for table in tables)]
    given, names = dict[str, str](), names_in([main, *rest])
    for part in (table1, flow):
        if part is not None:
            limits.append(part._ledger.least)
            given, names = given | dict(part._words.given), names | part._names
    for table in tables:
        given |= table._style.words.given
    words = Words(given).merged(labels, names)
    if flag("effectiveness", effectiveness) and main.scale != "ratio":
        raise DataError("effectiveness=True needs a ratio, and this effect is a difference.")
    pers = [None if per is None else positive("per", per), *(table._style.per for table in tables)]
    style = Style(
        effectiveness=effectiveness or any(table._style.effectiveness for table in tables),
        min_cell=max(filter(None, limits), default=None),
        layout="perr",
        words=words,
        per=next(filter(None, pers), readable_per(main)),
    )
    main, rest = _said_once(main, rest, absolute, words)
    main, *rest = (entry_per(entry, style.per) for entry in (main, *rest))
    apart = entries_of(unplanned, None, 0.05, conventional=True) if unplanned else []
    apart = [entry_per(entry, style.per) for entry in apart]

    steps, people = flow._steps if flow else None, table1._people if table1 else None
    # Mask the main fit first, so that it hides the same counts as its own summary. Then mask the
    # other analyses given those choices, and the flow and Table 1 last.
    masks = Masks(style.min_cell).settle([main], flows=True).settle(rest)
    if steps is not None:
        enter_steps(masks.ledger, steps)
    if people is not None:
        people.enter(masks.ledger)
    masks.ledger.settle()
    # What was not planned gives way to all that was, and each such analysis to those before it.
    for _, entries in groupby(apart, lambda entry: entry.heading or entry.label):
        masks.settle(list(entries))
    event_studies = [
        partial(table.plot, labels=words.given)
        for table in tables
        if isinstance(table, OverTime) and table._can_plot(masks)
    ]
    return Study(style, masks, main, rest, steps, people, event_studies, apart)


def _said_once(
    main: Entry, rest: list[Entry], absolute: Sequence[Entry], words: Words
) -> tuple[Entry, list[Entry]]:
    """Name the main analysis, as the others do if it is among them, and list it only once."""

    def is_main(entry: Entry) -> bool:
        return entry.cells is not None and entry.cells is main.cells

    main = replace(main, label=words.given.get("outcome", Study.UNNAMED))
    if same := [entry for entry in rest if is_main(entry) and entry.kind == "own"]:
        main = replace(main, label=same[0].label, heading=same[0].heading)
    if any(entry.absolute and entry.sources and is_main(entry.sources[0]) for entry in rest):
        absolute = ()
    return main, [*absolute, *(entry for entry in rest if entry not in same)]
