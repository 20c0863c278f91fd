"""The manual's examples run, and print what it shows."""

import re
import shlex
import shutil
import tomllib
import warnings
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import perrmodels as pm
from perrmodels.cli import main
from perrmodels.cli._flags import COMMANDS

ROOT = Path(__file__).parent.parent
README, DOCS = ROOT / "README.md", ROOT / "docs"
TUTORIAL, COMMAND_PAGE = DOCS / "tutorial.md", DOCS / "reference/commands.md"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
EXAMPLE = re.compile(r"```(python|sh|toml)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
# The made-up records have two codes on one day, as real ones do. The tutorial says so.
EXPECTED_WARNING = ".*Merged .* same time"


def read(page):
    return page.read_text(encoding="utf-8")


def commands(code):
    return re.findall(r"^perrmodels .*", code.replace("\\\n", ""), re.MULTILINE)


def run_examples(page, names, languages=("python", "sh", "toml")):
    """Run a page from top to bottom, in the working folder."""
    for language, code, shown in EXAMPLE.findall(read(page)):
        if language not in languages:
            continue
        if "distributed" in code:
            pytest.importorskip("distributed")
        with redirect_stdout(StringIO()) as printed, warnings.catch_warnings():
            warnings.filterwarnings("ignore", EXPECTED_WARNING, pm.DataWarning)
            if language == "python":
                exec(code, names)
            elif language == "toml":
                use_protocol(code)
            else:
                for command in commands(code):
                    assert main(shlex.split(command)[1:]) == 0, command
        # A page need not show what a command prints.
        if shown or language == "python":
            assert printed.getvalue().replace("\\", "/").split() == shown.split(), code
    plt.close("all")


def use_protocol(text):
    """Save a protocol that starts with its file's name. Run any other as part of the tutorial's."""
    if named := re.match(r"# (\S+\.toml)\n", text):
        Path(named[1]).write_text(text, encoding="utf-8")
        return
    study = tomllib.loads(read(Path("ppi/study.toml")))
    changed = with_keys(study, text)
    if changed != study:
        with chdir("ppi"):
            found = pm.run_protocol(changed)
        assert found.results.keys() >= {*changed["outcomes"], *changed["variations"]}


def with_keys(study, text):
    return study | {name: study.get(name, {}) | keys for name, keys in tomllib.loads(text).items()}


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder and the variables that the tutorial leaves."""
    folder, names = tmp_path_factory.mktemp("tutorial"), {}
    with chdir(folder):
        run_examples(TUTORIAL, names)
    return folder, names


def test_the_tutorial_quotes_its_protocol_and_gets_the_same_in_python(tutorial):
    folder, names = tutorial
    study = tomllib.loads(read(folder / "ppi/study.toml"))
    for language, code, _ in EXAMPLE.findall(read(TUTORIAL)):
        assert language != "toml" or with_keys(study, code) == study
    stored = pm.read_json(folder / "ppi/results/pneumonia.json")
    assert names["results"].effect.estimate == pytest.approx(stored.effect.estimate, rel=1e-9)


def test_the_readme_starts_as_the_tutorial_does(tmp_path):
    code, shown = next(each[1:] for each in EXAMPLE.findall(read(README)) if commands(each[1]))
    assert commands(code) == commands(read(TUTORIAL))
    assert shown and set(shown.splitlines()) <= set(read(TUTORIAL).splitlines())
    with chdir(tmp_path):
        run_examples(README, {}, ["python"])


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p not in (README, TUTORIAL, COMMAND_PAGE) and EXAMPLE.search(read(p))],
    ids=lambda page: page.stem,
)
def test_examples(page, tmp_path, request):
    names = {}
    if re.search(r"continue\s+from\s+the\s+\[tutorial\]", read(page)):
        folder, names = request.getfixturevalue("tutorial")
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
        for site in ("north", "south"):
            shutil.copytree(folder / "ppi/results", tmp_path / site)
    with chdir(tmp_path):
        run_examples(page, dict(names))


def test_the_page_of_commands(tmp_path):
    assert set(re.findall(r"\{command-help\} (\w+)", read(COMMAND_PAGE))) == {*COMMANDS} - {"demo"}
    people, events = pm.simulate.recurrent_events(1000, seed=1)
    with chdir(tmp_path):
        people.to_csv("people.csv", index=False)
        events.to_parquet("events.parquet")
        run_examples(COMMAND_PAGE, {})
    assert (tmp_path / "out.html").exists()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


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
