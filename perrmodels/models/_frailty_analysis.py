"""What the frailty models share, and how the one of events alone is solved."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._effect import Effect
from perrmodels._options import whole
from perrmodels._types import Bools, Floats, Ints
from perrmodels.inference._analysis import Analysis, Fit, FrailtyAnalysis
from perrmodels.inference._record import Method
from perrmodels.models._cox_analysis import CoxAnalysis, conventional_cox, cox_problem
from perrmodels.models._drim import event_dependence
from perrmodels.models._model import person_weights, require_nesting
from perrmodels.models._within_analysis import WithinAnalysis
from perrmodels.samples._intervals import Intervals
from perrmodels.solvers._cox import CoxData
from perrmodels.solvers._frailty_variance import Profile
from perrmodels.solvers._newton import Solution


@dataclass
class OrderedFrailty(FrailtyAnalysis):
    """A frailty model with a baseline for each event order, and `theta` fixed or else estimated."""

    sample: Intervals
    everyone: Intervals
    method: Method
    max_order: int
    theta: float | None
    # How often a bootstrap replicate has drawn each person; None for the data themselves.
    drawn: Floats | None = None

    has_random_effects = True

    @property
    def has_event_orders(self) -> bool:
        """Whether a person's first, second and later events have separate baseline hazards."""
        return self.max_order > 1

    def solve(self, copies: Floats | None = None, near: Solution | None = None) -> Solution:
        """Fit, with each cluster taken `copies` times."""
        if (by_row := self.by_row(copies)) is None:
            return self.solve_with_scores()[0]
        sample = self.sample.take(by_row > 0)
        return replace(self, sample=sample, drawn=sample.people.spread(by_row[by_row > 0])).solve()

    def part(self, rows: Bools, of_everyone: Bools) -> Analysis:
        """Return the same analysis of some rows, whose orders count the events on the others."""
        whole, part = self.sample, replace(self.sample.take(rows), missed=None)
        missed = whole.earlier_events(by_period=False)[rows] - part.earlier_events(by_period=False)
        sample = replace(part, missed=missed)
        return replace(self, sample=sample, everyone=self.everyone.take(of_everyone))

    def conventional(self) -> CoxAnalysis:
        """Return the Cox model of the post period alone, with no frailty or event order."""
        return conventional_cox(self.sample.one_period(1), "efron")

    def self_controlled(self) -> tuple[Analysis, Analysis]:
        """Return this analysis and PERR_SC."""
        return self, WithinAnalysis(self.sample, self.sample, self.method)

    def of_windows(self, sample: Intervals) -> CoxAnalysis:
        """Return an ordinary Cox model of another sample."""
        return conventional_cox(sample, "breslow")

    def event_dependence(self, sample: Intervals) -> tuple[Effect, float]:
        """Return DRIM's odds ratio, and the width of the slices."""
        return event_dependence(sample)

    def cox_data(self, solution: Solution) -> CoxData:
        """Return the Cox problem in which the log-frailties are an offset."""
        frailty = self._frailties(solution)
        return replace(
            self._problem(self.max_order), offset=np.log(frailty)[self.sample.people.codes]
        )

    def stratum_labels(self) -> Any:
        """Return the orders that anyone reaches; the last ends in "+" if it is pooled."""
        top = min(self.max_order, int(self.sample.earlier_events(by_period=False).max()) + 1)
        return np.array(
            [f"{j}+" if j == self.max_order else str(j) for j in range(1, top + 1)], dtype=object
        )

    def orders(self) -> pd.DataFrame:
        """Count, for each event order, the people ever at risk of it and the events."""
        sample, labels = self.sample, self.stratum_labels()
        order, who = self._orders(len(labels)), sample.individuals
        at_risk = pd.unique(who.codes * len(labels) + order) % len(labels)
        counts = {
            name: np.bincount(values, minlength=len(labels))
            for name, values in (("people", at_risk), ("events", order[sample.events == 1]))
        }
        return pd.DataFrame(counts, index=pd.Index(labels.tolist(), name="order"))

    @abstractmethod
    def _frailties(self, solution: Solution) -> Floats:
        """Return the mean of each person's frailty, given what happened to them."""

    def _weights(self, *, scaled: bool) -> Floats:
        """Return people's weights; `scaled` to a mean of one, so that theta ignores their size."""
        weights = person_weights(self.sample, self.method.name)
        drawn = np.ones(self.sample.people.count) if self.drawn is None else self.drawn
        if weights is None:
            return drawn
        return drawn * weights / (np.average(weights, weights=drawn) if scaled else 1)

    def _orders(self, max_order: int) -> Ints:
        return np.minimum(self.sample.earlier_events(by_period=False), max_order - 1)

    def _problem(self, max_order: int) -> CoxData:
        return cox_problem(self.sample, self._orders(max_order), "breslow")


@dataclass(kw_only=True)
class ConditionalFrailty(OrderedFrailty):
    """The model of events alone. Theta is estimated with or without the penalty."""

    penalized: bool

    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        """Fit, and also return a function that gives the clusters' scores."""
        if (
            self.contrast("effect", self._model.cox) is None
            and self.matrix.core[self.matrix.effect].all()
        ):
            # No frailty can make the effect finite, and the Cox fit shows why it is not.
            return self._model.cox, lambda: np.zeros(0)
        theta, spread = self._search.estimate if self.theta is None else (self.theta, 0.0)
        solution, by_person = self._model.solution(theta, spread)
        return solution, lambda: self.by_cluster(by_person())

    def notes(self, solution: Solution) -> list[str]:
        """Say so if theta is on the boundary."""
        if self.theta is None and solution.extra["theta"] == 0:
            return [
                "The likelihood is highest at a frailty variance of zero, on the boundary. "
                "Maximum likelihood is biased towards zero in small samples; see "
                "method='penalized'."
            ]
        return []

    def limits(self, fit: Fit) -> dict[str, tuple[float, float]]:
        """Return the 95% profile interval around the estimate, or NaN if theta was fixed."""
        theta = fit.solution.extra["theta"]
        return {"theta": self._search.limits(theta) if self.theta is None else (np.nan, np.nan)}

    def _frailties(self, solution: Solution) -> Floats:
        return self._model.state(solution.extra["theta"]).frailty

    @cached_property
    def _model(self) -> Profile:
        return Profile(
            self._problem(self.max_order), self.sample.people.codes, self._weights(scaled=False)
        )

    @cached_property
    def _search(self) -> Profile:
        if not self.penalized and self.sample.weights is None:
            return self._model
        # If orders shared a baseline, dependence between events would be mistaken for frailty. So
        # the penalised estimate of theta gives every order a baseline. The Cox-Reid adjustment
        # corrects for the many extra parameters.
        problem = self._problem(len(self.sample) if self.penalized else self.max_order)
        return Profile(
            problem, self.sample.people.codes, self._weights(scaled=True), adjusted=self.penalized
        )


def highest_order(sample: Intervals, max_order: int | None, model: str) -> int:
    """Check that the sample suits a frailty model, and return the order from which to pool."""
    person_weights(sample, model)
    require_nesting(sample, model)
    if max_order is not None:
        return whole("max_order", max_order, most=2**31)
    events = np.bincount(sample.people.codes, sample.events)
    return int(np.quantile(events + 1, 0.95) + 1e-9)
