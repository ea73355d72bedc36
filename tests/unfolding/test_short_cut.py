"""Closure toys leave out the diagnostics. They must still get the points that a user would."""

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.settings.analysis import Settings
from magic_unfold.simulation.telescope import crab
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.methods import METHODS
from tests.toys import EDGES, Toy

TOY = Toy(lambda energy: crab(energy) * np.exp(-energy / 1500), hours=0.7)


@pytest.mark.parametrize("nuisance", [None, {"area": 0.1, "background": 0.02}])
@pytest.mark.parametrize("name", METHODS)
def test_the_points_of_a_toy_are_those_of_the_unfolding(name, nuisance):
    observation, method = mu.combine([TOY.draw(1), TOY.draw(2)]), METHODS[name]
    edges = EDGES if method.is_likelihood else EDGES[:8]
    settings = Settings.of({"method": name, "true_edges": edges, "nuisance": nuisance})
    analysis = SplineAnalysis.of(observation, settings)
    *points, determined = method.points(analysis, method.bins(analysis), settings)
    spectrum = mu.unfold(observation, name, edges, nuisance=nuisance)
    assert not method.is_likelihood or (spectrum.significance < 1).any()
    np.testing.assert_array_equal(determined, spectrum.determined)
    apart = np.array(points) - [spectrum.flux, spectrum.flux_low, spectrum.flux_high]
    assert (np.abs(apart) <= 1e-3 * (spectrum.flux_high - spectrum.flux_low))[:, determined].all()
