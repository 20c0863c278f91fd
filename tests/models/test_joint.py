"""PERR_JF: against a dense likelihood, against its special cases, and against a known truth."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special
from support import assert_same, cox, gradient, hessian, quietly, rate

import perrmodels as pm


def joint(data, terms="", fit=None, **options):
    return cox(data, terms, pm.PERR_JF, fit, death="died", **options)


def study(n, seed=1, *, window=1, layout="intervals", lag=0, gap=0, **settings):
    settings = {
        "hazard_ratio": 0.7,
        "shape": 1,
        "death_rate": 0.3,
        "treatment_log_rate": -1.5,
        "treatment_shape": 1,
    } | settings
    everyone, events = pm.simulate.recurrent_events(n, seed=seed, **settings)
    with quietly():
        people = pm.match(everyone, "treated_at", seed=seed)
    cohort = pm.Cohort.from_events(
        people, events, prior=window, post=window, lag=lag, gap=gap, death="died_at"
    )
    return getattr(cohort, layout)()


@pytest.fixture(scope="module")
def deaths():
    return study(500, log_rate=0.5, frailty_variance=1)


def small(theta, power, seed):
    """Sixty people on a grid of eight times, so that the baselines have few jumps."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(60):
        w, index, z = rng.gamma(1 / theta, theta), rng.integers(2, 5), rng.normal()
        for t in range(1, 9):
            died = t > index and rng.random() < min(0.15 * w**power, 0.8)
            event = rng.random() < -np.expm1(-0.25 * w)
            rows.append((person, person % 2, t > index, z, 1 + person % 3, t - 1, t, event, died))
            if died:
                break
    names = ["id", "treated", "post", "z", "w", "start", "stop", "event", "died"]
    return pd.DataFrame(rows, columns=names).astype(dict.fromkeys(["post", "event", "died"], int))


class Dense:
    """Each person's likelihood, in every jump, coefficient, theta and the power."""

    def __init__(self, rows, orders):
        order = (rows.groupby("id")["event"].cumsum() - rows["event"]).clip(upper=orders - 1)
        self.rows, self.person = rows, rows["id"].to_numpy()
        self.cells = [8 * order + rows["start"], (16 + rows["start"]).where(rows["post"] == 1, -1)]
        self.used = np.append(
            *(
                np.unique(c[rows[n] == 1])
                for c, n in zip(self.cells, ("event", "died"), strict=True)
            )
        )
        self.x = [
            np.column_stack(
                [rows["treated"], rows["post"], rows["treated"] * rows["post"], rows["z"]]
            ),
            rows[["treated", "z"]].to_numpy(),
        ]
        self.cells, self.y = (
            [c.to_numpy() for c in self.cells],
            rows[["event", "died"]].to_numpy().T,
        )

    def __call__(self, point):
        jumps, (theta, power), size = np.zeros(25), point[-2:], len(self.used)
        jumps[self.used] = np.exp(point[:size])
        coefficients = point[size : size + 4], point[size + 4 : -2]
        hazards = [
            jumps[c] * np.exp(x @ b)
            for c, x, b in zip(self.cells, self.x, coefficients, strict=True)
        ]
        seen = sum(
            np.bincount(self.person, special.xlogy(y, h))
            for y, h in zip(self.y, hazards, strict=True)
        )
        count, died, rate, hazard = (
            np.bincount(self.person, v)[:, None] for v in (*self.y, *hazards)
        )
        u, k = np.arange(-120, 5, 0.25), 1 / theta
        logs = (count + power * died + k) * u - (rate + k) * np.exp(u) - hazard * np.exp(power * u)
        return (
            seen
            + special.logsumexp(logs, axis=1)
            + np.log(0.25)
            + k * np.log(k)
            - special.gammaln(k)
        )


@pytest.mark.parametrize(("theta", "power", "orders"), [(6, 0.5, 1), (1, -0.7, 2)])
def test_the_likelihood_and_both_variances_equal_a_dense_computation(theta, power, orders):
    rows = small(theta, power, 3)
    dense, weights = Dense(rows, orders), rows.groupby("id")["w"].first().to_numpy()
    robust, plain = (
        joint(rows, "+ z", {"cov_type": kind}, weights="w", max_order=orders)
        for kind in ("cluster", "nonrobust")
    )
    found, size = (
        np.append(plain.params, [plain.frailty_variance, plain.frailty_power]),
        len(dense.used),
    )

    def total(point):
        return weights @ dense(point)

    jumps = np.full(size, -2.0)
    events = sum(
        np.bincount(c[y == 1], rows["w"][y == 1], 25)
        for c, y in zip(dense.cells, dense.y, strict=True)
    )[dense.used]
    for _ in range(8):
        # This is the EM step: each jump becomes its events over their expectation.
        jumps -= np.log(1 - gradient(lambda at: total(np.append(at, found)), jumps) / events)
    point = np.append(jumps, found)
    curve = -hessian(total, point, 2e-4)
    for _ in range(8):
        point += np.linalg.solve(curve, gradient(total, point))
    bread = np.linalg.inv(-hessian(total, point, 2e-4))
    scores = gradient(dense, point).T * weights[:, None]
    assert_allclose(found, point[size:], rtol=1e-5, atol=1e-7)
    assert plain.llf == approx(total(point) + events @ (1 - np.log(events)), abs=1e-6)
    for results, variance in ((plain, bread), (robust, bread @ scores.T @ scores @ bread)):
        errors = np.sqrt(np.diag(variance))[size:]
        assert_allclose(results.bse, errors[:-2], rtol=1e-4)
        low, high = results.frailty_power_interval
        assert np.isinf(high) or (high - low) / 2 == approx(1.959964 * errors[-1], rel=1e-4)
    assert (plain.frailty_variance > 2) == (theta > 2) and (plain.frailty_power < 0) == (power < 0)


def test_a_power_of_zero_parts_the_two_models(deaths):
    results = joint(deaths, "+ z", {"theta": 0.8, "power": 0}, max_order=3)
    assert_same(results, cox(deaths, "+ z", pm.PERR_CF, {"theta": 0.8}, max_order=3), 1e-7)
    model = pm.ConventionalCox.from_formula(
        "Surv(start, stop, died) ~ treated + z", deaths.query("post == 1"), id="id", ties="breslow"
    )
    wanted = model.fit(cov_type="nonrobust")
    assert_allclose(results.params[["death:treated", "death:z"]], wanted.params, rtol=1e-7)
    assert results.death_effect.ci_high == approx(wanted.effect.ci_high)
    assert np.isnan([results.frailty_interval, results.frailty_power_interval]).all()


def test_it_finds_the_truth_from_raw_records():
    settings = {"dependence": "constant", "strength": -0.6, "log_rate": 1, "treatment_on_death": 1}
    rows = study(8000, window=None, frailty_variance=1, **settings)
    results = joint(rows, "+ z", max_order=12)
    assert results.effect.ci_low < 0.7 < results.effect.ci_high
    assert cox(rows, model=pm.PERR_SC).effect.ci_low > 0.7
    assert results.frailty_power_interval[0] > 0.5
    assert results.check().loc["deaths", "status"] == "allowed for"


@pytest.mark.parametrize("seed", range(4))
def test_with_no_frailty_the_power_is_not_identified(seed):
    rows = study(500, seed, frailty_variance=0, hidden_on_events=0, seen_on_events=0)
    results = joint(rows)
    assert results.effect.estimate == approx(cox(rows).effect.estimate, rel=0.03)
    assert "power is not identified" in " ".join(results.notes)
    assert results.frailty_power_interval == (-np.inf, np.inf)
    assert (
        results.frailty_interval[0]
        == 0
        <= results.frailty_variance
        < results.frailty_interval[1]
        < 0.5
    )
    assert_same(joint(rows, fit={"theta": 0}), cox(rows, fit={"cov_type": "nonrobust"}))


def test_a_group_with_no_deaths_still_has_an_effect_on_events(deaths):
    results = joint(deaths.assign(died=deaths["died"] * deaths["treated"]))
    assert results.effect.estimate == approx(joint(deaths).effect.estimate, rel=0.25)
    assert "death:treated" in " ".join(results.notes) and "death:treated" not in results.params
    with pytest.raises(pm.EstimationError, match="a group has no deaths"):
        _ = results.death_effect
    assert len(results.ph_test()) == 4
    with pytest.raises(pm.EstimationError, match="PERR_CF or PERR_SC"):
        joint(deaths.assign(died=0))


def test_hundreds_of_events_a_person():
    rows = study(60, window=None, log_rate=4.7, hidden_on_events=0, seen_on_events=0)
    assert rows.groupby("id")["event"].sum().max() > 300
    results = joint(rows)
    assert results.effect.ci_low < 0.7 < results.effect.ci_high
    assert results.effect.estimate == approx(cox(rows, model=pm.PERR_SC).effect.estimate, rel=0.01)


def test_a_death_must_end_the_last_row(deaths):
    first = deaths.query("post == 1").groupby("id").filter(lambda d: len(d) > 1).index[0]
    for wrong in (deaths.index == first, deaths.groupby("id")["died"].transform("max")):
        with pytest.raises(pm.DataError, match=r"before the person's last row.*\(id \d+"):
            joint(deaths.assign(died=wrong))
    with pytest.raises(pm.DataError, match="is an outcome"):
        joint(deaths, "+ died")
    with pytest.raises(pm.DataError, match="cannot hold post"):
        joint(deaths, death_terms="treated * post")


def test_death_has_terms_of_its_own(deaths):
    assert_same(joint(deaths, "+ z * post", death_terms="treated + z"), joint(deaths, "+ z * post"))
    other = joint(deaths.assign(age=1e6 + deaths["id"] % 7), death_terms="age")
    assert other.params.index[3:].tolist() == ["death:age"]
    assert other.params["death:age"] == approx(
        joint(deaths.assign(age=deaths["id"] % 7 / 10), death_terms="age").params["death:age"] / 10,
        rel=1e-5,
    )
    assert len(joint(deaths, death_terms="1").params) == 3


def test_what_must_not_change_the_answer(deaths):
    wanted, cut = joint(deaths, max_order=3), (deaths["start"] + deaths["stop"]) / 2
    for data in (
        deaths.sample(frac=1, random_state=1).assign(id=lambda d: -d["id"]),
        deaths.assign(start=365 * deaths["start"], stop=365 * deaths["stop"]),
        pd.concat([deaths.assign(stop=cut, event=0, died=0), deaths.assign(start=cut)]),
    ):
        assert_same(joint(data, max_order=3), wanted, 1e-6)
    swapped = joint(deaths.assign(treated=1 - deaths["treated"]), max_order=3)
    assert swapped.effect.estimate * wanted.effect.estimate == approx(1)
    assert swapped.death_effect.estimate * wanted.death_effect.estimate == approx(1)


def test_the_bootstrap_and_the_jackknife_refit_everything(deaths):
    ids, rng = (
        deaths["id"].unique(),
        np.random.default_rng(np.random.SeedSequence(3, spawn_key=(0,))),
    )
    drawn = np.sort(ids)[rng.integers(len(ids), size=len(ids))]
    resample = pd.concat(deaths[deaths["id"] == i].assign(id=k) for k, i in enumerate(drawn))
    found = joint(deaths).bootstrap(2, seed=3, progress=False).estimates[0]
    assert found == approx(joint(resample).effect.estimate, rel=1e-5)
    data = deaths.assign(area=deaths["id"] % 4)
    results = joint(data, fit={"cov_type": "jackknife"}, cluster="area")
    moves = [joint(data[data["area"] != k]).params - results.params for k in range(4)]
    assert_allclose(results.bse, np.sqrt(0.75 * np.square(moves).sum(axis=0)), rtol=1e-4)


def test_the_caveat_goes_wherever_the_ratio_of_deaths_does(deaths, tmp_path):
    results = joint(deaths)
    results.to_json(tmp_path / "r.json")
    stored = pm.read_json(tmp_path / "r.json")
    stored.report(tmp_path / "r.html")
    assert stored.frailty_power_interval == results.frailty_power_interval
    assert str(stored.summary()) == str(results.summary())
    for text in (
        stored.summary(),
        stored.death_effect,
        pm.compare(stored),
        (tmp_path / "r.html").read_text(),
    ):
        assert "hidden confounding" in " ".join(str(text).split())


def test_every_model_counts_deaths_and_masks_them(deaths):
    counts = study(500, log_rate=0.5, frailty_variance=1, layout="counts")
    treated = deaths["died"] @ deaths["treated"]
    for results in (rate(counts), cox(deaths), cox(deaths, model=pm.PEHR)):
        assert f"Deaths in the post period: {treated} treated" in str(results.summary())
        assert pm.compare(results).to_frame().loc[("Deaths", "Treated, post")].item() == str(
            treated
        )
    few = deaths.assign(died=deaths["died"] * (deaths["treated"] | (deaths["id"] < 70)))
    table = pm.compare(joint(few), min_cell=5).to_frame().loc["Deaths", "PERR_JF"]
    assert table.tolist() == [str(treated), "<5", "masked"]


def test_the_check_needs_both_signs():
    def status(**settings):
        rows = study(4000, log_rate=0.5, frailty_variance=1, **settings).rename(
            columns={"died": "d"}
        )
        results = cox(rows)
        assert results.check().loc["deaths", "status"] == "not run"
        return results.check(death="d").loc["deaths", "status"]

    assert status(treatment_on_death=1, death_power=0) == "no sign"
    assert status(treatment_on_death=1.5) == "concern"


def test_deaths_leave_the_rest_of_a_seeded_study_as_it_was():
    alive, mortal = (pm.simulate.recurrent_events(2000, death_rate=r, seed=1) for r in (0, 0.2))
    lived = mortal.people["died_at"].isna()
    pd.testing.assert_frame_equal(mortal.people[lived].drop(columns="died_at"), alive.people[lived])
    assert len(mortal.events.merge(alive.events)) == len(mortal.events) < len(alive.events)
    plain = pm.simulate.recurrent_events(20_000, death_rate=0.2, death_power=0, seed=1).people
    assert plain["died_at"].count() / plain["exit"].sum() == approx(0.2, rel=0.04)


def test_deaths_in_a_lag_draw_a_warning_and_a_gap_does_not():
    lagged, whole = study(500, lag=0.3), study(500)
    lost = whole["died"].sum() - lagged["died"].sum()
    with pytest.warns(pm.DataWarning, match=f"{lost} people died in the lag"):
        results = joint(lagged)
    assert f"Another {lost} people died before it" in results.check().loc["deaths", "reading"]
    assert "lag" not in str(joint(study(500, gap=0.1)).summary())
    lagged.attrs = {}
    assert "cannot see deaths in a lag" in " ".join(str(joint(lagged).summary()).split())


def test_the_check_of_deaths_can_reject_with_few_clusters():
    rows = study(3000, log_rate=0.5, frailty_variance=1, treatment_on_death=1.5)
    results = cox(rows.assign(site=rows["id"] % 5), cluster="site", fit={"cov_type": "jackknife"})
    assert results.check().loc["deaths", "status"] == "concern"


def test_the_check_of_deaths_keeps_the_clock_through_a_gap():
    """The groups die alike, and the treated are not seen for a time in which nobody dies."""
    rng, rows = np.random.default_rng(1), []
    for pair, death in enumerate(rng.uniform(5, 10, 100)):
        spans = [(-4, -2, 0, 0), (-2, 0, 0, 0), (0, 1, 1, 0), (4, death, 1, 1), (1, 4, 1, 0)]
        rows += [(2 * pair + g, g, *span) for g in (0, 1) for span in spans[: 5 - g]]
    rows = pd.DataFrame(rows, columns=["id", "treated", "start", "stop", "post", "died"])
    with quietly():
        checks = cox(rows.assign(event=rng.integers(2, size=len(rows)))).check()
    assert re.search(
        r"do not clearly differ \(p (= 1.000|> 0.999)", checks.loc["deaths", "reading"]
    )
