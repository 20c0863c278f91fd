"""The checks of the assumptions, laid out for a terminal and for a page."""

import numpy as np
import pandas as pd

from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table, as_html, wrapped


class Checks(pd.DataFrame):
    """A pandas frame of checks that prints its sentences in full."""

    def __repr__(self) -> str:
        lines = []
        for name, row in self.iterrows():
            lines.append(f"{name}: {row['status']}{_p_words(row['pvalue'], ' ({})')}")
            lines += wrapped(row["reading"], "    ") + wrapped(row["next"], "    Next: ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(checks_table(self))


def checks_table(checks: pd.DataFrame) -> Table:
    """Lay the checks out for a page."""
    rows = [
        [
            str(name).capitalize(),
            row["status"],
            row["reading"],
            row["next"],
            _p_words(row["pvalue"], "{}"),
        ]
        for name, row in checks.iterrows()
    ]
    return Table(["Check", "Status", "Reading", "What to do next", "Test"], rows, labels=4)


def _p_words(pvalue: float, form: str) -> str:
    return "" if np.isnan(pvalue) else form.format(numbers.p_equals(pvalue))
