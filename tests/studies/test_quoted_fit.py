"""Every use of "the fit" takes the same one."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.toys import EDGES, Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


def power_law(energy):
    return 3e-11 * (energy / 1000) ** -2.5


def cut_off(energy):
    return 3e-11 * (energy / 1000) ** -2 * np.exp(-energy / 1000)


@pytest.mark.parametrize(
    ("dnde", "settings", "model"),
    [
        (power_law, {}, "power-law"),
        (cut_off, {}, "power-law-cutoff"),
        (power_law, {"model": "log-parabola"}, "log-parabola"),
        (power_law, {"fixed": {"b": 0}}, "log-parabola"),
    ],
)
def test_a_flux_and_a_closure_test_take_the_fit_that_the_result_quotes(dnde, settings, model):
    observation = Toy(dnde, hours=20).draw(1)
    settings = {"methods": [], "true_edges": EDGES, **settings}
    result = mu.compare(observation, **settings)
    label = result.integral_flux.spectrum
    assert label.split(" of index")[0] == f"the fitted {model}"
    for truth in (None, result):
        assert mu.closure(observation, truth, toys=2, workers=1, **settings).truth == label
    if len(settings) == 2:
        alone = mu.integral_flux(observation)
        assert alone.spectrum == label
        assert alone.flux == pytest.approx(result.integral_flux.flux, rel=1e-9, abs=0)


def test_without_a_source_no_fit_is_quoted_but_one_can_be_simulated(tmp_path):
    observation = Toy(lambda energy: 1e-6 * power_law(energy)).draw(2)
    result = mu.run(observation, tmp_path, plots=False, methods=[], model="power-law")
    assert not (tmp_path / "fit.tex").exists()
    assert result.integral_flux.spectrum == "a power law of index -2.6"
    test = mu.closure(observation, result, toys=2, workers=1, methods=[], true_edges=EDGES)
    assert test.truth.startswith("the fitted power-law")
