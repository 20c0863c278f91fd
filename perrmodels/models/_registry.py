"""The models by name, for the commands and the protocol."""

from typing import Any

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

MODELS: dict[str, Any] = {
    model.__name__: model
    for model in (
        PERR,
        PERD,
        PERR_RR,
        PERR_AG,
        PERR_SC,
        PEHR,
        PERR_CF,
        PERR_JF,
        ConventionalCox,
        DRIM,
    )
}
