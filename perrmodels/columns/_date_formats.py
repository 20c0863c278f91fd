"""Read dates in a format that the user gives, and detect dates that were stored wrongly."""

import datetime
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, first_few, warn
from perrmodels._types import Floats
from perrmodels.columns._frames import column, refuse_rows
from perrmodels.columns._values import distinct, is_missing_text

_SCREENED = 100


def with_dates(frame: pd.DataFrame, form: Any) -> pd.DataFrame:
    """Convert the columns that fit a format, or those that a dict gives one for."""
    if not isinstance(form, Mapping):
        found = formatted([frame[name] for name in frame.columns], form)
        return pd.DataFrame({values.name: values for values in found}, copy=False)
    for name, own in form.items():
        frame[name] = formatted([column(frame, name, "date_format")], own)[0]
    return frame


def checked_format(form: Any) -> str:
    """Check the option `date_format`."""
    if not (isinstance(form, str) and "%y" in form.lower()):
        raise DataError(
            f"date_format must be a format with a year, such as '%Y%m%d', not {form!r}."
        )
    return form


def formatted(columns: Sequence[pd.Series], form: Any) -> list[pd.Series]:
    """Convert the columns that fit a `strptime` format, and refuse a format that fits no column."""
    checked_format(form)
    found = [None if values.dtype.kind in "Mmb" else _converted(values, form) for values in columns]
    if all(each is None for each in found) and not any(c.dtype.kind == "M" for c in columns):
        names = first_few(values.name for values in columns)
        raise DataError(f"None of the columns {names} holds dates in the date_format {form!r}.")
    return [old if new is None else new for old, new in zip(columns, found, strict=True)]


def question_numbers(values: pd.Series, times: Floats) -> None:
    """Refuse times that are dates written as 20210315, and warn of months written as 202103."""
    first = next((time for time in times[:_SCREENED] if not np.isnan(time)), np.inf)
    if first < 180001:
        return
    known = times[~np.isnan(times)]
    if not len(known) or not np.isfinite(known).all() or (known % 1).any():
        return
    start = f"Column {values.name!r} seems to hold"
    examples = first_few(values.dropna())
    if _are_months(known // 100) and ((known % 100 >= 1) & (known % 100 <= 31)).all():
        raise DataError(
            f"{start} dates written as numbers ({examples}), so subtracting them would not give "
            "days. Give date_format='%Y%m%d'."
        )
    if _are_months(known):
        warn(
            f"{start} a year and a month as one number ({examples}), so that December to January "
            "counts as 89 units of time. Give date_format='%Y%m'."
        )


def question_swaps(name: Any, typed: list[datetime.date], text_days: list[int]) -> None:
    """Find a column that a spreadsheet opened in the wrong order of day and month.

    Dates whose day could be a month became dates, swapped, and all the others stayed text.
    """
    swapped = {(date.year, date.month, date.day) for date in typed if date.day != date.month}
    if swapped and text_days and max(date.day for date in typed) <= 12 < min(text_days):
        fault = (
            f"In column {name!r} every date up to the 12th is in one form, and every later one in "
            "another. This happens when a spreadsheet opens a day-first file as month-first, or "
            "the reverse. The dates up to the 12th then have their day and month swapped. Use "
            "the original file."
        )
        if len(swapped) >= 10:
            raise DataError(fault)
        warn(fault)


def _are_months(numbers: Floats) -> bool:
    year, month = numbers // 100, numbers % 100
    return bool(
        (((year >= 1800) & (year < 2200) | (year == 9999)) & (month >= 1) & (month <= 12)).all()
    )


def _converted(values: pd.Series, form: str) -> pd.Series | None:
    """Return the dates, or None if most of the values are not in the format."""
    head = list(filter(None, map(_text, distinct(values.dropna().head(_SCREENED))[1])))
    if not 2 * sum(_parsed(text, form) is not None for text in head) > len(head):
        return None
    codes, found = distinct(values)
    texts = list(map(_text, found))
    stamps = np.array([*(text and _parsed(text, form) for text in texts), None], "datetime64[us]")
    unread = np.isnat(stamps) & np.array([*(text is not None for text in texts), False])
    refuse_rows(
        values,
        unread[codes],
        f"must hold dates in the format {form!r}",
        "Correct these, or leave them empty.",
    )
    if "%y" in form and (stamps > np.datetime64("today") + np.timedelta64(366, "D")).any():
        warn(
            f"Two-digit years up to 68 count as 20xx, which puts dates of {values.name!r} in the "
            "future. Write the years with four digits."
        )
    return pd.Series(stamps[codes], values.index, name=values.name)


def _text(value: Any) -> str | None:
    if is_missing_text(value):
        return None
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _parsed(text: str, form: str) -> datetime.datetime | None:
    with suppress(ValueError):
        stamp = datetime.datetime.strptime(text, form)
        # Without separators, 2021111 could be either of two days, and any id might be a date.
        exact = not text.isdigit() or (
            stamp.strftime(form) == text and (1800 <= stamp.year < 2200 or stamp.year == 9999)
        )
        return stamp.replace(tzinfo=None) if exact else None
    return None
