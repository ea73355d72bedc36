import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import magic_unfold as mu
from magic_unfold.models.absorption import absorption_from
from magic_unfold.settings.kinds import pairs
from tests.fitting import independent
from tests.fitting.independent import ABSORBED, F0, INDEX, POWER_LAW, absorbed, power_law
from tests.toys import Toy, integral

FREE = {"ebl_scale": None}


@pytest.fixture(scope="module")
def observation():
    return ABSORBED.draw(1)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    table = independent.write_depths(tmp_path_factory.mktemp("ebl"))
    return POWER_LAW | {"redshift": 0.2, "attenuation": table, "statistic": "poisson"}


def spectrum_of(name):
    key = "scale" if name == "ebl_scale" else "z"
    return lambda f0, a, x: lambda energy: absorbed(energy, f0, a, **{key: x})


def test_pks_1441_gives_the_reference_profile(reference):
    observation = mu.read(reference / "magic-pks1441" / "Output_fold.root")
    given = {"model": "power-law", "est_range": (50, 5000), "redshift": 0.94}
    given["statistic"] = "poisson"
    fit = mu.forward(observation, **given, nuisance=FREE)
    scan = fit.profiles["ebl_scale"]
    for scale, wstat in {0.5: 31.47, 0.8: 30.76, 1: 30.89, 1.5: 32.49}.items():
        held = mu.forward(observation, **given, fixed={"ebl_scale": scale})
        assert held.stat == pytest.approx(wstat, abs=0.01)
        assert np.interp(scale, scan.values, scan.stat) == pytest.approx(wstat, abs=0.03)
    assert 0.75 < fit.nuisance["ebl_scale"].value < 0.95


@pytest.mark.parametrize("width", [None, 0.05])
@pytest.mark.parametrize(("name", "nominal"), [("ebl_scale", 1.0), ("redshift", 0.2)])
def test_fit_and_observed_errors_agree_with_an_independent_fit(
    observation, settings, tmp_path, name, nominal, width
):
    spectrum = spectrum_of(name)

    def residuals(*values):
        prior = [(values[2] / nominal - 1) / width] if width else []
        return np.append(independent.wstat_residuals(observation, spectrum(*values)), prior)

    def propagated(function):
        steps = np.diag(values * 1e-4)
        slopes = [function(spectrum(*values + x)) - function(spectrum(*values - x)) for x in steps]
        slopes = np.array(slopes) / (2e-4 * values)
        return function(spectrum(*values)), np.sqrt(slopes @ covariance @ slopes)

    fit = mu.forward(observation, **settings, nuisance={name: width})
    values, covariance, _ = theirs = independent.fit(residuals, [F0, INDEX, nominal])
    independent.assert_agrees(fit, theirs, [name])
    assert fit.ndf == mu.forward(observation, **settings).ndf - (width is None)
    assert not [each for each in fit.warnings if name in each]
    mu.save(fit, tmp_path / "fit.json")
    for each in (fit, mu.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        dnde, error = propagated(lambda function: function(2000.0))
        assert each.dnde(2000, observed=True) / dnde == pytest.approx(1, abs=2e-3)
        low, high = each.band(2000, observed=True)
        assert np.log(high / low) / 2 == pytest.approx(error / dnde, rel=0.05)
        flux = propagated(lambda function: integral(function, 300, 3000) / 1e3)
        assert each.integral_flux(300, 3000, observed=True) == pytest.approx(flux, 0.05, abs=0)
        assert each.profiles[name].interval == pytest.approx(fit.profiles[name].interval)


def test_scan_minos_and_held_fits_agree_among_other_nuisances(observation, settings):
    others = {"background": 0.01, "energy_scale": 0.1}
    fit = mu.forward(observation, **settings, nuisance=others | FREE, minos=True)
    ends = fit.nuisance["ebl_scale"].value + np.array(fit.minos["ebl_scale"])
    assert fit.profiles["ebl_scale"].interval == pytest.approx(ends, abs=0.01 * np.ptp(ends))
    for end in ends:
        held = mu.forward(observation, **settings, nuisance=others, fixed={"ebl_scale": end})
        assert held.stat - fit.stat == pytest.approx(1, abs=0.03)
        assert not held.profiles


def test_a_held_index_and_a_function_of_the_user(observation, settings):
    fit = mu.forward(observation, **settings, nuisance=FREE, fixed={"a": INDEX})
    dnde = lambda f0, scale: spectrum_of("ebl_scale")(f0, INDEX, scale)  # noqa: E731
    values, covariance, _ = independent.fit(
        lambda *x: independent.wstat_residuals(observation, dnde(*x)), [F0, 1]
    )
    assert fit.nuisance["ebl_scale"] == pytest.approx((values[1], covariance[1, 1] ** 0.5), 0.03)
    own = settings | {"model": power_law, "nuisance": FREE, "fixed": {"a": INDEX}}
    found = mu.forward(observation, **own).nuisance["ebl_scale"]
    assert found == pytest.approx(fit.nuisance["ebl_scale"], rel=1e-3)


def test_a_prior_frees_the_scale_as_a_width_does(observation, settings):
    prior = mu.forward(observation, **settings, priors={"ebl_scale": (1, 0.05)})
    width = mu.forward(observation, **settings, nuisance={"ebl_scale": 0.05})
    assert prior.nuisance["ebl_scale"] == pytest.approx(width.nuisance["ebl_scale"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("ebl", ["dominguez", "franceschini2017"])
def test_the_redshift_is_found_from_afar_with_the_error_of_its_profile(ebl):
    attenuation = absorption_from(0.3, ebl, None)  # a node of both tables
    toy = Toy(lambda energy: power_law(energy) * attenuation(energy), hours=20)
    given = POWER_LAW | {"ebl": ebl, "redshift": 1.5, "nuisance": {"redshift": None}}
    assert mu.forward(toy.expected(), **given).nuisance["redshift"][0] == pytest.approx(0.3, 5e-3)
    for seed in range(4):
        fit = mu.forward(toy.draw(seed), **given)
        half = np.ptp(fit.profiles["redshift"].interval) / 2
        assert fit.nuisance["redshift"].error == pytest.approx(half, rel=0.07)


def test_an_error_that_the_profile_does_not_bear_out_is_warned_of(settings):
    fit = mu.forward(Toy(power_law, hours=2).expected(), **settings, nuisance=FREE)
    value, error = fit.nuisance["ebl_scale"]
    assert value < 0.01 and not fit.valid
    assert error == pytest.approx(fit.profiles["ebl_scale"].interval[1], rel=0.2)
    assert any("only puts it below" in each for each in fit.warnings)
    assert not any("MIGRAD" in each for each in fit.warnings)
    faint = Toy(absorbed, hours=0.05).expected()
    warnings = mu.forward(faint, **settings, nuisance=FREE).warnings
    assert any("ebl_scale is not to be trusted" in each for each in warnings)


@pytest.mark.slow
def test_systematics_and_mc_errors_reach_the_scale(settings):
    observation = ABSORBED.expected(exposure_variance=(ABSORBED.exposure / 8) ** 2)
    plain = mu.forward(observation, **settings, nuisance=FREE)
    more = {"mc_errors": True, "systematics": {"area": 0.1}}
    fit = mu.forward(observation, **settings, nuisance=FREE, **more)
    share = np.sqrt(fit.nuisance["ebl_scale"].error ** 2 - plain.nuisance["ebl_scale"].error ** 2)
    factors = np.random.default_rng(0).normal(1, 1 / 8, (30, *ABSORBED.exposure.shape))
    others = (ABSORBED.expected(exposure=ABSORBED.exposure * each) for each in factors)
    scales = [mu.forward(x, **settings, nuisance=FREE).nuisance["ebl_scale"][0] for x in others]
    assert 0.7 < np.std(scales) / share < 1.3
    assert fit.systematics["area"].shape == (2, 2)
    np.testing.assert_allclose(fit.depth_errors.systematics["area"], 0, atol=2e-3)
    mu.plot.sed(fit, Figure().subplots())


@pytest.mark.slow
def test_in_run_only_the_fits_vary_the_absorption(observation, settings, tmp_path):
    given = settings | {"methods": []}
    result = mu.run(observation, tmp_path, **given, nuisance=pairs(["ebl_scale=free"]))
    nominal = mu.compare(observation, **given)
    np.testing.assert_allclose(result.spectrum.intrinsic.flux, nominal.spectrum.intrinsic.flux)
    assert any("Only the forward fit varies ebl_scale" in each for each in result.warnings)
    assert "the fit gets as ebl_scale is moved" in (tmp_path / "report.html").read_text()
    line = mu.plot.profile(mu.load(tmp_path), Figure().subplots()).lines[0]
    assert line.get_ydata().min() == pytest.approx(0, abs=0.01)
    assert line.get_ydata()[[0, -1]].min() > 9
    held = mu.compare(observation, **given, fixed={"ebl_scale": 0.5})
    assert [fit.nuisance["ebl_scale"] for fit in held.models.values()] == [(0.5, 0)] * 3
    observed = mu.compare_model(held.spectrum, held.forward).chi2
    assert mu.compare_model(held.spectrum.intrinsic, held.forward).chi2 == pytest.approx(
        observed, rel=0.05
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nuisance": FREE}, "needs an absorption"),
        ({"nuisance": {"redshift": None}, "attenuation": ([10, 1e5], [1, 0.1])}, "to start from"),
        ({"nuisance": {"ebl_scale": 20}, "redshift": 0.2}, "fraction up to 1"),
        ({"nuisance": {"ebl_scael": None}, "redshift": 0.2}, "ebl_scale"),
        ({"fixed": {"ebl_scale": -1}, "redshift": 0.2}, "zero or more"),
        ({"fixed": {"redshift": 9}, "redshift": 0.2}, "from 0 to 3.99"),
        ({"start": {"ebl_scale": 1}, "redshift": 0.2}, "not fitted"),
    ],
)
def test_bad_settings_are_refused(observation, given, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.forward(observation, **given)


def test_what_is_no_forward_fit_refuses_them(observation):
    with pytest.raises(mu.UnfoldError, match="an unfolding cannot have it"):
        mu.unfold(observation, redshift=0.2, nuisance=FREE)
    with pytest.raises(mu.UnfoldError, match="cannot have it"):
        mu.integral_flux(observation, nuisance=FREE)
    with pytest.raises(mu.UnfoldError, match="no profile"):
        mu.plot.profile(mu.forward(observation))


@pytest.mark.slow
def test_a_cut_off_at_its_limit_does_not_narrow_the_profile():
    attenuation = absorption_from(0.3, None, None)
    observation = Toy(lambda energy: power_law(energy) * attenuation(energy), hours=6).draw(1)
    simple, curved = (
        mu.forward(observation, model, redshift=0.3, nuisance={"redshift": None})
        for model in ("power-law", "power-law-cutoff")
    )
    assert curved.values["ecut"] > 1e7
    (low, high), ends = simple.profiles["redshift"].interval, curved.profiles["redshift"].interval
    assert ends[0] < low + 1e-3  # the power law is one of its cases
    assert ends[1] == pytest.approx(high, abs=1e-3)  # and no cut-off makes up for more absorption
