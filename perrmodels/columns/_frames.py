"""Take a table in any usual container, find its columns, and point at its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, did_you_mean, first_few
from perrmodels._types import Bools


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame that shares the caller's arrays, which must not be written to."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif library == "polars" and hasattr(data, "get_columns"):
        frame = pd.DataFrame({part.name: _from_polars(part) for part in data.get_columns()})
    elif library == "pyarrow" and hasattr(data, "column_names"):
        frame = _from_arrow(data)
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame({key: _unrounded(values) for key, values in data.items()})
        except ValueError as error:
            raise DataError(f"{name} cannot be converted to a table: {error}.") from error
    else:
        advice = " Read a file with perrmodels.read_table." if isinstance(data, str) else ""
        raise DataError(
            f"{name} must be a pandas or Polars DataFrame or an Arrow table, "
            f"not {type(data).__name__}.{advice}"
        )
    return frame


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return the column that an option names.

    `role` is that option, such as "exposure", with any more words after a comma. If no option names
    the column, `role` is a phrase of several words, and the message then suggests no option.
    """
    if not pd.api.types.is_scalar(name):
        raise DataError(f"{role} must be the name of a column, not a {type(name).__name__}.")
    if name not in frame.columns:
        if name is not None and name in frame.index.names:
            hint = " It is the index: call reset_index() first."
        else:
            hint = did_you_mean(name, frame.columns) or (
                f" The columns are {first_few(frame.columns)}."
            )
            option = role.partition(",")[0]
            if option.isidentifier():
                hint += f" Name yours with {option}=."
        raise DataError(f"There is no column {name!r} (for {role}).{hint}")
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise DataError(f"{found.shape[1]} columns are called {name!r}. Rename or drop the others.")
    return found


def listed(names: Any) -> list[Any]:
    """Return the names that an option gives, as one name, a list of them, or None."""
    if pd.api.types.is_list_like(names):
        return list(names)
    return [] if names is None else [names]


def named_columns(frame: pd.DataFrame, names: Any, role: str) -> dict[Any, pd.Series]:
    """Return the columns that an option names."""
    return {name: column(frame, name, role) for name in listed(names)}


def refuse_rows(values: pd.Series, broken: Bools, rule: str, advice: str) -> None:
    """Raise a `DataError` if any row breaks a rule, which is worded as "must ..."."""
    if broken.any():
        where = np.flatnonzero(broken)
        head = values.iloc[where[:1000]]
        raise DataError(
            f"Column {values.name!r} {rule}. Found {first_few(dict.fromkeys(head))} in "
            f"{counted(len(where), 'row')} (index {first_few(head.index)}). {advice}"
        )


def _unrounded(values: Any) -> Any:
    """Keep a list's long integers as they are. With a missing value, pandas would round them."""
    if isinstance(values, list | tuple) and set(map(type, values)) - {int, np.int64}:
        whole = (value for value in values if isinstance(value, int | np.integer))
        if any(abs(int(value)) >= 2**53 for value in whole):
            return np.array(values, dtype=object)
    return values


def _from_arrow(data: Any) -> pd.DataFrame:
    import pyarrow as pa

    table = pa.table(data)
    for j, field in enumerate(table.schema):
        # Polars writes its categories with unsigned codes, which older versions cannot convert.
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(
            field.type.index_type
        ):
            kind = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            table = table.set_column(j, field.name, table[j].cast(kind))
    # Arrow types keep large integers exact where a column also has nulls.
    frame = table.to_pandas(types_mapper=_arrow_integers)
    for j, field in enumerate(table.schema):
        if field.type == pa.uuid() and field.name in frame.columns:
            frame[field.name] = table[j].to_pylist()
    return frame


def _arrow_integers(kind: Any) -> Any:
    return pd.ArrowDtype(kind) if str(kind).startswith(("int", "uint")) else None


def _from_polars(part: Any) -> Any:
    # Polars' own to_pandas needs pyarrow, and turns integers with nulls into floats.
    kind = str(part.dtype)
    if kind in ("Int128", "UInt128"):
        return pd.Series(part.to_list(), dtype=object)
    if part.dtype.is_integer() and part.null_count():
        return pd.arrays.IntegerArray(part.fill_null(0).to_numpy(), part.is_null().to_numpy())
    if kind.startswith("Enum"):
        return pd.Categorical(part.to_list(), categories=part.dtype.categories.to_list())
    if kind.startswith("Categorical"):
        return pd.Categorical(part.to_list())
    if zone := getattr(part.dtype, "time_zone", None):
        return pd.DatetimeIndex(part.to_numpy(), tz="UTC").tz_convert(zone)
    return pd.Series(part.to_list(), dtype=object) if part.dtype.is_nested() else part.to_numpy()
