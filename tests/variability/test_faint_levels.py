"""With variable=True, the flux and the limits of a faint source hold for the mean over the time."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.flares import INDEX, Flare
from tests.toys import bin_means, integral

RANGE, EDGES = (300, 50_000), np.array([300, 1000, 3000.0])
HIDDEN = Flare(0.06, 2, 60, 1000, zeniths=(10, 62))  # all the flux is in the insensitive run


def measured(observation, variable=True):
    return mu.integral_flux(observation, RANGE, INDEX, variable=variable)


def mean_flux(flare):
    return integral(flare.dnde, *RANGE) * 1e-3


@pytest.mark.parametrize("factor", [1000, 1, 0.001])
def test_the_flux_and_its_error_are_those_of_the_plain_mean_of_the_runs(factor):
    flare = Flare(0.004, 2, 240, factor, zeniths=(10, 62))
    flux, alone = measured(flare.draw()), [measured(run, None) for run in flare.parts()]
    assert flux.flux == pytest.approx(mean_flux(flare), rel=0.1)
    error = np.hypot(*(each.flux_high - each.flux for each in alone)) / 2
    assert flux.flux_high - flux.flux == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_limits_cover_the_mean_without_being_idle():
    toys = [HIDDEN.draw(seed) for seed in range(120)]
    free, one = (
        np.array([measured(toy, x).upper_limit for toy in toys]) / mean_flux(HIDDEN)
        for x in (True, False)
    )
    assert 0.92 < (free > 1).mean() < 1 and (one > 1).mean() < 0.8
    limits = [mu.unfold(toy, true_edges=EDGES, variable=True).upper_limit for toy in toys[:40]]
    ratios = np.array(limits) / bin_means(HIDDEN.dnde, EDGES)
    assert (ratios > 1).mean(axis=0).min() > 0.9
    assert np.median(ratios[:, 1]) < 10


@pytest.mark.slow
def test_free_levels_make_no_source_of_noise():
    nothing = Flare(0, 8, 30)
    sigmas = np.array([measured(nothing.draw(seed)).significance for seed in range(100)])
    assert abs(sigmas.mean()) < 0.3 and 0.8 < sigmas.std() < 1.25


def test_a_source_too_faint_for_levels_is_not_stacked_and_says_so(tmp_path):
    options = {"variable": True, "methods": [], "above": 300}
    joint, asked = (
        mu.compare(Flare(0.01, 2, 60).draw(), stack=x, **options) for x in (False, True)
    )
    assert asked.integral_flux.upper_limit == pytest.approx(joint.integral_flux.upper_limit)
    assert any("not stacked" in each for each in asked.warnings)
    with pytest.warns(mu.UnfoldWarning, match="too faint for the levels"):
        mu.save(joint, tmp_path / "a.pha")
