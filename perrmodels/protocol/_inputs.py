"""Find a protocol's files, and check their columns and its code lists, without reading the rows."""

import glob
import hashlib
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Number
from pathlib import Path
from typing import Any

from pandas.api.types import is_list_like

from perrmodels._errors import DataError, DataWarning, did_you_mean, first_few
from perrmodels.cohorts._codes import listed_codes
from perrmodels.cohorts.engines._engines import engine_of
from perrmodels.columns._frames import as_frame
from perrmodels.files._header import LOOKS_LIKE_A_VALUE
from perrmodels.files._read_table import column_names, is_table_name, read_table
from perrmodels.files._typed_columns import ROUNDED_AWAY
from perrmodels.protocol._keys import CODE_LIST, READING
from perrmodels.protocol._problems import Problems
from perrmodels.protocol._section import Section

_IN_PYTHON = "(a table that was given in Python)"
# In double quotes, TOML reads the start of "codes\new.csv" as a line break, and so on.
_BACKSLASHES = str.maketrans(
    {"\\": "/", "\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"}
)


@dataclass(eq=False)
class Source:
    """A table, whose `parts` are paths or tables that were given in Python.

    `names` has each part's columns, and `wanted` those that some analysis needs.
    """

    parts: list[Any]
    options: dict[str, Any]
    names: list[list[Any]]
    wanted: list[str] = field(default_factory=list)

    def has(self, name: str) -> bool:
        """Tell whether every part has a column."""
        return all(name in names for names in self.names)

    def want(self, name: str, others: Any = ()) -> None:
        """Ask for a column. The `others` are names that could have been meant too."""
        for part, names in zip(self.parts, self.names, strict=True):
            if name not in names:
                hint = did_you_mean(name, [*names, *others]) or f" It has {first_few(names)}."
                title = part.name if isinstance(part, Path) else "The table"
                raise DataError(f"{title} has no column {name!r}.{hint}")
        if name not in self.wanted:
            self.wanted.append(name)


class Inputs:
    """The files of one protocol, whose paths are relative to a `folder`.

    Attributes
    ----------
    written
        For each key that gives a table or codes, how to write it in the protocol as it was run.
    words
        The names of the files, and the codes, as text.
    warnings
        Those that reading the code lists gave.
    """

    def __init__(self, folder: Path, problems: Problems) -> None:
        self._folder, self._problems = folder, problems
        self._sources: dict[str, Source] = {}
        self._tables: dict[int, Any] = {}
        self._lists: dict[str, Any] = {}
        self._paths: dict[Path, None] = {}
        self.written, self.words, self.warnings = dict[str, Any](), set[str](), list[str]()

    def source(self, section: Section) -> Source | None:
        """Return the table that a section's `file` names, or None if that is at fault."""
        with self._problems.at(section.at("file")):
            if section.get("file") is None:
                raise DataError("This key is missing. Give the path of the table.")
            parts, options = self._parts(section.get("file")), _reading(section)
            key = repr(([each if isinstance(each, Path) else id(each) for each in parts], options))
            if key not in self._sources:
                names = [_names(part, options) for part in parts]
                self._sources[key] = Source(parts, options, names)
            written = [each if isinstance(each, Path) else _IN_PYTHON for each in parts]
            self.written[section.at("file")] = written if len(parts) > 1 else written[0]
            return self._sources[key]
        return None

    def codes(self, given: Any, place: str, code: str) -> list[Any]:
        """Read the codes that are to be looked for in the records' column `code`."""
        listed: list[Any] = []
        with self._problems.at(place):
            if isinstance(given, str | os.PathLike):
                listed = self._code_list(Section(place, {"file": given}, {"file": place}), code)
            elif isinstance(given, Mapping) and not any(map(is_list_like, given.values())):
                listed = self._code_list(Section.of(given, place, CODE_LIST, self._problems), code)
            else:
                listed = self.written[place] = _plain_codes(given, code)
        self.words.update(map(str, listed))
        return listed

    def checksums(self) -> dict[Path, str]:
        """Return the SHA-256 of every file, and of each one in a folder of Parquet parts."""
        found = {}
        for path in self._paths:
            for part in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
                with open(part, "rb") as file:
                    found[part] = hashlib.file_digest(file, "sha256").hexdigest()
        return found

    def _parts(self, given: Any) -> list[Any]:
        parts: list[Any] = []
        for each in given if isinstance(given, list | tuple) else [given]:
            if isinstance(each, str | os.PathLike):
                parts += self._files(os.fspath(each))
            else:
                # One table must be one source, however many analyses name it.
                if id(each) not in self._tables:
                    is_engine = engine_of(each, "records") is not None
                    self._tables[id(each)] = each if is_engine else as_frame(each, "file")
                parts.append(self._tables[id(each)])
        paths = [each for each in parts if isinstance(each, Path)]
        if not parts or len(set(paths)) < len(paths):
            raise DataError("Name one or more files, and each of them only once.")
        return parts

    def _files(self, text: str, advice: str = "") -> list[Path]:
        """Return the file at a path, or the files that fit a pattern."""
        if not text.strip() or "\0" in text:
            raise DataError(f"{text!r} is not the path of a file.")
        spellings = [os.path.expanduser(each) for each in (text, text.translate(_BACKSLASHES))]
        found = [each for each in spellings if os.path.exists(self._folder / each)][:1]
        found = found or sorted(glob.glob(spellings[1], root_dir=self._folder))
        if not found:
            path = self._folder / spellings[1]
            beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []
            hint = did_you_mean(path.name, beside) or " A path is relative to the protocol."
            if re.match(r"[A-Za-z]:[/\\]", text) and os.name != "nt":
                hint = " This machine has no Windows drives. Give the path from the protocol."
            raise FileNotFoundError(f"There is no file {spellings[1]}.{hint}{advice}")
        paths = [Path(os.path.abspath(self._folder / each)) for each in found]
        self._paths |= dict.fromkeys(paths)
        self.words.update(path.name for path in paths)
        return paths

    def _code_list(self, section: Section, code: str) -> list[Any]:
        given, options = section.get("file"), _reading(section)
        if not isinstance(given, str | os.PathLike):
            raise DataError("A code list needs its path, as file.")
        text = os.fspath(given)
        advice = "" if re.search(r"[/\\]|\.[a-z]{3}", text) else f' For a code, write ["{text}"].'
        path, *more = self._files(text, advice)
        if more:
            raise DataError(f"A code list must be one file, but several fit {text}.")
        if (key := repr((path, options))) not in self._lists:
            self._lists[key], said = _read_code_list(path, options)
            self.warnings += said
        frame = self._lists[key]
        by_case = {str(name).casefold(): name for name in frame.columns}
        own = by_case.get(code.casefold()) or by_case.get("code")
        name = section.get("column") or (frame.columns[0] if frame.shape[1] == 1 else own)
        if name not in frame.columns:
            raise DataError(
                f"{path.name} has no column {section.get('column') or code!r}, but has "
                f"{first_few(frame.columns)}. Say which one holds the codes, as in "
                f'codes = {{ file = "{text.translate(_BACKSLASHES)}", column = "..." }}.'
            )
        self.written[section.place] = (
            section.values | {"file": path} if len(section.values) > 1 else path
        )
        return listed_codes(frame[name], path.name, code)


def _plain_codes(given: Any, code: str) -> list[Any]:
    listed = listed_codes(given, "codes", code)
    for each in listed:
        if isinstance(each, bool) or not isinstance(each, str | Number):
            raise DataError(f"Give the path of a code list, or a list of codes, not {each!r}.")
        if isinstance(each, str) and is_table_name(each):
            raise DataError(f"A list holds codes. Write the path {each!r} without the brackets.")
    return listed


def _reading(section: Section) -> dict[str, Any]:
    return {name: each for name, each in section.only(READING).values.items() if each is not None}


def _names(part: Any, options: dict[str, Any]) -> list[Any]:
    options = dict(options)
    only, _ = options.pop("columns", None), options.pop("date_format", None)
    if isinstance(part, Path):
        # Any warning comes again when the rows are read.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            names = column_names(part, **options)
    elif options:
        raise DataError(f"{next(iter(options))} is for a file, and this is a table.")
    else:
        names = list(part.columns)
    return names if only is None else [name for name in names if name in only]


def _read_code_list(path: Path, options: dict[str, Any]) -> tuple[Any, list[str]]:
    """Return a list and its warnings. Refuse one in which a code was rounded or lost."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            frame = read_table(path, **options)
        except DataError as error:
            raise DataError(f"Cannot read the code list {path.name}. {error}") from None
    said = [f"{path.name}: {each.message}" for each in caught if each.category is DataWarning]
    for message in said:
        if LOOKS_LIKE_A_VALUE in message or ROUNDED_AWAY in message:
            raise DataError(message)
    return frame, said
