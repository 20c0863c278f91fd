"""Who was studied, and who was left out, for a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, first_few
from perrmodels._options import whole
from perrmodels.cohorts._linking import read_people
from perrmodels.columns._frames import as_frame, column, refuse_rows
from perrmodels.columns._measures import named_variables
from perrmodels.columns._values import numbers
from perrmodels.paper._flow import Stage, enter_steps, flow_boxes, flow_table, read_steps
from perrmodels.paper._ledger import Ledger
from perrmodels.paper._table1 import Characteristics
from perrmodels.render._table import Table
from perrmodels.render._words import Words
from perrmodels.results._exports import Labels, Printed, smallest
from perrmodels.study._groups import read_indicator
from perrmodels.study._trail import carried

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Table1(Printed):
    """The groups' characteristics, as `table1` returns them."""

    def __init__(
        self, people: Characteristics, labels: Labels, least: int | None, caption: str, digits: int
    ) -> None:
        self._people, self._ledger, self._caption, self._digits = (
            people,
            Ledger(least),
            caption,
            digits,
        )
        self._names = people.names
        self._words = Words.of(people.respelt(labels), self._names)
        people.enter(self._ledger)
        self._ledger.settle()

    @property
    def smd(self) -> pd.DataFrame:
        """Standardised differences ``before`` and ``after`` weights; NaN if none, or if masked."""
        return self._people.differences(self._ledger)

    def plot(self, ax: "Axes | None" = None, *, labels: Labels = None) -> "Axes":
        """Draw the standardised differences.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._forest import balance

        return balance(self._people.differences(self._ledger, self._with(labels)), ax)

    def _with(self, labels: Labels) -> Words:
        return self._words.merged(self._people.respelt(labels), self._names)

    def _table(self, labels: Labels) -> Table:
        return self._people.table(self._ledger, self._with(labels), self._caption, self._digits)


class Flow(Printed):
    """The people at each step of a study, as `flow` returns them."""

    def __init__(self, steps: list[Stage], labels: Labels, least: int | None, caption: str) -> None:
        self._steps, self._ledger, self._caption = steps, Ledger(least), caption
        self._names = {step.name for step in steps}
        self._names |= {reason.label for step in steps for reason in step.lost}
        self._words = Words.of(labels, self._names)
        enter_steps(self._ledger, steps)
        self._ledger.settle()

    def plot(self, ax: "Axes | None" = None, *, labels: Labels = None) -> "Axes":
        """Draw the flow diagram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._diagrams import flow as diagram

        return diagram(
            flow_boxes(self._steps, self._ledger, self._words.merged(labels, self._names)), ax
        )

    def _table(self, labels: Labels) -> Table:
        return flow_table(
            self._steps, self._ledger, self._words.merged(labels, self._names), self._caption
        )


def table1(
    people: Any,
    columns: str | Sequence[str],
    *,
    weights: str | None = None,
    median: str | Sequence[str] = (),
    labels: Labels = None,
    min_cell: int | None = None,
    caption: str = "",
    digits: int = 1,
    id: str = "id",
    treatment: str = "treated",
    treated_value: Any = None,
) -> Table1:
    """Build Table 1: the groups' baseline characteristics, with standardised differences.

    Each column is shown as n (%), mean (SD) or median (quartiles).

    Parameters
    ----------
    people : pandas.DataFrame, polars.DataFrame or pyarrow.Table
        A row for each person or episode. Without weights, a person counts once in a group, as
        they were in their first episode, and a note says so.
    columns : str or sequence of str
        The columns to show. Labels, categories and 0/1 columns are counted; numbers are averaged.
        "C(region)" counts numbers as the codes of categories. So does "region" if it was written
        that way for `propensity` or `match`.
    weights : str, optional
        A column of weights, such as "match_weight". It adds the same columns, weighted.
    median : str or sequence of str
        The columns, among `columns`, to show as median and quartiles in place of mean and SD.
    labels : dict, optional
        Words to print in place of "treated", "control", a column or a level. A key such as "sex: 1"
        names a level in one column only.
    min_cell : int, optional
        Mask counts below this, and what would reveal them.
    caption : str
        A title for the table.
    digits : int
        Decimals for means and medians.
    id, treatment : str
        The columns for the person, if there is one, and for the group.
    treated_value : optional
        The level that means "treated", if the labels do not make that clear.

    Returns
    -------
    Table1

    Examples
    --------
    >>> import perrmodels as pm
    >>> people = {"treated": [1, 1, 0, 0], "age": [60, 70, 50, 60]}
    >>> pm.table1(people, "age").to_frame().iloc[1].tolist()
    ['65.0 (7.1)', '55.0 (7.1)', '1.41']
    """
    frame = as_frame(people, "people")
    trail = carried(frame)
    coded = () if trail is None or trail.matching is None else trail.matching._coded
    medians = named_variables(frame, median, "median")
    shown = named_variables(frame, columns, "columns", set(coded) - medians.keys())
    if not shown or medians.keys() - shown.keys():
        raise DataError(
            "columns must name one or more columns, and must include all those of median= "
            f"({first_few(medians)})."
        )
    group = column(frame, treatment, "treatment")
    treated = read_indicator(frame, treatment, "treatment", treated_value)
    refuse_rows(group, treated < 0, "must not be missing", "Remove these people.")
    first, ids = np.ones(len(frame), dtype=bool), None
    if id != "id" or id in frame.columns:
        ids = read_people(frame, id, repeats="episode" in frame.columns)
        if ids.count < len(frame):
            order = np.argsort(read_people(frame, "episode").codes)
            first[order] = ~pd.Series((2 * ids.codes + treated)[order]).duplicated().to_numpy()
    groups = np.flatnonzero(first & (treated == 1)), np.flatnonzero(first & (treated == 0))
    if not all(map(len, groups)):
        raise DataError(f"Both groups of {treatment!r} need people.")
    weighted = []
    if weights is not None:
        mass = numbers(given := column(frame, weights, "weights"))
        refuse_rows(
            given, ~((mass >= 0) & np.isfinite(mass)), "must be zero or more", "Correct these."
        )
        weighted = [
            (rows, mass[rows])
            for rows in (np.flatnonzero((treated == code) & (mass > 0)) for code in (1, 0))
        ]
        if not all(len(rows) for rows, _ in weighted):
            raise DataError(f"Both groups need some {weights!r} above zero.")
    described = Characteristics.of(shown, medians.keys(), groups, weighted, ids)
    described = replace(described, omits_episodes=not first.all())
    return Table1(
        described,
        labels,
        smallest(min_cell),
        str(caption),
        whole("digits", digits, least=0, most=12),
    )


def flow(
    steps: Mapping[str, Any],
    *,
    reasons: Mapping[str, str] | None = None,
    id: str = "id",
    min_cell: int | None = None,
    labels: Labels = None,
    caption: str = "",
    treatment: str = "treated",
    treated_value: Any = None,
) -> Flow:
    """Build the study's flow chart: the people at each step, and those left out, with reasons.

    Parameters
    ----------
    steps : dict
        The steps in order. Each key is the name of a step, and its value is the table of people at
        that step, a `Cohort`, or just a count. The reasons are those that `new_users`, `match`,
        `propensity` and `Cohort` recorded.
    reasons : dict, optional
        For a step of your own, why it left people out, as in ``{"Adults": "under 18"}``.
    id : str
        The column that identifies the person.
    min_cell : int, optional
        Mask counts below this, and what would reveal them.
    labels : dict, optional
        Words to print in place of "treated", "control", a step or a reason.
    caption : str
        A title for the table.
    treatment : str
        The column of the group. A step that has it is counted by group too.
    treated_value : optional
        The level that means "treated", if the labels do not make that clear.

    Returns
    -------
    Flow

    Examples
    --------
    >>> import perrmodels as pm
    >>> pm.flow({"Registered": 900, "Adults": 700}).to_frame()["People"].tolist()
    ['900', '200', '700']
    """
    if not (isinstance(steps, Mapping) and steps):
        raise DataError("Give flow a dict of steps, such as {'In the database': everyone}.")
    reasons = {} if reasons is None else reasons
    if not isinstance(reasons, Mapping) or reasons.keys() - set(list(steps)[1:]):
        raise DataError(
            f"reasons must be a dict whose keys are steps after the first, not {reasons!r}."
        )
    return Flow(
        read_steps(steps, reasons, id, treatment, treated_value),
        labels,
        smallest(min_cell),
        str(caption),
    )
