"""Read a design column of a frame that an earlier step may have recoded to 1 and 0."""

from typing import Any

import pandas as pd

from perrmodels._types import Ints
from perrmodels.columns._frame_attrs import mark_recoded, marked_level, was_recoded
from perrmodels.columns._frames import column
from perrmodels.columns._values import Role, distinct, indicator, means_zero, spread
from perrmodels.study._trail import has_its_groups

_COHORT_COLUMNS = (
    {"post", "events", "exposure"},
    {"post", "start", "stop", "event"},
    {"post", "slice", "event"},
)


def read_indicator(frame: pd.DataFrame, name: Any, role: Role, one: Any) -> Ints:
    """Return 1 where the column has, or had before it was recoded, the level `one`."""
    values = column(frame, name, role)
    if one is None or _is_recoded(frame, name, role, one):
        return indicator(values, role)
    return indicator(values, role, one)


def _is_recoded(frame: pd.DataFrame, name: Any, role: Role, one: Any) -> bool:
    """Tell whether an earlier step has already turned the level `one` into the 1 of a column."""
    if not means_zero(one) or not _is_zero_or_one(frame[name]):
        return was_recoded(frame, name, one)
    # Here the column can be read either way, and the wrong way swaps the groups. The mark alone
    # is not enough, since the user may have put their own coding back.
    read = indicator(frame[name], role)
    if isinstance(old := frame.get(_original(name)), pd.Series):
        codes, levels = distinct(old)
        had = spread(list(map(means_zero, levels)), codes, False)
        if (read == had)[read >= 0].all():
            return True
        if (read != had)[read >= 0].all():
            return False
    if marked_level(frame, name) == str(one):
        known = has_its_groups(frame, read)
        return was_recoded(frame, name, one) if known is None else known
    return False


def may_be_recoded(frame: pd.DataFrame, name: Any, one: Any) -> bool:
    """Tell whether rows look like a cohort's, with nothing to show how the groups are coded."""
    has_evidence = _original(name) in frame.columns or marked_level(frame, name) is not None
    return (
        one is not None
        and means_zero(one)
        and not has_evidence
        and _is_zero_or_one(frame[name])
        and any(names <= set(frame.columns) for names in _COHORT_COLUMNS)
    )


def _is_zero_or_one(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" and bool(values.dropna().isin([0, 1]).all())


def recode(frame: pd.DataFrame, name: Any, treated: Ints, one: Any) -> None:
    """Write the groups as 1 and 0, in place, if a level `one` was given."""
    if one is None:
        return
    # Applying a level that means 0 a second time would swap the groups. Keep the original column as
    # evidence, because saving or merging the frame loses the mark.
    if means_zero(one) and _original(name) not in frame.columns:
        frame[_original(name)] = frame[name]
    frame[name] = treated
    mark_recoded(frame, name, one)


def _original(name: Any) -> str:
    return f"{name}_before_recoding"
