"""Limits on a fit's parameters, against closed forms and profiles made of whole fits."""

import pickle

import numpy as np
import pytest

import magic_unfold as mu
from tests.benchmarks.parameter_limits import dnde_of
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
RISE = 3.841
BRIGHT, EMPTY = Toy(dnde_of(3e-11, -2.3), hours=1), Toy(dnde_of(0, -2.3), hours=1)


def rise(observation, fit, name, value, **settings):
    held = mu.forward(observation, fit.model, fit.e0, fixed={name: value}, **settings)
    return held.stat - fit.stat


@pytest.mark.parametrize(
    ("model", "name", "side", "settings"),
    [
        ("power-law", "a", "lower", {}),
        ("power-law", "f0", "lower", {}),
        ("power-law", "f0", "upper", {"nuisance": {"area": 0.2}}),
        ("power-law", "a", "upper", {"priors": {"a": (-2.4, 0.05)}}),
        ("log-parabola", "b", "upper", {"statistic": "chi2"}),
        ("log-parabola", "b", "lower", {"limits": {"b": (None, -0.1)}}),
        ("power-law-cutoff", "ecut", "lower", {}),
        ("power-law-cutoff", "ecut", "lower", {"nuisance": {"energy_scale": 0.15}}),
    ],
)
def test_the_profile_has_risen_by_3_84_at_a_limit(model, name, side, settings):
    observation = BRIGHT.expected()
    fit = mu.forward(observation, model, 1000, **settings)
    limit = fit.limit(name, side)
    assert (limit < fit.values[name]) == (side == "lower")
    assert rise(observation, fit, name, limit, **settings) == pytest.approx(RISE, abs=0.05)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("nuisance", [None, {"area": 0.3}])
def test_a_held_shape_gives_the_limit_of_the_integral_flux(seed, nuisance):
    observation = EMPTY.draw(seed)
    fit = mu.forward(observation, "power-law", 1000, fixed={"a": -2.0}, nuisance=nuisance)
    flux = mu.integral_flux(observation, (50, 50_000), -2.0, nuisance=nuisance)
    integral = fit.limit("f0", "upper") * (1 / 0.05 - 1 / 50)
    assert integral / flux.upper_limit == pytest.approx(1, abs=0.01)


def test_no_event_and_no_background_leave_three_events():
    observation = EMPTY.observation(*np.zeros((2, 24)))
    fit = mu.forward(observation, "power-law", 1000, fixed={"a": -2.3})
    events = fit.limit("f0", "upper") / 3e-11 * BRIGHT.signal[observation.usable].sum()
    assert events == pytest.approx(-np.log(0.05), rel=0.01)


def test_a_search_without_a_limit_says_so():
    fit = mu.forward(BRIGHT.expected(), "power-law-cutoff", 1000)
    with pytest.warns(mu.UnfoldWarning, match="no upper limit on ecut.*need no cut-off"):
        assert fit.limit("ecut", "upper") == np.inf
    fit = mu.forward(EMPTY.expected(), "power-law-cutoff", 1000)
    for name, none in (("ecut", 0), ("a", -np.inf), ("f0", 0)):
        with pytest.warns(mu.UnfoldWarning, match=f"no lower limit on {name}"):
            assert fit.limit(name, "lower") == none
    fit = mu.forward(BRIGHT.expected(), e0=1000, limits={"b": (None, 0.01)})
    with pytest.warns(mu.UnfoldWarning, match="its own limits"):
        assert fit.limit("b", "upper") == 0.01


def test_noise_sets_no_limit_on_a_shape():
    fits = [mu.forward(EMPTY.draw(seed), "power-law", 1000) for seed in range(20)]
    assert sum(np.isfinite(fit.limit("a", "lower")) for fit in fits) <= 2
    assert all(3e-13 < fit.limit("f0", "upper") < 6e-12 for fit in fits)


def test_without_a_source_a_prior_is_the_limit():
    fit = mu.forward(EMPTY.draw(3), "power-law", 1000, priors={"a": (-2, 0.1)})
    assert fit.limit("a", "upper") == pytest.approx(-2 + 0.196, abs=0.02)


def test_a_component_of_a_users_model_has_a_limit():
    def with_bump(energy, f0=3e-11, a=-2.3, bump=0.1):
        return f0 * (energy / 1000) ** a * (1 + bump * np.exp(-(np.log(energy / 2000) ** 2) / 0.2))

    bounds = {"limits": {"bump": (0, None)}}
    fit = mu.forward(BRIGHT.expected(), with_bump, **bounds)
    held = mu.forward(BRIGHT.expected(), with_bump, fixed={"bump": fit.limit("bump", "upper")})
    assert held.stat - fit.stat == pytest.approx(RISE, abs=0.05)


def test_a_confidence_and_the_mc_errors_widen_as_an_error_does():
    toy = Toy(dnde_of(3e-11, -2.3), hours=100)
    fit = mu.forward(toy.expected(**toy.finite_mc(0, 3000)), "power-law", mc_errors=True)
    assert fit.errors["a"] > 1.2 * fit.statistical_errors["a"]
    distance = fit.limit("a", "upper", confidence=0.9) - fit.values["a"]
    assert distance / fit.errors["a"] == pytest.approx(1.645, rel=0.05)


@pytest.mark.slow
def test_an_absorption_and_points_have_limits():
    settings = {"redshift": 0.2, "nuisance": {"ebl_scale": None}}
    fit = mu.forward(observation := BRIGHT.expected(), "power-law", 1000, **settings)
    limit = fit.limit("ebl_scale", "upper")
    assert rise(observation, fit, "ebl_scale", limit, **settings) == pytest.approx(RISE, abs=0.05)
    fit = mu.fit_points(mu.unfold(observation), "power-law")
    assert (fit.limit("a", "upper") - fit.values["a"]) / fit.errors["a"] == pytest.approx(
        1.96, rel=0.1
    )


@pytest.mark.slow
def test_a_limit_is_the_same_after_a_file_or_a_pickle(tmp_path):
    result = mu.run(BRIGHT.draw(0), tmp_path, plots=False, model="power-law-cutoff", methods=[])
    limit = result.forward.limit("ecut", "lower")
    for fit in (mu.load(tmp_path).forward, pickle.loads(pickle.dumps(result.forward))):
        assert fit.limit("ecut", "lower") == pytest.approx(limit, rel=2e-3)


def test_bad_requests_are_refused():
    fit = mu.forward(BRIGHT.expected(), "power-law", fixed={"a": -2.3})
    for name, side, cause in (
        ("ecut", "lower", "ecut"),
        ("f0", "up", "side"),
        ("a", "lower", "fixed"),
    ):
        with pytest.raises(mu.UnfoldError, match=cause):
            fit.limit(name, side)
    with pytest.raises(mu.UnfoldError, match="confidence"):
        fit.limit("f0", "upper", confidence=95)
