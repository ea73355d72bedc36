from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest

import magic_unfold as mu
from magic_unfold.settings.analysis import Settings
from magic_unfold.simulation.telescope import crab
from magic_unfold.studies import instruments
from magic_unfold.unfolding.analysis import SplineAnalysis
from tests.toys import EDGES, Toy, bin_means

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")

LOW, HIGH = Toy(hours=5), Toy(hours=2, alpha=0.1, est_edges=np.geomspace(400, 50_000, 18))


def pair(seed, area=1.0, tilt=0.0):
    """One instrument in one run, and another in four, whose exposure is wrong by `area`."""
    stated = HIGH.exposure / area * (HIGH.true_edges[1:] / 1000) ** -tilt
    runs = [replace(HIGH.draw([seed, n], exposure=stated), instrument="B") for n in range(4)]
    return mu.combine([replace(LOW.draw([seed, 9]), instrument="A"), *runs])


def probabilities(monkeypatch, observations, **settings):
    monkeypatch.setattr(instruments, "_own_points", lambda *_: (np.zeros(0),) * 6)
    analyses = (SplineAnalysis.of(each, Settings.of(settings)) for each in observations)
    return np.array([instruments.compare_instruments(x, EDGES).probability for x in analyses])


def test_the_probability_is_uniform_for_one_spectrum(monkeypatch):
    found = probabilities(monkeypatch, map(pair, range(80)))
    assert kstest(found, "uniform").pvalue > 0.01
    assert 0.41 < found.mean() < 0.59


@pytest.mark.parametrize("error", [{"area": 1.3}, {"area": 0.7}, {"tilt": 0.4}])
def test_a_wrong_area_is_rejected(monkeypatch, error):
    assert np.median(probabilities(monkeypatch, (pair(n, **error) for n in range(7)))) < 1e-3


def test_it_is_uniform_again_with_the_nuisance(monkeypatch):
    areas = np.random.default_rng(1).normal(1, 0.15, 50)
    drawn = (pair(n, area) for n, area in enumerate(areas))
    found = probabilities(monkeypatch, drawn, nuisance={"area": {"B": 0.15}})
    assert kstest(found, "uniform").pvalue > 0.01


def test_each_has_its_own_points_and_a_disagreement_names_the_setting(tmp_path):
    result = mu.compare(pair(1, area=1.3), methods=[])
    (warning,) = (each for each in result.warnings if "instruments" in each)
    assert "nuisance = { energy_scale" in warning
    assert "DISAGREE" in repr(result)
    a, b = result.agreement.instruments.values()
    assert b.ratio.value / a.ratio.value == pytest.approx(1.3, abs=0.12)
    assert b.e_min[0] > 2 * a.e_min[0]
    for own, factor in ((a, 1), (b, 1.3)):
        assert set(own.e_min) <= set(result.spectrum.edges)
        truth = [bin_means(crab, np.array(x))[0] for x in zip(own.e_min, own.e_max, strict=True)]
        assert np.median(own.flux / truth) == pytest.approx(factor, rel=0.1)
    mu.save(result, tmp_path / "result.json")
    loaded = mu.load(tmp_path)
    assert repr(loaded) == repr(result)
    assert_allclose(loaded.agreement.instruments["B"].folded.expected, b.folded.expected)
    legend = mu.plot.instruments(loaded).get_legend()
    assert {"A", "B"} <= {each.get_text() for each in legend.get_texts()}

    allowed = mu.compare(pair(1, area=1.3), methods=[], nuisance={"area": {"A": 0.15, "B": 0.15}})
    assert allowed.agreement.agree
    assert not any("instruments" in each for each in allowed.warnings)
    assert "stat. alone" in repr(allowed)
    assert "area[B] " in repr(allowed)


def test_many_runs_of_one_instrument_are_one():
    runs = [replace(run, instrument="A") for run in pair(1).runs]
    result = mu.compare(mu.combine(runs), methods=[])
    assert result.agreement is None
    with pytest.raises(mu.UnfoldError, match="several instruments"):
        mu.plot.instruments(result)


def test_a_card_names_the_instruments(tmp_path):
    for name, toy in (("a", LOW), ("b", HIGH)):
        mu.save(toy.draw(1), tmp_path / f"{name}.root")
    card = tmp_path / "card.toml"
    card.write_text(
        '[[observation]]\nformat = "filled"\nfiles = "a.root"\ninstrument = "North"\n'
        "nuisance = { area = 0.2 }\n"
        '[[observation]]\nformat = "filled"\nfiles = "b.root"\nname = "South"\n'
        "nuisance = { area = 0.1 }\n"
    )
    result = mu.run(card, methods=[])
    assert list(result.agreement.instruments) == ["North", "South"]
    assert list(result.forward.nuisance) == ["area[North]", "area[South]"]
