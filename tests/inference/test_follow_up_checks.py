"""The checks of the mix of people and of dropout, and what the summary says of follow-up."""

import numpy as np
import pytest
from pytest import approx
from support import cox, frail_people, quietly, rate

import perrmodels as pm

ROWS = ["mix of people", "dropout by group"]


def cohort(people, events):
    return pm.Cohort.from_events(people, events, prior=1, post=1)


def test_a_changing_mix_is_flagged_in_both_rows():
    built = cohort(*frail_people(1, dying=0.3))
    frailty = cox(built.intervals(), model=pm.PERR_CF, fit={"theta": 1})
    for results in (rate(built.counts()), cox(built.intervals()), frailty):
        found = results.check().loc[ROWS]
        assert set(found["status"]) == {"concern"} and all("PERR_SC" in n for n in found["next"])
        assert "dependence" in found["reading"].iloc[0]
        assert "'mix of people' in check()" in " ".join(str(results.summary()).split())


def test_equal_windows_are_no_sign():
    built = cohort(*frail_people(1, 1500))
    whole_weeks = (
        built.intervals()
        .assign(
            start=lambda d: np.ceil(52 * d["start"] - 1e-9),
            stop=lambda d: np.ceil(52 * d["stop"] - 1e-9),
        )
        .query("stop > start")
    )
    frailty = cox(built.intervals(), model=pm.PERR_CF, fit={"theta": 1})
    for results in (rate(built.counts()), cox(whole_weeks), frailty):
        found = results.check().loc[ROWS]
        assert set(found["status"]) == {"no sign"} and found["pvalue"].iloc[0] == 1
        assert "uneven" not in str(results.summary())


def test_loss_at_random_raises_no_alarm():
    people, events = frail_people(3)
    stay = np.random.default_rng(1).exponential(size=len(people))
    people["exit"] = np.where(people["treated"], np.minimum(people["index_time"] + stay, 5), 5)
    found = cox(cohort(people, events).intervals()).check().loc[ROWS]
    assert set(found["status"]) == {"no sign"}


def test_the_statistic_is_the_difference_over_its_own_variance(counts):
    """Each person's influence is found here by changing their weight a little."""

    def difference(weights):
        data = counts.assign(w=weights)
        fits = (rate(data, weights="w", model=model) for model in (pm.PERR, pm.PERR_SC))
        return np.subtract(*(fit.params["treated:post"] for fit in fits))

    counts = counts[counts["id"] <= 60]
    whole = difference(1.0)
    moves = [(difference(1 + 1e-5 * (counts["id"] == i)) - whole) / 1e-5 for i in range(1, 61)]
    found = rate(counts).check().loc["mix of people", "statistic"]
    assert found == approx(whole**2 / np.square(moves).sum(), rel=1e-3)


@pytest.mark.parametrize("model", [pm.PERD, pm.PEHR])
def test_other_models_say_where_to_run_it(model, rows, counts):
    with quietly():
        results = rate(counts, model=model) if model is pm.PERD else cox(rows, model=model)
    found = results.check().loc["mix of people"]
    assert found["status"] == "not run" and "PERR_AG" in found["reading"]


def test_the_summary_gives_each_cells_follow_up(counts, rows):
    times = counts.query("treated == 1 and post == 1")["exposure"]
    words = f"treated post {times.mean():.3g} ({times.std(ddof=0):.3g})"
    for results in (rate(counts, weights="w"), cox(rows, model=pm.PEHR)):
        assert words in " ".join(str(results.summary()).split())
