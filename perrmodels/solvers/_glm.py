"""Regression of counts on a log, logit or identity link, with independent rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import expit, gammaln, xlogy

from perrmodels._errors import EstimationError
from perrmodels._types import Floats, Ints
from perrmodels.solvers._linalg import embedded, gram, independent_columns, inverse
from perrmodels.solvers._newton import Point, Solution, solve

Link = Literal["log", "identity", "ls"]


class ZeroRateError(EstimationError):
    """The Poisson likelihood on the identity link is highest where a fitted rate is zero."""


@dataclass(frozen=True)
class CountData:
    """Rows of events and time. `x` starts with the intercept, and has a row for each `pattern`."""

    x: Floats
    pattern: Ints | None
    events: Floats
    time: Floats
    weights: Floats | None

    def by_row(self, values: Floats) -> Floats:
        """Spread a value for each row of `x` over the data rows."""
        return values if self.pattern is None else values[self.pattern]

    def weighted(self, values: Floats) -> Floats:
        """Multiply by the weights."""
        return values if self.weights is None else values * self.weights

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        """Weighted events and time for each row of `x`: all that the likelihood needs."""
        events, time = self.weighted(self.events), self.weighted(self.time)
        if self.pattern is None:
            return events, time
        size = len(self.x)
        return np.bincount(self.pattern, events, size), np.bincount(self.pattern, time, size)

    def rates(self, params: Floats, link: Link) -> Floats:
        """Return each data row's fitted rate."""
        predictor = self.x @ params
        return self.by_row(np.exp(predictor) if link == "log" else predictor)

    def columns(self, factor: Floats) -> Iterator[Floats]:
        """Yield each column of the design, by data row, times `factor`."""
        for column in self.x.T:
            yield self.by_row(column) * factor


def is_saturated(data: CountData, solution: Solution) -> bool:
    """Tell whether every distinct row of the design has a coefficient to itself."""
    return np.count_nonzero(data.totals[1]) == np.count_nonzero(solution.kept)


def fit_log(data: CountData, start: Floats | None = None) -> Solution:
    """Maximise the Poisson likelihood of log E[y] = log t + x'b."""
    x, (events, time) = data.x, data.totals
    size, squares = float(events.sum()), gram(x, time)
    observed = events @ x

    def evaluate(params: Floats) -> Point:
        expected = time * np.exp(x @ params)
        return Point(observed @ params - expected.sum(), observed - expected @ x, gram(x, expected))

    if start is None:
        start = np.zeros(x.shape[1])
        start[0] = np.log(size / time.sum())
    return solve(evaluate, start, *independent_columns(squares), size=size)


def fit_logit(data: CountData) -> Solution:
    """Maximise the binomial likelihood of `events` among `time` people, on the logit link."""
    x, (events, people) = data.x, data.totals
    observed = events @ x

    def evaluate(params: Floats) -> Point:
        logit = x @ params
        chance, value = expit(logit), observed @ params - people @ np.logaddexp(0, logit)
        spread = people * chance * expit(-logit)
        return Point(value, observed - (people * chance) @ x, gram(x, spread))

    start = np.zeros(x.shape[1])
    start[0] = np.log(events.sum() / (people - events).sum())
    return solve(evaluate, start, *independent_columns(gram(x, people)), size=float(people.sum()))


def fit_least_squares(data: CountData) -> Solution:
    """Regress y/t on x with weights t. The model-based variance takes var(y) = E[y]."""
    x, (events, time) = data.x, data.totals
    squares = gram(x, time)
    kept, nulls = independent_columns(squares)
    bread = embedded(inverse(squares[np.ix_(kept, kept)]), kept)
    params = bread @ (events @ x)
    # One step of iterative refinement recovers the digits that the normal equations lose.
    params += bread @ ((events - time * (x @ params)) @ x)
    covariance = bread @ gram(x, time * (x @ params)) @ bread
    return Solution(params, bread, covariance, kept, nulls, np.zeros((len(params), 0)), np.nan)


def fit_identity(data: CountData) -> Solution:
    """Maximise the Poisson likelihood of E[y] = t x'b; the variance is from expected information.

    Rows without events add only -t x'b, so their rates are left free to go below zero. That
    likelihood is concave, and Newton's method cannot stall at its boundary. If all rates are
    positive at its maximum, that is the estimate. Otherwise the true estimate lies on the boundary,
    with a rate of zero.
    """
    x, (events, time) = data.x, data.totals
    size, seen = float(events.sum()), events > 0
    kept, nulls = independent_columns(gram(x, time))
    x_seen, y, unit = x[seen], events[seen], size / time.sum()
    if (independent_columns(gram(x_seen, y))[0] != kept).any():
        raise ZeroRateError
    total = unit * (time @ x)

    def evaluate(params: Floats) -> Point | None:
        rate = x_seen @ params
        if rate.min() <= 0:
            return None
        value = y @ np.log(rate) - total @ params
        return Point(value, (y / rate) @ x_seen - total, gram(x_seen, y / rate**2))

    try:
        # In units of the overall rate, so that the stopping rule is free of the unit of time.
        solution = solve(evaluate, np.eye(len(kept))[0], kept, nulls, size=size)
    except EstimationError as error:
        raise ZeroRateError from error
    rate = np.where(time > 0, x @ solution.params, 1)
    if solution.runaway.size or rate.min() <= 1e-8:
        raise ZeroRateError
    bread = embedded(inverse(gram(x, time / (unit * rate))[np.ix_(kept, kept)]), kept)
    return replace(solution, params=unit * solution.params, inverse=bread, covariance=bread)


def binomial_covariance(data: CountData, solution: Solution) -> Floats:
    """Return the model-based variance of a log-link fit to cases among `time` people."""
    risk = np.exp(data.x @ solution.params)
    meat = gram(data.x, data.totals[1] * risk * np.maximum(1 - risk, 0))
    return solution.inverse @ meat @ solution.inverse


def score_columns(data: CountData, params: Floats, link: Link) -> Iterator[Floats]:
    """Yield the rows' contributions to each estimating equation."""
    rate = data.rates(params, link)
    residual = data.weighted(data.events - data.time * rate)
    return data.columns(residual / rate if link == "identity" else residual)


def log_likelihood(data: CountData, params: Floats, link: Link) -> float:
    """Return the Poisson log-likelihood, or NaN if a fitted rate is negative."""
    expected = data.time * data.rates(params, link)
    if expected.min() < -1e-10 * expected.max():
        return np.nan
    seen = np.flatnonzero(data.events > 0)
    y = data.events[seen]
    terms = xlogy(y, np.maximum(expected[seen], 0)) - gammaln(y + 1)
    gained = terms.sum() if data.weights is None else terms @ data.weights[seen]
    return float(gained - data.weighted(expected).sum())
