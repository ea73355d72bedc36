"""A saved result gives the likelihood, and the analysis, that it was made with."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
EST = Toy().est_edges
CUT = {"est_edges": EST[::3], "est_range": (120, 8000)}  # both ends lie inside joined bins


def one_run():
    return Toy().draw(1)


def excess():
    return replace(one_run(), on=None, off=None, alpha=None)


def flare():
    toys = [Toy(lambda e, k=k: k * crab(e), 1, zenith=z) for k, z in ((3, 10), (1, 35), (0.3, 50))]
    return mu.combine([toy.draw(seed) for seed, toy in enumerate(toys)])


def two_binnings():
    finer = Toy(hours=2, est_edges=np.geomspace(50, 50_000, 49))
    return mu.combine([Toy(hours=2).draw(1), finer.draw(2)])


@pytest.mark.parametrize(
    ("observe", "settings"),
    [
        (one_run, CUT),
        (one_run, CUT | {"statistic": "chi2"}),
        (excess, CUT | {"fit_range": (140, 6000)}),
        (two_binnings, CUT | {"nuisance": {"area": 0.1}}),
        (flare, CUT | {"variable": True, "fit_range": (140, 6000)}),
        (flare, CUT | {"stack": True}),
        (flare, {"est_range": (120, 8000), "stack": True, "variable": True}),
    ],
)
def test_the_file_repeats_the_analysis(observe, settings, tmp_path):
    path, settings = tmp_path / "result.root", {"methods": [], **settings}
    result = mu.run(observe(), **settings)
    mu.save(result, path)
    original = result.forward.log_likelihood
    values = original.best + np.array([[0], [1]]) * original.errors
    assert_allclose(mu.load(path).forward.log_likelihood(values), original(values), atol=1e-4)
    again = mu.run(path, **settings)
    assert again.forward.stat == pytest.approx(result.forward.stat, abs=1e-4)
    assert_allclose(again.spectrum.flux, result.spectrum.flux, rtol=1e-4)
    assert_allclose(again.integral_flux.flux, result.integral_flux.flux, rtol=1e-4)


def test_a_joined_bin_ends_where_the_range_cuts_it():
    observation = one_run()
    fit = mu.forward(observation, **CUT)
    # The bins 4 to 16 of the observation lie inside the range.
    assert_allclose(fit.energy_range, EST[[4, 17]])
    assert_allclose(fit.folded.est_edges, EST[[0, 3, 4, 6, 9, 12, 15, 17, 18, 21, 24]])
    assert_array_equal(np.flatnonzero(fit.folded.used), [2, 3, 4, 5, 6])
    assert fit.folded.excess[2] == pytest.approx(observation.excess[4:6].sum())


def test_a_result_whose_joined_bins_reach_beyond_its_range_has_its_likelihood(tmp_path):
    """Release 0.3 saved such results."""
    masked = replace(one_run(), usable=(EST[:-1] > 120) & (EST[1:] < 8000))
    result = mu.run(masked, est_edges=EST[::3], methods=[])
    result = replace(result, settings={**result.settings, "est_range": [120, 8000]})
    mu.save(result, tmp_path / "result.root")
    original = result.forward.log_likelihood
    loaded = mu.load(tmp_path / "result.root").forward.log_likelihood
    assert loaded(original.best) == pytest.approx(original(original.best), abs=1e-6)
