"""Read dates or years of birth, and work out ages in whole years."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import whole
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._linking import refuse_people
from perrmodels.columns._dates import DateStyle, Times, read_times
from perrmodels.columns._frames import column
from perrmodels.columns._ids import Ids
from perrmodels.columns._values import distinct, is_numeric, number, numbers

AgeRange = tuple[int | None, int | None]
_FIRST_YEAR, _LAST_YEAR, _OLDEST = 1800, 9999, 1000


def age_range(ages: Any, born: Any) -> AgeRange | None:
    """Check the option `ages`."""
    if ages is None:
        return None
    if born is None:
        raise DataError("ages needs born=, the people's column with the date or year of birth.")
    if not (isinstance(ages, tuple | list) and len(ages) == 2):
        raise DataError(
            f"ages must be the youngest and the oldest, such as (18, None), not {ages!r}."
        )
    low, high = (
        None if age is None else whole("Each of ages", age, least=0, most=_OLDEST) for age in ages
    )
    if low is not None and high is not None and low > high:
        raise DataError(f"ages must give the youngest first, not {ages!r}.")
    return low, high


@dataclass(frozen=True)
class Births:
    """Each person's `month` of birth, counted from 1970, and the `day` within it, from zero.

    `earliest` is the first day on which they can have been alive. It is NaN if that is not known.
    """

    month: Ints
    day: Ints
    earliest: Floats

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        name: Any,
        ids: Ids,
        clock: Times,
        latest: Floats,
        style: DateStyle,
        alongside: list[pd.Series],
    ) -> "Births":
        """Read the column, and refuse a birth after the `latest` time that a person is seen."""
        values = column(frame, name, "born")
        if not clock.dated:
            raise DataError(
                "born needs times that are dates, but the times are numbers or durations. "
                "Convert them to dates, or work out the ages yourself."
            )
        if (years := _years(values)) is not None:
            is_odd = (years % 1 > 0) | (years < _FIRST_YEAR) | np.isinf(years)
            refuse_people(ids, is_odd, f"a {name!r} that is not a year with four digits")
            first = (np.nan_to_num(years, nan=1970).astype(np.int64) - 1970).astype("datetime64[Y]")
            earliest = np.where(np.isnan(years), np.nan, _days(first))
            born = first.astype("datetime64[M]") + 6
        else:
            read = read_times([values], style, alongside=alongside)
            if not read.dated and not np.isnan(read.values[0]).all():
                raise DataError(f"Column {name!r} must hold dates of birth, or years such as 1950.")
            earliest = np.floor(read.values[0])
            born = np.nan_to_num(earliest).astype(np.int64).astype("datetime64[D]")
        today = float(_days(np.datetime64("today")))
        is_late = earliest > np.fmin(latest, today)
        refuse_people(ids, is_late, f"a {name!r} in the future, or after their exit or treatment")
        month = born.astype("datetime64[M]")
        return cls(month.astype(np.int64), _days(born) - _days(month), earliest)

    @property
    def is_known(self) -> Bools:
        """Who has a birth on record."""
        return ~np.isnan(self.earliest)

    def take(self, rows: Ints) -> "Births":
        """Keep some people."""
        return Births(self.month[rows], self.day[rows], self.earliest[rows])

    def birthday(self, age: Any) -> Floats:
        """Return the day on which each reaches an age. 29 February becomes 1 March."""
        return _days((self.month + 12 * age).astype("datetime64[M]")) + self.day * 1.0

    def span(self, ages: AgeRange | None) -> tuple[Floats, Floats]:
        """Return each person's first time in a range of ages, and the first one past it."""
        low, high = ages or (None, None)
        first = self.birthday(low) if low else np.nan_to_num(self.earliest, nan=-np.inf)
        return first, np.full(len(first), np.inf) if high is None else self.birthday(high + 1)

    def age_at(self, time: Floats) -> Any:
        """Return whole years; as floats, with NaN, if a birth or a time is missing."""
        day = np.floor(np.nan_to_num(time)).astype(np.int64).astype("datetime64[D]")
        age = (day.astype("datetime64[M]").astype(np.int64) - self.month) // 12
        # Someone who is seen before 1 July of their year of birth was born earlier in it.
        age = np.maximum(age - (self.birthday(age) > time), 0)
        known = self.is_known & ~np.isnan(time)
        return age if known.all() else np.where(known, age, np.nan)


def _years(values: pd.Series) -> Floats | None:
    """Return the column as years, or None if it holds something else, such as 19500701."""
    if values.dtype.kind == "M":
        return None
    if not is_numeric(values) and any(number(each) is None for each in distinct(values)[1]):
        return None
    years = numbers(values)
    return None if (years > 10 * _LAST_YEAR).any() and np.isfinite(np.nanmax(years)) else years


def _days(dates: Any) -> Ints:
    return dates.astype("datetime64[D]").astype(np.int64)
