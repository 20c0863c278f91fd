"""The manual's examples run, and print what it shows."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import perrmodels as pm
from perrmodels.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.stem)
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in EXAMPLE.findall(read(page)):
        if "distributed" in code:
            pytest.importorskip("distributed")
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()
    plt.close("all")


def test_command_line_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people, events = pm.simulate.recurrent_events(1000, seed=1)
    people.to_csv("people.csv", index=False)
    events.to_parquet("events.parquet")
    commands = re.findall(
        r"^perrmodels (.*)", read(ROOT / "docs/reference/commands.md"), re.MULTILINE
    )
    assert [main(shlex.split(command)) for command in commands] == [0, 0, 0, 0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_reference_lists_every_public_name():
    names = {name for name in pm.__all__ if callable(getattr(pm, name))}
    for module in ("results", "simulate", "datasets"):
        names |= {f"{module}.{name}" for name in getattr(pm, module).__all__}
    listed = re.findall(r"^   ([\w.]+)$", read(ROOT / "docs/reference/api.md"), re.MULTILINE)
    assert sorted(listed) == sorted(names)


def test_the_version_is_the_same_everywhere():
    assert f"version: {pm.__version__}\n" in read(ROOT / "CITATION.cff")
    assert f"## {pm.__version__}\n" in read(ROOT / "CHANGELOG.md")


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
