"""The OGIP files that we write, read by Gammapy and by ourselves."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.observation.effective_counts import from_background
from tests.toys import PROJECT, Toy

TOY = Toy()
RESPONSE = {"exposure": TOY.exposure, "est_edges": TOY.est_edges, "true_edges": TOY.true_edges}


def saved(observation, folder):
    mu.save(observation, folder / "crab.pha")
    return mu.read(folder / "crab.pha")


def assert_same(found, given):
    assert_array_equal(found.usable, given.usable)
    for name in ("est_edges", "true_edges", "exposure"):
        assert_allclose(getattr(found, name), getattr(given, name), 1e-12, err_msg=name)
    assert_allclose(found.excess[found.usable], given.excess[given.usable], 1e-9, 1e-9)


def two_runs():
    first = TOY.draw(1, usable=np.arange(24) > 1, gti=[[56000.0, 56000.2]], instrument="MAGIC")
    other = Toy(hours=2, zenith=45, alpha=0.2)
    second = other.draw(2, usable=np.arange(24) > 4, gti=[[56001.0, 56001.1]], instrument="MAGIC")
    return mu.combine([first, second])


def test_runs_come_back_as_their_sum(tmp_path):
    given = two_runs()
    found = saved(given, tmp_path)
    names = {each.name for each in tmp_path.iterdir()}
    assert names == {"crab.pha", "crab_bkg.pha", "crab.arf", "crab.rmf"}
    assert_same(found, given)
    assert_array_equal([found.on, found.off], [given.on, given.off])
    assert_allclose(found.gti, given.gti, 0, 1e-9)
    assert (found.effective_time, found.instrument, found.warnings) == (7 * 3600, "MAGIC", ())
    assert_same(mu.read(tmp_path), given)
    for name in names:
        with fits.open(tmp_path / name) as hdus:
            hdus.verify("exception")


def test_fill_writes_ogip_by_its_ending(tmp_path):
    mu.save(given := TOY.draw(1), tmp_path / "data.root")
    assert not main(["fill", str(tmp_path / "data.root"), "-o", str(tmp_path / "crab.pha")])
    assert_same(mu.read(tmp_path / "crab.pha"), given)
    assert (tmp_path / "crab.rmf").exists()


def test_an_excess_is_a_net_spectrum(tmp_path):
    drawn = TOY.draw(1)
    given = mu.Observation.from_excess(drawn.excess, drawn.covariance * 1.3, **RESPONSE)
    with pytest.warns(mu.UnfoldWarning) as said:
        found = saved(given, tmp_path)
    assert ["Gammapy needs" in str(each.message) for each in said] == [True, False]
    assert_same(found, given)
    assert_allclose(found.covariance, given.covariance)
    assert found.on is None
    assert found.effective_time is None


def test_a_background_with_gaussian_errors_keeps_them(tmp_path):
    given = from_background(TOY.draw(1).on, TOY.background, 0.41 * TOY.background, **RESPONSE)
    found = saved(given, tmp_path)
    assert_same(found, given)
    assert_allclose([found.off, found.alpha], [given.off, given.alpha], 1e-4)


def test_several_instruments_are_added_with_a_warning(tmp_path):
    runs = [TOY.draw(seed, instrument=name) for seed, name in enumerate(["MAGIC", "Čerenkov"])]
    with pytest.warns(mu.UnfoldWarning, match="several instruments"):
        mu.save(mu.combine(runs), tmp_path / "both.pha")


def test_what_cannot_be_written_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    first = saved(TOY.draw(1), tmp_path)
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    with pytest.raises(mu.UnfoldError, match="is an input"):
        mu.save(first, tmp_path / "crab.PHA")  # its ARF would be that of the input
    with pytest.raises(mu.UnfoldError, match="ASCII"):
        mu.save(first, tmp_path / "krebs_ä.pha")
    correlated = mu.Observation.from_excess(TOY.signal, np.diag(TOY.signal) + 1, **RESPONSE)
    with pytest.raises(mu.UnfoldError, match="correlate"):
        mu.save(correlated, tmp_path / "crab.pha")
    write = fits.HDUList.writeto

    def fill_the_disk(hdus, path):
        if path.suffix == ".rmf":
            raise OSError(28, "No space left on device")
        write(hdus, path)

    monkeypatch.setattr(fits.HDUList, "writeto", fill_the_disk)
    with pytest.raises(mu.UnfoldError, match="No space"):
        mu.save(TOY.draw(2), tmp_path / "crab.pha")
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize("source", ["runs", "melibea"])
def test_gammapy_fits_our_files_to_our_values(tmp_path, gammapy, source):
    from gammapy.datasets import SpectrumDatasetOnOff
    from gammapy.modeling import Fit
    from gammapy.modeling.models import LogParabolaSpectralModel, SkyModel

    given = two_runs() if source == "runs" else mu.read(PROJECT / "data/crab", workers=1)
    mu.save(given, tmp_path / "crab.pha")
    dataset = SpectrumDatasetOnOff.read(tmp_path / "crab.pha")
    model = LogParabolaSpectralModel(amplitude="3e-11 TeV-1 cm-2 s-1", reference="1 TeV", beta=0.1)
    dataset.models = SkyModel(model, name="crab")
    result = Fit().run(dataset)
    ours = mu.forward(mu.combine([given], stack=True), e0=1000, statistic="poisson")
    for name, theirs, factor in (
        ("f0", "amplitude", 1),
        ("a", "alpha", -1),
        ("b", "beta", -np.log(10)),
    ):
        found, error = getattr(model, theirs), ours.errors[name]
        assert found.value * factor == pytest.approx(ours.values[name], abs=0.1 * error)
        assert found.error * abs(factor) / error == pytest.approx(1, abs=0.03)
    assert result.total_stat == pytest.approx(ours.stat, abs=0.1)
    if given.gti is not None:
        assert dataset.gti.time_start[0].utc.mjd == pytest.approx(given.gti[0, 0], abs=1e-8)


def test_the_empty_channels_of_a_net_spectrum_are_bad_for_others_alone(tmp_path):
    drawn, channel = TOY.draw(1), np.arange(24)
    is_filled = channel < 21
    excess, variance = drawn.excess * is_filled, (drawn.on + 1) * is_filled
    given = mu.Observation.from_excess(excess, variance, usable=channel > 0, **RESPONSE)
    with pytest.warns(mu.UnfoldWarning):
        found = saved(given, tmp_path)
    assert fits.getdata(tmp_path / "crab.pha")["QUALITY"].tolist() == [5] + [0] * 20 + [1] * 3
    assert_same(found, given)
    assert not found.origin.notes


@pytest.mark.slow
@pytest.mark.parametrize("source", ["toys", "untimed", "dl3"])
def test_what_a_gammapy_user_does_next(tmp_path, gammapy, reference, source):
    import matplotlib.pyplot as plt
    from astropy import units as u
    from gammapy.datasets import Datasets, SpectrumDatasetOnOff
    from gammapy.estimators import FluxPointsEstimator
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    given = {
        "toys": two_runs,
        "untimed": lambda: mu.combine([TOY.draw(1), TOY.draw(2)]),
        "dl3": lambda: mu.read(reference / "magic-crab-dl3", workers=1),
    }[source]()
    for number, run in enumerate(given.runs):
        mu.save(run, tmp_path / f"run{number}.pha")
    datasets = Datasets([SpectrumDatasetOnOff.read(tmp_path / f"run{n}.pha") for n in (0, 1)])
    shape = PowerLawSpectralModel(index=2.5, amplitude="3e-11 TeV-1 cm-2 s-1")
    datasets.models = [SkyModel(shape, name="crab")]

    total = datasets.info_table(cumulative=True)[-1]
    assert total["counts"] == given.on[given.usable].sum()
    assert total["excess"] == pytest.approx(given.excess[given.usable].sum(), rel=1e-4)
    assert u.Quantity(total["livetime"], "s").value == pytest.approx(given.effective_time)

    stacked = datasets.stack_reduce()
    stacked.models = datasets.models
    expected = sum(each.npred_signal().data * each.mask_safe.data for each in datasets)
    assert_allclose(stacked.npred_signal().data * stacked.mask_safe.data, expected, 1e-3)

    plt.switch_backend("Agg")
    for each in (datasets[0], stacked):
        each.plot_fit()
        each.peek()
        plt.close("all")

    edges = given.est_edges[np.searchsorted(given.est_edges, [300, 3000])]
    points = FluxPointsEstimator(energy_edges=edges * u.GeV).run(datasets)
    ours = mu.forward(
        given, "power-law", 1000, fixed={"a": -2.5}, est_range=edges, statistic="poisson"
    )
    f0 = points.norm.data.item() * 3e-11
    assert f0 == pytest.approx(ours.values["f0"], abs=0.1 * ours.errors["f0"])

    stacked.write(tmp_path / "stacked.fits")
    back = mu.read(tmp_path / "stacked.fits")
    assert back.on[back.usable].sum() == total["counts"]
    assert not [note for note in back.origin.notes if "not used" in note]
