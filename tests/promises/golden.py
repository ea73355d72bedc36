"""Writes one small file of every kind, in today's format. Do that once, when the format is raised.

python -m tests.promises.golden tests/formats/format_N
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import magic_unfold as mu
from magic_unfold.observation.event_histograms import EventHistograms
from magic_unfold.observation.nuisance import Nuisance
from magic_unfold.observation.theta2 import THETA2_EDGES, Theta2
from magic_unfold.simulation.telescope import crab
from tests.readers.dl3.files import write_pulsar
from tests.toys import Toy

TOY = Toy(hours=2, est_edges=np.geomspace(100, 10_000, 11), true_edges=np.geomspace(40, 2e4, 25))
EDGES = [200, 500, 1500, 5000]
ATTENUATION = ([10, 1e3, 1e5], [1, 0.8, 0.3])


def run(number, instrument):
    """Return a run with every optional field. It comes from no file, so it holds no path."""
    made = TOY.draw(number, exposure_variance=(TOY.exposure / 30) ** 2, name=f"run {number}")
    on, off = np.random.default_rng(number).poisson(2, (2, 10, len(THETA2_EDGES) - 1))
    return replace(
        made,
        instrument=instrument,
        source_name="Crab Nebula",
        gti=60_000 + number + np.array([[0, 0.04], [0.05, 0.1]]),
        _histograms=EventHistograms(Theta2.from_counts(on, off, 1 / 3, np.full(10, 0.02))),
        nuisance=(Nuisance("area", 0.1, instrument),),
        origin=replace(made.origin, notes=("A note.",)),
    )


def from_events():
    """Return a pulsar's DL3 run and two melibea runs, without the paths that they came from."""

    def without_paths(each):
        origin = replace(each.origin, files=(), selection={})
        return replace(each, origin=origin, parts=tuple(map(without_paths, each.parts)))

    with tempfile.TemporaryDirectory() as name:
        folder, bins = Path(name), "est_edges = { min = 200, max = 5000, bins = 4 }\n"
        write_pulsar(folder / "run.fits")
        mu.simulate(folder, hours=0.1, showers=40_000, layout="melibea")
        (folder / "few.toml").write_text(
            '[[observation]]\nformat = "melibea"\nmc = "GA_*.root"\ndata = "run*.root"\n'
            f"hadronness = 0.3\ntheta2 = 0.02\n{bins}"
            "true_edges = { min = 50, max = 20000, bins = 26 }\n"
        )
        pulsar = mu.read(folder / "run.fits", phase=(0.9, 0.1), off_phase=(0.3, 0.7), workers=1)
        return without_paths(pulsar), without_paths(mu.read(folder / "few.toml", workers=1))


def write(folder):
    observation, one = mu.combine([run(0, "A"), run(1, "A"), run(2, "B")]), TOY.draw(3)
    uncertain = {"attenuation": ATTENUATION, "nuisance": {"background": 0.01}}
    result = mu.compare(
        observation, methods=["bertero"], true_edges=EDGES, minos=True, mc_errors=True, **uncertain
    )
    # The last bin lies beyond the response, so that its limit is infinite.
    spectrum = mu.unfold(observation, true_edges=[*EDGES, 2e4, 5e4], **uncertain)
    default = mu.unfold(one)
    curve = mu.light_curve(observation, energy_range=(300, None), free_index=True)
    flare = mu.combine([one, replace(TOY, dnde=lambda e: 3 * crab(e), zenith=45).draw(5)])
    pulsar, melibea = from_events()
    outside = {"points": default.to_table(), "priors": {"a": (-2.4, 0.2)}}
    values = {
        "result.json result.root": result,
        "result_no_source.json": mu.compare(replace(TOY, dnde=lambda e: 0 * e).draw(1)),
        "result_varying.json": mu.compare(flare, methods=[], systematics={"area": 0.1}),
        "result_pulsar.json": mu.compare(pulsar, methods=[], true_edges=EDGES[1:]),
        "filled.root": observation,
        "filled_pulsar.root": pulsar,
        "filled_melibea.root": melibea,
        "ogip.pha": one,
        "spectrum.json spectrum.root flux_points.ecsv flux_points.fits": spectrum,
        "journal.csv journal.tex spectrum_default.json": default,
        "flux_points_intrinsic.ecsv flux_points_intrinsic.fits": spectrum.intrinsic,
        "fit.json fit.tex": result.forward,
        "fit_outside.json": mu.forward(
            TOY.draw(4), "log-parabola", redshift=0.03, nuisance={"ebl_scale": 0.3}, **outside
        ),
        "solution.json": result.methods["bertero"].solution,
        "closure.json": mu.closure(one, toys=2, workers=1, methods=[], true_edges=EDGES),
        "integral_flux.json": result.integral_flux,
        "light_curve.json light_curve.ecsv light_curve.fits light_curve.csv": curve,
    }
    folder.mkdir()
    for names, value in values.items():
        for name in names.split():
            mu.save(value, folder / name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    write(Path(sys.argv[1]))
