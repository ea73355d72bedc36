"""A survey of simulated empty fields: its speed beside Gammapy, and time and memory by its size.

    python -m tests.benchmarks.survey FOLDER [--only speed sizes] [--targets 30 300]

The runs are made in FOLDER and kept: 2.4 MB a target. Each target has H.E.S.S.'s four runs on the
Crab Nebula, moved in RA, with every event turned about the pointing by a random angle.
"""

import argparse
import io
import os
import sys
import tempfile
import warnings
from collections import defaultdict
from functools import partial
from itertools import chain
from pathlib import Path

import deflate
import numpy as np
from astropy.io import fits

import magic_unfold as mu
from magic_unfold.readers.dl3.field import Field
from tests.benchmarks.timing import cpu_time, peak_memory, side_by_side
from tests.readers.dl3.peer import gammapy_datasets
from tests.toys import REFERENCE

STEP = 0.9  # degrees of RA between targets
SETTINGS = {"above": 1000, "theta2": 0.0121}
TIMED_TARGETS = 12  # enough for a survey to start its workers
SLOW_TARGETS = 2  # for Gammapy, and for the plots


def make_archive(folder, targets):
    """Write the runs that are not yet there, and return those of each target."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [[folder / f"{n:04}_{k}.fits.gz" for k in range(4)] for n in range(targets)]
    for k, original in enumerate(sorted(REFERENCE.glob("hess-dl3/*_0235*"))):
        content = bytes(deflate.gzip_decompress(original.read_bytes()))
        with fits.open(io.BytesIO(content)) as hdus:
            events, rest = hdus["EVENTS"], content[hdus.fileinfo(2)["hdrLoc"] :]
            header = events.header.copy()
            pointing, source = ((header[f"RA_{x}"], header[f"DEC_{x}"]) for x in ("PNT", "OBJ"))
            offset = np.radians(
                Field(pointing, source).polar(events.data["RA"], events.data["DEC"])[0]
            )
            for number in range(targets):
                if paths[number][k].exists():
                    continue
                turn = np.random.default_rng([number, k]).uniform(0, 2 * np.pi, len(offset))
                ra, dec = moved(*np.radians(pointing), offset, turn)
                events.data["RA"], events.data["DEC"] = (ra + number * STEP) % 360, dec
                for key in ("RA_PNT", "RA_OBJ"):
                    events.header[key] = (header[key] + number * STEP) % 360
                events.header.update(OBJECT=f"Field {number}", OBS_ID=4 * number + k + 1)
                fits.HDUList([fits.PrimaryHDU(), events]).writeto(stream := io.BytesIO())
                paths[number][k].write_bytes(deflate.gzip_compress(stream.getvalue() + rest, 1))
    return paths


def moved(ra, dec, offset, turn):
    """Return the directions in degrees at some offsets and position angles, all in radians."""
    sine = np.sin(dec) * np.cos(offset) + np.cos(dec) * np.sin(offset) * np.cos(turn)
    east = np.sin(turn) * np.sin(offset) * np.cos(dec)
    return np.degrees([ra + np.arctan2(east, np.cos(offset) - np.sin(dec) * sine), np.arcsin(sine)])


def gammapy_limits(paths, source, result, differential):
    """Reduce and stack a target's runs. Return the limit on its flux, after any on its bins."""
    import astropy.units as u
    from gammapy.datasets import Datasets
    from gammapy.estimators import FluxPointsEstimator
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    observation = result.observation
    datasets = gammapy_datasets(paths, source, observation.est_edges, SETTINGS["theta2"])
    for dataset, run in zip(datasets, observation.runs, strict=True):
        dataset.mask_safe.data = run.usable.reshape(-1, 1, 1)
    stack = Datasets(datasets).stack_reduce()
    stack.models = [SkyModel(PowerLawSpectralModel(index=2.6), name="target")]

    def limits(edges):
        options = {"selection_optional": ["ul"], "n_sigma_ul": 1.96}
        return FluxPointsEstimator(energy_edges=np.array(edges) * u.GeV, **options).run([stack])

    if differential:
        limits(result.spectrum.edges)
    return limits(result.integral_flux.energy_range).flux_ul.quantity.to_value("cm-2 s-1").item()


def speed(paths):
    """Compare the time for a target, with everything loaded and the workers started.

    The like work is ours in memory and Gammapy's with the bins' limits: both reduce the runs, give
    the limits on the integral flux and in the same bins, and write nothing. Gammapy runs in one
    process, as it does by default. Two workers can only be judged by the wall clock.
    """
    survey = mu.survey([*chain(*paths[:SLOW_TARGETS])], workers=1, **SETTINGS)
    table, found, cpu = survey.to_table(), [], defaultdict(list)

    def ours(targets, workers=1, writes=False, plots=False):
        with tempfile.TemporaryDirectory() as folder:
            files, output = [*chain(*paths[:targets])], folder if writes else None
            mu.survey(files, None, output, plots=plots, workers=workers, **SETTINGS).to_table()

    def theirs(targets, differential):
        found[:] = [
            gammapy_limits(own, (row["ra"], row["dec"]), survey.results[row["name"]], differential)
            for own, row in zip(paths[:targets], table, strict=True)
        ]

    def timed(name):
        work, targets = works[name]
        start = cpu_time()
        work(targets)
        cpu[name].append((cpu_time() - start) / targets)

    works = {
        "Gammapy, all limits": (partial(theirs, differential=True), SLOW_TARGETS),
        "Gammapy, integral limit": (partial(theirs, differential=False), SLOW_TARGETS),
        "in memory": (ours, TIMED_TARGETS),
        "in memory, two workers": (partial(ours, workers=2), TIMED_TARGETS),
        "with folders": (partial(ours, writes=True), TIMED_TARGETS),
        "with folders, two workers": (partial(ours, workers=2, writes=True), TIMED_TARGETS),
        "with plots too": (partial(ours, writes=True, plots=True), SLOW_TARGETS),
    }
    wall = np.array(side_by_side(*(partial(timed, name) for name in works), rounds=1))
    wall /= [targets for _, targets in works.values()]
    busy = np.array([np.median(cpu[name][1:]) for name in works])  # the first call warms up
    print(f"Gammapy's limits over ours: {np.round(found / table['upper_limit'].value, 3)}")
    print("\n| work | CPU time | times as fast | wall clock | times as fast |\n" + "|---" * 5 + "|")
    for name, *seconds in zip(works, busy, wall, strict=True):
        pairs = zip(seconds, (busy[0], wall[0]), strict=True)
        print(f"| {name} |", *(f"{own:.3f} s | {peer / own:.1f} |" for own, peer in pairs))


def sizes(paths, counts, workers):
    print(
        "\n| targets | whole process | CPU time | peak memory | mean | width |\n" + "|---" * 6 + "|"
    )
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            files = [str(path) for own in paths[:count] for path in own]
            flags = ["-o", folder, "--no-plots", "--workers", str(workers), "--above", "1TeV"]
            before = sum(os.times()[2:4])
            seconds, peak = peak_memory(
                [sys.executable, "-m", "magic_unfold", "survey", *files, *flags]
            )
            cpu, sigmas = sum(os.times()[2:4]) - before, mu.load(folder).to_table()["li_ma"]
            spread = f"{sigmas.mean():+.2f} | {sigmas.std(ddof=1):.2f}"
            print(
                f"| {count} | {seconds:.1f} s | {cpu:.1f} s | {peak / 1e6:.0f} MB | {spread} |",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*", default=["speed", "sizes"])
    parser.add_argument("--targets", nargs="+", type=int, default=[30, 300])
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    paths = make_archive(arguments.folder, max(*arguments.targets, TIMED_TARGETS))
    if "speed" in arguments.only:
        speed(paths[:TIMED_TARGETS])
    if "sizes" in arguments.only:
        sizes(paths, arguments.targets, arguments.workers)


if __name__ == "__main__":
    main()
