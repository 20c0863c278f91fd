"""Resample clusters, as weights on the arrays that were fitted."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from perrmodels._errors import DataError, EstimationError, warn
from perrmodels._options import MAX_REPLICATES, proportion, whole
from perrmodels._parallel import replicate
from perrmodels._types import Floats
from perrmodels.inference._analysis import Analysis, Fit
from perrmodels.render._numbers import level
from perrmodels.solvers._newton import Solution


@dataclass(frozen=True)
class Bootstrap:
    """The result of a cluster bootstrap of the effect.

    Attributes
    ----------
    estimates : numpy.ndarray
        The effect in each replicate that did not fail.
    std_err : float
        The standard deviation of the estimates. For a ratio, it is that of their logarithms.
    ci_low, ci_high : float
        Percentile limits, at the level ``1 - alpha``.
    failed : int
        The number of replicates with no finite estimate, which are left out of the above.
    alpha : float
        One minus the confidence level.
    """

    estimates: Floats
    std_err: float
    ci_low: float
    ci_high: float
    failed: int
    alpha: float

    def __repr__(self) -> str:
        return (
            f"Bootstrap({level(self.alpha)} interval {self.ci_low:.4g} to {self.ci_high:.4g}, "
            f"std_err {self.std_err:.4g}, {len(self.estimates):,} replicates, "
            f"{self.failed:,} failed)"
        )


def bootstrap(
    fit: Fit, reps: int, seed: int | None, n_jobs: int | None, alpha: float, progress: bool
) -> Bootstrap:
    """Refit to `reps` resamples."""
    reps, alpha = whole("reps", reps, least=2, most=MAX_REPLICATES), proportion("alpha", alpha)
    if fit.analysis.sample.cluster is None:
        raise DataError(
            "bootstrap() resamples people, so it needs row-level data with id= or cluster=."
        )
    task = partial(_one, fit.analysis, fit.solution)
    found = replicate(task, reps, seed=seed, n_jobs=n_jobs, progress=progress, label="Bootstrap")
    values = np.array([value for value in found if not isinstance(value, str)])
    if reasons := Counter(value for value in found if isinstance(value, str)):
        message = (
            f"{reps - len(values):,} of {reps:,} bootstrap replicates failed, most often with "
            f"this error: {reasons.most_common(1)[0][0]}"
        )
        if len(values) < 2:
            raise EstimationError(message)
        warn(f"{message} The interval leaves them out, so it may be too narrow.")
    estimates = np.exp(values) if fit.analysis.method.scale == "ratio" else values
    low, high = np.quantile(estimates, [alpha / 2, 1 - alpha / 2]).tolist()
    return Bootstrap(estimates, float(values.std(ddof=1)), low, high, reps - len(values), alpha)


def _one(analysis: Analysis, near: Solution, rng: np.random.Generator) -> float | str:
    """Return one replicate's effect, or why it has none."""
    count = analysis.sample.clusters.count
    copies = np.bincount(rng.integers(count, size=count), minlength=count).astype(np.float64)
    try:
        found = analysis.contrast("effect", analysis.solve(copies, near), copies=copies)
    except EstimationError as error:
        return str(error)
    return "The effect has no finite estimate in the resample." if found is None else found[0]
