"""Errors from the counts and from the MC, where they have closed forms."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.pinned.ideal import Ideal
from tests.toys import PROJECT

IDEAL = Ideal(at_1_tev=1e11, fine=8)
SIGNAL = IDEAL.signal()
GOLDEN = PROJECT / "tests" / "formats" / "format_1"


def fit(observation, **settings):
    return mu.forward(observation, "power-law", 1000, fixed={"a": -2.6}, **settings)


def test_a_fixed_parameter_takes_no_degree_of_freedom():
    assert fit(IDEAL.excess(SIGNAL, SIGNAL)).ndf == 9


def test_the_error_of_points_counts_the_noise_of_on_and_of_off():
    """With a background of twice the signal and alpha 1, the variance is five times the signal."""
    observation = IDEAL.counts(300 * SIGNAL, 200 * SIGNAL, 1.0)
    errors = np.sqrt(mu.unfold(observation, true_edges=IDEAL.edges).covariance.diagonal())
    np.testing.assert_allclose(errors, np.sqrt(500 * SIGNAL) * IDEAL.flux_per_event, rtol=0.02)


def test_an_empty_bin_has_the_variance_of_one_event():
    on = np.array([0.0] + [400] * 9)
    observation = IDEAL.counts(on, np.zeros(10), 0.2)
    spectrum = mu.unfold(observation, "direct", IDEAL.edges, est_edges=IDEAL.edges)
    assert np.sqrt(spectrum.covariance[0, 0]) / IDEAL.flux_per_event[0] == pytest.approx(1)


def test_mc_errors_add_to_the_datas_in_quadrature():
    """Each measured bin has one cell of the exposure, with an error of 20%."""
    ideal = Ideal(np.geomspace(100, 300, 11), fine=1)
    signal, variance = ideal.signal(), (0.2 * ideal.exposure) ** 2
    result = fit(
        ideal.excess(signal, (0.1 * signal) ** 2, exposure_variance=variance), mc_errors=True
    )
    assert result.errors["f0"] / 3e-11 == pytest.approx(np.hypot(0.1, 0.2) / np.sqrt(10), rel=0.01)


def test_each_zenith_bins_mc_error_is_weighted_by_its_own_time():
    zenith = mu.read(GOLDEN / "filled_zenith.root").parts[0]
    assert np.ptp(zenith.zenith.time) > 0.05 * zenith.zenith.time.mean()
    plain = mu.Observation.from_counts(
        *(
            zenith.on,
            zenith.off,
            zenith.alpha,
            zenith.exposure,
            zenith.est_edges,
            zenith.true_edges,
        ),
        exposure_variance=zenith.zenith.variance @ zenith.zenith.time**2,
    )
    with_axis, without = (fit(each, mc_errors=True).mc_covariance[0, 0] for each in (zenith, plain))
    assert with_axis == pytest.approx(without, rel=1e-4, abs=0)


def test_the_mc_variance_of_a_true_bin_survives_being_split():
    """The sum with a run on a finer grid, and without MC errors, cuts each true bin in two."""
    coarse, fine = Ideal(fine=4), Ideal(fine=8)
    variance = (0.1 * coarse.exposure) ** 2
    runs = [
        coarse.excess(SIGNAL, SIGNAL, exposure_variance=variance),
        fine.excess(2 * SIGNAL, SIGNAL),
    ]
    halves = mu.combine(runs).exposure_variance.reshape(10, -1, 2)
    np.testing.assert_allclose(halves.sum(axis=2) / 2**2, variance, rtol=1e-6)
