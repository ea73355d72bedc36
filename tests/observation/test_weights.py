"""Targets whose fluxes stand in known ratios."""

from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from tests.sky.fields import Source, observe, with_other_sky
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")

F0, WEIGHTS = 1e-11, [1.0, 0.3]
POWER_LAW = {"model": "power-law", "e0": 1000}


def toy(level):
    return Toy(lambda energy: level * F0 * (energy / 1000) ** -2.5, hours=1)


def target(name, *levels, seed=0):
    runs = [toy(level).draw(seed + n) for n, level in enumerate(levels)]
    return replace(mu.combine(runs), name=name)


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("ending", [None, ".root", ".pha"])
@pytest.mark.parametrize("unit", [1, 0.01])
def test_the_common_spectrum_is_found_by_every_route(stack, ending, unit, tmp_path):
    given = [toy(weight).expected() for weight in WEIGHTS]
    both = mu.combine(given, weights=np.multiply(WEIGHTS, unit), stack=stack)
    if ending:
        mu.save(both, path := tmp_path / f"both{ending}")
        both = mu.read(path)
    assert mu.forward(both, **POWER_LAW).values["f0"] == pytest.approx(F0 / unit, rel=3e-3, abs=0)
    assert (f"target 2 {0.3 * unit:g}" in repr(both)) == (ending != ".pha")
    assert np.array_equal(given[1].exposure, toy(1).exposure)


def test_weights_multiply_when_a_stack_is_weighted_again():
    inner = mu.combine([toy(2).expected(), toy(0.6).expected()], weights=WEIGHTS)
    outer = mu.combine([inner, toy(0.5).expected()], weights=[2, 0.5])
    assert mu.forward(outer, **POWER_LAW).values["f0"] == pytest.approx(F0, rel=3e-3, abs=0)


def test_a_weight_leaves_the_relative_mc_error():
    run = toy(1).expected(**toy(1).finite_mc(0, 3000))
    plain, weighted = (
        mu.integral_flux(x, spectrum=-2.5) for x in (run, mu.combine([run], weights=[4]))
    )
    assert weighted.flux == pytest.approx(plain.flux / 4, rel=1e-4, abs=0)
    assert weighted.mc_error == pytest.approx(plain.mc_error / 4, rel=1e-4, abs=0)


def test_unlike_targets_are_no_varying_source():
    targets = [target("A", 1, 1), target("B", 0.3, 0.3, seed=5)]
    result = mu.compare(mu.combine(targets, weights=WEIGHTS), **POWER_LAW)
    assert result.checks["steady"] > 0.02 and result.checks["weights"] > 0.02
    assert (result.forward.levels == 1).all() and not result.warnings
    assert "Weights: A 1, B 0.3" in repr(result)


def test_wrong_weights_are_named_and_not_fitted_away():
    both = mu.combine([target("A", 1, 1), target("B", 0.3, 0.3, seed=5)], weights=[1, 1])
    with pytest.warns(mu.UnfoldWarning, match="ratios of their weights"):
        fit = mu.forward(both, **POWER_LAW)
    assert (fit.levels == 1).all()


@pytest.mark.parametrize("variable", [None, True])
def test_a_target_that_varies_has_levels_about_its_own_mean(variable):
    both = mu.combine([target("A", 0.4, 1.6), target("B", 0.3, 0.3, seed=5)], weights=WEIGHTS)
    fit = mu.forward(both, **POWER_LAW, variable=variable)
    said = [each for each in mu.compare(both, methods=[]).notes if "source varies" in each]
    assert len(said) == 1 and "the runs of A have" in said[0] and not fit.warnings
    assert fit.levels[:2] == pytest.approx([0.4, 1.6], abs=0.15)
    assert fit.levels[2:].mean() == pytest.approx(1)
    assert abs(fit.values["f0"] - F0) < 3 * fit.errors["f0"]


@pytest.mark.parametrize("stack", [False, True])
def test_the_sky_of_each_target_is_tested_alone(stack):
    sound = replace(observe(Source(3000)), name="A")
    misplaced = replace(observe(Source(600, at=0.12), seed=1), name="B")
    result = mu.compare(mu.combine([sound, misplaced], weights=[1, 0.1], stack=stack))
    (said,) = (each for each in result.warnings if "from the position given" in each)
    assert "for B, " in said and "for A, " not in said


def test_two_targets_may_share_a_field_but_not_a_place():
    def at(ra, seed):
        run = observe(Source(300), runs=1, seed=seed)
        run = replace(run, origin=replace(run.origin, data_ids=("one file",)))
        return with_other_sky(run, centre=(ra, 0.0))

    assert len(mu.combine([at(10, 0), at(11, 1)], weights=WEIGHTS).parts) == 2
    with pytest.raises(mu.UnfoldError, match="same events"):
        mu.combine([at(10, 0), at(10.1, 1)], weights=WEIGHTS)
    with pytest.raises(mu.UnfoldError, match="same events"):
        mu.combine([toy(1).draw(0)] * 2, weights=WEIGHTS)


@pytest.mark.parametrize("weights", [[1], [1, 0], [1, -1], [1, np.nan], 2, "12", {"a": 1, "b": 2}])
def test_bad_weights_are_refused(weights):
    with pytest.raises(mu.UnfoldError, match="weights"):
        mu.combine([toy(1).draw(0), toy(1).draw(1)], weights=weights)


@pytest.mark.parametrize("hours", [1, 50, 5000])
def test_a_target_of_little_weight_adds_no_background_to_the_other(hours):
    empty = Toy(lambda energy: 0 * energy, hours=hours)
    near, far = empty.draw(1), empty.draw(2)
    options = {"energy_range": (1000, None), "spectrum": -2.5}
    alone = mu.integral_flux(near, **options)
    both = mu.integral_flux(mu.combine([near, far], weights=[1, 0.01]), **options)
    assert both.upper_limit == pytest.approx(alone.upper_limit, rel=0.03, abs=0)
    assert both.significance == pytest.approx(alone.significance, abs=0.05)


@pytest.mark.parametrize("hours", [3, 5000])
@pytest.mark.parametrize("weight", [0.3, 0.01])
def test_the_test_statistics_of_independent_targets_add(hours, weight):
    """Without noise all targets peak at one flux, so the squares of their significances add."""

    def faint(level):
        return Toy(lambda e: level * 1e-12 / hours**0.5 * (e / 1000) ** -2.5, hours).expected()

    def sigmas(observation):
        return mu.integral_flux(observation, (1000, None), -2.5).significance

    targets = [faint(1), faint(weight)]
    both = mu.combine(targets, weights=[1, weight])
    assert sigmas(both) == pytest.approx(np.hypot(*map(sigmas, targets)), rel=0.005)
