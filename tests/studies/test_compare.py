import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from tests.benchmarks.coverage import gaussian
from tests.toys import EDGES, Toy, bin_means


def test_methods_agree_and_their_spread_is_half_their_range(toy):
    result = mu.compare(toy.draw(1), true_edges=EDGES[1:-1])
    assert len(result.methods) == 7
    assert result.representative
    assert_allclose(
        result.spread, np.ptp([each.flux for each in result.methods.values()], axis=0) / 2
    )


def test_a_wrong_model_or_strength_is_objected_to():
    observation = Toy(lambda e: crab(e) * (1 + gaussian(e, 900, 0.1)), hours=30).draw(1)
    result = mu.compare(observation, method="tikhonov", strength=1e-7, methods=["likelihood"])
    assert "tikhonov is not acceptable" in result.verdict
    assert "likelihood differs" in result.verdict
    assert "do not follow the fitted" in mu.compare(observation).verdict
    assert all("(try " in each for each in result.objections)


def test_no_source_gives_limits_and_no_warning():
    with warnings.catch_warnings(action="error"):
        result = mu.compare(Toy(lambda e: 0 * e).draw(1))
    assert "significant" in result.failures["tikhonov"]
    assert result.spectrum.is_limit.all()
    assert result.integral_flux.is_limit
    assert not (result.detected or result.representative or result.models or result.notes)
    assert "not detected" in repr(result)
    assert "f0" not in repr(result)


def test_a_main_method_that_fails_is_reported_and_stops_nothing():
    with pytest.warns(mu.UnfoldWarning, match="tikhonov: No result"):
        result = mu.compare(Toy(lambda e: 0 * e).draw(1), method="tikhonov")
    assert result.methods["likelihood"].is_limit.all()


def test_two_bins_give_a_power_law_though_the_log_parabola_fails():
    result = mu.compare(
        Toy(est_edges=np.array([200.0, 600, 2000])).draw(1), methods=["likelihood-smooth"]
    )
    assert (result.recommended, result.forward, result.warnings) == ("power-law", None, ())
    assert "cannot determine" in result.failures["forward"]


def test_a_hard_source_under_a_large_background_is_detected():
    result = mu.compare(Toy(lambda e: 1e-12 * (e / 1000) ** -1.8, 8).expected(), methods=[])
    assert result.observation.significance < 3
    assert result.detected


def test_the_papers_bias_on_a_bright_source_is_a_note():
    result = mu.compare(Toy(hours=100).draw(1), nuisance={"background": 0.001})
    assert result.representative
    assert not result.warnings
    assert any("spectral-window" in note and "Went on to a weaker" in note for note in result.notes)


def test_the_spread_leaves_out_a_main_method_without_regularisation(toy):
    result = mu.compare(
        toy.draw(1), method="direct", methods=["likelihood", "bertero"], true_edges=EDGES
    )
    apart = result.methods["likelihood"].flux - result.methods["bertero"].flux
    assert_allclose(result.spread, np.abs(apart) / 2)


def test_the_verdict_keeps_to_the_fit_range():
    observation = Toy(lambda e: crab(e) * np.exp(-((e / 3000) ** 2)), hours=60).draw(1)
    arguments = {"methods": ["schmelling"], "model": "log-parabola"}
    assert "do not follow" in mu.compare(observation, **arguments).verdict
    assert mu.compare(observation, fit_range=(100, 800), **arguments).representative


@pytest.mark.slow
def test_the_simplest_model_that_the_data_allow_is_recommended():
    def recommended(dnde, hours, seeds):
        toy = Toy(dnde, hours)
        return [mu.compare(toy.draw(seed), methods=[]).recommended for seed in range(seeds)]

    assert set(recommended(lambda e: 2e-11 * (e / 1000) ** -2.5, 3, 12)) == {"power-law"}
    assert recommended(crab, 30, 2) == ["log-parabola"] * 2
    cut_off = lambda e: 3e-11 * (e / 1000) ** -2 * np.exp(-e / 2000)  # noqa: E731
    assert recommended(cut_off, 30, 2) == ["power-law-cutoff"] * 2


@pytest.mark.slow
def test_closure_is_the_same_for_any_number_of_workers(toy):
    arguments = {"toys": 60, "seed": 3, "methods": ["bertero"], "true_edges": EDGES}
    one, two = (
        mu.closure(toy.expected(), lambda e: 2 * crab(e), workers=n, **arguments) for n in (1, 2)
    )
    for name, figures in one.methods.items():
        assert_array_equal(figures.pull_mean, two.methods[name].pull_mean)
    figures = one.methods["likelihood"]
    assert_allclose(figures.truth, 2 * bin_means(crab, EDGES), rtol=1e-5)
    assert np.abs(figures.bias).max() < 0.04
    assert 0.62 < figures.coverage.mean() < 0.82
    assert figures.pull_width.mean() == pytest.approx(0.9, abs=0.15)


def test_closure_exposes_a_biased_method(toy):
    test = mu.closure(toy.draw(1), toys=10, method="tikhonov", strength=1e-8, methods=[], workers=1)
    assert test.methods["tikhonov"].coverage.mean() < 0.3
