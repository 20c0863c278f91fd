"""The command line."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import COUNT, PPI, REFERENCE, SURV, cox, rate

import perrmodels as pm
from perrmodels.cli import main
from perrmodels.cli._wording import in_flags

COUNTS, ROWS = str(REFERENCE / "counts.csv"), str(REFERENCE / "rows.csv")
FIT = ["fit", COUNTS, "--model", "PERR", "--formula", COUNT, "--id", "id", "--exposure", "exposure"]
PYTHON = re.compile(
    r"\w\(\)|\w=['\w ,.]|\.matching|\b(fit|match|pretrend|sensitivity|results)[.(]\w"
)


def words(text):
    return " ".join(str(text).split())


def test_demo():
    done = subprocess.run(
        [sys.executable, "-m", "perrmodels", "demo"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(text in done.stdout for text in ("0.903", "-3.830", "69.29", "65.24", "Sensitivity"))


@pytest.mark.parametrize("buffering", [[], ["-u"]])
def test_a_closed_pipe_is_no_error_and_the_files_are_written(buffering, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, *buffering, "-m", "perrmodels", *FIT, "--json", tmp_path / "r.json"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "") and pm.read_json(tmp_path / "r.json").nobs


def test_advice_names_flags_and_they_work(counts, tmp_path, capsys):
    counts.assign(site=counts["id"] % 12, rural=counts["id"] % 12 < 4).to_csv(tmp_path / "c.csv")
    command = [FIT[0], str(tmp_path / "c.csv"), *FIT[2:], "--cluster", "site", "--by", "rural"]
    assert main([*command, "--check"]) == 0
    for text in capsys.readouterr():
        assert "Use --cov-type 'jackknife'" in words(text) and not PYTHON.search(text)
    assert main([*command, "--cov-type", "jackknife"]) == 0
    assert "narrow" not in "".join(capsys.readouterr())

    sites = [str(tmp_path / name) for name in ("a.json", "b.json")]
    pm.Estimate(0.80, 0.3).to_json(sites[0])
    pm.Estimate(0.81, 0.4).to_json(sites[1])
    assert main(["pool", *sites]) == 0
    assert all("Use --floor." in words(text) for text in capsys.readouterr())
    assert main(["pool", *sites, "--floor"]) == 0
    said = capsys.readouterr()
    assert "with a floor" in words(said.out) and not said.err
    assert main([*FIT, "--calibrate", sites[0]]) == 0
    assert words(capsys.readouterr().err).endswith("taken as independent.")


@pytest.mark.parametrize(
    ("command", "message", "wanted"),
    [
        ("cohort", "Left out 2. See the result's .matching.", "Left out 2."),
        ("cohort", "Fit with weights='w'.", "Fit with --weights 'w' in 'perrmodels fit'."),
        ("cohort", "gap and prior_end both say so.", "--gap and --prior-end both say so."),
        ("cohort", "Use prior=None or gap=0.5.", "Use --prior all or --gap 0.5."),
        (
            "fit",
            "Try match(events=, prompt_window=30).",
            "Try --prompt-window 30 in 'perrmodels cohort'.",
        ),
        ("fit", "Report over_time([0.5, 90]) beside it.", "Report --over-time 0.5 90 beside it."),
        ("fit", "It drifts. pretrend(30, 6).plot() shows it.", "It drifts."),
        ("fit", "It is thin. Compare with bootstrap().", "It is thin."),
        ("fit", "Report sensitivity(u=...), and calibrate().", "Report --u, and --calibrate."),
        ("fit", "No column 'study_end' in data/time=3/a.csv.", None),
        ("fit", "Cannot compute y ~ f(x, method='a').", None),
    ],
)
def test_the_librarys_words_are_put_in_those_of_the_command(command, message, wanted):
    options = {"command": command, "formula": "y ~ f(x, method='a')"}
    assert in_flags(message, options) == (wanted or message)


def test_fit_prints_what_the_library_does_and_writes_files(rows, tmp_path, capsys):
    outputs = ["--json", str(tmp_path / "r.json"), "--report", str(tmp_path / "r.html"), "--check"]
    options = ["--ties", "breslow", "--strata", "sex", "--strata", "region", "--use-correction"]
    assert (
        main(
            ["fit", ROWS, "--model", "PERR_AG", "--formula", SURV, "--id", "id", *options, *outputs]
        )
        == 0
    )
    wanted = cox(rows, fit={"use_correction": True}, ties="breslow", strata=["sex", "region"])
    out = capsys.readouterr().out
    assert words(out).startswith(words(wanted.summary()).replace("check()", "--check"))
    assert not PYTHON.search(out)
    assert pm.read_json(tmp_path / "r.json").effect == wanted.effect
    assert "<h3>Checks" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_counts(capsys):
    cells = [
        str(part) for name, cell in PPI.items() for part in ("--" + name.replace("_", "-"), *cell)
    ]
    assert main(["counts", "--model", "PERD", "--per", "1000", *cells, "--d", "-5", "5"]) == 0
    out = capsys.readouterr().out
    assert "-3.830" in out and "-8.83" in out


def test_a_level_is_named_as_text(counts, tmp_path, capsys):
    counts.assign(treated=counts["treated"] + 1).to_csv(tmp_path / "c.csv", sep=";", decimal=",")
    arguments = [FIT[0], str(tmp_path / "c.csv"), *FIT[2:]]
    assert main(arguments) == 1
    assert "--treated-value" in capsys.readouterr().err
    assert main([*arguments, "--treated-value", "2"]) == 0
    wanted = words(rate(counts).summary()).replace("check()", "--check")
    assert words(capsys.readouterr().out) == wanted


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, "--ties", "efron"], "--ties does not apply to PERR"),
        ([*FIT, "--formula", "events ~ agee"], "Did you mean 'age'"),
        ([*FIT, "--formula", "events ~ ("], "Cannot read the formula"),
        ([*FIT, "--json", COUNTS], "different files"),
        ([*FIT, "--report", "no/such/r.html"], "no folder"),
        ([*FIT, "--d", "1"], "--u"),
        (["fit", "absent.csv", *FIT[2:]], "no file"),
        ([*FIT, "--model", "Cox"], "invalid choice"),
        ([], "required"),
    ],
)
def test_bad_input_gives_one_paragraph(arguments, message, capsys):
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    said = capsys.readouterr()
    assert status != 0 and not said.out
    assert message in " ".join(said.err.split()) and "\n\n" not in said.err


def help_text(capsys, *command):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    return capsys.readouterr().out


def test_every_option_of_every_model_has_a_flag(capsys):
    text = help_text(capsys, "fit")
    for model in (
        pm.PERR,
        pm.PERD,
        pm.PERR_RR,
        pm.PERR_AG,
        pm.PEHR,
        pm.PERR_CF,
        pm.ConventionalCox,
        pm.DRIM,
    ):
        for method in (model.from_formula, model.fit):
            names = inspect.signature(method).parameters.keys() - {"self", "data"}
            assert all("--" + name.replace("_", "-") in text for name in names)


def test_the_examples_in_the_help_run(counts, rows, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts.rename(columns={"exposure": "years"}).to_csv("counts.csv")
    rows.to_stata("intervals.dta")
    people, events = pm.simulate.recurrent_events(500, seed=1)
    people.rename(columns={"treated_at": "first_rx", "z": "sex"}).assign(age=1).to_csv("people.csv")
    events.to_parquet("events.parquet")
    pm.Estimate(0.5, 0.1).to_json("north.json")
    pm.Estimate(0.9, 0.1).to_json("south.json")
    examples = help_text(capsys).split("examples:\n")[1].replace("\\\n", "").splitlines()
    # The first two write and run the example protocol, which has a test of its own.
    assert [main(shlex.split(example)[1:]) for example in examples[2:]] == [0] * 6


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people, events = pm.simulate.recurrent_events(1500, seed=1)

    def dates(years):
        return pd.Timestamp("2015-01-01") + pd.to_timedelta((years * 365).round(), "D")

    people = people.assign(
        **{name: dates(people[name]) for name in ("entry", "exit", "treated_at")}
    )
    events = events.assign(time=dates(events["time"]))
    people.to_csv("people.csv", index=False)
    events.to_parquet("events.parquet")
    return people, events


@pytest.mark.filterwarnings("ignore::perrmodels.DataWarning")
def test_from_raw_records_to_a_masked_table(raw, capsys):
    matching = "--treated-at treated_at --on z --calipers exit=200 --seed 1 --prompt-window 20"
    outputs = "--prior 200 --post all --intervals rows.csv --counts counts.parquet"
    assert main(f"cohort people.csv events.parquet {matching} {outputs}".split()) == 0
    assert "not drawn as a control" in capsys.readouterr().out
    people = pm.match(
        raw[0],
        "treated_at",
        on="z",
        calipers={"exit": 200},
        seed=1,
        events=raw[1],
        prompt_window=20,
    )
    cohort = pm.Cohort.from_events(people, raw[1], prior=200, post=None)
    assert pd.read_parquet("counts.parquet")["events"].equals(cohort.counts()["events"])

    options = "--model PERR_SC --id id --weights match_weight --by z --min-cell 5 --json a.json"
    tables = "--labels treated=Drug z=Sex --table t.docx t.xlsx t.md --report r.docx"
    assert main(["fit", "rows.csv", "--formula", SURV, *options.split(), *tables.split()]) == 0
    assert "per person-year" in capsys.readouterr().out
    fit = pm.PERR_SC.from_formula(SURV, cohort.intervals(), id="id", weights="match_weight").fit()
    table = pm.compare(
        {"All": fit, "Sex": fit.subgroups("z")},
        layout="rows",
        min_cell=5,
        labels={"treated": "Drug"},
    )
    assert Path("t.md").read_text(encoding="utf-8") == table.to_markdown()
    assert pm.read_json("a.json").nobs is None and all(
        map(os.path.getsize, ["t.docx", "t.xlsx", "r.docx"])
    )

    pm.Estimate(2, 0.1).to_json("b.json")
    assert main(["pool", "a.json", "b.json", "--json", "c.json"]) == 0
    assert list(pm.read_json("c.json").weights.index) == ["a", "b"]
    assert (
        main(["fit", "rows.csv", "--formula", SURV, *options.split()[:6], "--calibrate", "b.json"])
        == 0
    )
    assert f"{fit.effect.estimate / 2:.2f} (" in capsys.readouterr().out.split("Calibrated")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"fit people.csv --model PERR_AG --id id --formula '{SURV}'", "perrmodels cohort"),
        (f"fit people.csv --model PERR --formula '{COUNT}'", "perrmodels cohort"),
        ("cohort people.csv events.parquet --prior 9 --post 9 --on z", "needs --treated-at"),
        (
            "cohort people.csv events.parquet --prior 9 --post 9 --counts people.csv",
            "different files",
        ),
        ("cohort people.csv events.parquet --prior 9 --post 9 --counts c.dta", "must end in"),
    ],
)
def test_commands_that_lead_the_wrong_way(raw, capsys, command, message):
    assert main(shlex.split(command)) == 1
    assert message in " ".join(capsys.readouterr().err.split())


def test_coefficients_do_not_give_a_masked_subgroup_away(tmp_path, capsys):
    rows = pd.read_csv(COUNTS).assign(z=lambda d: (d["id"] % 5 == 0).astype(int))
    cell = rows.query("z == 1 and treated == 1 and post == 1").index
    rows.loc[cell, "events"] = [3] + [0] * (len(cell) - 1)
    rows.to_csv(tmp_path / "z.csv", index=False)
    command = [*FIT, "--min-cell", "5", "--by", "z", "--json", str(tmp_path / "r.json")]
    command[1], command[5] = str(tmp_path / "z.csv"), f"{COUNT} * z"
    assert main(command) == 0
    assert "std err" not in capsys.readouterr().out
    assert pm.read_json(tmp_path / "r.json")._record.names == ()
