"""What makes a toy quick changes no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.unfolding import detection
from tests.toys import EDGES, Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


@pytest.mark.parametrize("faint", [0.0, np.inf])
def test_which_bins_are_searched_together_changes_no_toy(faint, monkeypatch):
    toy = Toy(hours=0.3)

    def figures():
        settings = {"toys": 6, "workers": 1, "methods": [], "true_edges": EDGES}
        return mu.closure(toy.expected(), toy.dnde, **settings).methods["likelihood"]

    usual = figures()
    monkeypatch.setattr(detection, "_FAINT", faint)
    assert_allclose(figures().pull_mean, usual.pull_mean, atol=1e-3)
