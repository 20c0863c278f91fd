"""The balance and Table 1 read columns alike, and lose none that was asked for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import quietly

import perrmodels as pm


@pytest.fixture
def people():
    """Region 2 is treated more, so the mean of the codes 1, 2 and 3 hides the difference."""
    rng, n = np.random.default_rng(0), 900
    found = pd.DataFrame({"id": range(n), "entry": 0, "index_time": 10, "exit": 20})
    found = found.assign(age=rng.normal(size=n), region=rng.integers(1, 4, n))
    chance = expit(-1.5 + 0.3 * found["age"] + 1.2 * (found["region"] == 2))
    return found.assign(treated=(rng.random(n) < chance).astype(int))


def matched(people, **options):
    given = people.assign(rx=np.where(people["treated"] == 1, 10, np.nan))
    return pm.match(given.drop(columns=["treated", "index_time"]), "rx", seed=1, **options)


def difference(people, values):
    groups = values.astype(float).groupby(people["treated"])
    return groups.mean().diff()[1] / np.sqrt(groups.var().mean())


@pytest.mark.parametrize(
    "table",
    [
        lambda d: pm.propensity(d, "treated ~ C(region)").matching.balance,
        lambda d: pm.propensity(d, "treated ~ age:C(Q('region'), Treatment(2))").matching.balance,
        lambda d: pm.propensity(d, "treated ~ C(region)", balance="region").matching.balance,
        lambda d: pm.propensity(d, "treated ~ age", balance="C(region)").matching.balance,
        lambda d: pm.propensity(d, "treated ~ age", method="match", on="region").matching.balance,
        lambda d: matched(d, balance="C(region)").matching.balance,
        lambda d: matched(d, on="region").matching.balance,
        lambda d: matched(d.astype({"region": str})).matching.balance,
        lambda d: pm.table1(d, "C(region)").smd,
        lambda d: pm.table1(pm.propensity(d, "treated ~ C(region)").assign(x=1), "region").smd,
    ],
)
def test_codes_are_compared_by_level(people, table):
    with quietly():
        found = table(people)
    wanted = difference(people, people["region"] == 2)
    assert wanted > 0.5 and found.loc["region: 2", "before"] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("levels", "kind"),
    [
        (["0", "1", "2", "10+"], object),
        (["1", "2", "3a", "3b", "4"], "string"),
        (["01", "02", "10"], object),
        ([str(year) for year in range(1990, 2020)], "category"),
        ([*map(str, range(1990, 2020)), "unknown"], object),
        ([f"site {i:02}" for i in range(40)], object),
    ],
)
def test_both_tables_count_ordinary_labels_alike(people, levels, kind):
    people["x"] = pd.Series(np.resize(levels, len(people))).mask(people["id"] < 9).astype(kind)
    with quietly():
        scored = pm.propensity(people, "treated ~ age", balance="x")
    table = pm.table1(scored, "x", weights="match_weight").smd
    assert table.index.tolist() == [f"x: {level}" for level in levels]
    pd.testing.assert_frame_equal(table, scored.matching.balance[["before", "after"]])


@pytest.mark.parametrize("cell", ["#DIV/0!", "1,5", "refused"])
def test_a_spoilt_measurement_is_named_and_its_advice_works(people, cell):
    people["bmi"] = [cell, *(f"{20 + i % 50 / 4}" for i in range(len(people) - 1))]
    with pytest.warns(pm.DataWarning, match="balance leaves out 'bmi'.*mostly numbers"):
        matched(people, balance=["age", "bmi"])
    assert repr(matched(people).matching).endswith("nor a few labels: bmi")
    with pytest.raises(pm.DataError, match=r"mostly numbers.*C\(\.\.\.\)"):
        pm.table1(people, "bmi")
    assert "bmi: 20.25" in pm.table1(people, "C(bmi)").smd.index
    assert "bmi: 20.25" in matched(people, balance="C(bmi)").matching.balance.index


def test_no_column_that_was_asked_for_vanishes(people):
    people["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(1 - people["region"] % 2, "D")
    people["smoking"] = pd.Categorical([None] * len(people), ["never", "ever"])
    table = matched(people, balance=["seen", "smoking"]).matching.balance
    assert table.index.tolist() == ["seen", "smoking"]
    assert table.loc["seen", "before"] == pytest.approx(difference(people, people["region"] == 2))
    assert "smoking: missing" in str(pm.table1(people, ["C(region)", "smoking"]))
    with pytest.warns(pm.DataWarning, match="leaves out 'name'.*900 labels"):
        matched(people.assign(name="p" + people["id"].astype(str)), balance="name")
    with quietly():
        scored = pm.propensity(people.assign(site=people["id"] % 30), "treated ~ C(site)")
    assert len(scored.matching.balance) == 30


@pytest.mark.parametrize("level", [0, 4])
@pytest.mark.parametrize("method", ["weights", "match"])
def test_controls_unlike_all_the_treated_leave_the_others_as_they_were(people, level, method):
    unlike = people.index[people["treated"] == 0][:3]
    people.loc[unlike, "region"] = level
    formula, rest = "treated ~ age + C(region)", people.drop(unlike)
    with quietly():
        found, wanted = (pm.propensity(d, formula, method=method, seed=1) for d in (people, rest))
    assert found["id"].tolist() == wanted["id"].tolist()
    score = smf.logit(formula, rest).fit(disp=0, tol=1e-12).predict(found)
    np.testing.assert_allclose(found["propensity"], score, rtol=1e-7)
    with pytest.warns(pm.DataWarning, match=r"3 people \(control, with values that no treated"):
        assert pm.propensity(people, formula).left_out["id"].tolist() == unlike.tolist()


def test_treated_people_unlike_all_controls_are_still_refused(people):
    for group, level in ((0, 4), (1, 5)):
        people.loc[people.index[people["treated"] == group][:3], "region"] = level
    with pytest.raises(pm.EstimationError, match=r"separated by 'C\(region\)\[T.5\]'"):
        pm.propensity(people, "treated ~ age + C(region)")
    with pytest.raises(pm.EstimationError, match="separated by 'x'"):
        pm.propensity(people.assign(x=people["treated"] + people["id"] / 1000), "treated ~ x")


@pytest.mark.parametrize("scale", [1, 0.1, 1 / 3])
def test_a_weighted_median_is_that_of_the_repeated_values(scale):
    values, times = [1, 2, 8, 10], [2, 1, 1, 2]
    people = {"treated": [1] * 4 + [0] * 4, "x": values + [-v for v in values]}
    table = pm.table1(people | {"w": scale * np.tile(times, 2)}, "x", median="x", weights="w")
    assert np.median(np.repeat(values, times)) == 5
    cells = table.to_frame().iloc[-1]
    assert cells["Treated, weighted"] == "5.0 (1.0 to 10.0)"
    assert cells["Control, weighted"].replace("\u2212", "-") == "-5.0 (-10.0 to -1.0)"


def test_codes_take_labels_however_they_are_stored_and_in_one_column_only():
    people = pd.DataFrame({"treated": [0, 0, 0, 1, 1, 1], "stage": [1, 2, 3, 1, 2, 3]})
    people["sex"] = pd.Series([1, 2, 1, 2, np.nan, 1]).astype("category")
    for key in (1, 1.0, "1", "sex: 1"):
        assert "Male" in pm.table1(people, "sex").to_markdown(labels={key: "Male"})
    both = ["C(sex)", "C(stage)"]
    assert str(pm.table1(people, both, labels={"sex: 1": "Male"})).count("Male") == 1
    with pytest.warns(pm.DataWarning, match="in each of 'sex', 'stage'"):
        pm.table1(people.assign(sex=[1, 2] * 3), both, labels={1: "Male"})


def test_table1_says_when_it_leaves_out_later_episodes():
    people = pd.DataFrame({"id": [*range(10)] * 2, "episode": range(20), "treated": [0, 1] * 10})
    people["season"] = np.repeat(["a", "b"], 10)
    assert "A model counts every episode" in pm.table1(people, "season").to_markdown()
    assert "episode" not in str(pm.table1(people[:10], "season"))
    assert "5 (50.0)" in str(pm.table1(people, "season", id="episode"))
