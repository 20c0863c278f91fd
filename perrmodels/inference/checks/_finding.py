"""What one check of an assumption found."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from perrmodels._effect import Effect
from perrmodels._errors import EstimationError
from perrmodels.inference.checks._remedy import Remedy, as_text
from perrmodels.render import _numbers as numbers

LEVEL = 0.05
# For the tests that can raise a concern in any fit. There are several, and a sound study should
# seldom fail one.
STRICT = 0.01
NOTHING = "Nothing, beyond reporting it."
Basis = Literal["estimates", "events", "deaths", "nothing"]


@dataclass(frozen=True)
class Finding:
    """A row of the table of checks.

    Under `min_cell` it shows only its `status` and `next` step, which must hold no count, unless it
    is given a reading that is `cleared`. Use `clear` for that.
    """

    statistic: float
    pvalue: float
    status: Literal["concern", "allowed for", "no sign", "not run", "untestable"]
    reading: str
    next: str
    cleared: str = ""
    rests_on: Basis = "estimates"
    remedy: Remedy | None = None
    # `explains` lists the other rows that this concern's cause can disturb. If the concern has a
    # distinctive pattern, `only_explained_by` lists the only rows whose causes can produce it.
    explains: tuple[str, ...] = ()
    only_explained_by: tuple[str, ...] | None = None

    def as_row(self) -> dict[str, Any]:
        """Return the plain values that the table keeps."""
        row = vars(self) | {"remedy": as_text(self.remedy)}
        del row["explains"], row["only_explained_by"]
        return row

    def clear(self, reading: str | None = None, *, rests_on: Basis = "estimates") -> "Finding":
        """Let the p-value and a reading, by default the usual one, be shown under `min_cell`.

        The reading must hold no count. The p-value and the reading are still hidden if they rest on
        a figure that is masked. If that figure is a count, the status is hidden too.
        """
        return replace(self, cleared=reading or self.reading, rests_on=rests_on)


def is_clear(pvalue: float, level: float = LEVEL) -> bool:
    """Tell whether a test rejects, and refuse one that has no p-value."""
    if np.isnan(pvalue):
        raise EstimationError("The test's variance is singular: too few events or clusters.")
    return pvalue < level


def no_sign(statistic: float, pvalue: float, reading: str) -> Finding:
    """Report that nothing was seen."""
    return Finding(statistic, pvalue, "no sign", reading, NOTHING)


def allowed(statistic: float, pvalue: float, reading: str) -> Finding:
    """Report what is there, but does not threaten this fit."""
    return Finding(statistic, pvalue, "allowed for", reading, NOTHING)


def concern(
    statistic: float,
    pvalue: float,
    reading: str,
    step: str,
    remedy: Remedy | None = None,
    *,
    explains: tuple[str, ...] = (),
) -> Finding:
    """Report a threat, with the next `step` in words, and as a `remedy` if an option does it."""
    return Finding(statistic, pvalue, "concern", reading, step, remedy=remedy, explains=explains)


def interval(effect: Effect) -> str:
    """Write an effect for a reading."""
    return numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, 2)
