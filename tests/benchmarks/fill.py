"""Filling from melibea MC beside RDataFrame and beside a bare read, and the memory that it takes.

    python -m tests.benchmarks.fill FOLDER [--showers 3e7] [--no-memory] [--azimuths] [--files 12 1]
        [--like-mars 500] [--cpu]

The files are kept in FOLDER for the next run: about 3 GB. ROOT rewrites them, so that they have
its own baskets and clusters, with MARS's compression. With --azimuths the files have the showers'
directions, as real ones do. We then test whether azimuth matters, and the peer fills it too.

The files of --like-mars have split classes and 650 branches, as MARS writes them. They all hold the
same events, which saves time in writing them. --cpu compares CPU times, for a machine that is busy.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import uproot

import magic_unfold as mu
from magic_unfold.core.parallel.workers import open_workers
from magic_unfold.readers.trees.reader import fast_decompression
from magic_unfold.simulation.events import Generator, Run
from magic_unfold.simulation.melibea_trees import write_mc, write_run
from magic_unfold.simulation.telescope import Telescope, crab
from tests.benchmarks.mars_like import write_like_mars
from tests.benchmarks.timing import cpu_time, peak_memory, side_by_side
from tests.readers.events.files import load_trees, write_trees

CORES = 2
CUTS = "MHadronness.fHadronness < 0.3 && MHillas_1.fSize > 50 && MHillas_2.fSize > 50"
IMPACT_MAX = 300.0
CARD = f"""[[observation]]
format = "melibea"
mc = "{{}}/*.root"
data = "run.root"
cuts = "{CUTS}"
theta2 = 0.02
est_edges = {{{{ min = 80, max = 20000, bins = 16 }}}}
"""
BRANCHES = {
    "OriginalMC": ["MMcEvtBasic_1.fEnergy", "MMcEvtBasic_1.fTelescopeTheta"],
    "Events": [
        *("MEnergyEst.fEnergy", "MHadronness.fHadronness", "MHillas_1.fSize", "MHillas_2.fSize"),
        *("MStereoParDisp.fDirectionX", "MStereoParDisp.fDirectionY", "MStereoParDisp.fValid"),
        *("MSrcPosCam_1.fX", "MSrcPosCam_1.fY", "MMcEvt_1.fEnergy", "MMcEvt_1.fTelescopeTheta"),
    ],
}


def write_file(job):
    import ROOT

    path, showers, seed, azimuths = job
    draft = path.with_suffix(".draft")
    generator = Generator(showers, energy_range=(20, 8e4), impact_max=IMPACT_MAX)
    telescope = Telescope(plateau=1.8e5, azimuth_loss=0, field_width=np.inf)
    rng = np.random.default_rng(seed)
    write_mc(draft, telescope, generator, rng, (0.4, 0.4) if azimuths else None)
    with ROOT.TFile(str(draft)) as source, ROOT.TFile(str(path), "RECREATE", "", 101) as target:
        for name in ("Events", "OriginalMC", "RunHeaders"):
            target.cd()
            copy = source[name].CloneTree(0)
            for branch in copy.GetListOfBranches():
                branch.SetCompressionSettings(101)
            copy.SetAutoFlush(-30_000_000)
            copy.CopyEntries(source[name])
            copy.Write("", ROOT.TObject.kOverwrite)
    draft.unlink()


def write_data(path, azimuths):
    """Write a short run that crosses all zenith angles, and the eastern azimuths."""
    write_run(path, Telescope(), crab, Run((5.0, 50.0), 300), 0, np.random.default_rng(0))
    if azimuths:
        events = load_trees(path)["Events"]
        events["MPointingPos_1.fAz"] = 180 - 2 * events["MPointingPos_1.fZd"]
        write_trees(path, {"Events": events})


def prepare(folder, showers, files, azimuths=False, like_mars=False):
    """Return a card and its MC files, writing them if they are not there."""
    folder = folder / "azimuths" if azimuths else folder
    name = f"{showers}_in_{files}" + "_like_mars" * like_mars
    paths, card = [folder / name / f"{n:04}.root" for n in range(files)], folder / f"{name}.toml"
    if not (folder / "run.root").exists():
        write_data(folder / "run.root", azimuths)
    if like_mars and not card.exists():
        write_file((flat := folder / name / "flat", showers // files, 0, azimuths))
        write_like_mars(flat, paths)
        card.write_text(CARD.format(name))
    if not card.exists():
        with open_workers(CORES) as pool:
            jobs = [(path, showers // files, n, azimuths) for n, path in enumerate(paths)]
            list(pool.map(write_file, jobs, name))
        card.write_text(CARD.format(name))
    return card, paths


def with_rdataframe(paths, observation, azimuths=False):
    """Return the selected events [est, true, zenith] and the generated showers [true, zenith]."""
    import ROOT

    est, true, zenith = observation.est_edges, observation.true_edges, observation.zenith.edges
    axes = lambda *all_edges: [x for edges in all_edges for x in (len(edges) - 1, edges)]  # noqa: E731
    names = [str(path) for path in paths]
    offset = "(double(MStereoParDisp.fDirection{0}) - MSrcPosCam_1.f{0} * (180 / M_PI / 17000))"
    events = (
        ROOT.RDataFrame("Events", names)
        .Filter(f"MEnergyEst.fEnergy > 0 && MStereoParDisp.fValid > 0 && {CUTS}")
        .Define("dx", offset.format("X"))
        .Define("dy", offset.format("Y"))
        .Filter("dx * dx + dy * dy < 0.02")
        .Define("zd", "MMcEvt_1.fTelescopeTheta * (180 / M_PI)")
    )
    showers = ROOT.RDataFrame("OriginalMC", names).Define(
        "zd", "MMcEvtBasic_1.fTelescopeTheta * (180 / M_PI)"
    )
    energies, energy = ("MEnergyEst.fEnergy", "MMcEvt_1.fEnergy"), "MMcEvtBasic_1.fEnergy"
    selected = events.Histo3D(("s", "", *axes(est, true, zenith)), *energies, "zd")
    generated = showers.Histo2D(("g", "", *axes(true, zenith)), energy, "zd")
    wanted = [selected, generated]
    if azimuths:
        azimuth, bins = "fmod(533 - {}.fTelescopePhi * (180 / M_PI), 360)", np.linspace(0, 360, 13)
        events = events.Define("az", azimuth.format("MMcEvt_1"))
        showers = showers.Define("az", azimuth.format("MMcEvtBasic_1"))
        wanted.append(events.Histo3D(("sa", "", *axes(est, true, bins)), *energies, "az"))
        wanted.append(showers.Histo2D(("ga", "", *axes(zenith, bins)), "zd", "az"))
    ROOT.RDF.RunGraphs(wanted)

    def contents(histogram, *all_edges):
        shape = [len(edges) + 1 for edges in all_edges[::-1]]
        flat = np.frombuffer(histogram.GetArray(), float, int(np.prod(shape))).copy()
        return flat.reshape(shape).T[(slice(1, -1),) * len(shape)]

    return contents(selected, est, true, zenith), contents(generated, true, zenith)


def read_only(threads, fast, path):
    def read():
        with uproot.open(path, array_cache=None) as file:
            for tree, names in BRANCHES.items():
                for _ in file[tree].iterate(
                    filter_name=names,
                    library="np",
                    step_size="50 MB",
                    decompression_executor=threads,
                ):
                    pass

    if not fast:
        return read()
    with fast_decompression():
        return read()


def bare_read(paths, fast=False):
    """Read the same branches on both cores: threads for a few files, processes for many."""
    if len(paths) < 100:
        with ThreadPoolExecutor(CORES) as threads:
            return [read_only(threads, fast, path) for path in paths]
    with open_workers(CORES) as pool:
        return list(pool.map(partial(read_only, None, fast), paths, "reading"))


def compare(card, paths, azimuths, clock):
    observation = mu.read(card, workers=CORES)
    selected, generated = with_rdataframe(paths, observation)
    area, variance = observation.zenith.area, observation.zenith.variance
    # A cell without showers has its neighbour's area.
    filled, disc = (area > 0) & (generated > 0), np.pi * IMPACT_MAX**2
    # With unit weights, the area and its variance give both counts back.
    assert np.array_equal(filled, selected > 0)
    assert np.array_equal((area[filled] ** 2 / variance[filled]).round(), selected[filled])
    showers = np.broadcast_to(generated, area.shape)[filled]
    assert np.array_equal((disc * area[filled] / variance[filled]).round(), showers)
    works = [
        lambda: mu.read(card, workers=CORES),
        lambda: with_rdataframe(paths, observation, azimuths),
    ]
    if "like_mars" not in card.name:  # there a bare read would parse every branch, for minutes
        works += [lambda: bare_read(paths), lambda: bare_read(paths, fast=True)]
    ours, root, *bare = side_by_side(*works, rounds=3, clock=clock)
    over_bare = " | ".join([f"{ours / each:.2f}" for each in bare] or "--")
    print(
        f"| {card.stem} | {ours:.2f} s | {root:.2f} s | {root / ours:.2f} | {over_bare} |",
        flush=True,
    )


def fill_process(card):
    """Return the time and the peak resident memory of `fill`, its workers included."""
    output = card.with_suffix(".filled.root")
    command = [sys.executable, "-m", "magic_unfold", "fill", str(card), "-o", str(output)]
    return peak_memory([*command, "--workers", str(CORES)])


def main():
    import ROOT

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--showers", type=float, default=3e7)
    parser.add_argument("--no-memory", action="store_true")
    parser.add_argument("--azimuths", action="store_true")
    parser.add_argument("--files", type=int, nargs="*", default=[1, 12, 500])
    parser.add_argument("--like-mars", type=int, nargs="*", default=[500])
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    files = partial(prepare, arguments.folder, azimuths=arguments.azimuths)
    layouts = [files(int(arguments.showers), count) for count in arguments.files]
    layouts += [files(int(arguments.showers), n, like_mars=True) for n in arguments.like_mars]
    sizes = [] if arguments.no_memory else [10**7, 3 * 10**7, 10**8]
    cards = [files(size, 1)[0] for size in sizes]
    ROOT.EnableImplicitMT(CORES)
    print("| files | ours | RDataFrame | times as fast | ours / bare read | ... with libdeflate |")
    print("|---|---|---|---|---|---|")
    for card, paths in layouts:
        compare(card, paths, arguments.azimuths, cpu_time if arguments.cpu else time.perf_counter)
    print("\n| showers | whole process | peak memory |\n|---|---|---|")
    for size, card in zip(sizes, cards, strict=True):
        seconds, peak = fill_process(card)
        print(f"| {size:.0e} | {seconds:.1f} s | {peak / 1e6:.0f} MB |")


if __name__ == "__main__":
    main()
