"""What inspect prints is a card, and runs once the values that no file holds are put in."""

import shutil
import tomllib

import hist
import numpy as np
import pytest
import uproot
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.toys import PROJECT

DATA = PROJECT / "data"


@pytest.fixture
def drafted(tmp_path, capsys):
    def draft(*inputs, **filled_in):
        assert main(["inspect", *map(str, inputs)]) == 0
        text = capsys.readouterr().out
        for key, value in filled_in.items():
            text = text.replace(f'{key} = "FILL IN"', f"{key} = {value!r}")
        (tmp_path / "elsewhere").mkdir(exist_ok=True)
        (card := tmp_path / "elsewhere" / "card.toml").write_text(text)
        return card

    return draft


def observations(card):
    return tomllib.loads(card.read_text())["observation"]


def assert_same(first, second):
    assert_array_equal(first.on, second.on)
    assert_allclose(first.exposure, second.exposure)


def test_melibea_mc_is_told_from_data(drafted, reference):
    card = drafted(reference / "melibea-layout" / "*.root")
    (table,) = observations(card)
    assert (len(table["mc"]), len(table["data"])) == (2, 3)
    assert all("GA_" in name for name in table["mc"])
    assert mu.run(card, methods=[]).warnings == ()


def test_ogip_spectra_are_told_from_the_files_that_they_link(drafted, reference):
    card = drafted(reference / "magic-crab-ogip")
    assert [name.rpartition("/")[2][:3] for name in observations(card)[0]["files"]] == ["pha"] * 2
    assert "cannot be analysed" not in card.read_text()
    assert mu.run(card, methods=[]).warnings == ()


def test_a_matrix_titled_as_an_exposure_is_one(drafted, reference):
    (table,) = observations(drafted(reference / "mars-extras" / "fold_migmatrix.root"))
    assert (table["exposure"], "migration" in table) == ("mig_matrix", False)


@pytest.mark.parametrize("given", ["data/crab", "data/tables", "macros/combunfold.rc"])
def test_a_card_that_is_there_is_printed_to_run_from_anywhere(drafted, given):
    assert_same(mu.read(drafted(PROJECT / given)), mu.read(PROJECT / given))


def test_the_points_of_a_card_are_found_from_anywhere(drafted, tmp_path):
    folder = shutil.copytree(DATA / "tables", tmp_path / "source")
    mu.save(mu.unfold(mu.read(folder)), folder / "theirs.ecsv")
    card = folder / "analysis.toml"
    data = card.read_text().partition("[analysis]")[0]
    card.write_text(f'{data}[analysis]\npoints = "theirs.ecsv"\n')
    assert tomllib.loads(drafted(folder).read_text())["analysis"] == {
        "points": str(folder / "theirs.ecsv")
    }


def test_trees_find_their_parts(drafted):
    known = {"alpha": 1 / 3, "zenith": [10, 45], "seconds": 7200, "impact_max": 300}
    observation = mu.read(drafted(DATA / "crab" / "*.root", **known))
    expected = mu.read(DATA / "crab")
    assert (observation.on.sum(), observation.off.sum()) == (expected.on.sum(), expected.off.sum())
    assert observation.exposure.sum() == pytest.approx(expected.exposure.sum(), rel=0.1)


def test_tables_find_their_parts(drafted, tmp_path):
    folder = shutil.copytree(DATA / "tables", tmp_path / 'a "b" [c]')
    (folder / "analysis.toml").unlink()
    assert_same(mu.read(drafted(folder, alpha=1 / 3, time="3 h")), mu.read(DATA / "tables"))


def test_counts_in_several_files_share_the_response_in_another(drafted, tmp_path, toy):
    est = hist.axis.Variable(toy.est_edges, label="Eest [GeV]")
    true = hist.axis.Variable(toy.true_edges, label="Etrue [GeV]")
    with uproot.recreate(tmp_path / "response.root") as file:
        file["exposure"] = hist.Hist(est, true, data=toy.exposure)
    for seed in (0, 1):
        with uproot.recreate(tmp_path / f"night{seed}.root") as file:
            for key in ("on", "off"):
                file[f"h_{key}"] = hist.Hist(est, data=np.array(getattr(toy.draw(seed), key)))
    assert_same(mu.read(drafted(tmp_path, alpha=1 / 3)), mu.combine([toy.draw(0), toy.draw(1)]))


def test_many_files_become_a_pattern_unless_it_catches_others(drafted, tmp_path, toy):
    paths = [tmp_path / f"run{seed}.root" for seed in range(6)]
    for seed, path in enumerate(paths):
        mu.save(toy.draw(seed), path)
    assert observations(drafted(*paths)) == [{"files": str(tmp_path / "run*.root")}]
    assert observations(drafted(*paths[1:])) == [{"files": list(map(str, paths[1:]))}]


def test_of_runs_on_two_sources_the_card_takes_one(drafted, reference):
    card = drafted(reference / "hess-dl3")
    assert "Crab" in card.read_text()
    observation = mu.read(card)
    assert (len(observation.runs), observation.warnings) == (8, ())


def test_a_fits_file_of_images_is_listed(drafted, tmp_path):
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.ones(3), name="COUNTS")])
    hdus.writeto(tmp_path / "map.fits")
    text = drafted(tmp_path / "map.fits").read_text()
    assert "COUNTS: an image" in text
    assert "cannot be analysed" in text
