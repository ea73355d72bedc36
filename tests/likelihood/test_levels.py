"""Sources that vary: one shape, many levels."""

from dataclasses import replace

import numpy as np
import pytest
from iminuit import Minuit

import magic_unfold as mu
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.settings.analysis import Settings
from tests.flares import E0, INDEX, Flare, power_law
from tests.toys import bin_means, integral

EDGES = np.geomspace(125, 4000, 6)
RISING, FALLING = Flare(1, 2, 60, 10), Flare(0.5, 12, 20, 0.1)


def pulls(flare, observation, **options):
    fit = mu.forward(observation, "power-law", E0, **options)
    true = {"f0": flare.dnde(E0), "a": INDEX}
    return np.array([(fit.values[name] - x) / fit.errors[name] for name, x in true.items()])


def steady(observation, **settings):
    return Analysis.of(observation, Settings.of(settings)).levels.probability


def varies(result):
    return any("source varies" in each for each in result.warnings)


@pytest.mark.parametrize("flare", [RISING, FALLING, Flare(0.1, 150, 10, 10, nights=10)])
def test_the_fit_is_the_mean_spectrum_where_one_level_would_tilt_it(flare):
    observation = flare.draw()
    assert np.abs(pulls(flare, observation)).max() < 0.2
    assert np.abs(pulls(flare, observation, variable=False)).max() > 3


def test_the_levels_are_the_runs_fluxes_over_the_mean_in_time():
    short, long = Flare(1, 2, 10, 4).parts()[0], Flare(1, 2, 90, 4).parts()[1]
    fit = mu.forward(mu.combine([short, long]), "power-law", E0)
    mean = 0.1 * 0.4 + 0.9 * 1.6
    np.testing.assert_allclose(fit.levels, np.array([0.4, 1.6]) / mean, rtol=0.005)
    assert fit.values["f0"] == pytest.approx(mean * power_law(1, E0), rel=0.003)
    assert fit.statistical_errors == fit.errors


def test_values_and_errors_are_those_of_a_plain_fit_with_a_free_flux_in_each_run():
    flare = Flare(3, 3, 120, 5, options={"est_edges": np.geomspace(100, 1600, 7)})
    runs = flare.parts(1)
    edges = runs[0].true_edges

    def cost(mean, a, first, second):
        total = 0
        for run, level in zip(runs, (first, second, 3 - first - second), strict=True):
            s = run.exposure @ np.diff((edges / E0) ** (a + 1)) * E0 / (a + 1) * 3e-9 * mean * level
            c = (run.on + run.off - 4 * s) / 3
            b = (c + np.sqrt(c * c + 16 / 9 * run.off * s)) * 3 / 8
            total += 2 * (s + 4 * b - run.on * np.log(s + b) - run.off * np.log(3 * b)).sum()
        return total

    plain = Minuit(cost, 3, INDEX, *flare.levels[:2]).migrad().hesse()
    fit = mu.forward(mu.combine(runs), "power-law", E0)
    for ours, theirs, unit in (("f0", "mean", 3e-10), ("a", "a", 1)):
        error = plain.errors[theirs]
        assert fit.values[ours] / unit == pytest.approx(plain.values[theirs], abs=0.02 * error)
        assert fit.errors[ours] / unit == pytest.approx(error, rel=0.02)
    np.testing.assert_allclose(fit.levels[:2], plain.values[2:], rtol=0.002)


@pytest.mark.parametrize("method", ["likelihood", "likelihood-smooth", "tikhonov", "bertero"])
@pytest.mark.parametrize("individual", [False, True])
def test_the_points_of_every_method_are_those_of_a_steady_source_of_the_mean_flux(
    method, individual
):
    flare = Flare(3, 2, 300, 10)
    found, biased = (
        mu.unfold(flare.draw(), method, EDGES, variable=x, individual=individual).flux
        for x in (None, False)
    )
    truth = bin_means(flare.dnde, EDGES)
    np.testing.assert_allclose(found, truth, rtol=0.02 if "likelihood" in method else 0.1)
    assert biased[0] < 0.6 * truth[0]


def test_the_levels_errors_enter_those_of_a_chi2():
    observation = Flare(3, 2, 120, 2).draw()
    chi2, pooled, held = (
        mu.forward(observation, "power-law", E0, statistic, variable=variable)
        for statistic, variable in (("chi2", None), (None, None), ("chi2", False))
    )
    assert chi2.values["a"] == pytest.approx(INDEX, abs=0.003)
    assert pooled.errors["a"] <= chi2.errors["a"] < 1.35 * pooled.errors["a"]
    assert chi2.errors["a"] > 1.15 * held.errors["a"]


def test_excesses_get_levels_too():
    runs = [
        mu.Observation.from_excess(
            x.excess, x.covariance * 1.3 + np.eye(24), x.exposure, x.est_edges, x.true_edges
        )
        for x in Flare(3, 3, 600, 10).parts()
    ]
    fit = mu.forward(mu.combine(runs), "power-law", E0)
    assert fit.values["a"] == pytest.approx(INDEX, abs=0.003)
    assert fit.levels[2] / fit.levels[0] == pytest.approx(10, rel=0.01)


def test_the_whole_result_is_that_of_the_mean(tmp_path):
    result = mu.compare(RISING.draw(), above=200, methods=["tikhonov"])
    assert result.recommended == "power-law"
    assert mu.compare(RISING.draw(), variable=False, methods=[]).recommended != "power-law"
    truth = integral(RISING.dnde, 200, 50_000) * 1e-3
    assert result.integral_flux.flux == pytest.approx(truth, rel=0.01)
    assert mu.integral_flux(RISING.draw(), (200, None), INDEX).flux == pytest.approx(
        truth, rel=0.01
    )
    assert not result.integral_flux.nuisance and not result.spectrum.nuisance
    assert result.checks["steady"] < 1e-9
    assert sum("source varies" in each for each in result.notes) == 1
    assert len(result.observation.runs) == 2
    mu.save(result, tmp_path / "result.json")
    loaded = mu.load(tmp_path / "result.json")
    np.testing.assert_allclose(loaded.forward.levels, RISING.levels, rtol=0.01)
    assert loaded.checks == result.checks


def test_a_steady_source_is_left_alone():
    observation = Flare(1, 6, 20).draw(1)
    fit, one = (mu.forward(observation, variable=x) for x in (None, False))
    assert (fit.values, fit.errors, fit.warnings) == (one.values, one.errors, ())
    assert fit.levels.tolist() == [1] * 6
    forced = mu.forward(observation, variable=True)
    assert 0 < np.ptp(forced.levels) < 1
    assert not forced.warnings


def test_poisson_keeps_one_level_unless_asked():
    fit = mu.forward(RISING.draw(), "power-law", E0, "poisson")
    assert varies(fit) and (fit.levels == 1).all()
    assert np.abs(pulls(RISING, RISING.draw(), statistic="poisson", variable=True)).max() < 0.1


def test_faint_runs_share_a_level_with_their_neighbours_in_time():
    flare = Flare(0.08, 60, 5, 10, zeniths=(20, 20))
    runs = [
        replace(run, gti=np.array([[0, 0.01]]) + 60_000 + n) for n, run in enumerate(flare.parts())
    ]
    order = np.random.default_rng(0).permutation(60)
    fit = mu.forward(mu.combine([runs[n] for n in order]), "power-law", variable=True)
    levels = fit.levels[order.argsort()]
    assert 3 < len(set(levels.round(6))) < 20
    assert np.diff(levels).min() > -1e-9
    np.testing.assert_allclose(levels, flare.levels, rtol=0.4)


def test_each_instrument_has_a_mean_of_its_own():
    runs = [*RISING.parts(instrument="A"), *Flare(1, 3, 60).parts(instrument="B")]
    result = mu.compare(mu.combine(runs), methods=[])
    np.testing.assert_allclose(result.forward.levels, [*RISING.levels, 1, 1, 1], rtol=0.01)
    assert list(result.agreement.instruments) == ["A", "B"]
    assert result.agreement.probability > 0.99


def test_runs_without_common_energies_are_named():
    low, high = Flare(1, 2, 60, 3).parts()
    below = low.est_edges[1:] < 700
    apart = mu.combine([replace(low, usable=low.usable & below), replace(high, usable=~below)])
    assert any("cannot be told apart" in each for each in mu.forward(apart).warnings)
    assert not any("told apart" in each for each in mu.forward(apart, variable=False).warnings)


def test_faint_runs_of_one_response_need_no_levels_even_if_asked():
    observation = Flare(0, 20, 20, zeniths=(20, 20)).draw(0)
    free, one = (mu.unfold(observation, true_edges=EDGES, variable=x) for x in (True, False))
    np.testing.assert_array_equal(free.upper_limit, one.upper_limit)


def test_nuisances_and_systematics_go_with_levels():
    plain = mu.forward(RISING.draw(), "power-law", E0, systematics={"energy_scale": 0.1})
    fit = mu.forward(RISING.draw(), "power-law", E0, nuisance={"energy_scale": 0.1, "area": 0.1})
    f0 = plain.values["f0"]
    assert plain.systematics["energy_scale"][1, 0] / f0 == pytest.approx(1.1**1.7 - 1, rel=0.02)
    added = np.hypot(0.1, 0.17) * f0
    assert fit.errors["f0"] == pytest.approx(np.hypot(plain.errors["f0"], added), rel=0.03)
    assert fit.statistical_errors["f0"] == pytest.approx(plain.errors["f0"], rel=0.03)


def with_cut_off(crabs, energy):
    return power_law(crabs, energy) * (energy / E0) ** 1.2 * np.exp(-energy / 500)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flare", [Flare(0.3, 8, 20), Flare(1, 30, 0.5), Flare(3, 4, 300, shape=with_cut_off)]
)
def test_the_probability_of_a_steady_source_is_uniform(flare):
    found = np.array([steady(flare.draw(seed)) for seed in range(150)])
    assert (found < 0.015).mean() < 0.04
    assert 0.38 < (found < 0.5).mean() < 0.62


def test_a_mismatch_of_the_background_is_no_variation():
    runs = [replace(x, alpha=x.alpha / 1.03) for x in Flare(0.02, 4, 3000).parts()]
    observation = mu.combine([replace(x, excess=x.on - x.alpha * x.off) for x in runs])
    assert steady(observation, nuisance={"background": 0.03}) > 0.3


@pytest.mark.slow
def test_a_closure_test_simulates_the_levels():
    closure = mu.closure(RISING.draw(), toys=100, true_edges=EDGES, methods=["tikhonov"], workers=1)
    for name, widths in (("likelihood", (0.6, 1.1)), ("tikhonov", (0.8, 1.25))):
        figures = closure.methods[name]
        assert widths[0] < figures.pull_width.mean() < widths[1]
    np.testing.assert_allclose(figures.truth, bin_means(RISING.dnde, EDGES), rtol=0.01)
    assert np.abs(closure.methods["likelihood"].pull_mean).max() < 0.35


def test_a_flare_in_the_least_sensitive_run_is_never_passed_over():
    flare = Flare(0.3, 2, 20, 1000)
    fits = [mu.forward(flare.draw(seed), "power-law", E0) for seed in range(14)]
    assert np.mean([fit.levels[1] > 1.7 for fit in fits]) > 0.8
    assert all(np.ptp(x.levels) or any("may vary" in each for each in x.warnings) for x in fits)
