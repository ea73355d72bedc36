"""A toy takes short cuts, but must get the points that a user would."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.settings.analysis import Settings
from magic_unfold.studies.closure import _points, _toys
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
    above_all = np.full(len(EDGES) - 1, np.inf)  # such a truth asks for every upper end
    for method in METHODS:
        *points, determined = _points(shared, settings.replace(method=method), above_all)
        s = mu.unfold(observation, method, EDGES, nuisance=nuisance)
        assert_array_equal(determined, s.determined)
        apart = np.abs(np.array(points) - [s.flux, s.flux_low, s.flux_high])
        assert (apart <= 1e-3 * np.sqrt(s.covariance.diagonal()))[:, s.determined].all(), method


def test_the_figures_are_those_of_toys_that_are_unfolded_in_full(monkeypatch):
    toy = Toy(hours=0.1)  # its weak bins fall on both sides of the truth

    def figures():
        settings = {"toys": 8, "workers": 1, "methods": [], "true_edges": EDGES}
        found = mu.closure(toy.expected(), toy.dnde, **settings).methods["likelihood"]
        return [found.pull_mean, found.pull_width, found.coverage]

    quick = figures()
    monkeypatch.setitem(METHODS, "likelihood", replace(METHODS["likelihood"], points=None))
    assert_allclose(quick, figures(), atol=1e-3, equal_nan=False)


@pytest.mark.parametrize(("nuisance", "scatter"), [({"area": 0.1}, 0.1), (None, 0.0)])
def test_every_toy_draws_its_own_nuisances(nuisance, scatter):
    """With so many counts, the excess scatters by the area's width alone."""
    analysis = SplineAnalysis.of(Toy(hours=5000).expected(), Settings.of({"nuisance": nuisance}))
    toys = _toys(analysis, analysis.parabola, map(np.random.default_rng, range(100)))
    excess = np.array([toy.excess.sum() for toy in toys])
    assert excess.std() / excess.mean() == pytest.approx(scatter, abs=0.02)


def test_an_absurd_number_of_toys_is_refused():
    with pytest.raises(mu.UnfoldError, match=r"toys are more than the .* allowed"):
        mu.closure(Toy().draw(1), toys=10**12)


def test_an_unused_spectrum_is_named_unless_it_is_a_cards(tmp_path):
    mu.save(Toy().draw(3), tmp_path / "filled.root")
    card, output = tmp_path / "card.toml", tmp_path / "out"
    card.write_text('[[observation]]\nfiles = "filled.root"\n[analysis]\nspectrum = -2')
    command = ["closure", str(card), "-o", str(output), "--no-plots", "--toys", "2"]
    command += ["--workers", "1", "--methods", "likelihood"]
    for flags, is_named in (([], False), (["--spectrum", "-2"], True)):
        assert main([*command, *flags]) == 0
        said = mu.load(output / "closure.json").warnings
        assert any(each.startswith("spectrum is not used") for each in said) == is_named
