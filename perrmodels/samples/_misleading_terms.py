"""Find terms of a formula that do not mean what they seem to."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import patsy

from perrmodels._errors import DataError
from perrmodels._types import Ints
from perrmodels.columns._values import indicator, same_label
from perrmodels.samples._formula import Expression, Formula


def own_columns(
    of_outcome: list[Expression], outcome: Sequence[str], of_times: list[Expression]
) -> Iterator[str]:
    """Refuse the outcome itself, and yield a warning for terms that read it or a row's times."""
    for part in of_outcome:
        if len(outcome) == 1 and (part.bare or part.labelled):
            raise DataError(f"{outcome[0]!r} is an outcome, and cannot be a covariate too.")
        yield (
            f"{part.code} is computed from an outcome. Unless it uses only earlier rows, that "
            "biases every estimate."
        )
    if of_times:
        yield (
            f"The formula has a row's own time on the right, in {of_times[0].code}. Rows end at "
            "events or at the end of follow-up, so this time depends on the outcome and can bias "
            "every estimate. For an effect that changes over time, split the rows at fixed times "
            "and add a column that names the time window."
        )


def design_coding(formula: Formula, values: pd.Series, read: Ints, option: str) -> Iterator[str]:
    """Refuse C(...) of a design column with the other reference; warn of another contrast."""
    name = str(values.name)
    for part in dict.fromkeys(p for term in formula.terms for p in term if p.labelled == name):
        coded = part.evaluate({name: values}, formula.env)
        reference = getattr(coded.contrast, "reference", None)
        if reference is None and coded.levels is not None:
            reference = next(iter(coded.levels), None)
        one, zero = (values.iloc[np.argmax(read == code)] for code in (1, 0))
        if isinstance(reference, int) and not any(same_label(reference, v) for v in (one, zero)):
            # To patsy, a whole number that is not a level is a position among the levels.
            reference = sorted([one, zero], key=str)[reference % 2]
        if reference is not None and not same_label(reference, zero):
            raise DataError(
                f"{part.code} asks for the reference level {reference}, but the formula does not "
                f"set how {name!r} is coded. Write plain {name}, and give the level that is not "
                f"the reference in {option}=."
            )
        kind = coded.contrast if isinstance(coded.contrast, type) else type(coded.contrast)
        if coded.contrast is not None and kind is not patsy.Treatment:
            yield f"The contrast in {part.code} is not used: {name!r} is always coded 0 and 1."


def both_periods(formula: Formula, frame: pd.DataFrame, treated: Ints) -> Iterator[str]:
    """Yield a warning if a model of one period has rows from before the treated were treated."""
    crossed = {
        name for term in formula.terms if len(term) > 1 for p in term for name in p.variables
    }
    for name in frame.columns.drop_duplicates(keep=False):
        if str(name).casefold() in ("post", "period", "after") and name not in crossed:
            with suppress(DataError):
                if {0, 1} <= set(np.unique(indicator(frame[name], "period")[treated == 1])):
                    yield (
                        f"The treated have rows from both periods of {name!r}, and all count as on "
                        "treatment. Keep the post period, or use a PERR model's conventional()."
                    )
