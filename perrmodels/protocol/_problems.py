"""Gather a protocol's faults, so that all can be told at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from perrmodels._errors import DataError, counted
from perrmodels.protocol._messages import for_a_protocol


class Problems:
    """The faults so far. Each is named by its key, such as "[design] prior"."""

    def __init__(self) -> None:
        self._found: dict[str, None] = {}

    def add(self, key: str, fault: str) -> None:
        """Note a fault. A key that many analyses share is at fault only once."""
        self._found[f"{key}: {fault}"] = None

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Note a refusal as a fault of this key, and go on after the block."""
        try:
            yield
        except (DataError, OSError, ImportError) as error:
            self.add(key, for_a_protocol(str(error)))

    def raise_any(self) -> None:
        """Raise one `DataError` with a line for each fault."""
        if self._found:
            head = f"The protocol has {counted(len(self._found), 'problem')}. Nothing was run."
            raise DataError("\n- ".join([head, *self._found]))
