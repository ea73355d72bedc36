"""Imports take most of a short analysis, so the command must load only what it needs."""

import json
import subprocess
import sys

import pytest
import uproot

import magic_unfold as mu

LIBRARIES = ("matplotlib", "hist", "boost_histogram", "loky", "dask", "distributed")
OF_SCIPY = ("scipy.stats", "scipy.optimize", "scipy.interpolate")
OUR_OWN = (
    "simulation",
    "workflow.inspection.describe",
    "workflow.survey",
    "workflow.forecast",
    "workflow.light_curve",
    "studies.curve_analysis",
    "readers.events.melibea",
    "readers.events.trees",
    "readers.events.runs",
    "readers.trees.pruning",
    "report.plots",
)
PROGRAM = """
import json, sys
from magic_unfold.cli.main import main
from magic_unfold.core.parallel import forked
if sys.argv.pop(1) == "alone":
    forked.os.sched_getaffinity = lambda _: {0}
assert main() == 0
print(json.dumps(list(sys.modules)))
"""


@pytest.mark.slow
@pytest.mark.parametrize("cores", ["alone", "all"])
def test_a_run_of_dl3_without_plots_loads_nothing_else(tmp_path, reference, cores):
    runs = sorted((reference / "magic-crab-dl3").glob("*.fits"))
    command = [sys.executable, "-c", PROGRAM, cores, "run", *runs, "-o", tmp_path, "--no-plots"]
    loaded = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
    assert "magic_unfold.readers.dl3.read" in loaded
    unneeded = {*LIBRARIES, *OF_SCIPY, *(f"magic_unfold.{name}" for name in OUR_OWN)}
    assert unneeded & set(loaded) == set()
    # Whichever process wrote the ROOT file, it is whole.
    with uproot.open(tmp_path / "result.root") as file:
        flux = file["likelihood/flux"].values()
    assert flux.tolist() == mu.load(tmp_path).spectrum.flux.tolist()
    assert not list(tmp_path.glob(".*"))
