"""A toy takes short cuts, but must get the points that a user would."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import magic_unfold as mu
from magic_unfold.settings.analysis import Settings
from magic_unfold.studies.closure import _points
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.methods import METHODS
from tests.toys import EDGES, Toy


@pytest.mark.parametrize(
    ("hours", "nuisance"), [(0.05, None), (0.3, None), (20, {"area": 0.1, "background": 0.02})]
)
def test_a_toy_gets_the_points_of_unfold(hours, nuisance):
    observation = Toy(hours=hours).draw(3)
    settings = Settings.of({"true_edges": EDGES, "nuisance": nuisance})
    shared = SplineAnalysis.of(observation, settings)
    for method in METHODS:
        *points, determined = _points(shared, settings.replace(method=method))
        s = mu.unfold(observation, method, EDGES, nuisance=nuisance)
        assert_array_equal(determined, s.determined)
        apart = np.abs(np.array(points) - [s.flux, s.flux_low, s.flux_high])
        assert (apart <= 1e-3 * np.sqrt(s.covariance.diagonal()))[:, s.determined].all(), method
