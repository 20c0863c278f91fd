"""The model matrix: conditioned for the solvers, and reduced to its distinct rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from perrmodels._types import Bools, Floats, Ints
from perrmodels.columns._ids import compact

_MOST_PATTERNS = 4096
_SCREENED_ROWS = 1000
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Column:
    """A covariate `part` times the treatment or period indicators. A design term has no part.

    `term` names the formula's term, where that has several columns; it is empty if the column
    is the model's own.
    """

    name: str
    part: Floats | None = None
    treated: bool = False
    post: bool = False
    term: str | None = None

    def without(self, period: str) -> "Column":
        """Return the column that this one equals in the post period."""
        name, term = (
            f":{text}:".replace(f":{period}:", ":", 1)[1:-1] for text in (self.name, self.term)
        )
        return replace(self, name=name, term=term, post=False) if self.post else self

    @property
    def key(self) -> frozenset[str]:
        """The name, whatever the order of its factors."""
        return frozenset(self.name.split(":"))


@dataclass(frozen=True)
class ModelMatrix:
    """Design terms first, then covariates, then the covariates that modify the effect.

    A covariate's working column is (part - centre) / scale times its design factors. That is a
    change of basis, since those factors are columns too, and it keeps a covariate near 2e7, or its
    product with `post`, from looking collinear. `transform` leads back to the user's coefficients.

    Attributes
    ----------
    values
        The working columns, with a row for each pattern, or for each data row if `pattern` is None.
    pattern
        Each data row's row in `values`.
    treated, post, core
        For each column: whether it holds that factor, and whether it is a design term.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    values: Floats
    pattern: Ints | None
    treated: Bools
    post: Bools
    core: Bools
    centre: Floats
    scale: Floats

    @property
    def effect(self) -> Bools:
        """The columns that carry the effect: treatment by period, or treatment with no period."""
        return self.treated & self.post if self.post.any() else self.treated

    @property
    def transform(self) -> Floats:
        """The matrix that turns working coefficients into those of the user's columns."""
        same_factors = (self.treated[:, None] == self.treated) & (self.post[:, None] == self.post)
        shift = (same_factors & self.core[:, None]) * self.centre
        return (np.eye(len(self.names)) - shift) / self.scale

    def totals(self, rows: Bools, mass: Floats) -> tuple[Floats, Floats]:
        """Return the matrix's rows among some data rows, each with its summed `mass`."""
        if self.pattern is None:
            return self.values.T[:, rows].T, mass[rows]
        summed = np.bincount(self.pattern[rows], mass[rows], len(self.values))
        return self.values[summed > 0], summed[summed > 0]

    def take(self, rows: Bools | Ints) -> "ModelMatrix":
        """Keep some data rows."""
        if self.pattern is None:
            return replace(self, values=np.asfortranarray(self.values.T[:, rows].T))
        pattern, used = compact(self.pattern[rows], len(self.values))
        return replace(self, values=self.values[used], pattern=pattern)

    def extended(self, columns: dict[str, Floats]) -> "ModelMatrix":
        """Append working columns that are no term of the formula."""
        none, count = np.zeros(len(columns), dtype=bool), len(columns)
        return ModelMatrix(
            names=(*self.names, *columns),
            terms=(*self.terms, *[""] * count),
            values=np.column_stack([self.values, *columns.values()]),
            pattern=self.pattern,
            treated=np.append(self.treated, none),
            post=np.append(self.post, none),
            core=np.append(self.core, none),
            centre=np.append(self.centre, np.zeros(count)),
            scale=np.append(self.scale, np.ones(count)),
        )

    def columns(self) -> list[Column]:
        """Return the columns, to build another matrix. A part is valid where its factors are 1."""
        return [
            Column(
                name,
                None
                if self.core[j]
                else self.by_row(self.values[:, j] * self.scale[j] + self.centre[j]),
                bool(self.treated[j]),
                bool(self.post[j]),
                self.terms[j],
            )
            for j, name in enumerate(self.names)
        ]

    def by_row(self, values: Floats) -> Floats:
        """Spread a value for each row of `values` over the data rows."""
        return values if self.pattern is None else values[self.pattern]


def design_terms(treatment: str | None, period: str | None, *, intercept: bool) -> list[Column]:
    """List the intercept, treatment, period and their product, as far as a model has them."""
    terms = [Column("Intercept")] if intercept else []
    if treatment is not None:
        terms.append(Column(treatment, treated=True))
    if treatment is not None and period is not None:
        terms += [Column(period, post=True), Column(f"{treatment}:{period}", None, True, True)]
    return terms


def build_matrix(columns: Sequence[Column], treated: Ints, post: Ints) -> ModelMatrix:
    """Assemble columns, in order of priority: of collinear columns, the later is dropped."""
    has_period = any(column.post for column in columns)
    columns = sorted(
        columns, key=lambda c: 0 if c.part is None else 1 + (c.treated and c.post == has_period)
    )
    pattern, examples = _patterns([c.part for c in columns if c.part is not None], treated, post)
    in_treated, in_post = treated[examples].astype(bool), post[examples].astype(bool)
    values = np.empty((len(in_treated), len(columns)), order="F")
    centre, scale = np.zeros(len(columns)), np.ones(len(columns))
    supports = np.ones_like(in_post), in_post, in_treated, in_treated & in_post
    for j, column in enumerate(columns):
        support = supports[2 * column.treated + column.post]
        if column.part is None:
            values[:, j] = support
        else:
            centre[j], scale[j] = _condition(column.part[examples], support, values[:, j])
    return ModelMatrix(
        names=tuple(column.name for column in columns),
        terms=tuple(column.name if column.term is None else column.term for column in columns),
        values=values,
        pattern=pattern,
        treated=np.array([column.treated for column in columns], dtype=bool),
        post=np.array([column.post for column in columns], dtype=bool),
        core=np.array([column.part is None for column in columns], dtype=bool),
        centre=centre,
        scale=scale,
    )


def _condition(part: Floats, support: Bools, out: Floats) -> tuple[float, float]:
    """Write the working column to `out`, and return its centre and scale."""
    everywhere = support.all()
    inside = _thinned(part if everywhere else part[support])
    # A median, unlike a mean, is not dragged off the bulk of the values by an outlier.
    centre = float(np.sort(inside)[(len(inside) - 1) // 2]) if len(inside) else 0.0
    np.subtract(part, centre, out=out)
    if not everywhere:
        out *= support
    scale = float(max(out.max(), -out.min()))
    if scale <= 1e-14 * abs(centre):
        # The column is constant apart from rounding error, and scaling would magnify that error.
        out[:] = 0
        return centre, 1.0
    if scale != 1:
        out *= 1 / scale
    return centre, scale


def _patterns(parts: list[Floats], treated: Ints, post: Ints) -> tuple[Ints | None, Ints | slice]:
    """Return each row's pattern and one row of each, or (None, all rows) if there are many."""
    if any(len(np.unique(_thinned(part))) > _MOST_LEVELS for part in parts):
        return None, slice(None)
    pattern, size = (2 * treated + post).astype(np.int32), 4
    for part in parts:
        # Most such columns are dummies, which need no hashing.
        codes, count = part != part[0], 2
        if np.count_nonzero(codes) > np.count_nonzero(part == part[codes.argmax()]):
            codes, levels = pd.factorize(part)
            if (count := len(levels)) > _MOST_PATTERNS:
                return None, slice(None)
        pattern *= count
        pattern += codes
        if (size := size * count) > _MOST_PATTERNS:
            pattern, used = compact(pattern, size)
            if (size := int(used.sum())) > _MOST_PATTERNS:
                return None, slice(None)
    pattern, used = compact(pattern.astype(np.intp), size)
    examples = np.empty(int(used.sum()), dtype=np.intp)
    examples[pattern] = np.arange(len(pattern))
    return pattern, examples


def _thinned(values: Floats) -> Floats:
    return values[:: max(len(values) // _SCREENED_ROWS, 1)]
