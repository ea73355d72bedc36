"""The comparison of models, and which of them the other outputs take."""

from types import SimpleNamespace

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from magic_unfold.studies.quoted_fit import preferred, recommend
from tests.toys import Toy, bin_means

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
MODELS = ("power-law", "log-parabola", "power-law-cutoff")


def cut_off(energy):
    return 3e-11 * (energy / 1000) ** -2 * np.exp(-energy / 1000)


@pytest.mark.parametrize(("hours", "alpha"), [(1, 1 / 3), (20, 1 / 3), (0.3, 2.0)])
def test_one_more_parameter_takes_one_degree_of_freedom(hours, alpha):
    observation = Toy(cut_off, hours, alpha=alpha).draw(1)
    ndf = [mu.forward(observation, model).goodness.ndf for model in MODELS]
    assert ndf == [ndf[0], ndf[0] - 1, ndf[0] - 1]


@pytest.mark.parametrize(
    ("gains", "invalid", "expected"),
    [
        ((8.9, 8.9), "", 0),
        ((5, 9.1), "", 2),
        ((20, 21.9), "", 1),
        ((20, 22.1), "", 2),
        ((17, 0), "1", 0),
        ((62, 0), "1", 1),
        ((62, 40), "012", 1),
        ((30, 35), "2", 1),
        ((30, 60), "2", 2),
    ],
)
def test_a_fit_that_is_not_valid_yields_only_to_a_close_one(gains, invalid, expected):
    fits = {
        name: SimpleNamespace(stat=100 - gain, valid=str(n) not in invalid, _mc_ratios={})
        for n, (name, gain) in enumerate(zip(MODELS, (0, *gains), strict=True))
    }
    assert preferred(fits) == MODELS[expected]


def test_an_absorption_at_its_limit_leaves_the_right_model():
    absent = ([10, 1e3, 1e4, 1e5], np.exp([0, -0.02, -0.2, -2]))
    keys = {"attenuation": absent, "nuisance": {"ebl_scale": None}, "methods": []}
    result = mu.compare(Toy(crab, 30).expected(), **keys)
    assert not result.models["log-parabola"].valid
    assert result.recommended == "log-parabola"


def test_closure_simulates_the_fit_that_is_quoted():
    observation, quick = Toy(cut_off, 20).expected(), {"toys": 2, "workers": 1, "methods": []}
    test = mu.closure(observation, **quick)
    figures = test.methods["likelihood"]
    assert_allclose(figures.truth[:-1], bin_means(cut_off, figures.edges)[:-1], 0.03)
    assert "the fitted power-law-cutoff" in repr(test)
    assert mu.closure(observation, mu.compare(observation, methods=[]), **quick).truth == test.truth
    assert "log-parabola" in mu.closure(observation, model="log-parabola", **quick).truth


def test_result_root_has_the_recommended_fit_too(tmp_path):
    mu.save(mu.compare(Toy(cut_off, 20).expected(), methods=[]), tmp_path / "result.root")
    with uproot.open(tmp_path / "result.root") as file:
        energy, sed = file["fit_recommended"].values()
        assert "log-parabola" in file["fit"].member("fTitle")
    shown = energy < 3000
    assert_allclose(sed[shown], (cut_off(energy) * (energy / 1000) ** 2)[shown], 0.02)


def test_a_cut_off_gets_no_credit_for_bending_upwards():
    observation = Toy(lambda e: 3e-11 * (e / 1000) ** -2.5 * np.exp(np.minimum(e, 5e4) / 5e4), 30)
    straight, _, cut = (mu.forward(observation.expected(), model).goodness for model in MODELS)
    assert straight.chi2 > 10
    assert cut.chi2 == pytest.approx(straight.chi2, rel=0.25)


@pytest.mark.parametrize(
    ("gains", "rejected", "expected"),
    [
        ((5, 5), "", 0),
        ((5, 5), "0", 1),
        ((5, 8), "0", 2),
        ((5, 1), "01", 2),
        ((20, 19), "01", 2),
        ((10, 5), "1", 0),
        ((20, 5), "012", 1),
    ],
)
def test_a_rejected_model_yields_to_one_that_passes(gains, rejected, expected):
    fits = {
        name: SimpleNamespace(stat=100 - gain, valid=True, _mc_ratios={}, ok=str(n) not in rejected)
        for n, (name, gain) in enumerate(zip(MODELS, (0, *gains), strict=True))
    }
    assert recommend(fits, lambda fit: fit.ok) == MODELS[expected]


def test_the_crab_of_hess_gets_a_model_that_respects_its_limit(reference):
    observation = mu.read(sorted((reference / "hess-dl3").glob("*0235*")))
    result = mu.compare(observation)
    assert result.recommended == "log-parabola" and not result.objections
    assert "power-law is passed over, since it lies above an upper limit" in str(result)
    assert "fitted log-parabola" in " ".join(str(mu.integral_flux(observation)).split())
    named = mu.compare(observation, model="power-law", methods=["likelihood-smooth"])
    assert ["above the 95% upper limit" in each for each in named.objections] == [True]


@pytest.mark.parametrize(("hours", "noted", "objected"), [(0.5, 0, 0), (0.85, 1, 0), (3, 0, 1)])
def test_a_limit_that_no_model_respects_must_be_beyond_chance(hours, noted, objected):
    """A bin in the middle of a power law has no signal, and no curved model gains by that."""
    toy = Toy(lambda energy: 1e-11 * (energy / 1000) ** -2.0, hours)
    edges = toy.est_edges[[2, 8, 14, 16, 24]]
    signal = toy.signal * ~np.isin(np.arange(24), [14, 15])
    observation = toy.observation(signal + toy.background, toy.background / toy.alpha)
    result = mu.compare(observation, true_edges=edges, methods=["likelihood-smooth"])
    said = [sum("95% upper limit" in x for x in own) for own in (result.notes, result.objections)]
    assert said == [noted, objected] and result.recommended == "power-law"
