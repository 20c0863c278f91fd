"""Check the options of a report, and take its parts out of the objects that users hold."""

from typing import Any

from perrmodels._errors import DataError
from perrmodels.inference._record import Cells, Record
from perrmodels.paper._masks import Mask
from perrmodels.paper._study import Study, masked_together
from perrmodels.paper._table_columns import Entry, column_names, names_in
from perrmodels.render._words import Words
from perrmodels.results._compare import compare
from perrmodels.results._exports import Labels, smallest
from perrmodels.results._people_tables import Flow, Table1


def gather(
    record: Record,
    cells: Cells | None,
    main: list[Entry],
    labels: Labels,
    min_cell: int | None,
    table1: Table1 | None,
    flow: Flow | None,
    others: Any,
) -> tuple[Study, Mask]:
    """Join the parts' labels, and mask them all by the largest of their limits."""
    for name, part, kind in (("table1", table1, Table1), ("flow", flow, Flow)):
        if not (part is None or isinstance(part, kind)):
            raise DataError(f"{name}= takes what perrmodels.{name}() returns.")
    limits, rest = [smallest(min_cell)], []
    given: dict[str, str] = {}
    names = column_names(record) | names_in(main)
    for part in (table1, flow):
        if part is not None:
            limits.append(part._ledger.least)
            given, names = given | dict(part._words.given), names | part._names
    if others is not None:
        table = compare(others)
        limits.append(table._style.min_cell)
        given, rest = given | dict(table._style.words.given), table._entries
    words = Words(given).merged(labels, names | names_in(rest))
    least = max(filter(None, limits), default=None)
    steps, people = flow._steps if flow else None, table1._people if table1 else None
    return masked_together((record, cells), (main, rest), steps, people, words, least)
