import json

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.likelihood.points import pulls
from tests.fitting import independent
from tests.fitting.independent import (
    ABSORBED,
    E0,
    F0,
    INDEX,
    PLAIN,
    POWER_LAW,
    absorbed,
    power_law,
    table,
)
from tests.toys import EDGES, Toy, integral

ENERGY = np.geomspace(1, 300, 6)
BINS = ENERGY / 1.8, ENERGY * 1.8
SCATTER = np.array([1.05, 0.9, 1.15, 1.0, 0.85, 1.1])
HELD = POWER_LAW | {"fixed": {"f0": F0, "a": INDEX}, "statistic": "poisson"}


@pytest.fixture(scope="module")
def observation():
    return PLAIN.draw(2)


def fermi(dnde=power_law, **more):
    return table(ENERGY, value=dnde(ENERGY) * SCATTER, err=0.1 * dnde(ENERGY), **more)


def added_stat(observation, points):
    return (
        mu.forward(observation, **HELD, points=points).stat - mu.forward(observation, **HELD).stat
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "unit"),
    [("dnde", "MeV-1 cm-2 s-1"), ("flux", "cm-2 s-1"), ("eflux", "erg cm-2 s-1")],
)
def test_the_joint_fit_agrees_with_an_independent_one(tmp_path, quantity, unit):
    def predicted(dnde):
        if quantity == "dnde":
            return dnde(ENERGY) / 1e6
        weighted = dnde if quantity == "flux" else lambda e: dnde(e) * e * 1.602176634e-3
        return np.array([integral(weighted, *ends) / 1e3 for ends in zip(*BINS, strict=True)])

    def residuals(f0, a, scale):
        dnde = lambda energy: absorbed(energy, f0, a, scale)  # noqa: E731
        of_points = (value - predicted(dnde)) / error
        return np.append(independent.wstat_residuals(observation, dnde), of_points)

    observation, truth = ABSORBED.draw(3), predicted(absorbed)
    value, error = truth * SCATTER, truth * 0.1
    table(BINS, quantity, unit, value=value, err=error).write(tmp_path / "points.fits")
    settings = POWER_LAW | {
        "statistic": "poisson",
        "redshift": 0.2,
        "attenuation": independent.write_depths(tmp_path),
        "nuisance": {"ebl_scale": None},
    }
    fit = mu.forward(observation, **settings, points=tmp_path / "points.fits")
    independent.assert_agrees(fit, independent.fit(residuals, [F0, INDEX, 1]), ["ebl_scale"])
    assert fit.ndf == mu.forward(observation, **settings).ndf + 6
    assert fit.energy_range == pytest.approx((1 / 1.8, 50_000))


def test_the_error_on_the_side_of_the_model_counts(observation):
    truth = power_law(ENERGY[:2])
    points = table(ENERGY[:2], value=truth * [0.6, 1.3], errn=truth * 0.1, errp=truth * 0.2)
    assert added_stat(observation, points) == pytest.approx(2**2 + 3**2)


@pytest.mark.parametrize("high", [0.01, 1.0, 3.0, 100.0])
def test_pulls_rise_smoothly_through_both_ends_of_the_error_bar(high):
    assert pulls(np.array([-1, 0, high]), 1.0, high)[0] == pytest.approx([-1, 0, 1])
    distance = np.append(np.linspace(-2, 0, 2000, False), np.linspace(0, 2 * high, 2001))
    pull, slope = pulls(distance, 1.0, high)
    assert (slope > 0).all()
    mean = (slope[1:] + slope[:-1]) / 2
    np.testing.assert_allclose(np.diff(pull), mean * np.diff(distance), atol=1e-5)


@pytest.mark.parametrize(
    ("meta", "rise"),
    [({"UL_CONF": 0.95}, 2.706), ({"UL_CONF": 0.99}, 5.412), ({"UL_CONF": 0.9545}, 4), ({}, 2.706)],
)
def test_a_model_at_a_limit_is_excluded_at_its_level(observation, meta, rise):
    points = table(ENERGY[:1], ul=power_law(ENERGY[:1]), meta=meta)
    assert added_stat(observation, points) == pytest.approx(rise, abs=1e-3)
    warnings = mu.forward(observation, **HELD, points=points).warnings
    assert any("UL_CONF" in each for each in warnings) == (not meta)


@pytest.mark.parametrize("in_file", [False, True])
def test_a_covariance_gives_the_generalised_chi2(observation, tmp_path, in_file):
    truth = power_law(ENERGY) * (ENERGY / 1e3) ** 2
    covariance = np.outer(truth, truth) * (0.01 * np.eye(6) + 0.04)
    error, distance = np.sqrt(covariance.diagonal()), truth * (SCATTER - 0.8)
    points = table(ENERGY, "e2dnde", "TeV cm-2 s-1", value=truth + distance, err=error)
    points["covariance"] = Table.Column(covariance, unit="TeV2 cm-4 s-2")
    if in_file:
        points.write(tmp_path / "points.ecsv")
    found = added_stat(observation, tmp_path / "points.ecsv" if in_file else points)
    assert found == pytest.approx(distance @ np.linalg.solve(covariance, distance))


def test_our_own_points_stand_for_their_counts_observed_or_intrinsic(tmp_path):
    absorption = {"redshift": 0.2, "attenuation": independent.write_depths(tmp_path)}
    first, second = ABSORBED.draw(4), ABSORBED.draw(5)
    spectrum = mu.unfold(first, **absorption)
    mu.save(spectrum, tmp_path / "observed.ecsv")
    mu.save(spectrum.intrinsic, tmp_path / "corrected.fits")
    joint = mu.forward(mu.combine([first, second]), **POWER_LAW, **absorption)
    for name in ("observed.ecsv", "corrected.fits"):
        fit = mu.forward(second, **POWER_LAW, **absorption, points=tmp_path / name)
        for key, error in joint.errors.items():
            assert abs(fit.values[key] - joint.values[key]) < error
            assert 0.9 < fit.errors[key] / error < 1.2
        assert fit.outside_points[0].limit_sigmas == pytest.approx(1.96, abs=1e-3)
    for other in ({}, absorption | {"nuisance": {"ebl_scale": None}}):
        with pytest.raises(mu.UnfoldError, match="corrected for absorption already"):
            mu.forward(second, points=tmp_path / "corrected.fits", **other)
    bare = mu.forward(second, **absorption, points=spectrum.to_table())
    assert any("without their covariance" in each for each in bare.warnings)
    unmarked = spectrum.intrinsic.to_table()
    del unmarked.meta["DEABSORB"]
    unmarked.write(tmp_path / "flux_points_intrinsic.ecsv")
    with pytest.raises(mu.UnfoldError, match="corrected for absorption already"):
        mu.forward(second, points=tmp_path / "flux_points_intrinsic.ecsv")


@pytest.mark.slow
def test_pulls_of_short_runs_with_points_and_an_uncertain_area():
    rng, toy, found = np.random.default_rng(0), Toy(power_law, hours=0.05), []
    for _ in range(80):
        area, error = 1 + 0.1 * rng.normal(), 0.1 * power_law(ENERGY)
        means = [toy.signal * area + toy.background, toy.background / toy.alpha]
        runs = mu.combine([toy.observation(*rng.poisson(means)) for _ in range(6)])
        points = table(ENERGY, value=rng.normal(power_law(ENERGY), error), err=error)
        fit = mu.forward(runs, **POWER_LAW, points=points, nuisance={"area": 0.1})
        values, errors = (np.array(list(x.values())) for x in (fit.values, fit.errors))
        found.append([*(values - [F0, INDEX]) / errors, fit.probability])
    mean, width = np.mean(found, axis=0), np.std(found, axis=0)
    assert (np.abs(mean[:2]) < 0.35).all()
    assert (np.abs(width[:2] - 1) < 0.22).all()
    assert 0.4 < mean[2] < 0.6


def test_points_that_contradict_the_counts_show_in_the_probability(observation):
    assert mu.forward(observation, **POWER_LAW, points=fermi()).probability > 0.01
    wrong = fermi(lambda energy: 3 * power_law(energy))
    assert mu.forward(observation, **POWER_LAW, points=wrong).probability < 1e-6


def test_points_find_a_cut_off_that_leaves_no_counts():
    dnde = lambda energy: power_law(energy, a=-1.8) * np.exp(-energy / 8)  # noqa: E731
    energy = np.geomspace(0.1, 30, 8)
    points = table(energy, value=dnde(energy), err=0.1 * dnde(energy))
    fit = mu.forward(Toy(dnde, hours=0.3).expected(), "power-law-cutoff", "1 GeV", points=points)
    expected = {"f0": F0 * E0**1.8, "a": -1.8, "ecut": 8}
    assert fit.values == pytest.approx(expected, rel=0.01)
    assert not fit.warnings


def test_a_card_and_flags_give_points_to_the_fit_alone(observation, tmp_path):
    mu.save(observation, tmp_path / "data.root")
    fermi()[:3].write(tmp_path / "low.ecsv")
    fermi()[3:].write(tmp_path / "high.fits")
    card = tmp_path / "card.toml"
    card.write_text(
        '[[observation]]\nfiles = "data.root"\n[analysis]\nmodel = "power-law"\nmethods = []\n'
        'points = ["low.ecsv", "high.fits"]\npriors = { a = [-2.3, 0.01] }\n'
    )
    result = mu.run(card)
    direct = mu.forward(observation, "power-law", points=fermi(), priors={"a": (-2.3, 0.01)})
    assert result.forward.stat == pytest.approx(direct.stat)
    np.testing.assert_allclose(result.spectrum.flux, mu.unfold(observation).flux)
    files = [str(tmp_path / name) for name in ("low.ecsv", "high.fits")]
    assert set(files) <= {each["path"] for each in result.provenance["inputs"]}
    flags = ["--model", "power-law", "--priors", "a=-2.3,0.01", "--points", *files, "--no-plots"]
    flags += ["--methods", "likelihood", "-o", str(tmp_path / "out")]
    assert not main(["run", str(tmp_path / "data.root"), *flags])
    assert json.loads((tmp_path / "out/result.json").read_text())["settings"]["points"] == files
    loaded = mu.load(tmp_path / "out")
    assert loaded.forward.stat == pytest.approx(direct.stat)
    assert "low.ecsv" in str(loaded)
    ax = mu.plot.sed(loaded, Figure().subplots())
    drawn = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))["low.ecsv (in the fit)"]
    sed = power_law(ENERGY) * SCATTER * (ENERGY / 1e3) ** 2
    np.testing.assert_allclose(drawn[0].get_xydata(), np.array([ENERGY, sed]).T[:3])


def test_results_do_not_overwrite_the_points_that_they_used(observation, tmp_path):
    mu.save(mu.unfold(PLAIN.draw(9), true_edges=EDGES), tmp_path / "flux_points.ecsv")
    before = (tmp_path / "flux_points.ecsv").read_bytes()
    with pytest.raises(mu.UnfoldError, match="input"):
        mu.run(observation, tmp_path, plots=False, methods=[], points=tmp_path / "flux_points.ecsv")
    assert (tmp_path / "flux_points.ecsv").read_bytes() == before


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (table(ENERGY, value=power_law(ENERGY)), "needs errors"),
        (table(ENERGY, value=power_law(ENERGY), err=0 * ENERGY), "needs errors"),
        (table(ENERGY, ul=0 * ENERGY), "neither a value nor a limit"),
        (table(ENERGY, ul=np.nan * ENERGY), "neither a value nor a limit"),
        (table(ENERGY, ul=ENERGY, meta={"UL_CONF": 0.05}), "above 0.5"),
        (fermi(meta={"DEABSORB": "partly"}), "true or false"),
        ([fermi(), fermi()], "given already"),
        ({"dnde": 1}, "file names or astropy tables"),
        ("absent.ecsv", "absent.ecsv"),
    ],
)
def test_bad_points_are_refused(observation, points, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.forward(observation, points=points)


def test_the_sum_constraint_takes_nothing_from_outside(observation):
    with pytest.raises(mu.UnfoldError, match="no likelihood"):
        mu.forward(observation, statistic="chi2", sum_constraint=True, points=fermi())
