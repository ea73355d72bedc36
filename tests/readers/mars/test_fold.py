"""Real files of MARS's fold."""

import shutil

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.readers.binned.histograms import stated_content
from tests.readers.events.files import read_card
from tests.readers.test_histograms import histogram


@pytest.fixture
def path(reference):
    return reference / "magic-pks1441" / "Output_fold.root"


def test_our_folding_gives_the_expected_counts_of_mars(path):
    with uproot.open(path) as file:
        p = np.array(file["FitParameters"].member("fElements"), float)
        right = file["hexpected_gammas"].values()

    def spectrum_of_mars(energy, scale=1.0):
        # Of the 17 breaks that fold fitted, only this one is not zero.
        steeper = p[8] * np.log(energy / 62.44).clip(0)
        return scale * np.exp(p[0] + p[1] * np.log(energy / 34) - steeper)

    found = mu.read(path)
    assert not found.warnings
    ours = mu.forward(found, spectrum_of_mars, fixed={"scale": 1}).folded.expected
    assert found.usable.sum() == 21
    assert_allclose(ours[found.usable], right[found.usable], rtol=0.002)


def test_a_normalised_background_gives_no_alpha(path, tmp_path):
    counted = mu.read(path)
    shutil.copyfile(path, tmp_path / "fold.root")
    background = counted.off / 3
    variances = background / 3 + (0.01 * background) ** 2
    with uproot.update(tmp_path / "fold.root") as file:
        file["hEstBckgE"] = histogram(background, ("E", counted.est_edges), variances=variances)
    found = mu.read(tmp_path / "fold.root")
    assert (found.alpha, found.instrument) == (None, "MAGIC")
    assert_allclose(found.excess, counted.excess, atol=1e-9)
    assert_allclose(found.covariance.diagonal(), counted.on + variances)


def test_an_exported_exposure(reference, tmp_path):
    path = reference / "mars-extras" / "fold_migmatrix.root"
    with uproot.open(path) as file:
        assert stated_content(file["mig_matrix"]) == "exposure"
        values, _, est_edges = file["mig_matrix"].to_numpy()
    with uproot.recreate(tmp_path / "counts.root") as file:
        file["on"] = histogram(30.0 * values.any(axis=0), ("E [GeV]", est_edges))
    exposure = {"file": str(path), "path": "mig_matrix"}
    found = read_card(
        tmp_path,
        format="histograms",
        file="counts.root",
        on="on",
        off="on",
        alpha=1,
        exposure=exposure,
    )
    assert_allclose(found.exposure, values.T)
    assert np.array_equal(found.usable, est_edges[:-1] > 35)  # below, it has a few MC events
    assert not found.warnings


def test_a_lidar_correction_is_named(path, tmp_path):
    shutil.copyfile(path, tmp_path / "fold.root")
    with uproot.update(tmp_path / "fold.root") as file:
        file["HDeltaEtot_eest"] = np.histogram([1.0])
    with pytest.warns(mu.UnfoldWarning, match="LIDAR correction, HDeltaEtot_eest"):
        mu.read(tmp_path / "fold.root")
