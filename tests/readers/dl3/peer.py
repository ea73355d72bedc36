"""Gammapy's reduction of DL3 runs, and ours through the reader's own door."""

import warnings
from pathlib import Path

import numpy as np

from magic_unfold.core.parallel.workers import open_workers
from magic_unfold.observation.run import RunRequest
from magic_unfold.readers.dl3.options import DL3Keys
from magic_unfold.readers.dl3.read import read_dl3
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.settings.section import Section


def read(*files, **keys):
    return _read(files, False, **keys).total


def read_runs(*files, **keys):
    return _read(files, True, **keys).each()


def _read(files, keeps_events, time_range=None, skip=False, workers=1, scheduler=None, **keys):
    section = Section({"files": list(map(str, files)), **keys}, "observation", Path(), DL3Keys)
    intervals = None if time_range is None else np.array(time_range, float).reshape(-1, 2)
    with open_workers(workers, scheduler, False) as pool:
        return read_dl3(
            section, Scanner(pool, skip_bad_files=skip), RunRequest(intervals, keeps_events)
        )


def folded(observation, index):
    """Return the counts in each measured bin from a power law of 1e-11 / (TeV cm² s) at 1 TeV."""
    integrals = np.diff((observation.true_edges / 1e3) ** (index + 1)) / (index + 1)
    return observation.exposure @ integrals * 1e-11 * 1e4


def gammapy_datasets(runs, source, est_edges, theta2=None, off_positions=3):
    """Reduce files, or the runs of an indexed folder. Without `theta2` they are point-like."""
    import astropy.units as u
    from astropy.coordinates import SkyCoord
    from gammapy import makers
    from gammapy.data import DataStore, Observation
    from gammapy.datasets import SpectrumDataset
    from gammapy.maps import MapAxis, RegionGeom
    from regions import CircleSkyRegion, PointSkyRegion

    centre = SkyCoord(*source, unit="deg")
    region = CircleSkyRegion(centre, theta2**0.5 * u.deg) if theta2 else PointSkyRegion(centre)
    empty = SpectrumDataset.create(
        RegionGeom.create(region, axes=[MapAxis.from_energy_edges(est_edges / 1e3 * u.TeV)]),
        MapAxis.from_energy_bounds(0.01, 100, 160, unit="TeV", name="energy_true"),
    )
    spectrum = makers.SpectrumDatasetMaker(
        ["counts", "exposure", "edisp"], containment_correction=bool(theta2)
    )
    finder = makers.WobbleRegionsFinder(n_off_regions=off_positions)
    background = makers.ReflectedRegionsBackgroundMaker(region_finder=finder)
    with warnings.catch_warnings(action="ignore"):
        if isinstance(runs, Path):
            runs = DataStore.from_dir(runs).get_observations(required_irf=["aeff", "edisp"])
        else:
            runs = map(Observation.read, runs)
        return [background.run(spectrum.run(empty.copy(), run), run) for run in runs]


def gammapy_extended(paths, source, radius, excluded, est_edges):
    """Reduce files for a circle, with reflected regions outside `excluded` degrees of it."""
    import astropy.units as u
    from astropy.coordinates import SkyCoord
    from gammapy import makers
    from gammapy.data import Observation
    from gammapy.datasets import SpectrumDataset
    from gammapy.maps import MapAxis, RegionGeom, WcsGeom
    from regions import CircleSkyRegion

    centre = SkyCoord(*source, unit="deg")
    axis = MapAxis.from_energy_edges(est_edges / 1e3 * u.TeV)
    empty = SpectrumDataset.create(
        RegionGeom.create(CircleSkyRegion(centre, radius * u.deg), axes=[axis]),
        MapAxis.from_energy_bounds(0.01, 100, 160, unit="TeV", name="energy_true"),
    )
    field = WcsGeom.create(skydir=centre, width=4, binsz=0.02)
    mask = ~field.region_mask([CircleSkyRegion(centre, excluded * u.deg)])
    spectrum = makers.SpectrumDatasetMaker(["counts", "exposure", "edisp"], use_region_center=False)
    background = makers.ReflectedRegionsBackgroundMaker(exclusion_mask=mask)
    with warnings.catch_warnings(action="ignore"):
        runs = map(Observation.read, paths)
        return [background.run(spectrum.run(empty.copy(), run), run) for run in runs]


def gammapy_phased(path, source, est_edges, theta2, on, off):
    """Reduce a run with the background from other phases, each given as a list of intervals."""
    import astropy.units as u
    from astropy.coordinates import SkyCoord
    from gammapy import makers
    from gammapy.data import Observation
    from gammapy.datasets import SpectrumDataset
    from gammapy.maps import MapAxis, RegionGeom
    from regions import CircleSkyRegion

    region = CircleSkyRegion(SkyCoord(*source, unit="deg"), theta2**0.5 * u.deg)
    axis = MapAxis.from_energy_edges(est_edges / 1e3 * u.TeV)
    empty = SpectrumDataset.create(RegionGeom.create(region, axes=[axis]))
    with warnings.catch_warnings(action="ignore"):
        run = Observation.read(path)
        dataset = makers.SpectrumDatasetMaker(["counts", "exposure"]).run(empty, run)
        return makers.PhaseBackgroundMaker(on, off).run(dataset, run)


def gammapy_folded(dataset, index):
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    shape = PowerLawSpectralModel(index=-index, amplitude="1e-11 TeV-1 cm-2 s-1")
    dataset.models = SkyModel(spectral_model=shape, name="source")
    return dataset.npred_signal().data.ravel()
