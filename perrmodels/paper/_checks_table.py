"""The checks of the assumptions, laid out for a terminal and for a page."""

from typing import ClassVar

import numpy as np
import pandas as pd

from perrmodels._errors import counted
from perrmodels.inference.checks._remedy import Remedy, from_text
from perrmodels.paper._reader_words import for_readers
from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table, as_html, wrapped
from perrmodels.render._words import Words

# The statuses of a check that was made, and that may be shown.
DONE = ("concern", "allowed for", "no sign")


class Checks(pd.DataFrame):
    """The table of checks, as a pandas DataFrame. Printing it shows the concerns in full.

    Attributes
    ----------
    remedies : dict
        Maps the name of each concern that an option can correct to its `Remedy`.
    """

    _metadata: ClassVar[list[str]] = ["remedies"]
    remedies: dict[str, Remedy]

    @classmethod
    def _of(cls, stored: pd.DataFrame) -> "Checks":
        checks = cls(stored[["statistic", "pvalue", "status", "reading", "next"]].copy())
        checks.remedies = {name: from_text(text) for name, text in stored["remedy"].items() if text}
        return checks

    def __repr__(self) -> str:
        is_concern, lines = self["status"] == "concern", []
        for name, row in _concerns_first(self).iterrows():
            lines.append(f"{name}: {row['status']}{_p_words(row['pvalue'], ' ({})')}")
            if row["status"] == "concern":
                lines += wrapped(row["reading"], "    ") + wrapped(row["next"], "    Next: ")
        head = counted(int(is_concern.sum()), "concern") if is_concern.any() else "No concerns"
        return "\n".join([f"{head} in {counted(len(self), 'check')}.", *lines])

    def _repr_html_(self) -> str:
        return as_html(checks_table(self))


def checks_table(checks: Checks) -> Table:
    """Lay the checks out for a page."""
    rows = [
        [
            str(name).capitalize(),
            row["status"],
            row["reading"],
            row["next"],
            _p_words(row["pvalue"], "{}"),
        ]
        for name, row in _concerns_first(checks).iterrows()
    ]
    return Table(["Check", "Status", "Reading", "What to do next", "Test"], rows, labels=4)


def checks_for_readers(stored: pd.DataFrame, words: Words) -> Table:
    """Lay the checks out for a report, without the advice on what to type."""
    unit = words.given.get("time", "units of time")
    rows = [
        [
            str(name).capitalize(),
            row["status"],
            for_readers(row["reading"].replace("units of time", unit)),
            _p_words(row["pvalue"], "{}"),
        ]
        for name, row in _concerns_first(Checks._of(stored)).iterrows()
    ]
    note = (
        "A concern is a departure that is clear, and large enough to matter. 'Allowed for' means "
        "that the design or the model deals with it, or that it is too small to matter. 'No sign' "
        "is not proof, since a test may lack power. As there are many tests, most raise a concern "
        "only if p < 0.01. The check of deaths needs both of its tests, and shows the larger "
        "p-value."
    )
    notes = [note]
    if any("forward method" in row[2] for row in rows):
        notes.append(
            "The conditional method conditions on each person's total of events. The forward "
            "method predicts their later events from their prior ones, and is not peer reviewed."
        )
    return Table(["Check", "Status", "Finding", "Test"], rows, notes=notes, labels=3)


def _concerns_first(checks: Checks) -> pd.DataFrame:
    """Put the concerns first, and first among them those that have a remedy of their own."""
    return checks.iloc[
        np.lexsort((~checks.index.isin(list(checks.remedies)), checks["status"] != "concern"))
    ]


def _p_words(pvalue: float, form: str) -> str:
    return "" if np.isnan(pvalue) else form.format(numbers.p_equals(pvalue))
