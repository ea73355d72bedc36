"""macOS and Windows take other paths than Linux. Commands that take them give the same results.

This imitates what those systems lack. It does not run their own code for processes or locks.
"""

import os
import re
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.readers.dl3 import files
from tests.toys import PROJECT

pytestmark = pytest.mark.slow

# As sitecustomize.py, this runs first in the command and in each of its workers.
WITHOUT_FORK = """
import os, pathlib, signal, sys

del os.fork, os.register_at_fork, signal.pthread_sigmask, signal.sigpending
if hasattr(os, "sched_getaffinity"):
    del os.sched_getaffinity
if any("LokyProcess" in word for word in sys.orig_argv):
    pathlib.Path(__file__).with_name(f"worker-{os.getpid()}").touch()
"""
# Only we are told of another system, since the libraries would look for its own modules.
COMMAND = """
import sys, types
from magic_unfold.cli.main import main
from magic_unfold.core.parallel import forked
from magic_unfold.readers.trees import scan

forked.sys = types.SimpleNamespace(platform="darwin")
scan.JOB_BYTES, scan._SMALL_BYTES = 100_000, 0  # small files go to the workers too
sys.exit(main())
"""


@pytest.fixture
def without_fork(tmp_path):
    """Give a function that runs a command, which must use two workers and print no error."""
    if not hasattr(os, "fork"):
        pytest.skip("here every test runs without fork")
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(WITHOUT_FORK)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (site, PROJECT)))}
    environment["LOKY_MAX_CPU_COUNT"] = "2"  # else loky warns of a Linux without sched_getaffinity

    def run(*words):
        command = [sys.executable, "-c", COMMAND, *map(str, words), "--workers", "2"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
        assert (done.returncode, done.stderr) == (0, "")
        assert len(list(site.glob("worker-*"))) == 2

    return run


def figures(folder):
    return re.findall(r"data:image/png;base64,[^\"]+", (folder / "report.html").read_text("utf-8"))


def test_trees_are_counted_and_figures_drawn(without_fork, tmp_path):
    card, usual, other = PROJECT / "data/crab/analysis.toml", tmp_path / "usual", tmp_path / "other"
    without_fork("run", card, "-o", other)
    assert main(["run", str(card), "-o", str(usual)]) == 0
    found, expected = mu.load(other), mu.load(usual)
    assert_array_equal(found.observation.on, expected.observation.on)
    assert_allclose(found.spectrum.flux, expected.spectrum.flux, 1e-6)
    assert len(figures(other)) > 3 and figures(other) == figures(usual)


def test_a_survey_is_analysed_and_drawn_by_workers(without_fork, tmp_path):
    (archive := tmp_path / "archive").mkdir()
    files.write_run(archive / "1.fits", number=1, OBJECT="bright")
    files.write_run(archive / "2.fits", number=2, OBJECT="empty", source=(200.0, -30.0), flux=0)
    without_fork("survey", archive, "-o", tmp_path / "out", "--above", "300")
    expected = mu.survey(archive, above=300, methods=[], plots=False, workers=1).results
    assert list(expected) == ["bright", "empty"]
    for name, result in expected.items():
        found = mu.load(tmp_path / "out" / name)
        assert found.significance == pytest.approx(result.significance, 1e-6)
        assert_allclose(found.integral_flux.upper_limit, result.integral_flux.upper_limit, 1e-6)
        assert figures(tmp_path / "out" / name)
