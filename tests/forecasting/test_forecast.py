"""A forecast from an observation, against the simulated telescope's own formulas."""

import math
import pickle
import warnings

import numpy as np
import pytest
from astropy.table import Table
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import xlogy

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.simulation.telescope import crab
from tests.toys import Toy, integral

pytestmark = pytest.mark.filterwarnings("error::magic_unfold.UnfoldWarning")
BINS = np.geomspace(100, 1e4, 21)
QUICK = {"methods": []}


def faint(energy):
    return 0.05 * crab(energy)


def power_law(energy):
    return 3e-12 * (energy / 1e3) ** -2.6


def li_ma(on, off, alpha=1 / 3):
    share = (on + off) / (1 + alpha)
    return np.sqrt(2 * (xlogy(on, on / (alpha * share)) + xlogy(off, off / share)))


@pytest.fixture(scope="module")
def telescope():
    """So long an observation that its background is known well."""
    return Toy(hours=300, est_edges=BINS).draw(1, instrument="Toy")


@pytest.fixture(scope="module")
def plan(telescope):
    return mu.forecast(telescope, faint, time="20 h")


def test_the_expected_counts_are_those_of_the_telescope(plan):
    truth = Toy(faint, hours=20, est_edges=BINS)
    assert plan.time == 72000
    assert_allclose(plan.observation.excess, truth.signal, rtol=1e-4)
    assert_allclose(plan.observation.off / 3, truth.background, rtol=0.2)
    assert plan.significance == pytest.approx(truth.expected().significance, rel=0.01)
    assert plan.result.significance == pytest.approx(mu.run(plan.observation).significance)


def test_draws_are_poisson_counts_about_the_expected_ones(plan):
    counts = np.array([[x.on, x.off] for x in map(plan.draw, range(400))])
    expected = np.array([plan.observation.on, plan.observation.off])
    assert_array_equal(counts, counts.round())
    assert_array_equal(plan.draw(3).on, counts[3, 0])
    assert abs((counts.mean(axis=0) - expected) / np.sqrt(expected / 400)).max() < 4
    assert np.mean(counts.var(axis=0) / expected) == pytest.approx(1, abs=0.05)


def test_the_time_by_li_and_ma_is_that_of_the_best_threshold(plan):
    above = [np.cumsum(x[::-1])[::-1] for x in (plan.observation.on, plan.observation.off)]
    sigmas = li_ma(*above)
    assert plan.li_ma_threshold == pytest.approx(BINS[sigmas.argmax()])
    assert plan.li_ma_time == pytest.approx(72000 * (5 / sigmas.max()) ** 2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("index", [-2.2, -3.6])
def test_half_of_the_draws_are_detected_in_the_time_foretold(telescope, index):
    from tests.benchmarks.forecast import detected_share

    def steep(energy):
        return 3e-11 * (energy / 300) ** index

    time = mu.forecast(telescope, steep, **QUICK).detection_time
    assert 0.42 < detected_share(mu.forecast(telescope, steep, time=time, **QUICK), 400) < 0.58


def test_a_curved_model_is_just_preferred_in_the_time_foretold(telescope, plan):
    models = mu.forecast(telescope, faint, time=plan.curvature_time, **QUICK).result.models
    assert models["power-law"].stat - models["log-parabola"].stat == pytest.approx(9, rel=0.03)
    assert mu.forecast(telescope, power_law, **QUICK).curvature_time == math.inf


def test_an_uncertain_background_delays_a_detection_or_prevents_it(telescope, plan):
    uncertain = {"nuisance": {"background_per_bin": 0.1}, **QUICK}
    time = mu.forecast(telescope, faint, **uncertain).detection_time
    assert time > 1.05 * plan.detection_time
    then = mu.forecast(telescope, faint, time=time, **uncertain)
    assert then.result.significance == pytest.approx(5, abs=0.05)
    hidden = mu.forecast(telescope, crab=0.001, **uncertain)
    assert hidden.detection_time == math.inf and "never detected" in repr(hidden)
    sure = mu.forecast(telescope, crab=0.001, **QUICK)
    assert "match perfectly" in sure.notes[-1]
    fainter = mu.forecast(telescope, crab=0.00001, **QUICK)
    assert fainter.detection_time == pytest.approx(1e4 * sure.detection_time, rel=0.1)


@pytest.mark.parametrize("rule", [{}, {"min_significance": 3, "min_events": 25}])
def test_the_sensitivity_follows_the_rule_in_each_bin_and_above_it(rule):
    toy = Toy(power_law, hours=500, est_edges=BINS)
    found = mu.forecast(toy.expected(), time="500 h", **rule).sensitivity
    sigmas, events = rule.get("min_significance", 5), rule.get("min_events", 10)

    def asked(b):
        significant = brentq(lambda n: li_ma(b + n, 3 * b) - sigmas, 1e-3, 1e6)
        return {"significance": significant, "events": events, "background": 0.05 * b}

    assert_allclose(found.edges, BINS[::2])
    for n, (low, high) in enumerate(zip(BINS[:-1:2], BINS[2::2], strict=True)):
        own, above = slice(2 * n, 2 * n + 2), slice(2 * n, None)
        energy, needs = math.sqrt(low * high), asked(toy.background[own].sum())
        dnde = max(needs.values()) / toy.signal[own].sum() * power_law(energy)
        assert found.criterion[n] == max(needs, key=needs.get)
        assert found.e2dnde[n] == pytest.approx(dnde * (energy / 1e3) ** 2, rel=0.02, abs=0)
        assert found.crab[n] == pytest.approx(dnde / crab(energy), rel=0.02)
        factor = max(asked(toy.background[above].sum()).values()) / toy.signal[above].sum()
        flux, of_crab = (integral(x, low, 1e5) / 1e3 for x in (power_law, crab))
        assert found.integral_flux[n] == pytest.approx(factor * flux, rel=0.02, abs=0)
        assert found.integral_crab[n] == pytest.approx(factor * flux / of_crab, rel=0.02)
    assert {"background", "events" if rule else "significance"} <= set(found.criterion)


def test_the_sensitivity_does_not_depend_on_the_measured_bins():
    fine, odd = (
        mu.forecast(Toy(hours=500, est_edges=edges).expected()).sensitivity
        for edges in (BINS, np.geomspace(80, 14000, 16))
    )
    assert_allclose(odd.edges, fine.edges)
    assert_allclose(odd.e2dnde, fine.e2dnde, rtol=0.04)


def test_a_short_input_without_off_events_at_high_energy_is_not_too_good():
    toy = Toy(hours=0.3, est_edges=BINS)
    plans = [mu.forecast(toy.draw(seed)) for seed in range(30)]
    truth = mu.forecast(Toy(hours=500, est_edges=BINS).expected()).sensitivity
    ratio = np.median([x.sensitivity.e2dnde for x in plans], axis=0) / truth.e2dnde
    assert_allclose(ratio[:7], 1, atol=0.05)
    assert_allclose(ratio[7:], 1, atol=0.25)  # here the curve is extrapolated
    assert plans[0].sensitivity.is_rough[-1] and not plans[0].sensitivity.is_rough[0]
    assert "poorly known above" in repr(plans[0])


def test_each_form_of_a_spectrum_gives_the_same_source(telescope, plan, tmp_path):
    energy = np.geomspace(30, 5e4, 40)
    points = Table({"e_ref": energy, "dnde": faint(energy), "dnde_err": 0.1 * faint(energy)})
    points["e_ref"].unit = "GeV"
    points["dnde"].unit = points["dnde_err"].unit = "TeV-1 cm-2 s-1"
    points.write(tmp_path / "points.ecsv")
    mu.save(plan.result.forward, tmp_path / "fit.json")
    values = {"f0": 0.05 * 3.23e-11, "a": -2.47, "b": -0.24}
    given = (plan.result.forward, points, tmp_path / "points.ecsv", tmp_path / "fit.json")
    for keys in ({"crab": "5%"}, {"values": values}, *({"spectrum": each} for each in given)):
        other = mu.forecast(telescope, time="20 h", **keys, **QUICK)
        assert_allclose(other.observation.excess, plan.observation.excess, rtol=0.01)


@pytest.mark.slow
def test_a_result_serves_as_the_telescope(plan, tmp_path):
    mu.save(plan.result, tmp_path / "out")
    for given in (plan.result, tmp_path / "out", tmp_path / "out" / "result.json"):
        assert_allclose(mu.forecast(given, time="40 h").observation.off, 2 * plan.observation.off)


def test_absorption_is_applied_once(telescope):
    table = {"attenuation": ([1, 1e6], [0.25, 0.25]), **QUICK}
    absorbed = mu.forecast(telescope, power_law, **table)
    assert absorbed.excess == pytest.approx(mu.forecast(telescope, power_law, **QUICK).excess / 4)
    assert absorbed.result.forward.dnde(1000) == pytest.approx(3e-12, rel=1e-3, abs=0)
    for keys in (table, QUICK):
        again = mu.forecast(telescope, absorbed.result, **keys)
        assert again.excess == pytest.approx(absorbed.excess, rel=1e-3)


def test_runs_are_added_up_but_instruments_are_not():
    runs = [Toy(hours=hours).draw(hours, instrument="A") for hours in (10, 30)]
    assert mu.forecast(runs, faint, time="4 h", **QUICK).excess == pytest.approx(
        Toy(faint, hours=4).signal[runs[0].usable].sum(), rel=1e-3
    )
    both = mu.forecast([*runs, Toy(hours=10, est_edges=BINS).draw(1, instrument="B")], faint)
    assert_allclose([run.effective_time / 3600 for run in both.draw(1).runs], [40, 10])


@pytest.mark.slow
@pytest.mark.parametrize(("share", "time"), [(1, "1 min"), (1, "200 h"), (0.004, "200 h")])
def test_the_expected_counts_raise_no_warning_anywhere(telescope, share, time, tmp_path):
    plan = mu.forecast(telescope, crab=share, time=time)
    expected = plan.observation
    assert plan.warnings == plan.result.warnings == ()
    for function in (mu.run, mu.unfold, mu.forward, mu.integral_flux):
        assert function(expected).warnings == ()
    for name in ("expected.root", "expected.pha"):
        mu.save(expected, tmp_path / name)
        assert mu.read(tmp_path / name).warnings == ()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"time": "-3 h"}, "time must be one positive value"),
        ({"time": 0}, "time must be one positive value"),
        ({"spectrum": -2.6}, "must be a function of energy"),
        ({"spectrum": []}, "must be a function of energy"),
        ({"spectrum": lambda e: -e}, "not negative"),
        ({"spectrum": lambda e: (e / 1e3) ** -2.0}, "no telescope records"),
        ({"spectrum": faint, "crab": 1}, "Keep one"),
        ({"values": {}}, "values for f0, a"),
        ({"tme": 1}, "Did you mean 'time'"),
    ],
)
def test_bad_arguments_get_a_clear_answer(telescope, keys, words):
    with pytest.raises(mu.UnfoldError, match=words):
        mu.forecast(telescope, **keys)


def test_an_input_without_a_time_is_refused():
    with pytest.raises(mu.UnfoldError, match="does not state its effective time"):
        mu.forecast(Toy().draw(1, effective_time=None))


def test_a_source_without_events_is_never_detected(telescope, tmp_path):
    plan = mu.forecast(telescope, lambda energy: 0 * energy, **QUICK)
    assert plan.excess == 0 and plan.detection_time == math.inf and not plan.result.detected
    assert "gives no events" in repr(plan)
    assert_allclose(plan.sensitivity.e2dnde, mu.forecast(telescope).sensitivity.e2dnde)
    mu.save(plan, tmp_path / "plan.json")
    assert mu.load(tmp_path / "plan.json").detection_time == math.inf


def test_a_saved_forecast_is_whole(plan, telescope, tmp_path):
    for each in (plan, mu.forecast(telescope)):
        mu.save(each, tmp_path / "plan.json")
        for again in (mu.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(each))):
            assert repr(again) == repr(each) and again.detection_time == each.detection_time
            assert_array_equal(again.draw(5).on, each.draw(5).on)
    for ending in ("ecsv", "fits"):
        mu.save(plan, tmp_path / f"table.{ending}")
        table = Table.read(tmp_path / f"table.{ending}")
        assert_allclose(table["e2dnde"].quantity.to_value("TeV cm-2 s-1"), plan.sensitivity.e2dnde)
        assert "forecast" in table.meta["ORIGIN"]


def test_the_plots_show_the_numbers(plan):
    steps = next(x for x in plan.plot().lines if "sensitivity" in x.get_label())
    assert_allclose(steps.get_ydata()[::2], plan.sensitivity.e2dnde)
    hours, sigmas = mu.plot.significance(plan).lines[0].get_data()
    assert np.interp(5, sigmas, hours) == pytest.approx(plan.detection_time / 3600, rel=0.02)
    pyplot.close("all")


def test_nothing_passes_for_a_measurement(plan):
    for each in (plan, plan.result, plan.observation, plan.draw(1), mu.run(plan.draw(1), **QUICK)):
        assert "no measurement" in repr(each) and "Forecast for Toy" in repr(each)


@pytest.mark.slow
def test_the_command(telescope, plan, tmp_path, capsys):
    with warnings.catch_warnings(action="ignore"):  # so long a run minds its background
        mu.run(telescope, tmp_path / "earlier", plots=False, **QUICK)
    out = tmp_path / "out"
    words = ["forecast", str(tmp_path / "earlier"), "--time", "20h", "-o", str(out)]
    assert main([*words, "--crab", "0.05"]) == 0
    assert "Time to a detection" in capsys.readouterr().out
    assert mu.load(out).detection_time == pytest.approx(plan.detection_time)
    assert all(path.name.startswith("forecast") for path in out.iterdir())
    for path in out.iterdir():
        assert (
            path.suffix in (".png", ".pdf") or b"orecast" in path.read_bytes() or "cov" in path.name
        )
    assert main([*words, "--no-plots"]) == 0
    assert not [*out.glob("*points*"), *out.glob("*.png")]
    assert main([*words[:2], "--time=-1h"]) == 2
