"""The normal random-effects model of meta-analysis: a mean, and a variance between estimates."""

import numpy as np
import scipy

from perrmodels._types import Floats


def random_mean(values: Floats, variances: Floats, *, restricted: bool) -> tuple[float, float]:
    """Return the mean, and the variance between the true values, by maximum likelihood or REML."""

    def parts(between: float) -> tuple[Floats, float]:
        weights = 1 / (variances + between)
        return weights, float(weights @ values / weights.sum())

    def deviance(between: float) -> float:
        weights, mean = parts(between)
        penalty = restricted * np.log(weights.sum())
        return float(weights @ (values - mean) ** 2 - np.log(weights).sum() + penalty)

    def score(between: float) -> float:
        weights, mean = parts(between)
        return float(
            weights**2 @ ((values - mean) ** 2 + restricted / weights.sum()) - weights.sum()
        )

    # The likelihood can have several peaks, so every one is found.
    top = 2 * (np.ptp(values) ** 2 + variances.max())
    grid = np.append(0, np.geomspace(1e-4 * variances.min(), top, 200))
    rising = np.array([score(each) > 0 for each in grid])
    peaks = [
        scipy.optimize.brentq(score, grid[i], grid[i + 1], xtol=1e-14 * grid[i + 1])
        for i in np.flatnonzero(rising[:-1] & ~rising[1:])
    ]
    between = float(min([0.0, *peaks], key=deviance))
    return parts(between)[1], between
