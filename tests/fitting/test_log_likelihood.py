"""The likelihood as a plain function: against formulas written out here, and after saving."""

import copy
import json
import pickle
import shutil

import numpy as np
import pytest
from astropy.table import QTable
from astropy.units import Unit
from numpy.random import RandomState
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.stats import poisson

import magic_unfold as mu
from tests.flares import Flare
from tests.toys import PROJECT, Toy, bin_means

TOY = Toy()
FORMATS = PROJECT / "tests" / "formats"
TABLE = ([10, 1e3, 1e5], [1, 0.8, 0.3])


def power_law(energy, f0=3e-11, a=-2.5):
    return f0 * (energy / 1000) ** a


def lat_points():
    energy, unit = np.array([10.0, 30.0]), Unit("TeV-1 cm-2 s-1")
    dnde = TOY.dnde(energy)
    return QTable({"e_ref": energy * Unit("GeV"), "dnde": dnde * unit, "dnde_err": dnde / 5 * unit})


def about(log_l, count=8):
    spread = np.random.default_rng(1).normal(size=(count, len(log_l.parameters)))
    return log_l.best + 0.5 * log_l.errors * spread


def by_hand(observation, f0, a, area, background):
    """Poisson's ln L, with each bin's background found by a search."""
    edges = observation.true_edges
    photons = bin_means(lambda energy: power_law(energy, f0, a), edges) * np.diff(edges) * 10
    signals, alpha = observation.exposure @ photons * (1 + area), TOY.alpha * (1 + background)
    total = 0
    for on, off, signal in zip(observation.on, observation.off, signals, strict=True):
        total -= minimize_scalar(
            lambda b, on, off, s: -poisson.logpmf([on, off], [s + alpha * b, b]).sum(),
            bounds=(0, 4 * (on + off) + 1),
            args=(on, off, signal),
            options={"xatol": 1e-8},
        ).fun
    return total


def test_it_is_poissons_with_the_priors_the_nuisances_and_the_points():
    observation, points = TOY.draw(1), lat_points()
    widths, prior = {"area": 0.2, "background": 0.02}, {"a": (-2.4, 0.05)}
    fit = mu.forward(
        observation, "power-law", 1000, "poisson", nuisance=widths, priors=prior, points=points
    )
    log_l = fit.log_likelihood
    assert log_l.parameters[:2] == ("f0", "a")
    assert set(log_l.parameters[2:]) == set(widths)

    def expected(row):
        p = dict(zip(log_l.parameters, row, strict=True))
        model = power_law(points["e_ref"].value, p["f0"], p["a"])
        pulls = [(p["a"] + 2.4) / 0.05, *(p[name] / width for name, width in widths.items())]
        pulls += list((model - points["dnde"].value) / points["dnde_err"].value)
        return by_hand(observation, **p) - np.square(pulls).sum() / 2

    rows = log_l.best + log_l.errors * np.array([[0, 0, 0, 0], [1, -2, 1, 2], [-1, 1, 2, -1]])
    found, wanted = log_l(rows), np.array([expected(row) for row in rows])
    assert np.ptp(wanted) > 3
    assert_allclose(found - found[0], wanted - wanted[0], atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"statistic": "chi2"},
        {"model": power_law},
        {"model": "power-law-cutoff", "fixed": {"a": -2.2}},
        {"nuisance": {"energy_scale": 0.1, "background_per_bin": 0.01}, "points": lat_points()},
        {"attenuation": TABLE, "nuisance": {"ebl_scale": 0.2}},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_it_peaks_at_the_fit_and_bends_as_its_errors_say(settings):
    fit = mu.forward(mu.combine([Toy(hours=1).draw(seed) for seed in (1, 2, 3)]), **settings)
    log_l = fit.log_likelihood
    fitted = {n: (x, fit.errors[n]) for n, x in fit.values.items()} | dict(fit.nuisance)
    assert log_l.parameters == tuple(name for name in fitted if name not in fit.fixed)
    values, errors = np.array([fitted[name] for name in log_l.parameters]).T
    assert_array_equal(log_l.best, values)
    assert_allclose(log_l.errors, errors, 0.15)
    assert log_l(values) == pytest.approx(-fit.stat / 2)
    assert isinstance(log_l(list(values)), float)
    rows = about(log_l, 70)  # more than are evaluated at once
    assert_allclose(log_l(rows), [log_l(row) for row in rows], rtol=0, atol=1e-6)
    assert (log_l(rows) < log_l(values)).all()
    for twin in (log_l, fit):
        twin = pickle.loads(pickle.dumps(twin))
        assert_array_equal(getattr(twin, "log_likelihood", twin)(rows), log_l(rows))


def test_it_is_minus_infinity_outside_the_limits_and_asks_no_model_there():
    def model(energy, f0=3e-11, a=-2.5):
        assert -3.0001 < a < -1.9999
        return power_law(energy, f0, a) * (np.nan if f0 == 1e-9 else 1)

    fit = mu.forward(TOY.draw(1), model, limits={"a": (-3, -2)}, nuisance={"area": 0.2})
    rows = [[3e-11, -2, 0], [3e-11, -1.9, 0], [-1e-13, -2.5, 0], [3e-11, -2.5, -1.1]]
    rows += [[np.nan, -2.5, 0], [np.inf, -2.5, 0], [1e-9, -2.5, 0], [0, -2.5, 0], [1e-4, -2.5, 0]]
    found = fit.log_likelihood(rows)
    assert_array_equal(found[1:7], -np.inf)
    assert np.isfinite(found[[0, 7, 8]]).all()  # Minuit's own cap on f0 is no limit
    assert fit.log_likelihood(rows[1]) == -np.inf
    assert fit.log_likelihood(np.zeros((0, 3))).shape == (0,)
    log_l = mu.forward(TOY.draw(1), "power-law-cutoff").log_likelihood
    assert log_l([*log_l.best[:2], -1000]) == -np.inf


def test_what_it_cannot_take_or_give_is_refused(tmp_path):
    fit = mu.forward(observation := TOY.draw(1), "power-law")
    for values in ([1, 2, 3], 1.0, fit.values, np.ones((2, 5)), [1, 2] * Unit("TeV"), "ab"):
        with pytest.raises(mu.UnfoldError, match="2 plain numbers in the order f0, a"):
            fit.log_likelihood(values)
    mu.save(fit, tmp_path / "fit.json")
    local = mu.forward(observation, lambda energy, f0: power_law(energy, f0))
    assert copy.deepcopy(local).log_likelihood.parameters == ("f0",)
    for without, reason in (
        (mu.load(tmp_path / "fit.json"), "without its data"),
        (pickle.loads(pickle.dumps(local)), "a function of yours"),
        (mu.forward(observation, statistic="chi2", sum_constraint=True), "sum constraint"),
    ):
        with pytest.raises(mu.UnfoldError, match=reason):
            _ = without.log_likelihood


def test_a_fit_to_points_has_their_chi2():
    points = lat_points()
    log_l = mu.fit_points(points, "power-law", 1000).log_likelihood
    pulls = (power_law(points["e_ref"].value) - points["dnde"].value) / points["dnde_err"].value
    assert log_l([3e-11, -2.5]) == pytest.approx(-(pulls**2).sum() / 2)


def assert_same(loaded, made):
    rows = about(made.log_likelihood)
    assert loaded.log_likelihood.parameters == made.log_likelihood.parameters
    assert_allclose(loaded.log_likelihood.limits, made.log_likelihood.limits)
    assert_allclose(loaded.log_likelihood(rows), made.log_likelihood(rows), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"est_range": ("0.1 TeV", None), "fit_range": (200, 8000), "priors": {"b": (0, 0.2)}},
        {"model": "power-law", "limits": {"a": (None, -2)}, "stack": True, "statistic": "poisson"},
        {"nuisance": {"area": 0.1}, "attenuation": "tau", "points": "lat.ecsv"},
        pytest.param(
            {"attenuation": "tau", "nuisance": {"ebl_scale": 0.2}}, marks=pytest.mark.slow
        ),
        {"statistic": "chi2", "true_edges": [150, 450, 1300, 4000], "points": lat_points()},
        pytest.param({"redshift": 0.1, "nuisance": {"redshift": 0.2}}, marks=pytest.mark.slow),
    ],
    ids=lambda settings: "-".join(settings),
)
def test_result_root_alone_gives_the_same_likelihoods(tmp_path, monkeypatch, settings):
    (inputs := tmp_path / "inputs").mkdir()
    monkeypatch.chdir(inputs)
    np.savetxt("tau", np.transpose(TABLE))
    lat_points().write("lat.ecsv")
    result = mu.run([TOY.draw(1), Toy(hours=1, zenith=40).draw(2)], methods=[], **settings)
    mu.save(result, tmp_path / "result.root")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(inputs)
    loaded = mu.load("result.root")
    loaded.observation.on[:] = 0  # what a user writes changes nothing that is computed later
    assert_same(loaded.forward, result.forward)
    assert_same(loaded.points_fit, result.points_fit)
    assert_same(pickle.loads(pickle.dumps(loaded.models["power-law"])), result.models["power-law"])


def test_of_a_saved_function_only_the_models_beside_it_are_left(tmp_path):
    result = mu.run(TOY.draw(1), methods=[], model=power_law, priors={"a": (-2.4, 0.1)})
    mu.save(result, tmp_path / "result.json")
    loaded = mu.load(tmp_path)
    assert_same(loaded.models["log-parabola"], result.models["log-parabola"])
    with pytest.raises(mu.UnfoldError, match="a function of yours"):
        _ = loaded.forward.log_likelihood


def test_a_minimum_that_is_not_found_again_gives_no_likelihood(tmp_path):
    mu.save(mu.run(TOY.draw(1), methods=[], priors={"a": (-2, 0.1)}), tmp_path / "result.json")
    text = (tmp_path / "result.json").read_text()
    (tmp_path / "result.json").write_text(text.replace('"a": [-2, 0.1]', '"a": [-2, 0.2]'))
    with pytest.raises(mu.UnfoldError, match="does not find the saved minimum again"):
        _ = mu.load(tmp_path).forward.log_likelihood


@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_an_earlier_release_gives_it_from_json_or_through_a_new_fit(folder):
    saved = mu.load(FORMATS / folder).forward
    values = [*saved.values.values(), *(each.value for each in saved.nuisance.values())]
    assert saved.log_likelihood(values) == pytest.approx(-saved.stat / 2, abs=0.01)
    with pytest.raises(mu.UnfoldError, match="Open its counts with read"):
        mu.load(FORMATS / folder / "result.root")
    fit = mu.forward(mu.read(FORMATS / folder / "result.root"))
    assert fit.log_likelihood(fit.log_likelihood.best) == pytest.approx(-fit.stat / 2)


def test_a_plus_in_energy_scale_raises_the_flux_as_a_shift_and_lowers_it_as_a_nuisance():
    given = {"observation": Toy(dnde=power_law).expected(), "model": "power-law", "e0": 1000}
    shifted = mu.forward(**given, systematics={"energy_scale": 0.15})
    held = mu.forward(**given, nuisance={"energy_scale": 0.15}, fixed={"energy_scale": 0.15})
    assert 1 + shifted.systematics["energy_scale"][1, 0] / 3e-11 == pytest.approx(1.15**1.5, 0.01)
    assert held.values["f0"] / 3e-11 == pytest.approx(1.15**-1.5, 0.01)


@pytest.mark.slow
def test_emcees_posterior_of_a_bright_source_is_the_fits_gaussian():
    emcee = pytest.importorskip("emcee", reason="needs the dev extra")
    fit = mu.forward(TOY.draw(1), nuisance={"background": 0.02})
    log_l = fit.log_likelihood
    sampler = emcee.EnsembleSampler(32, 4, log_l, vectorize=True)
    sampler.run_mcmc(emcee.State(about(log_l, 32), random_state=RandomState(1).get_state()), 1500)
    samples = sampler.get_chain(discard=200, flat=True)
    errors = [*fit.errors.values(), fit.nuisance["background"].error]
    assert_allclose((samples.mean(axis=0) - log_l.best) / errors, 0, atol=0.2)
    assert_allclose(samples.std(axis=0), errors, 0.1)


def test_the_levels_of_a_source_that_varies_are_parameters_also_after_saving(tmp_path):
    result = mu.run(Flare(3, 6, 20, factor=4).draw(1), methods=[], fit_range=(100, 10_000))
    fit, log_l = result.forward, result.forward.log_likelihood
    assert log_l.parameters == (*fit.values, *fit.nuisance)
    assert any(name.startswith("level[") for name in log_l.parameters)
    assert (log_l(about(log_l)) < log_l(log_l.best)).all()
    mu.save(result, tmp_path / "result.root")
    assert_same(mu.load(tmp_path / "result.root").forward, fit)


def test_a_chi2_of_a_source_that_varies_has_the_same_levels_after_saving(tmp_path):
    result = mu.run(Flare(1, 12, 10, factor=3).draw(2), methods=[], statistic="chi2")
    mu.save(result, tmp_path / "result.json")
    assert_same(mu.load(tmp_path).forward, result.forward)


def test_a_result_from_before_the_levels_stays_steady(tmp_path):
    result = mu.run(Flare(3, 6, 20, factor=4).draw(1), methods=[], variable=False)
    mu.save(result, path := tmp_path / "result.json")
    document = json.loads(path.read_text())
    del document["settings"]["variable"], document["forward"]["levels"]
    path.write_text(json.dumps(document))
    assert_same(mu.load(path).forward, result.forward)


def test_the_error_of_a_cut_off_that_is_not_seen_is_the_width_of_its_limits():
    log_l = mu.forward(Toy(power_law).expected(), "power-law-cutoff", e0=1000).log_likelihood
    assert log_l.errors[2] == np.diff(log_l.limits[2])[0]
    assert (log_l.errors[:2] < 0.1 * abs(log_l.best[:2])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"model": "power-law-cutoff"}, {"model": "power-law", "limits": {"a": (-2.3, -2)}}]
)
def test_the_manuals_emcee_recipe_stays_inside_the_limits(options):
    pytest.importorskip("emcee", reason="needs the dev extra")
    blocks = (PROJECT / "docs" / "recipes.md").read_text().split("```")
    (recipe,) = (block.removeprefix("python") for block in blocks if "EnsembleSampler" in block)
    names = {"log_l": mu.forward(Toy(power_law).expected(), e0=1000, **options).log_likelihood}
    exec(recipe, names)  # noqa: S102
    assert np.isfinite(names["log_l"](names["start"])).all()
    assert np.isfinite(names["sampler"].get_log_prob()).all()
