"""The macros, the notebook and every example in the manual run."""

import argparse
import dataclasses
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import magic_unfold as mu
from magic_unfold.cli.arguments import build_parser
from magic_unfold.cli.main import main
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.reading import ObservationKeys
from magic_unfold.workflow.cards import parse_card
from magic_unfold.workflow.formats import FORMATS
from tests.toys import PROJECT

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)( not run)?\n(.*?)^```", re.M | re.S)
# The names that the manual gives to folders of public data, and the reference files in each.
PUBLIC_DATA = {
    "crab-magic": "magic-crab-dl3/*.fits",
    "crab-hess": "hess-dl3/*_0235*",
    "flare": "hess-dl3/*_0337*",
    "mc": "melibea-layout/GA_*",
    "night1": "melibea-layout/run*",
    ".": "magic-pks1441/Output_fold.root",
}
WITH_PUBLIC_DATA = ("cards", "dl3", "events", "light_curves", "mars", "recipes")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    for name in ("data", "macros"):
        shutil.copytree(PROJECT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    yield
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("macro", "output"),
    [
        ("fill", "filled.root"),
        ("combine", "combined.root"),
        ("unfold", "tikhonov.ecsv"),
        ("forward", "forward.json"),
        ("compare", "compare/report.html"),
        ("figures", "figure3.pdf"),
    ],
)
def test_python_macros(monkeypatch, macro, output):
    monkeypatch.setattr(sys, "argv", [macro])
    runpy.run_path(f"macros/{macro}.py", run_name="__main__")
    assert Path("out", output).stat().st_size > 500


@pytest.mark.slow
def test_the_root_macro(root):
    folder = "it's `one` name; exit"
    call = f'macros/CombUnfold.C("macros/combunfold.rc", "{folder}")'
    subprocess.run(["root", "-l", "-b", "-q", call], check=True)
    assert mu.load(folder).method == "tikhonov"
    assert len(list(Path().glob("*/CombUnfold.pdf"))) == 1


@pytest.mark.slow
def test_the_notebook():
    nbclient = pytest.importorskip("nbclient", reason="needs the dev extra")
    import nbformat

    notebook = nbformat.read(PROJECT / "docs" / "example.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=120).execute()
    shown = {
        kind
        for cell in notebook.cells
        for out in cell.get("outputs", [])
        for kind in out.get("data", {})
    }
    assert {"text/html", "image/png"} <= shown


def text_of(page):
    return (PROJECT / "docs" / page).read_text(encoding="utf-8")


def link_public_data(reference):
    for folder, pattern in PUBLIC_DATA.items():
        Path(folder).mkdir(exist_ok=True)
        for file in reference.glob(pattern):
            Path(folder, file.name).symlink_to(file)


def without_digits(line):
    return " ".join(re.sub(r"[-+]?\d[-+\d.e]*", "0", line).split())


def execute(commands, draw):
    for line in commands.replace("\\\n", "").splitlines():
        if line.startswith("magic-unfold "):
            words = shlex.split(line, comments=True)[1:]
            quick = (
                ["--no-plots"] if words[0] in ("run", "light-curve", "survey") and not draw else []
            )
            assert main([*words, *quick]) == 0, line


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.slow] * (x.stem in WITH_PUBLIC_DATA)) for x in PAGES],
    ids=lambda page: page.name,
)
def test_the_manual(page, request, capsys):
    """Python blocks share a namespace. Of shell blocks, the magic-unfold commands are executed."""
    if page.stem in WITH_PUBLIC_DATA:
        link_public_data(request.getfixturevalue("reference"))
    for package in ("emcee", "naima", "gammapy") * (page.stem == "recipes"):
        pytest.importorskip(package, reason="needs the dev extra")
    namespace, printed = {}, set()
    for language, not_run, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if card := re.match(r"# (\w+\.(toml|rc|csv))\n", code):
            Path(card[1]).write_text(code, encoding="utf-8")
        if language == "python":
            Path("block.py").write_text(code, encoding="utf-8")
            compile(code, page.name, "exec")
            namespace = namespace if not_run else runpy.run_path("block.py", namespace)
        elif language == "toml":
            parse_card(code, Path())
        elif language == "sh" and not not_run:
            capsys.readouterr()
            execute(code, draw=page.stem == "tutorial")
            printed = set(map(without_digits, capsys.readouterr().out.splitlines()))
        elif language == "text":
            assert set(map(without_digits, code.splitlines())) - printed <= {"", "..."}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", target.read_text("utf-8")), re.M)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{file}#{anchor}"


def test_the_public_names_are_documented():
    for name in mu.__all__:
        assert f"`{name}" in text_of("python.md")
        assert getattr(mu, name).__doc__
    for name in mu.plot.__all__:
        assert f"`{name}`" in text_of("plots.md")


def test_the_listed_attributes_exist():
    rows = re.findall(r"^\| `([A-Z]\w+)` \| (.*) \|$", text_of("python.md"), re.M)
    assert len(rows) > 5
    for name, attributes in rows:
        known = {*dir(getattr(mu, name)), *(x.name for x in dataclasses.fields(getattr(mu, name)))}
        assert set(re.findall(r"`(\w+)`", attributes)) <= known, name


def test_every_key_and_flag_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    common = {*declared(Settings), *declared(ObservationKeys)}
    assert {key for key in common if f"`{key}`" not in text_of("cards.md")} == set()
    own = {key for each in FORMATS.values() for key in each.keys}
    assert {key for key in own if f"`{key}`" not in manual} == set()
    (commands,) = (x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        assert f"`{command}" in text_of("cards.md")
        # The manual says once that each key of [analysis] is a flag too.
        flags = [x.option_strings for x in parser._actions if x.dest not in declared(Settings)]
        assert [names for names in flags if names and not any(x in manual for x in names)] == []


def test_the_pages_for_contributors_name_files_that_exist():
    paths = re.findall(
        r"`([\w./]+/[\w.]*)`", text_of("architecture.md") + text_of("contributing.md")
    )
    assert len(paths) > 20
    for path in set(paths) - {"../shared/data", "build/manual/index.html"}:
        assert (PROJECT / path).exists() or (PROJECT / "magic_unfold" / path).exists(), path
