"""Good time intervals, time ranges, cuts on time, and runs cut into pieces."""

import tomllib
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.core import times
from magic_unfold.models.integrals import photons
from magic_unfold.simulation.nights import FIRST_START, simulate_nights
from magic_unfold.simulation.telescope import crab
from tests.readers.events.files import load_trees, read_card, read_runs, rows, write_trees
from tests.readers.events.test_melibea import ENERGY, HADRONNESS, ZENITH, theta2

pytestmark = pytest.mark.slow

SECOND, SECONDS = 1 / 86_400, 600
FLARE = FIRST_START + 1 + np.array([200, 400]) * SECOND
STARTS = [FIRST_START + night + place * 660 * SECOND for night in range(3) for place in range(2)]


def flaring(mjd):
    return np.where((mjd >= FLARE[0]) & (mjd < FLARE[1]), 4.0, 1.0)


def bright(energy):
    return 30 * crab(energy)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Six runs of 600 s, each 7.5 degrees further from the zenith than the last."""
    folder = tmp_path_factory.mktemp("nights")
    return simulate_nights(folder, bright, flaring, runs_a_night=2, seconds=SECONDS).parent


@pytest.fixture(scope="module")
def card(folder):
    return tomllib.loads((folder / "analysis.toml").read_text())["observation"][0]


@pytest.fixture(scope="module")
def whole(folder, card):
    return read_card(folder, **card)


@pytest.fixture(scope="module")
def runs(folder, card):
    return read_runs(folder, **card)


def mjd(events):
    return events["MTime_1.fMjd"] + events["MTime_1.fTime.fMilliSec"] / 86.4e6


def selected(events):
    sizes = np.minimum(events["MHillas_1.fSize"], events["MHillas_2.fSize"])
    inside = (events[ENERGY] >= 50) & (events[ENERGY] < 5e4)
    return (sizes > 50) & (events[HADRONNESS] < 0.3) & inside


def assert_adds_up(pieces, whole):
    for name in ("excess", "covariance", "exposure", "effective_time"):
        total = np.sum([getattr(each, name) for each in pieces], axis=0)
        assert_allclose(total, getattr(whole, name), 1e-6, 1e-9)


def test_runs_keep_their_good_time_intervals(tmp_path, whole, runs):
    assert_allclose(whole.gti, np.add.outer(STARTS, [0, SECONDS * SECOND]), 0, 1.5 * SECOND)
    assert_array_equal([run.gti[0] for run in runs], whole.gti)
    mu.save(whole, tmp_path / "filled.root")
    again = mu.read(tmp_path / "filled.root")
    assert_array_equal(again.gti, whole.gti)
    assert_array_equal(again.theta2.background, whole.theta2.background)


def test_a_gap_ends_an_interval_whatever_the_chunks(tmp_path, folder, card):
    events = load_trees(folder / "run0001.root")["Events"]
    age = (mjd(events) - FIRST_START) / SECOND
    kept = (age < 100) | (age > 130)
    kept[
        np.flatnonzero((age > 110) & (age < 120) & selected(events) & (theta2(events) < 0.02))[0]
    ] = 1
    keys = card | {"data": write_trees(tmp_path / "gap.root", {"Events": rows(events, kept)})}
    found, in_chunks = (read_card(folder, {"chunk_size": n}, **keys) for n in (10**6, 3001))
    assert_allclose((found.gti - FIRST_START) / SECOND, [[0, 100], [130, 601]], atol=1)
    assert_array_equal(found.gti, in_chunks.gti)
    (run,) = read_runs(folder, **keys)
    first, gap, second = run.cut(np.array(list(pairwise(run.gti.ravel()))))
    assert gap is None
    assert_adds_up([first, second], found)  # with the lone event in the gap


def test_a_time_range_cuts_inside_runs(folder, card):
    ranges = np.array([[STARTS[0] + 120 * SECOND, STARTS[0] + 360 * SECOND], [STARTS[5], 60_000]])
    found = read_card(folder, **card, time_range=ranges)
    on = 0
    for path in folder.glob("run*.root"):
        events = load_trees(path)["Events"]
        inside = times.contains(ranges, mjd(events))
        on += (inside & selected(events) & (theta2(events) < 0.02)).sum()
    assert found.on.sum() == on == found.theta2.on[:, :4].sum()
    assert found.effective_time == pytest.approx(240 + 600, rel=3e-3)
    # The first run goes from 5 to 12.5 degrees, so from 6.5 to 9.5 in its range.
    assert_array_equal(found.zenith.edges[:3], [5, 8, 11])
    assert_allclose(found.zenith.time[:3], [120, 120, 0], atol=1.5)
    assert_allclose(found.gti[0], ranges[0], 0, 1e-10)
    assert len(found.origin.data_ids) == 2


def test_a_range_and_the_rest_make_the_whole(folder, card, whole):
    middle = STARTS[2] + 333 * SECOND
    parts = [read_card(folder, **card, time_range=each) for each in ([5e4, middle], [middle, 6e4])]
    both = mu.combine(parts)
    assert_array_equal([both.on, both.off], [whole.on, whole.off])
    assert both.effective_time == pytest.approx(whole.effective_time, rel=1e-9)
    assert_allclose(both.exposure.sum(axis=1), whole.exposure.sum(axis=1), 1e-9)
    with pytest.raises(mu.UnfoldError, match=r"no run lies in time_range.*58000\.98"):
        read_card(folder, **card, time_range=[59_000, 59_001])


def test_pieces_add_up_to_the_whole_and_share_their_mc(runs, whole):
    edges = np.sort(np.random.default_rng(0).choice(STARTS, 300) + np.arange(300) * 2 * SECOND)
    intervals = np.array(list(pairwise([5e4, *np.unique(edges), 6e4])))
    pieces = [piece for run in runs for piece in run.cut(intervals) if piece]
    assert len(pieces) > 290
    assert_adds_up(pieces, whole)
    assert_adds_up([run.whole for run in runs], whole)
    assert_allclose(mu.combine(pieces).exposure_variance, whole.exposure_variance, 1e-6)
    assert_array_equal(sum(run.whole.theta2.on for run in runs), whole.theta2.on)


def relative_flux(piece):
    """Return the excess above 100 GeV over that of the quiet source, its error, and the MC's."""
    used = piece.usable & (piece.est_edges[:-1] > 100)
    arriving = photons(bright, piece.true_edges)
    variances = piece.covariance[used].sum(), (piece.exposure_variance @ arriving**2)[used].sum()
    expected = (piece.exposure @ arriving)[used].sum()
    return np.array([piece.excess[used].sum(), *np.sqrt(variances)]) / expected


def test_a_constant_source_has_the_same_flux_in_each_piece_and_a_flare_comes_back(runs):
    edges = np.add.outer(STARTS, np.arange(0, 601, 20) * SECOND)
    intervals = np.stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()], axis=1)
    pieces = [piece for run in runs for piece in run.cut(intervals) if piece]
    flux, error, mc_error = np.transpose([relative_flux(each) for each in pieces])
    truth = flaring(intervals.mean(axis=1))
    assert 0.85 < np.std((flux - truth) / np.hypot(error, truth * mc_error)) < 1.15
    by_run, errors = (each.reshape(6, -1) for each in (flux / truth, error / truth))
    errors = np.sqrt((errors**2).sum(axis=1)) / errors.shape[1]
    assert (np.abs(by_run.mean(axis=1) - 1) < 3 * errors).all()
    assert errors.max() < 0.03
    assert flux[truth > 1].mean() == pytest.approx(4, rel=0.07)
    # The rate itself is far from constant, so one response for all pieces would fail.
    rates = np.reshape([each.excess.sum() for each in pieces], (6, -1)).sum(axis=1)
    assert rates[-1] < 0.7 * rates[0]


@pytest.mark.parametrize("key", ["cuts", "data_cuts", "time_cuts"])
def test_a_cut_on_the_clock_is_for_the_data_alone_and_takes_its_time(folder, card, key):
    cut = "MTime_1.fMjd + MTime_1.fTime.fMilliSec / 86400e3 < 58001.984"
    found = read_card(folder, **card | {key: f"{card['cuts']} && {cut}" if key == "cuts" else cut})
    expected = read_card(folder, **card, time_range=[5e4, 58001.984])
    assert_array_equal(found.on, expected.on)
    assert found.effective_time == pytest.approx(expected.effective_time, abs=0.2)
    assert found.warnings == expected.warnings


def test_either_telescopes_clock_takes_its_time(tmp_path, folder, card):
    events = load_trees(folder / "run0001.root")["Events"]
    events |= {name.replace("_1", "_2"): x for name, x in events.items() if "MTime_1" in name}
    keys = card | {"data": write_trees(tmp_path / "run.root", {"Events": events})}
    cut = f"MTime_2.fMjd + MTime_2.fTime.fMilliSec / 86400e3 < {FIRST_START + 200 * SECOND}"
    assert read_card(folder, **keys, data_cuts=cut).effective_time == pytest.approx(200, rel=5e-3)


def test_whole_days_compared_with_a_time_of_day_get_a_warning(folder, card):
    keys = card | {"data": "run0001.root"}
    with pytest.warns(mu.UnfoldWarning, match="fMjd is the branch, which holds whole days"):
        read_card(folder, **keys, time_cuts="MTime_1.fMjd < 58001.984")
    assert "fMjd" not in str(read_card(folder, **keys, time_cuts="MTime_1.fMjd < 58002").warnings)


def test_other_cuts_for_the_data_alone(tmp_path, folder, card):
    events = load_trees(folder / "run0001.root")["Events"]
    age = (mjd(events) - FIRST_START) / SECOND
    events |= {"cloud": 1.0 * (abs(age - 300) < 100), "noise": np.arange(len(age)) * 7 % 10}
    keys = card | {"data": write_trees(tmp_path / "run.root", {"Events": events})}
    plain = read_card(folder, **keys)
    clear = read_card(folder, **keys, time_cuts="!cloud")
    assert clear.effective_time == pytest.approx(400, rel=3e-3)
    assert_allclose((clear.gti - FIRST_START) / SECOND, [[0, 200], [400, 601]], atol=1)
    fewer = read_card(folder, **keys, data_cuts="noise < 5")
    assert fewer.on.sum() == (selected(events) & (theta2(events) < 0.02))[events["noise"] < 5].sum()
    assert_array_equal(fewer.exposure, plain.exposure)
    assert fewer.warnings == clear.warnings == plain.warnings
    halved = read_card(folder, **keys, time_cuts="noise < 5")
    assert halved.effective_time == pytest.approx(300, rel=0.02)
    assert len(halved.gti) == 1
    with pytest.warns(mu.UnfoldWarning, match="Move it from data_cuts to time_cuts"):
        read_card(folder, **keys, data_cuts="!cloud")
    with pytest.raises(mu.UnfoldError, match=r"GA_mc.root: unknown branch.*data_cuts"):
        read_card(folder, **keys | {"cuts": "!cloud"})


def test_separate_off_runs_are_shared_out(tmp_path, folder, card):
    simulate_nights(tmp_path, lambda e: 0 * e, nights=1, seconds=300, showers=100, seed=1)
    keys = card | {"off": tmp_path / "run*.root", "off_positions": None}
    total, pieces = read_card(folder, **keys), [run.whole for run in read_runs(folder, **keys)]
    assert_adds_up(pieces, total)
    background = [(each.alpha * each.off).sum() for each in pieces]
    wobble = [run.whole.off.sum() / 3 for run in read_runs(folder, **card)]
    assert (np.abs(np.subtract(background, wobble)) < 5 * np.sqrt(wobble)).all()
    assert total.theta2.background[:, :4].sum() == pytest.approx(sum(background))


def test_times_that_are_no_mjd_cannot_be_selected(folder, card, whole):
    keys = card | {"data": "run0001.root", "branches": {"mjd": "MTime_1.fMjd - 55000"}}
    assert read_card(folder, **keys).gti is None
    with pytest.raises(mu.UnfoldError, match=r"run0001.root: its first event is at MJD 3000"):
        read_card(folder, **keys, time_range=[58_000, 58_001])


@pytest.fixture(scope="module")
def trees(folder):
    """The same events and MC as trees of another layout, after their cuts."""
    found = [load_trees(path)["Events"] for path in sorted(folder.glob("run*.root"))]
    events = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    columns = {"E": events[ENERGY], "Zd": events[ZENITH], "t": mjd(events)}
    in_off = np.min([theta2(events, 1j**k) for k in (1, 2, 3)], axis=0) < 0.02
    regions = {"On": theta2(events) < 0.02, "Off": in_off}
    chosen = {name: rows(columns, selected(events) & each) for name, each in regions.items()}
    write_trees(folder / "plain.root", chosen)
    data = {"files": "plain.root", "est_energy": "E", "zenith": "Zd", "event_time": "t"}
    mc = {"true_energy": "MMcEvt_1.fEnergy", "est_energy": ENERGY, "zenith": ZENITH}
    showers = {"count": 1e6, "slope": -1.6, "energy_range": [10, 2e5], "zenith_range": [5, 50]}
    return {
        "format": "trees",
        "alpha": 1 / 3,
        "est_edges": {"min": 50, "max": 5e4, "bins": 24},
        "time": [
            {"zenith": [5 + 7.5 * k, 12.5 + 7.5 * k], "seconds": 600, "gti": [t, t + 601 * SECOND]}
            for k, t in enumerate(STARTS)
        ],
        "mc": mc | {"files": "GA_mc.root", "tree": "Events"},
        "generated": showers | {"impact_max": 300},
        "on": data | {"tree": "On"},
        "off": data | {"tree": "Off"},
    }


def test_trees_with_a_time_branch_are_cut_as_melibea_files_are(folder, card, trees):
    ranges = [[STARTS[0] + 120 * SECOND, STARTS[0] + 360 * SECOND], [STARTS[5], 60_000]]
    found, expected = (read_card(folder, **each, time_range=ranges) for each in (trees, card))
    assert_array_equal([found.on, found.off], [expected.on, expected.off])
    assert found.effective_time == pytest.approx(840, rel=3e-3)
    assert_allclose(found.zenith.time[:3], [120, 120, 0], atol=1.5)
    total, runs = read_card(folder, **trees), read_runs(folder, **trees)
    assert_allclose(total.gti[:, 0], STARTS, 0, 1e-10)
    intervals = np.array(list(pairwise(np.arange(58_000.9, 58_003.1, 97 * SECOND))))
    pieces = [piece for run in runs for piece in run.cut(intervals) if piece]
    assert_adds_up(pieces, total)
    assert len(mu.combine(pieces).runs) > 36


def test_weighted_trees_without_zenith_in_time(folder, trees):
    def without(table):
        return {k: v for k, v in table.items() if not k.startswith("zenith")}

    keys = {key: without(trees[key]) for key in ("mc", "generated")} | {"format": "trees"}
    keys["time"] = [{"seconds": 3600, "gti": [each["gti"] for each in trees["time"]]}]
    keys["excess"] = without(trees["on"]) | {"weight": "0.5"}
    found, on = read_card(folder, **keys, time_range=FLARE), load_trees(folder / "plain.root")["On"]
    count = ((on["t"] >= FLARE[0]) & (on["t"] < FLARE[1])).sum()
    assert (found.excess.sum(), found.covariance.trace()) == (count / 2, count / 4)
    assert found.effective_time == pytest.approx(200 * 600 / 601)
    (run,) = read_runs(folder, **keys)
    assert_adds_up(run.cut(FLARE[None]), found)


def test_what_trees_cannot_tell_about_time_is_said(folder, trees):
    def read(**changes):
        return read_card(folder, **trees | changes, time_range=FLARE)

    def both(**changes):
        tables = {key: trees[key] | changes for key in ("on", "off")}
        return {key: {k: v for k, v in each.items() if v} for key, each in tables.items()}

    with pytest.warns(mu.UnfoldWarning, match="between 20 and 27.5 degrees zenith"):
        read(**both(zenith=None))
    for changes, message in (
        (both(event_time=None), "needs the key 'event_time'"),
        (both(event_time="t + 0.001"), "ON events lie outside every gti"),
        (both(cuts="t < 58001"), "Give it as time_range"),
        ({"time": trees["time"] * 2}, "overlap"),
        ({"time": [each | {"seconds": 700} for each in trees["time"]]}, "gti last 601 s"),
    ):
        with pytest.raises(mu.UnfoldError, match=message):
            read(**changes)
