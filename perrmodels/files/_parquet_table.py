"""Find the parts of a Parquet table, the columns that its folders are named for, and its types.

`read_table` and the engines both start here, so that they see the same table. No rows are read.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet

from perrmodels._errors import DataError, first_few, warn

# Table formats with a log that says which of their files are current.
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
# What Windows, and Hadoop's cloud stores, leave in folders.
_LITTER = ("thumbs.db", "desktop.ini", "_$folder$")
_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
_WHOLE = re.compile(r"0|-?[1-9]\d*", re.ASCII)


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    path: Path
    schema: pa.Schema
    rows: int

    def has_values(self, name: str) -> bool:
        """Tell whether a column may hold anything, by the file's statistics."""
        footer = pyarrow.parquet.read_metadata(self.path)
        groups = (footer.row_group(i) for i in range(footer.num_row_groups))
        chunks = (group.column(j) for group in groups for j in range(group.num_columns))
        counts = [chunk.statistics for chunk in chunks if chunk.path_in_schema == name]
        return self.rows > sum(each.null_count or 0 for each in counts if each is not None)


@dataclass(frozen=True)
class ParquetTable:
    """The `parts` of a table, and for each of its `partitions` a value for each part."""

    path: Path
    parts: list[Part]
    partitions: dict[str, pa.Array]

    @property
    def names(self) -> list[str]:
        """The columns of any part, and then the partitions."""
        stored = dict.fromkeys(name for part in self.parts for name in part.schema.names)
        return [*stored, *self.partitions]

    def schema(self, wanted: Sequence[str]) -> pa.Schema:
        """Return types that hold every part's values. The parts may differ in other columns."""
        return pa.schema([(name, self._type(name)) for name in wanted])

    def _type(self, name: str) -> pa.DataType:
        if name in self.partitions:
            return self.partitions[name].type
        for part in self.parts:
            if part.schema.names.count(name) > 1:
                raise DataError(f"Two columns of {part.path.name} are called {name!r}. Rename one.")
            if name not in part.schema.names:
                raise DataError(
                    f"Only some parts of {self.path.name} have the column {name!r}; "
                    f"{self._shown(part)} does not. Add it to every part, or read the table "
                    "without it."
                )
        first = self.parts[0].schema.field(name).type
        if all(part.schema.field(name).type == first for part in self.parts):
            return first
        # The type of a column that is empty in one part is only its writer's guess.
        filled = [part for part in self.parts if part.has_values(name)] or self.parts[:1]
        examples = {part.schema.field(name).type: part for part in filled}
        try:
            return _widest(list(examples))
        except pa.ArrowException as error:
            kinds = "; ".join(f"{kind} in {self._shown(part)}" for kind, part in examples.items())
            raise DataError(
                f"Column {name!r} has types that do not fit together in the parts of "
                f"{self.path.name}: {kinds}. Write it with one type."
            ) from error

    def _shown(self, part: Part) -> str:
        return part.path.relative_to(self.path).as_posix()


def find_table(path: Path) -> ParquetTable:
    """Look at a Parquet file, or at a folder of them."""
    files = _files(path) if path.is_dir() else [path]
    parts = [_part(file) for file in files]
    # A part with no rows may have been written with no columns, or outside the partitions.
    parts = [part for part in parts if part.rows] or parts[:1]
    return ParquetTable(path, parts, _partitions(path, parts))


def is_parquet(file: Path) -> bool:
    """Tell whether a file starts as Parquet does."""
    with open(file, "rb") as opened:
        return opened.read(4) == b"PAR1"


def open_part(source: Path | pa.NativeFile) -> pyarrow.parquet.ParquetFile:
    """Open a file."""
    # Spark writes its timestamps as INT96. In nanoseconds, 9999-12-31 would wrap round to 1816.
    return pyarrow.parquet.ParquetFile(source, coerce_int96_timestamp_unit="us")


def _part(file: Path) -> Part:
    try:
        with open_part(file) as opened:
            return Part(file, opened.schema_arrow, opened.metadata.num_rows)
    except pa.ArrowException as error:
        raise DataError(f"{file} cannot be read as Parquet: {error} Save it again.") from error


def _files(folder: Path) -> list[Path]:
    # The folder may be one partition of a table, whose log is further up.
    for above in (folder.resolve(), *folder.resolve().parents):
        _refuse_logged(above)
        if "=" not in above.name:
            break
    files = list(_walk(folder, {folder.resolve(): folder}))
    other = next((file.name for file in files if not is_parquet(file)), None)
    if other or not files:
        fault = f"holds {other}, which is not Parquet" if other else "is empty"
        raise DataError(f"A folder must hold the parts of one Parquet table, but {folder} {fault}.")
    return files


def _refuse_logged(folder: Path) -> None:
    for log, kind in _LOGS.items():
        if (folder / log).is_dir():
            raise DataError(
                f"{folder.name} is a {kind} table, whose files include deleted rows. Read it with "
                "Spark, or export it as plain Parquet."
            )


def _walk(folder: Path, seen: dict[Path, Path]) -> Iterator[Path]:
    """Yield the data files in order of name. Links are followed, but to no place twice."""
    _refuse_logged(folder)
    for entry in sorted(folder.iterdir()):
        if entry.name == "_temporary":
            warn(
                f"{folder} holds the folder _temporary, so Spark may not have finished writing it."
            )
        is_partition = "=" in entry.name and entry.is_dir()
        is_hidden = entry.name.startswith(".") or (entry.name.startswith("_") and not is_partition)
        if is_hidden or entry.name.lower().endswith(_LITTER):
            continue
        if not entry.exists():
            raise DataError(f"{entry} is a link to nothing, so a part of the table is missing.")
        first = seen.setdefault(entry.resolve(), entry)
        if first != entry:
            raise DataError(
                f"{first} and {entry} lead to the same place, whose rows would count twice. "
                "Remove the link."
            )
        if entry.is_dir():
            yield from _walk(entry, seen)
        else:
            yield entry


def _partitions(root: Path, parts: list[Part]) -> dict[str, pa.Array]:
    """Read the folders called key=value below the root. A stored column takes priority."""
    found = []
    for part in parts:
        pairs = (
            name.split("=", 1) for name in part.path.relative_to(root).parts[:-1] if "=" in name
        )
        found.append({unquote(key): unquote(value) for key, value in pairs})
    stored = {name for part in parts for name in part.schema.names}
    partitions = {}
    for key in dict.fromkeys(key for keys in found for key in keys if key not in stored):
        outside = [
            part.path.name for part, keys in zip(parts, found, strict=True) if key not in keys
        ]
        if outside:
            raise DataError(
                f"Only some parts of {root.name} are in a folder called {key}=...; "
                f"{first_few(outside)} must be moved into one, or out of the table."
            )
        partitions[key] = _typed([None if keys[key] in _NO_VALUE else keys[key] for keys in found])
    return partitions


def _typed(texts: list[str | None]) -> pa.Array:
    """Return whole numbers where nothing is lost by that, such as a leading zero, or else text."""
    values = pa.array(texts, pa.string())
    present = [text for text in texts if text is not None]
    if not all(map(_WHOLE.fullmatch, present)):
        return values
    largest = max((abs(int(text)) for text in present), default=0)
    if largest >= 2**63:
        return values
    return values.cast(pa.int32() if largest < 2**31 else pa.int64())


def _widest(kinds: list[pa.DataType]) -> pa.DataType:
    if len(kinds) == 1:
        return kinds[0]
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    if any(map(pa.types.is_timestamp, kinds)):
        kinds = [pa.timestamp("s") if pa.types.is_date(kind) else kind for kind in kinds]
    if all(pa.types.is_decimal(kind) or pa.types.is_integer(kind) for kind in kinds):
        scales = [kind.scale for kind in kinds if pa.types.is_decimal(kind)]
        if scales:
            return pa.decimal128(38, max(scales))
    if any(map(pa.types.is_integer, kinds)):
        # Single precision would round the whole numbers of the other parts.
        kinds = [pa.float64() if pa.types.is_floating(kind) else kind for kind in kinds]
    kinds = [pa.large_string() if kind == pa.string_view() else kind for kind in kinds]
    schemas = [pa.schema([("v", kind)]) for kind in kinds]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
