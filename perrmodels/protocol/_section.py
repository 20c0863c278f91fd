"""The values of a section, each with the place in the protocol at which it was given."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from perrmodels._errors import did_you_mean
from perrmodels.protocol._keys import REQUIRED, SECTIONS, TOP, Key
from perrmodels.protocol._problems import Problems


@dataclass(frozen=True)
class Section:
    """Checked `values`, and the `places` of all keys that were given, even with a faulty value.

    `place` is that of the section itself, such as "[design]" or "[outcomes] Pneumonia".
    """

    place: str
    values: dict[str, Any] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, place: str, keys: Mapping[str, Key], problems: Problems) -> "Section":
        """Check a table's keys and values."""
        section = cls(place)
        if not isinstance(given, Mapping):
            problems.add(place, f"This must be a table of keys and values, not {given!r}.")
            return section
        for name, value in given.items():
            if name not in keys:
                problems.add(section.at(name), f"There is no such key.{_hint(name, keys)}")
                continue
            section.places[name] = section.at(name)
            with problems.at(section.at(name)):
                section.values[name] = keys[name].read(name, value)
        return section

    def __or__(self, other: "Section") -> "Section":
        """Let another section's keys stand in place of these."""
        kept = self.without(other.places)
        return Section(self.place, kept.values | other.values, kept.places | other.places)

    def __contains__(self, name: str) -> bool:
        """Tell whether a key was given, and not switched off."""
        return name in self.places and self.values.get(name, REQUIRED) is not None

    def get(self, name: str, default: Any = None) -> Any:
        """Return a key's value."""
        return self.values.get(name, default)

    def at(self, name: str) -> str:
        """Say where a key was given, or else where it would be."""
        joint = " " if self.place.endswith("]") else "."
        return self.places.get(name) or (f"{self.place}{joint}{name}" if self.place else str(name))

    def only(self, names: Collection[str]) -> "Section":
        """Keep some keys."""
        return self.without(self.places.keys() - set(names))

    def without(self, names: Collection[str]) -> "Section":
        """Leave some keys out."""
        values = {name: value for name, value in self.values.items() if name not in names}
        places = {name: place for name, place in self.places.items() if name not in names}
        return Section(self.place, values, places)

    def filled(self, keys: Mapping[str, Key]) -> dict[str, Any]:
        """Return the values of some keys, with the defaults of those that were not given."""
        defaults = {name: key.default for name, key in keys.items()}
        values = defaults | self.only(keys).values
        return {name: value for name, value in values.items() if value is not REQUIRED}


def _hint(name: Any, keys: Collection[str]) -> str:
    if name in TOP:
        return " It belongs at the top of the protocol, above every section."
    if homes := [f"[{title}]" for title, known in SECTIONS.items() if name in known]:
        return f" It belongs in {' or '.join(homes)}."
    return did_you_mean(name, keys) or f" The keys here are: {', '.join(keys)}."
