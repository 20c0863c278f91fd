"""Generalised estimating equations for counts: exchangeable here, any other through statsmodels."""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perrmodels._errors import EstimationError
from perrmodels._types import Floats, Ints
from perrmodels.solvers._glm import CountData, Link, ZeroRateError
from perrmodels.solvers._linalg import embedded, gram, inverse
from perrmodels.solvers._newton import Point, Solution, solve
from perrmodels.solvers._sandwich import cluster_sums


@dataclass(frozen=True)
class Groups:
    """The people whose rows are correlated: each row's `codes`, and a weight for each person."""

    codes: Ints
    weights: Floats


@dataclass(frozen=True)
class _Moments:
    """Pearson residuals, and the factor that turns x into the derivative on their scale."""

    residual: Floats
    slope: Floats


def fit_exchangeable(
    data: CountData, groups: Groups, link: Link, start: Solution
) -> tuple[Solution, Floats]:
    """Solve the equations from the independence fit. Returns the solution and people's scores.

    The inverse of an exchangeable correlation matrix is a multiple of I - c 11', so each product
    with it needs only sums within people.
    """
    codes, weights, count = groups.codes, groups.weights, len(groups.weights)
    sizes, row_weights = np.bincount(codes, minlength=count), weights[codes]
    x = data.x if data.pattern is None else data.x.T[:, data.pattern].T
    unit = 1.0 if link == "log" else data.totals[0].sum() / data.totals[1].sum()

    def parts(params: Floats) -> tuple[_Moments, float, Floats, Floats] | None:
        moments = _moments(data, params, link)
        if moments is None:
            return None
        sums = np.bincount(codes, moments.residual, count)
        squares = row_weights @ moments.residual**2
        alpha = _correlation(weights @ sums**2, squares, sizes, weights, int(start.kept.sum()))
        shrink = alpha / (1 + (sizes - 1) * alpha)
        adjusted = row_weights * moments.slope * (moments.residual - (shrink * sums)[codes])
        return moments, alpha, shrink, adjusted / (1 - alpha)

    def evaluate(params: Floats) -> Point | None:
        if (found := parts(unit * params)) is None:
            return None
        moments, alpha, shrink, adjusted = found
        totals = cluster_sums((column * moments.slope for column in x.T), codes, count)
        information = gram(x, row_weights * moments.slope**2) - gram(totals, weights * shrink)
        # There is no likelihood to maximise, so every step that keeps the rates valid is taken.
        return Point(0.0, unit * (adjusted @ x), unit**2 * information / (1 - alpha))

    if _moments(data, start.params, link) is None:
        raise ZeroRateError
    size = float(data.totals[0].sum()) * (unit if link == "ls" else 1)
    try:
        solution = solve(evaluate, start.params / unit, start.kept, start.nulls, size=size)
    except EstimationError as error:
        if link == "identity" and not isinstance(error, _CorrelationError):
            raise ZeroRateError from error
        raise
    params, bread = unit * solution.params, unit**2 * solution.inverse
    if (found := parts(params)) is None:
        raise ZeroRateError
    solution = replace(
        solution, params=params, inverse=bread, covariance=bread, extra={"correlation": found[1]}
    )
    return solution, cluster_sums((column * found[3] for column in x.T), codes, count)


def fit_with_statsmodels(
    data: CountData, groups: Groups, place: Ints, link: Link, start: Solution, cov_struct: Any
) -> tuple[Solution, Floats]:
    """Solve the equations for any statsmodels `CovStruct`, with each row at its `place` in time."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_estimating_equations import GEE
    from statsmodels.tools import sm_exceptions

    if start.runaway.size:
        raise EstimationError(
            "A coefficient has no finite estimate, which this cov_struct cannot handle. Merge "
            "the covariate levels that have no events, or use cov_struct='independence'."
        )
    order = np.lexsort((place, groups.codes))
    codes, place, events, time = (a[order] for a in (groups.codes, place, data.events, data.time))
    x = data.x[order if data.pattern is None else data.pattern[order]][:, start.kept]
    unit = 1.0 if link == "log" else events.sum() / time.sum()
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        if link == "log":
            form = {"endog": events, "exog": x, "exposure": time, "family": families.Poisson()}
        elif link == "identity":
            family = families.Poisson(families.links.Identity())
            form = {"endog": events, "exog": x * (unit * time)[:, None], "family": family}
        else:
            root = np.sqrt(unit * time)
            form = {"endog": events / root, "exog": x * root[:, None]}
        try:
            model = GEE(
                groups=codes, time=place.astype(int), cov_struct=copy.deepcopy(cov_struct), **form
            )
            fitted = model.fit(start_params=start.params[start.kept] / unit, ctol=1e-8, maxiter=200)
        except (ValueError, TypeError, IndexError, ArithmeticError, AttributeError) as error:
            raise EstimationError(f"statsmodels could not fit this cov_struct: {error}") from error
    failures = sm_exceptions.ConvergenceWarning, sm_exceptions.IterationLimitWarning
    if fitted is None or any(issubclass(warning.category, failures) for warning in caught):
        raise EstimationError(
            "statsmodels' GEE did not converge with this cov_struct. Use "
            "cov_struct='exchangeable' or 'independence'."
        )
    params = np.zeros(len(start.params))
    params[start.kept] = unit * fitted.params
    if _moments(data, params, link) is None:
        raise ZeroRateError
    information, by_person = _statsmodels_parts(model, fitted.params)
    scores = np.zeros((len(groups.weights), len(params)))
    scores[:, start.kept] = by_person / unit
    bread = embedded(unit**2 * inverse(information), start.kept)
    spread = np.ravel(
        model.cov_struct.dep_params if model.cov_struct.dep_params is not None else []
    )
    extra = {"correlation": float(spread[0])} if len(spread) == 1 else {}
    return replace(start, params=params, inverse=bread, covariance=bread, extra=extra), scores


def _statsmodels_parts(model: Any, params: Floats) -> tuple[Floats, Floats]:
    """Return the information and people's scores, which statsmodels does not keep."""
    model.update_cached_means(params)
    information, scores = np.zeros((len(params), len(params))), []
    for i, (expected, predictor) in enumerate(model.cached_means):
        slope = model.mean_deriv(model.exog_li[i], predictor)
        spread = np.sqrt(model.family.variance(expected))
        right = slope, model.endog_li[i] - expected
        solved = model.cov_struct.covariance_matrix_solve(expected, i, spread, right)
        information += slope.T @ solved[0]
        scores.append(slope.T @ solved[1])
    return information, np.array(scores)


class _CorrelationError(EstimationError):
    """The moment estimate is not a correlation."""


def _moments(data: CountData, params: Floats, link: Link) -> _Moments | None:
    expected = data.time * data.rates(params, link)
    if link != "ls" and not expected.min() > 0:
        return None
    spread = np.sqrt(data.time if link == "ls" else expected)
    return _Moments(
        (data.events - expected) / spread, spread if link == "log" else data.time / spread
    )


def _correlation(
    squared_sums: Any, squares: Any, sizes: Ints, weights: Floats, n_params: int
) -> float:
    """Estimate the correlation by moments, with statsmodels' degrees of freedom."""
    pairs = sizes * (sizes - 1) / 2
    # A person with no weight was not drawn in this replicate.
    n_rows, n_pairs = sizes[weights > 0].sum(), pairs[weights > 0].sum()
    if n_pairs <= n_params or not squares > 0:
        raise _CorrelationError(
            "Too few people have several rows to estimate a correlation. "
            "Use cov_struct='independence'."
        )
    variance = squares / (weights @ sizes * (1 - n_params / n_rows))
    covariance = (squared_sums - squares) / 2 / (weights @ pairs * (1 - n_params / n_pairs))
    alpha = float(covariance / variance)
    if not -1 / (sizes.max() - 1) < alpha < 1:
        raise _CorrelationError(
            f"The exchangeable correlation came out as {alpha:.3f}, which no correlation matrix "
            "of this size allows. Use cov_struct='independence'."
        )
    return alpha
