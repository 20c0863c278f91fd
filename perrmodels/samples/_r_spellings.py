"""Recognise R's formula syntax, and suggest what to write here instead."""

import ast
import re
from collections.abc import Collection
from typing import Any

from patsy.parse_formula import parse_formula

from perrmodels._errors import DataError, warn

_NAME = r"([\w.]+)"
_SPELLINGS = {
    rf"relevel\((?:factor\()?{_NAME}\)?, *(?:ref *= *)?(.+)\)": r"C(\1, Treatment(\2))",
    rf"(?:as *\.)?(?:factor|ordered)\({_NAME}.*": r"C(\1)",
    r"(log|log2|log10|log1p|exp|sqrt)\((.*)\)": r"np.\1(\2)",
    r"ifelse\((.*)\)": r"np.where(\1)",
    rf"(?:I\()?{_NAME} *\^ *([\d.]+)\)?": r"I(\1**\2)",
    rf"poly\({_NAME}.*": r"\1 + I(\1**2)",
    rf"(?:ns|rcs|pspline|s)\({_NAME}.*": r"cr(\1, df=3, constraints='center')",
    rf"as *\.(?:numeric|integer)\({_NAME}\)": r"\1",
}


def spelling(code: str) -> str:
    """Return the advice for a piece of a formula that failed, with a leading space, or ""."""
    for pattern, form in _SPELLINGS.items():
        if found := re.search(rf"(?<![\w.]){pattern}", code):
            return f" Write {found.expand(form)}."
    return ""


def refuse_special(tree: ast.expr, code: str, options: Collection[str]) -> None:
    """Refuse R's special terms, such as ``cluster()``. `options` are those that the model has."""
    match tree:
        case ast.BinOp(op=ast.BitOr(), left=ast.Constant() | ast.Name(id="post" | "treated")):
            name, inner = "frailty", tree.right
        case ast.Call(func=ast.Name(id=name), args=[inner, *_]):
            pass
        case _:
            return
    if name == "offset" and isinstance(inner, ast.Call) and "log" in ast.unparse(inner.func):
        inner, name = next(iter(inner.args), inner), "logged offset"
    what = ast.unparse(inner)
    remedies = {
        "cluster": f"Use cluster={what!r} instead.",
        "frailty": (
            f"Use id={what!r} for the person, or cluster={what!r} for a larger unit. PERR_SC "
            "gives each person a fixed effect, and PERR_CF a frailty."
        ),
        "strata": f"Use strata={what!r} instead."
        if "strata" in options
        else f"This model has no strata. C({what}) * post gives each level its own change between "
        "the periods.",
        "logged offset": f"Use exposure={what!r} instead, with no logarithm.",
        "offset": "Use exposure= instead, with the person-time itself and not its logarithm.",
    }
    if "cluster" not in options:
        level = f"C({what}) gives each level its own term."
        remedies |= dict.fromkeys(("cluster", "frailty", "strata"), level)
    if name in remedies:
        no_offset = "offset" in name and "exposure" not in options
        advice = "This model takes no offset." if no_offset else remedies[name]
        raise DataError(f"{code} cannot go in the formula. {advice}")


def warn_of_powers(text: str) -> None:
    """Warn of ``age**2``, which crosses a term with itself and so leaves it as it was."""

    def visit(node: Any) -> None:
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            name, power = (part.token.extra for part in node.args)
            warn(f"In a formula {name}**{power} is just {name}. Write I({name}**{power}).")
        for part in node.args:
            visit(part)

    visit(parse_formula(text))
