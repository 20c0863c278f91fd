"""Residuals of a Cox fit, and the score test of proportional hazards."""

from collections.abc import Iterator

import numpy as np

from perrmodels._types import Floats, Ints
from perrmodels.solvers._cox import CoxState, PartialLikelihood, Steps
from perrmodels.solvers._linalg import complement, independent_columns, inverse
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._risk_sets import RiskSets, build_risk_sets
from perrmodels.solvers._sandwich import cluster_sums


def score_columns(
    likelihood: PartialLikelihood, state: CoxState, by_time: Floats | None = None
) -> Iterator[Floats]:
    """Yield each column's score residuals, times the weights, in Efron's form under his ties.

    `by_time` gives those of the column's product with a function of time.
    """
    ties, weights = state.ties, likelihood.data.weights
    by_time = np.ones(len(state.jump)) if by_time is None else by_time
    jump = state.jump * by_time
    ones = Steps(by_time, jump * ties.u, jump * ties.fu)
    means = zip(
        by_time * state.expected_x,
        jump * (state.mean * ties.uu - state.tied * ties.fuu),
        jump * (state.mean * ties.fuu - state.tied * ties.ffuu),
        strict=True,
    )
    for residual in likelihood.units.residuals(state.risk, ones, [Steps(*row) for row in means]):
        yield residual if weights is None else residual * weights


def schoenfeld(likelihood: PartialLikelihood, state: CoxState) -> Floats:
    """Return, for each event row, its x less the mean that it is compared with."""
    data, rows = likelihood.data, likelihood.data.sets.event_rows
    x = data.x[rows if data.pattern is None else data.pattern[rows]]
    return x - state.expected_x.T[data.sets.event_times]


def kaplan_meier_scale(sets: RiskSets, enter: Ints, leave: Ints, events: Ints) -> Floats:
    """Return 1 - S just before each event time, from one unweighted curve for all rows, as in R."""
    pooled = build_risk_sets(enter, leave, events)
    survival = np.cumprod(1 - pooled.failing(None) / pooled.at_risk(np.ones(len(enter))))
    return 1 - np.append(1, survival)[pooled.tick.searchsorted(sets.tick)]


def proportional_hazards(
    likelihood: PartialLikelihood,
    solution: Solution,
    scale: Floats,
    terms: list[Floats],
    clusters: tuple[Ints, int] | None,
) -> list[tuple[float, int]]:
    """Test each term's product with `scale`, a function of time. Returns statistic and df.

    A term is a matrix whose columns combine those of x. With `clusters` the score's variance is
    the clustered one; without, the information, as in R's cox.zph.
    """
    data, state = likelihood.data, likelihood.state(solution.params)
    scale = scale - scale[data.sets.event_times].mean()
    scale = scale / max(np.abs(scale).max(), 1e-300)
    weights = scale[data.sets.event_times]
    if data.weights is not None:
        weights = weights * data.weights[data.sets.event_rows]
    score = weights @ schoenfeld(likelihood, state)
    plain, cross, timed = (likelihood.derivatives(state, scale**power)[1:] for power in range(3))
    fitted = np.eye(len(score))[:, solution.kept] @ complement(solution.runaway[solution.kept])
    bread = fitted @ inverse(fitted.T @ (plain[0] - plain[1]) @ fitted) @ fitted.T
    regression = bread @ (cross[0] - cross[1])
    variance = information = timed[0] - timed[1] - (cross[0] - cross[1]) @ regression
    if clusters is not None:
        scores = cluster_sums(score_columns(likelihood, state, scale), *clusters)
        scores -= cluster_sums(score_columns(likelihood, state), *clusters) @ regression
        variance = scores.T @ scores
    tests = []
    for term in terms:
        sizes = np.diag(term.T @ timed[0] @ term)
        term = term[:, independent_columns(term.T @ information @ term, sizes)[0]]
        part = term.T @ score
        statistic = part @ inverse(term.T @ variance @ term) @ part if len(part) else np.nan
        tests.append((float(statistic), len(part)))
    return tests
