"""The command line."""

import inspect
import shlex
import subprocess
import sys

import pytest
from support import COUNT, PPI, REFERENCE, SURV, cox, rate

import perrmodels as pm
from perrmodels.cli import main

COUNTS, ROWS = str(REFERENCE / "counts.csv"), str(REFERENCE / "rows.csv")
FIT = ["fit", COUNTS, "--model", "PERR", "--formula", COUNT, "--id", "id", "--exposure", "exposure"]


def test_demo():
    done = subprocess.run(
        [sys.executable, "-m", "perrmodels", "demo"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(text in done.stdout for text in ("0.903", "-3.830", "69.29", "65.24", "Sensitivity"))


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
    assert capsys.readouterr().out.startswith(str(wanted.summary()))
    assert pm.read_json(tmp_path / "r.json").effect == wanted.effect
    assert "<h2>Checks" in (tmp_path / "r.html").read_text(encoding="utf-8")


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
    assert str(rate(counts).summary()) in capsys.readouterr().out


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
    examples = help_text(capsys).split("examples:\n")[1].replace("\\\n", "").splitlines()
    assert [main(shlex.split(example)[1:]) for example in examples] == [0] * 4
