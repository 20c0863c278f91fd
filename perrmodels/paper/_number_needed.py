"""The number needed to treat or to harm, with an interval that may pass through infinity."""

import math
from dataclasses import dataclass
from typing import Literal

from perrmodels._effect import Effect
from perrmodels.render import _numbers as numbers

KEY = "NNTB and NNTH, the number needed to treat for one event fewer (benefit) or one more (harm)."


@dataclass(frozen=True)
class NumberNeeded:
    """The number needed to treat: the people to treat for one event fewer, or one more.

    Attributes
    ----------
    estimate : float
        The number needed: 1 divided by the absolute value of the events per person that are due to
        treatment. It applies to the time in `follow_up`.
    direction : {"benefit", "harm"}
        Whether treatment prevents events or causes them.
    to_benefit, to_harm : (float, float) or None
        The parts of the 95% confidence interval that mean benefit and harm, or None for a side that
        it does not reach. If the interval includes no effect, both parts reach infinity.
    follow_up : float
        The treated group's mean time at risk after the index, in the unit of ``rates``. NaN for a
        binary outcome.
    """

    estimate: float
    direction: Literal["benefit", "harm"]
    to_benefit: tuple[float, float] | None
    to_harm: tuple[float, float] | None
    follow_up: float = math.nan

    @classmethod
    def _of(cls, per_person: Effect, follow_up: float = math.nan) -> "NumberNeeded":
        low, high = per_person.ci_low, per_person.ci_high
        return cls(
            _people(abs(per_person.estimate)),
            "harm" if per_person.estimate > 0 else "benefit",
            (_people(-low), _people(-high)) if low < 0 else None,
            (_people(high), _people(low)) if high > 0 else None,
            follow_up,
        )

    def __str__(self) -> str:
        name = "NNTB" if self.direction == "benefit" else "NNTH"
        return f"{name} {_written(self.estimate)} ({self._limits()})"

    def _limits(self) -> str:
        if self.to_benefit and self.to_harm:
            best, worst = _written(self.to_benefit[0]), _written(self.to_harm[0])
            return f"NNTB {best} to infinity to NNTH {worst}"
        return " to ".join(map(_written, self.to_benefit or self.to_harm or ()))

    def _sentence(self, duration: str) -> str:
        change = "fewer" if self.direction == "benefit" else "more"
        limits = f"95% CI {self._limits()}"
        if self.to_benefit and self.to_harm:
            limits = "the 95% CI includes both benefit and harm"
        return (
            f"That is one event {change} for every {_written(self.estimate)} people treated "
            f"({limits}){duration}."
        )


def number_needed_words(per_person: Effect) -> str:
    """Write the number needed, from the events per person that are due to treatment."""
    return str(NumberNeeded._of(per_person))


def _people(events: float) -> float:
    return 1 / events if events > 0 else math.inf


def _written(people: float) -> str:
    if math.isinf(people):
        return "infinity"
    return numbers.significant(people, 2)
