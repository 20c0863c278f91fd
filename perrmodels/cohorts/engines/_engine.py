"""The one way to query a table that stays in DuckDB or Spark.

Columns are picked by position and values go in as tables, so the user's text never becomes SQL.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa


class Engine(ABC):
    """A table of records, with the `names` of its columns."""

    names: list[str]

    @abstractmethod
    def select(self, places: Sequence[int], zone: Any) -> pa.Schema:
        """Keep some columns, as c0, c1 and so on. `zone` is that of the people's times.

        Text is then compared byte by byte. Returns the columns' types, with the zone in which any
        times are to be read.
        """

    @abstractmethod
    def fetch(self, query: str, allow: Callable[[int], None], **tables: pa.Table) -> pa.Table:
        """Run a query on {records}, {people} and {codes}, if its column `size` is allowed."""
