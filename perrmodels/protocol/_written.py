"""Write a protocol out again as it was run, with its defaults filled in."""

import datetime
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from perrmodels.protocol import _keys as keys
from perrmodels.protocol._inputs import Inputs
from perrmodels.protocol._plan import Analysis
from perrmodels.protocol._section import Section
from perrmodels.protocol._settings import Settings


class Writer:
    """Gives the sections as plain values, with a `Path` for each path."""

    def __init__(self, inputs: Inputs, sections: Mapping[str, Section], base: Settings) -> None:
        self._inputs, self._sections, self._base = inputs, sections, base

    def shared(self, titles: Collection[str]) -> dict[str, Any]:
        """Return the sections that all analyses share."""
        base, design = self._base, self._base.design
        unused = set[str]() if base.has_groups else {"treatment", "index"}
        if not base.has_prescriptions:
            unused.add("grace")
        values = self._filled(design, {k: v for k, v in keys.DESIGN.items() if k not in unused})
        if base.is_matched:
            values.setdefault("washout", 0)
        roles = {name: values.pop(name) for name in keys.OF_PEOPLE if name in values}
        text = {"people": self._filled(self._sections["people"], keys.FILE) | roles}
        for title in ("prescriptions", "records"):
            if title in titles:
                text[title] = self._filled(self._sections[title], keys.DATED)
        if design.at("until") == "[records] until" and "until" in values:
            text["records"]["until"] = values.pop("until")
        text["design"] = values
        # A step takes these from the design, unless its own section gives them.
        inherited = {*keys.DESIGN, "seed"}
        for title, section, is_used in (
            ("match", base.matching, base.is_matched),
            ("propensity", base.scoring, base.is_scored),
        ):
            known = keys.SECTIONS[title]
            if is_used:
                own = {
                    k: key for k, key in known.items() if k in section.places or k not in inherited
                }
                text[title] = self._filled(section, own)
        building, fitting = keys.model_keys(base.model)
        # The method's default depends on the design, so each analysis names its own.
        known = {name: key for name, key in (building | fitting).items() if name != "method"}
        defaults = self._filled(Section(""), {"model": keys.ANALYSIS["model"]} | known)
        text["analysis"] = defaults | self.own(base.analysis)
        return text

    def analysis(self, settings: Settings, analysis: Analysis) -> dict[str, Any]:
        """Return the keys of one outcome, negative control or variation."""
        fitting = keys.model_keys(analysis.model)[1]
        text = self.own(settings.own)
        if "method" in fitting:
            text["method"] = analysis.options.get("method", fitting["method"].default)
        return text

    def own(self, section: Section) -> dict[str, Any]:
        """Return the keys that were given. One that was switched off is false."""
        text = {}
        for name, value in section.values.items():
            if name in ("match", "propensity", "records"):
                value = {k: self._plain(k, v, f"{section.at(name)}.{k}") for k, v in value.items()}
            text[name] = self._plain(name, value, section.at(name))
        return text

    def _filled(self, section: Section, known: Mapping[str, keys.Key]) -> dict[str, Any]:
        defaults = {k: each for k, each in section.filled(known).items() if each is not None}
        return defaults | self.own(section.only(known))

    def _plain(self, name: str, value: Any, place: str) -> Any:
        if place in self._inputs.written:
            return self._inputs.written[place]
        if name == "ages" and isinstance(value, list | tuple):
            return ["all" if age is None else age for age in value]
        if value is None:
            return "all" if name in ("prior", "post", "lookback") else False
        return value


def as_toml(text: Mapping[str, Any], folder: Path) -> str:
    """Write the protocol for a file in `folder`, from which its paths lead to the data."""
    import tomli_w

    return tomli_w.dumps(_for_toml(text, folder))


def relative(path: Path, folder: Path) -> str:
    """Write a path from a folder, or in full if it is on another drive."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:
        return path.as_posix()


def _for_toml(value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {str(k): _for_toml(each, folder) for k, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return [_for_toml(each, folder) for each in value]
    if isinstance(value, Path):
        return relative(value, folder)
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, str | int | float | datetime.date) else str(value)


def words_in(value: Any) -> frozenset[str]:
    """Collect every key and text of a protocol."""
    if isinstance(value, Mapping):
        return words_in([*value, *value.values()])
    if isinstance(value, list | tuple):
        return frozenset().union(*map(words_in, value))
    return frozenset([value] if isinstance(value, str) else [])
