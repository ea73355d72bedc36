"""Gammapy's datasets, in memory and in its own format, against Gammapy's own predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from tests.toys import bin_means


@pytest.fixture
def dataset(gammapy):
    import astropy.units as u
    from astropy.table import Table
    from astropy.time import Time
    from gammapy.data import GTI
    from gammapy.datasets import SpectrumDatasetOnOff
    from gammapy.irf import EDispKernelMap
    from gammapy.maps import MapAxis, RegionGeom
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    est = MapAxis.from_energy_bounds("0.1 TeV", "10 TeV", 10)
    true = MapAxis.from_energy_bounds("0.03 TeV", "30 TeV", 60, name="energy_true")
    geometry = RegionGeom.create("icrs;circle(83.6,22,0.1)", axes=[est])
    made = SpectrumDatasetOnOff.create(geometry, energy_axis_true=true, name="run")
    made.exposure.quantity = np.linspace(1e12, 4e12, 60).reshape(-1, 1, 1) * u.Unit("cm2 s")
    made.edisp = EDispKernelMap.from_gauss(est, true, sigma=0.15, bias=0.05)
    made.mask_safe.data[1:] = True
    made.mask_fit = geometry.energy_mask(energy_max=7 * u.TeV)
    made.acceptance.data[:], made.acceptance_off.data[:] = 1, 3
    made.counts.data[:, 0, 0] = [400, 310, 190, 101, 57, 31, 11, 7, 2, 0]
    made.counts_off.data[:, 0, 0] = [500, 290, 130, 61, 23, 10, 3, 1, 0, 0]
    made.gti = GTI.create([0] * u.s, [3600] * u.s, Time(56000, format="mjd", scale="tt"))
    made.meta_table = Table({"TELESCOP": ["MAGIC"], "OBJECT": ["Crab"]})
    spectrum = PowerLawSpectralModel(amplitude="3e-11 TeV-1 cm-2 s-1", index=2.5)
    made.models = SkyModel(spectrum, name="source")
    return made


@pytest.fixture(params=["memory", "gadf"])
def read(request, tmp_path):
    def read(dataset):
        if request.param == "memory":
            return mu.read(dataset)
        dataset.write(tmp_path / "run.fits.gz", format="gadf", overwrite=True)
        return mu.read(tmp_path / "run.fits.gz")

    return read


def assert_folds_as_gammapy(found, dataset):
    edges = found.true_edges
    photons = bin_means(lambda e: 3e-11 * (e / 1e3) ** -2.5, edges) * np.diff(edges) * 10
    assert_allclose(found.exposure @ photons, dataset.npred_signal().data.ravel(), rtol=1e-4)


@pytest.mark.slow
def test_a_dataset_is_read_whole(dataset, read):
    found = read(dataset)
    assert_folds_as_gammapy(found, dataset)
    assert_array_equal(found.usable, [False, *[True] * 8, False])
    assert_allclose(found.excess, dataset.excess.data.ravel(), atol=1e-4)
    assert (found.name, found.instrument, found.source_name) == ("run", "MAGIC", "Crab")
    assert_allclose((found.gti - 56000) * 86400, [[-66.184, 3600 - 66.184]], atol=1e-4)
    assert found.warnings == ()


def test_a_dispersion_in_migra(dataset):
    from gammapy.irf import EDispMap

    dataset.edisp = EDispMap.from_diagonal_response(dataset.exposure.geom.axes[0])
    dataset.models = dataset.models.copy()
    assert_folds_as_gammapy(mu.read(dataset), dataset)


@pytest.mark.slow
def test_a_dataset_gets_the_checks_of_other_inputs(dataset, read):
    dataset.counts_off.data = dataset.counts_off.data * 0.37
    with pytest.warns(mu.UnfoldWarning, match="OFF counts are whole numbers times 0.37"):
        read(dataset)
    dataset.edisp.edisp_map.data *= 0.05
    with pytest.raises(mu.UnfoldError, match="not normalised"):
        read(dataset)


@pytest.mark.slow
def test_the_files_that_gammapys_makers_leave(gammapy, reference, tmp_path):
    from gammapy.data import Observation
    from gammapy.datasets import Datasets, SpectrumDataset
    from gammapy.makers import ReflectedRegionsBackgroundMaker, SafeMaskMaker, SpectrumDatasetMaker
    from gammapy.maps import MapAxis, RegionGeom
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    est = MapAxis.from_energy_bounds("0.5 TeV", "20 TeV", 8)
    true = MapAxis.from_energy_bounds("0.1 TeV", "60 TeV", 50, name="energy_true")
    geometry, made = RegionGeom.create("icrs;circle(83.633,22.0145,0.11)", axes=[est]), Datasets()
    makers = (
        SpectrumDatasetMaker(["counts", "exposure", "edisp"], containment_correction=True),
        ReflectedRegionsBackgroundMaker(),
        SafeMaskMaker(),
    )
    for number, path in enumerate(sorted((reference / "hess-dl3").rglob("*0235*.fits*"))[:2]):
        run = Observation.read(path)
        dataset = SpectrumDataset.create(geometry, energy_axis_true=true, name=f"run{number}")
        for maker in makers:
            dataset = maker.run(dataset, run)
        made.append(dataset)
    stacked = made.stack_reduce(name="stacked")
    model = PowerLawSpectralModel(amplitude="3e-11 TeV-1 cm-2 s-1", index=2.5)
    for dataset in (*made, stacked):
        path = tmp_path / ("all" if dataset is stacked else "runs") / f"{dataset.name}.fits"
        path.parent.mkdir(exist_ok=True)
        dataset.write(path, format="gadf")
        dataset.models, found = SkyModel(model, name=dataset.name), mu.read(path)
        assert_folds_as_gammapy(found, dataset)
        assert_array_equal(found.usable, dataset.mask_safe.data.ravel())
    (tmp_path / "set").mkdir()
    made.write(tmp_path / "set/datasets.yaml", write_covariance=False)
    for folder in ("runs", "all", "set"):
        found = mu.read(tmp_path / folder)
        assert_allclose(found.excess[found.usable], stacked.excess.data[stacked.mask], atol=1e-2)
