import copy
import pickle
from functools import partial
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import poisson

import magic_unfold as mu
from magic_unfold.models.built_in import MODELS
from magic_unfold.simulation.telescope import crab
from tests.models.test_models import VALUES, formula
from tests.toys import CRAB, Toy, integral


def expected_counts(toy, f0, a):
    """A power law at 1 TeV, integrated in closed form."""
    return toy.exposure @ (f0 * np.diff((toy.true_edges / 1000) ** (a + 1)) / (a + 1) * 1e4)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_found_without_starting_values(name):
    fit = mu.forward(Toy(partial(formula, name), hours=300).expected(), name, 1000)
    assert fit.stat < 1e-2
    for key, value in fit.values.items():
        assert abs(value - VALUES[key]) < 0.15 * fit.errors[key]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "constraint"), [("pooled", False), ("chi2", False), ("chi2", True)]
)
def test_pulls_over_200_observations(statistic, constraint):
    toy, est_range = Toy(hours=30), (50, 5000)
    fits = [
        mu.forward(
            toy.draw(n), "log-parabola", 1000, statistic, est_range, sum_constraint=constraint
        )
        for n in range(200)
    ]
    pulls = np.array([[(f.values[k] - x) / f.errors[k] for k, x in CRAB.items()] for f in fits])
    assert all(fit.valid for fit in fits)
    assert np.abs(pulls.mean(axis=0)).max() < 0.25
    assert np.abs(pulls.std(axis=0) - 1).max() < 0.15


def test_wstat_is_the_profiled_poisson_likelihood():
    toy = Toy(hours=0.3)
    observation = toy.draw(4)
    fit = mu.forward(observation, "power-law", 1000, "poisson")
    total = 0
    for n, m, s in zip(
        observation.on, observation.off, expected_counts(toy, *fit.values.values()), strict=True
    ):
        profile = minimize_scalar(
            lambda b, n=n, m=m, s=s: -poisson.logpmf(n, s + b / 3) - poisson.logpmf(m, b),
            bounds=(1e-12, 3 * (n + m) + 1),
            options={"xatol": 1e-10},
        )
        total += 2 * (profile.fun + poisson.logpmf(n, n) + poisson.logpmf(m, m))
    assert (observation.off == 0).any()
    assert fit.stat == pytest.approx(total, abs=1e-4)


def test_chi2_with_a_full_covariance_and_the_sum_constraint(toy):
    sigma = np.sqrt(toy.signal + toy.background + 4)
    k = np.outer(sigma, sigma) * 0.3 ** np.abs(np.subtract.outer(*[np.arange(24)] * 2))
    y = np.random.default_rng(1).multivariate_normal(toy.signal, k)
    observation = mu.Observation.from_excess(y, k, toy.exposure, toy.est_edges, toy.true_edges)

    def chi2(p):
        residual = y - expected_counts(toy, p[0] * 1e-11, p[1])
        return residual @ np.linalg.solve(k, residual)

    found = minimize(chi2, [3, -2.3], method="Nelder-Mead", tol=1e-8)
    fit = mu.forward(observation, "power-law", 1000, est_range=(50, 5e4))
    assert (fit.statistic, fit.stat) == ("chi2", pytest.approx(found.fun, abs=1e-3))
    held = mu.forward(observation, "power-law", 1000, est_range=(50, 5e4), sum_constraint=True)
    assert expected_counts(toy, *held.values.values()).sum() == pytest.approx(y.sum(), 1e-3)
    assert held.ndf == fit.ndf + 1


def test_a_wrong_model_is_said_so():
    with pytest.warns(mu.UnfoldWarning, match="power-law does not describe the data"):
        mu.forward(Toy(hours=50).draw(1), "power-law")


def test_any_function_is_a_model(toy):
    def own(energy, norm, index, curvature):
        return norm * (energy / 1000) ** (-index - curvature * np.log10(energy / 1000))

    observation = toy.draw(2)
    ours, theirs = mu.forward(observation, e0=1000), mu.forward(observation, own)
    assert_allclose(np.abs(list(theirs.values.values())), np.abs(list(ours.values.values())), 1e-3)
    assert_allclose(list(theirs.errors.values()), list(ours.errors.values()), 1e-2)


def test_a_fit_pickles_with_its_minuit_and_a_lambda_as_a_table(toy):
    fit = mu.forward(toy.draw(2), "power-law", 1000)
    back = pickle.loads(pickle.dumps(fit))
    assert back.values == fit.values
    assert back.minuit.minos("a").merrors["a"].upper == pytest.approx(fit.errors["a"], rel=0.05)
    own = mu.forward(toy.draw(2), lambda energy, f0, a: f0 * (energy / 1000) ** a)
    assert_allclose(pickle.loads(pickle.dumps(own)).band(700), fit.band(700), rtol=1e-3)
    assert copy.deepcopy(own).minuit.valid


def test_fixed_limited_and_minos(toy):
    observation = toy.draw(2)
    free = mu.forward(observation, e0=1000, minos=True, start={"a": 3})
    for end in free.minos["b"]:
        held = mu.forward(observation, e0=1000, fixed={"b": free.values["b"] + end})
        assert held.stat - free.stat == pytest.approx(1, abs=0.03)
        assert held.errors["b"] == 0
    with pytest.warns(mu.UnfoldWarning, match="limit: b"):
        limited = mu.forward(observation, e0=1000, limits={"b": (0, None)})
    assert limited.values["b"] == pytest.approx(0, abs=1e-4)
    assert not limited.valid


@pytest.mark.parametrize("to_points", [False, True])
def test_errors_for_every_subset_of_fixed_parameters(to_points):
    """A Gaussian's errors with some values held are those of the rest of its inverse covariance."""
    observation = Toy(lambda e: 3 * crab(e) * np.exp(-e / 4000), hours=3000).expected()
    data = mu.unfold(observation) if to_points else observation
    fit = partial(mu.fit_points if to_points else mu.forward, data, "log-parabola-cutoff", 1000)
    free = fit()
    names, sigma = list(free.values), np.array(list(free.errors.values()))
    inverse = np.linalg.inv(free.covariance / np.outer(sigma, sigma))
    for held in (each for size in (1, 2, 3) for each in combinations(names, size)):
        found = fit(fixed={name: free.values[name] for name in held}, minos=True)
        rest = [index for index, name in enumerate(names) if name not in held]
        right = np.sqrt(np.linalg.inv(inverse[np.ix_(rest, rest)]).diagonal()) * sigma[rest]
        assert found.valid
        assert_allclose([found.errors[names[index]] for index in rest], right, rtol=0.02)
        assert_allclose([np.ptp(found.minos[names[index]]) / 2 for index in rest], right, rtol=0.03)


@pytest.mark.parametrize("e0", [30, 50_000])
def test_errors_do_not_depend_on_the_reference_energy(e0):
    observation = Toy(lambda e: crab(e) * (e / 100) ** -1.5).draw(1)
    near, far = (mu.forward(observation, e0=each) for each in (150, e0))
    assert far.errors["b"] == pytest.approx(near.errors["b"], rel=5e-3)
    assert_allclose(far.band([100, 400]), near.band([100, 400]), rtol=2e-3)


def test_absorption_makes_the_model_intrinsic():
    energy = np.geomspace(5, 2e5, 400)
    toy = Toy(lambda e: crab(e) * np.exp(-e / 900), hours=50)
    table = (energy, np.exp(-energy / 900))
    fit = mu.forward(toy.expected(), e0=1000, attenuation=table)
    assert fit.values == pytest.approx(CRAB, rel=5e-3, abs=0)
    assert fit.dnde("0.9 TeV", observed=True) == pytest.approx(crab(900) / np.e, rel=5e-3, abs=0)


def test_band_and_integrals_against_parameter_draws(toy):
    fit = mu.forward(toy.expected(), e0=1000)
    assert fit.integral_flux(200, "3 TeV").value == pytest.approx(
        integral(crab, 200, 3000) / 1e3, rel=1e-3, abs=0
    )
    assert fit.energy_flux(200, 3000).value == pytest.approx(
        integral(lambda e: e * crab(e), 200, 3000) / 1e6, rel=1e-3, abs=0
    )
    scale = np.array([1e11, 1, 1])
    draws = np.random.default_rng(0).multivariate_normal(
        scale * list(fit.values.values()), fit.covariance * np.outer(scale, scale), 4000
    )
    f0, a, b = (draws / scale).T[:, :, None]
    x = np.geomspace(0.2, 3, 200)
    curves = f0 * x ** (a + b * np.log10(x))
    assert fit.integral_flux(200, 3000).error == pytest.approx(
        np.trapezoid(curves, x).std(), rel=0.05, abs=0
    )
    assert_allclose(np.ravel(fit.band([3000])), np.quantile(curves[:, -1], [0.1587, 0.8413]), 5e-3)


def test_at_the_decorrelation_energy_f0_and_the_index_are_independent(toy):
    observation = Toy(hours=0.5).draw(1)
    first = mu.forward(observation, "power-law", 3000)
    fit = mu.forward(observation, "power-law", first.decorrelation_energy)
    assert abs(fit.covariance[0, 1]) < 0.003 * fit.errors["f0"] * fit.errors["a"]
    assert fit.aic == pytest.approx(fit.stat + 4)
    assert fit.peak_energy is None


def test_the_peak_of_a_cut_off_in_closed_form():
    toy = Toy(lambda e: 3e-11 * (e / 1000) ** -1.6 * np.exp(-e / 2000), hours=20)
    fit = mu.forward(toy.draw(1), "power-law-cutoff", 1000)
    _, a, ecut = fit.values.values()
    slopes = np.array([0, ecut, 2 + a])
    right = (2 + a) * ecut, np.sqrt(slopes @ fit.covariance @ slopes)
    assert fit.peak_energy == pytest.approx(right, rel=5e-3)


def test_no_source_is_said_so():
    for seed in range(5):
        fit = mu.forward(Toy(lambda e: 0 * e).draw(seed), "power-law")
        assert any("not detected" in each for each in fit.warnings)
        assert np.isfinite([*fit.values.values(), *fit.errors.values()]).all()


def test_a_failed_fit_is_told_in_our_words_and_not_minuits(capfd):
    nothing = Toy(lambda e: 0 * e, 1)
    fits = [mu.forward(nothing.draw(seed), "power-law-cutoff", minos=True) for seed in range(10)]
    assert any(not fit.valid and fit.warnings for fit in fits)
    assert capfd.readouterr() == ("", "")
    assert fits[0].minuit.print_level == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "logparabola"}, "Did you mean 'log-parabola'"),
        ({"fixed": {"alpha": 2}}, "unknown parameter"),
        ({"e0": 1}, "looks like TeV"),
        ({"sum_constraint": True}, "for the chi2"),
        ({"start": {"a": 1}, "limits": {"a": (-3, -2)}}, "outside its limits"),
        ({"model": lambda energy, f0: energy.missing}, "the model raised AttributeError"),
        ({"est_range": (500, 900)}, "cannot determine"),
    ],
)
def test_bad_input(toy, arguments, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.forward(toy.draw(1), **arguments)


def test_a_cut_off_that_starts_in_the_wrong_unit_is_found():
    def model(energy, norm=3e-11, index=2.0, ecut=3.0):
        return norm * (energy / 1000) ** -index * np.exp(-energy / ecut)

    fit = mu.forward(Toy(lambda e: model(e, ecut=2400)).expected(), model)
    assert fit.valid
    assert fit.values["ecut"] == pytest.approx(2400, rel=0.01)


def test_a_parameter_that_the_data_do_not_determine_is_not_valid():
    def model(energy, norm=3e-11, index=2.5, ecut=1e9):
        return norm * (energy / 1000) ** -index * np.exp(-energy / ecut)

    fit = mu.forward(Toy(lambda e: 3e-11 * (e / 1000) ** -2.5).expected(), model)
    assert not fit.valid
    assert any("do not determine ecut" in each for each in fit.warnings)
