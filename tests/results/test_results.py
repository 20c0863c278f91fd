"""The members that all results share."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from statsmodels.iolib.summary import Summary
from support import PPI, binary, cox, rate

import perrmodels as pm


def test_statsmodels_members(counts):
    results = rate(counts, "+ age")
    assert list(results.params.index) == ["Intercept", "treated", "post", "treated:post", "age"]
    assert_allclose(results.pvalues, 2 * stats.norm.sf(abs(results.params / results.bse)))
    assert_allclose(results.conf_int(0.1)[1], results.params + stats.norm.ppf(0.95) * results.bse)
    assert (results.nobs, results.converged, results.cov_type) == (len(counts), True, "cluster")
    post = results.effects().loc["post"]
    test = results.t_test("treated + treated:post = 0")
    assert (np.exp(test.effect[0]), test.pvalue) == approx((post["estimate"], post["pvalue"]))
    b, v = results.params.iloc[1:3], results.cov_params().iloc[1:3, 1:3]
    assert results.wald_test("treated = 0, post = 0").statistic == approx(b @ np.linalg.solve(v, b))


def test_rates_have_the_clustered_error(counts):
    cell = counts.query("treated == 1 and post == 0")
    r = cell["events"].sum() / cell["exposure"].sum()
    error = np.sqrt(((cell["events"] - r * cell["exposure"]) ** 2).sum()) / cell["events"].sum()
    found = rate(counts).rates.loc[("treated", "prior")]
    assert (found["people"], found["events"]) == (len(cell), cell["events"].sum())
    assert found["ci_high"] == approx(r * np.exp(stats.norm.ppf(0.975) * error))


def test_sensitivity_divides_a_ratio_and_shifts_a_difference():
    ratio, difference = (m.from_counts(**PPI, per=1000).fit() for m in (pm.PERR, pm.PERD))
    table = ratio.sensitivity(u=[0.8, 1.25])
    assert list(table.columns) == ["u", "estimate", "ci_low", "ci_high", "pvalue"]
    assert_allclose(table["ci_low"], ratio.effect.ci_low / table["u"])
    table = difference.sensitivity(d=[-5, 5])
    assert_allclose(table["estimate"], difference.effect.estimate - table["d"])
    for bad in ({"d": 1}, {"u": 0}, {"u": [np.nan]}, {"u": "big"}):
        with pytest.raises(pm.DataError, match="u"):
            ratio.sensitivity(**bad)


def test_tipping_point_is_where_significance_ends():
    swapped = dict(zip(PPI, np.roll(list(PPI.values()), 2, axis=0), strict=True))
    for model, name in ((pm.PERR, "u"), (pm.PERD, "d")):
        for table in (PPI, swapped):
            results = model.from_counts(**table).fit()
            point = results.tipping_point()
            found = results.sensitivity(**{name: [point.estimate, point.limit]})
            assert_allclose(found["pvalue"], [1, 0.05])
            assert abs(point.limit - (name == "u")) < abs(point.estimate - (name == "u"))


def test_scale_test_needs_both_rejections():
    table = pm.PERR.from_counts(**PPI).fit().scale_test()
    z = np.log(4516 / 148504 / (4298 / 157783)) / np.sqrt(1 / 4516 + 1 / 4298)
    assert table.loc["no change among controls", "statistic"] == approx(z**2)
    assert table.loc["both scales", "pvalue"] == table["pvalue"].iloc[:2].max()
    steady = pm.PERR.from_counts(**PPI | {"control_post": PPI["control_prior"]}).fit().scale_test()
    assert steady.loc["no prior difference", "pvalue"] < 1e-9
    assert steady.loc["both scales", "pvalue"] == approx(1)


def test_cox_rates_and_scale_test_are_those_of_the_counts(rows, counts):
    assert_allclose(cox(rows).rates.astype(float), rate(counts).rates.astype(float))
    assert_allclose(cox(rows).scale_test(), rate(counts).scale_test())


def test_summary_leads_with_the_effect_and_fits_a_terminal(counts, rows):
    everything = [
        rate(counts, "+ region"),
        pm.PERD.from_counts(**PPI, per=1000, unit="person-years").fit(),
        pm.PERR_RR.from_formula("event ~ age", binary(counts), id="id", sample="all").fit(),
        cox(rows),
        cox(rows, model=pm.PERR_CF),
    ]
    for results in everything:
        summary = results.summary()
        text = str(summary)
        assert isinstance(summary, Summary)
        assert max(map(len, text.splitlines())) < 80
        places = [
            text.index(part) for part in ("Estimate (95", "Treated, prior", "std err", "A causal")
        ]
        assert places == sorted(places)
        assert results.rates.attrs["unit"] in text


def test_summary_escapes_the_users_names(counts):
    counts["region"] = counts["region"].replace({"west": "x<script>_&"})
    summary = rate(
        counts.rename(columns={"age": "=age"}), '+ region + Q("=age")', weights="w"
    ).summary()
    assert "<script>" not in summary._repr_html_() and "&lt;script&gt;" in summary.as_html()
    assert r"x\textless{}script\textgreater{}\_\&" in summary.as_latex()
    assert not any(line.startswith("=") for line in summary.as_csv().splitlines())


def test_results_outlive_changes_to_the_frame_and_a_pickle(counts):
    counts = counts.astype({"age": float, "events": float, "exposure": float})
    before, results = counts.copy(), rate(counts, "+ age")
    assert counts.equals(before)
    counts.loc[:, ["age", "events", "exposure"]] = 1.0
    copy = pickle.loads(pickle.dumps(results))
    assert str(copy.summary()) == str(rate(before, "+ age").summary())
    assert copy.conventional().effect == rate(before, "+ age").conventional().effect


def test_bias_analysis_adds_the_variances():
    ratio, difference = (m.from_counts(**PPI, per=1000).fit() for m in (pm.PERR, pm.PERD))
    found = ratio.bias_analysis(stats.lognorm(0.1, scale=1.2), 200_000, 1)
    error = np.hypot(0.1, ratio.effect.std_err)
    assert found.estimate == approx(ratio.effect.estimate / 1.2, rel=2e-3)
    assert found.ci_high == approx(ratio.effect.estimate / 1.2 * np.exp(1.96 * error), rel=3e-3)
    found = difference.bias_analysis(stats.norm(2, 1), 200_000, 1)
    assert found.ci_low == approx(-5.83 - 1.96 * np.hypot(1, difference.effect.std_err), abs=0.03)
    assert found.ci_low == difference.bias_analysis(stats.norm(2, 1), 200_000, 1).ci_low
    with pytest.raises(pm.DataError, match="above zero"):
        ratio.bias_analysis(stats.norm(1, 1), 1000, 1)


def test_calibrate_uses_the_joint_variance(counts):
    other = counts.assign(events=np.random.default_rng(1).poisson(counts["events"] + 0.3)).query(
        "id > 20"
    )
    found = rate(counts).calibrate(rate(other.sample(frac=1, random_state=1)))
    stacked = rate(pd.concat([counts.assign(main=1), other.assign(main=0)]), "* main")
    assert np.log(found.estimate) == approx(stacked.params["treated:post:main"])
    assert found.std_err == approx(stacked.bse["treated:post:main"])
    apart = rate(counts).calibrate(rate(other), independent=True)
    assert apart.std_err == approx(
        np.hypot(rate(counts).effect.std_err, rate(other).effect.std_err)
    )
    assert found.correlation > 0.3


def test_calibrate_minds_scales_units_and_clusters(counts):
    results = rate(counts, model=pm.PERD, per=1000)
    halved = counts.assign(events=counts["events"] // 2)
    found = results.calibrate(rate(halved, model=pm.PERD))
    assert found.bias == approx(rate(halved, model=pm.PERD, per=1000).effect.estimate)
    with pytest.raises(pm.DataError, match="same model"):
        results.calibrate(rate(halved))
    with pytest.raises(pm.DataError, match="clustered by"):
        rate(counts).calibrate(rate(halved, cluster="site"))
    with pytest.warns(pm.DataWarning, match="independent"):
        rate(counts).calibrate(pm.PERR.from_counts(**PPI).fit())
