"""A user's function with a line, a box or a step, against closed forms, by every route."""

import pickle
import re
import warnings

import numpy as np
import pytest
from astropy.table import QTable
from astropy.units import Unit
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.models.integrals import Product, node_values, photons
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


def noisy(energy, size):
    """A factor about 1 whose noise is the same whenever an energy comes again."""
    return 1 + size * np.sin(1e6 * energy)


def stated_error(found):
    (sentence,) = [each for each in found.warnings if "could be integrated" in each]
    return float(re.search(r"about ([\d.]+)%", sentence)[1]) / 100


def test_a_noisy_spectrum_gives_a_flux_and_the_error_reached():
    smooth = mu.integral_flux(TOY.expected(), (300, None), continuum)
    with pytest.warns(mu.UnfoldWarning, match="spectrum could be integrated only to"):
        rough = mu.integral_flux(
            TOY.expected(), (300, None), lambda e: continuum(e) * noisy(e, 0.05)
        )
    assert abs(rough.flux / smooth.flux - 1) < stated_error(rough) < 0.05


def test_a_pole_is_warned_of():
    with pytest.warns(mu.UnfoldWarning, match="have a pole"):
        found = mu.integral_flux(TOY.expected(), (300, None), lambda e: 1 / abs(e - 1234.5))
    assert stated_error(found) > 0.01


def test_a_model_that_gives_no_number_is_refused():
    with pytest.raises(mu.UnfoldError, match="not finite"):
        mu.forward(TOY.expected(), lambda e, f0=1e-11: f0 * np.sqrt(e - 1000))


def test_a_lone_value_that_is_no_number_does_no_harm():
    def dnde(energy):
        return np.where(energy == 1000, np.nan, continuum(energy))

    nodes = 1000 * np.exp(0.01 * np.array([[-1, 0, 1]]))
    assert_allclose(node_values(dnde, nodes), continuum(nodes), 1e-6)


TABLE = np.geomspace(5, 2e5, 120)
# Factors of nearly 1 wherever counts come from, with the flaws of numerical models.
FLAWS = {
    "float32": lambda e: e.astype(np.float32) / e,
    "table": lambda e: np.interp(e, TABLE, TABLE**-0.5) * e**0.5,
    "noise": lambda e: noisy(e, 3e-4),
    "step that no counts see": lambda e: e > 10.7,
}


def fitted_with(flaw):
    """Return a fit of the continuum times a factor, and how many energies it asked for."""
    sizes = []

    def model(energy, f0=1e-11, a=-2.0):
        sizes.append(energy.size)
        return f0 * (energy / 1000) ** a * flaw(energy)

    return mu.forward(expected(3000, 0), model), sum(sizes)


@pytest.mark.parametrize("name", FLAWS)
def test_small_flaws_cost_neither_a_warning_nor_much_time(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mu.UnfoldWarning)
        fit, asked = fitted_with(FLAWS[name])
        assert_allclose(fit.integral_flux(300, 1e5).value, continuum_above(300) / 1e3, 2e-3)
    assert_allclose(list(fit.values.values()), [3e-11, -2.5], 2e-3)
    assert asked < 1.5 * fitted_with(np.ones_like)[1]


def test_a_noisy_model_is_fitted_and_states_the_error_reached():
    with pytest.warns(mu.UnfoldWarning, match="model model could be integrated only to"):
        fit, asked = fitted_with(lambda e: noisy(e, 0.02))
    assert fit.valid and asked < 3 * fitted_with(np.ones_like)[1]
    assert abs(fit.values["f0"] / 3e-11 - 1) < stated_error(fit) < 0.03


def test_a_line_is_found_in_a_model_with_noise():
    def model(energy, f0=1e-11, area=1e-10):
        return continuum(energy, f0) * noisy(energy, 1e-4) + area * line(energy, 3000, 2e-4)

    assert_allclose(mu.forward(expected(3000, 1e-9), model).values["area"], 1e-9, 0.01)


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
