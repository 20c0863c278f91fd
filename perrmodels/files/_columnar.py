"""Read Parquet and Feather files, and folders of Parquet parts."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather

from perrmodels._errors import DataError, warn
from perrmodels.columns._frames import as_frame
from perrmodels.files._header import chosen_columns
from perrmodels.files._parquet_table import ParquetTable, Part, find_table, open_part

_UNNAMED_INDEX = "__index_level_"


def read_parquet(file: IO[bytes], columns: Sequence[str] | None) -> pd.DataFrame:
    """Read one file."""
    source = open_part(_native(file))
    return _frame(_read(source, _wanted(source.schema_arrow.names, columns)))


def read_feather(file: IO[bytes], columns: Sequence[str] | None) -> pd.DataFrame:
    """Read an Arrow file."""
    table = pyarrow.feather.read_table(_native(file))
    return _frame(table.select(_wanted(table.column_names, columns)))


def read_parts(folder: Path, columns: Sequence[str] | None) -> pd.DataFrame:
    """Read a folder as one table, with the columns that its subfolders are named for."""
    table = find_table(folder)
    names = [name for name in table.names if not name.startswith(_UNNAMED_INDEX)]
    schema = table.schema(_wanted(names, columns))
    stored = [name for name in schema.names if name not in table.partitions]
    pieces = []
    for part in table.parts:
        with open_part(part.path) as source:
            pieces.append(_read(source, stored))
    sizes = [part.rows for part in table.parts]
    arrays = {}
    for field in schema:
        if field.name in table.partitions:
            part_of_row = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
            arrays[field.name] = table.partitions[field.name].take(part_of_row)
        else:
            arrays[field.name] = _joined([piece[field.name] for piece in pieces], field)
    whole = pa.table(arrays)
    frame = _frame(whole.replace_schema_metadata(_metadata(table.parts[0], whole.schema)))
    if columns is None:
        _add_counted_index(frame, table)
    return frame


def _read(source: Any, names: list[str]) -> pa.Table:
    """Read some columns of a file. Older versions of Arrow would give its UUIDs as bare bytes."""
    table = source.read(names)
    uuids = [column.path for column in source.schema if column.logical_type.type == "UUID"]
    for j, field in enumerate(table.schema):
        if field.name in uuids:
            table = table.set_column(j, field.name, table[j].cast(pa.uuid()))
    return table


def _joined(pieces: list[pa.ChunkedArray], field: pa.Field) -> pa.ChunkedArray:
    """Put the parts' columns end to end, in one type."""
    chunks = [chunk for piece in pieces for chunk in piece.chunks]
    if all(piece.type == pieces[0].type for piece in pieces):
        return pa.chunked_array(chunks, pieces[0].type)

    def in_type(kind: pa.DataType, *, safe: bool) -> pa.ChunkedArray:
        return pa.chunked_array(
            [
                pa.nulls(len(chunk), kind)
                if chunk.null_count == len(chunk)
                else chunk.cast(kind, safe=safe)
                for chunk in chunks
            ],
            kind,
        )

    try:
        return in_type(field.type, safe=True)
    except pa.ArrowInvalid as error:
        if pa.types.is_timestamp(field.type):
            # A date such as 9999-12-31 does not fit in the nanoseconds of another part.
            return in_type(pa.timestamp("us", field.type.tz), safe=False)
        raise DataError(
            f"Column {field.name!r} has different types in the parts, and converting it to "
            f"{field.type} would change some values ({error}). Write it with one type."
        ) from error


def _metadata(first: Part, schema: pa.Schema) -> dict[bytes, bytes]:
    """Return what pandas noted in the first part, keeping what holds for the whole table."""
    metadata, notes = dict(first.schema.metadata or {}), first.schema.pandas_metadata
    if notes:
        kinds = dict(zip(first.schema.names, first.schema.types, strict=True))
        same = [field.name for field in schema if field.type == kinds.get(field.name)]
        notes["columns"] = [c for c in notes["columns"] if c.get("field_name", c["name"]) in same]
        notes["index_columns"] = [name for name in notes["index_columns"] if name in same]
        metadata[b"pandas"] = json.dumps(notes).encode()
    return metadata


def _add_counted_index(frame: pd.DataFrame, table: ParquetTable) -> None:
    """Restore a named index such as 1, 2, 3, for which pandas stores only the first and last."""
    indexes = [(part.schema.pandas_metadata or {}).get("index_columns") for part in table.parts]
    ranges = [index[0] for index in indexes if index and isinstance(index[0], dict)]
    name = next((each["name"] for each in ranges if each["name"] is not None), None)
    if name is None or name in frame.columns:
        return
    values = [np.arange(each["start"], each["stop"], each["step"]) for each in ranges]
    if list(map(len, values)) == [part.rows for part in table.parts]:
        frame.insert(0, name, np.concatenate(values))
    else:
        warn(
            f"The index {name!r} is left out, as pandas did not store its values in the parts of "
            f"{table.path.name}. Call reset_index() before writing them."
        )


def _native(file: IO[bytes]) -> Any:
    """Give Arrow a source of its own, so that its threads need not call back into Python."""
    return pa.BufferReader(file.read()) if isinstance(file, io.BytesIO) else pa.OSFile(file.name)


def _wanted(names: list[str], columns: Sequence[str] | None) -> list[str]:
    return [names[j] for j in chosen_columns(names, columns)]


def _frame(table: pa.Table) -> pd.DataFrame:
    frame = as_frame(table)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    # Older versions of Arrow leave this to pandas' own reader.
    if attrs := (table.schema.metadata or {}).get(b"PANDAS_ATTRS"):
        frame.attrs = json.loads(attrs)
    return frame
