"""The macros, the notebook and every example in the manual run."""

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
from magic_unfold.cli.main import main
from magic_unfold.workflow.cards import parse_card
from tests.toys import PROJECT

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)( not run)?\n(.*?)^```", re.M | re.S)


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    for name in ("data", "macros"):
        shutil.copytree(PROJECT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    yield
    pyplot.close("all")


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


def test_the_root_macro(root):
    folder = "it's `one` name; exit"
    call = f'macros/CombUnfold.C("macros/combunfold.rc", "{folder}")'
    subprocess.run(["root", "-l", "-b", "-q", call], check=True)
    assert mu.load(folder).method == "tikhonov"
    assert len(list(Path().glob("*/CombUnfold.pdf"))) == 1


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page):
    """Python blocks share a namespace. Of shell blocks, the magic-unfold commands are run."""
    text, namespace = page.read_text(encoding="utf-8"), {}
    for language, not_run, code in BLOCK.findall(text):
        if language == "python":
            Path("block.py").write_text(code, encoding="utf-8")
            compile(code, page.name, "exec")
            namespace = namespace if not_run else runpy.run_path("block.py", namespace)
        elif language == "toml":
            parse_card(code, Path())
        elif language == "sh" and not not_run:
            for line in code.replace("\\\n", "").splitlines():
                if line.startswith("magic-unfold "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_public_names_are_documented():
    manual = (PROJECT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in mu.__all__:
        assert f"`{name}" in manual
        assert getattr(mu, name).__doc__
    for name in mu.plot.__all__:
        assert f"`{name}`" in manual
