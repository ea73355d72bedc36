"""An index finds its files after its folder was copied or moved."""

import shutil

import pytest
from astropy.io import fits

import magic_unfold as mu
from tests.readers.dl3.files import Telescope, write_store

INDEX = "hdu-index.fits.gz"


def store(folder, base=None, prefix=""):
    write_store(folder, [1], Telescope(None, 0.15, per_decade=5), background=100)
    with fits.open(folder / INDEX) as hdus:
        old = hdus[1]
        folders = fits.Column("FILE_DIR", "300A", array=[prefix + x for x in old.data["FILE_DIR"]])
        columns = [folders if each.name == "FILE_DIR" else each for each in old.columns]
        new = fits.BinTableHDU.from_columns(columns, name=old.name)
        if base:
            new.header["BASE_DIR"] = str(base)
        new.writeto(folder / INDEX, overwrite=True)
    return folder


def copy_with_half_the_area(original, copy):
    shutil.copytree(original, copy)
    with fits.open(copy / "caldb" / "irf.fits.gz", "update") as hdus:
        hdus["AEFF"].data["EFFAREA"] /= 2
    return copy


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("given", ["", INDEX, "data/1.fits"])
def test_a_copy_is_read_and_not_its_original(tmp_path, absolute, given):
    original = store(tmp_path / "a", tmp_path / "a", f"{tmp_path}/a/" * absolute)
    found = mu.read(copy_with_half_the_area(original, tmp_path / "b") / given)
    assert found.exposure == pytest.approx(mu.read(original).exposure / 2)
    assert not found.warnings


def test_an_absolute_folder_is_followed_with_a_warning_until_it_is_gone(tmp_path):
    original = store(tmp_path / "a", prefix=f"{tmp_path}/a/")
    whole = mu.read(original).exposure
    found = mu.read(copy := copy_with_half_the_area(original, tmp_path / "b"))
    assert found.exposure == pytest.approx(whole)
    assert ["FILE_DIR" in each and "b/caldb" in each for each in found.warnings] == [True]
    shutil.rmtree(original)
    assert mu.read(copy).exposure == pytest.approx(whole / 2)


def test_a_long_base_dir_serves_for_files_that_are_not_beside_the_index(tmp_path):
    deep = tmp_path / ("production_" * 12)
    (tmp_path / "index").mkdir()
    shutil.copy(store(deep, deep) / INDEX, tmp_path / "index")
    found = mu.read(tmp_path / "index")
    assert found.on.tolist() == mu.read(deep).on.tolist()
    assert any(f"BASE_DIR, {deep}" in each for each in found.origin.notes)


def test_folders_count_from_the_index_whatever_base_dir_says(tmp_path):
    folder = store(tmp_path / "runs", tmp_path, "../runs/")
    (tmp_path / "index").mkdir()
    shutil.copy(folder / INDEX, tmp_path / "index")
    assert mu.read(tmp_path / "index").on.tolist() == mu.read(folder).on.tolist()
