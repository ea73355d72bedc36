"""The smooth background that closure tests and forecasts draw from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.observation.expected import sharing_a_background, with_smooth_background

EDGES = np.geomspace(100, 1e4, 11)
TRUE_EDGES = np.geomspace(10, 1e5, 81)
SHAPE = (EDGES[:-1] / 100) ** -1.7


def run_with(off, time=1000.0, **more):
    middles = np.sqrt(TRUE_EDGES[1:] * TRUE_EDGES[:-1])
    exposure = 1e5 * time * ((EDGES[:-1, None] < middles) & (middles < EDGES[1:, None]))
    return mu.Observation.from_counts(
        off, off, 0.2, exposure, EDGES, TRUE_EDGES, effective_time=time, **more
    )


def test_empty_bins_get_the_background_that_they_should_expect():
    rng, truth = np.random.default_rng(1), 60 * SHAPE
    runs = [run_with(rng.poisson(truth)) for _ in range(60)]
    smooth = np.array([with_smooth_background([run])[0].off for run in runs])
    assert np.mean([run.off[-3:] == 0 for run in runs]) > 0.7
    assert (smooth > 0).all()
    assert_allclose(smooth.sum(axis=1), [run.off.sum() for run in runs], rtol=1e-3)
    assert_allclose(np.median(smooth, axis=0), truth, rtol=0.3)


def test_sparse_runs_share_one_shape_in_proportion_to_their_time():
    rng, times = np.random.default_rng(2), np.tile([100.0, 400.0], 100)
    smooth = with_smooth_background([run_with(rng.poisson(t / 400 * SHAPE), t) for t in times])
    off = np.array([run.off for run in smooth])
    assert off[1::2].sum() / off[::2].sum() == pytest.approx(4, rel=0.05)
    assert np.std(np.log(off / (times[:, None] * SHAPE))[:, :5]) < 0.2  # the counts' is above 1


def test_well_filled_runs_keep_their_own_rates_and_shapes():
    counts = [np.round(1e6 * SHAPE), np.round(3e4 * SHAPE**0.5)]
    smooth = with_smooth_background([run_with(each) for each in counts])
    assert_allclose([run.off for run in smooth], counts, rtol=0.01)


def test_instruments_and_event_classes_do_not_share_a_background():
    night, other = [60000.0, 60000.1], [60001.0, 60001.1]
    keys = [("A", night), ("A", night), ("A", other), ("B", other)]
    runs = [run_with(np.round(50 * SHAPE), instrument=name, gti=gti) for name, gti in keys]
    assert sharing_a_background(runs) == [[0, 2], [1], [3]]


def test_closure_toys_have_background_where_no_off_event_was_seen(monkeypatch):
    from magic_unfold.studies import closure as module

    seen, draw = [], module.drawn
    monkeypatch.setattr(module, "drawn", lambda run, *x: seen.append(run.off) or draw(run, *x))
    run = run_with(np.array([30, 12, 5, 0, 1, 0, 0, 0, 0, 0]))
    mu.closure(run, lambda e: 3e-11 * (e / 1e3) ** -2.5, toys=2, workers=1, methods=[])
    assert len(seen) == 2 and (seen[0] > 0).all()
