"""Recurrent events with a hidden confounder and, if wanted, dependence between events."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import MAX_PEOPLE, choice, finite, generator, positive, whole
from perrmodels._types import Floats

_MOST_PROPOSALS = 20_000
_MOST_EVENTS_A_PERSON = 1_000


class Records(NamedTuple):
    """Raw records, as `match` and `Cohort.from_events` take them.

    Attributes
    ----------
    people : pandas.DataFrame
        ``id``, ``entry``, ``exit``, ``treated_at`` (missing if never) and the covariate ``z``.
    events : pandas.DataFrame
        ``id`` and ``time``.
    """

    people: pd.DataFrame
    events: pd.DataFrame


def recurrent_events(
    n: int = 600,
    *,
    hazard_ratio: float = 1.0,
    log_rate: float = -0.5,
    shape: float = 0.8,
    frailty_variance: float = 0.5,
    dependence: str = "none",
    strength: float = 0.0,
    decay: float = 0.5,
    hidden_on_events: float = 0.5,
    seen_on_events: float = 0.5,
    treatment_log_rate: float = -2.0,
    treatment_shape: float = 0.5,
    treatment_frailty_variance: float = 0.1,
    hidden_on_treatment: float = 0.5,
    seen_on_treatment: float = 0.5,
    prompt_factor: float = 1.0,
    prompt_window: float | None = None,
    death_rate: float = 0.0,
    death_power: float = 1.0,
    hidden_on_death: float = 0.0,
    treatment_on_death: float = 0.0,
    follow_up: tuple[float, float] = (1.0, 3.0),
    onset: float = 0.001,
    max_proposals: int | None = None,
    seed: int | np.random.Generator | None = None,
) -> Records:
    """Simulate people and their recurrent events, with unmeasured confounding.

    The model is that of Ma et al., and the defaults are their values. Each person has an unmeasured
    ("hidden") confounder ``x`` and a measured ("seen") confounder ``z``, both 0 or 1 with equal
    chance. The hazard of events is
    ``shape t^(shape - 1) w exp(log_rate + D(t) + effects of x and z)``, times `hazard_ratio` once
    treated. The hazard of treatment has the same form, without ``D``.

    Parameters
    ----------
    n : int
        The number of people.
    hazard_ratio : float
        The true effect.
    log_rate, shape, frailty_variance : float
        The log rate and the shape of the events' Weibull baseline hazard, and the variance of the
        gamma frailty ``w``, whose mean is 1.
    dependence : {"none", "constant", "transient", "decaying"}
        The form of event dependence, ``D``. With "none" it is 0. With "constant" it is
        ``strength log(1 + earlier events)``. With "transient" it is the sum of
        ``strength exp(-decay s)`` over earlier events at times ``s``, as in the published
        simulations. With "decaying" it is the sum of ``strength exp(-decay (t - s))``, which fades
        with the time since each event.
    strength, decay : float
        The size of the event dependence, and how fast it fades, in the formulas above.
    hidden_on_events, seen_on_events, hidden_on_treatment, seen_on_treatment : float
        Log hazard ratios of ``x`` and ``z``.
    treatment_log_rate, treatment_shape, treatment_frailty_variance : float
        The Weibull baseline hazard of starting treatment, and the variance of its frailty.
    prompt_factor, prompt_window : float
        Each event multiplies the hazard of treatment by this factor, for this long.
    death_rate, death_power, hidden_on_death, treatment_on_death : float
        The hazard of death is ``death_rate w^death_power``, with log hazard ratios for ``x`` and
        for being treated. If the rate is above zero, death ends follow-up, and the people gain
        ``died_at``.
    follow_up : (float, float)
        People enter at 0 and leave at a time uniform between these.
    onset : float
        Neither events nor treatment come before this time.
    max_proposals : int, optional
        Events are drawn by thinning. After this many proposed events, a person has no more events.
        The published simulations used 200. Without a limit, positive dependence can make the number
        of events grow without bound.
    seed : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    Records
        The pair (people, events).

    References
    ----------
    Ma, Malhotra, Finkelstein, Cheung. Bias reduction method for PERR. arXiv:2507.11861.
    """
    n, rng = whole("n", n, most=MAX_PEOPLE), generator(seed)
    choice("dependence", dependence, ("none", "constant", "transient", "decaying"))
    if (finite("strength", strength) == 0) != (dependence == "none"):
        raise DataError("Give dependence= and a strength= other than 0 together, or neither.")
    onset, shape, decay = (
        positive("onset", onset),
        positive("shape", shape),
        positive("decay", decay),
    )
    if np.shape(follow_up) != (2,) or not onset < finite("follow_up", follow_up[0]) <= finite(
        "follow_up", follow_up[1]
    ):
        raise DataError(f"follow_up must be (shortest, longest), above onset, not {follow_up!r}.")
    if max_proposals is not None:
        whole("max_proposals", max_proposals, most=_MOST_PROPOSALS)

    x, z = rng.integers(2, size=(2, n))
    exit = rng.uniform(*follow_up, n)
    pace = _frailty(rng, n, "treatment_frailty_variance", treatment_frailty_variance) * np.exp(
        finite("treatment_log_rate", treatment_log_rate)
        + finite("hidden_on_treatment", hidden_on_treatment) * x
        + finite("seen_on_treatment", seen_on_treatment) * z
    )
    with np.errstate(divide="ignore", over="ignore"):
        treated_at = (rng.exponential(size=n) / pace) ** (
            1 / positive("treatment_shape", treatment_shape)
        )
    treated_at = np.maximum(treated_at, onset)
    if positive("prompt_factor", prompt_factor) != 1 and prompt_window is None:
        raise DataError("Give prompt_window= with a prompt_factor= other than 1.")
    window = 0.0 if prompt_window is None else positive("prompt_window", prompt_window)
    frailty = _frailty(rng, n, "frailty_variance", frailty_variance)
    level = frailty * np.exp(
        finite("log_rate", log_rate)
        + finite("hidden_on_events", hidden_on_events) * x
        + finite("seen_on_events", seen_on_events) * z
    )
    peak = (onset if shape <= 1 else exit) ** (shape - 1) * max(
        positive("hazard_ratio", hazard_ratio), 1
    )
    ceiling = shape * level * peak
    peak = np.broadcast_to(peak, n)

    who, now = np.flatnonzero(ceiling > 0), np.full(n, onset)
    count, history = np.zeros((2, n))
    found: list[tuple[Floats, Floats]] = [(who[:0], now[:0])]
    for _ in range(max_proposals or _MOST_PROPOSALS):
        most = max(strength, 0) * (np.log1p(count[who]) if dependence == "constant" else count[who])
        with np.errstate(over="ignore"):
            wait = rng.exponential(size=len(who)) * np.exp(-most) / ceiling[who]
        now[who] += wait
        if dependence == "decaying":
            history[who] *= np.exp(-decay * wait)
        inside = now[who] < exit[who]
        who, most = who[inside], most[inside]
        if not len(who) or (max_proposals is None and count[who].max() > _MOST_EVENTS_A_PERSON):
            break
        t = now[who]
        share = t ** (shape - 1) * np.where(t > treated_at[who], hazard_ratio, 1) / peak[who]
        hit = who[rng.random(len(who)) < share * np.exp(strength * history[who] - most)]
        found.append((hit, now[hit]))
        count[hit] += 1
        if prompt_factor != 1:
            waiting = hit[treated_at[hit] > now[hit]]
            treated_at[waiting] = _prompted(
                treated_at[waiting], now[waiting], window, prompt_factor, treatment_shape
            )
        if dependence == "constant":
            history[hit] = np.log1p(count[hit])
        else:
            history[hit] += np.exp(-decay * now[hit]) if dependence == "transient" else 1
    if len(who) and max_proposals is None:
        raise DataError(
            "Some people's events explode (grow without bound) under these settings. Lower the "
            "rate or the strength, or cap them with max_proposals=200, as the published runs did."
        )
    person, time = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(person, kind="stable")
    people = {
        "id": np.arange(1, n + 1),
        "entry": 0.0,
        "exit": exit,
        "treated_at": np.where(treated_at < exit, treated_at, np.nan),
        "z": z,
    }
    records = Records(
        pd.DataFrame(people), pd.DataFrame({"id": person[order] + 1, "time": time[order]})
    )
    if not positive("death_rate", death_rate, or_zero=True):
        if (death_power, hidden_on_death, treatment_on_death) != (1, 0, 0):
            raise DataError("The options of death need a death_rate above zero.")
        return records
    with np.errstate(divide="ignore", over="ignore"):
        hazard = death_rate * frailty ** finite("death_power", death_power)
        hazard *= np.exp(finite("hidden_on_death", hidden_on_death) * x)
        untreated = onset + rng.exponential(size=n) / hazard
    return _with_deaths(
        records, untreated, np.exp(finite("treatment_on_death", treatment_on_death))
    )


def _prompted(start: Floats, event: Floats, window: float, factor: float, shape: float) -> Floats:
    """Move the start of treatment, as its hazard is multiplied by `factor` for `window`."""
    due, opens, closes = start**shape, event**shape, (event + window) ** shape
    spent = np.minimum(due - opens, factor * (closes - opens))
    return (due - spent + spent / factor) ** (1 / shape)


def _with_deaths(records: Records, untreated: Floats, ratio: float) -> Records:
    """End the records at death, which would come at `untreated`, but is hastened by treatment."""
    people, events = records
    start = people["treated_at"].to_numpy()
    death = np.where(untreated > start, start + (untreated - start) / ratio, untreated)
    people = people.assign(
        exit=np.minimum(people["exit"], death),
        treated_at=np.where(start < death, start, np.nan),
        died_at=np.where(death < people["exit"], death, np.nan),
    )
    alive = events["time"] <= death[events["id"] - 1]
    return Records(people, events[alive].reset_index(drop=True))


def _frailty(rng: np.random.Generator, n: int, name: str, variance: float) -> Floats:
    variance = positive(name, variance, or_zero=True)
    return rng.gamma(1 / variance, variance, n) if variance else np.ones(n)
