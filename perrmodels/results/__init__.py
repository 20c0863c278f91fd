"""The classes of the objects that the package returns, for type hints and ``isinstance``.

They come from the package's functions and methods, and are not built by hand.
"""

from perrmodels._effect import Effect
from perrmodels.cohorts.choosing._matching import Matching
from perrmodels.cohorts.choosing._people import MatchedPeople, People
from perrmodels.inference._bootstrap import Bootstrap
from perrmodels.inference._calibrate import Calibrated, EmpiricalNull
from perrmodels.inference._sensitivity import BiasAnalysis, TippingPoint
from perrmodels.inference._subgroups import InteractionTest
from perrmodels.inference.checks._pretrend import Pretrend
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.paper._checks_table import Checks
from perrmodels.paper._number_needed import NumberNeeded
from perrmodels.results._absolute import Absolute
from perrmodels.results._comparison import Comparison
from perrmodels.results._cox_results import CoxResults
from perrmodels.results._drift import Drift
from perrmodels.results._effect_results import EffectResults
from perrmodels.results._frailty_results import FrailtyResults, JointResults
from perrmodels.results._over_time import OverTime
from perrmodels.results._people_tables import Flow, Table1
from perrmodels.results._pooled import Pooled
from perrmodels.results._rate_results import RateResults
from perrmodels.results._results import DRIMResults, Results
from perrmodels.results._two_group_results import StudyResults

__all__ = [
    "Absolute",
    "BiasAnalysis",
    "Bootstrap",
    "Calibrated",
    "Checks",
    "Comparison",
    "CoxResults",
    "DRIMResults",
    "Drift",
    "Effect",
    "EffectResults",
    "EmpiricalNull",
    "Flow",
    "FrailtyResults",
    "InteractionTest",
    "JointResults",
    "MatchedPeople",
    "Matching",
    "NumberNeeded",
    "OverTime",
    "People",
    "Pooled",
    "Pretrend",
    "RateResults",
    "Remedy",
    "Results",
    "StudyResults",
    "Table1",
    "TippingPoint",
]
