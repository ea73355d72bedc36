"""The profile's searches, against a slow and obvious profile by Minuit."""

import numpy as np
import pytest
from iminuit import Minuit
from scipy.optimize import brentq, minimize_scalar
from scipy.special import xlogy

import magic_unfold as mu
from magic_unfold.core import newton
from magic_unfold.likelihood import profile
from magic_unfold.models.integrals import flux_per_photon
from magic_unfold.settings.analysis import Settings
from magic_unfold.simulation.telescope import Telescope, crab
from magic_unfold.unfolding.analysis import SplineAnalysis
from tests.toys import EDGES, Toy

TOYS = {
    # With so poor a resolution, the neighbours' spill-over decides many significances.
    "spill-over": Toy(lambda e: crab(e) * np.exp(-e / 800), 20, Telescope(resolution=0.3)),
    "few counts": Toy(hours=0.1),
    "no source": Toy(lambda e: 0 * e, hours=1),
    "bright": Toy(hours=300),
}
WIDTHS = {"area": 0.2, "energy_scale": 0.1, "background": 0.02, "background_per_bin": 0.03}


def least(cost, start, gradient=None):
    """Return Minuit's minimum, and where it lies."""
    if not len(start):
        return cost(start), start
    minuit = Minuit(cost, start, grad=gradient)
    minuit.errordef, minuit.errors, minuit.tol, minuit.strategy = 1, 0.1, 0.1, int(gradient is None)
    minuit.migrad()
    return minuit.fval, np.array(minuit.values)


def random_case(seed):
    """Every nuisance parameter comes alone, and then all together."""
    rng = np.random.default_rng(seed)
    kinds = [[], *([kind] for kind in WIDTHS), list(WIDTHS)][seed % 6]
    level = rng.choice([0.01, 0.05, 0.5])
    toy = Toy(lambda e: level * crab(e), rng.uniform(8, 30), est_edges=np.geomspace(80, 1600, 7))
    return toy, toy.draw(seed), {kind: WIDTHS[kind] for kind in kinds}


@pytest.mark.parametrize("seed", range(18))
def test_an_integral_flux_follows_a_profile_that_shares_no_code(seed):
    toy, counts, widths = random_case(seed)
    assert counts.off.min() > 20  # so no bins are joined or pooled
    flux = mu.integral_flux(counts, (80, 1600), -2.6, nuisance=widths)
    signal = toy.exposure @ -np.diff(toy.true_edges**-1.6) / (80**-1.6 - 1600**-1.6) * 1e4
    priors = np.array([widths.get(kind, 1e-6) for kind in WIDTHS]).repeat([1, 1, 1, 6])
    error = flux.flux_high - flux.flux

    def cost(photons, z):
        area, scale, common, *each = 1 + z * priors
        s, alpha = photons * signal * area * scale**1.6, toy.alpha * common * np.array(each)
        c = alpha * (counts.on + counts.off) - (1 + alpha) * s
        b = (c + np.sqrt(c * c + 4 * alpha * (1 + alpha) * counts.off * s)) / (2 + 2 * alpha)
        logs = xlogy(counts.on, s + b) + xlogy(counts.off, b / alpha)
        return 2 * (s + b + b / alpha - logs).sum() + z @ z

    def at(photons):
        return least(lambda z: cost(photons, z), np.zeros(9))[0]

    best, (value, *_) = least(lambda x: cost(x[0] * error, x[1:]), np.zeros(10))
    assert flux.flux / error == pytest.approx(value, abs=0.03)
    sigmas = np.sign(value) * np.sqrt(at(0) - best)
    assert flux.significance == pytest.approx(sigmas, abs=0.03, rel=0.002)
    for end, rise in ((flux.flux_low, 1), (flux.flux_high, 1), (flux.upper_limit, 1.96)):
        assert np.sqrt(at(end) - best) == pytest.approx(rise, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_points_follow_minuit_on_the_splines_likelihood(seed):
    _, counts, widths = random_case(seed)
    given, chosen = {"true_edges": [100, 250, 630, 1600], "nuisance": widths}, seed % 3
    spectrum, analysis = mu.unfold(counts, **given), SplineAnalysis.of(counts, Settings.of(given))
    fit, fine, edges = analysis.spline[0], analysis.dataset.edges, spectrum.edges
    above, below = fine[:-1] > 0.999 * edges[chosen], fine[1:] < 1.001 * edges[chosen + 1]

    def slow_profile(fit, mask):
        """Return the least −2 ln L for given photons, and for any."""
        count, likelihood = len(fit.source.parameters), profile.Profiles(fit, mask[None])
        scale = fit.photons[mask].sum() + likelihood.best.error[0]
        # In these directions the parameters are about independent, which Minuit needs.
        axes = np.linalg.cholesky(np.linalg.inv(fit.point.information))

        def at(photons, x):
            values = np.insert(fit.point.values + axes @ x, count, photons)
            return likelihood._at(np.zeros(1, int), values[None])

        def held(photons):
            def gradient(x):
                return -2 * np.delete(at(photons, x).score[0], count) @ axes

            return least(lambda x: at(photons, x).value[0], np.zeros(len(axes)), gradient)[0]

        best = minimize_scalar(held, bounds=(0, 3 * scale), options={"xatol": scale / 300}).fun
        return lambda photons: held(photons) - best

    ratios = [
        slow_profile(*x)(0) for x in ((fit.held(), above & below), (fit, above), (fit, below))
    ]
    assert spectrum.significance[chosen] ** 2 == pytest.approx(min(ratios), abs=0.1, rel=0.02)
    limit = spectrum.upper_limit[chosen] / flux_per_photon(edges)[chosen]
    assert np.sqrt(slow_profile(fit, above & below)(limit)) == pytest.approx(1.96, abs=0.04)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("toy", TOYS)
def test_searches_that_go_all_the_way_find_the_same(toy, seed, monkeypatch):
    def found():
        spectrum = mu.unfold(TOYS[toy].draw(seed), true_edges=EDGES)
        return spectrum.significance, spectrum.upper_limit, spectrum.flux_high

    significance, limit, high = found()
    monkeypatch.setattr(profile.Profiles.__init__, "__defaults__", (1e-4, None))
    monkeypatch.setattr(profile, "_SAFE_MARGIN", np.inf)
    exact = found()
    # The searches' tolerance is one of −2 ln L, which is the significance squared.
    np.testing.assert_allclose(significance**2, exact[0] ** 2, atol=0.03, rtol=0.01)
    np.testing.assert_allclose(limit, exact[1], rtol=0.02)
    np.testing.assert_allclose(high, exact[2], rtol=0.03)


def test_an_energy_scale_lets_the_spectrum_begin_higher_however_bright_it_is():
    """At −80%, photons above 320 GeV stand in for all. That costs (0.8 / 0.15)², or 5 sigma."""
    plain, free = (
        mu.unfold(TOYS["bright"].draw(0), true_edges=EDGES, nuisance=each).significance[1]
        for each in (None, {"energy_scale": 0.15})
    )
    assert plain > 60
    assert 4 < free < 15


def one_bin(on, off, **options):
    """Return the integral flux in events, and its warnings."""
    true = np.geomspace(300, 3000, 11)
    counts = mu.Observation.from_counts([on], [off], 1 / 3, np.full((1, 10), 1e8), true[::10], true)
    flux = mu.integral_flux(counts, (300, 3000), -2.6, **options)
    return flux.upper_limit * 1e12, flux.warnings


def test_a_limit_under_a_wide_area_nuisance_is_found_or_does_not_exist():
    def rise(events):
        z = np.linspace(-0.999, 1, 20_000)
        return ((events * (1 + z) - 1e4) ** 2 / 1e4 + (z / 0.45) ** 2).min() - 1.96**2

    limit, warnings = one_bin(1e4, 0, nuisance={"area": 0.45})
    assert limit == pytest.approx(brentq(rise, 1e4, 1e6), rel=0.02)
    assert not any("limit" in each for each in warnings)
    limit, warnings = one_bin(1e4, 0, nuisance={"area": 0.45}, confidence=0.99)
    assert limit == np.inf  # since 0.45 × 2.58 > 1
    assert any("no upper limit" in each for each in warnings)


def test_points_without_a_limit_say_so_when_it_is_asked_for(tmp_path):
    spectrum = mu.unfold(
        Toy(hours=0.5).draw(1), true_edges=EDGES[::5], nuisance={"area": 0.45}, confidence=0.99
    )
    with pytest.warns(mu.UnfoldWarning, match="no upper limit from 100 to 10000 GeV"):
        assert np.isinf(spectrum.upper_limit).all()
    assert "no upper limit" in spectrum.warnings[-1]


def test_a_search_that_is_cut_short_gives_no_number(monkeypatch):
    spectrum = mu.unfold(TOYS["spill-over"].draw(1), true_edges=EDGES)
    monkeypatch.setattr(newton, "_MOST_EVALUATIONS", 1)
    assert np.isinf(spectrum.upper_limit).any()
    assert any("did not converge" in each for each in spectrum.warnings)


def test_a_deficit_counts_for_one_and_a_half_sigma_at_most():
    error = np.sqrt(1e4 * (1 + 1 / 3))
    for sigmas, counted in ((1, 1), (1.5, 1.5), (2.5, 1.5), (6, 1.5)):
        limit, _ = one_bin(round(1e4 - sigmas * error), 3e4)
        assert limit / error == pytest.approx(1.96 - counted, rel=0.03)


@pytest.mark.parametrize(("on", "exact"), [(0, 2.996), (1, 4.744), (2, 6.296)])
def test_a_handful_of_events_has_poissons_limit(on, exact):
    assert one_bin(on, 0)[0] == pytest.approx(exact, rel=1e-3)


def test_a_limit_warns_where_a_percent_of_the_background_matters():
    assert "1% mismatch" in one_bin(1e5, 3e5)[1][-1]
    assert not one_bin(1e3, 3e3)[1]
    assert not one_bin(1e5, 3e5, nuisance={"background": 0.01})[1]


def test_a_weak_bin_ends_between_the_limits_at_68_and_95_percent():
    toy, clipped = TOYS["spill-over"], set()
    edges = np.geomspace(40, 5000, 15)  # further up, a limit has the floor of an empty bin
    for seed in range(4):
        spectrum, one_sigma = (
            mu.unfold(toy.draw(seed), true_edges=edges, confidence=level)
            for level in (0.95, 0.6827)
        )
        free = spectrum.flux * np.exp(np.sqrt(spectrum.covariance.diagonal()) / spectrum.flux)
        wanted = np.maximum(free.clip(one_sigma.upper_limit, spectrum.upper_limit), spectrum.flux)
        weak = spectrum.significance < 1
        np.testing.assert_allclose(spectrum.flux_high[weak], wanted[weak], rtol=0.02)
        clipped |= set(np.sign(wanted - free)[weak])
    assert clipped >= {0, 1}
