"""This tree beside an earlier one, in what users wait for. They take turns, in fresh processes.

    python -m tests.benchmarks.earlier FOLDER [command] [saving] [fluxes] [--rounds N]

FOLDER holds the other tree, as from `git worktree add FOLDER COMMIT`. Both the wall clock and the
CPU time are given. On a busy machine only the second means anything.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

ROUNDS = {"command": 15, "saving": 1, "fluxes": 5}


def timed(work, repeats=1):
    """Return the least time of some work by the wall clock, and the least CPU time."""

    def clocks():
        children = os.times()[2:4]
        return np.array([time.perf_counter(), time.process_time() + sum(children)])

    times = []
    for _ in range(repeats):
        start = clocks()
        work()
        times.append(clocks() - start)
    return np.min(times, axis=0).tolist()


def command(folder):
    runs = sorted((Path(os.environ["MAGIC_UNFOLD_REFERENCE_DATA"]) / "magic-crab-dl3").iterdir())
    words = [sys.executable, "-m", "magic_unfold", "run", *runs, "-o", folder, "--no-plots"]
    whole = partial(subprocess.run, words, check=True, capture_output=True)
    return {"`run --no-plots` on two DL3 runs": timed(whole)}


def saving(folder):
    import magic_unfold as mu
    from tests.benchmarks.runs import ZENITHS, Campaign

    result, path = mu.compare(Campaign(0.1, 1000, 20, ZENITHS).draw(0)), folder / "result.root"
    for spectrum in result.methods.values():  # so that limits and imports are not timed
        mu.save(spectrum, path)
    return {
        "saving 1000 runs as ROOT": timed(partial(mu.save, result, path)),
        "loading them": timed(partial(mu.load, path)),
    }


def fluxes(_):
    import magic_unfold as mu
    from tests.toys import Toy

    sparse, above = Toy(hours=1 / 3), (300, None)
    runs = mu.combine(sparse.draw(n, gti=[[60_000 + n, 60_000.02 + n]]) for n in range(30))
    curve = partial(mu.light_curve, runs, energy_range=above, spectrum=-2.6)
    flux = partial(mu.integral_flux, Toy().draw(1), above)
    return {
        "light curve of 30 runs of 20 minutes": timed(curve, 5),
        "`integral_flux` of a detected source": timed(flux, 10),
    }


def measured_in(tree, part):
    """Run a part of this file on the package and the toys of a tree."""
    from tests.toys import REFERENCE

    own = {"PYTHONPATH": str(tree), "MAGIC_UNFOLD_REFERENCE_DATA": str(REFERENCE.absolute())}
    environment = os.environ | own | {"PYTHONDONTWRITEBYTECODE": ""}
    words = [sys.executable, "-P", __file__, "--measure", part]
    return json.loads(subprocess.check_output(words, cwd=tree, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(ROUNDS))
    parser.add_argument("--rounds", type=int)
    arguments = parser.parse_args()
    trees = Path(__file__).parents[2], arguments.folder.absolute()
    print("| work | ours | earlier | times as fast | ours, CPU | earlier | times as fast |")
    print("|---|---|---|---|---|---|---|")
    for part in arguments.parts:
        found = defaultdict(list)
        for _ in range(arguments.rounds or ROUNDS[part]):
            ours, earlier = (measured_in(tree, part) for tree in trees)
            for work in ours:
                found[work].append([ours[work], earlier[work]])
        for work, times in found.items():
            by_clock = np.median(times, axis=0).T
            cells = (f"{own:.3g} s | {other:.3g} s | {other / own:.2f}" for own, other in by_clock)
            print(f"| {work} | {' | '.join(cells)} |", flush=True)


def measure(part):
    warnings.simplefilter("ignore")
    parts = {"command": command, "saving": saving, "fluxes": fluxes}
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(parts[part](Path(folder))))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2])
    else:
        main()
