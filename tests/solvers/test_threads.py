"""Large fits run in blocks, with the same numbers for any number of threads."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, cox, quietly

import perrmodels as pm


@pytest.fixture(scope="module")
def small():
    rows = cohort(800).intervals()
    return rows.assign(
        x=np.sin(rows["id"]), stop=np.ceil(rows["stop"] * 50), start=np.ceil(rows["start"] * 50)
    ).query("stop > start")


@pytest.mark.parametrize("cluster", ["id", "shuffled"])
def test_copies_of_a_study_give_its_estimate_on_any_number_of_threads(small, cluster, monkeypatch):
    copies = pd.concat([small.assign(id=small["id"] + 1000 * k) for k in range(80)])
    copies["shuffled"], found = copies["id"] * 7919 % 1_000_003, []
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(cox(copies, "+ x", ties="breslow", cluster=cluster))
    assert len(copies) > 70_000 and found[0].cov_params().equals(found[1].cov_params())
    one = cox(small, "+ x", ties="breslow")
    np.testing.assert_allclose(
        [found[0].params, found[0].bse * 80**0.5], [one.params, one.bse], rtol=1e-8
    )


def test_so_does_drim():
    with quietly():
        slices = cohort(800).slices(0.2)
    slices["x"] = np.sin(slices["id"] + slices["slice"])
    copies = pd.concat([slices.assign(id=slices["id"] + 1000 * k) for k in range(40)])
    one, many = (
        pm.DRIM.from_formula("event ~ x", each, id="id", initial="condition").fit()
        for each in (slices, copies)
    )
    np.testing.assert_allclose([many.params, many.bse * 40**0.5], [one.params, one.bse], rtol=1e-5)
