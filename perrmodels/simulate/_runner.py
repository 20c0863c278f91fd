"""Repeat generate-and-fit, and summarise how the estimates behave."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._options import finite, positive, proportion
from perrmodels._parallel import replicate
from perrmodels.inference._wald import effect_of
from perrmodels.results._results import Results

_FIELDS = ["estimate", "std_err", "ci_low", "ci_high", "pvalue"]


@dataclass(frozen=True)
class Performance:
    """How analyses behaved over simulated data sets.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each analysis, from the replicates that did not fail: ``reps``, ``failures``,
        the ``mean`` estimate, its ``bias`` and ``relative_bias``, ``rmse``, ``empirical_se``,
        ``mean_se``, ``coverage`` and ``power``. Proportions are from 0 to 1. For a ratio, ``rmse``
        and the standard errors are on the log scale. Columns that end in ``_mcse`` are Monte Carlo
        standard errors.
    replicates : pandas.DataFrame
        A row for each analysis and replicate, with the estimate, its standard error, confidence
        limits and p-value; or the ``error`` that stopped the fit.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.T.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.table.T.to_html(float_format="{:.4g}".format)


def run(
    generate: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Results] | Mapping[str, Callable[[Any], Results]],
    *,
    truth: float | Mapping[str, float],
    reps: int = 1000,
    alpha: float = 0.05,
    seed: int | None = None,
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Performance:
    """Measure bias, precision, coverage and power by simulation.

    Use it to test an analysis, or to choose a sample size. A `DataError` or `EstimationError` makes
    a replicate a failure, which is counted. Any other error stops the run. A `DataWarning` inside a
    replicate is not shown.

    Parameters
    ----------
    generate : callable
        Takes a `numpy.random.Generator` and returns data. Pass that generator as ``seed=`` to every
        random step inside.
    fit : callable or dict of callables
        Takes the data and returns results. Several analyses see the same data sets.
    truth : float or dict
        The true effect, as a ratio or a difference; one for each analysis if they differ.
    reps : int
        The number of data sets.
    alpha : float
        The significance level for power, and one minus the level for coverage.
    seed : int, optional
        The same seed gives the same numbers, for any `n_jobs`.
    n_jobs : int
        The number of joblib workers; -1 for all.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Performance
    """
    fits = dict(fit) if isinstance(fit, Mapping) else {"effect": fit}
    truths = dict(truth) if isinstance(truth, Mapping) else dict.fromkeys(fits, truth)
    if not (fits and callable(generate) and all(map(callable, fits.values()))):
        raise DataError("generate and fit must be functions, or fit a dict of functions.")
    if truths.keys() != fits.keys():
        raise DataError(f"truth must have a value for each analysis: {', '.join(map(str, fits))}.")
    truths = {name: finite("truth", value) for name, value in truths.items()}
    task = partial(_one, generate, fits, proportion("alpha", alpha))
    rows = replicate(task, reps, seed=seed, n_jobs=n_jobs, progress=progress, label="Simulating")
    columns = [*_FIELDS, "scale", "error"]
    frames = {name: pd.DataFrame([row[name] for row in rows], columns=columns) for name in fits}
    table = pd.DataFrame([_summarise(frames[name], truths[name], alpha) for name in fits])
    if (table["reps"] == 0).all():
        first = next(iter(rows[0].values()))["error"]
        raise EstimationError(f"Every replicate failed. The first said: {first}")
    stacked = pd.DataFrame(
        [row[name] for name in fits for row in rows], columns=[*_FIELDS, "error"]
    )
    index = pd.MultiIndex.from_product([list(fits), range(len(rows))], names=["analysis", "rep"])
    return Performance(
        table.set_axis(pd.Index(list(fits), name="analysis")), stacked.set_axis(index)
    )


def _one(
    generate: Callable[..., Any], fits: dict[str, Any], alpha: float, rng: np.random.Generator
) -> dict[str, dict[str, Any]]:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            data = generate(rng)
        except (DataError, EstimationError) as error:
            return {name: {"error": str(error)} for name in fits}
        return {name: _fitted(fit, data, alpha) for name, fit in fits.items()}


def _fitted(fit: Callable[..., Any], data: Any, alpha: float) -> dict[str, Any]:
    try:
        results = fit(data)
        if not isinstance(results, Results):
            raise TypeError(f"fit must return results, from .fit(), not {type(results).__name__}.")
        scale = results._record.method.scale
        return asdict(effect_of(results._record.effect, scale, alpha)) | {"scale": scale}
    except (DataError, EstimationError) as error:
        return {"error": str(error)}


def _summarise(frame: pd.DataFrame, truth: float, alpha: float) -> dict[str, float]:
    good = frame[frame["error"].isna()]
    summary: dict[str, float] = {"reps": len(good), "failures": len(frame) - len(good)}
    if not len(good):
        return summary
    estimate, root = good["estimate"], np.sqrt(len(good))
    is_ratio = good["scale"].iloc[0] == "ratio"
    error = np.log(estimate / positive("truth", truth)) if is_ratio else estimate - truth
    rmse = np.sqrt((error**2).mean())
    summary |= {
        "mean": estimate.mean(),
        "bias": estimate.mean() - truth,
        "bias_mcse": estimate.std() / root,
        "relative_bias": estimate.mean() / truth - 1 if truth else np.nan,
        "relative_bias_mcse": estimate.std() / root / abs(truth) if truth else np.nan,
        "rmse": rmse,
        "rmse_mcse": (error**2).std() / root / (2 * rmse) if rmse else 0.0,
        "empirical_se": error.std(),
        "mean_se": good["std_err"].mean(),
    }
    hits = {
        "coverage": (good["ci_low"] <= truth) & (truth <= good["ci_high"]),
        "power": good["pvalue"] < alpha,
    }
    for name, hit in hits.items():
        summary |= {name: hit.mean(), f"{name}_mcse": hit.std(ddof=0) / root}
    return summary
