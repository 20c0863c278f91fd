"""Read Parquet and Feather files, and folders of Parquet parts."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet

from perrmodels._errors import DataError, first_few
from perrmodels.columns._frames import as_frame
from perrmodels.files._header import chosen_columns

# Spark writes its timestamps as INT96. In nanoseconds, 9999-12-31 would wrap round to 1816.
_UNIT = "us"


def read_parquet(file: IO[bytes], columns: Sequence[str] | None) -> pd.DataFrame:
    """Read one file."""
    source = pyarrow.parquet.ParquetFile(_native(file), coerce_int96_timestamp_unit=_UNIT)
    return _frame(source.read(_wanted(source.schema_arrow, columns)))


def read_feather(file: IO[bytes], columns: Sequence[str] | None) -> pd.DataFrame:
    """Read an Arrow file."""
    table = pyarrow.feather.read_table(_native(file))
    return _frame(table.select(_wanted(table.schema, columns)))


def parquet_parts(folder: Path) -> list[str]:
    """List a folder's data files, and refuse a table whose log says which of them still count."""
    if (folder / "_delta_log").is_dir():
        raise DataError(
            f"{folder.name} is a Delta table, whose files include deleted rows. Read it with "
            "Spark, or export it as plain Parquet."
        )
    parts = [
        str(path)
        for path in sorted(folder.rglob("*"))
        if path.is_file()
        and not any(p.startswith(("_", ".")) for p in path.relative_to(folder).parts)
    ]
    other = next((Path(path).name for path in parts if _magic(path) != b"PAR1"), None)
    if other or not parts:
        fault = f"holds {other}, which is not Parquet" if other else "is empty"
        raise DataError(f"A folder must hold the parts of one Parquet table, but {folder} {fault}.")
    return parts


def read_parts(folder: Path, columns: Sequence[str] | None) -> pd.DataFrame:
    """Read a folder as one table, with the columns that its subfolders are named for."""
    form = pyarrow.dataset.ParquetFileFormat(read_options={"coerce_int96_timestamp_unit": _UNIT})
    parts = pyarrow.dataset.dataset(
        parquet_parts(folder), format=form, partitioning="hive", partition_base_dir=str(folder)
    )
    schemas = [part.physical_schema for part in parts.get_fragments()]
    schema = _one_schema([parts.schema, *schemas], schemas, folder)
    return _frame(parts.replace_schema(schema).to_table(_wanted(schema, columns)))


def parquet_files(path: Path, role: str) -> tuple[list[str], pa.Schema]:
    """List the files of a Parquet table without reading its rows, and return its schema too."""
    if not path.is_dir() and not (path.is_file() and _magic(str(path)) == b"PAR1"):
        raise DataError(
            f"{role} must be a table, or the path of a Parquet file or folder, and {str(path)!r} "
            "is neither. Read any other file with perrmodels.read_table."
        )
    files = parquet_parts(path) if path.is_dir() else [str(path)]
    try:
        schemas = [pyarrow.parquet.read_schema(file) for file in files]
        return files, _one_schema(schemas, schemas, path)
    except pa.ArrowException as error:
        raise DataError(f"Cannot read {path.name} as one Parquet table: {error}") from error


def _one_schema(every: list[pa.Schema], of_parts: list[pa.Schema], folder: Path) -> pa.Schema:
    # Readers take the first part's columns, and would drop any others without a word.
    names = [set(schema.names) for schema in of_parts]
    if odd := set.union(*names) - set.intersection(*names):
        raise DataError(f"Only some parts of {folder.name} have {first_few(sorted(odd))}.")
    return pa.unify_schemas(every, promote_options="permissive")


def _native(file: IO[bytes]) -> Any:
    """Give Arrow a source of its own, so that its threads need not call back into Python."""
    return pa.BufferReader(file.read()) if isinstance(file, io.BytesIO) else pa.OSFile(file.name)


def _magic(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(4)


def _wanted(schema: pa.Schema, columns: Sequence[str] | None) -> list[str]:
    return [schema.names[j] for j in chosen_columns(schema.names, columns)]


def _frame(table: pa.Table) -> pd.DataFrame:
    frame = as_frame(table)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)
