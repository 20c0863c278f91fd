"""The checked arrays that a model is fitted to."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from perrmodels._errors import warn
from perrmodels._notes import Count, Note
from perrmodels._types import Bools, Floats, Ints
from perrmodels.columns._covariates import covariate
from perrmodels.columns._frames import column
from perrmodels.columns._ids import Ids
from perrmodels.samples._matrix import Column, ModelMatrix, build_matrix
from perrmodels.study._counts import Flow
from perrmodels.study._steps import StudyDesign

GROUPS = ("treated", "control")
PERIODS = ("prior", "post")


@dataclass(frozen=True)
class Source:
    """Where a sample came from, for messages and summaries.

    `time` names the column of time, and `unit` is such as "person-years", if that is known.
    `design` and `flow` are those of the cohort that made the rows, as far as they still hold.
    """

    frame: pd.DataFrame
    formula: str
    outcome: str
    treatment: str | None
    period: str | None
    weights: str | None = None
    time: str | None = None
    unit: str | None = None
    is_table: bool = False
    only_period: str = "all"
    design: StudyDesign = field(default_factory=StudyDesign)
    flow: Flow = ()


@dataclass(frozen=True)
class Sample:
    """Arrays with an entry for each row kept. `rows` gives its place in the source's frame.

    `treated` and `post` are 0 or 1, and all 0 in a model without that column. `cluster` is the same
    object as `person` unless the user named a cluster. Where `person` is an episode, `individual`
    is the person that it belongs to. `died` marks the rows that end in death, if that is known.
    """

    source: Source
    notes: tuple[Note, ...]
    rows: Ints | None
    matrix: ModelMatrix
    treated: Ints
    post: Ints
    events: Any
    weights: Floats | None
    person: Ids | None
    cluster: Ids | None
    strata: Ids | None
    individual: Ids | None = field(default=None, kw_only=True)
    died: Ints | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.events)

    @property
    def people(self) -> Ids:
        """The people or, with no id, the clusters, for a model that requires one of them."""
        return self.person or self.clusters

    @property
    def individuals(self) -> Ids:
        """The people, each of them once however many episodes they have."""
        return self.individual or self.people

    @property
    def clusters(self) -> Ids:
        """The clusters, for a model that requires them."""
        assert self.cluster is not None
        return self.cluster

    @property
    def person_time(self) -> Floats:
        """Each row's time at risk."""
        return np.ones(len(self))

    @property
    def cell_names(self) -> list[tuple[str, str]]:
        """The group and period of each cell, in the order of `cell`."""
        periods = PERIODS if self.source.period is not None else (self.source.only_period,)
        return [(group, period) for group in GROUPS for period in periods]

    @property
    def cell(self) -> Ints:
        """Each row's cell: treated before control, and prior before post."""
        group = 1 - self.treated
        return group if self.source.period is None else 2 * group + self.post

    def take(self, rows: Bools | Ints) -> Self:
        """Keep, or reorder, some rows."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        taken: dict[int, Any] = {}
        changes: dict[str, Any] = {"rows": rows}
        for item in fields(self):
            value = getattr(self, item.name)
            if isinstance(value, np.ndarray | Ids | ModelMatrix) and item.metadata.get(
                "by_row", True
            ):
                if id(value) not in taken:
                    taken[id(value)] = value.take(rows)
                changes[item.name] = taken[id(value)]
        return replace(self, **changes)

    def resampled(self, copies: Floats) -> Self:
        """Write out each cluster `copies` times, with every copy of a person as a new person."""
        times = copies.astype(np.intp)[self.clusters.codes]
        rows = np.repeat(np.arange(len(self)), times)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
        labels, codes = np.unique(
            copy * self.people.count + self.people.codes[rows], return_inverse=True
        )
        person = Ids(self.people.name, codes, labels)
        return replace(self.take(rows), person=person, cluster=person)

    def noting(self, *parts: str | Count, warning: bool = True, whom: str = "") -> Self:
        """Add a line to the summary's notes, and warn of it. Only the warning names people."""
        note = Note(parts)
        if warning:
            warn(f"{note} {whom}".strip())
        return replace(self, notes=(*self.notes, note))

    def with_columns(self, columns: list[Column]) -> Self:
        """Swap the model matrix for one built from these columns."""
        return replace(self, matrix=build_matrix(columns, self.treated, self.post))

    def one_period(self, post: int) -> Self:
        """Keep one period's rows, with the covariates that they had, and no period terms."""
        sample = self.take(self.post == post)
        columns: dict[frozenset[str], Column] = {}
        for old in sample.matrix.columns():
            if not old.post or (post and old.part is not None):
                new = old.without(str(self.source.period))
                columns.setdefault(new.key, new)
        terms = dict.fromkeys(str(c.term) for c in columns.values() if c.name != "Intercept")
        formula = f"{self.source.formula.partition('~')[0].strip()} ~ {' + '.join(terms)}"
        source = replace(self.source, formula=formula, period=None, only_period=PERIODS[post])
        sample = replace(sample, source=source, post=np.zeros_like(sample.post))
        return sample.with_columns(list(columns.values()))

    def other_column(self, name: str, role: str) -> pd.Series:
        """Return another column of the source, for the rows kept."""
        values = column(self.source.frame, name, role)
        return values if self.rows is None else values.iloc[self.rows]

    def levels(self, name: str) -> pd.Categorical:
        """Read another column of the source as categories, for the rows kept."""
        return pd.Categorical(covariate(self.other_column(name, "by"), as_labels=True))

    def index(self) -> pd.Index:
        """Return the rows' labels in the source's frame."""
        index = self.source.frame.index
        return index if self.rows is None else index[self.rows]


@dataclass(frozen=True)
class Counts(Sample):
    """Rows of events and person-time. For a binary outcome the "time" is a number of people.

    `moment` orders a person's rows, if the user has said how.
    """

    exposure: Floats
    moment: Floats | None = None

    def places(self) -> Ints:
        """Give each row its step in time: by its moment, or else by period and row order."""
        if self.moment is not None:
            times, rank = np.unique(self.moment, return_inverse=True)
            steps = np.diff(times)
            # Months differ in length, so steps are rounded; a skipped one still leaves a gap.
            steps = np.round(steps / np.median(steps)).clip(min=1) if len(steps) else steps
            return np.append(0, np.cumsum(steps)).astype(np.intp)[rank]
        order = np.lexsort((self.post, self.people.codes))
        codes = self.people.codes[order]
        if not ((np.diff(codes) == 0) & (np.diff(self.post[order]) == 0)).any():
            return self.post
        return (np.arange(len(codes)) - codes.searchsorted(codes))[np.argsort(order)]

    @property
    def person_time(self) -> Floats:
        """Each row's time at risk."""
        return self.exposure
