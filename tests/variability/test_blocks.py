"""Bayesian blocks."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.stats import Events, bayesian_blocks
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.simulation.nights import FIRST_START, simulate_nights
from magic_unfold.simulation.telescope import crab
from magic_unfold.variability.blocks import block_starts
from tests.studies.timed import ABOVE, CRAB_FLUX, TOP, WIDE, Runs, crab_counts

RANGE = (ABOVE, TOP)


class WholeCells(Events):
    """astropy's own gives the first and the last cell half a width."""

    def fitness(self, N_k, T_k):
        return super().fitness(N_k, np.arange(len(N_k), 0, -1.0))


@pytest.mark.parametrize("seed", range(4))
def test_without_background_and_at_one_exposure_the_blocks_are_astropys(seed):
    runs = Runs([60] * 80, zeniths=[20])
    runs.background = np.zeros_like(runs.background)
    drawn = runs.draw(np.random.default_rng(seed), np.repeat([1, 1.7, 1, 3, 1.8, 1, 1.5, 1], 10))
    counts = np.array([run.on.sum() for run in drawn])
    edges = bayesian_blocks(np.arange(80.0), counts, fitness=WholeCells, p0=0.002)
    assert block_starts(crab_counts(drawn)) == np.ceil(edges[:-1]).astype(int).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("flux", "alpha"), [(0, 1), (0.1, 1 / 3), (3, 1 / 3)])
def test_a_steady_source_from_5_to_60_degrees_is_one_block(flux, alpha):
    rng, runs = np.random.default_rng(0), Runs([60] * 120, alpha, *WIDE)
    found = [len(block_starts(crab_counts(runs.draw(rng, flux)))) for _ in range(60)]
    assert found.count(1) >= 57


def test_a_setting_source_is_one_block_although_its_rate_falls():
    runs = Runs([1200] * 24, 1 / 3, *WIDE).draw(np.random.default_rng(0), 3)
    assert runs[0].excess.sum() > 2 * runs[-1].excess.sum()
    assert len(mu.light_curve(runs, "blocks", (100, None)).flux) == 1


def test_a_flare_of_a_source_that_is_not_seen_otherwise_is_found():
    flux = np.where(np.arange(48) == 30, 0.5, 0)
    runs = Runs([1200] * 48, 1 / 3, *WIDE).draw(np.random.default_rng(0), flux)
    curve = mu.light_curve(runs, "blocks", RANGE, crab)
    assert curve.effective_time.tolist() == [36_000, 1200, 20_400]
    assert curve.is_limit.tolist() == [True, False, True] and not curve.warnings
    assert np.isnan([curve.probability, curve.excess_variance]).all()
    assert "not valid for bins that the data chose" in repr(curve)


def test_a_step_that_a_nuisance_explains_is_none():
    runs = Runs([36_000] * 6).draw(np.random.default_rng(0), [1, 1, 1.2, 1.2, 3, 3])
    runs = [replace(run, instrument=name) for run, name in zip(runs, "AABBBB", strict=True)]
    lengths = [
        (mu.light_curve(runs, "blocks", RANGE, crab, nuisance={"area": x}).effective_time / 36_000)
        for x in (0.15, {"B": 0.15})
    ]
    assert [each.tolist() for each in lengths] == [[2, 2, 2], [4, 2]]


@pytest.mark.slow
def test_a_flare_inside_a_run_gets_its_edges_from_the_events(tmp_path):
    start, stop = FIRST_START + np.array([25, 33]) / 1440

    def flare(mjd):
        return np.where((mjd > start) & (mjd < stop), 6.0, 1.0)

    card = simulate_nights(tmp_path, crab, flare, nights=1, runs_a_night=3, showers=400_000)
    curve = mu.light_curve(card, "blocks", RANGE, crab, workers=1)
    assert_allclose(curve.time_min[1:], [start, stop], atol=30 / 86400, rtol=0)
    assert_allclose(curve.flux / CRAB_FLUX, [1, 6, 1], rtol=0.15)
