"""The setting `spectrum`: the shape that the integral flux and the limits of a result assume."""

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
QUICK = {"methods": [], "above": 300}


@pytest.fixture(scope="module")
def empty():
    return Toy(lambda energy: 0 * energy, hours=1).draw(1, gti=[60000, 60000.05])


def limit(observation, spectrum):
    return mu.integral_flux(observation, (300, None), spectrum).upper_limit


def test_a_limit_is_that_of_the_shape_given(empty):
    flux = mu.compare(empty, spectrum=-1.5, **QUICK).integral_flux
    assert flux.index == -1.5
    assert flux.upper_limit / limit(empty, -1.5) == pytest.approx(1)
    assert abs(flux.upper_limit / limit(empty, -2.6) - 1) > 0.1


def test_the_limit_of_a_wide_bin_is_that_of_the_shape_given():
    """With one bin over the whole response, it is the integral flux's limit but for the deficit."""
    asimov = Toy(lambda energy: 0 * energy, hours=1).expected()
    for index in (-1.5, -3.5):
        points = mu.compare(asimov, spectrum=index, true_edges=[10, 1e5], methods=[]).spectrum
        whole = mu.integral_flux(asimov, (10, 1e5), index).upper_limit
        assert points.upper_limit[0] * (1e5 - 10) / 1e3 / whole == pytest.approx(1, abs=0.02)


def test_points_and_fits_stay_and_a_wrong_shape_is_noted(toy):
    plain, hard = (mu.compare(toy.draw(0), spectrum=x, **QUICK) for x in (None, -1.5))
    assert np.array_equal(plain.spectrum.flux, hard.spectrum.flux)
    assert plain.forward.values == hard.forward.values
    assert any("leave spectrum out" in each for each in hard.notes)
    right = mu.compare(toy.draw(0), spectrum=plain.forward, **QUICK)
    assert not any("leave spectrum out" in each for each in right.notes)


@pytest.mark.slow
def test_a_flag_a_card_and_a_folder_give_the_same(empty, tmp_path):
    mu.save(empty, data := tmp_path / "data.root")
    out, card = tmp_path / "out", tmp_path / "card.toml"
    card.write_text('[[observation]]\nfiles = "data.root"\n[analysis]\nspectrum = -2\nabove = 300')
    main(["run", str(data), "--spectrum", "-2", "--above", "300", "--no-plots", "-o", str(out)])
    for result in (mu.load(out), mu.run(card), mu.run(out), mu.run(out / "repeat.toml")):
        assert result.settings["spectrum"] == -2
        assert result.integral_flux.upper_limit / limit(empty, -2) == pytest.approx(1)
    assert mu.light_curve(card).index == -2
    assert mu.light_curve(card, spectrum=-3).index == -3


@pytest.mark.slow
def test_a_saved_fit_is_repeated_when_its_file_is_gone(empty, toy, tmp_path):
    mu.save(fit := mu.forward(toy.draw(0)), path := tmp_path / "crab.json")
    first = mu.run(empty, tmp_path / "out", plots=False, spectrum=path, **QUICK)
    assert first.settings["spectrum"] == str(path)
    path.unlink()
    mu.run(tmp_path / "out", tmp_path / "again", plots=False)
    for result in (first, mu.run(tmp_path / "again")):
        assert result.integral_flux.upper_limit / limit(empty, fit) == pytest.approx(1)


def test_a_rising_index_is_refused(empty):
    with pytest.raises(mu.UnfoldError, match="index is negative"):
        mu.compare(empty, spectrum=2)
