"""Choosing runs by run_numbers and zenith_range gives what naming their files gives."""

import astropy.units as u
import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.readers.dl3.files import Telescope, write_run, write_store
from tests.readers.events.files import assert_same, load_trees, write_card, write_trees

CRAB = {"source": "Crab Nebula", "workers": 1}


def names(observation):
    return [int(run.name.split()[-1]) for run in observation.runs]


@pytest.fixture
def melibea(reference):
    folder = reference / "melibea-wobble"
    keys = {
        "format": "melibea",
        "mc": folder / "GA_ring*",
        "data": folder / "2014*",
        "theta2": 0.02,
    }
    return keys | {"est_edges": {"min": 100, "max": 10000, "bins": 8}}


@pytest.mark.parametrize("given", [[23526, 23523], np.array([23523, 23526]), "023523, 023526"])
def test_numbers_choose_the_runs_of_an_archive_with_two_targets(reference, given):
    archive = reference / "hess-dl3"
    chosen = mu.read(archive, run_numbers=given, workers=1)
    assert_same(chosen, mu.read(archive / "*02352[36]*", workers=1))


def test_a_dl3_run_goes_by_the_zenith_angle_of_its_header(reference):
    # ALT_PNT of the four runs is 41.39, 44.22, 44.63 and 41.61 degrees.
    archive = reference / "hess-dl3"
    assert names(mu.read(archive, zenith_range=(45.5, 48.5), **CRAB)) == [23526, 23592]
    both = mu.read(archive, zenith_range=(0.8 * u.rad, None), run_numbers=[23523, 23526], **CRAB)
    assert names(both) == [23523]
    with pytest.raises(mu.UnfoldError, match=r"Theirs are from 45\.4 to 48\.6"):
        mu.read(archive / "*0235*", zenith_range=(0, 40))


def test_an_index_spares_opening_the_other_runs_and_adjoining_ranges_share_none(tmp_path):
    listed = [{"OBS_ID": n, "ZEN_PNT": 10.0 * n} for n in (1, 2, 3)]
    store = write_store(tmp_path / "store", [1, 2, 3], Telescope(), listed)
    assert names(mu.read(store, zenith_range=(20, 90))) == [2, 3]
    (store / "data" / "2.fits").unlink()
    assert names(mu.read(store, zenith_range=(0, 20))) == [1]
    assert names(mu.read(write_card(tmp_path, files="store", run_numbers=[1, 3]))) == [1, 3]


def test_a_run_without_a_zenith_angle_is_named(tmp_path):
    write_run(tmp_path / "bare.fits", ALT_PNT=None, ZEN_PNT=None)
    with pytest.raises(
        mu.UnfoldError, match=r"ALT_PNT or ZEN_PNT, and there is none in bare\.fits"
    ):
        mu.read(tmp_path, zenith_range=(0, 50))


def test_a_number_that_is_not_found_is_named(reference, melibea, tmp_path):
    with pytest.raises(mu.UnfoldError, match="run_numbers has 23524, 7, which the inputs do not"):
        mu.read(reference / "hess-dl3", run_numbers=[23523, 23524, 7])
    with pytest.raises(mu.UnfoldError, match=r"has 5000009, which .* The runs are 5000001, "):
        mu.read(write_card(tmp_path, **melibea), run_numbers=[5000001, 5000009])


@pytest.mark.parametrize("given", [[], [1.5], [-3], "all", True])
def test_other_values_are_refused(given):
    with pytest.raises(mu.UnfoldError, match="run_numbers must be whole numbers"):
        mu.read("anything", run_numbers=given)


def test_flags_override_the_keys_of_a_melibea_card(melibea, tmp_path):
    card, filled = write_card(tmp_path, **melibea, run_numbers=[5000002]), tmp_path / "filled.root"
    flags = ["--run-numbers", "05000001", "5000003", "--zenith-range", "0", "30", "--workers", "1"]
    assert main(["fill", str(card), *flags, "-o", str(filled)]) == 0
    by_name = melibea | {
        "data": melibea["data"].with_name("*0500000[13]*"),
        "zenith_range": [0, 30],
    }
    assert_same(mu.read(filled), mu.read(write_card(tmp_path, **by_name), workers=1))


def test_a_renamed_melibea_file_has_the_number_of_its_header(melibea, tmp_path):
    for number, path in enumerate(sorted(melibea["data"].parent.glob("2014*"))[:2], 41):
        headers = {"RunHeaders": {"MRawRunHeader_1.fRunNumber": np.array([number])}}
        write_trees(tmp_path / f"run{number + 1}.root", load_trees(path) | headers)
    card = write_card(tmp_path, **melibea | {"data": "run*.root"})
    assert "run43.root" in mu.read(card, run_numbers=42, workers=1).origin.files[1]


def test_each_table_of_a_card_takes_the_numbers_that_it_holds(reference, tmp_path):
    folders = (reference / "magic-crab-dl3", reference / "hess-dl3" / "*0235*")
    card = tmp_path / "both.toml"
    card.write_text("".join(f"[[observation]]\nfiles = '{each}'\n" for each in folders))
    assert names(mu.read(card, run_numbers=[23559, 5029748])) == [5029748, 23559]
    assert names(mu.read(card, run_numbers=[23523, 23559])) == [23523, 23559]
    with pytest.raises(mu.UnfoldError, match="run_numbers has 12, which"):
        mu.read(card, run_numbers=[23559, 5029748, 12])
    with pytest.warns(mu.UnfoldWarning, match="is left out: .*no DL3 run has a zenith angle"):
        assert names(mu.read(card, zenith_range=(0, 30))) == [5029747, 5029748]
