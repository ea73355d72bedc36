"""An uncertain area or energy scale widens the errors of a fit to points, and moves no value."""

from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from tests.toys import Toy, crab

TOY = Toy(hours=50)


@pytest.mark.parametrize("resolution", [True, False])
@pytest.mark.parametrize("method", ["likelihood", "tikhonov"])
def test_an_area_only_widens_the_error_of_f0(method, resolution):
    plain, wide = (
        mu.fit_points(mu.unfold(TOY.draw(1), method, nuisance=each), e0=1000, resolution=resolution)
        for each in ({}, {"area": 0.3})
    )
    f0 = plain.values["f0"]
    assert wide.values["f0"] / f0 == pytest.approx(1, abs=2e-3)
    assert wide.errors["f0"] / np.hypot(plain.errors["f0"], 0.3 * f0) == pytest.approx(1, abs=0.01)
    assert (wide.ndf, wide.stat) == (plain.ndf, pytest.approx(plain.stat, rel=0.03))


@pytest.mark.parametrize("method", ["likelihood", "tikhonov"])
def test_a_prior_on_f0_is_weighed_as_in_the_forward_fit(method):
    given, observation = {"area": 0.2, "energy_scale": 0.15}, TOY.draw(2)
    more = {"e0": 1000, "priors": {"f0": (2.4e-11, 0.3e-11)}}
    right = mu.forward(observation, nuisance=given, **more)
    fit = mu.fit_points(mu.unfold(observation, method, nuisance=given), **more)
    assert fit.values["f0"] / right.values["f0"] == pytest.approx(1, abs=0.005)
    for name in given:
        assert fit.nuisance[name] == pytest.approx(right.nuisance[name], abs=0.02)


def test_the_energy_scale_moves_the_absorbed_spectrum():
    energy = np.geomspace(10, 1e5, 60)
    given = {"nuisance": {"energy_scale": 0.1}, "attenuation": (energy, (energy / 10) ** -0.5)}
    observation = TOY.draw(3)
    spectrum, right = mu.unfold(observation, **given), mu.forward(observation, e0=1000, **given)
    for points in (spectrum, spectrum.intrinsic):
        fit = mu.fit_points(points, e0=1000)
        assert fit.errors["f0"] / right.errors["f0"] == pytest.approx(1, abs=0.08)


def test_the_area_of_one_instrument_acts_on_its_share():
    runs = [replace(TOY.draw(seed), instrument=name) for seed, name in enumerate("AB")]
    spectrum = mu.unfold(mu.combine(runs), "tikhonov", nuisance={"area": {"A": 0.2}})
    fit = mu.fit_points(spectrum, e0=1000)
    assert fit.errors["f0"] / fit.values["f0"] == pytest.approx(0.1, rel=0.05)
    assert list(fit.nuisance) == ["area[A]"]


def test_a_model_that_is_one_width_too_bright_costs_one():
    spectrum = mu.unfold(TOY.expected(), nuisance={"area": 0.2})
    found = mu.compare_model(spectrum, lambda energy: crab(energy) / 0.8)
    assert found.chi2 == pytest.approx(1, abs=0.02)
