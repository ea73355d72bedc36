"""MARS's status files, which are easily given in place of its output."""

import shutil

import pytest
import uproot

import magic_unfold as mu
from magic_unfold.cli.main import main


def status_file(path):
    with uproot.recreate(path) as file:
        file["MStatusDisplay"] = "stands for the canvases"
    return path


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ("Status_fold.root", "Give Output_fold.root"),
        ("Status_flute_300GeV.root", "Give Output_flute_300GeV.root"),
        ("plots.root", "Output_flute.root of flute or the Output_fold.root"),
    ],
)
def test_the_file_that_is_needed_is_named(tmp_path, capsys, given, wanted):
    path = status_file(tmp_path / given)
    for each in (path, tmp_path):
        with pytest.raises(mu.UnfoldError, match=wanted):
            mu.read(each)
    main(["inspect", str(path)])
    assert wanted in capsys.readouterr().out


def test_a_status_file_beside_the_output_does_no_harm(tmp_path, reference):
    shutil.copy(reference / "magic-pks1441" / "Output_fold.root", tmp_path)
    status_file(tmp_path / "Status_fold.root")
    found = mu.read(tmp_path)
    assert (found.name, found.warnings) == ("Output_fold", ())
