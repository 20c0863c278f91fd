"""Turn the right side of a formula into named columns, coded as patsy codes them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy

from perrmodels._errors import DataError, warn
from perrmodels._options import MAX_COLUMNS, MAX_DESIGN_CELLS
from perrmodels._types import Floats, Ints
from perrmodels.columns._covariates import covariate
from perrmodels.columns._frames import refuse_rows
from perrmodels.columns._ids import compact
from perrmodels.columns._values import same_label
from perrmodels.samples._formula import Coded, Expression, Formula, aligned
from perrmodels.samples._matrix import Column


@dataclass(frozen=True)
class _Factor:
    """An evaluated expression: a matrix of numbers, or codes with their levels."""

    values: Any
    levels: list[Any] | None = None
    contrast: Any = None

    @property
    def width(self) -> int:
        return self.values.shape[1] if self.levels is None else len(self.levels)


class Terms:
    """The covariate terms of a formula, from raw columns to the columns of a model matrix.

    `treatment` and `period` name the design columns, where the model has them. Terms may hold
    them as factors; they are not evaluated here, so that their coding is never the formula's.
    """

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, treatment: str | None, period: str | None
    ) -> None:
        self._formula, self._index = formula, frame.index
        self._design = [name for name in (treatment, period) if name is not None]
        self._treatment, self._period = treatment, period
        self._inputs: dict[Expression, dict[str, pd.Series]] = {}
        for term in formula.terms:
            self._refuse_hidden_modifier(term)
        for expression in dict.fromkeys(part for term in formula.terms for part in term):
            if self._design_name(expression) is None:
                sources = expression.sources(frame, formula.env)
                self._inputs[expression] = {
                    name: expression.cleaned(name, values) for name, values in sources.items()
                }

    def holds(self, name: str) -> bool:
        """Tell whether a design column is a factor of any term."""
        return any(self._design_name(p) == name for term in self._formula.terms for p in term)

    def reading(self, names: Sequence[str]) -> list[Expression]:
        """List the expressions that read any of some columns."""
        return [part for part in self._inputs if set(part.variables) & set(names)]

    def raw_columns(self) -> Iterator[pd.Series]:
        """Yield the cleaned columns that the terms read, whose missing values drop a row."""
        for inputs in self._inputs.values():
            yield from inputs.values()

    def coded(self) -> set[str]:
        """Name the columns that a term takes as categories, with ``C(...)``."""
        return {part.labelled for part in self._inputs if part.labelled is not None}

    def columns(self, rows: Ints | None) -> list[Column]:
        """Build the covariate columns for the rows that are kept (None for all)."""
        factors = {part.code: self._factor(part, rows) for part in self._inputs}
        if not factors:
            return []
        terms = [
            tuple(dict.fromkeys(self._design_name(p) or p.code for p in term))
            for term in self._formula.terms
        ]
        terms = [term for term in terms if any(name in factors for name in term)]
        _refuse_too_large(terms, factors, len(self._index) if rows is None else len(rows))
        built = []
        for term, names, parts in _coded(terms, factors, self._design):
            holds = self._treatment in term, self._period in term, ":".join(term)
            built += [Column(n, p, *holds) for n, p in zip(names, parts, strict=True)]
        return built

    def _design_name(self, expression: Expression) -> str | None:
        name = expression.bare or expression.labelled
        return name if name in self._design else None

    def _refuse_hidden_modifier(self, term: tuple[Expression, ...]) -> None:
        """Refuse a term like I(treated * post * age), which would pass for a plain covariate."""
        names = {name for part in term for name in part.variables}
        if self._treatment not in names or names <= set(self._design):
            return
        for part in term:
            if self._design_name(part) is None and set(part.variables) & set(self._design):
                raise DataError(
                    f"{part.code} hides the design column (the treatment or the period) inside an "
                    "expression, so the effect cannot be computed from the coefficients. Join "
                    "that column to covariates with ':' or '*' instead."
                )

    def _factor(self, expression: Expression, rows: Ints | None) -> _Factor:
        inputs = self._inputs[expression]
        index = self._index if rows is None else self._index[rows]
        if rows is not None:
            inputs = {name: values.iloc[rows] for name, values in inputs.items()}
        value = expression.evaluate(inputs, self._formula.env)
        coded = value if isinstance(value, Coded) else None
        value = coded.data if coded else value
        if rows is not None and not inputs and np.ndim(value) and len(value) == len(self._index):
            # It came whole from the caller's namespace, as other["x"] does.
            whole = aligned(value, self._index, expression.code) if np.ndim(value) == 1 else value
            value = whole.take(rows, axis=0)
        if np.ndim(value) not in (1, 2) or len(value) != len(index):
            raise DataError(f"{expression.code} in the formula must give one value for each row.")
        if np.ndim(value) == 2:
            return _numeric(np.asarray(value, dtype=np.float64), index, expression.code)
        values = aligned(value, index, expression.code)
        is_clean = (expression.bare or expression.labelled) in inputs
        read = values.values if is_clean else covariate(values, as_labels=coded is not None)
        if isinstance(read, np.ndarray) and read.dtype.kind == "f":
            return _numeric(read[:, None], index, expression.code)
        return _categorical(pd.Categorical(read), values, coded or Coded(None))


def _numeric(matrix: Floats, index: pd.Index, code: str) -> _Factor:
    for values in matrix.T:
        if not np.isfinite(values).all():
            refuse_rows(
                pd.Series(values, index=index, name=code),
                ~np.isfinite(values),
                "must be finite",
                "Correct these values, or set them to missing in the data.",
            )
    return _Factor(matrix)


def _categorical(read: pd.Categorical, values: pd.Series, coded: Coded) -> _Factor:
    if coded.levels is not None:
        read = read.set_categories([_level(level, read.categories) for level in coded.levels])
    refuse_rows(
        values, read.codes < 0, "must have a level for every row", "Add these to its levels."
    )
    codes, used = compact(read.codes, len(read.categories))
    if used.sum() == 1:
        warn(f"{values.name} has one level only, so it is dropped from the model.")
    contrast = coded.contrast
    for option in ("reference", "omit"):
        if isinstance(contrast, patsy.Treatment | patsy.Sum) and hasattr(contrast, option):
            contrast = type(contrast)(_level(getattr(contrast, option), read.categories))
    return _Factor(codes, read.categories[used].tolist(), contrast)


def _level(named: Any, levels: pd.Index) -> Any:
    """Find the level that the user named, even if reading changed its type or letter case."""
    alike = [level for level in levels.tolist() if named is not None and same_label(level, named)]
    return alike[0] if len(alike) == 1 and named not in levels.tolist() else named


def _refuse_too_large(terms: list[tuple[str, ...]], factors: dict[str, _Factor], rows: int) -> None:
    widths = {
        ":".join(term): math.prod(factors[name].width for name in term if name in factors)
        for term in terms
    }
    total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    if total > MAX_COLUMNS or total * rows > MAX_DESIGN_CELLS:
        raise DataError(
            f"The design would have about {total:,} columns and {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_DESIGN_CELLS:,} cells. The widest term is {widest}, "
            f"with {widths[widest]:,}. If it is an id, take it out of the formula; "
            "if not, group its levels or use fewer terms."
        )


def _coded(
    terms: list[tuple[str, ...]], factors: dict[str, _Factor], design: list[str]
) -> Iterator[tuple[tuple[str, ...], list[str], list[Floats]]]:
    """Yield each term with its columns' names and their covariate parts.

    patsy chooses names and contrasts from a one-row stand-in. The columns are built here, since
    patsy would check every row again, and in Python for categories.
    """
    stand_in = {name: np.zeros(1) for name in design} | {
        name: np.zeros((1, factor.width))
        if factor.levels is None
        else patsy.builtins.C(factor.levels[:1], factor.contrast, levels=factor.levels)
        for name, factor in factors.items()
    }
    core = [(), *((name,) for name in design), tuple(design)]
    wanted = {patsy.Term(map(patsy.LookupFactor, term)): term for term in [*core, *terms]}
    try:
        (info,) = patsy.design_matrix_builders([list(wanted)], lambda: iter([stand_in]), 0)
    except patsy.PatsyError as error:
        raise DataError(f"Cannot code the formula's categories: {error.message}.") from error
    for key, term in wanted.items():
        if term in core:
            continue
        parts = []
        for subterm in info.term_codings[key]:
            blocks = []
            for part in subterm.factors:
                if (factor := factors.get(part.name())) is not None:
                    if part in subterm.contrast_matrices:
                        table = subterm.contrast_matrices[part].matrix
                        factor = replace(factor, values=table.T.take(factor.values, axis=1).T)
                    blocks.append(list(factor.values.T))
            # patsy lets the leftmost factor vary fastest. A subterm may hold design columns only.
            parts += [reduce(np.multiply, chosen) for chosen in product(*blocks[::-1]) if chosen]
        yield term, info.column_names[info.term_slices[key]], parts
