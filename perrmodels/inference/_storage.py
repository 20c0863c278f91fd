"""Results as versioned JSON, with nothing about any one person."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._effect import Effect
from perrmodels._errors import DataError
from perrmodels._notes import Count, Note
from perrmodels.inference._lots import STORED_LOTS, Lots
from perrmodels.inference._older_formats import from_version_1, from_version_2
from perrmodels.inference._record import Cells, Contrast, Figure, Mask, Method, Record, Traits
from perrmodels.render._write_whole import PathLike
from perrmodels.study._steps import StudyDesign
from perrmodels.study._stored import read_design, read_flow, write_design

FORMAT = "perrmodels results"
VERSION = 3


def encode(family: str, record: Record | None, parts: dict[str, Any]) -> bytes:
    """Write strict JSON, in which null stands for NaN."""
    document = {
        "format": FORMAT,
        "format_version": VERSION,
        "family": family,
        "record": record,
        "parts": parts,
    }
    return (json.dumps(_plain(document), indent=1, allow_nan=False) + "\n").encode("ascii")


def decode(path: PathLike) -> tuple[str, Record | None, dict[str, Any]]:
    """Read a file back as its family, record and parts."""
    try:
        document = json.loads(Path(os.path.expanduser(path)).read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not complete JSON: {error}.") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a file that to_json wrote.")
    if document.get("format_version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {document.get('format_version')!r}, and this perrmodels "
            f"reads versions up to {VERSION}. Upgrade perrmodels."
        )
    try:
        for version, migrate in ((1, from_version_1), (2, from_version_2)):
            if document["format_version"] <= version:
                migrate(document)
        parts = {name: _PARTS[name](value) for name, value in document["parts"].items()}
        return str(document["family"]), document["record"] and _record(document["record"]), parts
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Write it again."
        ) from error


def _plain(value: Any) -> Any:
    if isinstance(value, StudyDesign):
        return _plain(write_design(value))
    if is_dataclass(value):
        value = value.rounded() if isinstance(value, Lots) else value
        values = {
            field.name: getattr(value, field.name)
            for field in fields(value)
            if field.metadata.get("stored", True)
        }
        if isinstance(value, Record):
            values["masked"] = [{"what": what, "text": text} for what, text in value.masked.items()]
        return _plain(values)
    if isinstance(value, pd.DataFrame):
        return _plain(
            {
                "index_name": value.index.name,
                "index": value.index.tolist(),
                "columns": value.to_dict("list"),
            }
        )
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _array(values: Any, *shape: int) -> Any:
    return np.array(values, dtype=np.float64).reshape(shape)


def _record(stored: dict[str, Any]) -> Record:
    size, traits = len(stored["names"]), Traits(**stored["method"]["traits"])
    method = Method(**stored["method"] | {"traits": traits})
    if method.scale not in ("ratio", "difference"):
        raise ValueError(f"unknown scale {method.scale!r}")
    converted: dict[str, Any] = {
        "method": method,
        "params": _array(stored["params"], size),
        "covariance": _array(stored["covariance"], size, size),
        "contrasts": {
            name: Contrast(
                _number(contrast["value"]), _number(contrast["std_err"]), float(contrast["df"])
            )
            for name, contrast in stored["contrasts"].items()
        },
        "llf": _number(stored["llf"]),
        "per": float(stored["per"]),
        "nobs": stored["nobs"] and int(stored["nobs"]),
        "extra": {name: _number(value) for name, value in stored["extra"].items()},
        "flow": read_flow(stored["flow"]),
        "design": read_design(stored["design"]),
        "notes": tuple(map(_note, stored["notes"])),
        "cautions": tuple(map(_note, stored.get("cautions", ()))),
        "masked": _mask(stored["masked"]),
    }
    lists: dict[str, Any] = {
        name: tuple(map(str, stored[name])) for name in ("names", "covariates")
    }
    return Record(**(stored | converted | lists))


def _mask(stored: list[dict[str, Any]]) -> Mask:
    mask: Mask = {}
    for each in stored:
        if not isinstance(what := each["what"], str):
            quantity, of = what
            what = Figure(quantity, of if isinstance(of, str) else tuple(of))
        mask[what] = str(each["text"])
    return mask


def _note(stored: dict[str, Any]) -> Note:
    return Note(tuple(p if isinstance(p, str) else Count(**p) for p in stored["parts"]))


def _cells(stored: dict[str, Any]) -> Cells:
    names = tuple((str(group), str(period)) for group, period in stored["names"])
    size = len(names)
    others = {"names", "covariance", "lots", "lengths"}
    found = {key: _array(stored[key], size) for key in stored.keys() - others}
    if lots := stored.get("lots"):
        found["lots"] = Lots(
            str(lots["ids"]), _array(lots["counts"], 3, size, STORED_LOTS).astype(int)
        )
    return Cells(names=names, covariance=_array(stored["covariance"], size, size), **found)


def _frame(stored: dict[str, Any]) -> pd.DataFrame:
    columns = {
        name: [math.nan if value is None else value for value in values]
        for name, values in stored["columns"].items()
    }
    return pd.DataFrame(columns, index=pd.Index(stored["index"], name=stored["index_name"]))


def _limits(pair: list[Any]) -> tuple[float, float]:
    return _number(pair[0]), _number(pair[1])


def _entry(stored: dict[str, Any]) -> dict[str, Any]:
    contrasts = {
        name: Effect(**{key: _number(value) for key, value in effect.items()})
        for name, effect in stored["contrasts"].items()
    }
    return stored | {
        "contrasts": contrasts,
        "cells": stored["cells"] and _cells(stored["cells"]),
        "record": stored["record"] and _record(stored["record"]),
        "cautions": tuple(map(_note, stored.get("cautions", ()))),
        "interaction": _number(stored["interaction"]),
        "sources": list(map(_entry, stored.get("sources", ()))),
    }


_PARTS: dict[str, Callable[[Any], Any]] = {
    "cells": _cells,
    "scale_tests": _frame,
    "checks": _frame,
    "curves": _frame,
    "strata": _frame,
    "theta_limits": _limits,
    "power_limits": _limits,
    "sites": _frame,
    "entries": lambda stored: list(map(_entry, stored)),
    "sources": lambda stored: list(map(_entry, stored)),
    "style": dict,
    "figures": dict,
}
