"""The generators against their own expectations, and the runner."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import cohort, quietly, rate

import perrmodels as pm

PLAIN = {
    "frailty_variance": 0,
    "hidden_on_events": 0,
    "seen_on_events": 0,
    "log_rate": 0,
    "follow_up": (2, 2),
}


@pytest.mark.parametrize("shape", [0.8, 1.5])
def test_events_follow_the_cumulative_hazard(shape):
    people, events = pm.simulate.recurrent_events(
        20_000, shape=shape, hazard_ratio=2, seed=1, **PLAIN
    )
    treated_at = people["treated_at"].fillna(2)
    expected = (2 * 2**shape - treated_at**shape - 0.001**shape).sum()
    assert abs(len(events) - expected) < 4 * expected**0.5


@pytest.mark.parametrize("dependence", ["constant", "transient", "decaying"])
def test_the_second_event_comes_at_the_stated_hazard(dependence):
    _, events = pm.simulate.recurrent_events(
        20_000, shape=1, dependence=dependence, strength=-1, seed=2, **PLAIN
    )
    order = events.groupby("id").cumcount()
    first, second = (events[order == k].set_index("id")["time"] for k in (0, 1))
    wait = second.reindex(first.index).fillna(2) - first
    since = wait.to_numpy()[:, None] * np.linspace(0.01, 0.99, 50)
    effect = {
        "constant": np.log(2),
        "transient": np.exp(-0.5 * first.to_numpy()[:, None]),
        "decaying": np.exp(-0.5 * since),
    }
    expected = wait @ (np.exp(-effect[dependence]) + 0 * since).mean(axis=1)
    assert abs(len(second) - expected) < 4 * expected**0.5


def test_the_hidden_confounder_biases_only_the_conventional_fit():
    results = rate(cohort(30_000, shape=1, hidden_on_events=1.5, hidden_on_treatment=1.5).counts())
    assert results.effect.ci_low < 1 < results.effect.ci_high
    assert results.conventional().effect.ci_low > 1.3


def test_explosion_is_refused_or_capped():
    settings = {"dependence": "constant", "strength": 2, "seed": 1}
    with pytest.raises(pm.DataError, match="max_proposals"):
        pm.simulate.recurrent_events(100, **settings)
    assert (
        pm.simulate.recurrent_events(100, max_proposals=200, **settings)
        .events["id"]
        .value_counts()
        .max()
        <= 200
    )


def test_dropout_gives_the_exact_large_sample_ratios():
    rows = pm.simulate.binary_dropout(
        400_000, treatment_on_dropout=1.5, prior_on_dropout=1.2, seed=1
    )
    assert rows["event"].isna().sum() / 400_000 == approx(0.2, abs=0.003)
    for sample, exact in (("all", 1.836), ("completers", 2.052)):
        with quietly():
            effect = pm.PERR_RR.from_formula("event ~ 1", rows, id="id", sample=sample).fit().effect
        assert abs(np.log(effect.estimate / exact)) < 3 * effect.std_err
    with pytest.raises(pm.DataError, match="above 1"):
        pm.simulate.binary_dropout(10, risk_ratio=9)


def draw(rng):
    names = ("treated_prior", "treated_post", "control_prior", "control_post")
    return {
        name: (count, 1) for name, count in zip(names, rng.poisson([20, 3, 20, 6]), strict=True)
    }


FITS = {
    "ratio": lambda t: pm.PERR.from_counts(**t).fit(),
    "difference": lambda t: pm.PERD.from_counts(**t).fit(),
}


def test_the_runner_summarises_its_replicates(capsys):
    found = pm.simulate.run(draw, FITS, truth={"ratio": 0.5, "difference": -3}, reps=120, seed=1)
    assert "Simulating" in capsys.readouterr().err
    good, row = found.replicates.loc["ratio"].dropna(subset="estimate"), found.table.loc["ratio"]
    assert row["failures"] == 120 - len(good) > 0 == found.table.loc["difference", "failures"]
    assert row["relative_bias"] == approx(good["estimate"].mean() / 0.5 - 1)
    assert row["rmse"] == approx(np.sqrt((np.log(good["estimate"] / 0.5) ** 2).mean()))
    assert row["coverage"] == approx(((good["ci_low"] < 0.5) & (good["ci_high"] > 0.5)).mean())
    assert row["power"] == approx((good["pvalue"] < 0.05).mean())
    assert row["power_mcse"] == approx(np.sqrt(row["power"] * (1 - row["power"]) / len(good)))
    assert found.replicates["error"].dropna().str.contains("no events").all()


def test_the_runner_gives_the_same_numbers_for_any_workers():
    one, two = (
        pm.simulate.run(draw, FITS["ratio"], truth=0.5, reps=30, seed=4, n_jobs=n, progress=False)
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.replicates, two.replicates, check_exact=True)


def test_a_mistake_in_the_users_function_is_not_a_failure():
    with pytest.raises(KeyError):
        pm.simulate.run(draw, lambda table: table["oops"], truth=1, reps=3, progress=False)
    with pytest.raises(pm.EstimationError, match="Every replicate failed"):
        pm.simulate.run(
            draw, lambda t: pm.PERR.from_counts(**t, per=0), truth=1, reps=3, progress=False
        )
