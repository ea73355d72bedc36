import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from magic_unfold.unfolding.methods import METHODS
from tests.benchmarks.coverage import gaussian
from tests.toys import EDGES, Toy, bin_means, integral

UNEQUAL = np.array([130.0, 200, 330, 700, 1100, 2500, 6000])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_returns_the_truth_in_exactly_the_bins_asked_for(method):
    toy = Toy(hours=2000, est_edges=np.geomspace(50, 5e4, 31))
    weak = {"strength": 1e9} if method in list(METHODS)[3:-2] else {}
    spectrum = mu.unfold(toy.expected(), method, UNEQUAL, **weak)
    assert_allclose(spectrum.edges, UNEQUAL, rtol=0)
    assert_allclose(spectrum.flux, bin_means(crab, UNEQUAL), rtol=0.01)
    assert ((spectrum.flux_low < spectrum.flux) & (spectrum.flux < spectrum.flux_high)).all()
    assert_allclose(crab(spectrum.energy), spectrum.flux, rtol=0.02)


def test_default_bins_follow_the_paper():
    toy = Toy(hours=20, est_edges=np.geomspace(20, 1e5, 38), true_edges=np.geomspace(10, 2e5, 216))
    spectrum = mu.unfold(toy.expected(), "tikhonov")
    response = spectrum.response
    widths = [np.median(np.diff(np.log(edges))) for edges in (spectrum.edges, response.est_edges)]
    assert widths[0] / widths[1] == pytest.approx(1.4, abs=0.1)
    assert (spectrum.folded.excess > 2 * spectrum.folded.error).all()
    assert response.migration.shape[1] <= response.migration.shape[0]
    assert response.true_edges[0] < spectrum.edges[0] < spectrum.edges[-1] < response.true_edges[-1]
    assert response.iterations == 1


def test_averages_follow_eq44x_and_eq60():
    toy = Toy(hours=100)
    spectrum = mu.unfold(toy.expected(), "direct", EDGES, (150, 9000))
    response, column = spectrum.response, np.searchsorted(spectrum.response.true_edges, EDGES[1])
    counts = (toy.exposure * toy.photons)[:, 24:28]  # the fine bins of the second true bin
    assert response.exposure[column] == pytest.approx(counts.sum() / toy.photons[24:28].sum(), 1e-3)
    assert_allclose(
        response.migration[:, column], counts[4:18].sum(axis=1) / counts.sum(), atol=1e-3
    )
    assert spectrum.solution.unfolded[column] == pytest.approx(counts.sum(), 0.01)
    assert spectrum.solution.before_correction[column] == pytest.approx(counts[4:18].sum(), 0.01)


def test_a_feature_one_bin_wide_survives():
    toy = Toy(lambda e: crab(e) * (1 + 0.5 * gaussian(e, 794, 0.08)), hours=20)
    truth, smooth = bin_means(toy.dnde, EDGES)[4], bin_means(crab, EDGES)[4]
    assert mu.unfold(toy.expected(), true_edges=EDGES).flux[4] - smooth > 0.75 * (truth - smooth)


def test_the_penalty_does_not_depend_on_the_grid():
    spectra = [
        mu.unfold(Toy(hours=1, true_edges=np.geomspace(10, 1e5, n)).expected(), true_edges=EDGES)
        for n in (81, 333)
    ]
    assert_allclose(*(each.covariance.diagonal() for each in spectra), rtol=0.04)


def test_an_excess_alone_gives_the_gaussian_likelihood():
    toy = Toy(hours=100)
    counts = toy.draw(1)
    excess = mu.Observation.from_excess(
        counts.excess, counts.covariance, toy.exposure, toy.est_edges, toy.true_edges
    )
    poisson, gauss = (mu.unfold(each, true_edges=EDGES) for each in (counts, excess))
    assert (np.abs(poisson.flux - gauss.flux) < 0.2 * (poisson.flux_high - poisson.flux)).all()
    assert_allclose(poisson.covariance.diagonal(), gauss.covariance.diagonal(), rtol=0.1)


@pytest.mark.parametrize("method", ["likelihood", "likelihood-smooth"])
@pytest.mark.parametrize(("on", "off"), [(0, 0), (0, 9), (2, 30), (1, 3)])
def test_nothing_gives_limits(toy, method, on, off):
    spectrum = mu.unfold(toy.observation(np.full(24, on), np.full(24, off)), method, EDGES)
    assert spectrum.is_limit.all()
    assert np.isfinite(
        [spectrum.flux, spectrum.flux_low, spectrum.flux_high, spectrum.upper_limit]
    ).all()
    assert (spectrum.flux_low <= 0.01 * spectrum.flux_high).all()
    assert (spectrum.flux < np.sqrt(spectrum.covariance.diagonal())).all()


def test_the_limit_for_no_events_is_three_expected_events(toy):
    spectrum = mu.unfold(toy.observation(np.zeros(24), np.zeros(24)), true_edges=[1000, 1122.02])
    events = spectrum.upper_limit[0] * 122.02 * 10 * toy.exposure[:, 40].sum()
    assert events == pytest.approx(-np.log(0.05), 1e-3)


def test_zero_off_is_no_obstacle(toy):
    spectrum = mu.unfold(toy.observation(toy.signal, np.zeros(24)), true_edges=EDGES)
    assert_allclose(spectrum.flux, bin_means(crab, EDGES), rtol=0.03)


def test_significance_is_li_and_ma_without_migration():
    edges = np.geomspace(100, 1000, 3)
    on, off, alpha = np.array([130.0, 45]), np.array([300.0, 80]), 0.25
    observation = mu.Observation.from_counts(on, off, alpha, 1e9 * np.eye(2), edges, edges)
    share = (1 + alpha) / (on + off)
    li_ma = np.sqrt(2 * (on * np.log(share * on / alpha) + off * np.log(share * off)))
    assert_allclose(mu.unfold(observation, true_edges=edges).significance, li_ma, rtol=0.01)


@pytest.mark.parametrize("method", ["likelihood", "likelihood-smooth"])
def test_the_prior_does_not_detect_flux_beyond_a_sharp_end(method):
    toy = Toy(lambda e: 3 * crab(e) * (e < 1000), hours=20)
    spectra = [mu.unfold(toy.draw(seed), method, EDGES) for seed in range(10)]
    assert all(not each.is_limit[:5].any() for each in spectra)
    assert np.mean([~each.is_limit[5:] for each in spectra]) < 0.05


@pytest.mark.filterwarnings("ignore:.*though the MC cannot describe them")
@pytest.mark.parametrize("method", ["likelihood", "tikhonov", "bertero"])
def test_true_bins_without_area(toy, method):
    exposure = toy.exposure * (toy.true_edges[1:] < 4000)
    observation = toy.observation(
        exposure @ toy.photons + toy.background, 3 * toy.background, exposure=exposure
    )
    with pytest.warns(mu.UnfoldWarning, match="3980 to 10000 GeV is not determined"):
        # These counts really end with the area, so the bins near that end are sound.
        spectrum = mu.unfold(observation, method, EDGES, est_range=(None, 5000))
    assert spectrum.is_limit[-2:].all()
    assert np.isinf(spectrum.upper_limit[-2:]).all()
    assert_allclose(spectrum.flux[2:7], bin_means(crab, EDGES)[2:7], rtol=0.1)


@pytest.mark.parametrize("method", ["likelihood", "schmelling"])
def test_observed_and_intrinsic_points(method):
    energy, edges = np.geomspace(5, 2e5, 400), EDGES[:8]
    toy = Toy(lambda e: crab(e) * np.exp(-e / 700), hours=500)
    spectrum = mu.unfold(toy.expected(), method, edges, attenuation=(energy, np.exp(-energy / 700)))
    assert_allclose(spectrum.flux, bin_means(toy.dnde, edges), rtol=0.03)
    assert_allclose(spectrum.intrinsic.flux, bin_means(crab, edges), rtol=0.03)


def test_a_fit_to_intrinsic_points_knows_the_absorption():
    energy = np.geomspace(5, 2e5, 400)
    toy = Toy(lambda e: crab(e) * np.exp(-e / 1500), hours=50)
    table = (energy, np.exp(-energy / 1500))
    intrinsic = mu.unfold(toy.expected(), true_edges=EDGES[:8], attenuation=table).intrinsic
    fit = mu.fit_points(intrinsic, e0=500)
    assert intrinsic.intrinsic is None
    assert_allclose([fit.dnde(1500), fit.dnde(1500, observed=True) * np.e], crab(1500), rtol=0.01)


def test_individual_and_global_unfolding_agree():
    whole = mu.combine([Toy(hours=20).draw(1), Toy(hours=40, zenith=40).draw(2)])
    for method in ("likelihood", "schmelling"):
        joint, apart = (mu.unfold(whole, method, EDGES[1:-1], individual=x) for x in (False, True))
        errors = np.sqrt(joint.covariance.diagonal())
        assert (np.abs(joint.flux - apart.flux) < errors).all()
        assert_allclose(np.sqrt(apart.covariance.diagonal()), errors, rtol=0.3)


def test_the_bias_of_individual_unfolding_does_not_average_down():
    bump = lambda e: crab(e) * (1 + 0.6 * gaussian(e, 800, 0.08))  # noqa: E731
    runs = mu.combine(Toy(bump, hours=1 + n / 50).expected() for n in range(16))
    spectrum = mu.unfold(runs, true_edges=EDGES, individual=True)
    misses = (spectrum.flux - bin_means(bump, EDGES)) / np.sqrt(spectrum.covariance.diagonal())
    assert 1 < np.abs(misses).max() < 2.5  # this bump is twice as sharp as the prior expects
    assert not spectrum.warnings
    faint = mu.combine(Toy(lambda e: 0.1 * crab(e), hours=0.3).draw(n) for n in range(3))
    with pytest.warns(mu.UnfoldWarning, match="3 of 3 runs are below 5 sigma"):
        mu.unfold(faint, true_edges=EDGES, individual=True)


@pytest.mark.slow
def test_integrals_over_part_bins():
    toy = Toy(hours=30)
    spectrum = mu.unfold(toy.expected(), true_edges=EDGES)
    assert spectrum.integral_flux(300, 3000).value == pytest.approx(
        integral(crab, 300, 3000) / 1e3, rel=5e-3, abs=0
    )
    assert spectrum.energy_flux(300, 3000).value == pytest.approx(
        integral(lambda e: e * crab(e), 300, 3000) / 1e6, rel=5e-3, abs=0
    )
    toys = [
        mu.unfold(toy.draw(n), true_edges=EDGES).integral_flux(300, 3000).value for n in range(100)
    ]
    assert np.std(toys) == pytest.approx(spectrum.integral_flux(300, 3000).error, rel=0.25, abs=0)
    with pytest.raises(mu.UnfoldError, match="cover 100 to 10000"):
        spectrum.integral_flux(50, 300)


def test_a_spectrum_pickles(toy):
    spectrum = mu.unfold(toy.draw(1), "bertero")
    assert_allclose(pickle.loads(pickle.dumps(spectrum)).upper_limit, spectrum.upper_limit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "liklihood"}, "Did you mean 'likelihood'"),
        ({"true_edges": [0.1, 1, 10]}, "plain number is GeV"),
        ({"est_edges": [100, 1000]}, "joined, not split"),
        ({"sum_constrain": False}, "Did you mean 'sum_constraint'"),
        ({"window": "sharp"}, "takes no window"),
        ({"method": "likelihood-smooth", "strength": 2}, "from the data"),
        ({"systematics": {"area": 15}}, "fraction"),
        ({"confidence": 95}, "confidence"),
    ],
)
def test_bad_input(toy, arguments, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.unfold(toy.draw(1), **arguments)
