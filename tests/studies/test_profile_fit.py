"""The fit of a function of time to a light curve's counts."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from matplotlib import dates, pyplot
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize

import magic_unfold as mu
from magic_unfold.core.errors import quietly
from magic_unfold.observation.observation import excess_of
from magic_unfold.simulation.telescope import crab
from magic_unfold.studies.profile_fit import fit_profile
from magic_unfold.variability.bin_counts import WeightedRows
from magic_unfold.variability.curve_runs import CurveBin
from magic_unfold.variability.timed_counts import TimedCounts
from tests.formats.test_outputs import FORMAT_1
from tests.studies.timed import ABOVE, CRAB_FLUX, START, TOP, Runs, at

RANGE = (ABOVE, TOP)
FLARE = {
    "baseline": CRAB_FLUX,
    "amplitude": 6 * CRAB_FLUX,
    "peak_time": START + 0.08,
    "doubling_time": 0.008,
    "halving_time": 0.02,
}


def true_flare(mjd, baseline, amplitude, peak_time, doubling_time, halving_time):
    """The form of the papers, whose centre and height are not those of the maximum."""
    rise, fall = doubling_time, halving_time

    def shape(t):
        return 1 / (2 ** np.fmin(-t / rise, 900) + 2 ** np.fmin(t / fall, 900))

    maximum = rise * fall / (rise + fall) * np.log2(fall / rise)
    return baseline + amplitude * shape(mjd - peak_time + maximum) / shape(maximum)


def in_crabs(runs, profile, **values):
    means = [quad(lambda t: profile(t, **values) / CRAB_FLUX, *x.gti[0])[0] for x in runs.templates]
    return np.array(means) * 86400 / runs.seconds


def expected(runs, flux):
    """The runs with the counts that they expect."""
    found = []
    for run, f, s, b in zip(runs.templates, flux, runs.signal, runs.background, strict=True):
        on, off = f * s + b, b / runs.alpha
        excess, covariance = excess_of(on, off, run.alpha)
        found.append(replace(run, on=on, off=off, excess=excess, covariance=covariance))
    return found


def timed_counts(runs):
    """What a light curve by run keeps, without the time that its fluxes take."""
    rows = WeightedRows([CurveBin(run, crab) for run in runs])
    return TimedCounts.of(rows, rows.counts(), [run.gti for run in runs], CRAB_FLUX, None)


def steady(mjd, flux=1e-11):
    return flux


@cache
def flaring():
    runs = Runs([1200] * 16)
    return expected(runs, in_crabs(runs, true_flare, **FLARE))


@cache
def curve():
    return mu.light_curve(flaring(), "run", RANGE, crab)


def assert_recovers(fit, truth, within=0.02):
    assert fit.valid and not fit.warnings
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < within * fit.errors[name], name


def test_a_flare_that_doubles_within_a_bin_is_recovered():
    assert_recovers(curve().fit("flare"), FLARE)


@pytest.mark.parametrize(
    ("peak", "rise", "fall"), [(120.04, 0.002, 0.01), (330.02, 0.006, 0.002), (100, 10, 50)]
)
def test_a_flare_of_minutes_or_of_months_is_found_in_a_year(peak, rise, fall):
    runs = Runs([300] * 240, zeniths=[20])
    starts = START + 30 * (np.arange(240) // 20) + np.arange(240) % 20 / 288
    runs.templates = [at(x, t, t + 1 / 288) for x, t in zip(runs.templates, starts, strict=True)]
    truth = FLARE | {"peak_time": START + peak, "doubling_time": rise, "halving_time": fall}
    counts = timed_counts(expected(runs, in_crabs(runs, true_flare, **truth)))
    assert_recovers(fit_profile(counts, "flare"), truth, within=0.1)


@pytest.mark.parametrize(("rate", "name"), [(12, "doubling_time"), (-30, "halving_time")])
def test_an_exponential_reports_its_time(rate, name):
    runs = Runs([1200] * 8)
    flux = in_crabs(runs, lambda mjd: 3 * CRAB_FLUX * 2 ** (rate * (mjd - START)))
    fit = mu.light_curve(expected(runs, flux), "run", RANGE, crab).fit("exponential")
    amplitude = 3 * CRAB_FLUX * 2 ** (rate * (fit.values["reference_time"] - START))
    assert_recovers(fit, {"amplitude": amplitude, "rate": rate, name: 1 / abs(rate)})
    assert_allclose(fit.errors[name] / fit.values[name], fit.errors["rate"] / abs(rate))


def test_without_background_it_is_the_poisson_fit():
    runs = Runs([20] * 150, zeniths=[20])
    runs.background = np.zeros_like(runs.background)
    x = np.linspace(-1, 1, 301)[1::2]
    drawn = runs.draw(np.random.default_rng(0), 1 + 0.6 * x)
    on, signal = np.array([run.on.sum() for run in drawn]), np.sum(runs.signal, axis=1)

    def cost(values):
        mean = signal * (values[0] + values[1] * x)
        return mean.sum() - on @ np.log(mean)

    def line(mjd, middle=1.0, slope=0.0):
        return CRAB_FLUX * (middle + slope * ((mjd - START) * 86400 / 1500 - 1))

    peer = minimize(cost, [1, 0.5], method="Nelder-Mead").x
    fit = fit_profile(timed_counts(drawn), line)
    assert_recovers(fit, {"middle": peer[0], "slope": peer[1]})
    assert_allclose(fit.errors["middle"], peer[0] / np.sqrt(on.sum()), rtol=0.02)


def test_the_mean_is_over_good_times_and_not_over_gaps():
    runs = [
        replace(run, gti=run.gti[0, 0] + np.array([[0, 100], [1000, 1200]]) / 86400)
        for run in expected(Runs([1200] * 3), [2.0] * 3)
    ]

    def high_in_gaps(mjd, flux=1e-11):
        return flux * np.where(abs((mjd - START) * 86400 % 1200 - 550) < 440, 50, 1)

    fit = mu.light_curve(runs, "run", RANGE, crab).fit(high_in_gaps)
    assert_recovers(fit, {"flux": 2 * CRAB_FLUX})


@pytest.mark.parametrize("variable", [True, False])
def test_bins_of_several_runs_hold_with_levels_and_without(variable):
    runs = Runs([1200] * 12, zeniths=[10, 55] * 6)
    flux = in_crabs(runs, lambda mjd: 9 * CRAB_FLUX * 2 ** (-20 * (mjd - START)))
    edges = START + np.arange(4) * 4800 / 86400
    with quietly():
        found = mu.light_curve(expected(runs, flux), edges, RANGE, crab, variable=variable)
    fit = found.fit("exponential", fixed={"reference_time": START})
    assert_recovers(fit, {"amplitude": 9 * CRAB_FLUX, "rate": -20}, within=0.1)


def test_an_uncertain_area_widens_the_fluxes_and_not_the_times():
    plain = curve().fit("flare")
    wide = mu.light_curve(flaring(), "run", RANGE, crab, nuisance={"area": 0.2}).fit("flare")
    for name in ("baseline", "amplitude"):
        assert_allclose(wide.errors[name], np.hypot(plain.errors[name], 0.2 * FLARE[name]), 0.02)
    assert_allclose(wide.errors["halving_time"], plain.errors["halving_time"], 0.01)


def test_an_uncertain_background_counts_without_a_source():
    runs = Runs([360_000] * 4, zeniths=[20])
    signal, background = np.sum(runs.signal, axis=0), np.sum(runs.background, axis=0)
    weights = signal / background
    variance = weights**2 @ background * (1 + runs.alpha) + (0.1 * weights @ background) ** 2
    empty = expected(runs, [0.0] * 4)
    fit = mu.light_curve(empty, "run", RANGE, crab, nuisance={"background": 0.1}).fit(steady)
    assert_allclose(fit.errors["flux"], CRAB_FLUX * variance**0.5 / (weights @ signal), rtol=0.1)


def test_a_constant_has_the_curves_probability():
    found = mu.light_curve(Runs([600] * 12).draw(np.random.default_rng(1)), "run", RANGE, crab)
    fit = found.fit(steady)
    assert fit.ndf == found.ndf == 11
    assert_allclose(fit.probability, found.probability, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("flux", "seconds", "alpha"), [(1, 10, 1 / 3), (0, 100, 1)])
def test_no_bias_adds_up_over_bins_of_one_event(flux, seconds, alpha):
    rng, runs = np.random.default_rng(0), Runs([seconds] * 400, alpha)
    fits = [fit_profile(timed_counts(runs.draw(rng, flux)), steady) for _ in range(60)]
    pulls = np.array([(x.values["flux"] - flux * CRAB_FLUX) / x.errors["flux"] for x in fits])
    assert abs(pulls.mean()) < 0.4 and 0.75 < pulls.std() < 1.25


def test_a_function_without_defaults_finds_its_start():
    def bump(mjd, low, high, centre, width):
        return low + high * np.exp(-(((mjd - centre) / width) ** 2))

    truth = {"low": CRAB_FLUX, "high": 4 * CRAB_FLUX, "centre": START + 0.15, "width": 0.03}
    runs = Runs([1200] * 16)
    assert_recovers(
        fit_profile(timed_counts(expected(runs, in_crabs(runs, bump, **truth))), bump), truth
    )


def test_a_wrong_profile_and_a_missing_flare_are_said():
    with pytest.warns(mu.UnfoldWarning, match="does not describe the counts"):
        assert curve().fit(steady).probability < 1e-10
    flat = mu.light_curve(expected(Runs([1200] * 8), [1.0] * 8), "run", RANGE, crab)
    with pytest.warns(mu.UnfoldWarning, match="simpler profile|not measured"):
        flat.fit("flare")


def test_a_saved_curve_is_fitted_alike_and_a_fit_is_saved(tmp_path):
    fit = curve().fit("flare", fixed={"baseline": CRAB_FLUX})
    assert fit.errors["baseline"] == 0
    mu.save(curve(), tmp_path / "curve.json")
    mu.save(fit, tmp_path / "fit.json")
    again = mu.load(tmp_path / "curve.json").fit("flare", fixed={"baseline": CRAB_FLUX})
    assert repr(again) == repr(fit) == repr(mu.load(tmp_path / "fit.json"))
    assert "halving_time = 28.8" in repr(fit)


def test_a_curve_of_an_earlier_release_is_refused():
    with pytest.raises(mu.UnfoldError, match="Measure it again"):
        mu.load(FORMAT_1.parent / "format_3" / "light_curve.json").fit("flare")


@pytest.mark.parametrize(
    ("profile", "options", "words"),
    [
        ("flair", {}, "flare"),
        (lambda mjd: 1e-11, {}, "name its parameters"),
        (lambda mjd, flux=1.0: float(mjd), {}, "array of MJD"),
        (lambda mjd, flux=-1.0: np.log(flux), {}, "not finite"),
        ("flare", {"fixed": {"base": 0}}, "baseline"),
        ("flare", {"start": {"halving_time": -1}}, "positive"),
    ],
)
def test_bad_input_is_refused(profile, options, words):
    with pytest.raises((mu.UnfoldError, mu.AnalysisError), match=words):
        curve().fit(profile, **options)


def test_the_plot_shows_the_fit_and_the_dates():
    ax = curve().plot(fit=curve().fit("flare"), dates=True)
    (line,) = (each for each in ax.lines if "doubling time 11.5" in each.get_label())
    assert_allclose(line.get_ydata(), true_flare(line.get_xdata(), **FLARE), rtol=0.01)
    ax.set_xlim(START, START + 1)
    ax.figure.canvas.draw()
    assert dates.num2date(ax.child_axes[0].get_xlim()[0]).isoformat()[:16] == "2017-09-04T00:00"
    pyplot.close(ax.figure)
