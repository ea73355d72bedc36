"""Small input files of every format, for the recorded cards and command lines."""

import shutil

import hist
import numpy as np
import uproot

import magic_unfold as mu
from tests.forecasting.test_responses import background
from tests.readers.dl3.files import SOURCE, Telescope, write, write_pulsar, write_run
from tests.toys import PROJECT, Toy

GOLDEN = PROJECT / "tests" / "formats" / "format_1"


def write_inputs(folder):
    shutil.copytree(PROJECT / "data" / "tables", folder / "tables")
    for name in ("filled.root", "fit.json"):
        shutil.copy(GOLDEN / name, folder)
    shutil.copy(GOLDEN.with_name("format_2") / "filled.root", folder / "timed.root")
    for name in ("flux_points.ecsv", "flux_points_covariance.ecsv"):
        shutil.copy(GOLDEN.with_name("format_2") / name, folder)
    (folder / "dl3").mkdir()
    write_run(folder / "dl3" / "run.fits", ALT_PNT=70.0)
    write_pulsar(folder / "pulsar" / "run.fits")
    write(folder / "response.fits", *Telescope().hdus(), background("ET"))
    (folder / "targets.csv").write_text(f"name,ra,dec\nCrab,{SOURCE[0]},{SOURCE[1]}\n")
    mu.simulate(folder / "trees", hours=0.1, showers=40_000)
    mu.simulate(folder / "melibea", hours=0.05, showers=40_000, layout="melibea")
    mu.simulate(folder / "wobble", hours=0.2, showers=40_000, layout="wobble")
    toy = Toy(est_edges=np.geomspace(100, 10_000, 11), true_edges=np.geomspace(40, 40_000, 61))
    np.savetxt(folder / "exposure.txt", toy.exposure)
    counts = toy.draw(0)
    rows = np.transpose([toy.est_edges[:-1] / 1e3, toy.est_edges[1:] / 1e3, counts.on, counts.off])
    np.savetxt(folder / "counts.txt", rows, header="e_min e_max on off", comments="")
    _write_histograms(folder / "histograms.root", toy, counts)


def _write_histograms(path, toy, counts):
    def histogram(values, *edges, variances=None):
        """Without titles, so that the card must say what the axes are."""
        axes = [hist.axis.Variable(each, name=f"axis{n}") for n, each in enumerate(edges)]
        made = hist.Hist(*axes, storage=hist.storage.Weight())
        made[...] = np.stack([values, values if variances is None else variances], axis=-1)
        return made

    est, true, seconds = toy.est_edges, toy.true_edges, toy.hours * 3600
    area = toy.exposure.sum(axis=0) / seconds
    with uproot.recreate(path) as file:
        file["on"], file["off"] = histogram(counts.on, est), histogram(counts.off, est)
        file["background"] = histogram(counts.off / 3, est, variances=counts.off / 9)
        file["excess"] = histogram(counts.excess, est, variances=counts.covariance.diagonal())
        file["exposure"] = histogram(toy.exposure, est, true, variances=0 * toy.exposure)
        migration = toy.exposure / toy.exposure.sum(axis=0)
        file["migration"] = histogram(migration.T, true / 1e3, est / 1e3, variances=0 * migration.T)
        file["area"] = histogram(area * 1e4, true, variances=0 * area)
        file["time"] = histogram(np.array([seconds / 3600]), np.radians([15, 25]))
