"""Reducing DL3 runs beside Gammapy: agreement, speed, and time and memory for many runs.

    python -m tests.benchmarks.dl3 [FOLDER] [--runs 1000] [--only extended pulsars] [--toys 400]

With a FOLDER, that many runs are made in it from the real ones and kept: about 0.6 MB each.
"""

import argparse
import io
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import deflate
import numpy as np
from astropy.io import fits

import magic_unfold as mu
from magic_unfold.core.warning_codes import Code, code_of
from tests.benchmarks.timing import peak_memory, side_by_side
from tests.readers.dl3 import files, remnant, test_pulsar, test_response
from tests.readers.dl3.peer import (
    folded,
    gammapy_datasets,
    gammapy_extended,
    gammapy_folded,
    read,
    read_runs,
)
from tests.readers.dl3.test_reference import CASES, plain_stack
from tests.readers.dl3.test_regions import MSH
from tests.toys import REFERENCE

PATTERN, KEYS, *_ = CASES["PKS 2155-304"]
CORES = 2
CARD = f"""[[observation]]
format = "dl3"
files = '{(REFERENCE / PATTERN).absolute()}'
source = {KEYS["source"]}
theta2 = {KEYS["theta2"]}
est_edges = {{ min = 500, max = 10000, bins = 13 }}
"""


def real_runs():
    print("| runs | ON | OFF | live time | fit | largest shift / error |\n" + "|---" * 6 + "|")
    for name, (pattern, keys, _, (e0, expected)) in CASES.items():
        stack = plain_stack(read(REFERENCE / pattern, **keys))
        model = "log-parabola" if "b" in expected else "power-law"
        fit = mu.forward(stack, model, e0=e0, statistic="poisson")
        values = ", ".join(
            f"{key} {fit.values[key]:.4g} ± {fit.errors[key]:.3g}" for key in expected
        )
        shift = max(
            abs(fit.values[key] - value) / error for key, (value, error) in expected.items()
        )
        counts = f"{stack.on.sum():.0f} | {stack.off.sum():.0f} | {stack.effective_time:.1f} s"
        print(f"| {name} | {counts} | {values} | {shift:.2f} |")


def layouts():
    print("\n| layout | counts | ours from the truth | Gammapy from the truth |\n|---|---|---|---|")
    for name, (telescope, run) in test_response.LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = files.write_run(Path(folder, "run.fits"), telescope, **run)
            ours = test_response.reduced(path, telescope)
            theta2 = 0.01 if telescope.psf else None
            (theirs,) = gammapy_datasets([path], files.SOURCE, ours.est_edges, theta2)
        ratio = test_response.truth(ours, telescope, run.get("offset", 0.6))
        peer = ratio * gammapy_folded(theirs, files.INDEX) / folded(ours, files.INDEX)
        counts = "equal" if same_counts(ours, theirs) else "DIFFERENT"
        print(f"| {name} | {counts} | {abs(ratio - 1).max():.2%} | {abs(peer - 1).max():.2%} |")


def same_counts(run, dataset):
    theirs = [each.data.ravel() for each in (dataset.counts, dataset.counts_off)]
    return np.array_equal([run.on, run.off], theirs)


def speed(paths, folder):
    """Time the whole way from a card, with the recognition of each file."""
    card = folder / "flare.toml"
    card.write_text(CARD)
    observation = mu.read(card)
    minutes = observation.gti[0, 0] + (np.arange(260)[:, None] + [0, 1]) / 1440

    def theirs():
        return gammapy_datasets(paths, KEYS["source"], observation.est_edges, KEYS["theta2"])

    def pieces():
        return [run.cut(minutes) for run in read_runs(*paths, **KEYS)]

    assert all(same_counts(*pair) for pair in zip(observation.runs, theirs(), strict=True))
    ours, cut, peer = side_by_side(lambda: mu.read(card), pieces, theirs, clock=time.process_time)
    print("\n| work | ours | Gammapy | times as fast |\n|---|---|---|---|")
    print(f"| reducing {len(paths)} runs | {ours:.3f} s | {peer:.2f} s | {peer / ours:.1f} |")
    print(f"| ... and cutting them into minutes | {cut:.3f} s | | |")


def extended(folder):
    """Reduce and fit MSH 15-52 on both sides, in the bins from each run's threshold on."""
    paths = sorted((REFERENCE / "hess-dl3-extended").glob("*.gz"))
    edges = np.geomspace(100, 10**4.6, 27)
    (card := folder / "msh.toml").write_text(
        f"[[observation]]\nformat = 'dl3'\nfiles = '{paths[0].parent.absolute() / '*.gz'}'\n"
        f"est_edges = {edges.tolist()}"
    )

    def theirs():
        return gammapy_extended(paths, MSH["source"], MSH["radius"], MSH["exclude"][2], edges)

    ours, peer = side_by_side(
        lambda: mu.read(card, **MSH), theirs, rounds=2, clock=time.process_time
    )
    observation = mu.read(card, **MSH)
    on = [
        np.array_equal(a.on, b.counts.data.ravel())
        for a, b in zip(observation.runs, theirs(), strict=True)
    ]
    stack = mu.combine([observation], stack=True)
    fit = mu.forward(stack, "power-law", e0=1400, statistic="poisson")
    print(f"\nMSH 15-52: ON {stack.on.sum():.0f}, equal to Gammapy's in {sum(on)} runs")
    print(", ".join(f"{key} {fit.values[key]:.4g} ± {fit.errors[key]:.3g}" for key in ("f0", "a")))
    print(f"reducing {ours:.3f} s, Gammapy {peer:.1f} s: {peer / ours:.0f} times as fast")


def shell(folder):
    """Measure a shell like RX J1713.7-3946 as a point source, and inside growing circles."""
    paths = remnant.write_runs(sorted(REFERENCE.glob("hess-dl3-extended/*.gz"))[5:], folder)
    print("\n| radius | sigma | flux above 1 TeV / truth | limit / truth | warnings |")
    for radius in (None, 0.45, 0.6, 0.68):
        result = mu.run(paths, radius=radius, above=1000)
        flux, said = result.integral_flux, " ".join(result.observation.warnings)
        value, high, limit = np.array([flux.flux, flux.flux_high, flux.upper_limit]) / remnant.FLUX
        shown = f"{value:.2f} ± {high - value:.2f} | {limit:.3f}"
        print(f"| {radius} | {result.significance:.1f} | {shown} | {said} |")


def pulsars(toys):
    """Simulate event lists of a pulsar above a nebula, and measure each with both backgrounds."""
    print("\n| pulsed | background | mean pull | width | sigma | limit holds | a check fails |")
    response = test_pulsar.TELESCOPE.hdus()
    for pulsed in (0, 0.1, 0.6):
        found = {"other phases": [], "sky": []}
        for seed in range(1, toys + 1):
            with tempfile.TemporaryDirectory() as folder:
                hdus = files.pulsar_hdus(seed, pulsed, psf="king", flux=10)
                path = files.write(Path(folder, "run.fits"), *hdus, *response)
                for name, off_phase, nebula in (("other phases", (0.2, 0.8), 0), ("sky", None, 1)):
                    run = mu.read(path, phase=test_pulsar.PULSE, off_phase=off_phase)
                    flux = mu.integral_flux(run, (200, 20000), files.INDEX)
                    truth = (pulsed + nebula) * test_pulsar.FLUX
                    error = abs(
                        (flux.flux_high if flux.flux < truth else flux.flux_low) - flux.flux
                    )
                    pull = (flux.flux - truth) / error
                    holds = flux.upper_limit >= truth
                    fails = Code.FAILED_CHECK in map(code_of, run.warnings)
                    found[name].append((pull, flux.significance, holds, fails))
        for name, rows in found.items():
            pulls, sigmas, holds, fails = np.transpose(rows)
            print(
                f"| {pulsed / 10:.0%} | {name} | {pulls.mean():+.2f} | {pulls.std():.2f} | "
                f"{np.median(sigmas):.1f} | {holds.mean():.3f} | {fails.mean():.3f} |",
                flush=True,
            )


def make_runs(paths, folder, count):
    """Write copies of the runs on later days, each with its own number and 90% of the events."""
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(1)
    for first, path in enumerate(paths):
        content = bytes(deflate.gzip_decompress(path.read_bytes()))
        with fits.open(io.BytesIO(content)) as hdus:
            response = content[hdus.fileinfo(3)["hdrLoc"] :]
            for number in range(first, count, len(paths)):
                if (target := folder / f"{number:05}.fits.gz").exists():
                    continue
                rows = hdus["EVENTS"].data
                events = fits.BinTableHDU(rows[random.random(len(rows)) < 0.9], hdus[1].header)
                events.header["OBS_ID"], gti = number, hdus["GTI"].copy()
                for table, column in ((events, "TIME"), (gti, "START"), (gti, "STOP")):
                    table.data[column] += number // len(paths) * 86400
                fits.HDUList([fits.PrimaryHDU(), events, gti]).writeto(stream := io.BytesIO())
                target.write_bytes(deflate.gzip_compress(stream.getvalue() + response, 1))


def many_runs(folder, count):
    print("\n| runs | workers | whole process | CPU time | peak memory |\n" + "|---" * 5 + "|")
    names = sorted(map(str, folder.glob("*.fits.gz")))
    for runs, workers in ((8, 1), (count // 10, 1), (count, 1), (count, CORES)):
        script = (
            "import sys, magic_unfold as mu\n"
            f"assert len(mu.read(sys.argv[1:], workers={workers}).runs) == {runs}"
        )
        before = sum(os.times()[2:4])
        seconds, peak = peak_memory([sys.executable, "-c", script, *names[:runs]])
        cpu = sum(os.times()[2:4]) - before
        print(f"| {runs} | {workers} | {seconds:.1f} s | {cpu:.1f} s | {peak / 1e6:.0f} MB |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--toys", type=int, default=400)
    parser.add_argument("--only", nargs="+", metavar="STUDY")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    paths = sorted(REFERENCE.glob(PATTERN))
    with tempfile.TemporaryDirectory() as folder:
        studies = {
            "real": real_runs,
            "layouts": layouts,
            "speed": lambda: speed(paths, Path(folder)),
            "extended": lambda: extended(Path(folder)),
            "shell": lambda: shell(Path(folder)),
            "pulsars": lambda: pulsars(arguments.toys),
        }
        for name in arguments.only or studies:
            studies[name]()
    if arguments.folder:
        make_runs(paths, arguments.folder, arguments.runs)
        many_runs(arguments.folder, arguments.runs)


if __name__ == "__main__":
    main()
