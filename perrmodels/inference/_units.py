"""Put effects that are differences into one unit of time."""

import re
from collections.abc import Sequence

import numpy as np

from perrmodels._errors import DataError, warn
from perrmodels._types import Floats
from perrmodels.columns._frame_attrs import DAYS_PER_YEAR
from perrmodels.inference._record import Record

_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": DAYS_PER_YEAR / 12, "year": DAYS_PER_YEAR}
_SPAN = "|".join(_DAYS)
_PERSON_TIME = re.compile(
    rf"(?P<count>[1-9]\d*(,\d{{3}})* )?((person|patient|participant)[- _]?)?(?P<span>{_SPAN})s?"
)


def in_one_unit(record: Record, others: Sequence[Record]) -> tuple[Floats, Floats]:
    """Return the others' effects and errors, on the scale of the fit and in this one's unit."""
    known = [other for other in others if other.has_unit]
    # Where this one's unit is not known, the others must still be converted among themselves.
    base = next((each for each in (record, *known) if _days(each)), None)
    if base is None:
        base = record if record.has_unit or not known else known[0]
    first = conversion(record, base)
    factors = np.array(
        [
            first * conversion(base, other)
            if other is not record and (other.has_unit or not record.has_unit)
            else conversion(record, other)
            for other in others
        ]
    )
    values, errors = np.array([[other.effect.value, other.effect.std_err] for other in others]).T
    return factors * values, factors * errors


def conversion(ours: Record, theirs: Record) -> float:
    """Return the factor that puts their effect in our unit."""
    if ours.method.scale != theirs.method.scale:
        raise DataError(
            f"One effect is a {ours.method.scale}, and another a {theirs.method.scale}. Fit them "
            "with the same model."
        )
    if ours.method.scale == "ratio":
        return 1.0
    if not (ours.has_unit and theirs.has_unit):
        if known := next((each for each in (ours, theirs) if each.has_unit), None):
            warn(
                f"Taking the published difference as per {known.per:,g} {known.time_unit}. Check "
                "that this is its unit."
            )
        return 1.0
    if (our_days := _days(ours)) and (their_days := _days(theirs)):
        return ours.per / theirs.per * (our_days / their_days)
    spans = [set(re.findall(_SPAN, each.time_unit.casefold())) for each in (ours, theirs)]
    if all(spans) and spans[0].isdisjoint(spans[1]):
        raise DataError(
            f"One difference is in {ours.time_unit} and another in {theirs.time_unit}, which "
            "cannot be converted. Fit them with their person-time in one unit."
        )
    if ours.time_unit != theirs.time_unit:
        warn(
            f"Taking {ours.time_unit} and the other's {theirs.time_unit} as one unit. Check that "
            "they are the same."
        )
    return ours.per / theirs.per


def _days(record: Record) -> float | None:
    """Return the person-days in a record's unit, if it is a known unit of person-time."""
    if not (found := _PERSON_TIME.fullmatch(record.time_unit.strip().casefold())):
        return None
    return int((found["count"] or "1").replace(",", "")) * _DAYS[found["span"]]
