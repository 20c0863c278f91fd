"""The user's words for the groups, the periods and the unit of time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from perrmodels._errors import DataError

_OURS = {"treated": "Treated", "control": "Control", "prior": "prior", "post": "post"}
KEYS = (*_OURS, "time")


@dataclass(frozen=True)
class Words:
    """The option `labels`. Its "time" is the unit of the data's times, such as "days"."""

    given: Mapping[str, str] = field(default_factory=dict)
    # For the analyst's own eyes, a column's name is more use than a general word.
    names_columns: bool = False

    @classmethod
    def of(cls, labels: Any, others: Collection[str] | None = None) -> "Words":
        """Check the option. A key that is not used is no error, as one dict serves a whole study.

        But a key that is close to one of the package's own, and is not among `others`, is refused
        as a typing mistake.
        """
        if not (labels is None or isinstance(labels, Mapping)):
            raise DataError(
                f"labels must be a dict such as {{'treated': 'Vaccinated'}}, not {labels!r}."
            )
        words = cls({str(key): str(value) for key, value in (labels or {}).items()})
        for key in () if others is None else words.given.keys() - {*KEYS, *others}:
            unused = [each for each in KEYS if each not in words.given]
            if key.islower() and (meant := get_close_matches(key, unused, 1, 0.9)):
                raise DataError(
                    f"labels has {key!r}, which nothing uses. Did you mean {meant[0]!r}?"
                )
        if len({words[key] for key in _OURS}) < len(_OURS):
            raise DataError(
                "labels must keep the groups and the periods apart: give each a different label."
            )
        return words

    def __getitem__(self, key: str) -> str:
        return self.given.get(key, _OURS.get(key, key))

    def inside(self, key: str) -> str:
        """Return a word as it stands inside a sentence."""
        return self.given.get(key, key)

    def level(self, key: str) -> str:
        """Return the word for a covariate's level. A level called "treated" is not a group."""
        return key if key in KEYS else self.inside(key)

    def capital(self, key: str) -> str:
        """Return a word as it stands first."""
        return self[key][:1].upper() + self[key][1:]

    def group(self, key: str) -> str:
        """Name a group in a sentence. A label goes in brackets, as it may not fit the grammar."""
        return f"{key} group{self._aside(key)}"

    def period(self, key: str) -> str:
        """Name a period in a sentence, likewise."""
        return f"{key} period{self._aside(key)}"

    def period_title(self, key: str) -> str:
        """Name a period where it stands alone, as in a legend."""
        return self.capital(key) if key in self.given else f"{key.capitalize()} period"

    def _aside(self, key: str) -> str:
        return f' ("{self.given[key]}")' if key in self.given else ""

    def cell(self, group: str, period: str) -> str:
        """Name a group in a period."""
        return self[group] + ("" if period == "all" else f", {self[period]}")

    def merged(self, labels: Any, others: Collection[str] | None = None) -> "Words":
        """Return these words with further `labels`."""
        return Words.of({**self.given, **Words.of(labels, others).given})

    def time(self, in_days: bool) -> str:
        """Return the unit of the data's times, or "" if it is not known."""
        if in_days and self.given.get("time", "days") not in ("days", "years"):
            raise DataError(
                "The times were dates, so they are shown in days and person-years. Leave 'time' "
                "out of labels."
            )
        return "days" if in_days else self.given.get("time", "")

    def time_axis(self, in_days: bool) -> str:
        """Return the word that begins the label of an axis of time."""
        unit = self.time(in_days) or "time"
        return unit[:1].upper() + unit[1:]
