"""Turn identifiers of people, clusters and strata into consecutive integer codes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._types import Bools, Ints
from perrmodels.columns._values import distinct, without_missing

# Scientific notation, which spreadsheets, Python and R write after rounding a long number.
_SHORTENED = re.compile(
    r"^\d[.,]\d{1,10}E\+[1-3]\d$|^\d[.,]\d+[eE]\+?(?:1[6-9]|[23]\d)$", re.MULTILINE
)


@dataclass(frozen=True)
class Ids:
    """A code for each row (-1 if missing), and the label of each code, in sorted order."""

    name: str
    codes: Ints
    labels: Any

    @property
    def count(self) -> int:
        """The number of distinct labels."""
        return len(self.labels)

    def take(self, rows: Any) -> "Ids":
        """Keep some rows, none of them missing, and the labels that they still use."""
        codes, used = compact(self.codes[rows], self.count)
        return Ids(self.name, codes, self.labels if used.all() else self.labels[used])

    def spread(self, values: Any) -> Any:
        """Return a value for each label, from one of its rows."""
        chosen = np.empty(self.count, dtype=values.dtype)
        chosen[self.codes] = values
        return chosen

    def varying(self, values: Any) -> Bools:
        """Mark at least one row of each label whose rows differ in `values`."""
        return self.spread(values)[self.codes] != values

    def crossed(self, other: "Ids") -> "Ids":
        """Code the pairs of labels that occur."""
        missing = (self.codes < 0) | (other.codes < 0)
        present = np.flatnonzero(~missing)
        pairs, used = np.unique(
            self.codes[present].astype(np.int64) * other.count + other.codes[present],
            return_inverse=True,
        )
        codes = np.full(len(missing), -1)
        codes[present] = used
        sides = zip(
            self.labels[pairs // other.count], other.labels[pairs % other.count], strict=True
        )
        labels = np.array([f"{left}, {right}" for left, right in sides], dtype=object)
        return Ids(f"{self.name}, {other.name}", codes, labels)

    def listed(self, rows: Bools | Ints, noun: str = "person") -> str:
        """Count and list the people who have these rows: "2 people (id 7, 9)"."""
        codes = np.unique(self.codes[rows])
        return f"{counted(len(codes), noun)} ({self.name} {first_few(self.labels[codes[:10]])})"


def read_ids(values: pd.Series) -> Ids:
    """Code a column of identifiers. Text is trimmed; "007" and "7" stay different."""
    name = str(values.name)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        codes, labels = _integer_codes(values.to_numpy())
    elif values.dtype.kind in "iuf":
        codes, found = pd.factorize(values, sort=True)
        labels = np.asarray(found.to_numpy(dtype=getattr(found.dtype, "numpy_dtype", None)))
    else:
        codes, mixed = distinct(values)
        mixed = without_missing(mixed)
        if len({type(label) for label in mixed if label is not None}) > 1:
            _refuse_rounded(name, np.array([each for each in mixed if isinstance(each, float)]))
            mixed = [None if label is None else _as_text(label) for label in mixed]
        # Trimming may have made two labels one, so they are coded again.
        recoded, labels = pd.factorize(np.array(mixed, dtype=object), sort=True)
        codes = np.append(recoded, -1)[codes]
        if len(labels) and isinstance(labels[0], float):
            labels = labels.astype(np.float64)
    _refuse_rounded(name, labels)
    return Ids(name, codes, labels)


def compact(codes: Ints, size: int) -> tuple[Ints, Bools]:
    """Renumber codes below `size` without gaps. Also return which old codes were used."""
    used = np.zeros(size, dtype=bool)
    used[codes] = True
    return (codes if used.all() else (np.cumsum(used) - 1).take(codes)), used


def cut_to_15_digits(numbers: Ints) -> bool:
    """Tell whether all the numbers of more than 15 digits end as a spreadsheet would leave them."""
    large = np.unique(numbers[numbers >= 10**15]).astype(np.uint64)
    lost = 10 ** np.searchsorted(
        np.array([10**k for k in range(15, 20)], np.uint64), large, "right"
    )
    # Round numbers, such as times in nanoseconds, end in far more zeros than were lost.
    by_chance = np.prod(1.0 / lost) > 1e-4 or not (large % np.uint64(10**6)).any()
    return not by_chance and not (large % lost.astype(np.uint64)).any()


def is_rounded(value: Any, *, single: bool = False) -> bool:
    """Tell whether a code is a float too long to be exact, or the text of one.

    `single` says that it comes from a column in single precision.
    """
    if isinstance(value, str):
        return bool(_SHORTENED.fullmatch(value.strip()))
    limit = 2**24 if single or isinstance(value, np.float32) else 2**53
    return isinstance(value, float | np.floating) and limit <= abs(float(value)) < np.inf


def _have_been_floats(numbers: Ints) -> bool:
    """Tell whether every long number is exactly a float64, which rarely happens by chance."""
    large = numbers[numbers >= 2**53].astype(np.uint64)
    steps = np.spacing(large.astype(np.float64))
    by_chance = np.prod(1 / steps) > 1e-6 or not (large % np.uint64(10**6)).any()
    return not by_chance and not (large % steps.astype(np.uint64)).any()


def _integer_codes(raw: Ints) -> tuple[Ints, Ints]:
    # Hashing millions of ids misses the cache on every row; these two usual cases need none.
    if (raw[1:] >= raw[:-1]).all():
        first = np.append(True, raw[1:] != raw[:-1])
        codes = np.cumsum(first)
        codes -= 1
        return codes, raw[first]
    low, high = int(raw.min()), int(raw.max())
    if high - low < 4 * len(raw) and high < 2**63:
        codes, used = compact(raw.astype(np.int64, copy=False) - low, high - low + 1)
        return codes, np.flatnonzero(used) + low
    return pd.factorize(raw, sort=True)


def _as_text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _refuse_rounded(name: str, labels: Any) -> None:
    if labels.dtype.kind in "iu" and len(labels) and labels[-1] >= 10**15:
        if cut_to_15_digits(labels):
            warn(
                f"The long ids in {name!r} all end in zeros after 15 digits, as when a "
                "spreadsheet has rounded them. Different people may now have the same id. Export "
                "the ids again, as text."
            )
        elif _have_been_floats(labels):
            warn(
                f"The long ids in {name!r} seem to have been rounded as floating-point numbers, "
                "and then made integers again. Different people may now have the same id. If so, "
                "read the column again as text or as integers."
            )
    if len(labels) and isinstance(labels[0], str):
        # The labels are sorted, so those that begin with a digit are next to each other.
        digits = labels[labels.searchsorted("1.") : labels.searchsorted("9/")]
        if shortened := _SHORTENED.findall("\n".join(digits)):
            raise DataError(
                f"Column {name!r} has ids such as {shortened[0]!r}, whose last digits a "
                "spreadsheet or another program has rounded away. Export them again, as text."
            )
    if labels.dtype.kind == "f":
        rounded = np.abs(labels) >= 2.0 ** (np.finfo(labels.dtype).nmant + 1)
        if rounded.any():
            raise DataError(
                f"Column {name!r} holds identifiers as floating-point numbers too large to be "
                f"exact ({first_few(labels[rounded])}), so different ones may have become equal. "
                "Read the column again as text or as integers."
            )
