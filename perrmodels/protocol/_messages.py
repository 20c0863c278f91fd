"""Gather a run's warnings, say like ones once, and take people and their counts out of messages."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from perrmodels._errors import DataWarning, EstimationError, plural

_HIDDEN = "[not shown]"
_MOST_NAMED = 5
_NUMBER = r"[-+]?\d(?:[\d,.:/+eE-]*\d)?"
_COUNTED = ("person", "row", "event", "record", "cluster", "piece", "prior period")
# These numbers are no data: the value of an option, a line of a file, or a limit of our own.
_SAFE = (
    rf"""\w=(?:'[^']*'|"[^"]*"|{_NUMBER})""",
    rf"\b(?:[Ll]ine|Aim for|more than|[Ff]ewer than) {_NUMBER}",
    rf"{_NUMBER} (?:negative controls|fields|lines?|digits|iterations|GB)\b",
)
_PIECES = re.compile(
    rf"(?P<kept>{'|'.join(_SAFE)})"
    r"""|(?<!\w)(?:'(?P<single>(?:[^'\\]|\\.)*)'|"(?P<double>(?:[^"\\]|\\.)*)")(?!\w)"""
    rf"|(?<![\w.-])(?P<number>{_NUMBER})(?!\w)(?: (?P<noun>{'|'.join(_COUNTED)}|people)s?\b)?"
)
_LIST_OF_CODES = re.compile(r"(?<=has the code )(.*?)(?=\.(?: |$))")
# Advice that is for someone who makes the calls by hand. The protocol has done it, or has no such
# attribute to look at.
_FOR_PYTHON = {
    r" See the result's \.matching[^.]*\.": " The flow of people has the counts.",
    r" Fit with weights='match_weight'\.": " The models are weighted to allow for that.",
    r"Look at \.matching\.plot\(\), and c": "C",
    r"\bfit\((\w+=[^)]*)\)": r"\1",
    r"\bCohort's (?=\w+=)": "",
    r"(?<==)(True|False)\b": lambda found: found[0].lower(),
}


def discreet(message: str, words: Collection[str]) -> str:
    """Take out every number and every quoted text, but for what the protocol itself holds.

    Messages name people's ids and values, and count them. All that is not known to be safe goes.
    """

    def shown(found: re.Match[str]) -> str:
        if found["kept"]:
            return found[0]
        if not found["number"]:
            return found[0] if (found["single"] or found["double"] or "") in words else _HIDDEN
        if found["noun"]:
            # Always the plural, since the singular would tell that the count is one.
            return "some people" if found["noun"] == "people" else f"some {plural(found['noun'])}"
        is_code = any(found.start() in range(*each.span()) for each in codes)
        return found[0] if is_code and found["number"] in words else _HIDDEN

    codes, hidden = list(_LIST_OF_CODES.finditer(message)), re.escape(_HIDDEN)
    text = _PIECES.sub(shown, message)
    # The length of a list would tell a small count.
    text = re.sub(rf"{hidden}(?:,? {hidden})*(?:, \.\.\.)?", _HIDDEN, text)
    text = re.sub(rf" \([^()]*{hidden}[^()]*\)", "", text)
    return re.sub(r"(^|\. )some\b", r"\1Some", text)


class Messages:
    """The warnings of one run, whose analyses are named in some `order`.

    If it `is_masked`, no message may hold a count or an id.
    """

    def __init__(self, words: Collection[str], order: list[str], *, is_masked: bool) -> None:
        self._words, self._is_masked = words, is_masked
        self._places = {name: place for place, name in enumerate(order)}
        # For each kind of warning, its text for each subject.
        self._kinds: dict[str, dict[str, str]] = {}

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Keep the warnings of a block under the name of an analysis, or "" for the whole study."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            usual = warnings.showwarning

            def keep(message: Any, category: type[Warning], *more: Any, **others: Any) -> None:
                if issubclass(category, DataWarning):
                    self.add(subject, str(message))
                else:
                    usual(message, category, *more, **others)

            warnings.showwarning = keep
            yield

    def add(self, subject: str, message: str) -> None:
        """Keep one warning."""
        text = for_a_protocol(message)
        self._kinds.setdefault(discreet(text, self._words), {}).setdefault(subject, text)

    def lines(self, *, to_publish: bool = False) -> list[str]:
        """Write each kind of warning once, after the analyses that gave it."""
        lines = []
        for kind, texts in self._kinds.items():
            if to_publish and self._is_masked and _LIST_OF_CODES.search(kind):
                # That no record has a code is a count of zero. The analyst must still be told.
                continue
            is_plain = not (to_publish or self._is_masked) and len(set(texts.values())) == 1
            text = next(iter(texts.values())) if is_plain else kind
            names = sorted(texts, key=lambda name: self._places.get(name, len(self._places)))
            if len(names) > _MOST_NAMED:
                names[_MOST_NAMED - 1 :] = [f"and {len(names) - _MOST_NAMED + 1} more"]
            lines.append(text if "" in texts else f"{', '.join(names)}: {text}")
        return lines

    def reason(self, error: Exception, *, to_publish: bool = False) -> str:
        """Say why a step failed."""
        text = for_a_protocol(str(error))
        if self._is_masked and isinstance(error, EstimationError):
            # To say which group has no events would give a count of zero away.
            return "There are too few events for this model, or its fit did not converge."
        return discreet(text, self._words) if to_publish or self._is_masked else text


def for_a_protocol(message: str) -> str:
    """Reword advice that was written for Python."""
    for phrase, other in _FOR_PYTHON.items():
        message = re.sub(phrase, other, message)  # type: ignore[call-overload]
    return message
