import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.telescope import Telescope
from tests.readers.events.files import assert_same, load_trees, read_card, rows, write_trees
from tests.toys import CRAB

EDGES = np.geomspace(80, 20_000, 13)
ENERGY, ZENITH, HADRONNESS = "MEnergyEst.fEnergy", "MPointingPos_1.fZd", "MHadronness.fHadronness"


def theta2(events, turn=1):
    direction = events["MStereoParDisp.fDirectionX"] + 1j * events[
        "MStereoParDisp.fDirectionY"
    ].astype(float)
    source = (
        (events["MSrcPosCam_1.fX"] + 1j * events["MSrcPosCam_1.fY"].astype(float))
        / 17_000
        * 180
        / np.pi
    )
    return np.abs(direction - source * turn) ** 2


def test_counts_time_and_spectrum(tmp_path, wobble, keys):
    observation = read_card(tmp_path, **keys)
    counts = np.zeros((4, 12))
    for path in wobble.glob("run*.root"):
        events = load_trees(path)["Events"]
        kept = (events[HADRONNESS] < 0.3) & (events["MHillas_1.fSize"] > 50)
        for region in range(4):
            counts[region] += np.histogram(
                events[ENERGY][kept & (theta2(events, 1j**region) < 0.02)], EDGES
            )[0]
    assert_array_equal([observation.on, observation.off], [counts[0], counts[1:].sum(axis=0)])
    assert observation.effective_time == pytest.approx(3600, rel=1e-4)
    steps = observation.origin.selection["data"]
    assert steps["reconstructed"] / steps["all events"] == pytest.approx(0.98, abs=2e-3)
    fit = mu.forward(observation, e0=1000, mc_errors=True)
    assert all(abs(fit.values[name] - value) < 3 * fit.errors[name] for name, value in CRAB.items())


@pytest.mark.slow
def test_mono_renamed_and_rntuple_files_give_the_same(tmp_path, wobble, keys):
    expected = read_card(tmp_path, **keys)
    forms = {
        "mono": (lambda n: n.replace("_1.", "."), False, {"cuts": keys["cuts"].replace("_1", "")}),
        "renamed": (lambda n: "E" if n == ENERGY else n, False, {"branches": {"est_energy": "E"}}),
        "rntuple": (lambda n: n.replace(".", "_"), True, {}),
        "dotted": (lambda n: n, True, {}),
    }
    for form, (rename, rntuple, changes) in forms.items():
        (tmp_path / form).mkdir()
        for path in wobble.glob("*.root"):
            trees = {t: {rename(n): v for n, v in c.items()} for t, c in load_trees(path).items()}
            write_trees(tmp_path / form / path.name, trees, rntuple)
        (tmp_path / form / "list.txt").write_text("# runs\nrun1.root\r\nrun[23].root\n")
        found = read_card(tmp_path / form, **keys | changes | {"mc": "GA*", "data": "@list.txt"})
        assert_array_equal(found.on, expected.on)
        assert_array_equal(found.exposure, expected.exposure)


def test_showers_from_the_run_headers(tmp_path, wobble, keys):
    trees = load_trees(wobble / "GA_mc.root")
    del trees["OriginalMC"]
    with pytest.warns(mu.UnfoldWarning, match="from the run headers"):
        headers = read_card(tmp_path, **keys | {"mc": write_trees(tmp_path / "mc.root", trees)})
    fits = [mu.forward(each, e0=1000) for each in (headers, read_card(tmp_path, **keys))]
    assert fits[0].values["f0"] == pytest.approx(fits[1].values["f0"], rel=0.02, abs=0)


def test_unlike_productions_pool_to_the_same_area(tmp_path, keys):
    productions = [
        Generator(500_000, -2.2, (30, 3000), (5, 35), 250),
        Generator(300_000, -1.1, (20, 1e5), (5, 40), 400),
        Generator(400_000, -1.6, (40, 1e5), (30, 50), 300),
    ]
    for number, generator in enumerate(productions):
        write_mc(
            tmp_path / f"mc{number}.root", Telescope(), generator, np.random.default_rng(number)
        )
    wide = {"mc": "mc*.root", "cuts": None, "theta2": 0.079, "est_edges": [10, 1e6]}
    observation = read_card(tmp_path, **keys | wide)
    zenith, edges = observation.zenith, observation.true_edges
    energy, angle = np.sqrt(edges[1:] * edges[:-1]), (zenith.edges[1:] + zenith.edges[:-1]) / 2
    truth = 0.98 * Telescope().area(energy[:, None], angle) @ zenith.time
    for low in (200, 1000, 5000):
        band = (energy > low) & (energy < 5 * low)
        assert observation.exposure[0, band].sum() == pytest.approx(truth[band].sum(), rel=0.04)


def test_time_across_gaps_and_lost_events_at_high_dead_time(tmp_path, wobble, keys):
    events = load_trees(wobble / "run1.root")["Events"]
    count, rng = len(events[ENERGY]), np.random.default_rng(1)
    waits = rng.exponential(200e-6, count)
    clock = 86_398 + (waits + 26e-6).cumsum() + 300 * (np.arange(count) // 20_000)  # over midnight
    events |= {
        "MRawEvtHeader_1.fTimeDiff": np.diff(clock, prepend=0),
        "MTime_1.fMjd": 57_000 + clock // 86_400,
        "MTime_1.fTime.fMilliSec": clock % 86_400 * 1e3 // 1,
        "MTime_1.fNanoSec": clock * 1e3 % 1 * 1e6,
    }
    path = write_trees(tmp_path / "run.root", {"Events": rows(events, rng.random(count) < 0.3)})
    assert read_card(tmp_path, **keys | {"data": path}).effective_time == pytest.approx(
        waits.sum(), rel=2e-3
    )


def test_a_zenith_cut_takes_its_time_with_it(tmp_path, keys):
    by_cut = read_card(tmp_path, **keys | {"cuts": f"{keys['cuts']} && {ZENITH} < 30"})
    assert_same(by_cut, read_card(tmp_path, **keys, zenith_range=[0, 30]))
    assert by_cut.effective_time == pytest.approx(1440 + 1260 / 2, rel=1e-3)
    rest = read_card(tmp_path, **keys, zenith_range=[30, 90])
    assert mu.combine([by_cut, rest]).effective_time == pytest.approx(3600, rel=1e-4)


def test_cuts_by_efficiency_and_by_bin(tmp_path, wobble, keys):
    wanted = {"cuts": None, "hadronness": {"efficiency": 0.8}, "theta2": {"efficiency": 0.7}}
    observation = read_card(tmp_path, **keys | wanted)
    events, cuts = load_trees(wobble / "GA_mc.root")["Events"], observation.origin.cuts
    for index in (0, 5, 10):
        inside = (events[ENERGY] >= EDGES[index]) & (events[ENERGY] < EDGES[index + 1])
        kept = inside & (events[HADRONNESS] < cuts["hadronness"][index])
        assert kept.sum() / inside.sum() == pytest.approx(0.8, abs=0.01)
        assert (theta2(events)[kept] < cuts["theta2"][index]).mean() == pytest.approx(0.7, abs=0.01)
    assert_same(observation, read_card(tmp_path, **keys | wanted | cuts))


def test_a_neighbours_cut_is_noted_only_in_usable_bins(tmp_path, keys):
    def notes(est_edges):
        found = read_card(tmp_path, **keys | {"hadronness": {"efficiency": 0.8}} | est_edges)
        assert not [each for each in found.warnings if "too few MC" in each]
        return [each for each in found.origin.notes if "too few MC events to set had" in each]

    assert not notes({"est_edges": [2, 5, 80, 20_000]})
    assert "from 19900 to 20000 GeV" in notes({"est_edges": [80, 19_900, 20_000, 40_000]})[0]


def test_separate_off_runs(tmp_path, wobble, keys):
    mu.simulate(
        tmp_path / "off", lambda e: 0 * e, hours=0.5, showers=1000, layout="melibea", seed=1
    )
    observation = read_card(tmp_path, **keys, off="off/run*.root")
    assert_allclose(observation.alpha, 2, rtol=1e-3)
    expected = read_card(tmp_path, **keys).off.sum() / 3
    assert (observation.alpha * observation.off).sum() == pytest.approx(expected, rel=0.15)
    with pytest.warns(mu.UnfoldWarning, match="weighted in bands"):
        low = read_card(tmp_path, **keys | {"data": wobble / "run1.root"}, off="off/run*.root")
    expected = read_card(tmp_path, **keys | {"data": wobble / "run1.root"}).off.sum() / 3
    assert (low.alpha * low.off).sum() == pytest.approx(expected, rel=0.15)
    with pytest.raises(mu.UnfoldError, match="to 45 degrees, where the OFF runs have none"):
        read_card(tmp_path, **keys, off="off/run1.root")


def test_nan_is_counted(tmp_path, wobble, keys):
    events = load_trees(wobble / "run1.root")["Events"]
    events["MStereoParDisp.fValid"][:7], events[ENERGY][:7] = 1, [np.nan] * 4 + [np.inf] * 3
    with pytest.warns(mu.UnfoldWarning, match="7 data events hold NaN"):
        read_card(
            tmp_path, **keys | {"data": write_trees(tmp_path / "run.root", {"Events": events})}
        )


def test_data_without_mc_name_their_zenith(tmp_path, keys):
    write_mc(
        tmp_path / "mc.root",
        Telescope(),
        Generator(100_000, zenith_range=(5, 35)),
        np.random.default_rng(0),
    )
    with pytest.raises(
        mu.UnfoldError, match="900 s at zenith 35 to 45 degrees, where there is no MC"
    ):
        read_card(tmp_path, **keys | {"mc": "mc.root"})


def test_bins_beyond_the_mc_are_left_out(tmp_path, keys):
    write_mc(
        tmp_path / "mc.root",
        Telescope(),
        Generator(200_000, energy_range=(10, 1e4)),
        np.random.default_rng(0),
    )
    found = read_card(tmp_path, **keys | {"mc": "mc.root"})
    assert 4000 < found.est_edges[1:][found.usable][-1] < 9000
    assert not [each for each in found.warnings if "MC" in each]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"off_positions": 11}, "overlap"),
        ({"cuts": "MHilas_1.fSize > 50"}, "Did you mean 'MHillas_1.fSize'"),
        ({"cuts": "MMcEvt_1.fEnergy > 50"}, "run1.root: unknown branch"),
        ({"theta": 0.02}, "Did you mean 'theta2'"),
        ({"theta2": [0.02, 0.01]}, "list of 12"),
        ({"branches": {"energy": "E"}}, "Did you mean 'est_energy'"),
        ({"branches": {"est_energy": f"{ENERGY} / 1000"}}, "looks like TeV"),
        ({"branches": {"zenith": f"{ZENITH} * TMath::DegToRad()"}}, "looks like radians"),
        ({"branches": {"mc_zenith": ZENITH}}, "degrees read as radians"),
        (
            {"branches": {"generated_energy": "MMcEvtBasic_1.fEnergy / 1000"}},
            "more MC events are selected",
        ),
        ({"trees": {"generated": "OriginalMc"}}, "Did you mean 'OriginalMC'"),
        ({"data": "nothing*.root"}, "no file matches"),
        (
            {"branches": {"zenith": f"90 - {ZENITH}"}, "cuts": f"{ZENITH} > 60"},
            "Give it in degrees, as zenith_range",
        ),
        ({"dead_time": 26}, "26 us"),
    ],
)
def test_bad_cards(tmp_path, keys, changes, message):
    with pytest.raises(mu.UnfoldError, match=message):
        read_card(tmp_path, **keys | changes)


def spoil(kind, good, bad):
    content = good.read_bytes()
    if kind == "repeated":
        shutil.copy(good, bad)
    elif kind == "no entries":
        write_trees(bad, {name: rows(c, slice(0)) for name, c in load_trees(good).items()})
    elif kind == "damaged":
        write_trees(bad, load_trees(good))
        content = bad.read_bytes()
        bad.write_bytes(
            content[: len(content) // 5]
            + bytes(len(content) // 2)
            + content[len(content) // 5 + len(content) // 2 :]
        )
    else:
        bad.write_bytes({"truncated": content[:-2000], "empty": b"", "text": b"not ROOT"}[kind])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["truncated", "empty", "text", "no entries", "damaged", "repeated"]
)
@pytest.mark.parametrize(("key", "good"), [("data", "run3.root"), ("mc", "GA_mc.root")])
def test_a_bad_file_stops_the_run_unless_it_is_skipped_whole(
    tmp_path, wobble, keys, kind, key, good
):
    spoil(kind, wobble / good, tmp_path / "bad.root")
    with_bad = keys | {key: [keys[key], "bad.root"]}
    with pytest.raises(mu.UnfoldError, match=r"bad\.root.*skip_bad_files"):
        read_card(tmp_path, **with_bad)
    with pytest.warns(mu.UnfoldWarning, match=r"Skipped .*bad\.root"):
        skipped = read_card(tmp_path, **with_bad, skip_bad_files=True)
    assert_same(skipped, read_card(tmp_path, **keys))
    assert len(skipped.origin.skipped) == 1


def test_a_cut_that_the_mc_cannot_have_is_pointed_to_data_cuts(tmp_path, keys):
    with pytest.raises(mu.UnfoldError, match=r"unknown branch.*goes in data_cuts") as caught:
        read_card(tmp_path, **keys | {"cuts": "MRawEvtHeader_1.fTimeDiff > -1"})
    assert "skip_bad_files" not in str(caught.value)
