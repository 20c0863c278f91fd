"""Choose the engine for a table of records."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from perrmodels.cohorts.engines._duckdb import DuckDBEngine, ParquetEngine
from perrmodels.cohorts.engines._engine import Engine
from perrmodels.cohorts.engines._spark import SparkEngine
from perrmodels.files._read_table import is_parquet_name


def engine_of(table: Any, role: str) -> Engine | None:
    """Return the engine of a relation, a Spark frame or a Parquet path, or else None."""
    library = type(table).__module__.partition(".")[0].lstrip("_")
    if library == "duckdb" and hasattr(table, "columns"):
        return DuckDBEngine(table, role)
    if library == "pyspark" and hasattr(table, "sparkSession"):
        return SparkEngine(table)
    if isinstance(table, str | os.PathLike):
        return ParquetEngine(Path(os.path.expanduser(table)), role)
    return None


def is_for_duckdb(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file of records is Parquet, and DuckDB is there to read it."""
    return is_parquet_name(path) and find_spec("duckdb") is not None
