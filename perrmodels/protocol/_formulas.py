"""Check a protocol's formulas. A protocol may come from another site, so they must run no code."""

import ast
import re
from collections.abc import Iterator
from typing import Any

from patsy.parse_formula import parse_formula

from perrmodels._errors import DataError

_OF_NUMPY = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")
_OF_PATSY = ("C", "I", "Q", "Treatment", "center", "standardize", "bs", "cr")
_KEYWORDS = ("df", "degree", "knots", "levels", "reference", "constraints")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_HIGHEST_POWER = 10
# Text in quotes comes first, so that it is passed over.
_BARE_CALL = re.compile(rf""""[^"]*"|'[^']*'|(?<![\w.])(?P<name>{"|".join(_OF_NUMPY)})\s*\(""")


def checked_formula(name: str, text: Any) -> str:
    """Return the formula as patsy needs it, so with log(x) as np.log(x)."""
    if not isinstance(text, str):
        raise DataError(f"{name} must be text, such as 'age + C(region)', not {text!r}.")
    text = _BARE_CALL.sub(lambda found: f"np.{found[0]}" if found["name"] else found[0], text)
    if "~" in text and name != "formula":
        raise DataError(f"{name} is more of the right side, such as 'age * post', with no '~'.")
    if not columns_in(text) and name == "formula":
        raise DataError("formula must name some columns, as in 'treated ~ age + sex'.")
    return text


def columns_in(text: str) -> list[str]:
    """Name the columns that a formula reads, and refuse all but what is known to be harmless."""
    if not text.strip():
        return []
    try:
        trees = [ast.parse(code, mode="eval").body for code in _pieces(parse_formula(text))]
    except Exception as error:
        # The parsers of patsy and of Python each have several errors of their own.
        reason = getattr(error, "message", None) or getattr(error, "msg", error)
        raise DataError(f"Cannot read the formula {text!r}: {reason}.") from None
    return list(dict.fromkeys(name for tree in trees for name in _columns(tree)))


def covariates_in(text: str) -> list[str]:
    """Name the columns on the right side of a formula, which need not have a left side."""
    return columns_in(text.rpartition("~")[2])


def _pieces(node: Any) -> Iterator[str]:
    """Yield every piece that Python would evaluate, even one that a minus sign takes out again."""
    if node.type == "PYTHON_EXPR":
        yield node.token.extra
    for part in node.args:
        yield from _pieces(part)


def _columns(node: ast.expr) -> list[str]:
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(str(name))], []):
            return [name]
        case ast.Constant(value=int() | float()):
            return []
        case ast.UnaryOp(operand=operand):
            return _columns(operand)
        case ast.BinOp(left, ast.Pow(), power):
            # Powers of bare numbers could take for ever.
            size = power.operand if isinstance(power, ast.UnaryOp) else power
            is_small = isinstance(size, ast.Constant) and isinstance(size.value, int | float)
            if is_small and size.value <= _HIGHEST_POWER and (names := _columns(left)):  # type: ignore[attr-defined]
                return names
        case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
            return _columns(left) + _columns(right)
        case ast.Compare(left, _, others):
            return _of_arguments([left, *others])
        case ast.Call(ast.Attribute(ast.Name(id="np"), name), [only], []) if name in _OF_NUMPY:
            return _columns(only)
        case ast.Call(ast.Name(id=name), given, named) if name in _OF_PATSY and name != "Q":
            if all(each.arg in _KEYWORDS for each in named):
                return _of_arguments([*given, *(each.value for each in named)])
    raise DataError(
        f"{ast.unparse(node)[:80]} is not allowed, since a protocol runs no code. A formula may "
        "hold only column names, numbers, operators, and these functions: "
        f"{', '.join([*_OF_PATSY, *_OF_NUMPY])}."
    )


def _of_arguments(nodes: list[ast.expr]) -> list[str]:
    """Check values that may also be text, as a level is, or a list of plain values."""
    names = []
    for node in nodes:
        if isinstance(node, ast.List | ast.Tuple):
            names += _of_arguments(node.elts)
        elif isinstance(node, ast.Name) and node.id == "Treatment":
            continue
        elif not (isinstance(node, ast.Constant) and isinstance(node.value, str)):
            names += _columns(node)
    return names
