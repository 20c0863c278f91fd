"""The jackknife, and clusters that do not hold the dependence."""

import joblib
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import binary, cox, quietly, rate

import perrmodels as pm

JACKKNIFE = {"cov_type": "jackknife"}
FITS = {
    "PERR": lambda d, f: rate(d, "+ age", fit=f, cluster="area", weights="w"),
    "PERR exchangeable": lambda d, f: rate(d, fit=f, cluster="area", cov_struct="exchangeable"),
    "PERR with area dummies": lambda d, f: rate(d, "+ C(area)", fit=f, cluster="area"),
    "PERD": lambda d, f: rate(d, "+ sex", pm.PERD, f, cluster="area"),
    "PERR_RR": lambda d, f: pm.PERR_RR.from_formula(
        "event ~ 1", binary(d), id="id", cluster="area"
    ).fit(**f),
    "PERR_SC of counts": lambda d, f: rate(d, model=pm.PERR_SC, fit=f, cluster="area"),
    "rows: PERR_SC": lambda d, f: cox(d, model=pm.PERR_SC, fit=f, cluster="area"),
    "rows: PERR_AG": lambda d, f: cox(d, "+ age", fit=f, cluster="area", weights="w"),
    "rows: PERR_AG by area": lambda d, f: cox(d, fit=f, cluster="area", strata="area"),
    "rows: PEHR": lambda d, f: cox(d, model=pm.PEHR, fit=f, cluster="area"),
    "rows: PERR_CF": lambda d, f: cox(
        d, model=pm.PERR_CF, fit=f | {"theta": 1}, cluster="area", max_order=3
    ),
}


def in_areas(data):
    return data.assign(area=data["site"] % 6)


@pytest.mark.parametrize("name", FITS)
def test_the_jackknife_is_that_of_fits_without_each_cluster(name, rows, counts):
    data = in_areas(rows if name.startswith("rows") else counts)
    with quietly():
        found = FITS[name](data, JACKKNIFE)
        others = [FITS[name](data[data["area"] != k], {}).params["treated:post"] for k in range(6)]
    value = found.params["treated:post"]
    error = np.sqrt(5 / 6 * np.square(others - value).sum())
    high = value + stats.t.ppf(0.975, 5) * error
    assert (found.effect.std_err, found.conf_int().loc["treated:post", 1]) == approx((error, high))
    assert found.effect.ci_high == approx(high if name == "PERD" else np.exp(high))
    assert found.effect.pvalue == approx(2 * stats.t.sf(abs(value) / error, 5))


def test_drim_has_it_too(visits):
    def fit(data, **options):
        return pm.DRIM.from_formula(
            "event ~ x", data, id="id", cluster="area", initial="condition"
        ).fit(**options)

    data = visits.assign(area=visits["id"] % 4)
    with quietly():
        found, others = fit(data, **JACKKNIFE), [fit(data[data["area"] != k]) for k in range(4)]
    moves = [other.params["lag"] - found.params["lag"] for other in others]
    assert found.effect.std_err == approx(np.sqrt(3 / 4 * np.square(moves).sum()), rel=1e-4)


def test_t_reaches_every_table_and_the_stored_file(rows, tmp_path):
    live = cox(in_areas(rows), fit=JACKKNIFE, cluster="area")
    live.to_json(tmp_path / "r.json")
    for results in (live, pm.read_json(tmp_path / "r.json")):
        high, pvalue = live.effect.ci_high, live.effect.pvalue
        assert pm.compare(results).estimates["ci_high"].item() == approx(high)
        assert results.sensitivity(u=1)["ci_high"].item() == approx(high)
        assert results.effects().loc["effect", "ci_high"] == approx(high)
        assert results.pvalues["treated:post"] == approx(pvalue)
        assert results.t_test("treated:post").pvalue == approx(pvalue)
        assert results.wald_test("treated:post").pvalue == approx(pvalue)
        assert results.bias_analysis(stats.lognorm(1e-9), seed=1).ci_high == approx(high, rel=0.02)
        assert "t(5)" in str(results.summary()) and "P>|t|" in str(results.summary())
    trend = live.pretrend(6, 2)
    assert trend.pvalue == approx(stats.f.sf(trend.statistic / 2, 2, 5))
    assert live.conventional().cov_type == "jackknife"
    assert live.check().loc["few clusters", "status"] == "no sign"
    cell = (
        in_areas(rows)
        .query("treated == 1 and post == 1")
        .assign(t=lambda d: d["stop"] - d["start"])
    )
    sums = cell.groupby("area")[["event", "t"]].sum()
    whole, left = sums["event"].sum() / sums["t"].sum(), sums.sum() - sums
    error = np.sqrt(5 / 6 * np.square(left["event"] / left["t"] - whole).sum())
    assert live.rates["ci_high"].iloc[1] == approx(
        whole * np.exp(stats.t.ppf(0.975, 5) * error / whole)
    )


def test_it_is_advised_below_fifty_clusters(counts):
    few = rate(counts, cluster="site")
    assert (
        "jackknife" in " ".join(few.notes)
        and "jackknife" in few.check().loc["few clusters", "next"]
    )
    assert not rate(counts).notes


def test_what_the_jackknife_cannot_do_is_refused(counts):
    lone = counts["events"] * ((counts["site"] == 35) | (counts["treated"] * counts["post"] == 0))
    with pytest.raises(pm.EstimationError, match="Without one of the clusters"):
        rate(counts.assign(events=lone), fit=JACKKNIFE, cluster="site")
    with pytest.raises(pm.DataError, match="use_correction"):
        rate(counts, fit=JACKKNIFE | {"use_correction": True})


def test_small_strata_need_to_be_the_clusters(rows, counts):
    rows, counts = (d.assign(set=d["id"] // 4) for d in (rows, counts))
    for model in (pm.PERR_AG, pm.PEHR, pm.PERR_SC):
        with pytest.warns(pm.DataWarning, match="only a few clusters"):
            cox(rows, model=model, strata="set")
        cox(rows, model=model, strata="set", cluster="set")
        cox(rows, model=model, strata=["sex", "region"], cluster="site")
    with pytest.warns(pm.DataWarning, match="coefficients for 240 clusters"):
        rate(counts, "+ C(set) * post")


@pytest.mark.parametrize("id", ["id", "patid"])
def test_reused_people_must_lie_in_one_cluster(id):
    everyone, events = (
        d.rename(columns={"id": id}) for d in pm.simulate.recurrent_events(800, seed=1)
    )
    with quietly():
        people = pm.match(everyone, "treated_at", id=id, replace=True, seed=1)
    cohort = pm.Cohort.from_events(people, events, id=id, prior=1, post=1)
    for fit, data in ((cox, cohort.intervals()), (rate, cohort.counts())):
        with pytest.warns(pm.DataWarning, match="more than one cluster"):
            fit(data, id="episode", cluster="match_set")
        with pytest.warns(pm.DataWarning, match="separate person"):
            fit(data, id="episode")
        controls = fit(data, id="episode", cluster=id).rates.loc[("control", "post"), "people"]
        assert controls == people.query("treated == 0")[id].nunique() < len(people) / 2


@pytest.mark.parametrize("weight", [1e-6, 1, 1e6])
def test_a_sandwich_of_rounding_is_no_interval(counts, weight):
    """Each cluster has the same events in both periods, so no cluster's effect differs."""
    flat = counts.assign(events=counts["id"] % 3 + 1, exposure=1, area=counts["id"] % 3, w=weight)
    with pytest.raises(pm.EstimationError, match="too few clusters"):
        rate(flat, cluster="area", weights="w")


def test_an_empty_cells_limit_ignores_the_scale_of_the_weights(counts):
    empty = counts.assign(events=counts["events"] * (1 - counts["treated"] * counts["post"]))
    limits = [
        rate(empty.assign(w=empty["w"] * k), model=pm.PERD, weights="w").rates["ci_high"].iloc[1]
        for k in (1, 500)
    ]
    assert (
        limits[0] == approx(limits[1])
        and limits[0] > rate(empty, model=pm.PERD).rates["ci_high"].iloc[1]
    )


def test_the_bootstrap_runs_on_the_multiprocessing_backend(rows):
    results = cox(rows, "+ C(region, Treatment('west'))")
    with joblib.parallel_config(backend="multiprocessing"):
        found = results.bootstrap(4, seed=1, n_jobs=2, progress=False)
    assert (
        found.estimates.tolist() == results.bootstrap(4, seed=1, progress=False).estimates.tolist()
    )
