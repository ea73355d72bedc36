"""DL3 runs without a card: the files of a call are read together."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.workflow.read import Reader
from tests.readers.events.files import write_card

CRAB = (83.633, 22.0145)


@pytest.fixture
def folder(reference, tmp_path):
    return shutil.copytree(reference / "magic-crab-dl3", tmp_path / "runs")


def test_a_folder_its_files_and_a_card_are_the_same_runs(folder):
    whole = mu.read(folder)
    assert (len(whole.runs), whole.warnings) == (2, ())
    for given in (folder / "*.fits", write_card(folder.parent, files="runs", off_positions=3)):
        assert (mu.read(given).on == whole.on).all()


def test_the_source_of_a_flag_overrides_the_cards(folder, tmp_path):
    edges = {"min": 100, "max": 20000, "bins": 23}
    card = write_card(tmp_path, files="runs", source=[83.3, 21.8], est_edges=edges)
    output = tmp_path / "filled.root"
    assert main(["fill", str(card), "--source", *map(str, CRAB), "-o", str(output)]) == 0
    assert mu.read(output).on.sum() == 747  # as Gammapy counts


def test_a_time_range_cuts_inside_a_run_as_its_pieces_do(folder):
    first, _ = Reader(ReadOptions()).runs(folder)
    start, stop = first.gti[0, 0], first.gti[-1, 1]
    half = mu.read(folder, time_range=(None, (start + stop) / 2))
    (piece,) = first.cut(half.gti[[0, -1], [0, 1]][None])
    assert half.effective_time == pytest.approx(first.whole.effective_time / 2, rel=1e-3)
    assert (half.on == piece.on).all()


@pytest.mark.parametrize("length", [0, 3000])
@pytest.mark.parametrize("pattern", ["", "*.fits"])
def test_a_damaged_run_is_refused_or_skipped_by_name(folder, pattern, length):
    (folder / "bad.fits").write_bytes(min(folder.iterdir()).read_bytes()[:length])
    with pytest.raises(mu.UnfoldError, match=r"bad\.fits"):
        mu.read(folder / pattern)
    observation = mu.read(folder / pattern, skip_bad_files=True)
    assert len(observation.runs) == 2
    assert "bad.fits" in observation.origin.skipped[0]


def test_a_time_range_keeps_whichever_of_binned_runs_and_events_lie_inside(folder, toy):
    binned = replace(toy.draw(1), gti=np.array([[53343.9, 53343.92]]), name="binned")
    for time_range, events in (((56000, None), True), ((None, 56000), False)):
        observation = mu.read([binned, folder], time_range=time_range, workers=1)
        assert [run.name != "binned" for run in observation.runs] == [events] * (1 + events)
        assert observation.warnings[0].startswith("Some of the input is left out")


def test_flags_select_events_as_a_cards_keys_do(reference, tmp_path):
    run = str(min((reference / "hess-dl3").glob("*.gz")))
    keys = {"theta2": 0.02, "off_positions": 5, "exclude": [[83.6, 21.0, 0.1]]}
    card = write_card(tmp_path, files=run, theta2=0.01)
    words = ["--theta2", "0.02", "--off-positions", "5", "--exclude", "83.6", "21", "0.1"]
    assert main(["fill", str(card), *words, "-o", str(tmp_path / "filled.root")]) == 0
    expected = mu.read(write_card(tmp_path, files=run, **keys))
    assert expected.alpha[0] == 1 / 4
    for found in (mu.read(tmp_path / "filled.root"), mu.read(run, **keys)):
        assert np.array_equal([found.on, found.off], [expected.on, expected.off])


def test_an_option_that_no_input_takes_is_refused(toy):
    with pytest.raises(mu.UnfoldError, match="exclude selects events in the format dl3"):
        mu.read(toy.draw(1), exclude=[83.6, 21, 0.1])
