"""Working correlations against statsmodels' GEE."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import COUNT, assert_same, rate

import perrmodels as pm

pytestmark = pytest.mark.filterwarnings("ignore:The Identity link")


def peer(data, model, structure, **options):
    data = data.sort_values(["id", "post"], kind="stable")
    x = patsy.dmatrix(COUNT.split("~")[1] + "+ sex", data, return_type="dataframe")
    if model is pm.PERR:
        options |= {"exposure": data["exposure"].to_numpy(), "family": sm.families.Poisson()}
    else:
        x = x.mul(data["exposure"], axis=0)
        options |= {"family": sm.families.Poisson(sm.families.links.Identity())}
    start = rate(data, "+ sex", model).params.to_numpy()
    return sm.GEE(data["events"], x, data["id"], cov_struct=structure, **options).fit(
        start_params=start, ctol=1e-9
    )


@pytest.fixture
def uneven(counts):
    """Shuffled rows, from one to three a person."""
    extra = counts.query("post == 1 and id % 3 == 0").assign(events=lambda d: d["events"] // 2 + 1)
    return pd.concat([counts.iloc[7:].query("id % 11 > 0 or post == 0"), extra]).sample(
        frac=1, random_state=1
    )


@pytest.mark.parametrize("model", [pm.PERR, pm.PERD])
def test_exchangeable_equals_statsmodels(uneven, model):
    wanted = peer(uneven, model, sm.cov_struct.Exchangeable())
    found = rate(uneven, "+ sex", model, cov_struct="exchangeable")
    naive = rate(uneven, "+ sex", model, {"cov_type": "nonrobust"}, cov_struct="exchangeable")
    assert_allclose(found.params, wanted.params, rtol=1e-6)
    assert_allclose(found.bse, wanted.bse, rtol=1e-6)
    assert_allclose(naive.bse, wanted.standard_errors("naive"), rtol=1e-6)
    assert found.working_correlation == pytest.approx(wanted.cov_struct.dep_params)


@pytest.mark.parametrize(
    ("model", "fit"), [(pm.PERR, {}), (pm.PERD, {}), (pm.PERD, {"method": "ls"})]
)
def test_the_two_routes_to_exchangeable_agree(uneven, model, fit):
    structure = sm.cov_struct.Exchangeable()
    through = rate(uneven, "+ sex", model, fit, cov_struct=structure, cluster="site")
    assert_same(
        through, rate(uneven, "+ sex", model, fit, cov_struct="exchangeable", cluster="site"), 1e-6
    )
    assert structure.dep_params == 0


def test_another_structure_goes_through_statsmodels(uneven):
    wanted = peer(uneven, pm.PERR, sm.cov_struct.Autoregressive(grid=True))
    with pytest.warns(pm.DataWarning, match="time="):
        found = rate(uneven, "+ sex", cov_struct=sm.cov_struct.Autoregressive(grid=True))
    assert_allclose(found.params, wanted.params, rtol=1e-6)
    assert_allclose(found.bse, wanted.bse, rtol=1e-6)


def test_weights_act_as_copies_of_people(counts):
    twice = pd.concat([counts, counts.query("id % 2 == 0").assign(id=lambda d: -d["id"])])
    weighted = rate(counts.assign(k=2 - counts["id"] % 2), cov_struct="exchangeable", weights="k")
    # The correlation's degrees of freedom count people, not weights, so the match is not exact.
    assert_allclose(weighted.params, rate(twice, cov_struct="exchangeable").params, atol=2e-3)
    assert abs(weighted.params - rate(counts, cov_struct="exchangeable").params).max() > 2e-2


def test_what_a_working_correlation_cannot_honour_is_refused(counts):
    with pytest.raises(pm.DataError, match="one weight a person"):
        rate(counts.assign(w=np.arange(len(counts)) + 1), cov_struct="exchangeable", weights="w")
    with pytest.raises(pm.DataError, match="do not honour weights"):
        rate(counts, cov_struct=sm.cov_struct.Exchangeable(), weights="w")
    with pytest.raises(pm.DataError, match="'exchangeable'"):
        rate(counts, cov_struct="exchangable")
    with pytest.raises(pm.DataError, match="needs id"):
        rate(pm.datasets.palliative_care(), cov_struct="exchangeable", id=None)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "structure",
    [
        partial(sm.cov_struct.Autoregressive, grid=True),
        partial(sm.cov_struct.Stationary, 2, grid=False),
    ],
)
def test_time_orders_a_persons_rows(structure):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"id": np.repeat(range(60), 6), "month": np.tile(range(6), 60)})
    events = rng.poisson(np.exp(1 + rng.normal(0, 0.2, (60, 6)).cumsum(axis=1).ravel()))
    rows = rows.assign(treated=rows["id"] % 2, post=rows["month"] // 3, events=events, exposure=1)
    rows = rows.assign(sex=rows["id"] // 30, day=[f"2020-0{m + 1}-01" for m in rows["month"]])
    wanted = peer(rows, pm.PERR, structure(), time=rows["month"].to_numpy())
    for time in ("month", "day"):
        found = rate(
            rows.sample(frac=1, random_state=1), "+ sex", cov_struct=structure(), time=time
        )
        assert_allclose(found.bse, wanted.bse, rtol=1e-5)
    with pytest.raises(pm.DataError, match="several rows at one time"):
        rate(rows, cov_struct=structure(), time="post")
    with pytest.raises(pm.DataError, match="depends on time"):
        rate(rows, time="month")
