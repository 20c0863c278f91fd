"""What one check of an assumption found."""

from dataclasses import dataclass

import numpy as np

from perrmodels._effect import Effect
from perrmodels._errors import EstimationError
from perrmodels.render import _numbers as numbers

LEVEL = 0.05
NOTHING = "Nothing, beyond reporting it."


@dataclass(frozen=True)
class Finding:
    """A row of the table of checks."""

    statistic: float
    pvalue: float
    status: str
    reading: str
    next: str


def tested(statistic: float, pvalue: float, found: str, step: str, quiet: str) -> Finding:
    """Give the reading `found` and the next `step` if the test rejects, else the `quiet` one."""
    if np.isnan(pvalue):
        raise EstimationError("The test's variance is singular: too few events or clusters.")
    if pvalue < LEVEL:
        return Finding(statistic, pvalue, "concern", found, step)
    return Finding(statistic, pvalue, "no sign", quiet, NOTHING)


def interval(effect: Effect) -> str:
    """Write an effect for a reading."""
    return numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, 2)
