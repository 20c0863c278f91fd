"""Parse a formula, and evaluate its expressions on a frame."""

import ast
import builtins
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from perrmodels._errors import DataError, calls_below_user
from perrmodels.columns._covariates import covariate, operand
from perrmodels.columns._frames import column
from perrmodels.samples._r_spellings import refuse_special, spelling, warn_of_powers


@dataclass(frozen=True)
class Coded:
    """What ``C(...)`` returns: values to treat as categories, and how to code them."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Expression:
    """One piece of a formula, such as ``age``, ``np.log(age)`` or ``C(region)``.

    Attributes
    ----------
    code
        The text that the user typed.
    variables
        The names that it reads, from the frame or from the caller's namespace.
    quoted
        Those among them that are written ``Q("...")``, and so must be columns.
    calls
        The plain functions that it calls.
    bare
        The variable's name, if the expression is nothing more.
    labelled
        The variable's name, if the expression is ``C(variable, ...)``.
    reads_text
        Whether it holds text, or uses ``.str``, and so must see "250" as text.
    """

    code: str
    variables: tuple[str, ...]
    quoted: frozenset[str]
    calls: frozenset[str]
    bare: str | None
    labelled: str | None
    reads_text: bool

    def evaluate(self, data: dict[str, pd.Series], env: patsy.EvalEnvironment) -> Any:
        """Compute the expression from the columns in `data` and the caller's namespace."""
        if self.bare in data:
            return data[self.bare]
        helpers = {"C": Coded, "Q": data.__getitem__}
        scope = data | {name: helpers[name] for name in self.calls & helpers.keys()}
        factor = patsy.EvalFactor(self.code)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):
                for step in range(factor.memorize_passes_needed(state, env)):
                    factor.memorize_chunk(state, step, scope)
                    factor.memorize_finish(state, step)
                return factor.eval(state, scope)
        except Exception as error:
            cause = error.__cause__ or error
            raise DataError(
                f"Cannot compute {self.code} in the formula: {cause}.{spelling(self.code)}"
            ) from error

    def cleaned(self, name: str, values: pd.Series) -> pd.Series:
        """Clean one of its columns, according to how the expression uses it."""
        if name in (self.bare, self.labelled):
            read = covariate(values, as_labels=name == self.labelled)
        else:
            read = operand(values, as_text=self.reads_text)
        return pd.Series(read, index=values.index, name=values.name, copy=False)

    def sources(self, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> dict[str, pd.Series]:
        """Find the columns that it reads. An array in the caller's namespace counts as one."""
        found = {}
        for name in self.variables:
            outside = name not in frame.columns and name not in self.quoted
            value = env.namespace.get(name) if outside else None
            if isinstance(value, np.ndarray | pd.Series | list) and _is_column(value, frame):
                found[name] = aligned(value, frame.index, name)
            elif (
                not outside or name in (self.bare, self.labelled) or not _is_known(name, env, frame)
            ):
                found[name] = column(frame, name, "the formula")
        return found


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `response` is one expression, or the two or three inside ``Surv``."""

    text: str
    response: tuple[Expression, ...]
    terms: tuple[tuple[Expression, ...], ...]
    intercept: bool
    env: patsy.EvalEnvironment


def parse(text: Any, *options: str, has_clusters: bool = True) -> Formula:
    """Parse a formula, which sees the names of the user's code that called the package.

    `options` says which of "strata" and "exposure" the model has, and `has_clusters` whether it has
    "cluster". Error messages then suggest only options that exist.
    """
    if not isinstance(text, str):
        raise DataError(f"formula must be text such as 'events ~ treated * post', not {text!r}.")
    env = patsy.EvalEnvironment.capture(calls_below_user()).with_outer_namespace({"np": np})
    try:
        described = patsy.ModelDesc.from_formula(text)
    except Exception as error:
        reason = getattr(error, "message", error)
        raise DataError(f"Cannot read the formula {text!r}: {reason}.") from error
    left = [factor for term in described.lhs_termlist for factor in term.factors]
    if len(left) != 1:
        raise DataError(f"The formula {text!r} needs one outcome to the left of '~'.")
    terms = tuple(
        tuple(_expression(_tree(factor.code), factor.code) for factor in term.factors)
        for term in described.rhs_termlist
        if term.factors
    )
    response = _response(left[0].code)
    usable = set(options) & {"strata" if len(response) > 1 else "exposure"}
    if has_clusters:
        usable.add("cluster")
    for part in (part for term in terms for part in term):
        refuse_special(_tree(part.code), part.code, usable)
    warn_of_powers(text)
    intercept = patsy.INTERCEPT in described.rhs_termlist
    return Formula(text, response, terms, intercept, env)


def aligned(value: Any, index: pd.Index, name: str) -> pd.Series:
    """Make a column of values that come from outside the frame."""
    if isinstance(value, pd.Series) and not value.index.equals(index):
        raise DataError(
            f"{name} in the formula is a Series whose index differs from the data's, so its rows "
            "may be in another order. Add it to the data as a column."
        )
    return pd.Series(getattr(value, "array", value), index=index, name=name)


def _response(code: str) -> tuple[Expression, ...]:
    tree = _tree(code)
    if not (isinstance(tree, ast.Call) and _called(tree) == "Surv"):
        return (_expression(tree, code),)
    starred = any(isinstance(part, ast.Starred) for part in tree.args)
    if tree.keywords or starred or len(tree.args) not in (2, 3):
        raise DataError(
            f"Cannot read {code}. Write Surv(start, stop, event) or Surv(time, event), with no "
            "argument names."
        )
    return tuple(_expression(part, ast.unparse(part)) for part in tree.args)


def _tree(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError) as error:
        advice = spelling(code) or (
            " Write a column whose name has spaces or punctuation, or is a Python keyword, as "
            'Q("its name").'
        )
        raise DataError(f"Cannot read {code} in the formula.{advice}") from error


def _expression(tree: ast.expr, code: str) -> Expression:
    called = _called(tree)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = [n for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    quoted = [name for call in calls if (name := _variable(call)) is not None]
    texts = [n for n in ast.walk(tree) if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    is_coded = isinstance(tree, ast.Call) and called == "C" and tree.args
    return Expression(
        code=code,
        variables=tuple(dict.fromkeys([n.id for n in names if n.id not in bound] + quoted)),
        quoted=frozenset(quoted),
        calls=frozenset(filter(None, map(_called, calls))),
        bare=_variable(tree),
        labelled=_variable(calls[0].args[0]) if is_coded else None,
        reads_text=len(texts) > len(quoted) or ".str." in code,
    )


def _called(node: ast.expr) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _variable(node: ast.expr) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and _called(node) == "Q":
        match node.args:
            case [ast.Constant(value=str(name))]:
                return name
        raise DataError(f'Cannot read {ast.unparse(node)}. Q takes one quoted name: Q("its name").')
    return None


def _is_column(value: Any, frame: pd.DataFrame) -> bool:
    return getattr(value, "ndim", 1) == 1 and len(value) == len(frame)


def _is_known(name: str, env: patsy.EvalEnvironment, frame: pd.DataFrame) -> bool:
    # If there is a column ID, then id is a typing mistake for it, and not Python's function.
    is_slip = name.casefold() in {str(other).casefold() for other in frame.columns}
    built_in = hasattr(patsy.builtins, name) or (hasattr(builtins, name) and not is_slip)
    return name in env.namespace or built_in
