"""Fingerprints of people, to detect whether the recorded design still describes them."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from pandas.util import hash_array

from perrmodels._types import Floats, Ints
from perrmodels.columns._ids import Ids
from perrmodels.columns._values import is_numeric

Verdict = Literal["same", "fewer", "changed"]


@dataclass(frozen=True, eq=False)
class Roster:
    """A fingerprint for each person, and a `digest` of them all.

    A file keeps only the digest, which can tell that the people are the same, and nothing more.
    """

    digest: str
    keys: Ints | None = None

    @classmethod
    def of(cls, keys: Ints) -> "Roster":
        """Record some fingerprints, whatever their order."""
        return cls(f"{len(keys)} {keys.sum():x}", keys)

    def compare(self, keys: Ints) -> Verdict:
        """Tell whether `keys` are the same people, a subset of them, or include other people."""
        if Roster.of(keys).digest == self.digest:
            return "same"
        if self.keys is None:
            return "changed"
        ours = pd.Index(self.keys).unique()
        place = ours.get_indexer(keys)
        if (place < 0).any():
            return "changed"
        # Two episodes of one person may have the same fingerprint.
        has_all = len(keys) >= len(self.keys) and np.bincount(place, minlength=len(ours)).all()
        return "same" if has_all else "fewer"


def id_keys(ids: Ids) -> Ints:
    """Return a fingerprint for each row's id. 7 and 7.0 are one id, as a merge may make either."""
    labels = np.asarray(ids.labels)
    if labels.dtype.kind == "O":
        # The levels of a categorical column come as objects, even if they are numbers.
        labels = pd.Series(labels, dtype=object).infer_objects().to_numpy()
    if labels.dtype.kind in "iu" or (labels.dtype.kind == "f" and not (labels % 1).any()):
        labels = labels.astype(np.int64)
    return np.append(hash_array(labels, categorize=False), np.uint64(0))[ids.codes]


def with_values(keys: Ints, *columns: Any) -> Ints:
    """Mix columns of numbers into the fingerprints."""
    for values in columns:
        # Adding zero makes -0.0 into 0.0, and NaN has many patterns of bits.
        plain = np.nan_to_num(np.asarray(values, dtype=np.float64) + 0.0, nan=np.inf, copy=False)
        keys = hash_array(keys ^ hash_array(plain))
    return keys


def time_values(values: pd.Series) -> Floats:
    """Return a number for each time, which does not depend on the precision of the column."""
    if is_numeric(values):
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    if values.dtype == object and infer_dtype(values) == "date":
        values = pd.to_datetime(values, errors="coerce", utc=True).dt.tz_localize(None)
    if values.dtype.kind in "Mm":
        unit = "datetime64[us]" if values.dtype.kind == "M" else "timedelta64[us]"
        return values.to_numpy(dtype=unit, na_value=np.array("NaT", unit)[()]).view(np.int64)
    return hash_array(values.astype(str).to_numpy(dtype=object)) >> np.uint64(11)


def row_totals(unit: Ids, post: Ints, events: Any) -> Floats:
    """Return a checksum for each person of their numbers of rows and events in each period."""
    by_row = 1009.0 * events
    by_row += 1
    by_row *= np.where(post == 1, 1_000_003.0, 1.0)
    return np.bincount(unit.codes + 1, by_row, unit.count + 1)[1:]
