"""How the Cox models are solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from perrmodels._effect import Effect
from perrmodels._types import Bools, Floats, Ints
from perrmodels.columns._ids import Ids
from perrmodels.inference._analysis import Analysis, HazardAnalysis
from perrmodels.inference._record import PLAIN, Method
from perrmodels.models._drim import event_dependence
from perrmodels.models._rate_analysis import EXCHANGEABLE
from perrmodels.models._within_analysis import WithinAnalysis
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import Sample
from perrmodels.solvers._cox import CoxData, PartialLikelihood
from perrmodels.solvers._cox_residuals import summed_scores
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._risk_sets import build_risk_sets

TIES = ("efron", "breslow")
STEADY_RATIO = (
    "without treatment the hazard ratio between the groups would have stayed as it was in the "
    "prior period"
)


@dataclass
class CoxAnalysis(HazardAnalysis):
    """A Cox model of `sample`, which was cut from `everyone`, with the baselines of `strata`.

    `sample.strata` are the user's own; `strata` may cross them with the period, or be the people.
    """

    sample: Intervals
    method: Method
    ties: str
    strata: Ids | None
    everyone: Intervals

    def __post_init__(self) -> None:
        self.drops_fixed_traits = self.strata is self.sample.person

    def on(self, sample: Sample) -> "CoxAnalysis":
        """Return the same analysis of another sample.

        If the model made its own strata, the new sample must have the same rows.
        """
        assert isinstance(sample, Intervals)
        strata = sample.strata if self.strata is self.sample.strata else self.strata
        return replace(self, sample=sample, strata=strata)

    def part(self, rows: Bools, of_everyone: Bools) -> "CoxAnalysis":
        """Return the same analysis of some of its rows."""
        sample = self.sample.take(rows)
        strata = (
            sample.person if self.drops_fixed_traits else self.strata and self.strata.take(rows)
        )
        return replace(self, sample=sample, strata=strata, everyone=self.everyone.take(of_everyone))

    def solve(self, copies: Floats | None = None, near: Solution | None = None) -> Solution:
        """Fit, with each cluster taken `copies` times."""
        data, cluster = self._joined
        by_row = None if copies is None else copies.take(cluster)
        if by_row is not None and self._strata_are_nested:
            # Each bootstrap copy of a person or matched set is a separate stratum, so the copies'
            # events are not tied. Weights have that effect, and copies would add ties.
            weights = by_row if data.weights is None else by_row * data.weights
            data, by_row = replace(data, weights=weights), None
        return PartialLikelihood(data, by_row).fit(None if near is None else near.as_start())

    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        """Fit, and also return a function that gives the clusters' scores."""
        data, cluster = self._joined
        likelihood = PartialLikelihood(data)
        solution = likelihood.fit()

        def scores() -> Floats:
            state = likelihood.state_at_top(solution)
            return summed_scores(likelihood, state, (cluster, self.sample.clusters.count))

        return solution, scores

    def conventional(self) -> "CoxAnalysis":
        """Return the Cox model of the post period alone."""
        return conventional_cox(self.sample.one_period(1), self.ties)

    def self_controlled(self) -> tuple[Analysis, Analysis]:
        """Return this analysis, with Breslow's ties as the other has, and PERR_SC."""
        if self.method.traits.uneven_follow_up != "tested":
            return super().self_controlled()
        ours = self if self.ties == "breslow" else replace(self, ties="breslow")
        return ours, WithinAnalysis(self.sample, self.sample, self.method)

    def of_windows(self, sample: Intervals) -> "CoxAnalysis":
        """Return an ordinary Cox model of another sample, with this analysis's ties."""
        return conventional_cox(sample, self.ties)

    def event_dependence(self, sample: Intervals) -> tuple[Effect, float]:
        """Return DRIM's odds ratio for some of `everyone`, and the width of the slices."""
        return event_dependence(sample)

    def cox_data(self, solution: Solution) -> CoxData:
        """Return the Cox problem."""
        return self._data

    def stratum_labels(self) -> Any:
        """Return a label for each stratum's code, or None if there are no strata."""
        return None if self.strata is None else self.strata.labels

    @cached_property
    def _strata_are_nested(self) -> bool:
        return self.strata is not None and not self.strata.varying(self.sample.clusters.codes).any()

    @cached_property
    def _joined(self) -> tuple[CoxData, Ints]:
        return self._data.joined(self.sample.clusters.codes)

    @cached_property
    def _data(self) -> CoxData:
        return cox_problem(
            self.sample, None if self.strata is None else self.strata.codes, self.ties
        )


def cox_problem(sample: Intervals, strata: Ints | None, ties: str) -> CoxData:
    """Hand a sample's arrays to the solver."""
    sets, matrix = build_risk_sets(sample.enter, sample.leave, sample.events, strata), sample.matrix
    return CoxData(sets, matrix.values, matrix.pattern, sample.weights, efron=ties == "efron")


def cox_words(ties: str, strata: Ids | None) -> str:
    """Describe the ties and the user's strata, as the end of a phrase."""
    stratified = "" if strata is None else f" and a baseline hazard for each {strata.name}"
    return f"with {ties.capitalize()}'s method for ties{stratified}"


def conventional_cox(sample: Intervals, ties: str) -> CoxAnalysis:
    """Set up the Cox model that takes the groups to be exchangeable."""
    period = sample.source.only_period
    where = "" if period == "all" else f" in the {period} period alone"
    method = Method(
        name="ConventionalCox",
        title=f"Cox model{where}",
        measure="hazard ratio",
        effect="Hazard ratio",
        scale="ratio",
        fitting=f"Cox regression{where}, {cox_words(ties, sample.strata)}",
        assumption=EXCHANGEABLE,
        traits=PLAIN,
    )
    return CoxAnalysis(sample, method, ties, sample.strata, sample)
