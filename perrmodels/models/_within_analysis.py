"""How a model with a fixed effect for each person is solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perrmodels._errors import DataError, first_few, warn
from perrmodels._types import Floats
from perrmodels.inference._analysis import Analysis
from perrmodels.inference._record import Method
from perrmodels.models._model import person_weights, require_nesting
from perrmodels.samples._index_time import SHARED_TREND
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import Sample
from perrmodels.solvers._forward import ForwardFit, fit_forward
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._risk_sets import RiskSets, build_risk_sets
from perrmodels.solvers._within import WithinData, fit_within, within_data

# Warn only if more than this share of events end follow-up. In simulations where half of them did,
# the bias in the baseline moved the estimate by at most 2%.
_MOST = 2 / 3
_MATTERS = float(np.log(1.03))
# With more events than this during a typical follow-up, the baseline adds little to the error.
_ENOUGH, _WIDER = 500, 1.5


@dataclass
class WithinAnalysis(Analysis):
    """Compare each person with themselves. Intervals get a baseline hazard, unless `flat`."""

    sample: Sample
    everyone: Sample
    method: Method
    flat: bool = False
    per: float = 1.0

    link = "relative"
    drops_fixed_traits = True

    def __post_init__(self) -> None:
        require_nesting(self.sample, "PERR_SC")
        weights = person_weights(self.sample, "PERR_SC")
        self._weights = np.ones(self.sample.people.count) if weights is None else weights
        # The conditional estimate, once it is known. The forward method needs it too.
        self._conditional: Floats | None = None

    def solve(self, copies: Floats | None = None, near: Solution | None = None) -> Solution:
        """Fit, with each cluster taken `copies` times."""
        return fit_within(self._data(copies), None if near is None else near.as_start())[0]

    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        """Fit, and also return a function that gives the clusters' scores."""
        data = self._data(None)
        solution, columns = fit_within(data)
        self._conditional = solution.as_start()
        return solution, lambda: self._by_cluster(data, columns.person_scores(), data.varies)

    def notes(self, solution: Solution) -> list[str]:
        """Warn if follow-up is as treated, since events may then end it."""
        windows = self.sample.source.design.windows
        if windows is None or windows.post_end is None:
            return []
        note = (
            f"Follow-up ends at {windows.post_end!r}. If an event can bring that end forward, as "
            "when people stop a drug because of one, this estimate is biased. Use "
            'fit(method="forward") for as-treated follow-up.'
        )
        warn(note)
        return [note]

    def conditional_and_forward(self) -> tuple[Analysis, Analysis]:
        """Return PERR_SC of this sample by each of its two methods, one of which may be this."""
        require_steady_prior(self.sample)
        given = self.sample, self.everyone, self.method
        if self.is_forward:
            return WithinAnalysis(*given), self
        forward = ForwardAnalysis(*given)
        forward._conditional, forward._exposure = self._conditional, self._exposure
        return self, forward

    def _by_cluster(self, data: WithinData, scores: Floats, among: Floats) -> Floats:
        """Sum people's scores by cluster. `among` marks their columns among all the columns."""
        everyone = np.zeros((len(among), self.sample.people.count))
        for column, values in zip(np.flatnonzero(among), scores.T, strict=True):
            everyone[column, data.people] = values
        return self.by_cluster(everyone.T)

    def _data(self, copies: Floats | None) -> WithinData:
        sample, matrix, weights = self.sample, self.matrix, self._weights
        if copies is not None:
            weights = weights * copies[sample.people.spread(sample.clusters.codes)]
        return within_data(
            matrix.values,
            matrix.pattern,
            sample.events,
            self._exposure,
            sample.people.codes,
            weights,
        )

    @cached_property
    def _exposure(self) -> Floats | RiskSets:
        sample = self.sample
        if self.flat or not isinstance(sample, Intervals):
            return sample.person_time
        strata = None if sample.strata is None else sample.strata.codes
        return build_risk_sets(sample.enter, sample.leave, sample.events, strata)


class ForwardAnalysis(WithinAnalysis):
    """Predict each person's post-period events from their prior events, however follow-up ended."""

    is_forward = True

    def solve(self, copies: Floats | None = None, near: Solution | None = None) -> Solution:
        """Fit, with each cluster taken `copies` times."""
        return self._fit(self._data(copies), None if near is None else near.as_start()).solution

    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        """Fit, and also return a function that gives the clusters' scores."""
        data = self._data(None)
        found, every = self._fit(data, self._conditional), np.ones_like(data.varies)
        return found.solution, lambda: self._by_cluster(data, found.influences(), every)

    def notes(self, solution: Solution) -> list[str]:
        """Say so if events that end follow-up may have distorted the baseline hazard."""
        if self._rests_on_distorted_baseline(solution):
            note = (
                "Most of a group's events after the index end follow-up. That distorts the "
                "baseline hazard, and here the baseline moves the estimate, which may be biased by "
                "10% or more. Fit the forward method to counts too, which need no baseline. Prefer "
                "that estimate unless the rate has seasons or a trend."
            )
            warn(note)
            return [note]
        if self._rests_on_sparse_baseline():
            note = (
                "Few events fall in each stretch of calendar time, so the baseline hazard is "
                "noisy. The interval allows for that, and is much wider than it need be. Use "
                "origin='prior_start', unless the rate has strong seasons."
            )
            warn(note)
            return [note]
        windows = self.sample.source.design.windows
        if windows is None or windows.post_end is None or windows.origin in (None, "calendar"):
            return []
        return [
            "On this time scale, stopping because of events distorts the baseline hazard more, "
            "and that can bias the estimate. Prefer origin='calendar'."
        ]

    def _rests_on_distorted_baseline(self, solution: Solution) -> bool:
        """Tell whether most events end follow-up, and a flat baseline gives another estimate.

        The baseline is the conditional fit's, which reads such events as a rate that rises.
        """
        sample, effect = self.sample, self.matrix.core & self.matrix.effect
        if not isinstance(sample, Intervals):
            return False
        is_last = np.roll(sample.firsts(by_period=False), -1)
        events = np.bincount(sample.cell, sample.events)
        ending = np.bincount(sample.cell, sample.events * sample.post * is_last)
        if not (ending > _MOST * events).any():
            return False
        flat = replace(self, flat=True).solve()
        moved = abs(float((solution.params - flat.params)[effect].sum()))
        # With few events, the baseline's noise alone moves it by half of the Poisson error.
        return moved > max(_MATTERS, float(np.sqrt((1 / events).sum())))

    def _rests_on_sparse_baseline(self) -> bool:
        """Tell whether events are sparse in time, and a flat baseline gives a far smaller error."""
        sample, effect = self.sample, self.matrix.core & self.matrix.effect
        if not isinstance(sample, Intervals):
            return False
        # The share of the whole time scale for which a typical person is at risk.
        share = sample.person_time.sum() / sample.people.count / np.ptp(sample.clock)
        if share > 0.25 or share * sample.events.sum() > _ENOUGH:
            return False
        own, flat = (
            np.linalg.norm(each.solve_with_scores()[1]()[:, effect].sum(axis=1))
            for each in (self, replace(self, flat=True))
        )
        return bool(own > _WIDER * flat)

    def _fit(self, data: WithinData, start: Floats | None) -> ForwardFit:
        matrix = self.matrix
        post = int(np.argmax(matrix.core & matrix.post & ~matrix.treated))
        # Within a person, a trend that everyone shares is collinear with the baseline. If both were
        # fitted, the baseline's slope would be mostly noise, and would weight people by their index
        # dates. So the baseline is fitted without that term.
        unshared = np.array(matrix.terms) == SHARED_TREND
        return fit_forward(data, post, unshared=unshared, start=start)


def require_steady_prior(sample: Sample) -> None:
    """Refuse terms that change within a person's prior period, for the forward method."""
    matrix, rows = sample.matrix, np.flatnonzero(sample.post == 0)
    person, terms = sample.people.codes[rows], []
    for j in np.flatnonzero(~matrix.core & ~matrix.post):
        values, usual = matrix.by_row(matrix.values[:, j])[rows], np.zeros(sample.people.count)
        usual[person] = values
        if (np.abs(values - usual[person]) > 1e-13).any():
            terms.append(matrix.terms[j])
    if terms:
        raise DataError(
            "The forward method needs terms that stay the same through each person's prior "
            f"period, and these do not: {first_few(dict.fromkeys(terms))}. Use the value at the "
            "index, as in age * post. For seasons, fit intervals on the calendar clock."
        )
