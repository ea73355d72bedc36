import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.likelihood.nuisance.energy_scale import EnergyScale
from magic_unfold.observation.nuisance import owned
from magic_unfold.simulation.telescope import Telescope, crab
from tests.toys import EDGES, Toy, bin_means


def power_law(index, f0=3e-11):
    return lambda energy: f0 * (energy / 1000) ** index


def seen_with(scale, dnde):
    """The spectrum that a response sees if it takes a photon of energy E for one of scale × E."""
    return lambda energy: dnde(energy / scale) / scale


STEEP = Toy(power_law(-4, 1e-12), hours=100, telescope=Telescope(background=8))


def test_moving_photons_keeps_their_number_on_an_uneven_grid():
    edges = np.sort(np.append(np.geomspace(10, 1e5, 81), [101.0, 3000.0]))
    count = lambda dnde: bin_means(dnde, edges) * np.diff(edges)  # noqa: E731
    moves = EnergyScale(edges).move(np.array([1.2, 1.2001]))
    (move, nearby), (slope, _) = (each @ np.eye(len(edges) - 1) for each in moves)
    assert_allclose((move @ count(crab))[5:-5], count(seen_with(1.2, crab))[5:-5], rtol=0.01)
    assert_allclose((nearby - move) / np.log(1.2001 / 1.2) @ count(crab), slope @ count(crab), 0.01)


@pytest.mark.parametrize("index", [-2.2, -3.5])
def test_energy_scale_and_area_add_to_f0_in_closed_form(index):
    observation = Toy(power_law(index), hours=3).draw(1)
    plain = mu.forward(observation, "power-law", 500)
    for name, added in (("energy_scale", (-plain.values["a"] - 1) * 0.15), ("area", 0.15)):
        fit = mu.forward(observation, "power-law", 500, nuisance={name: 0.15})
        relative = np.hypot(plain.errors["f0"] / plain.values["f0"], added)
        assert fit.errors["f0"] / fit.values["f0"] == pytest.approx(relative, rel=0.01)
        assert fit.errors["a"] == pytest.approx(plain.errors["a"], rel=0.01)
        assert fit.statistical_errors == pytest.approx(plain.errors, rel=0.02, abs=0)
        assert fit.nuisance[name] == pytest.approx((0, 0.15), abs=0.005)
        assert fit.valid


def test_a_card_gives_each_instrument_its_own_energy_scale(tmp_path):
    def curved(energy):
        return crab(energy) * np.exp(-energy / 8000)

    scales, card = {"A": 1.12, "B": 1.0, "C": 0.9}, ""
    for number, (name, scale) in enumerate(scales.items()):
        toy = Toy(seen_with(scale, curved), hours=20, zenith=10 + 20 * number)
        mu.save(toy.draw(number), tmp_path / f"{name}.root")
        card += f'[[observation]]\nname = "{name}"\nfiles = "{name}.root"\n'
        card += "nuisance = { energy_scale = 0.15 }\n" * (name != "B")
    (tmp_path / "card.toml").write_text(card)
    mu.save(mu.read(tmp_path / "card.toml"), tmp_path / "filled.root")
    observation = mu.read(tmp_path / "filled.root")
    fit, spectrum = mu.forward(observation, "log-parabola-cutoff"), mu.unfold(observation)
    for result in (fit, spectrum):
        assert list(result.nuisance) == ["energy_scale[A]", "energy_scale[C]"]
        for name in "AC":
            value, error = result.nuisance[f"energy_scale[{name}]"]
            assert abs(1 + value - scales[name]) < 3 * error < 0.06
    assert fit.probability > 0.01
    assert spectrum.acceptable
    with pytest.raises(mu.UnfoldError, match="cannot be stacked"):
        mu.read(tmp_path / "card.toml", stack=True)


def test_widths_by_instrument():
    first, second = Toy(hours=20).expected(), Toy(lambda e: 1.2 * crab(e), hours=21).expected()
    both = mu.combine([replace(first, instrument="A"), replace(second, instrument="B")])
    fit = mu.forward(both, nuisance={"area": {"B": 0.3}})
    assert fit.nuisance["area[B]"].value == pytest.approx(0.2, abs=0.005)
    assert_allclose(fit.folded.expected, fit.folded.excess, rtol=0.01)
    with pytest.raises(mu.UnfoldError, match="unknown instrument 'C'"):
        mu.forward(both, nuisance={"area": {"C": 0.3}})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["background", "background_per_bin"])
def test_pulls_under_a_mismatch_of_the_background(kind):
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        mismatch = 1 + 0.01 * rng.standard_normal(24 if kind == "background_per_bin" else 1)
        counts = rng.poisson([STEEP.signal + mismatch * STEEP.background, 3 * STEEP.background])
        observation = STEEP.observation(*counts)
        fits = [mu.forward(observation, "power-law", 150, nuisance=x) for x in ({kind: 0.01}, None)]
        found.append([(fit.values["f0"] - STEEP.dnde(150)) / fit.errors["f0"] for fit in fits])
    with_nuisance, without = np.std(found, axis=0)
    assert with_nuisance == pytest.approx(1, abs=0.2)
    assert without > 1.35


@pytest.mark.slow
def test_closure_draws_the_nuisances_and_every_method_covers_them():
    arguments = {"true_edges": EDGES[:6], "methods": ["schmelling"], "toys": 50, "workers": 1}
    nuisance = {"background": 0.02, "area": 0.1, "energy_scale": 0.05}
    test = mu.closure(Toy(hours=50).expected(), crab, nuisance=nuisance, **arguments)
    for figures in test.methods.values():
        assert_allclose(figures.pull_width, 1, atol=0.3)


def test_the_papers_methods_take_the_background_in_k(toy):
    observation = toy.draw(1)
    arguments = {"true_edges": EDGES[:6], "est_edges": toy.est_edges[:14]}
    plain, uncertain = (
        mu.unfold(observation, "direct", nuisance=x, **arguments)
        for x in (None, {"background": 0.02})
    )
    shift = 0.02 * observation.off[:13] / 3
    added = uncertain.solution.measured_covariance - plain.solution.measured_covariance
    assert_allclose(added, np.outer(shift, shift), atol=1e-6)


def test_a_background_mismatch_is_no_detection():
    toy, edges = replace(STEEP, dnde=lambda e: 0 * e), [50, 150, 500]
    observation = toy.observation(1.015 * toy.background, 3 * toy.background)
    plain, wary = (
        mu.unfold(observation, true_edges=edges, nuisance=x) for x in (None, {"background": 0.015})
    )
    assert plain.significance[0] > 4 > 1.2 > wary.significance[0]
    assert wary.nuisance["background"].value == pytest.approx(0.015, abs=0.005)


def test_statistical_and_total_errors_of_points(toy):
    plain, scaled = (
        mu.unfold(toy.draw(1), true_edges=EDGES, nuisance=x) for x in (None, {"area": 0.2})
    )
    assert_allclose(
        scaled.statistical_covariance.diagonal(), plain.covariance.diagonal(), rtol=0.02
    )
    total = plain.covariance.diagonal() + (0.2 * plain.flux) ** 2
    assert_allclose(scaled.covariance.diagonal(), total, rtol=0.02)
    assert_allclose(scaled.significance[-3:], plain.significance[-3:], rtol=0.01)
    assert (scaled.upper_limit > 1.1 * plain.upper_limit).all()


def test_a_result_that_the_background_limits_says_so():
    for analyse in (mu.forward, mu.unfold):
        with pytest.warns(mu.UnfoldWarning, match="set nuisance background = 0.01"):
            analyse(STEEP.expected())
        with warnings.catch_warnings(action="error"):
            analyse(STEEP.expected(), nuisance={"background": 0.01})
            analyse(Toy(hours=1).expected())


@pytest.mark.parametrize(
    ("nuisance", "message"),
    [
        ({"backgrund": 0.01}, "Did you mean 'background'"),
        ({"area": 10}, "must be a fraction"),
        ({"area": None}, "must be a fraction"),
    ],
)
def test_bad_input(toy, nuisance, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.forward(toy.draw(1), nuisance=nuisance)


def test_a_shared_and_an_own_area_both_count():
    own = replace(Toy(hours=50).expected(), nuisance=owned({"area": 0.12}, "mine"))
    plain = mu.forward(replace(own, nuisance=()), e0=400)
    fit = mu.forward(own, e0=400, nuisance={"area": 0.09})
    added = np.sqrt(fit.errors["f0"] ** 2 - plain.errors["f0"] ** 2) / fit.values["f0"]
    assert added == pytest.approx(0.15, rel=0.01)
    # To reach the upper end, both factors shrink: (1 − 0.09 cos t) (1 − 0.12 sin t) is least.
    angles = np.linspace(0, np.pi / 2, 1000)
    least = ((1 - 0.09 * np.cos(angles)) * (1 - 0.12 * np.sin(angles))).min()
    flux = mu.integral_flux(own, (300, None), plain, nuisance={"area": 0.09})
    assert flux.flux_high / flux.flux == pytest.approx(1 / least, abs=0.003)


def test_the_fit_of_a_mismatched_background_is_called_undetected():
    toy = replace(STEEP, dnde=lambda e: 0 * e)
    observation = toy.observation(1.02 * toy.background, 3 * toy.background)
    plain, wary = (
        mu.forward(observation, "power-law", fixed={"a": -2.6}, nuisance=x).warnings
        for x in (None, {"background": 0.02})
    )
    assert not any("not detected" in each for each in plain)
    assert any("not detected" in each for each in wary)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.15, 0.3])
def test_wstat_with_an_energy_scale_gives_points_for_a_real_flare(reference, width):
    flare = mu.read(sorted(reference.glob("hess-dl3/*0337*")), workers=1)
    spectrum = mu.unfold(flare, statistic="poisson", nuisance={"energy_scale": width})
    assert (~spectrum.is_limit).sum() >= 3
    assert (spectrum.upper_limit > spectrum.flux).all()


def test_an_energy_scale_that_hides_a_wrong_redshift_is_named():
    observation, edges = Toy(hours=300).expected(), np.geomspace(200, 8000, 5)
    given = {"redshift": 0.03, "nuisance": {"energy_scale": 0.15}}
    spectrum = mu.unfold(observation, true_edges=edges, **given)
    for result in (spectrum, mu.forward(observation, **given)):
        assert any("times its width" in each for each in result.warnings)
    plain = mu.unfold(observation, true_edges=edges)
    errors = (np.sqrt(x.statistical_covariance.diagonal()) / x.flux for x in (spectrum, plain))
    ratio = np.divide(*errors)  # at 1.6 times the energy there are down to 2.5 times fewer events
    assert 1 < ratio.min() < ratio.max() < 1.6
    assert not mu.forward(observation, nuisance=given["nuisance"]).warnings
