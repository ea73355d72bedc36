from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.simulation.telescope import Telescope
from tests.toys import CRAB, EDGES, Toy, bin_means


def test_units_are_converted_at_the_door(toy):
    observation = toy.draw(
        1,
        exposure=toy.exposure * 1e4 * u.cm**2 * u.s,
        est_edges=toy.est_edges / 1000 * u.TeV,
        effective_time="5 h",
    )
    assert_allclose(observation.exposure, toy.exposure)
    assert_allclose(observation.est_edges, toy.est_edges)
    assert observation.effective_time == 18_000
    assert_allclose(
        observation.to_hist()["excess"].variances(), observation.on + observation.off / 9
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"exposure": t.exposure.T}, "Transpose"),
        (lambda t: {"exposure": t.exposure * 1e4}, "cm2"),
        (
            lambda t: {"exposure": t.exposure / t.exposure.sum(axis=0).clip(1e-300)},
            "migration matrix",
        ),
        (lambda t: {"est_edges": t.est_edges / 1000}, "looks like TeV"),
        (lambda t: {"true_edges": t.true_edges * 1000}, "Check their units"),
        (lambda t: {"est_edges": t.est_edges[::-1]}, "must rise"),
        (lambda t: {"est_edges": t.est_edges * u.m}, "no kind of GeV"),
        (lambda t: {"alpha": 0}, "alpha must be positive"),
        (lambda t: {"alpha": [1, 2]}, "one value a bin"),
        (lambda t: {"est_edges": np.geomspace(50, 5e4, 10**5)}, "5,000 allowed"),
    ],
)
def test_slips_are_refused(toy, change, message):
    with pytest.raises(mu.UnfoldError, match=message):
        toy.draw(1, **change(toy))


@pytest.mark.parametrize("covariance", [None, np.zeros(24), np.ones((24, 24))])
def test_an_excess_needs_proper_errors(toy, covariance):
    with pytest.raises(mu.UnfoldError, match=r"no errors|not positive definite"):
        mu.Observation.from_excess(
            toy.signal, covariance, toy.exposure, toy.est_edges, toy.true_edges
        )


def test_events_without_exposure_are_announced(toy):
    with pytest.warns(mu.UnfoldWarning, match="500 to 667 GeV in estimated energy are not used"):
        observation = toy.draw(1, exposure=toy.exposure * (np.arange(24) != 8)[:, None])
    assert mu.unfold(observation).warnings == observation.warnings


def test_combining_follows_eq32a_and_eq33():
    first, second = Toy(hours=2, zenith=10), Toy(hours=5, zenith=50)
    whole = mu.combine([first.expected(), second.expected()])
    areas = [t.exposure.sum(axis=0) / (t.hours * 3600) for t in (first, second)]
    migrations = [t.exposure / t.exposure.sum(axis=0) for t in (first, second)]
    area = (2 * areas[0] + 5 * areas[1]) / 7
    migration = (migrations[0] * areas[0] * 2 + migrations[1] * areas[1] * 5) / (area * 7)
    assert_allclose(whole.exposure.sum(axis=0) / whole.effective_time, area)
    assert_allclose(whole.exposure / whole.exposure.sum(axis=0), migration)


def test_masks_and_alpha_are_per_part(toy):
    off = np.where(np.arange(24) > 20, 0, 10.0)
    first = toy.observation(off + 1, off, alpha=0.5, usable=np.arange(24) >= 3)
    whole = mu.combine([first, toy.observation(off + 2, 3 * off, alpha=0.1)])
    assert_allclose(whole.exposure[:3], toy.exposure[:3])
    assert_allclose(whole.alpha[[0, 5, 23]], [0.1, (5 + 3) / 40, 0.3])
    assert whole.covariance[5, 5] == pytest.approx(23 + 0.25 * 10 + 0.01 * 30)


@pytest.mark.parametrize("method", ["likelihood", "schmelling"])
def test_unlike_observations_and_a_masked_one_combine(method):
    other = Toy(
        telescope=Telescope(threshold=150),
        alpha=0.2,
        est_edges=np.geomspace(170, 30_000, 20),
        true_edges=np.geomspace(23, 9e4, 70),
    )
    parts = [Toy().expected(), other.expected(), Toy(hours=9).draw(1, usable=np.zeros(24))]
    whole = mu.combine(parts)
    assert "no usable bin" in whole.warnings[0]
    assert whole.effective_time == 36_000
    assert_allclose(mu.unfold(whole, method, EDGES).flux, bin_means(other.dnde, EDGES), rtol=0.04)
    for stack in (False, True):
        wstat, pooled = (
            mu.forward(mu.combine(parts, stack=stack), e0=1000, statistic=statistic)
            for statistic in ("poisson", "pooled")
        )
        assert wstat.values == pytest.approx(CRAB, rel=2e-3, abs=0)
        # Pooling takes the background's shape from a smooth curve, not from the exact counts.
        assert all(abs(pooled.values[k] - x) < 0.05 * pooled.errors[k] for k, x in CRAB.items())


def test_the_same_observation_twice_is_refused(toy):
    with pytest.raises(mu.UnfoldError, match="same events"):
        mu.combine([toy.draw(1), toy.draw(2), replace(toy.draw(1), name="a copy")])


def test_a_range_takes_whole_bins_with_a_tolerance(toy):
    fit = mu.forward(toy.expected(), est_range=(88.92, "5 TeV"))
    assert fit.energy_range == pytest.approx((88.914, 5000), 1e-4)
    assert mu.forward(toy.expected(), est_range=(90, 4900)).energy_range == pytest.approx(
        (118.57, 3749.5), 1e-4
    )
    with pytest.raises(mu.UnfoldError, match="plain number is GeV"):
        mu.forward(toy.expected(), est_range=(0.1, 10))
