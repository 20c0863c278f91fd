"""The package as a whole."""

import inspect
import subprocess
import sys
import typing

import pytest
from support import cox, rate

import perrmodels as pm


def test_importing_and_fitting_load_nothing_heavy():
    code = (
        "import sys, perrmodels as pm;"
        "trial = pm.datasets.progabide();"
        "pm.PERR.from_formula('events ~ age', trial, id='id', exposure='exposure')"
        ".fit().summary();"
        "print(*sorted({'matplotlib', 'lifelines', 'joblib', 'tqdm'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip()
        == b""
    )


def test_public_names_document_every_parameter(rows, counts):
    listed = [
        getattr(module, name)
        for module in (pm, pm.simulate, pm.datasets)
        for name in module.__all__
    ]
    kinds = [
        type(results)
        for results in (rate(counts), cox(rows, model=pm.PERR_CF), pm.compare(rate(counts)))
    ]
    classes = [
        item for item in listed if inspect.isclass(item) and not issubclass(item, Exception | tuple)
    ]
    members = [
        m
        for kind in classes + kinds
        for name, m in inspect.getmembers(kind, inspect.isroutine)
        if name[0] != "_" and callable(m)
    ]
    for function in [*filter(inspect.isfunction, listed), *members]:
        text = inspect.getdoc(function)
        documented = {
            name
            for line in text.splitlines()
            if " : " in line and line[0] != " "
            for name in line.lstrip("*").split(" : ")[0].split(", ")
        }
        assert inspect.signature(function).parameters.keys() - {"self"} <= documented, function
        assert "%(" not in text


def test_models_and_cohorts_are_built_by_their_class_methods():
    for kind, words in ((pm.PERR, "from_formula"), (pm.Cohort, "from_events")):
        with pytest.raises(TypeError, match=words):
            kind("events ~ 1", {})


def test_what_users_hold_has_a_name_to_import(rows):
    named = {getattr(pm.results, name) for name in pm.results.__all__}
    models = [kind for name in pm.__all__ if hasattr(kind := getattr(pm, name), "from_formula")]
    for function in (*(kind.fit for kind in models), pm.read_json, pm.compare, pm.match):
        returned = typing.get_type_hints(function)["return"]
        assert set(typing.get_args(returned) or [returned]) <= named, function
    fit = cox(rows)
    assert type(fit) is pm.results.CoxResults
    assert {type(item) for item in (fit.effect, fit.check(), fit.pretrend(6, 2))} <= named


def test_slow_checks_and_reports_show_progress_and_quick_ones_do_not(
    rows, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("perrmodels._parallel._PATIENCE", 1e9)
    cox(rows).check()
    assert not capsys.readouterr().err
    monkeypatch.setattr("perrmodels._parallel._PATIENCE", 0)
    cox(rows).report(tmp_path / "r.html")
    shown = capsys.readouterr().err
    assert "Report" in shown and "event dependence" in shown
