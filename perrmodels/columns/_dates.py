"""Read columns of times, as numbers or as dates, onto one clock."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import flag
from perrmodels._types import Floats, Ints
from perrmodels.columns._date_formats import formatted, question_numbers, question_swaps
from perrmodels.columns._date_order import EITHER_ORDER, settle_order
from perrmodels.columns._durations import at_full_precision, durations, is_duration
from perrmodels.columns._frames import refuse_rows
from perrmodels.columns._values import distinct, is_missing_text, is_numeric, number, numbers

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: month
    for month, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, 9)
}
_CLOCK = (
    r"(?:[t:, ]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>am|pm)? ?(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_STAMP = r"^[-/.\d]{10}[ T]([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,6})?)?$"
# Other parsers guess the order of day and month value by value, which mixes the two in a column.
_FORMS = [
    re.compile(date + _CLOCK, re.ASCII)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2}|[a-z]+)[-/.](?P<day>\d{1,2})",
        EITHER_ORDER,
        r"(?P<day>\d{1,2})\.?[-/ ]?(?P<month>[a-z]+)\.?[-/, ]*(?P<year>\d{4})",
        r"(?P<month>[a-z]+)\.?[-/ ](?P<day>\d{1,2})[-/, ]+(?P<year>\d{4})",
    )
]


@dataclass(frozen=True)
class Times:
    """Columns of times as floats, NaN where missing. Dates are days since 1970 on a wall clock.

    `elapsed` says that they were durations, which are days too.
    """

    values: list[Floats]
    dated: bool
    zone: Any = None
    elapsed: bool = False

    @property
    def in_days(self) -> bool:
        """Whether the unit is known to be a day."""
        return self.dated or self.elapsed

    def restored(self, times: Floats) -> Any:
        """Turn times on this clock back into numbers, durations or dates."""
        if self.elapsed:
            return np.round(times * 86_400e6).astype("timedelta64[us]")
        if not self.dated:
            return times
        whole = np.floor(times)
        stamps = whole.astype("datetime64[D]") + np.round((times - whole) * 86_400e6).astype(
            "timedelta64[us]"
        )
        if self.zone is None:
            return stamps
        return pd.DatetimeIndex(stamps).tz_localize(
            self.zone, ambiguous=np.ones(len(stamps), dtype=bool), nonexistent="shift_forward"
        )


@dataclass(frozen=True)
class DateStyle:
    """What the user has said of dates in text: the options `dayfirst` and `date_format`."""

    dayfirst: bool | None = None
    form: str | None = None


@dataclass(frozen=True)
class _Column:
    name: Any
    values: Floats
    dated: bool
    zone: Any = None
    utc: Any = None


def read_times(
    columns: Sequence[pd.Series], style: DateStyle, alongside: Sequence[pd.Series] = ()
) -> Times:
    """Read columns that are all numbers or all dates.

    The order of day and month in text is decided once, from these columns and from those in
    `alongside`.
    """
    dayfirst = None if style.dayfirst is None else flag("dayfirst", style.dayfirst)
    every = [*columns, *(values for values in alongside if not is_duration(values))]
    if style.form is not None:
        every = formatted(every, style.form)
    if any(map(is_duration, columns)):
        return Times(durations(columns), dated=False, elapsed=True)
    split = {i: _without_clock(c) for i, c in enumerate(every) if not is_typed(c)}
    listed = {i: (dates, *_parse(dates)) for i, (dates, _) in split.items()}
    order = dayfirst
    if order is None:
        order = settle_order([(every[i], found) for i, (_, _, found) in listed.items()])
    read = [
        _from_objects(*listed[i], order) if i in listed else _from_typed(c)
        for i, c in enumerate(every[: len(columns)])
    ]
    for i, (_, clock) in split.items():
        if clock is not None and i < len(read):
            read[i] = replace(read[i], values=read[i].values + clock)
    # A column with no values, such as the times in an empty table of events, can go with dates or
    # with numbers.
    kinds = {c.dated: c.name for c in read if not np.isnan(c.values).all()}
    if len(kinds) > 1:
        raise DataError(
            f"Column {kinds[True]!r} holds dates but {kinds[False]!r} holds numbers. "
            "Make all the times dates, or all numbers."
        )
    if True in kinds:
        return _on_one_clock(read)
    return Times(at_full_precision(columns, [c.values for c in read]), dated=False)


def is_typed(values: pd.Series) -> bool:
    """Tell whether a column is typed as numbers or as moments, and so needs no parsing."""
    return is_numeric(values) or values.dtype.kind == "M"


def _from_typed(values: pd.Series) -> _Column:
    if is_numeric(values):
        return _from_numbers(values)
    if isinstance(values.dtype, pd.ArrowDtype):
        plain = values.array.__arrow_array__()
        values = plain.to_pandas(date_as_object=False).rename(values.name)
    zone = getattr(values.dtype, "tz", None)
    if zone is None:
        return _Column(values.name, _days(values.to_numpy()), dated=True)
    utc = pd.DatetimeIndex(values).tz_convert("UTC")
    return _Column(values.name, _wall_days(utc, zone), True, zone, utc)


def _from_numbers(values: pd.Series) -> _Column:
    times = numbers(values)
    question_numbers(values, times)
    return _Column(values.name, times, dated=False)


def _days(stamps: Any) -> Floats:
    # Whole days are split off first, so that every unit gives the same float.
    whole = stamps.astype("datetime64[D]")
    return whole.view(np.int64) + (stamps - whole) / np.timedelta64(1, "D")


def _wall_days(utc: pd.DatetimeIndex, zone: Any) -> Floats:
    return _days(utc.tz_convert(zone).tz_localize(None).to_numpy())


def _without_clock(values: pd.Series) -> tuple[pd.Series, Floats | None]:
    """Split the time of day from each date in a long text column, to parse fewer values.

    If any value is not a date followed by hours and minutes, return the unchanged column and None.
    """
    head = values.iloc[:100].dropna().tolist()
    if (
        len(values) < 5000
        or not head
        or not all(isinstance(v, str) and re.match(_STAMP, v) for v in head)
    ):
        return values, None
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        text = pa.array(values, pa.string(), from_pandas=True)
    except pa.ArrowException:
        return values, None
    fits = pc.match_substring_regex(text, _STAMP)
    if not all(map(is_missing_text, pc.unique(text.filter(pc.invert(fits))).to_pylist())):
        return values, None
    text = pc.if_else(fits, text, None)
    clocks = pc.dictionary_encode(pc.utf8_slice_codeunits(text, 11))
    clocks = clocks.combine_chunks() if isinstance(clocks, pa.ChunkedArray) else clocks
    day = pc.binary_join_element_wise("1970-01-01", clocks.dictionary, " ")
    shares = np.append(_days(pc.cast(day, pa.timestamp("us")).to_numpy()), np.nan)
    dates = pc.dictionary_encode(pc.utf8_slice_codeunits(text, 0, 10)).to_pandas().array
    return pd.Series(dates, values.index, name=values.name), shares[clocks.indices.fill_null(-1)]


def _parse(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Return codes, and the distinct values with the text that looks like dates taken apart."""
    codes, found = distinct(values)
    for i, value in enumerate(found):
        if is_missing_text(value):
            found[i] = None
        elif isinstance(value, str):
            forms = (form.fullmatch(value.casefold()) for form in _FORMS)
            found[i] = next(filter(None, forms), value)
    return codes, found


def _from_objects(values: pd.Series, codes: Ints, found: list[Any], dayfirst: bool) -> _Column:
    if all(value is None or number(value) is not None for value in found):
        return _from_numbers(values)
    stamps = [_stamp(value, dayfirst) for value in found]
    unread = [a is None and b is not None for a, b in zip(stamps, found, strict=True)]
    if not any(stamps):
        unread = [value is not None and number(value) is None for value in found]
    refuse_rows(
        values,
        np.array([*unread, False])[codes],
        "must hold only numbers or only real dates",
        "Write dates as YYYY-MM-DD, with all four digits of the year; or check dayfirst=, or give "
        "their date_format=, such as '%d%b%y:%H:%M:%S'.",
    )
    ordered = [isinstance(v, re.Match) and "first" in v.re.groupindex for v in found]
    pairs = [(stamp, on) for stamp, on in zip(stamps, ordered, strict=True) if stamp is not None]
    question_swaps(values.name, [s for s, on in pairs if not on], [s.day for s, on in pairs if on])
    wall = [np.nan if s is None else _stamp_days(s.replace(tzinfo=None)) for s in stamps]
    days = np.array([*wall, np.nan])[codes]
    zones = [stamp.tzinfo for stamp in stamps if stamp is not None]
    if not any(zones) or (all_midnight(days) and len(set(zones)) > 1):
        return _Column(values.name, days, dated=True)
    if not all(zones):
        raise DataError(
            f"Column {values.name!r} mixes times with and without a time zone. Give every time a "
            "zone, or remove all the zones."
        )
    # Convert with NumPy, because pandas 2 cannot convert dates after the year 2262.
    moments = [
        s and np.datetime64(s.replace(tzinfo=None)) - np.timedelta64(s.utcoffset()) for s in stamps
    ]
    utc = pd.DatetimeIndex(np.array([*moments, None], dtype="datetime64[us]")[codes], tz="UTC")
    return _Column(
        values.name, days if all_midnight(days) else _wall_days(utc, zones[0]), True, zones[0], utc
    )


def _stamp_days(stamp: datetime.datetime) -> float:
    since = stamp - _EPOCH
    return since.days + (since % _DAY) / _DAY


def _stamp(value: Any, dayfirst: bool) -> datetime.datetime | None:
    """Return the moment that a date object or parsed text stands for, or None if there is none."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return pd.Timestamp(value).to_pydatetime(warn=False)
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    if not isinstance(value, re.Match):
        return None
    parts = value.groupdict()
    if "first" in parts:
        pair = parts["first"], parts["next"]
        parts["day"], parts["month"] = pair if dayfirst else pair[::-1]
    hour, second = int(parts["hour"] or 0), float(parts["second"] or 0)
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    try:
        return datetime.datetime(
            int(parts["year"]),
            _MONTHS.get(parts["month"]) or int(parts["month"]),
            int(parts["day"]),
            hour,
            int(parts["minute"] or 0),
            int(second),
            min(round(second % 1 * 1e6), 999_999),
            _zone(parts["zone"]),
        )
    except ValueError:
        return None


def _zone(text: str | None) -> datetime.tzinfo | None:
    if text is None:
        return None
    offset = "+0000" if text in ("z", "utc") else text.replace(":", "").ljust(5, "0")
    return datetime.datetime.strptime(offset, "%z").tzinfo


def all_midnight(days: Floats) -> bool:
    """Tell whether moments, in days, are plain dates."""
    return not (days > np.floor(days)).any()


def _on_one_clock(read: list[_Column]) -> Times:
    """Use wall-clock time, so that a day stays a day across a change to summer time."""
    aware = [c for c in read if c.zone is not None]
    naive = [c for c in read if c.zone is None and not np.isnan(c.values).all()]
    timed = [c for c in aware if not all_midnight(c.values)]
    if not timed:
        # Midnights are calendar dates, whatever zone they were given.
        return Times([c.values for c in read], True, aware[0].zone if aware and not naive else None)
    if naive:
        raise DataError(
            f"Column {timed[0].name!r} has times of day in a time zone, and {naive[0].name!r} has "
            "no zone. Give both a zone with .dt.tz_localize(...), or neither."
        )
    zone = next((c for c in aware if all_midnight(c.values)), aware[0]).zone
    return Times(
        [c.values if c.zone is None else _wall_days(c.utc, zone) for c in read], True, zone
    )
