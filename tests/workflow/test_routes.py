"""The same events give the same answer and the same doubts, by whichever route they come."""

import pickle
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.observation import time_bins
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.telescope import Telescope
from magic_unfold.simulation.wobble import Scene, schedule
from magic_unfold.studies import curve_analysis
from magic_unfold.workflow import light_curve
from tests.readers.dl3.files import SOURCE, write_pulsar, write_run
from tests.readers.dl3.files import Telescope as DL3Telescope
from tests.readers.events.files import load_trees, rows, write_card, write_trees
from tests.readers.events.test_melibea import ENERGY, ZENITH, theta2
from tests.readers.events.test_time import SECOND, mjd, selected
from tests.readers.events.tracked import bright, write_runs

ABOVE, INDEX = (1000, None), -2.5
BINS = {"min": 100, "max": 10_000, "bins": 8}


@dataclass
class Case:
    inputs: object
    options: dict

    def read(self, **more):
        return mu.read(self.inputs, workers=1, **self.options | more)

    def split(self, by):
        return mu.split(self.inputs, by, workers=1, **self.options)

    def curve(self, by):
        return mu.light_curve(self.inputs, by, ABOVE, INDEX, workers=1, **self.options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Four melibea files and their MC, of which the first two are sub-runs; and DL3 runs."""
    folder, telescope = tmp_path_factory.mktemp("routes"), Telescope(azimuth_loss=0)
    write_runs(folder, Scene(bright), schedule(800), telescope=telescope)
    names = ("05000007.001", "05000007.002", "05000008.001", "05000009.001")
    for path, name in zip(sorted(folder.glob("run*.root")), names, strict=True):
        path.rename(folder / f"20141209_{name}_Q_Crab.root")
    generator = Generator(150_000, -1.8, (40, 5e4), (22, 38), 200)
    write_mc(folder / "mc.root", telescope, generator, np.random.default_rng(0), (0.4, 0.4))
    for number in (1, 2):
        write_run(folder / f"{number}.fits", DL3Telescope(), number, flux=3)
    write_pulsar(folder / "pulsar.fits")
    return folder


def card_in(folder, name, **keys):
    return shutil.copy(write_card(folder, **keys), folder / f"{name}.toml")


def plain_trees(folder):
    """The card of the melibea events after their cuts, with an entry of time for each file."""
    files = [load_trees(path)["Events"] for path in sorted(folder.glob("2014*.root"))]
    events = {name: np.concatenate([each[name] for each in files]) for name in files[0]}
    columns = {"E": events[ENERGY], "Zd": events[ZENITH], "t": mjd(events)}
    regions = {"On": theta2(events) < 0.02, "Off": theta2(events, -1) < 0.02}
    trees = {name: rows(columns, selected(events) & inside) for name, inside in regions.items()}
    data = {"files": write_trees(folder / "plain.root", trees), "est_energy": "E"}
    data |= {"zenith": "Zd", "event_time": "t"}
    time = [
        {
            "zenith": [np.floor(each[ZENITH].min()), np.ceil(each[ZENITH].max())],
            "seconds": 0.99 * np.ptp(mjd(each)) / SECOND,
            "gti": [mjd(each).min(), mjd(each).max()],
        }
        for each in files
    ]
    mc = {"true_energy": "MMcEvt_1.fEnergy", "est_energy": ENERGY, "zenith": ZENITH}
    showers = {"count": 150_000, "slope": -1.8, "energy_range": [40, 5e4], "zenith_range": [22, 38]}
    return {
        "format": "trees",
        "alpha": 1,
        "est_edges": BINS,
        "time": time,
        "mc": mc | {"files": "mc.root", "tree": "Events"},
        "generated": showers | {"impact_max": 200},
        "on": data | {"tree": "On"},
        "off": data | {"tree": "Off"},
    }


@pytest.fixture(scope="module")
def cases(folder):
    melibea = {"format": "melibea", "mc": "mc.root", "data": "2014*.root", "est_edges": BINS}
    melibea |= {"hadronness": 0.3, "theta2": 0.02}
    card, runs = card_in(folder, "melibea", **melibea), [folder / "1.fits", folder / "2.fits"]
    phases = {"phase": (0.95, 0.05), "off_phase": (0.2, 0.8)}
    right = mu.read(card_in(folder, "partners", **melibea, off_from="wobble-partner")).sky.centre
    return {
        "dl3": Case(runs, {}),
        "dl3, misplaced": Case(runs, {"source": (SOURCE[0], SOURCE[1] + 0.1)}),
        "dl3 pulsar": Case(folder / "pulsar.fits", phases),
        "melibea": Case(card, {}),
        "melibea, misplaced": Case(card, {"source": (right[0], right[1] + 0.12)}),
        "melibea pulsar": Case(card, phases),
        "trees": Case(card_in(folder, "trees", **plain_trees(folder)), {}),
        "partners": Case(folder / "partners.toml", {}),
    }


EXACT = ["dl3", "dl3, misplaced", "dl3 pulsar", "melibea", "melibea, misplaced", "melibea pulsar"]
EXACT.append("trees")


def failed_checks(warnings):
    """Return the failures without their figures, which rounding may move."""
    return {each[:45] for each in warnings if "A check of the events fails" in each}


def assert_same_events(found, whole):
    for name in ("on", "off"):
        assert_array_equal(*(getattr(each, name) * each.usable for each in (found, whole)))
    exposures = [each.exposure[whole.usable] for each in (found, whole)]
    assert_allclose(*exposures, rtol=1e-5, atol=1e-9 * whole.exposure.max())
    assert found.effective_time == pytest.approx(whole.effective_time, rel=1e-5)
    assert_allclose(found.gti, whole.gti, rtol=0, atol=1e-9)
    assert (found.theta2 is None) == (whole.theta2 is None)
    if whole.theta2 is not None:
        for name in ("on", "background"):
            assert_allclose(*(getattr(x.theta2, name)[whole.usable] for x in (found, whole)))
        assert_array_equal(found.sky.counts, whole.sky.counts)
    if whole.phase_counts is not None:
        assert_array_equal(*(x.phase_counts.counts[whole.usable] for x in (found, whole)))


def random_edges(gti, seed):
    """Return edges round all the data, with five at random places inside good time."""
    rng = np.random.default_rng(seed)
    starts, stops = gti[rng.integers(len(gti), size=5)].T
    return [gti.min() - 1, *np.sort(rng.uniform(starts, stops)), gti.max() + 1]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(EXACT)))
def test_every_route_gives_the_flux_and_the_doubts_of_read(cases, tmp_path, seed, name):
    case = cases[name]
    whole = case.read()
    right = mu.integral_flux(whole, ABOVE, INDEX)
    error = right.flux_high - right.flux
    assert bool(failed_checks(right.warnings)) == ("misplaced" in name)
    mu.save(whole, tmp_path / "filled.root")
    routes = {
        "pieces": mu.combine(case.split(random_edges(whole.gti, seed))),
        "runs": mu.combine(case.split("run")),
        "saved": mu.read(tmp_path / "filled.root"),
        "pickled": pickle.loads(pickle.dumps(whole)),
        "stacked": case.read(stack=True),
    }
    for route, found in routes.items():
        assert_same_events(found, whole)
        flux = mu.integral_flux(found, ABOVE, INDEX)
        assert flux.flux == pytest.approx(right.flux, abs=0.1 * error), route
        assert failed_checks(flux.warnings) == failed_checks(right.warnings), route
    curve = case.curve([(None, None)])
    assert curve.flux == pytest.approx([right.flux], abs=0.1 * error)
    assert failed_checks(curve.warnings) == failed_checks(right.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dl3, misplaced", "melibea, misplaced", "trees"])
def test_a_piece_of_a_run_is_what_reading_its_time_gives(cases, name):
    case = cases[name]
    start, stop = case.read().gti[0]
    stretch = start + 0.2 * (stop - start), stop - 0.1 * (stop - start)
    (piece,), alone = case.split([stretch]), case.read(time_range=stretch)
    assert_array_equal([piece.on, piece.off], [alone.on, alone.off])
    assert piece.effective_time == pytest.approx(alone.effective_time)
    assert failed_checks(piece.warnings) == failed_checks(alone.warnings)
    assert bool(failed_checks(piece.warnings)) == ("misplaced" in name)
    of_other_runs = ("05000008", "05000009")
    own = {path for path in alone.origin.files if not any(each in path for each in of_other_runs)}
    assert set(piece.origin.files) == own


@pytest.mark.slow
def test_subruns_are_one_run_by_every_route(cases):
    case = cases["melibea"]
    runs, pieces = case.read().runs, case.split("run")
    assert [run.name for run in runs] == ["run 5000007", "run 5000008", "run 5000009"]
    assert_array_equal([each.on for each in pieces], [run.on for run in runs])
    assert_allclose(case.curve("run").effective_time, [run.effective_time for run in runs])


def test_each_entry_of_time_is_a_run_unless_events_lie_outside_them(folder, cases):
    whole = cases["trees"].read()
    on = load_trees(folder / "plain.root")["On"]
    times = on["t"][(on["E"] >= BINS["min"]) & (on["E"] < BINS["max"])]
    expected = [((times >= start) & (times <= stop)).sum() for start, stop in whole.gti]
    assert [run.on.sum() for run in whole.runs] == expected
    keys = plain_trees(folder)
    keys["off"]["event_time"] = "t - 1"  # OFF runs of another night
    apart = mu.read(card_in(folder, "apart", **keys))
    assert not apart.parts
    assert_array_equal([apart.on, apart.off], [whole.on, whole.off])


@pytest.mark.slow
def test_pieces_with_wobble_partners_add_up_with_their_histograms(cases):
    case = cases["partners"]
    whole = case.read()
    joined = mu.combine(case.split(random_edges(whole.gti, 0)))
    assert_allclose([joined.on, joined.off, joined.alpha], [whole.on, whole.off, whole.alpha])
    assert_array_equal(joined.theta2.on, whole.theta2.on)
    assert_allclose(joined.theta2.background, whole.theta2.background)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dl3", "melibea"])
def test_every_piece_tells_of_a_skipped_file(folder, cases, tmp_path, name):
    inputs, bad = cases[name].inputs, tmp_path / "bad"
    if name == "dl3":
        bad.write_bytes((folder / "1.fits").read_bytes()[:9000])
        inputs = [*inputs, bad]
    else:
        bad.write_bytes(b"root\0")
        text = inputs.read_text().replace('"2014*.root"', f'["2014*.root", "{bad}"]')
        (inputs := folder / "with_bad.toml").write_text(text)
    pieces = Case(inputs, {"skip_bad_files": True}).split("3 min")
    assert len(pieces) > 4
    for piece in pieces:
        assert sum(each.startswith(f"Skipped {bad}") for each in piece.warnings) == 1
        assert len(piece.origin.skipped) == 1


@pytest.mark.slow
def test_pieces_with_separate_off_runs_add_up_with_their_histograms(folder, tmp_path):
    empty = Scene(lambda energy: 0 * energy)
    off = write_runs(tmp_path, empty, schedule(400), seed=1, telescope=Telescope(azimuth_loss=0))
    keys = {"format": "melibea", "mc": "mc.root", "data": "2014*.root", "est_edges": BINS}
    case = Case(card_in(folder, "off_runs", **keys, hadronness=0.3, theta2=0.02, off=off), {})
    whole = case.read()
    joined = mu.combine(case.split(random_edges(whole.gti, 0)))
    assert_allclose([joined.on, joined.off], [whole.on, whole.off])
    assert_allclose(joined.theta2.background, whole.theta2.background)
    assert_array_equal(joined.sky.counts, whole.sky.counts)


@pytest.mark.slow
def test_a_source_that_varies_in_plain_trees_has_its_levels_by_every_route(folder, tmp_path):
    runs = schedule(800)
    sky = Scene(bright, relative_flux=lambda time: np.where(time < runs[2].start, 1.8, 0.2))
    write_runs(tmp_path, sky, runs, telescope=Telescope(azimuth_loss=0))
    for path in tmp_path.glob("run*.root"):
        path.rename(tmp_path / f"2014{path.name}")
    shutil.copy(folder / "mc.root", tmp_path)
    case = Case(card_in(tmp_path, "flare", **plain_trees(tmp_path)), {})
    for found in (case.read(), mu.combine(case.split("run"))):
        levels = np.array(mu.forward(found, "power-law", e0=1000).levels)
        assert levels[:2].mean() / levels[2:].mean() == pytest.approx(9, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dl3", "dl3 pulsar", "melibea", "trees", "partners"])
def test_the_short_cuts_for_many_bins_change_nothing(cases, monkeypatch, name):
    start = cases[name].read().gti[0, 0]
    edges = start + 0.25 * SECOND * np.arange(60)
    case = Case(cases[name].inputs, cases[name].options | {"nuisance": {"area": 0.1}})
    plain = case.curve(edges)
    monkeypatch.setattr(curve_analysis, "_MANY_BINS", 0)
    quick = case.curve(edges)
    assert np.isfinite([quick.flux_low, quick.flux_high]).all()
    assert_array_equal([quick.time_min, quick.time_max], [plain.time_min, plain.time_max])
    for key in ("on", "off", "effective_time", "flux", "upper_limit", "mean_flux", "chi2"):
        assert_allclose(getattr(quick, key), getattr(plain, key), rtol=1e-4, err_msg=key)


@pytest.mark.slow
def test_a_compact_bin_keeps_its_mc_errors(cases, monkeypatch):
    plain = cases["melibea"].curve("2 min")
    monkeypatch.setattr(curve_analysis, "_MANY_BINS", 0)
    quick = cases["melibea"].curve("2 min")
    for key in ("chi2", "excess_variance", "mean_flux"):
        assert getattr(quick, key) == pytest.approx(getattr(plain, key), rel=1e-8, abs=0)


def test_too_many_edges_are_refused_and_many_pieces_keep_the_checks(cases, monkeypatch):
    case = cases["dl3, misplaced"]
    monkeypatch.setattr(light_curve, "_MOST_CHECKED_BINS", 2)
    with pytest.warns(mu.UnfoldWarning, match="A check of the events fails"):
        pieces = case.split("10 min")
    assert {each.sky for each in pieces} == {None}
    monkeypatch.setattr(time_bins, "_MOST_BINS", 5)
    with pytest.raises(mu.UnfoldError, match="6 time bins are more than the 5 allowed"):
        case.curve(pieces[0].gti[0, 0] + SECOND * np.arange(-9, 7))


def test_a_light_curve_checks_the_runs_that_its_bins_describe(folder, tmp_path):
    beside = (SOURCE[0], SOURCE[1] + 0.1)
    keys = {"flux": 3, "source": beside, "RA_OBJ": SOURCE[0], "DEC_OBJ": SOURCE[1]}
    paths = [folder / "1.fits", write_run(tmp_path / "2.fits", DL3Telescope(), 2, **keys)]
    case = Case(paths, {})
    sound, misplaced = (run.gti for run in case.read().runs)
    assert not case.curve(sound).warnings
    assert failed_checks(case.curve("run").warnings)
    alone = Case(paths[1], {}).read()
    assert failed_checks(case.curve(misplaced).warnings) == failed_checks(alone.warnings) != set()


SECONDS_OF_DAY = "MTime_1.fTime.fMilliSec / 1000"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phase", "warning"),
    [
        (f"fmod({SECONDS_OF_DAY} / 150, 1)", ""),
        (f"fmod(97 * MPhase.fPhase, 1) * (fmod({SECONDS_OF_DAY}, 100) > 25)", "have no phase"),
    ],
)
def test_melibea_events_without_a_pulse_show_none(folder, phase, warning):
    keys = {"format": "melibea", "mc": "mc.root", "data": "2014*.root", "est_edges": BINS}
    keys |= {"hadronness": 0.3, "theta2": 0.02, "branches": {"phase": phase}}
    case = Case(card_in(folder, "slow", **keys), {"phase": (0.95, 0.3), "off_phase": (0.4, 0.9)})
    whole = case.read()
    assert max(abs(run.significance) for run in (whole, *whole.runs)) < 3
    assert warning in " ".join(whole.warnings)
    assert abs(case.curve("140 s").significance).max() < 3
    assert abs(mu.combine(case.split("140 s")).significance) < 3
