"""A binary outcome in two periods, where dropout may depend on treatment and prior events."""

import math

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import MAX_PEOPLE, generator, positive, whole


def binary_dropout(
    n: int = 100_000,
    *,
    risk_ratio: float = 2.0,
    dropout: float = 0.2,
    treatment_on_dropout: float = 1.0,
    prior_on_dropout: float = 1.0,
    hidden_share: float = 0.25,
    prior_risk: float = math.exp(-1),
    post_risk: float = math.exp(-2),
    treatment_risk: float = math.exp(-1.5),
    hidden_on_outcome: float = 2.0,
    hidden_on_treatment: float = 3.0,
    hidden_on_dropout: float = 4.0,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate a binary outcome in two periods, with dropout and unmeasured confounding.

    The model is that of Cheung and Ma, and the defaults are their values. Every effect is a risk
    ratio. The confounder is binary, and is not in the output.

    Parameters
    ----------
    n : int
        The number of people.
    risk_ratio : float
        The true effect.
    dropout : float
        The expected share of people with no post-period outcome.
    treatment_on_dropout, prior_on_dropout : float
        The effects on dropout of treatment, and of an event in the prior period.
    hidden_share : float
        The share of people with the confounder.
    prior_risk, post_risk, treatment_risk : float
        The baseline risks of the outcome in each period, and of being treated. They apply to people
        without the confounder and without treatment.
    hidden_on_outcome, hidden_on_treatment, hidden_on_dropout : float
        The confounder's effects on the outcome, on treatment and on dropout.
    seed : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    pandas.DataFrame
        A row for each person and period, as `PERR_RR` takes them: ``id``, ``treated``, ``post``
        and ``event``, which is missing after dropout.

    References
    ----------
    Cheung, Ma. PERR with differential mortality or dropout. arXiv:2505.20757.
    """
    settings = {name: value for name, value in locals().items() if name not in ("n", "seed")}
    for name, value in settings.items():
        positive(name, value, or_zero=name in ("dropout", "hidden_share"))
    n, rng = whole("n", n, most=MAX_PEOPLE), generator(seed)
    # Risks, with an axis for each of the confounder, treatment and the prior event.
    c, x, y = np.indices((2, 2, 2))
    risks = {
        "the confounder": np.full(c.shape, hidden_share),
        "treatment": treatment_risk * hidden_on_treatment**c,
        "a prior event": prior_risk * hidden_on_outcome**c,
        "a post event": post_risk * hidden_on_outcome**c * risk_ratio**x,
    }
    shares = [np.where(on, p, 1 - p) for on, p in zip((c, x, y), risks.values(), strict=False)]
    relative = hidden_on_dropout**c * treatment_on_dropout**x * prior_on_dropout**y
    risks["dropout"] = dropout * relative / (math.prod(shares) * relative).sum()
    for name, risk in risks.items():
        if risk.max() > 1:
            raise DataError(
                f"These settings give some people a risk of {name} above 1. Lower the baseline "
                "risk or the risk ratios."
            )

    draws = np.zeros((len(risks), n), dtype=np.intp)
    for i, risk in enumerate(risks.values()):
        draws[i] = rng.random(n) < risk[draws[0], draws[1], draws[2]]
    _, treated, first, second, lost = draws
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, n + 1), 2),
            "treated": np.repeat(treated, 2),
            "post": np.tile([0, 1], n),
            "event": np.column_stack([first, np.where(lost, np.nan, second)]).ravel(),
        }
    )
