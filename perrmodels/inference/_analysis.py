"""What results need from a model: how to fit it again, and how to read effects off a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from perrmodels._effect import Effect
from perrmodels._errors import DataError, EstimationError
from perrmodels._types import Bools, Floats
from perrmodels.inference._record import Contrast, Method, degrees_of_freedom
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._matrix import ModelMatrix
from perrmodels.samples._sample import Sample
from perrmodels.solvers._cox import CoxData, PartialLikelihood
from perrmodels.solvers._cox_residuals import TimedScores, timed_scores
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._sandwich import cluster_sums

# Relative size below which a contrast counts as orthogonal to a direction.
_ORTHOGONAL = 1e-5


class Analysis(ABC):
    """A sample, a solver and its options.

    Attributes
    ----------
    everyone
        The sample before the method restricted it to completers or to first events.
    link
        How predictions are averaged. A "relative" model, such as Cox's, gives no predictions.
    """

    sample: Sample
    everyone: Sample
    method: Method
    link: Literal["log", "identity", "relative"]
    per: float = 1.0
    # Whether a model-based variance already allows for the correlation within a person.
    has_random_effects: bool = False
    # Whether dropping a covariate is routine for this method, and so needs no warning.
    drops_fixed_traits: bool = False
    # Whether this is PERR_SC's forward method, for which events may end follow-up.
    is_forward: bool = False
    # Parameters that have a variance but are not listed as coefficients, and any extra contrasts.
    unlisted: tuple[str, ...] = ()
    other_contrasts: tuple[str, ...] = ()

    @abstractmethod
    def solve(self, copies: Floats | None = None, near: Solution | None = None) -> Solution:
        """Fit, with each cluster taken `copies` times, starting from the solution `near`."""

    @abstractmethod
    def solve_with_scores(self) -> tuple[Solution, Callable[[], Floats]]:
        """Fit, and also return a function that gives the clusters' scores."""

    def conventional(self) -> "Analysis":
        """Return the analysis of the post period alone."""
        raise DataError(f"{self.method.name} has no conventional counterpart.")

    def self_controlled(self) -> tuple["Analysis", "Analysis"]:
        """Return this analysis and the self-controlled one, alike in all else."""
        raise DataError(
            "This check compares ratios of all events: run it on PERR or PERR_AG of the same rows."
        )

    def conditional_and_forward(self) -> tuple["Analysis", "Analysis"]:
        """Return PERR_SC of this sample by each of its two methods, to compare them."""
        within = self.self_controlled()[1]
        return within.conditional_and_forward()

    def notes(self, solution: Solution) -> list[str]:
        """Return what the summary should say about this kind of solution."""
        return []

    def on(self, sample: Sample) -> "Analysis":
        """Return the same analysis of another sample."""
        return replace(self, sample=sample)  # type: ignore[type-var]

    def part(self, rows: Bools, of_everyone: Bools) -> "Analysis":
        """Return the same analysis of some of its rows."""
        taken = {"sample": self.sample.take(rows), "everyone": self.everyone.take(of_everyone)}
        return replace(self, **taken)  # type: ignore[type-var]

    @property
    def matrix(self) -> ModelMatrix:
        """The columns that the solution's coefficients belong to."""
        return self.sample.matrix

    def by_row(self, copies: Floats | None) -> Floats | None:
        """Spread the clusters' copies over the rows."""
        return None if copies is None else copies.take(self.sample.clusters.codes)

    def by_cluster(self, by_person: Floats) -> Floats:
        """Sum people's scores within their clusters. Each person must lie in one cluster."""
        person, cluster = self.sample.people, self.sample.clusters
        if cluster is person:
            return by_person
        return cluster_sums(by_person.T, person.spread(cluster.codes), cluster.count)

    def contrast(
        self, name: str, solution: Solution, rows: Bools | None = None, copies: Floats | None = None
    ) -> tuple[float, Floats] | None:
        """Return a contrast's value and gradient, or None if it has no single, finite estimate.

        Each compares the summed predictions for the treated group's post-period rows (those among
        `rows`, if given) with some terms switched off, so that prior times effect equals post.
        """
        matrix, params = self.matrix, solution.params
        everything, untreated = np.ones(len(params), dtype=bool), ~matrix.effect
        top, bottom = {
            "effect": (everything, untreated),
            "post": (everything, ~matrix.treated),
            "prior": (untreated, ~matrix.treated),
            "counterfactual": (untreated, ~everything),
        }[name]
        differing = top & ~bottom
        if name != "counterfactual" and matrix.core[differing].all():
            gradient = differing.astype(np.float64)
            value = float(gradient @ params)
        else:
            x, mass = self._target(rows, copies)
            if not len(x) or (self.link == "relative" and np.ptp(x[:, differing], axis=0).any()):
                return None
            if self.link == "log":
                (high, up), (low, down) = (_log_mean(x, mass, params, on) for on in (top, bottom))
                value, gradient = high - low, up - down
            else:
                gradient = differing * (mass @ x) / mass.sum()
                value = float(gradient @ params)
        unknown = solution.nulls[:, matrix.core | matrix.effect | arbitrary_drops(matrix, solution)]
        return (value, gradient) if is_finite(gradient, solution.runaway, unknown) else None

    def _target(self, rows: Bools | None, copies: Floats | None) -> tuple[Floats, Floats]:
        sample = self.sample
        target = (sample.treated == 1) & (sample.post == (sample.source.period is not None))
        mass = sample.person_time
        for factor in (sample.weights, self.by_row(copies)):
            mass = mass if factor is None else mass * factor
        return self.matrix.totals((target if rows is None else target & rows) & (mass > 0), mass)


class HazardAnalysis(Analysis):
    """An analysis of intervals, which can show itself as a Cox problem."""

    sample: Intervals
    everyone: Intervals
    link = "relative"

    @property
    def has_event_orders(self) -> bool:
        """Whether a person's first, second and later events have separate baseline hazards."""
        return False

    @abstractmethod
    def cox_data(self, solution: Solution) -> CoxData:
        """Return the Cox problem that the solution's coefficients maximise."""

    @abstractmethod
    def stratum_labels(self) -> Any:
        """Return a label for each stratum's code, or None if there are no strata."""

    @abstractmethod
    def of_windows(self, sample: Intervals) -> Analysis:
        """Return the model that compares the groups in windows of the prior period."""

    def of_own_windows(self, sample: Intervals) -> Analysis | None:
        """Return the model that compares people with themselves there, if this one does so."""
        return None

    def timed_scores(self, solution: Solution, scale: Floats) -> TimedScores:
        """Return the scores of the columns' products with a function of the event times."""
        likelihood, cluster = PartialLikelihood(self.cox_data(solution)), self.sample.clusters
        return timed_scores(likelihood, solution.params, scale, (cluster.codes, cluster.count))

    @abstractmethod
    def event_dependence(self, sample: Intervals) -> tuple[Effect, float]:
        """Return DRIM's odds ratio for some of `everyone`, and the width of the slices."""


class FrailtyAnalysis(HazardAnalysis):
    """An analysis with a frailty variance, and a stratum for each event order."""

    @abstractmethod
    def limits(self, fit: "Fit") -> dict[str, tuple[float, float]]:
        """Return the 95% intervals of "theta" and any "power"; NaN for one that was fixed."""

    @abstractmethod
    def orders(self) -> pd.DataFrame:
        """Count, for each event order, the people ever at risk of it and the events."""


@dataclass(frozen=True)
class Fit:
    """The part of results that holds the data, and so is never stored.

    Attributes
    ----------
    covariance
        That of the solution's working coefficients.
    influence
        Each cluster's influence on the effect, with a clustered variance.
    options
        The variance options, for the fits that derive from this one.
    unsteady
        Directions for which the jackknife has no variance, because they depend on one cluster.
    """

    analysis: Analysis
    solution: Solution
    covariance: Floats
    influence: Floats | None
    options: dict[str, Any]
    unsteady: Floats

    @property
    def df(self) -> float:
        """The degrees of freedom of intervals and tests."""
        cluster = self.analysis.sample.cluster
        return degrees_of_freedom(self.options["cov_type"], cluster.count if cluster else None)

    @property
    def hazards(self) -> HazardAnalysis:
        """The analysis, where what is wanted needs the times of events."""
        if not isinstance(self.analysis, HazardAnalysis):
            raise DataError("This check needs the times of events: fit PERR_AG to the intervals.")
        return self.analysis

    @property
    def options_for_others(self) -> dict[str, Any]:
        """The variance options for a fit of the same data that has no random effects."""
        by_model = self.analysis.has_random_effects and self.options["cov_type"] == "nonrobust"
        return self.options | ({"cov_type": "cluster"} if by_model else {})

    def influences(self) -> Floats:
        """Return each cluster's influence on the effect, whichever variance is in use."""
        if self.influence is not None:
            return self.influence
        solution, scores = self.analysis.solve_with_scores()
        found = self.analysis.contrast("effect", solution)
        assert found is not None
        return scores() @ (solution.inverse @ found[1])

    def sums(self, sums: Sequence[Sequence[str]], refusal: str) -> tuple[Floats, Floats]:
        """Return sums of the named coefficients and their covariance, or raise the `refusal`."""
        matrix, solution = self.analysis.matrix, self.solution
        rows = np.array([np.isin(matrix.names, names) for names in sums]) @ matrix.transform
        if not all(is_finite(row, solution.runaway, solution.nulls, self.unsteady) for row in rows):
            raise EstimationError(refusal)
        return rows @ solution.params, rows @ self.covariance @ rows.T

    def contrast(self, name: str, rows: Bools | None = None) -> Contrast | None:
        """Return a contrast with its standard error, by the delta method."""
        found = self.analysis.contrast(name, self.solution, rows)
        if found is None:
            return None
        value, gradient = found
        variance, core = gradient @ self.covariance @ gradient, self.analysis.matrix.core
        # With one person in a cell, or no events, all that is left of a variance is rounding.
        noise = 1e-13 * np.diag(self.covariance)[core & self.analysis.matrix.effect].sum()
        if self.options["cov_type"] != "nonrobust":
            # With very few clusters, the sandwich variance can be pure rounding error.
            weights = self.analysis.sample.weights
            by_model = gradient @ self.solution.covariance @ gradient
            noise = max(noise, 1e-9 * by_model * (1 if weights is None else weights.mean()))
        if variance > noise and is_finite(gradient, self.unsteady):
            return Contrast(value, float(np.sqrt(variance)), self.df)
        return Contrast(value if value**2 > noise else 0.0, np.nan, self.df)


def arbitrary_drops(matrix: ModelMatrix, solution: Solution) -> Bools:
    """Mark the dropped covariates for which another could as well have been dropped.

    A lone copy of a design term can be fixed at zero. One dummy among several cannot, since a
    contrast would then depend on how the levels are labelled.
    """
    shared = (np.abs(solution.nulls[~matrix.core]) > _ORTHOGONAL).sum(axis=0) > 1
    several = np.array([matrix.terms.count(term) > 1 for term in matrix.terms])
    return ~solution.kept & ~matrix.core & (shared | several)


def is_finite(gradient: Floats, *directions: Floats) -> bool:
    """Tell whether a contrast stays the same along every column of the given matrices."""
    along = np.hstack(directions)
    sizes = np.linalg.norm(gradient) * np.linalg.norm(along, axis=0)
    return bool((np.abs(gradient @ along) <= _ORTHOGONAL * sizes).all())


def _log_mean(x: Floats, mass: Floats, params: Floats, on: Bools) -> tuple[float, Floats]:
    predicted = mass * np.exp(x @ (params * on))
    return float(np.log(predicted.sum() / mass.sum())), on * (predicted @ x) / predicted.sum()
