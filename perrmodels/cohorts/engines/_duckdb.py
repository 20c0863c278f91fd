"""Query a DuckDB relation on the user's connection, or a Parquet table on one of our own.

Nothing here changes a setting of the user's connection, or depends on one for its answer.
"""

import glob
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from perrmodels._errors import DataError
from perrmodels._options import optional
from perrmodels.cohorts.engines._engine import Engine

_VIEW = "perrmodels_records"
# Types that reach Arrow in a form that depends on the settings. Their text is exact.
_AS_TEXT = ("varchar", "enum", "uuid", "hugeint", "uhugeint", "bignum")
_SEES_PYTHON = """
SELECT current_setting('enable_external_access') AND current_setting('python_enable_replacements')
"""
_MICROSECONDS = {"s": "* 1000000", "ms": "* 1000", "us": "", "ns": "// 1000"}


class DuckDBEngine(Engine):
    """A relation."""

    def __init__(self, relation: Any, role: str) -> None:
        self._records, self.names, self._role = relation, relation.columns, role

    def select(self, places: Sequence[int], zone: Any) -> pa.Schema:
        parts = []
        for i, j in enumerate(places):
            part, kind = f"#{j + 1}", self._records.types[j].id
            if kind == "boolean":
                part = f"CAST({part} AS TINYINT)"
            elif kind == "hugeint" and i == 1:
                # A time, which is often a sum, must be a number if it is to be cut.
                part = f"CAST({part} AS DOUBLE)"
            elif kind in _AS_TEXT:
                # Compare bytes, because a collation may treat two codes or two ids as equal.
                part = f'CAST({part} AS VARCHAR) COLLATE "binary"'
            parts.append(f"{part} AS c{i}")
        with self._explained():
            self._records = self._records.select(", ".join(parts))
            self._types = dict(zip(self._records.columns, self._records.types, strict=True))
            schema = self._records.limit(0).to_arrow_table().schema
        # DuckDB stores instants in UTC, and forgets the zone that they were written in.
        return pa.schema(
            field.with_type(pa.timestamp("us", zone or field.type.tz))
            if getattr(field.type, "tz", None)
            else field
            for field in schema
        )

    def fetch(self, query: str, allow: Callable[[int], None], **tables: pa.Table) -> pa.Table:
        # DuckDB finds these two local variables by name. They cannot be registered, because a
        # relation does not expose its connection.
        perrmodels_people, perrmodels_codes = tables.get("people"), tables.get("codes")  # noqa: F841
        with self._explained():
            if self._records.query(_VIEW, _SEES_PYTHON).fetchall()[0][0]:
                names = {name: f"perrmodels_{name}" for name in tables}
            else:
                names = {name: self._spelt_out(table) for name, table in tables.items()}
            found = self._records.query(_VIEW, query.format(records=_VIEW, **names))
            reader = found.to_arrow_reader(100_000)
            batches: list[pa.RecordBatch] = []
            for batch in reader:
                if not batches and len(batch):
                    allow(batch["size"][0].as_py())
                batches.append(batch)
        return pa.Table.from_batches(batches, reader.schema)

    def _spelt_out(self, table: pa.Table) -> str:
        """Write a table as SQL, for a connection that may not look at Python's objects.

        Each value is written in hexadecimal, so that none can be taken for SQL.
        """
        own = {"id": self._types["c0"], "v": self._types.get("c2")}
        parts = []
        for name, values in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_integer(values.type):
                kind = "BIGINT" if pa.types.is_signed_integer(values.type) else "UBIGINT"
            else:
                kind = own.get(name) or ("DATE" if pa.types.is_date(values.type) else "DOUBLE")
            is_binary = str(kind) == "BLOB"
            listed = ",".join(
                (value if is_binary else str(value).encode()).hex() for value in values.to_pylist()
            )
            part = f"unhex(unnest(string_split('{listed}', ',')[:{len(table)}]))"
            parts.append(f"{part if is_binary else f'CAST(decode({part}) AS {kind})'} AS {name}")
        return f"(SELECT {', '.join(parts)})"

    @contextmanager
    def _explained(self) -> Iterator[None]:
        import duckdb

        try:
            yield
        except (duckdb.Error, OSError) as error:
            raise DataError(f"DuckDB cannot read the {self._role}: {error}") from error


class ParquetEngine(DuckDBEngine):
    """A Parquet file or folder, with the parts, partitions and types that `read_table` finds."""

    def __init__(self, path: Path, role: str) -> None:
        # Arrow's reader takes time and memory to load.
        from perrmodels.files._parquet_table import find_table, is_parquet

        if not path.is_dir() and not (path.is_file() and is_parquet(path)):
            raise DataError(
                f"{role} must be a table, or the path of a Parquet file or folder, and "
                f"{str(path)!r} is neither. Read any other file with perrmodels.read_table."
            )
        self._table, self._role = find_table(path), role
        self.names = self._table.names
        purpose = f"Taking the {role} from a Parquet path"
        duckdb = optional("duckdb", package="duckdb", purpose=purpose)
        self._connection = duckdb.connect(config={"autoinstall_known_extensions": False})

    def select(self, places: Sequence[int], zone: Any) -> pa.Schema:
        stored = self._table.schema([self.names[j] for j in places])
        # Parts that are laid out alike are read together.
        alike: dict[Any, list[int]] = {}
        for number, part in enumerate(self._table.parts):
            alike.setdefault(tuple(map(str, part.schema)), []).append(number)
        with self._explained():
            scans = [self._scan(numbers, stored) for numbers in alike.values()]
            self._records = self._connection.sql(" UNION ALL ".join(scans))
        schema = super().select(range(len(places)), zone)
        for i, field in enumerate(stored):
            if pa.types.is_duration(field.type):
                schema = schema.set(i, schema.field(i).with_type(pa.duration("us")))
            elif own_zone := getattr(field.type, "tz", None):
                schema = schema.set(i, schema.field(i).with_type(pa.timestamp("us", own_zone)))
        return schema

    def _scan(self, numbers: list[int], wanted: pa.Schema) -> str:
        """Return the query for some parts that are alike."""
        parts, label = [self._table.parts[i] for i in numbers], f"parts{numbers[0]}"
        files = [glob.escape(str(part.path.absolute())) for part in parts]
        self._connection.execute(f"SET VARIABLE {label} = ?", [files])
        own = parts[0].schema
        aliases = ", ".join(f"x{j}" for j in range(len(own)))
        source = f"read_parquet(getvariable('{label}'), hive_partitioning = false) t({aliases})"
        columns, partitions = [], {}
        for i, field in enumerate(wanted):
            if field.name in self._table.partitions:
                partitions[f"p{i}"] = _as_dates(self._table.partitions[field.name]).take(numbers)
                columns.append(f"p{i}")
            else:
                j = own.names.index(field.name)
                is_empty = own.types[j] != field.type and not any(
                    part.has_values(field.name) for part in parts
                )
                columns.append(
                    "NULL" if is_empty else _converted(f"x{j}", own.types[j], field.type)
                )
        if partitions:
            self._connection.register(label, pa.table(partitions | {"part": range(len(parts))}))
            source += f" JOIN {label} ON file_index = part"
        listed = ", ".join(f"{column} AS y{i}" for i, column in enumerate(columns))
        return f"SELECT {listed} FROM {source}"


def _converted(column: str, kind: pa.DataType, wanted: pa.DataType) -> str:
    """Convert a part's column where DuckDB's own choice of a common type would lose something."""
    if pa.types.is_duration(kind):
        # DuckDB reads these as bare numbers, each part's in its own unit.
        return f"{column} {_MICROSECONDS[kind.unit]}"
    if kind != wanted and pa.types.is_floating(wanted):
        return f"CAST({column} AS DOUBLE)"
    if pa.types.is_timestamp(kind) and kind.tz is None:
        return f"CAST({column} AS TIMESTAMP)"
    return column


def _as_dates(values: pa.Array) -> pa.Array:
    """Read partitions such as date=2020-05-01 as dates, so that they can be cut to the windows."""
    if pa.types.is_string(values.type):
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.date32())
    return values
