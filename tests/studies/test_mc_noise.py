"""The noise of a finite MC is no misfit, by any route, and a wrong model still is one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

import magic_unfold as mu
from magic_unfold.fitting.fit import gain_over
from tests.benchmarks.decisions import bent, finite_mc, power_law
from tests.toys import EDGES, Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")

BRIGHT = Toy(power_law(1, -3), 10)
COUNTS_VARIANCE = BRIGHT.signal + BRIGHT.background * (1 + BRIGHT.alpha)


def variance_of(times):
    """An exposure's variance that gives each bin's signal so many times that of its counts."""
    per_exposure = times * COUNTS_VARIANCE / (BRIGHT.exposure @ BRIGHT.photons**2)
    return BRIGHT.exposure * per_exposure[:, None]


def excess(offsets, **response):
    """The true signal, moved by so many errors of the counts in each bin."""
    moved = BRIGHT.signal + offsets * np.sqrt(COUNTS_VARIANCE)
    edges = BRIGHT.est_edges, BRIGHT.true_edges
    return mu.Observation.from_excess(moved, COUNTS_VARIANCE, BRIGHT.exposure, *edges, **response)


def exact(observation):
    return replace(observation, exposure_variance=None, mc=())


def mean_share(probabilities):
    """Return the mean chi² per degree of freedom that gives these probabilities."""
    return np.mean(chi2.isf(probabilities, 15)) / 15


@pytest.mark.parametrize("keys", [{}, {"mc_errors": True}, {"sum_constraint": True}])
def test_three_times_the_counts_variance_takes_a_chi2_to_a_quarter(keys):
    offsets = np.zeros(24)
    offsets[:10] = 2, -2, 2, -2, 2, -2, 2, -2, 2, -2
    plain, noisy = (
        mu.forward(excess(offsets, **response), "power-law", est_range=(50, 900), **keys)
        for response in ({}, {"exposure_variance": variance_of(3)})
    )
    assert noisy.stat == pytest.approx(plain.stat) and plain.stat > 30
    assert noisy.probability == pytest.approx(chi2.sf(plain.stat / 4, plain.ndf), rel=0.05)


def test_it_takes_the_gain_of_a_curvature_to_a_quarter():
    counts = Toy(lambda e: BRIGHT.dnde(e) * (e / 200) ** (-0.05 * np.log10(e / 200)), 10)
    observation = counts.expected(exposure_variance=variance_of(3))
    straight, curved = (mu.forward(observation, x) for x in ("power-law", "log-parabola"))
    assert gain_over(straight, curved) == pytest.approx((straight.stat - curved.stat) / 4, rel=0.1)


@pytest.mark.parametrize("route", ["one run", "shared MC", "own MC", "stack", "varying"])
def test_the_true_model_fits_and_a_wrong_one_does_not(route):
    toys = [finite_mc(BRIGHT, 1000, seed, route) for seed in range(20)]
    assert 0.75 < mean_share([mu.forward(x, "power-law").probability for x in toys]) < 1.25
    assert mu.forward(finite_mc(Toy(bent, 10), 1000, 0, route), "power-law").probability < 1e-4


def test_a_cut_off_is_not_blamed_for_noise_that_bends_upwards():
    fits = [mu.forward(finite_mc(BRIGHT, 300, n), "power-law-cutoff") for n in range(16)]
    at_bound = [each.probability for each in fits if each.values["ecut"] > 1e6]
    assert len(at_bound) >= 4 and 0.7 < mean_share(at_bound) < 1.4


def test_the_poisson_statistic_takes_the_response_as_exact():
    observation = finite_mc(BRIGHT, 300, 1)
    noisy, plain = (
        mu.forward(x, "power-law", statistic="poisson") for x in (observation, exact(observation))
    )
    assert noisy.probability == plain.probability < 1e-6 and noisy.values == plain.values


@pytest.mark.parametrize("method", ["likelihood", "tikhonov", "bertero"])
def test_a_method_is_acceptable_unless_the_response_is_wrong(method):
    observation = finite_mc(BRIGHT, 300, 1)
    assert mu.unfold(observation, method).acceptable
    assert not mu.unfold(exact(observation), method).acceptable


def test_points_are_compared_with_their_mc_errors():
    spectra = [mu.unfold(finite_mc(BRIGHT, 300, n), true_edges=EDGES) for n in range(10)]
    assert 0.7 < mean_share([mu.compare_model(x, BRIGHT.dnde).probability for x in spectra]) < 1.3
    assert 0.7 < mean_share([mu.fit_points(x, "power-law").probability for x in spectra]) < 1.3


@pytest.mark.slow
def test_instruments_agree_within_the_errors_of_their_mc():
    def probability(seed):
        runs = (finite_mc(BRIGHT, 300, 2 * seed + n) for n in range(2))
        pair = mu.combine(replace(x, instrument=name) for x, name in zip(runs, "AB", strict=True))
        return mu.compare(pair, methods=[]).agreement.probability

    assert 0.3 < np.mean([probability(seed) for seed in range(12)]) < 0.7


def test_the_verdict_and_the_choice_survive_a_file(tmp_path):
    observation = finite_mc(BRIGHT, 300, 3)
    result = mu.compare(observation)
    gain = result.models["power-law"].stat - result.models["log-parabola"].stat
    assert gain > 9  # which the MC's noise alone has made
    assert result.recommended == "power-law" and not result.objections
    mu.save(result, tmp_path / "result.json")
    loaded = mu.load(tmp_path / "result.json")
    assert str(loaded) == str(result) and "leave out the MC's" in str(loaded)
    solution = loaded.methods["tikhonov"].solution
    assert solution.acceptable and chi2.sf(solution.chi2, solution.effective_ndf) < 1e-4


@pytest.mark.parametrize(
    ("times", "mc_errors", "said"),
    [(0.45**2, False, None), (0.6**2, False, "0.6"), (4, False, "2.0"), (4, True, None)],
)
def test_the_summary_names_an_mc_error_above_half_of_the_statistical_one(times, mc_errors, said):
    observation = BRIGHT.expected(exposure_variance=variance_of(times))
    text = " ".join(str(mu.forward(observation, "power-law", mc_errors=mc_errors)).split())
    assert ("leave out the MC's" in text) == bool(said)
    assert not said or f"{said} for f0, {said} for a." in text
