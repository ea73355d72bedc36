"""Functions of astropy quantities and Gammapy's models give what the same plain function gives."""

import pickle
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest

import magic_unfold as mu
from tests.toys import Toy

UNIT = u.Unit("TeV-1 cm-2 s-1")


def plain(energy):
    return 3e-11 * (energy / 1000) ** -2.3 * np.exp(-energy / 4000)


def of_quantities(energy):
    return (
        3e-10 * u.Unit("GeV-1 m-2 s-1") * (energy / u.TeV) ** -2.3 * np.exp(-energy / (4 * u.TeV))
    )


def assuming_tev(energy):
    return plain(1000 * u.Quantity(energy, "TeV").value) * UNIT


@pytest.fixture(scope="module")
def observation():
    return Toy(plain).expected()


@pytest.fixture(scope="module")
def models(gammapy):
    return pytest.importorskip("gammapy.modeling.models")


@pytest.mark.parametrize(
    "function",
    [
        of_quantities,
        assuming_tev,
        lambda energy: plain(energy.to_value("GeV")),
        lambda energy: of_quantities(energy * u.GeV),
        lambda energy: plain(energy) * UNIT,
    ],
)
def test_a_spectrum_may_use_units_in_any_way(observation, function):
    got, right = (mu.integral_flux(observation, (300, 3000), each) for each in (function, plain))
    assert got.flux == pytest.approx(right.flux, rel=1e-6, abs=0)
    assert mu.forward(observation, function).values == pytest.approx({"norm": 1}, rel=0.01)


def test_parameters_come_in_the_unit_of_their_default(observation):
    def model(energy, f0=1e-11 * UNIT, a=-2.0, cut=3 * u.TeV, e0=1 * u.TeV):
        return f0 * (energy / e0).to("") ** a * np.exp(-(energy / cut).to(""))

    values = mu.forward(observation, model).values
    assert values == pytest.approx({"f0": 3e-11, "a": -2.3, "cut": 4000}, rel=0.01, abs=0)


def test_a_result_of_another_unit_is_refused(observation):
    with pytest.raises(mu.UnfoldError, match="must return dN/dE"):
        mu.integral_flux(observation, spectrum=lambda energy: energy.to("TeV") ** 2 * UNIT)


@pytest.mark.slow
def test_a_gammapy_model_is_fitted_and_left_as_it_was(observation, models, tmp_path):
    model = models.ExpCutoffPowerLawSpectralModel(amplitude="1e-10 GeV-1 m-2 s-1")
    fit = mu.forward(observation, model)
    right = {"index": 2.3, "amplitude": 3e-11, "lambda_": 0.25}
    assert fit.values == pytest.approx(right, rel=0.01, abs=0)
    assert (fit.e0, fit.valid, model.amplitude.value) == (1000, True, 1e-10)
    ours = mu.forward(observation, "power-law-cutoff", 1000)
    assert fit.errors["index"] == pytest.approx(ours.errors["a"], rel=0.02)
    mu.save(fit, tmp_path / "fit.json")
    for again in (mu.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(again.dnde([300, 3000]), plain(np.array([300, 3000])), 0.01)


@pytest.mark.slow
def test_what_a_gammapy_model_says_of_its_parameters_holds(observation, models):
    model = models.ExpCutoffPowerLawSpectralModel(lambda_="0.25 TeV-1")
    model.lambda_.frozen, model.index.max = True, 2.2
    with pytest.warns(mu.UnfoldWarning):
        fit = mu.forward(observation, model)
    assert set(fit.values) == {"index", "amplitude"}
    assert fit.values["index"] == pytest.approx(2.2, abs=1e-3)


@pytest.mark.slow
def test_a_gammapy_model_as_a_spectrum(observation, models):
    energy = np.geomspace(1, 1e6, 600)
    table = models.TemplateSpectralModel((energy * u.GeV).to("TeV"), plain(energy) * UNIT)
    cut = models.ExpCutoffPowerLawSpectralModel(
        index=2.3, amplitude=3e-11 * UNIT, lambda_="0.25 TeV-1"
    )
    right = mu.integral_flux(observation, (300, 3000), plain).flux
    for model in (table, cut):
        got = mu.integral_flux(observation, (300, 3000), model).flux
        assert got == pytest.approx(right, rel=1e-3, abs=0)


@pytest.mark.slow
def test_a_plain_function_loads_no_units():
    code = (
        "import sys, magic_unfold as mu; from tests.toys import Toy;"
        "mu.forward(Toy().expected(), lambda e, f0=1e-3, a=-2.5: f0 * e**a);"
        "sys.exit('gammapy' in sys.modules or 'astropy.units' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
