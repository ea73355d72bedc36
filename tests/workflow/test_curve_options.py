"""A light curve's model, redshift, false alarms and profile, as arguments, keys and flags."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.studies.timed import Runs


def drawn(flux=1.0, count=6):
    return Runs([1200] * count).draw(np.random.default_rng(0), flux)


def test_model_and_redshift_give_the_shape_of_that_fit():
    runs, options = drawn(), {"model": "log-parabola", "redshift": 0.1}
    curve, fit = mu.light_curve(runs, **options), mu.forward(mu.combine(runs), **options)
    assert "log-parabola" in curve.spectrum
    assert_allclose(curve.shape_parameters["a"], fit.values["a"], atol=0.01)
    assert_allclose(curve.flux, mu.light_curve(runs, spectrum=fit).flux, rtol=1e-3)


def test_an_undetected_source_says_that_the_redshift_was_not_used():
    assert "not that of redshift" in mu.light_curve(drawn(0), redshift=0.1).notes[-1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"spectrum": -2, "redshift": 0.1}, "Give one"),
        ({"false_alarm": 0.05}, "by='blocks'"),
        ({"by": "blocks", "false_alarm": 5}, "such as 0.05"),
        ({"profile": "flair"}, "flare"),
    ],
)
def test_what_cannot_apply_is_refused(options, words):
    with pytest.raises(mu.UnfoldError, match=words):
        mu.light_curve(drawn(), **options)


def test_a_weak_step_needs_a_large_false_alarm():
    runs = drawn([1, 1, 1, 1.3, 1.3, 1.3])
    curves = [mu.light_curve(runs, "blocks", spectrum=-2.6, false_alarm=p) for p in (1e-6, 0.3)]
    assert len(curves[0].flux) == 1 < len(curves[1].flux)


def test_too_few_bins_for_a_profile_leave_the_curve():
    with pytest.warns(mu.UnfoldWarning, match="No profile is fitted"):
        assert mu.light_curve(drawn(count=2), spectrum=-2.6, profile="flare").profile_fit is None


@pytest.mark.slow
def test_flags_are_saved_and_repeated_from_the_folder_and_its_card(tmp_path, capsys):
    mu.save(mu.combine(drawn(4 / 2 ** np.arange(0, 3, 0.5))), runs := tmp_path / "runs.root")
    first = ["light-curve", str(runs), "--spectrum", "-2", "--profile", "exponential"]
    assert not main([*first, "-o", str(tmp_path / "a"), "--no-plots"])
    assert "halving_time = " in capsys.readouterr().out
    flags = ["--model", "power-law", "--redshift", "0.05", "-o", str(tmp_path / "b"), "--no-plots"]
    assert not main(["light-curve", str(tmp_path / "a"), *flags])
    saved = mu.load(tmp_path / "b")
    fit = saved.profile_fit
    assert "fitted power-law" in saved.spectrum
    assert abs(fit.values["halving_time"] - 2400 / 86400) < 3 * fit.errors["halving_time"]
    (card,) = (tmp_path / "b").glob("*.toml")
    for again in (mu.light_curve(card), mu.light_curve(tmp_path / "b")):
        assert again.profile_fit.values == pytest.approx(fit.values, rel=1e-6, abs=0)
