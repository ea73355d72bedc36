"""Writes one small file of every kind, in today's format. Do that once, when the format is raised.

python -m tests.promises.golden tests/formats/format_N
"""

import json
import shutil
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import magic_unfold as mu
from magic_unfold.core.warning_codes import Code, Coded
from magic_unfold.observation.event_histograms import EventHistograms
from magic_unfold.observation.held_back import Reason, hold_back
from magic_unfold.observation.nuisance import Nuisance
from magic_unfold.observation.theta2 import THETA2_EDGES, Theta2
from magic_unfold.simulation.telescope import crab
from tests.readers.dl3.files import SOURCE, write_pulsar, write_run
from tests.toys import Toy

TOY = Toy(hours=2, est_edges=np.geomspace(100, 10_000, 11), true_edges=np.geomspace(40, 2e4, 25))
EDGES = [200, 500, 1500, 5000]
ATTENUATION = ([10, 1e3, 1e5], [1, 0.8, 0.3])
NOWHERE = "/golden"  # in every path, in place of the folder in which the files were made
WEIGHTS = [1, 3]  # of the two runs of `flare`, as their fluxes are
WARNING = Coded("A warning with a code.", Code.OUTSIDE_RADIUS)
# What is kept of the output folders. Their other files are of kinds that stand beside them.
IN_FOLDERS = (
    *("run/result.json", "run/repeat.toml"),
    *("curve_*/light_curve*.json", "curve_*/repeat_light_curve.toml"),
    *(f"survey/survey.{ending}" for ending in ("json", "ecsv", "fits", "csv", "tex")),
    "survey/*/result.json",
)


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


def flare():
    """Return two runs with unlike responses, between which the flux triples."""
    return [TOY.draw(3), replace(TOY, dnde=lambda e: 3 * crab(e), zenith=45).draw(5)]


def without_paths(observation, scratch):
    """Return an observation that does not say where it was read. A ROOT file cannot be edited."""

    def moved(values):
        return tuple(json.loads(json.dumps(values).replace(str(scratch), NOWHERE)))

    readings = tuple(
        replace(each, tables=moved(each.tables), inputs=moved(each.inputs))
        for each in observation.origin._readings
    )
    origin = replace(observation.origin, files=(), selection={}, _readings=readings)
    parts = tuple(without_paths(each, scratch) for each in observation.parts)
    return replace(observation, origin=origin, parts=parts)


def from_events(scratch):
    """Return a pulsar's DL3 run and two melibea runs."""
    write_pulsar(scratch / "pulsar.fits")
    mu.simulate(scratch, hours=0.1, showers=40_000, layout="melibea")
    (scratch / "few.toml").write_text(
        '[[observation]]\nformat = "melibea"\nmc = "GA_*.root"\ndata = "run*.root"\n'
        "hadronness = 0.3\ntheta2 = 0.02\nest_edges = { min = 200, max = 5000, bins = 4 }\n"
        "true_edges = { min = 50, max = 20000, bins = 26 }\n"
    )
    pulsar = mu.read(scratch / "pulsar.fits", phase=(0.9, 0.1), off_phase=(0.3, 0.7), workers=1)
    melibea = mu.read(scratch / "few.toml", workers=1)
    return without_paths(pulsar, scratch), without_paths(melibea, scratch)


def write_folders(folder, scratch):
    """Write the output folders, after `from_events`.

    That of `run` is made from the golden OGIP files beside it, so that its card can be repeated.
    """
    for path in folder.glob("ogip[._]*"):
        shutil.copy(path, scratch)
    few = {"methods": [], "true_edges": EDGES, "plots": False, "workers": 1}
    settings = {"est_range": (250, None), "model": "power-law", "spectrum": -2.2}
    mu.run(scratch / "ogip.pha", output=scratch / "run", **settings, **few)

    for number, flux in ((1, 1.0), (2, 2.0)):
        write_run(scratch / "dl3" / f"{number}.fits", number=number, flux=flux)
    card = scratch / "dl3.toml"
    card.write_text(
        '[[observation]]\nformat = "dl3"\nfiles = "dl3"\nest_edges = [300, 700, 2000, 6000]\n'
    )
    mu.save(mu.light_curve(card, "10 min", above=400, workers=1), scratch / "curve_dl3")
    melibea = mu.light_curve(scratch / "few.toml", "1 min", profile="exponential", workers=1)
    mu.save(melibea, scratch / "curve_melibea")
    targets = {"Crab & co": SOURCE, "Unseen": (10.0, -40.0)}
    mu.survey(card, targets, scratch / "survey", run_numbers=[1], **few)

    for path in (path for pattern in IN_FOLDERS for path in scratch.glob(pattern)):
        kept = folder / path.relative_to(scratch)
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_bytes(path.read_bytes().replace(bytes(scratch), NOWHERE.encode()))


def write(folder, scratch):
    observation, one = mu.combine([run(0, "A"), run(1, "A"), run(2, "B")]), TOY.draw(3)
    uncertain = {"attenuation": ATTENUATION, "nuisance": {"background": 0.01}}
    result = mu.compare(
        observation, methods=["bertero"], true_edges=EDGES, minos=True, mc_errors=True, **uncertain
    )
    # The last bin lies beyond the response, so that its limit is infinite.
    spectrum = mu.unfold(observation, true_edges=[*EDGES, 2e4, 5e4], **uncertain)
    default = mu.unfold(one)
    curve = mu.light_curve(observation, energy_range=(300, None), free_index=True)
    pulsar, melibea = from_events(scratch)
    points = default.to_table()
    points["grade"] = 1.0  # a column that is not read, of which the points keep a doubt
    outside = {"points": points, "priors": {"a": (-2.4, 0.2)}}
    no_source = mu.compare(replace(TOY, dnde=lambda e: 0 * e).draw(1))
    varying, stack = mu.combine(flare()), mu.combine(flare(), stack=True)
    weighted = mu.combine(flare(), weights=WEIGHTS, stack=True)
    weighted = hold_back(weighted, TOY.est_edges[1:] < 200, Reason.THRESHOLD)
    excess = np.append(one.excess[:-1], 0)  # the last bin is empty, and has no error
    errors = np.sqrt(np.append(one.covariance.diagonal()[:-1], 0))
    net = mu.Observation.from_excess(
        excess, errors, exposure=TOY.exposure, est_edges=TOY.est_edges, true_edges=TOY.true_edges
    )
    plan = mu.forecast(one, crab=0.1, time="10 h", methods=[], true_edges=EDGES)
    values = {
        "result.json result.root": result,
        "result_no_source.json": no_source,
        "result_varying.json": mu.compare(varying, methods=[], systematics={"area": 0.1}),
        "filled.root": observation,
        "filled_pulsar.root": pulsar,
        "filled_melibea.root": melibea,
        "filled_stack.root stack.pha": stack,
        "filled_weighted.root": replace(weighted, warnings=(WARNING, "One without.")),
        "ogip.pha": one,
        "net.pha": net,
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
        "light_curve.tex": curve,
        "profile_fit.json": curve.fit("exponential"),
        "forecast.json sensitivity.ecsv sensitivity.fits sensitivity.csv": plan,
        "side_by_side.ecsv side_by_side.fits side_by_side.csv side_by_side.tex": {
            "result": result,
            "result_no_source": no_source,
            "fit": result.forward,
            "integral_flux": result.integral_flux,
        },
    }
    folder.mkdir()
    for names, value in values.items():
        for name in names.split():
            mu.save(value, folder / name)
    write_folders(folder, scratch)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    with tempfile.TemporaryDirectory() as name:
        write(Path(sys.argv[1]), Path(name).resolve())
