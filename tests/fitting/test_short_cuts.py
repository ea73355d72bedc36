"""What makes a fit or a toy quick changes no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.fitting import cost
from magic_unfold.unfolding import detection
from tests.toys import EDGES, Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


@pytest.mark.parametrize(
    ("hours", "arguments"),
    [
        (0.1, {"model": "power-law"}),
        (5, {"e0": 30_000, "minos": True}),
        (5, {"model": "power-law-cutoff", "nuisance": {"energy_scale": 0.15}}),
        (20, {"model": "broken-power-law"}),
        (3, {"model": "power-law", "e0": 500, "nuisance": {"energy_scale": 0.15}}),
        (3, {"model": "power-law", "nuisance": {"area": 0.03}}),
        (5, {"limits": {"b": (-0.1, 0)}}),
        (5, {"statistic": "chi2", "sum_constraint": True, "fixed": {"b": -0.24}}),
    ],
)
def test_a_fit_is_that_for_which_minuit_evaluates_every_place(hours, arguments, monkeypatch):
    observation = Toy(hours=hours).draw(3)
    quick = mu.forward(observation, **arguments)
    monkeypatch.setattr(cost, "_SAME_PLACE", -1.0)
    plain = mu.forward(observation, **arguments)
    assert (quick.valid, quick.warnings) == (plain.valid, plain.warnings)
    assert quick.stat == pytest.approx(plain.stat, abs=1e-5)
    for name, error in plain.errors.items():
        assert abs(quick.values[name] - plain.values[name]) <= 2e-3 * error
        assert_allclose(quick.errors[name], error, rtol=3e-4)
        assert_allclose(quick.minos.get(name, 0), plain.minos.get(name, 0), rtol=2e-3)


@pytest.mark.parametrize("faint", [0.0, np.inf])
def test_which_bins_are_searched_together_changes_no_toy(faint, monkeypatch):
    toy = Toy(hours=0.3)

    def figures():
        settings = {"toys": 6, "workers": 1, "methods": [], "true_edges": EDGES}
        return mu.closure(toy.expected(), toy.dnde, **settings).methods["likelihood"]

    usual = figures()
    monkeypatch.setattr(detection, "_FAINT", faint)
    assert_allclose(figures().pull_mean, usual.pull_mean, atol=1e-3)
