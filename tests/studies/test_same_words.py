"""A setting gives the same numbers in every function that takes it, as it does in `compare`."""

import pickle

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.unfolding.methods import METHODS
from tests.toys import Toy, crab

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
ABSORBED = {"attenuation": ([10, 1e3, 1e5], [1, 0.8, 0.3])}
EDGES = np.geomspace(100, 10_000, 9)


@pytest.fixture(scope="module")
def observation(toy):
    return mu.combine([toy.draw(1), toy.draw(2)])


@pytest.fixture(scope="module")
def faint():
    return Toy(lambda energy: 0 * energy).draw(3)


def close(got, right):
    np.testing.assert_allclose(got, right, rtol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"above": "1 TeV"},
        {"model": "power-law", "fit_range": (400, 4000)},
        {"model": "power-law", "fixed": {"a": -2.5}, "est_range": (300, 3000)},
        {"statistic": "poisson", **ABSORBED},
    ],
)
def test_an_integral_flux(observation, settings):
    got, usual = mu.integral_flux(observation, **settings), mu.integral_flux(observation)
    right = mu.compare(observation, methods=[], **settings).integral_flux
    close(
        [got.flux, got.flux_low, *got.energy_range],
        [right.flux, right.flux_low, *right.energy_range],
    )
    assert got.flux != usual.flux


@pytest.mark.parametrize(
    "settings",
    [
        {"fit_range": (400, 4000)},
        {"stack": True},
        {"statistic": "chi2", "forward_sum_constraint": True},
    ],
)
def test_a_fit(observation, settings):
    got = mu.forward(observation, **settings)
    right = mu.compare(observation, methods=[], **settings).forward
    close(
        [got.stat, got.ndf, *got.values.values()], [right.stat, right.ndf, *right.values.values()]
    )
    assert got.stat != mu.forward(observation, statistic=settings.get("statistic")).stat


@pytest.mark.parametrize("settings", [{"limit_floor": 0.5}, {"spectrum": -1.2}])
def test_the_limits_of_an_unfolding(faint, settings):
    got = mu.unfold(faint, true_edges=EDGES[::4], **settings).upper_limit
    right = mu.compare(faint, true_edges=EDGES[::4], methods=[], **settings)
    close(got, right.spectrum.upper_limit)
    assert not np.allclose(got, mu.unfold(faint, true_edges=EDGES[::4]).upper_limit, 0.01, 0)
    close(mu.integral_flux(faint, **settings).upper_limit, right.integral_flux.upper_limit)


def test_the_options_of_a_method_as_a_table(observation):
    got = mu.unfold(observation, "bertero", options={"start": "zero"}).flux
    close(got, mu.unfold(observation, "bertero", start="zero").flux)


@pytest.mark.parametrize("resolution", [True, False])
def test_the_fit_range_of_points(observation, resolution, tmp_path):
    spectrum = mu.unfold(observation, true_edges=EDGES)
    mu.save(spectrum, tmp_path / "points.fits")
    given = {"model": "power-law", "e0": 1000, "resolution": resolution}
    own, saved = (
        mu.fit_points(each, fit_range=EDGES[[2, 6]], **given)
        for each in (spectrum, tmp_path / "points.fits")
    )
    assert own.ndf == saved.ndf == 4 - 2
    assert saved.values == pytest.approx(own.values, rel=1e-3, abs=0)


def test_the_fit_range_and_the_absorption_of_a_plain_table():
    from astropy.table import Table

    energy = np.array([100.0, 300, 1000, 3000, 10_000])
    dnde = 2e-11 * (energy / 1000) ** -2.0 * 0.5 * [9, 1, 1, 1, 9]
    units = ["GeV", "TeV-1 cm-2 s-1", "TeV-1 cm-2 s-1"]
    table = Table({"e_ref": energy, "dnde": dnde, "dnde_err": dnde / 10}, units=units)
    half = ([10, 1e5], [0.5, 0.5])
    fit = mu.fit_points(table, "power-law", 1000, fit_range=(200, 5000), attenuation=half)
    assert fit.values == pytest.approx({"f0": 2e-11, "a": -2}, rel=1e-3, abs=0)
    with pytest.raises(mu.UnfoldError, match="no point lies inside"):
        mu.fit_points(table, fit_range=(0.2, 5))


def test_the_absorption_of_a_spectrum(toy):
    observed, own = (mu.unfold(toy.expected(), true_edges=EDGES, **x) for x in ({}, ABSORBED))
    got = mu.fit_points(observed, e0=1000, **ABSORBED)
    assert got.values == pytest.approx(mu.fit_points(own, e0=1000).values, rel=0.01, abs=0)
    with pytest.raises(mu.UnfoldError, match="has its absorption already"):
        mu.fit_points(own, redshift=0.1)


def test_the_shape_of_a_light_curve(toy):
    runs = [toy.draw(n, gti=[[58_000 + n, 58_000.9 + n]]) for n in (1, 2)]
    settings = {"model": "log-parabola", "fit_range": (150, 9000), "e0": 700, **ABSORBED}
    fit = mu.forward(mu.combine(runs), **settings)
    right = {"a": fit.values["a"], "b": fit.values["b"], "e0": 700}
    assert mu.light_curve(runs, **settings).shape_parameters == pytest.approx(
        right, rel=1e-4, abs=0
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"energy_range": (300, 900), "above": 500}, "both say where"),
        ({"spectrum": -2.5, "model": "power-law"}, "leaves no fit for model"),
    ],
)
def test_settings_that_contradict_each_other(observation, settings, words):
    with pytest.raises(mu.UnfoldError, match=words):
        mu.integral_flux(observation, **settings)


def test_all_methods(observation):
    result = mu.compare(observation, method="bayes", methods="all")
    assert {*result.methods, *result.failures} >= set(METHODS)
    assert result.spectrum.method == "bayes"


def test_a_result_stands_for_the_fit_that_it_quotes(faint):
    observation = Toy(lambda energy: 2e-11 * (energy / 1000) ** -2.5).expected()
    result = mu.compare(observation, methods=[])
    assert (result.fit.model, result.forward.model) == ("power-law", "log-parabola")
    assert "quotes the power-law instead" in repr(result.forward)
    assert "instead" not in repr(result.fit) + repr(result)
    assert mu.integral_flux(observation, spectrum=result).index == result.fit.values["a"]
    assert mu.compare(observation, methods=[], model="log-parabola").fit.model == "log-parabola"
    nothing = mu.compare(faint, methods=[])
    assert nothing.fit is None
    with pytest.raises(mu.UnfoldError, match="holds no fit"):
        mu.integral_flux(observation, spectrum=nothing)


def test_the_names_that_users_look_for(toy):
    spectrum = mu.unfold(toy.expected(), true_edges=EDGES)
    tev = spectrum.energy / 1000
    np.testing.assert_allclose(spectrum.e2dnde, tev**2 * crab(spectrum.energy), rtol=0.03)
    half = (spectrum.flux_high - spectrum.flux_low) / 2
    np.testing.assert_allclose(spectrum.flux_error, half, rtol=0.05)
    close(spectrum.e2dnde_error / spectrum.e2dnde, spectrum.flux_error / spectrum.flux)
    curve = mu.light_curve([toy.draw(n, gti=[[58_000 + n, 58_000.9 + n]]) for n in (1, 2)])
    np.testing.assert_allclose(curve.time - 58_000, [1.45, 2.45])
    close(curve.flux_low + 2 * curve.flux_error, curve.flux_high)


def test_an_integral_says_what_it_is(result):
    observed, intrinsic = result.spectrum, result.spectrum.intrinsic
    assert "observed flux from 300 to 3000 GeV" in repr(observed.integral_flux(300, 3000))
    found = pickle.loads(pickle.dumps(intrinsic.energy_flux(300, 3000)))
    assert "intrinsic energy flux" in repr(found)
    assert tuple(found) == (found.value, found.error)


def test_the_integral_of_a_fit(observation):
    fit = mu.forward(observation, "power-law", 1000, attenuation=([10, 1e5], [0.5, 0.5]))
    (f0, a), (low, high) = fit.values.values(), np.array(fit.energy_range) / 1000
    for ends, start in (((None, None), low), ((1000, None), 1)):
        close(fit.integral_flux(*ends).value, f0 * (high ** (a + 1) - start ** (a + 1)) / (a + 1))
    assert "the intrinsic flux from 1000 to" in repr(fit.integral_flux(1000))
    assert "the observed flux" in repr(fit.integral_flux(observed=True))
    (row,) = fit.to_table()
    assert (row["a"], row["a_err"]) == (a, fit.errors["a"])
