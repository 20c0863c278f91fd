"""Read the columns that all models share, check them, and drop incomplete rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._notes import Count, Note
from perrmodels._options import choice
from perrmodels._types import Bools, Floats, Ints
from perrmodels.columns._covariates import covariate
from perrmodels.columns._frames import as_frame, column, refuse_rows
from perrmodels.columns._ids import Ids, read_ids
from perrmodels.columns._values import indicator, numbers
from perrmodels.samples._deaths import cohort_deaths
from perrmodels.samples._formula import Expression, Formula, aligned
from perrmodels.samples._matrix import build_matrix, design_terms
from perrmodels.samples._misleading_terms import design_coding, own_columns
from perrmodels.samples._sample import Sample, Source
from perrmodels.samples._terms import Terms
from perrmodels.study._groups import may_be_recoded, read_indicator
from perrmodels.study._trail import WEIGHT, Rows, carried, design_of_rows

S = TypeVar("S", bound=Sample)

REUSED = (
    "Pass id='episode' and cluster='id' if matching used someone twice, so that each episode is "
    "followed separately and the person still counts once in the variance."
)


@dataclass(frozen=True)
class Roles:
    """The options that name columns. `treatment` or `period` is None in a model without it."""

    treatment: str | None
    period: str | None
    treated_value: Any
    post_value: Any
    id: str | None
    cluster: str | None
    weights: str | None
    missing: str
    strata: Any = None

    def with_design(self) -> "Roles":
        """Require both a treatment column and a period column."""
        if self.treatment is None or self.period is None:
            raise DataError("treatment= and period= must each name a column.")
        return self


class Reader:
    """Collects a model's columns from a frame, then gives the complete rows as a sample."""

    def __init__(self, formula: Formula, data: Any, roles: Roles) -> None:
        choice("missing", roles.missing, ("drop", "raise"))
        self.formula, self.roles, self.frame = formula, roles, as_frame(data)
        self.notes: list[Note] = []
        self._missing: dict[Any, Bools] = {}
        self._excluded = np.zeros(len(self.frame), dtype=bool)
        if not len(self.frame):
            raise DataError("The data have no rows.")
        self.treated = self._indicator(roles.treatment, "treatment", roles.treated_value)
        self.post = self._indicator(roles.period, "period", roles.post_value)
        if roles.treatment is not None and roles.treatment == roles.period:
            raise DataError(f"treatment and period both name the column {roles.period!r}.")
        self.terms = Terms(formula, self.frame, roles.treatment, roles.period)
        for name, read, option in (
            (roles.treatment, self.treated, "treated_value"),
            (roles.period, self.post, "post_value"),
        ):
            for fault in (
                () if name is None else design_coding(formula, self.frame[name], read, option)
            ):
                self.note(fault)
        if roles.treatment and may_be_recoded(self.frame, roles.treatment, roles.treated_value):
            self.note(
                f"treated_value={roles.treated_value!r} takes the rows in which "
                f"{roles.treatment!r} is 0 as the treated. If these rows come from a Cohort that "
                "was given treated_value, they are recoded already, and this swaps the groups. "
                "In that case, leave it out here."
            )
        for values in self.terms.raw_columns():
            self.lacking(values.name, values.isna().to_numpy())
        self.person = None if roles.id is None else self._ids(roles.id, "id")
        self._cluster = self.person
        if roles.cluster is not None and not _same(roles.cluster, roles.id):
            self._cluster = self._ids(roles.cluster, "cluster")
        self._individual = _individuals(self.frame) if roles.id in (None, "episode") else None
        if roles.id == "episode" and roles.cluster is None and self._individual is not None:
            self.note(f"Each episode counts as a separate person in the variance. {REUSED}")
        self.died = None
        if self.person is not None and roles.period is not None:
            self.died = cohort_deaths(self.frame, self.person.codes, self.post)
        self._strata = self._read_strata(roles.strata)
        self._weights = self._read_weights()
        self.check_right_side(
            formula.response[-1].variables, [v for t in formula.response[:-1] for v in t.variables]
        )

    def check_right_side(self, outcome: Sequence[str] = (), times: Sequence[str] = ()) -> None:
        """Refuse the outcome as a term, and warn of terms that read it or a row's own times."""
        outcome = [name for name in outcome if name in self.frame.columns]
        for fault in own_columns(self.terms.reading(outcome), outcome, self.terms.reading(times)):
            self.note(fault)

    def need_id(self, model: str) -> Ids:
        """Refuse to go on without a person's id."""
        if self.person is None:
            raise DataError(
                f"{model} needs id=, the column that identifies the person in each row."
            )
        return self.person

    def response(self, expression: Expression) -> pd.Series:
        """Evaluate one expression of the formula's left side."""
        sources = expression.sources(self.frame, self.formula.env)
        if expression.bare is not None:
            return sources[expression.bare]
        sources = {name: expression.cleaned(name, values) for name, values in sources.items()}
        value = expression.evaluate(sources, self.formula.env)
        if np.ndim(value) == 0 and isinstance(value, int | float):
            value = np.full(len(self.frame), value)
        if np.shape(value) != (len(self.frame),):
            raise DataError(f"{expression.code} in the formula must give one value for each row.")
        # Otherwise `status == 1` would read a missing status as "no event".
        known = np.logical_and.reduce([values.notna().to_numpy() for values in sources.values()])
        result = aligned(value, self.frame.index, expression.code)
        return result if np.all(known) else result.where(known)

    def outcome(self, expected: str) -> pd.Series:
        """Return the left side of a formula that must not be ``Surv(...)``."""
        if len(self.formula.response) != 1:
            raise DataError(f"The left side of the formula must be {expected}, not Surv(...).")
        if not self.formula.intercept:
            raise DataError(
                "This model needs its intercept. Remove '0 +' or '- 1' from the formula."
            )
        return self.response(self.formula.response[0])

    def amounts(self, values: pd.Series, advice: str = "") -> Floats:
        """Read counts, person-time or weights: finite, and not negative."""
        read = numbers(values)
        if not (read.min() >= 0 and read.max() < np.inf):
            refuse_rows(
                values,
                (read < 0) | np.isinf(read),
                "must be finite and not negative",
                f"Correct these; if they are codes for a missing value, make them missing.{advice}",
            )
            self.lacking(values.name, np.isnan(read))
        return read

    def lacking(self, name: Any, rows: Bools) -> None:
        """Record the rows in which a column has no value."""
        if rows.any():
            self._missing[name] = rows | self._missing.get(name, False)

    def exclude(self, rows: Bools, *reason: str | Count) -> None:
        """Leave out rows that carry no information, with a warning if there is a reason to give."""
        count = int(np.count_nonzero(rows & ~self._excluded))
        if count:
            self._excluded |= rows
            if reason:
                self.note("Left out ", Count(count, "row"), " ", *reason, ".")

    def note(self, *parts: str | Count) -> None:
        """Warn now, and again in the summary."""
        self.notes.append(Note(parts))
        warn(str(self.notes[-1]))

    def complete_rows(self) -> Ints | None:
        """Drop or refuse the rows with missing values. Return those left, or None for all."""
        missing = {name: rows & ~self._excluded for name, rows in self._missing.items()}
        missing = {name: rows for name, rows in missing.items() if rows.any()}
        if missing:
            incomplete = np.logical_or.reduce(list(missing.values()))
            listed: list[str | Count] = []
            for name, rows in missing.items():
                listed += [f", {name}: " if listed else f"{name}: ", Count(int(rows.sum()), "row")]
            if self.roles.missing == "raise":
                raise DataError(
                    f"Values are missing ({Note.of(*listed)}) in "
                    f"{counted(int(incomplete.sum()), 'row')} "
                    f"(index {first_few(self.frame.index[incomplete])}). Fill them in, or pass "
                    "missing='drop'."
                )
            self.exclude(incomplete, "with missing values (", *listed, ")")
        if self._excluded.all():
            raise DataError(f"No rows are left. {' '.join(map(str, self.notes))}")
        return np.flatnonzero(~self._excluded) if self._excluded.any() else None

    def sample(
        self,
        kind: type[S],
        rows: Ints | None,
        events: Any,
        *,
        intercept: bool,
        source: dict[str, Any],
        covariates: bool = True,
        **own: Any,
    ) -> S:
        """Build the sample from `rows`. `own` holds its kind's fields, for those rows only."""
        roles = self.roles
        treated, post = kept(self.treated, rows), kept(self.post, rows)
        columns = design_terms(roles.treatment, roles.period, intercept=intercept)
        columns += self.terms.columns(rows) if covariates else []
        person, cluster, strata, individual = (
            ids if ids is None or rows is None else ids.take(rows)
            for ids in (self.person, self._cluster, self._strata, self._individual)
        )
        outcome = self.formula.response[-1].bare or self.formula.response[-1].code
        design, flow = design_of_rows(self.frame, self._as_rows(events), self._weights, outcome)
        return kind(
            source=Source(
                self.frame,
                self.formula.text,
                outcome,
                roles.treatment,
                roles.period,
                roles.weights,
                design=design,
                flow=flow,
                **source,
            ),
            matrix=build_matrix(columns, treated, post),
            notes=tuple(self.notes),
            rows=rows,
            treated=treated,
            post=post,
            events=kept(events, rows),
            weights=None if self._weights is None else kept(self._weights, rows),
            person=person,
            cluster=person if self._cluster is self.person else cluster,
            strata=strata,
            individual=individual,
            died=None if self.died is None else kept(self.died, rows),
            **own,
        )

    def _read_weights(self) -> Floats | None:
        name, frame = self.roles.weights, self.frame
        weights = None if name is None else self.amounts(column(frame, name, "weights"))
        if weights is not None:
            self.exclude(weights == 0, "with a weight of zero")
        if name == "propensity" and WEIGHT in frame.columns:
            self.note(
                "weights='propensity' weights each person by their propensity score, which does "
                "not balance the groups. Pass weights='match_weight'."
            )
        treated = None if self.roles.treatment is None else self.treated
        if name is None and needs_match_weight(frame, treated):
            self.note(
                "The data have a match_weight that varies, and the groups are balanced only with "
                "it. Pass weights='match_weight'."
            )
        return weights

    def _as_rows(self, events: Any) -> Rows | None:
        """Describe the rows for comparison with the frame's `Trail`. This may read more columns."""
        frame, roles = self.frame, self.roles
        if (trail := carried(frame)) is None:
            return None
        with suppress(DataError):
            person = self.person
            if person is None or roles.id == "episode":
                person = read_ids(column(frame, trail.names.id, "id"))
            treated, post = self.treated, self.post
            if roles.treatment is None:
                treated = indicator(column(frame, trail.names.group, "treatment"), "treatment")
            if roles.period is None:
                post = indicator(column(frame, "post", "period"), "period")
            unit = self.person or person
            if self.person is None and self._individual is not None:
                unit = read_ids(column(frame, "episode", "the episodes"))
            return Rows(unit, person, treated, post, events)
        return None

    def _indicator(self, name: str | None, role: Any, one: Any) -> Ints:
        if name is None:
            return np.zeros(len(self.frame), dtype=np.int8)
        read = read_indicator(self.frame, name, role, one)
        self.lacking(name, read < 0)
        return read

    def _ids(self, name: str, role: str) -> Ids:
        ids = read_ids(column(self.frame, name, role))
        self.lacking(name, ids.codes < 0)
        return ids

    def _read_strata(self, names: Any) -> Ids | None:
        if names is None:
            return None
        strata = None
        for name in names if isinstance(names, list | tuple) else [names]:
            values = column(self.frame, name, "strata")
            levels = pd.Categorical(covariate(values, as_labels=True)).remove_unused_categories()
            ids = Ids(str(name), levels.codes.astype(np.intp), levels.categories.to_numpy())
            self.lacking(name, ids.codes < 0)
            strata = ids if strata is None else strata.crossed(ids)
        return strata


def kept(values: Any, rows: Ints | None) -> Any:
    """Copy the rows that are kept, so that later changes to the user's frame cannot reach them."""
    return values.copy() if rows is None else values[rows]


def check_design(sample: Sample) -> None:
    """Refuse a sample with an empty cell, or with people who do not fit a two-period design."""
    source, cell = sample.source, sample.cell
    for position, (group, period) in enumerate(sample.cell_names):
        if not (cell == position).any():
            where = "" if source.period is None else f" in the {period} period"
            columns = " and ".join(repr(n) for n in (source.treatment, source.period) if n)
            raise DataError(
                f"There are no rows for the {group} group{where}, and the effect cannot be "
                f"estimated without them. Check {columns}, and any rows that were left out."
            )
    person = sample.person
    if person is not None and source.period is not None:
        both = person.varying(sample.treated)
        if both.any():
            raise DataError(
                f"{person.listed(both)} appear in both groups. {source.treatment!r} must mark the "
                f"group, and be the same before and after the index time. {REUSED}"
            )


def warn_if_not_nested(sample: S) -> S:
    """Warn if a person's rows lie in several clusters, which then are not independent."""
    person, cluster = sample.individual or sample.person, sample.cluster
    if person is not None and cluster is not None and cluster is not sample.person:
        split = person.varying(cluster.codes)
        if split.any():
            return sample.noting(
                f"Some people have rows in more than one cluster of {cluster.name!r}, which the "
                "robust variance treats as independent. Cluster on the person, or on a unit that "
                "holds all of each person's rows.",
                whom=f"They are {person.listed(split)}.",
            )
    return sample


def _individuals(frame: pd.DataFrame) -> Ids | None:
    """Read which person each episode belongs to, from the columns that `match` gives."""
    names = [name for name in ("episode_of", "id") if name in frame.columns]
    if "episode" not in frame.columns or not names:
        return None
    ids = read_ids(column(frame, names[0], "the people behind the episodes"))
    return None if (ids.codes < 0).any() else ids


def needs_match_weight(frame: pd.DataFrame, treated: Ints | None) -> bool:
    """Tell whether the weights vary within a group. A constant weight changes nothing."""
    if "match_weight" not in frame.columns:
        return False
    weights = pd.to_numeric(column(frame, "match_weight", "weights"), errors="coerce")
    if not weights.count() or weights.min() == weights.max():
        return False
    groups = frame.get("treated", np.zeros(len(frame))) if treated is None else treated
    ranges = weights.groupby(np.asarray(groups)).agg(["min", "max"])
    return bool((ranges["max"] > ranges["min"] * (1 + 1e-6)).any())


def _same(name: Any, other: Any) -> bool:
    return pd.api.types.is_scalar(name) and name == other
