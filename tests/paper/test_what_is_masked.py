"""Masks follow what analyses share, and what they rest on; and files hold only what is cleared."""

import json
import re
from dataclasses import fields

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import PPI, cox, frail_people, quietly, rate

import perrmodels as pm
from perrmodels.inference import _storage
from perrmodels.inference._record import Cells, Record
from perrmodels.paper._masked_record import CLEARED
from perrmodels.paper._table_columns import Entry

# What the functions of `_masked_record` rewrite, and what they leave out.
REWRITTEN = {
    Record: "names params covariance contrasts llf nobs n_people n_clusters variance cluster notes "
    "extra flow cautions masked min_cell",
    Cells: "names people events raw_events least_events time raw_time effective_time follow_up "
    "spread deaths covariance alone",
    Entry: "contrasts interaction record cells remark cautions",
    "parts": "cells checks scale_tests sites entries style figures",
}
PRIVATE = {Cells: "lots lengths", Entry: "sources", "parts": "curves strata sources"}


@pytest.mark.parametrize("kind", REWRITTEN)
def test_every_field_and_part_is_classified(kind):
    """For a new one, decide whether it could give a count away, and list it accordingly."""
    names = list(_storage._PARTS) if kind == "parts" else [field.name for field in fields(kind)]
    listed = " ".join(each.get(kind, "") for each in (CLEARED, REWRITTEN, PRIVATE)).split()
    assert sorted(names) == sorted(listed)


def outcome(seed, treated_post, n=1000, **columns):
    """Rows in which different people have the events for each seed."""
    rows = pd.DataFrame({"id": np.repeat(range(n), 2), "post": [0, 1] * n, "exposure": 1.0})
    rows, rng = (
        rows.assign(treated=rows["id"] % 2, events=0, **columns),
        np.random.default_rng(seed),
    )
    for cell, count in zip(
        rows.groupby(["treated", "post"]).indices.values(),
        (200, 210, 220, treated_post),
        strict=True,
    ):
        rows.loc[rng.permutation(cell)[:count], "events"] = 1
    return rows


def stored(results, path, version=3, **options):
    results.to_json(path, **options)
    if version < 3:
        document = json.loads(path.read_text())
        del document["parts"]["cells"]["lots"]
        path.write_text(json.dumps(document))
    return pm.read_json(path)


def shown(fits):
    return list(pm.compare(fits, min_cell=5).estimates.index)


@pytest.mark.parametrize("text_ids", [False, True])
def test_only_analyses_that_share_events_mask_each_other(text_ids, tmp_path):
    frames = {"A": outcome(1, 311), "B": outcome(2, 314), "A, wider": outcome(1, 313)}
    fits = {
        label: rate(rows.assign(id="p" + rows["id"].astype(str)) if text_ids else rows)
        for label, rows in frames.items()
    }
    files = {label: stored(fit, tmp_path / "r.json") for label, fit in fits.items()}
    assert shown(fits) == shown(files) == shown(files | {"A": fits["A"]}) == ["B", "A, wider"]


def test_without_lots_near_counts_are_masked_and_the_pair_is_named(tmp_path):
    fits = {"Earwax": rate(outcome(1, 311)), "Warts": rate(outcome(2, 314))}
    files = {label: stored(fit, tmp_path / "r.json", 2) for label, fit in fits.items()}
    (row,) = pm.compare(files, min_cell=5).why_masked.to_numpy().tolist()
    assert row == [
        "Earwax",
        "events",
        "Treated, post",
        "a difference of counts in Warts and Earwax",
    ]
    # Ids under another name may be other labels for the same people.
    fits["Warts"] = rate(outcome(2, 314).rename(columns={"id": "key"}), id="key")
    assert shown(fits) == ["Warts"]


def test_stored_lots_are_few_and_rounded_and_absent_from_a_masked_file(tmp_path):
    def lots(**options):
        rate(outcome(1, 3)).to_json(tmp_path / "r.json", **options)
        return json.loads((tmp_path / "r.json").read_text())["parts"]["cells"]["lots"]

    counts = np.array(lots()["counts"])
    assert counts.shape == (3, 4, 16) and not (counts % 5).any() and not counts[1, 1].any()
    assert lots(min_cell=5) is None


def test_the_parts_of_a_composite_outcome_add_up():
    rare, common = outcome(1, 3), outcome(2, 314)
    either = common.assign(events=common["events"] + rare["events"])
    assert shown({"Rare": rate(rare), "Common": rate(common), "Either": rate(either)}) == ["Either"]


def test_too_many_unknown_parts_are_all_masked():
    def table(events):
        return pm.PERD.from_counts(
            **dict.fromkeys(PPI, (events + 20, 99)) | {"treated_post": (events, 99)}
        )

    sizes = [3, *range(10, 400, 10)]
    total = dict.fromkeys(PPI, (sum(sizes) + 800, 3960)) | {"treated_post": (sum(sizes), 3960)}
    fits = {size: table(size).fit() for size in sizes} | {"All": pm.PERD.from_counts(**total).fit()}
    assert len(shown(fits)) < len(fits) - 1


@pytest.mark.parametrize("from_file", [False, True])
def test_a_pooled_effect_is_masked_with_any_site(from_file, tmp_path):
    small, path = rate(outcome(1, 3)), tmp_path / "pooled.json"
    sites = {"A": small, "B": rate(outcome(2, 311)), "C": rate(outcome(2, 313))}
    pooled = stored(pm.pool(sites), path) if from_file else pm.pool(sites)
    back = stored(pooled, path, min_cell=5)
    assert str(back.summary()) == str(pooled.summary(min_cell=5)) and not shown({"Pooled": pooled})
    assert [text == "masked" for text in back.to_frame()["Estimate (95% CI)"]] == [
        True,
        False,
        False,
        True,
    ]
    assert back.weights.isna().all() and np.isnan(back.tau2)
    assert f"{np.log(small.effect.estimate):.3f}"[:-1] not in path.read_text()
    pooled.report(tmp_path / "r.html", min_cell=5)
    assert f"{small.effect.estimate:.3f} (" not in (tmp_path / "r.html").read_text(encoding="utf-8")
    # Sites are different people, however alike their counts and ids.
    with quietly():
        assert shown({"Pooled": pm.pool({"B": sites["B"], "C": sites["C"]})}) == ["Pooled"]


def test_an_older_pooled_file_says_that_it_cannot_be_masked(request):
    pooled = pm.read_json(request.config.rootpath / "tests/stored/v2-pooled.json")
    with pytest.warns(pm.DataWarning, match="does not hold the sites' counts"):
        pooled.summary(min_cell=5)


def test_a_calibrated_effect_is_masked_with_what_it_rests_on_and_nothing_else(tmp_path):
    small, large, other = (rate(outcome(*each)) for each in ((1, 3), (2, 311), (3, 250)))
    many = [small, *(pm.Estimate(1 + i / 100, 0.1) for i in range(24))]
    fits = {
        "Small": small.calibrate(other),
        "By small": large.calibrate(small),
        "Sound": large.calibrate(other),
        "By many": large.calibrate(many),
    }
    table = stored(pm.compare(fits), tmp_path / "t.json")
    assert shown(fits) == shown(table) == ["Sound", "By many"]
    back = stored(pm.compare(fits, min_cell=5), tmp_path / "t.json")
    assert list(back.estimates.index) == ["Sound", "By many"]
    assert "raw_events" not in (tmp_path / "t.json").read_text()


@pytest.mark.parametrize(
    ("values", "is_masked"),
    [
        ([2] * 2 + [1] * 38, True),
        ([3] * 2 + [2] * 20 + [1] * 18, True),
        ([7.5, 9] + [0] * 38, True),
        ([2] * 15 + [1] * 25, False),
        (list(range(40)), False),
    ],
)
def test_a_mean_does_not_give_a_rare_value_away(values, is_masked):
    others = np.resize(np.unique(values), 57)
    people = {"treated": [1] * 40 + [0] * 57, "x": [*values, *others]}
    row = pm.table1(people, "x", min_cell=5).to_frame().iloc[1]
    assert (row == "masked").tolist() == [is_masked, False, is_masked]


@pytest.mark.parametrize("controls_dead", [0, 3, 40])
def test_deaths_are_masked_everywhere_or_nowhere(controls_dead, tmp_path):
    people, events = frail_people(1, n=900, dying=0.1)
    late = people["died_at"].where(people["died_at"] > people["index_time"])
    is_extra = (people["treated"] == 0) & (
        late.notna().groupby(people["treated"]).cumsum() > controls_dead
    )
    people = people.assign(died_at=late.mask(is_extra))
    with quietly():
        fit = cox(
            pm.Cohort.from_events(people, events, prior=1, post=None, death="died_at").intervals()
        )
    fit.report(tmp_path / "r.html", min_cell=5)
    page = re.sub(
        'src="[^"]*"|<[a-z/][^>]*>', " ", (tmp_path / "r.html").read_text(encoding="utf-8")
    )
    page, wanted = " ".join(page.split()), "40" if controls_dead == 40 else "&lt;5"
    assert re.findall(r"Died, control (\S+)", page) == [wanted]
    assert re.findall(r"Deaths in the post period: \d+ treated, (\S+)", page) == [wanted]
    table = pm.compare(fit, min_cell=5).to_frame()
    assert table.loc[("Deaths", "Control, post")].item() == wanted.replace("&lt;", "<")
    checks = stored(fit, tmp_path / "r.json", min_cell=5).check()
    assert (checks.loc["deaths", "status"] == "masked") == (controls_dead < 5)
    assert checks.loc["scale"].equals(fit.check().loc["scale"])
    assert not checks["reading"].str.contains(r"\[masked|\d (?:treated|clusters)|%").any()


def test_a_finding_that_is_not_cleared_stays_private(tmp_path):
    fit, path = rate(outcome(1, 300)), tmp_path / "r.json"
    fit.check()
    fit.to_json(path)
    document = json.loads(path.read_text())
    document["parts"]["checks"]["columns"]["cleared"][0] = ""
    path.write_text(json.dumps(document))
    first = stored(pm.read_json(path), path, min_cell=5).check().iloc[0]
    assert first["reading"] == "The figures are masked." and first[:2].isna().all()


def test_a_masked_row_keeps_its_place_in_the_forest():
    fits = {
        label: rate(outcome(ord(label), n)) for label, n in {"A": 300, "B": 3, "C": 250}.items()
    }
    ax = pm.compare(fits, min_cell=5, layout="rows").plot()
    places = dict(
        zip((each.get_text() for each in ax.get_yticklabels()), ax.get_yticks(), strict=True)
    )
    assert [text.get_text() for text in ax.texts if text.xy[1] == places["B"]] == [
        "masked",
        "220, <5 vs 200, 210",
    ]
    assert ax.containers[0][0].get_ydata().tolist() == [places["A"], places["C"]]
    plt.close("all")


def test_a_note_shows_the_early_deaths_if_the_flow_does(tmp_path):
    people, events = frail_people(1, n=500, dying=0.3)
    with quietly():
        built = pm.Cohort.from_events(people, events, prior=1, post=None, lag=0.3, death="died_at")
        fit = pm.PERR_JF.from_cohort(built).fit()
    dead = built.flow.loc["died before the post period", "people"]
    for least, text in ((5, dead), (dead + 1, "[masked]")):
        notes = stored(fit, tmp_path / "r.json", min_cell=least).notes
        assert any(note.startswith(f"{text} people died in the lag") for note in notes)
