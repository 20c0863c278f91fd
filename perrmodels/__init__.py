"""Prior event rate ratio (PERR) methods for health records."""

from importlib import import_module
from typing import Any

from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._version import __version__

__all__ = ["DataError", "DataWarning", "EstimationError", "__version__"]

_HOMES = {
    "match": "data._match",
    "Cohort": "data._cohort",
    "read_table": "data._files",
    "PERR": "models._perr",
    "PERD": "models._perd",
    "PERR_RR": "models._perr_rr",
    "PERR_AG": "models._perr_ag",
    "PEHR": "models._pehr",
    "PERR_CF": "models._perr_cf",
    "ConventionalCox": "models._conventional_cox",
    "DRIM": "models._drim",
    "compare": "results._compare",
    "read_json": "results._base",
}


def __getattr__(name: str) -> Any:
    if name in ("simulate", "datasets"):
        return import_module(f"perrmodels.{name}")
    if name in _HOMES:
        return getattr(import_module(f"perrmodels.{_HOMES[name]}"), name)
    raise AttributeError(name)
