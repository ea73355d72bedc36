"""An output folder, and the card in it, give what the original inputs give."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.readers.events.files import write_card
from tests.toys import PROJECT

QUICK = {"methods": [], "plots": False, "workers": 1}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def runs(reference):
    return Path(shutil.copytree(reference / "magic-crab-dl3", "runs"))


@pytest.fixture
def melibea(reference):
    folder = reference / "melibea-wobble"
    keys = {
        "format": "melibea",
        "mc": folder / "GA_ring*",
        "data": folder / "2014*",
        "theta2": 0.02,
    }
    return write_card(Path(), **keys, est_edges={"min": 100, "max": 10000, "bins": 8})


def quiet(function, *arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        return function(*arguments, **settings)


def run(*arguments, **settings):
    return quiet(mu.run, *arguments, **QUICK | settings)


def curve(inputs, output=None, **settings):
    made = quiet(mu.light_curve, inputs, workers=1, **settings)
    if output:
        from magic_unfold.workflow.save import write_curve_folder

        write_curve_folder(made, Path(output), plots=False)
    return made


def assert_same(got, right):
    assert got.forward.values == pytest.approx(right.forward.values, rel=1e-6, abs=0)
    assert_allclose(got.integral_flux.upper_limit, right.integral_flux.upper_limit, rtol=1e-6)
    assert_allclose(got.spectrum.flux, right.spectrum.flux, rtol=1e-5)
    assert got.observation.name == right.observation.name
    assert set(got.warnings) <= set(right.warnings)


def assert_same_curve(got, right):
    for name in ("flux", "flux_high", "upper_limit", "time_min", "on", "effective_time"):
        assert_allclose(getattr(got, name), getattr(right, name), rtol=1e-6)
    assert (got.by, got.name, set(got.warnings)) == (right.by, right.name, set(right.warnings))


def test_a_moved_folder_repeats_without_its_inputs_and_says_what_it_took_over(runs, capsys):
    settings = {
        "redshift": 0.1,
        "above": "0.5 TeV",
        "limits": {"a": (None, -1)},
        "off_positions": 1,
    }
    first, right = run(runs, "out", **settings), run(runs, **settings, ebl="franceschini")
    assert_same(run("out/repeat.toml"), first)
    shutil.rmtree(runs)
    Path("out").rename("moved")
    assert main(["run", "moved", "--ebl", "franceschini", "-o", "again", "--no-plots"]) == 0
    assert_same(mu.load("again"), right)
    said = " ".join(capsys.readouterr().out.split())
    assert "taken over from moved" in said
    assert "redshift = 0.1" in said
    assert "Changed: ebl = 'franceschini'" in said
    assert_same(run("again", **mu.load("again").settings), right)
    with pytest.raises(mu.UnfoldError, match=r"inputs are missing: .*05029747.*05029748"):
        run("again/repeat.toml")


@pytest.mark.parametrize(
    ("saved", "given"),
    [
        ({"est_range": (300, None)}, {"est_range": (100, None)}),
        ({"est_edges": [10**2.5, 1e3, 1e4]}, {"est_edges": [1e2, 10**2.5, 1e3, 1e4]}),
        ({"stack": True}, {"stack": False}),
        ({}, {"run_numbers": [5029748]}),
        ({}, {"zenith_range": (18, 30)}),
    ],
)
def test_what_the_saved_runs_allow_is_as_from_the_files(runs, saved, given):
    run(runs, "out", **saved)
    got, right = run("out", "again", **given), run(runs, **given)
    assert got.forward.values == pytest.approx(right.forward.values, rel=1e-5, abs=0)
    assert_allclose(run("again/repeat.toml").integral_flux.flux, right.integral_flux.flux, 1e-6)


def test_a_change_that_needs_events_is_refused_and_the_card_makes_it(runs):
    start = run(runs, "out").observation.gti[0, 0]
    for change in ({"off_positions": 1}, {"time_range": (start + 0.005, None)}):
        with pytest.raises(mu.UnfoldError, match=r"events that were not saved. Give out.repeat"):
            run("out", **change)
        assert_same(run("out/repeat.toml", **change), run(runs, **change))


def test_result_root_is_data_names_its_settings_and_gives_its_bins_back(runs):
    first = run(runs, "out", est_range=(300, None), above=1000, nuisance={"area": 0.3})
    got = run("out/result.root", above=2000)
    assert got.forward.energy_range == first.forward.energy_range
    assert not got.integral_flux.nuisance
    assert "settings are left out: nuisance = {'area': 0.3}. " in got.warnings[0]
    wider, right = (run(each, est_range=(100, None)) for each in ("out/result.root", runs))
    assert wider.forward.values == pytest.approx(right.forward.values, rel=1e-6, abs=0)


def test_the_card_names_a_changed_input_ignores_a_new_one_and_moves_with_its_data(runs):
    Path("project").mkdir()
    first_file, second_file = sorted(runs.iterdir())
    first_file = Path(shutil.copy(first_file, "project"))
    first = run("project", "project/out")
    Path("project").rename("moved")
    shutil.copy(second_file, "moved")
    assert_same(run("moved/out/repeat.toml"), first)
    file = Path("moved", first_file.name)
    file.write_bytes(file.read_bytes().replace(b"CrabNebula", b"CrabNebulb"))
    assert any("changed" in x and file.name in x for x in run("moved/out/repeat.toml").warnings)


def test_the_card_says_when_it_gives_other_data(runs):
    run(runs, "out", off_positions=1)
    card = Path("out/repeat.toml")
    card.write_text(card.read_text().replace("off_positions = 1", "off_positions = 3"))
    assert any("The data are not those" in each for each in run(card).warnings)


def test_observations_read_split_and_combined_in_python_have_a_card(runs, reference):
    start = mu.read(runs).gti[0, 0]
    state = mu.read(runs, time_range=(start + 0.005, None), off_positions=1)
    hess = mu.read(reference / "hess-dl3", run_numbers=[23523, 23526], theta2=0.02)
    piece = quiet(mu.split, runs, "15 min")[1]
    for each in (state, mu.combine([state, hess]), piece, mu.combine([state], stack=True)):
        first = run(each, "out")
        assert_allclose(run("out/repeat.toml").integral_flux.flux, first.integral_flux.flux, 1e-4)
    first = run(state)
    assert first.settings["off_positions"] == 1
    for inputs in (runs, state):
        assert_same(run(inputs, **first.settings), first)


def test_an_observation_changed_in_python_has_no_card_but_repeats(runs):
    whole = mu.read(min(runs.iterdir()))
    first = run(replace(whole, exposure=2 * whole.exposure), "out")
    assert_same(run("out"), first)
    with pytest.raises(mu.UnfoldError, match="No card can read these data"):
        run("out/repeat.toml")


def test_tables_are_taken_from_the_folder_and_a_function_must_be_given_again(runs):
    def own(energy, f0=3e-11, a=-2.5):
        return f0 * (energy / 1000) ** a

    points = Table({"e_ref": [30.0], "dnde": [1e-10], "dnde_err": [3e-11]})
    for name, unit in zip(points.colnames, ("GeV", *["GeV-1 cm-2 s-1"] * 2), strict=True):
        points[name].unit = unit
    Path("ebl.csv").write_text("energy [GeV],attenuation\n1,1\n1000,0.7\n1000000,0.1\n")
    first = run(runs, "out", model=own, points=points, attenuation="ebl.csv")
    with pytest.raises(mu.UnfoldError, match="model and points as a Python object, which no card"):
        run("out/repeat.toml")
    assert_same(run("out/repeat.toml", model=own, points=points), first)
    Path("ebl.csv").unlink()
    with pytest.raises(mu.UnfoldError, match="given model as a Python object"):
        run("out")
    assert_same(run("out", "again", model=own), first)
    assert_same(run("again", model=own), first)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["data/crab", "data/tables", "macros/combunfold.rc", "magic-crab-ogip", "magic-pks1441/*.root"],
)
def test_every_format_repeats(reference, name):
    first = run((PROJECT if name[:4] in ("data", "macr") else reference) / name, "out")
    for inputs in ("out", "out/repeat.toml"):
        assert_same(run(inputs), first)


@pytest.mark.slow
def test_tables_with_keys_of_their_own_repeat(runs, melibea):
    more = (
        "\nnuisance = { area = 0.1 }\n[[observation]]\nfiles = 'runs'\nest_range = [300, 'none']\n"
    )
    melibea.write_text(melibea.read_text() + more + "nuisance = { energy_scale = 0.1 }")
    first = run(melibea, "out")
    for inputs in ("out", "out/repeat.toml"):
        again = run(inputs)
        assert_same(again, first)
        assert again.forward.nuisance.keys() == first.forward.nuisance.keys()


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_folder_of_an_earlier_release_repeats_or_says_why_not(number):
    Path("old").mkdir()
    shutil.copy(PROJECT / f"tests/formats/format_{number}/result.json", "old")
    saved, again = mu.load("old"), run("old", methods=None)
    for name, value in saved.forward.values.items():
        assert abs(again.forward.values[name] - value) < 0.5 * saved.forward.errors[name] + 1e-30
    assert saved.settings.keys() <= again.settings.keys()


@pytest.mark.parametrize("by", ["run", "5 min", "blocks"])
def test_a_light_curve_repeats(runs, by):
    settings = {"by": by, "energy_range": (300, None), "nuisance": {"area": 0.1}}
    first, right = curve(runs, "out", **settings), curve(runs, **settings, confidence=0.99)
    assert_same_curve(curve("out/repeat_light_curve.toml"), first)
    shutil.rmtree(runs)
    assert_same_curve(curve("out", "again", confidence=0.99), right)
    assert_same_curve(again := curve("again"), right)
    assert "confidence = 0.99" in again.notes[-1]
    with pytest.raises(mu.UnfoldError, match=r"not saved. Give out.repeat_light_curve.toml"):
        curve("out", by="7 min")


@pytest.mark.slow
def test_a_curve_of_melibea_files_keeps_each_response_and_a_fit_whose_file_is_gone(melibea):
    run(melibea, "spectrum")
    first = curve(melibea, "out", by="20 min", spectrum="spectrum", above=300)
    assert_same_curve(curve("out/repeat_light_curve.toml"), first)
    shutil.rmtree("spectrum")
    again = curve("out")
    assert_same_curve(again, first)
    assert np.allclose(again.mc_error, first.mc_error, rtol=1e-9, atol=0)
    assert_same_curve(
        curve("out", by="night"), curve(melibea, by="night", above=300, spectrum=run(melibea))
    )


@pytest.mark.slow
def test_bins_that_were_not_cut_out_since_they_are_alike_repeat_too(runs):
    start = mu.read(runs).gti[0, 0]
    settings = {"by": "0.05 s", "time_range": (start, start + 0.003), "spectrum": -2.5}
    first = curve(runs, "out", **settings)
    assert len(first.flux) > 5000
    assert_same_curve(curve("out"), first)


@pytest.mark.slow
def test_the_light_curve_of_a_flute_card_repeats(melibea, reference):
    folder = reference / "melibea-wobble"
    keys = {"data": folder / "2014*", "mcdata": folder / "GA_ring*", "bckgMode": 1}
    keys |= {"nBinsEnergyEst": 12, "minEnergyEst": 50, "maxEnergyEst": 50000}
    keys |= {"FindCutsFromEfficiency": "FALSE", "hadCut": 0.3, "theta2Cut": 0.02}
    keys |= {"AssumedSpectrum": "pow(x/300.,-2.3)", "LCbinning": "single-bin", "EminLC": 500}
    Path("flute.rc").write_text("".join(f"flute.{key}: {x}\n" for key, x in keys.items()))
    first = curve("flute.rc", "out")
    for inputs in ("out", "out/repeat_light_curve.toml"):
        assert_allclose(curve(inputs).flux, first.flux, rtol=1e-6)
    assert_allclose(run("out").observation.on, run("flute.rc").observation.on)
