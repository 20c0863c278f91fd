"""Notes on a fit, whose counts are data, so that they can be masked without reading the words."""

from dataclasses import dataclass, replace

from perrmodels._errors import counted, plural


@dataclass(frozen=True)
class Count:
    """A number of things, such as rows or people. It is None once it has been masked."""

    value: int | None
    noun: str = ""

    def __str__(self) -> str:
        if self.value is None:
            # Always the plural, since the singular would tell that the count is one.
            return f"[masked] {plural(self.noun)}" if self.noun else "[masked]"
        return counted(self.value, self.noun) if self.noun else f"{self.value:,}"


@dataclass(frozen=True)
class Note:
    """A sentence, as pieces of text with the counts between them."""

    parts: tuple[str | Count, ...]

    @classmethod
    def of(cls, *parts: str | Count) -> "Note":
        """Join some pieces. Every count of people, rows, events or clusters must be a `Count`."""
        return cls(parts)

    def __str__(self) -> str:
        return "".join(map(str, self.parts))

    def masked(self, shown: Count | None = None) -> "Note":
        """Return the note without its counts, except for one that is `shown` elsewhere."""
        kept = (
            p if isinstance(p, str) or p == shown else replace(p, value=None) for p in self.parts
        )
        return Note(tuple(kept))
