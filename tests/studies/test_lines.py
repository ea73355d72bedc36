"""The integral flux of a line or a hard spectrum, where the bins hold few OFF counts."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.toys import Toy


def line(energy, k=1.0):
    return k * 1e-13 * np.exp(-0.5 * ((energy - 12_000) / 500) ** 2)


def hard(energy, k=1.0):
    return k * 1e-12 * (energy / 1000) ** -1.5


TOY = Toy(line, hours=0.5)
PER_EVENT = TOY.photons.sum() / 1e4 / TOY.signal.sum()  # cm⁻² s⁻¹
OFF = np.array([0] * 6 + [24, 15, 9, 6, 3, 2, 1] + [0] * 11, float)
ON = np.array([0] * 6 + [9, 7, 4, 3, 3, 2, 1] + [0] * 11, float)
USABLE = np.arange(24) >= 6


def in_runs(on, count):
    """Deal the events out to some runs in one night."""
    share, rng = np.full(count, 1 / count), np.random.default_rng(1)
    ons, offs = (rng.multinomial(each.astype(int), share).T for each in (on, OFF))
    times = 60_000 + np.linspace(0, TOY.hours / 24, count + 1)
    short = Toy(line, TOY.hours / count)
    return mu.combine(
        short.observation(ons[n], offs[n], usable=USABLE, gti=[times[n : n + 2]], name=str(n))
        for n in range(count)
    )


@pytest.mark.parametrize("runs", [1, 10])
@pytest.mark.parametrize("options", [{}, {"nuisance": {"background": 0.05}}, {"variable": True}])
def test_events_far_from_a_line_leave_its_limit_at_three_events(runs, options):
    flux = mu.integral_flux(in_runs(ON, runs), spectrum=line, **options)
    assert -0.5 < flux.flux / PER_EVENT <= 0
    assert flux.upper_limit / PER_EVENT == pytest.approx(-np.log(0.05), rel=0.03)
    assert (flux.flux_high - flux.flux) / PER_EVENT == pytest.approx(1.15, abs=0.15)


@pytest.mark.parametrize("stack", [False, True])
def test_so_does_the_bin_of_a_light_curve(stack):
    curve = mu.light_curve(in_runs(ON, 10), by="night", spectrum=line, stack=stack)
    assert curve.upper_limit / PER_EVENT == pytest.approx([-np.log(0.05)], rel=0.03)


@pytest.mark.parametrize("runs", [1, 10])
@pytest.mark.parametrize("shape", [line, hard])
def test_the_likelihood_is_that_of_a_forward_fit(shape, runs):
    observation = in_runs(ON + np.round(8 * TOY.signal / TOY.signal.sum()), runs)
    flux = mu.integral_flux(observation, spectrum=shape, variable=False)
    fit = mu.forward(observation, shape, limits={"k": (0, 1e3)}, variable=False)
    assert flux.flux == pytest.approx(fit.integral_flux(*flux.energy_range).value, 2e-3, abs=0)
    log_l, per_flux = fit.log_likelihood, fit.values["k"] / flux.flux
    tried = per_flux * np.array([[0], [flux.flux_low], [flux.flux_high], [flux.upper_limit]])
    rises = 2 * (log_l(log_l.best) - log_l(tried))
    assert rises[1:] == pytest.approx([1, 1, 3.84], rel=0.02)
    assert 3 < flux.significance <= np.sqrt(rises[0])


@pytest.mark.parametrize("runs", [1, 10])
def test_events_on_no_background_are_as_significant_as_li_and_ma_say(runs):
    on = ON.copy()
    on[TOY.signal.argmax()] = 8
    flux = mu.integral_flux(in_runs(on, runs), spectrum=line)
    assert flux.significance == pytest.approx(np.sqrt(2 * 8 * np.log(1 + 1 / TOY.alpha)), rel=0.02)


@pytest.mark.slow
def test_a_poorly_known_background_makes_no_source():
    nothing = Toy(lambda energy: 0 * energy, hours=1, alpha=1.0)
    found = [mu.integral_flux(nothing.draw(seed), (280, None), -2.6) for seed in range(300)]
    assert 0.01 < np.mean([each.significance > 2 for each in found]) < 0.065


@pytest.mark.slow
def test_deficits_balance_the_fluctuations_of_a_hard_spectrum():
    nothing = Toy(lambda energy: 0 * energy, hours=0.1)
    fluxes = [mu.integral_flux(nothing.draw(seed), (280, None), -1.5).flux for seed in range(500)]
    assert abs(np.mean(fluxes)) < 0.17 * np.std(fluxes)
