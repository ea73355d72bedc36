"""What a release saved still does its job: it repeats, can be fitted, and keeps its weights."""

import csv
import json

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.core.warning_codes import code_of
from tests.promises.golden import WARNING, WEIGHTS, flare
from tests.promises.test_saved_files import ROUNDING, assert_holds, golden

SAME_RESULT = 0.2  # errors; a later release may find its minimum in another way


@golden("run", "run/repeat.toml")
def test_a_results_folder_and_its_card_repeat_it(path):
    saved, again = mu.load(path if path.is_dir() else path.parent), mu.run(path)
    assert_array_equal(again.observation.usable, saved.observation.usable)
    assert_array_equal(again.spectrum.edges, saved.spectrum.edges)
    apart = abs(again.spectrum.flux - saved.spectrum.flux) / saved.spectrum.flux_error
    assert apart.max() < SAME_RESULT
    assert (again.forward.model, again.integral_flux.index) == ("power-law", -2.2)
    assert again.warnings == saved.warnings  # so none of a changed input


@golden("run")
def test_a_results_folder_gives_back_the_bins_that_were_cut(path):
    assert not mu.load(path).observation.usable[0]
    assert mu.run(path, est_range=(100, None)).observation.usable[0]


@golden("curve_*")
def test_a_light_curves_folder_repeats_it(path):
    saved, again = mu.load(path), mu.light_curve(path)
    assert len(saved.flux) > 2  # the two runs were cut
    assert_array_equal([again.on, again.time_min], [saved.on, saved.time_min])
    assert (abs(again.flux - saved.flux) / saved.flux_error).max() < SAME_RESULT
    assert (again.profile_fit is None) == (saved.profile_fit is None)


@golden("curve_*/light_curve_runs.json", "survey/survey.json")
@pytest.mark.slow
def test_the_record_in_a_folder_is_written_again_whole(path, tmp_path):
    mu.save(mu.load(path.parent), tmp_path)
    assert_holds(json.loads((tmp_path / path.name).read_text()), json.loads(path.read_text()))


@golden("curve_*/repeat_light_curve.toml")
def test_a_light_curves_card_gets_as_far_as_its_events_which_are_not_kept(path):
    with pytest.raises(mu.UnfoldError, match="inputs are missing: /golden/"):
        mu.light_curve(path)


@golden("profile_fit.json")
def test_a_saved_curve_can_be_fitted(path):
    saved, fit = mu.load(path), mu.load(path.with_name("light_curve.json")).fit("exponential")
    for name in ("amplitude", "rate"):
        assert abs(fit.values[name] - saved.values[name]) < SAME_RESULT * saved.errors[name]
        assert fit.errors[name] == pytest.approx(saved.errors[name], rel=0.05, abs=0)


@golden("filled_stack.root", "stack.pha")
def test_a_stack_keeps_its_levels(path):
    """The flux triples between two runs of equal time, so their levels are 1/2 and 3/2."""
    stack, (low, high) = mu.read(path), flare()
    assert stack._stacking.has_levels
    expected = 0.5 * low.exposure + 1.5 * high.exposure
    assert_allclose(stack.exposure.sum(axis=1), expected.sum(axis=1), rtol=0.03)


@golden("filled_weighted.root")
def test_a_stack_of_targets_keeps_its_weights_its_held_bins_and_its_codes(path):
    stack = mu.read(path)
    assert [each.weight for each in stack._targets] == WEIGHTS
    assert code_of(stack.warnings[0]) is code_of(WARNING)
    assert not stack.usable[0]
    assert mu.compare(stack, methods=[], est_range=(100, None)).observation.usable[0]


@golden("net.pha")
def test_an_empty_channel_stays_a_measurement(path):
    rows, observation = Table.read(path, hdu="SPECTRUM"), mu.read(path)
    assert rows["QUALITY"][-1] == 1
    assert observation.usable.all()
    assert_allclose(observation.excess, rows["RATE"] * rows.meta["EXPOSURE"])


@golden("forecast.json")
def test_a_forecast_can_be_drawn_from_and_made_again(path):
    saved = mu.load(path)
    expected = saved.observation.on.sum()
    assert abs(saved.draw(1).on.sum() - expected) < 4 * np.sqrt(expected)
    again = mu.forecast(path, crab=0.1, time=saved.time, methods=[])
    assert again.excess == pytest.approx(saved.excess, rel=0.01)


@golden("survey")
def test_a_survey_opens_its_results(path):
    survey = mu.load(path)
    table = survey.to_table()
    assert list(table["name"]) == ["Crab & co", "Unseen"]
    assert list(survey.results) == ["Crab & co"]
    assert table["flux"][0] == survey.results["Crab & co"].integral_flux.flux
    assert table["problem"][1]


def source_of(path):
    """Return what a table was written from."""
    if path.stem == "side_by_side":
        names = Table.read(path.with_suffix(".ecsv"))["name"]
        return {str(name): mu.load(path.with_name(f"{name}.json")) for name in names}
    return mu.load(path.with_name("forecast.json" if path.stem == "sensitivity" else "survey.json"))


def tables(*endings):
    stems = ("sensitivity", "side_by_side", "survey/survey")
    return golden(*(f"{stem}.{ending}" for stem in stems for ending in endings))


@tables("ecsv", "fits")
def test_a_table_is_written_again_with_every_column(path, tmp_path):
    mu.save(source_of(path), tmp_path / path.name)
    old, new = Table.read(path), Table.read(tmp_path / path.name)
    assert old.meta.keys() <= new.meta.keys()
    for name in old.colnames:
        assert new[name].unit == old[name].unit
        if old[name].dtype.kind in "fib":
            was, now = (np.ma.filled(x[name].astype(float), np.nan) for x in (old, new))
            assert_allclose(np.array(now), np.array(was), ROUNDING, err_msg=name)


@tables("csv")
def test_a_spreadsheet_keeps_its_headings(path, tmp_path):
    mu.save(source_of(path), tmp_path / path.name)
    old, new = (
        list(csv.reader(each.read_text(encoding="utf-8").splitlines()))
        for each in (path, tmp_path / path.name)
    )
    assert len(new) == len(old)
    assert set(old[0]) <= set(new[0])
