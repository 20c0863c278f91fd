"""The folder of results: what it holds, what it must not, and how it is written and pooled."""

import hashlib
import os
import re
import shutil
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from protocol_support import STORED, codes, extract, protocol, run, save

import perrmodels as pm
from perrmodels.cli import main
from perrmodels.protocol._messages import discreet


@pytest.fixture
def no_figures(monkeypatch):
    """Saving the figures takes most of a small study's time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **options: None)
    monkeypatch.setattr("perrmodels.protocol._folder.find_spec", lambda name: None)


def texts(folder):
    names = [
        path for path in folder.iterdir() if path.suffix in (".html", ".csv", ".json", ".toml")
    ]
    return {path.name: path.read_text(encoding="utf-8-sig") for path in names}


def test_the_example_gives_a_report_with_the_truth(tmp_path, capsys):
    folder, out = tmp_path / "new", tmp_path / "new" / "results"
    assert main(["init", str(folder)]) == 0
    assert main(["run", str(folder / "study.toml"), "--out", str(out)]) == 0
    assert "no concerns" in capsys.readouterr().out
    found = pd.read_csv(out / "estimates.csv").drop_duplicates("analysis").set_index("analysis")
    for name, truth in {"Pneumonia": 1.3, "Kidney injury": 1.5, "Earwax": 1}.items():
        row = found.loc[name]
        assert row["ci_low"] < truth < row["ci_high"] < row["conventional_ci_low"]
    ran = tomllib.loads((out / "protocol.toml").read_text())["run"]
    assert sorted(os.listdir(out)) == ran["files"]
    assert {"report.html", "report.docx", "figure-4-the-estimates.png"} < set(ran["files"])
    stored = pm.read_json(out / ran["analyses"]["Kidney injury"])
    assert stored.effect.estimate == pytest.approx(
        found.loc["Kidney injury", "estimate"], rel=1e-12
    )
    people = hashlib.sha256((folder / "Patient.txt").read_bytes()).hexdigest()
    assert ran["checksums"]["../Patient.txt"] == people
    assert ran["versions"]["perrmodels"] == pm.__version__
    assert main(["init", str(folder)]) == 1


def test_the_protocol_as_it_was_run_can_be_run_again(tmp_path, no_figures):
    path = save(tmp_path)
    path.write_text(
        path.read_text()
        .replace("ratio = 2", "ages = false")
        .replace('["age", "COPD"]', "false")
        .replace("post = 182 }", "post = 182, match = { calipers = false } }")
    )
    first = run(path)
    first.write(tmp_path / "first")
    run(tmp_path / "first/protocol.toml").write(tmp_path / "second")
    again, before = texts(tmp_path / "second"), texts(tmp_path / "first")
    assert tomllib.loads(again.pop("protocol.toml")) == tomllib.loads(before.pop("protocol.toml"))
    assert again == before


def test_names_stay_text_and_lead_nowhere(tmp_path, no_figures):
    names = ["../../up", "=1+1", "<b>CON</b>", "con", "Con", "肺炎", "protocol.toml"]
    run(protocol(outcomes=dict.fromkeys(names, codes("earwax")))).write(tmp_path / "a/out")
    assert {path.parent for path in tmp_path.rglob("*") if path.is_file()} == {tmp_path / "a/out"}
    files = texts(tmp_path / "a/out")
    stored = tomllib.loads(files["protocol.toml"])["run"]["analyses"]
    assert len({name.lower() for name in stored.values()} - {"con.json"}) == len(names) + 1
    assert "\n'=1+1," in files["estimates.csv"] and "<b>CON" not in files["report.html"]


@pytest.fixture(scope="module")
def study():
    return run(protocol())


def test_only_an_earlier_run_is_overwritten_and_only_if_asked(study, tmp_path, no_figures):
    out = tmp_path / "out"
    run(protocol(outcomes={"Earwax": codes("earwax")})).write(out)
    with pytest.raises(pm.DataError, match="not empty"):
        study.write(out)
    study.write(out, overwrite=True)
    assert (out / "pneumonia.json").exists() and not (out / "earwax.json").exists()
    (out / "draft.docx").touch()
    with pytest.raises(pm.DataError, match="holds 'draft.docx', which no run wrote"):
        study.write(out, overwrite=True)
    with pytest.raises(pm.DataError, match="is a file"):
        study.write(out / "draft.docx")
    # The command refuses before it looks at the protocol.
    assert main(["run", "no such.toml", "--out", str(out)]) == 1


@pytest.mark.parametrize("step", ["fsync", "rename"])
def test_a_failure_leaves_things_as_they_were(study, step, tmp_path, monkeypatch, no_figures):
    study.write(tmp_path / "old")
    before, real = texts(tmp_path / "old"), getattr(os, step)
    for folder, last in (("old", 12), ("new", 1)):
        calls = iter(range(1, 1000))

        def failing(*given, calls=calls, last=last):
            if next(calls) == last:
                raise OSError("The disk is full.")
            real(*given)

        monkeypatch.setattr(os, step, failing)
        with pytest.raises(OSError, match="full"):
            study.write(tmp_path / folder, overwrite=True)
    assert os.listdir(tmp_path) == ["old"] and texts(tmp_path / "old") == before
    assert not list((tmp_path / "old").glob(".*"))


def faulty(ids, **report):
    """Return a protocol whose data have faults that name people: three events after death."""
    people, records, issues = extract().patients, extract().observations, extract().issues
    treated = people[people["patid"].isin(issues["patid"]) & people["deathdate"].notna()]
    late = pd.DataFrame({"patid": treated["patid"], "obsdate": treated["deathdate"]})
    late["obsdate"] += pd.Timedelta(days=9)
    records = pd.concat([records, late.assign(medcodeid=1), late.assign(medcodeid=2)])
    tables = {"people": people, "records": records, "prescriptions": issues}
    tables = {k: {"file": each.assign(patid=each["patid"].map(ids))} for k, each in tables.items()}
    outcomes = {"Late": [1], "Dropped": {"codes": [2, *codes("earwax")], "after_death": "drop"}}
    return protocol(**tables, outcomes=outcomes, report=report)


@pytest.mark.parametrize("ids", [lambda i: 7_700_000 + i, lambda i: f"Zq {i:x}".replace("1", "'")])
def test_the_folder_names_nobody(ids, tmp_path, no_figures):
    study = run(faulty(ids))
    assert re.search(r"\(patid ['\"]?(78|Zq)", study.failed["Late"])
    assert any(re.search(r"\(patid ['\"]?(78|Zq)", each) for each in study.warnings)
    study.write(tmp_path)
    files = texts(tmp_path)
    assert "people have events after their death" in files["estimates.csv"]
    assert "Dropped: Left out the events after death of some people." in files["report.html"]
    assert not re.search(r"Zq |\b78\d{5}\b", "".join(files.values()))


def test_levels_that_are_dates_or_single_people_are_refused():
    people = extract().patients
    people = people.assign(
        seen=people["deathdate"].dt.strftime("%d/%m/%Y"), height=people.index / 7
    )
    changes = {"people": {"file": people}, "analysis": {"subgroups": ["seen", "height", "pracid"]}}
    terms = {"Coded": {"terms": "C(height) * post"}, "Plain": {"terms": "height * post"}}
    study = run(protocol(**changes, variations=terms))
    assert study.failed.keys() == {"seen", "height", "Coded"}
    assert all("nothing about a person" in why for why in study.failed.values())
    with pytest.raises(pm.DataError, match="'seen' holds dates"):
        run(protocol(people={"file": people}, report={"table1": ["height", "seen"]}))


@pytest.mark.parametrize("lengths", [[365], [90, 365], range(58, 500)])
def test_person_time_is_shown_only_if_it_cannot_count_the_people(lengths):
    """Three treated people have no post period, so the group's size in it is masked."""
    rng, n = np.random.default_rng(1), 2000
    days = np.where(np.isin(np.arange(n), [1, 3, 5]), 0, rng.choice(lengths, n))
    people = {"id": range(n), "treated": np.arange(n) % 2, "entry": -400, "index_time": 0}
    records = {"id": rng.integers(n, size=6000), "time": rng.uniform(-365, 365, 6000)}
    given = {"people": {"file": people | {"exit": days}}, "records": {"file": records}}
    given |= {"design": {"prior": 365, "post": 365}, "outcomes": {"Falls": {}}}
    given |= {"analysis": {"over_time": [28]}, "report": {"min_cell": 5, "checks": False}}
    rows = run(given).estimates.set_index("analysis")
    assert rows.loc["Falls", "people_treated_post"] == "masked"
    assert (rows.loc["Falls", "time_treated_post"] == "masked") == (len(lengths) < 3)
    assert set(rows.loc[rows["kind"] == "window", "time_treated_post"]) == {"masked"}
    assert np.isnan(rows.loc["Events per person", "estimate"])


def test_min_cell_takes_the_counts_out_of_the_messages():
    given = faulty(int, min_cell=5) | {"match": {"on": "pracid", "ratio": 9}}
    given["outcomes"]["Rare"] = ["X"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = pm.run_protocol(given, progress=False)
    said = [str(each.message) for each in caught] + list(study.failed.values())
    assert len(said) > 5 and not re.search(r"\d", " ".join(said).replace("than 9 controls", ""))
    assert "too few events" in study.failed["Rare"]
    given["people"]["file"].loc[:2, "regenddate"] = pd.Timestamp("1990-01-01")
    with pytest.raises(pm.DataError, match=r"^\D*because of min_cell\.$"):
        run(given)


@pytest.mark.parametrize(
    ("message", "wanted"),
    [
        ("Left out 1 person (id 7) and 1 row.", "Left out some people and some rows."),
        ("Found 3.5, -1 in 2 rows (index 4, 9).", "Found [not shown] in some rows."),
        ("From 'a', 'b', ... to 2011-03-04 00:00:00.", "From [not shown] to [not shown]."),
        ("12 events: 3 treated, 9 not.", "Some events: [not shown] treated, [not shown] not."),
        ("Column 'sex' has 'Ann' and 28 rows.", "Column 'sex' has [not shown] and some rows."),
        ("No row has the code 28, 'sex'.", "No row has the code 28, 'sex'."),
        ("The person's gap=30 isn't cp1252.", "The person's gap=30 isn't cp1252."),
    ],
)
def test_what_a_discreet_message_keeps(message, wanted):
    assert discreet(message, {"sex", "28"}) == wanted


def test_min_cell_holds_across_the_files(tmp_path, no_figures):
    """Two outcomes differ by two events, which neither would have to hide alone."""
    records = extract().observations
    first = extract().issues[extract().issues["prodcodeid"].isin(codes("ppi"))]
    first = first.drop_duplicates("patid").merge(extract().patients)
    first = first[(first["issuedate"] > "2015") & (first["regstartdate"] < "2010")]
    first = first[(first["yob"] < 1960) & first["regenddate"].isna()].head(2)
    more = pd.DataFrame({"patid": first["patid"], "medcodeid": 1})
    more["obsdate"] = first["issuedate"] + pd.Timedelta(days=3)
    changes = {"records": {"file": pd.concat([records, more])}, "design": {"repeat_within": 0}}
    changes["outcomes"] = {"Wider": [1, *codes("pneumonia")]}
    study = run(protocol(**changes, report={"min_cell": 5}))
    counts = [int(each.rates["events"]["treated", "post"]) for each in study.results.values()]
    assert counts[1] - counts[0] == 2
    study.write(tmp_path)
    printed = pd.read_csv(tmp_path / "estimates.csv", dtype=str).set_index("analysis")
    assert printed.loc[["Pneumonia", "Wider"], "events_treated_post"].tolist() == [
        str(counts[0]),
        "masked",
    ]
    assert np.isnan(pm.read_json(tmp_path / "wider.json").rates["events"]["treated", "post"])
    assert f">{counts[1]} (" not in (tmp_path / "report.html").read_text()
    assert "Wider" not in study.table.estimates.index


def test_sites_folders_are_pooled(tmp_path, capsys, no_figures):
    people, studies = extract().patients, {}
    outcomes = {"Earwax": codes("earwax"), "COPD": codes("copd")}
    for site, changes in enumerate([{}, {"COPD": ["X"]}, {"COPD": ["X"], "Earwax": ["X"]}]):
        own = {"people": {"file": people[site::3]}, "design": {"post": 365 - (site == 1)}}
        own["match"] = {"ratio": 1 + (site == 2), "seed": site}
        studies[f"site{site}"] = run(protocol(outcomes=outcomes | changes, **own))
        studies[f"site{site}"].write(tmp_path / f"site{site}" / "results")
    folders = {site: tmp_path / site / "results" for site in studies}
    wanted = pm.pool({site: each.results["Pneumonia"] for site, each in studies.items()})
    assert pm.pool(folders).effect == wanted.effect
    files = ["--json", str(tmp_path / "all.json"), "--report", str(tmp_path / "all.html")]
    assert main(["pool", *map(str, folders.values()), *files]) == 0
    assert pm.read_json(tmp_path / "all.json").effect == wanted.effect
    shown, said = (" ".join(text.split()) for text in capsys.readouterr())
    earwax = pm.pool({site: studies[site].results["Earwax"] for site in ("site0", "site1")})
    assert f"Earwax {earwax.effect.estimate:.2f} (" in shown
    for warning in (
        "Earwax is pooled without 'site2'",
        "COPD is not pooled",
        "differ in 'match.ratio', 'post'.",
    ):
        assert warning in said
    assert main(["pool", str(tmp_path), str(folders["site0"])]) == 1


def test_a_stored_folder_of_format_1_is_pooled(tmp_path, capsys):
    shutil.copytree(STORED / "folder-1", tmp_path / "copy")
    assert main(["pool", str(STORED / "folder-1"), str(tmp_path / "copy")]) == 0
    assert "Earwax" in capsys.readouterr().out
    stored = pm.read_json(STORED / "folder-1/pneumonia.json").effect.estimate
    with pytest.warns(pm.DataWarning, match="all the same"):
        pooled = pm.pool({"a": STORED / "folder-1", "b": tmp_path / "copy"})
    assert pooled.effect.estimate == pytest.approx(stored)
