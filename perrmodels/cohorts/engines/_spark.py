"""Query a Spark DataFrame, in a classic session or through Spark Connect."""

from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

from perrmodels.cohorts.engines._engine import Engine


class SparkEngine(Engine):
    """A Spark DataFrame."""

    def __init__(self, frame: Any) -> None:
        self._records, self.names = frame, frame.columns

    def select(self, places: Sequence[int], zone: Any) -> pa.Schema:
        frame = self._records.toDF(*(f"x{j}" for j in range(len(self.names))))
        parts, kinds = [], [kind for _, kind in frame.dtypes]
        for i, j in enumerate(places):
            part = frame[f"x{j}"]
            if kinds[j] == "timestamp" and zone is None:
                # On the session's wall clock, as Spark itself would hand them to pandas.
                part = part.cast("timestamp_ntz")
            elif kinds[j].startswith(("string", "char", "varchar", "void")):
                # Compare bytes, because a collation may treat two codes or two ids as equal.
                part = part.cast("string collate UTF8_BINARY")
            parts.append(part.alias(f"c{i}"))
        self._records = frame.select(*parts)
        return pa.schema(
            field.with_type(pa.timestamp("us", zone)) if getattr(field.type, "tz", None) else field
            for field in self._records.limit(0).toArrow().schema
        )

    def fetch(self, query: str, allow: Callable[[int], None], **tables: pa.Table) -> pa.Table:
        small = {name: self._sent(table).hint("broadcast") for name, table in tables.items()}
        found = self._records.sparkSession.sql(query, records=self._records, **small).persist()
        try:
            allow(sum(row[0] for row in found.select("size").head(1)))
            return found.toArrow()
        finally:
            found.unpersist()

    def _sent(self, table: pa.Table) -> Any:
        session = self._records.sparkSession
        if len(table):
            return session.createDataFrame(table)
        # Spark Connect cannot take a table with no rows.
        blank = pa.table({field.name: pa.nulls(1, field.type) for field in table.schema})
        return session.createDataFrame(blank).limit(0)
