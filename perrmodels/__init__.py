"""Prior event rate ratio (PERR) methods for health records.

The public interface is what this module and its `datasets`, `results` and `simulate` list in
``__all__``, and the public members of the objects that those return.
"""

from perrmodels import datasets, results, simulate
from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._version import __version__
from perrmodels.cohorts.choosing._history import history
from perrmodels.cohorts.choosing._match import match
from perrmodels.cohorts.choosing._new_users import new_users
from perrmodels.cohorts.choosing._propensity import propensity
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.files._read_table import read_table
from perrmodels.models._conventional_cox import ConventionalCox
from perrmodels.models._drim import DRIM
from perrmodels.models._pehr import PEHR
from perrmodels.models._perd import PERD
from perrmodels.models._perr import PERR
from perrmodels.models._perr_ag import PERR_AG
from perrmodels.models._perr_cf import PERR_CF
from perrmodels.models._perr_jf import PERR_JF
from perrmodels.models._perr_rr import PERR_RR
from perrmodels.models._perr_sc import PERR_SC
from perrmodels.protocol._protocol_results import ProtocolResults
from perrmodels.protocol._run import run_protocol
from perrmodels.results._compare import compare
from perrmodels.results._people_tables import flow, table1
from perrmodels.results._pooled import Estimate, pool
from perrmodels.results._results import read_json

__all__ = [
    "DRIM",
    "PEHR",
    "PERD",
    "PERR",
    "PERR_AG",
    "PERR_CF",
    "PERR_JF",
    "PERR_RR",
    "PERR_SC",
    "Cohort",
    "ConventionalCox",
    "DataError",
    "DataWarning",
    "Estimate",
    "EstimationError",
    "ProtocolResults",
    "__version__",
    "compare",
    "datasets",
    "flow",
    "history",
    "match",
    "new_users",
    "pool",
    "propensity",
    "read_json",
    "read_table",
    "results",
    "run_protocol",
    "simulate",
    "table1",
]
