"""A ratio as a rate difference, as events per person, and as a number needed to treat."""

from dataclasses import replace

import numpy as np

from perrmodels._effect import Effect
from perrmodels._errors import DataError, warn
from perrmodels._options import positive
from perrmodels.inference._absolute import frequencies, overstated
from perrmodels.inference._analysis import Fit
from perrmodels.paper._describe import in_words
from perrmodels.paper._number_needed import NumberNeeded
from perrmodels.paper._table_columns import Entry
from perrmodels.render import _numbers as numbers
from perrmodels.render._words import Words
from perrmodels.results._derived import Derived
from perrmodels.results._exports import Labels


class Absolute(Derived, family="absolute"):
    """The absolute effects of treatment, from ``absolute``. It is a `Comparison`.

    They count the events that are due to treatment, among the treated. They are negative where
    treatment prevents events.
    """

    @property
    def rate_difference(self) -> Effect:
        """The treated group's post-period rate, minus what it would have been without treatment."""
        return self._effect(0, "rate_difference")

    @property
    def events_per_person(self) -> Effect:
        """The events due to treatment for each treated person, over their post period."""
        if len(self._entries) < 2:
            raise DataError(
                "Events per person, and the number needed to treat, need the number of treated "
                "people. Fit the model to rows with id=."
            )
        return self._effect(1, "events_per_person")

    @property
    def number_needed(self) -> NumberNeeded:
        """The number needed to treat or to harm. It counts events, and not people who have one."""
        follow_up = self._figures.get("follow_up")
        return NumberNeeded._of(self.events_per_person, np.nan if follow_up is None else follow_up)

    def _effect(self, row: int, name: str) -> Effect:
        if "effect" in self._masks[row]:
            raise self._refusal(name)
        return self._entries[row].contrasts["effect"]


def absolute(whole: Entry, fit: Fit, per: float, labels: Labels, min_cell: int | None) -> Absolute:
    """Work out the absolute effects, and make a row of each."""
    assert whole.record is not None and whole.cells is not None
    record = in_words(replace(whole.record, per=positive("per", per)), Words.of(labels))
    rate, per_person = frequencies(record, fit, whole.cells)
    is_binary = record.method.is_binary
    measure = "risk difference" if is_binary else "rate difference"
    by_time = Entry(
        f"{measure.capitalize()} {record.rate_unit}",
        measure,
        "difference",
        {"effect": rate.due_to_treatment(record.effect, per)},
        is_double=False,
        unit=record.rate_unit,
        sources=(replace(whole, record=record),),
        remark="Absolute effects are those among the treated, after the index. They are below zero "
        "where treatment prevents events.",
        absolute="rate",
        cautions=whole.cautions,
    )
    if per_person is None:
        return Absolute._of([by_time], labels, min_cell)
    follow_up, remark = None, ""
    if not is_binary:
        follow_up, unit = per_person.value / rate.value, record.time_unit.removeprefix("person-")
        remark = (
            "Events per person, and the number needed, are for the treated group's mean time at "
            f"risk: {numbers.significant(follow_up, 3)} {unit}. They count events, and not people "
            "who have one."
        )
    if fault := overstated(record, fit, per_person):
        warn(fault)
        remark = f"{remark} {fault}".strip()
    by_person = replace(
        by_time,
        label="Events per person",
        measure="difference in events",
        contrasts={"effect": per_person.due_to_treatment(record.effect)},
        unit="per person",
        remark=remark,
        absolute="per person",
    )
    return Absolute._of([by_time, by_person], labels, min_cell, follow_up=follow_up)
