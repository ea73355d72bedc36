"""A user's function with a line, a box or a step, against closed forms, by every route."""

import pickle

import numpy as np
import pytest
from astropy.table import QTable
from astropy.units import Unit
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.models.integrals import Product, photons
from magic_unfold.models.user_models import spectrum_function
from tests.toys import Toy

TOY = Toy(hours=5)
PER_M2 = 10  # photons per m² and s, for 1 TeV⁻¹ cm⁻² s⁻¹ over 1 GeV


def line(energy, centre, width):
    """A Gaussian whose integral over GeV is 1."""
    return np.exp(-0.5 * ((energy / centre - 1) / width) ** 2) / (2 * np.pi) ** 0.5 / centre / width


def box(energy, centre, width):
    return (abs(energy / centre - 1) < width / 2) / centre / width


def continuum(energy, f0=3e-11):
    return f0 * (energy / 1000) ** -2.5


def continuum_above(energy):
    return 3e-11 * 1000 / 1.5 * (energy / 1000) ** -1.5


def expected(centre, area, with_continuum=True):
    """Counts without noise, for a line that lies inside one true bin."""
    edges = TOY.true_edges
    arriving = -np.diff(continuum_above(edges)) * with_continuum
    arriving[edges.searchsorted(centre) - 1] += area
    on = TOY.exposure @ arriving * PER_M2 + TOY.background
    return TOY.observation(on, TOY.background / TOY.alpha)


@pytest.mark.parametrize("centre", [137.0, 1000.0, 20_411.0])
@pytest.mark.parametrize(
    ("shape", "width"), [(line, 1e-2), (line, 1e-3), (line, 1e-4), (box, 0.03), (box, 6e-4)]
)
def test_a_spike_on_a_continuum_has_its_area(shape, width, centre):
    area = continuum_above(centre) / 10
    dnde = spectrum_function(lambda e: continuum(e) + area * shape(e, centre, width), "spectrum")
    ends = centre * np.array([0.5, 2])
    found = photons(dnde, ends) / PER_M2 + np.diff(continuum_above(ends))
    assert_allclose(found, area, 1e-5)


@pytest.mark.parametrize("edge", [700.0, 1000.0])
def test_a_step_is_exact_inside_a_bin_and_at_its_edge(edge):
    dnde = spectrum_function(lambda e: continuum(e) * (e < edge), "spectrum")
    right = [continuum_above(500) - continuum_above(edge), 0]
    assert_allclose(photons(dnde, np.array([500, 1000, 2000])) / PER_M2, right, 1e-7)


def test_a_smooth_factor_is_taken_at_the_line():
    dnde = spectrum_function(lambda e: line(e, 1234, 1e-4), "spectrum")
    found = photons(Product(dnde, lambda e: e**-3.0), np.array([100, 1e4]))
    assert_allclose(found / PER_M2, 1234.0**-3, 1e-4)


@pytest.mark.parametrize(
    "dnde", [lambda e: 1 / abs(e - 1234.5), lambda e: np.random.default_rng(1).random(e.shape)]
)
def test_a_function_that_cannot_be_integrated_is_refused(dnde):
    with pytest.raises(mu.UnfoldError, match=r"cannot be integrated to 0\.1%"):
        mu.integral_flux(TOY.expected(), (300, None), dnde)


@pytest.mark.parametrize(("shape", "width"), [(line, 1e-5), (line, 3e-3), (box, 1e-3)])
def test_the_integral_flux_of_a_line_is_its_area(shape, width):
    found = mu.integral_flux(expected(3000, 1e-9, False), spectrum=lambda e: shape(e, 3000, width))
    assert_allclose(found.flux, 1e-12, 2e-3)


@pytest.mark.parametrize(("shape", "width"), [(line, 1e-4), (box, 1e-3)])
def test_a_line_alone_is_fitted_without_a_start(shape, width):
    fit = mu.forward(expected(3000, 1e-9, False), lambda e, area: area * shape(e, 3000, width))
    assert fit.valid
    assert_allclose(fit.values["area"], 1e-9, 2e-3)


@pytest.mark.parametrize(("area", "start"), [(1e-9, 1e-10), (1e-9, 0.0), (0.0, 0.0)])
def test_a_line_on_a_continuum_is_fitted_whatever_its_width(area, start):
    def fitted(width):
        def model(energy, f0=1e-11, area=start):
            return continuum(energy, f0) + area * line(energy, 3000, width)

        return mu.forward(expected(3000, area), model)

    wide, narrow = fitted(1e-2), fitted(2e-4)
    assert_allclose(narrow.errors["area"], wide.errors["area"], 0.01)
    assert abs(narrow.values["area"] - area) < 0.02 * narrow.errors["area"]
    for fit in (narrow, pickle.loads(pickle.dumps(narrow))):  # the second is a table, as if saved
        flux = fit.integral_flux(2900, 3100)
        right = area + continuum_above(2900) - continuum_above(3100)
        assert_allclose(flux.value, right / 1e3, 0.01)
        assert_allclose(flux.error, narrow.errors["area"] / 1e3, 0.05)


@pytest.mark.slow
def test_the_energy_of_a_step_is_fitted():
    def model(energy, f0=1e-11, end=2000.0):
        return continuum(energy, f0) * (energy < end)

    arriving = -np.diff(continuum_above(np.minimum(TOY.true_edges, 2950))) * PER_M2
    on = TOY.exposure @ arriving + TOY.background
    fit = mu.forward(TOY.observation(on, TOY.background / TOY.alpha), model)
    assert fit.valid
    assert_allclose(list(fit.values.values()), [3e-11, 2950], 2e-3)


def test_a_smooth_model_is_scanned_only_once():
    sizes = []

    def model(energy, f0=1e-11, a=-2.0, ecut=3000.0):
        sizes.append(energy.size)
        return f0 * (energy / 1000) ** a * np.exp(-energy / ecut)

    mu.forward(TOY.draw(1), model)
    assert 18_000 < sum(size for size in sizes if size > 1000) < 30_000


def test_integral_points_see_a_line():
    low, unit = np.array([500.0, 1000, 2000]), Unit("cm-2 s-1")
    flux = (continuum_above(low) - continuum_above(2 * low) + [0, 5e-9, 0]) / 1e3
    ends = {"e_min": low * Unit("GeV"), "e_max": 2 * low * Unit("GeV")}
    table = QTable({**ends, "flux": flux * unit, "flux_err": flux / 10 * unit})

    def model(energy, f0=1e-11, area=1e-9):
        return continuum(energy, f0) + area * line(energy, 1500, 3e-4)

    assert_allclose(mu.compare_model(table, lambda e: model(e, 3e-11, 5e-9)).expected, flux, 1e-5)
    fit = mu.fit_points(table, model)
    assert_allclose(list(fit.values.values()), [3e-11, 5e-9], 2e-3)
    assert_allclose(mu.compare_model(table, fit).expected, flux, 2e-3)
