"""Contrasts within the levels of a column."""

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._options import MAX_COLUMNS
from perrmodels.inference._analysis import Fit
from perrmodels.inference._wald import effects_frame


def effects_by(fit: Fit, by: str, names: list[str], alpha: float) -> pd.DataFrame:
    """Tabulate the named contrasts, standardised to the treated at each level."""
    levels = fit.analysis.sample.levels(by).remove_unused_categories()
    if len(levels.categories) > MAX_COLUMNS:
        raise DataError(
            f"by={by!r} has {len(levels.categories):,} levels, and the limit is "
            f"{MAX_COLUMNS:,}. Group them first."
        )
    _warn_about_levels(fit, by, levels)
    found = [
        fit.contrast(name, levels.codes == code)
        for code in range(len(levels.categories))
        for name in names
    ]
    index = pd.MultiIndex.from_product([list(levels.categories), names], names=[by, "contrast"])
    frame = effects_frame(found, fit.analysis.method.scale, alpha).set_axis(index)
    unknown = frame["estimate"].xs("effect", level="contrast").isna()
    if unknown.any():
        warn(
            f"No single, finite effect where {by} is {first_few(unknown.index[unknown])}: "
            "a cell lacks rows or events there, or a Cox model's effect varies within it."
        )
    return frame


def _warn_about_levels(fit: Fit, by: str, levels: pd.Categorical) -> None:
    design = fit.analysis.design
    if design.core[design.effect].all():
        warn(
            f"The formula has no effect modifier, so every level of {by!r} gets the same "
            f"effect. For one effect a level, multiply the design terms by {by}."
        )
    if missing := int(np.count_nonzero(levels.codes < 0)):
        warn(f"{by!r} is missing in {counted(missing, 'row')}, which belong to no level.")
