"""Nothing in OGIP files is passed over: it is used, harmless, or named."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import magic_unfold as mu
from tests.toys import Toy

TOY = Toy(hours=1)
EDGES = TOY.est_edges
PHA, BKG, ARF, RMF = "crab.pha", "crab_bkg.pha", "crab.arf", "crab.rmf"


@pytest.fixture
def read(tmp_path):
    """Read sound files, after one of them has got further keywords, columns or an extension."""

    def read(name=PHA, keywords=(), columns=(), change=lambda hdus: None):
        mu.save(TOY.draw(1), tmp_path / PHA)
        with fits.open(tmp_path / name) as hdus:
            if more := [fits.Column(key, "D", array=x) for key, x in dict(columns).items()]:
                hdus[1] = fits.BinTableHDU.from_columns([*hdus[1].columns, *more], hdus[1].header)
            hdus[1].header.update(keywords)
            change(hdus)
            hdus.writeto(tmp_path / "changed")
        (tmp_path / "changed").replace(tmp_path / name)
        return mu.read(tmp_path / PHA)

    return read


def test_sound_files_draw_no_remark(read, reference):
    harmless = read(PHA, {"ONTIME": 3700, "DEADC": 0.97, "RA_OBJ": 83.6}, {"PI": np.arange(24)})
    for found in (harmless, mu.read(reference / "magic-crab-ogip")):
        assert (found.warnings, found.origin.notes) == ((), ())


@pytest.mark.parametrize("name", [ARF, PHA, BKG])
@pytest.mark.parametrize(
    ("keywords", "low", "high"),
    [
        ({"LO_THRES": 0.3, "HI_THRES": 10.0}, 300, 1e4),
        ({"LO_THRES": float(f"{EDGES[5] / 1e3:.4g}"), "HI_THRES": -1}, EDGES[5], np.inf),
        ({"LO_THRES": (300, "[GeV] threshold")}, 300, np.inf),
        ({"HI_THRES": 5e9}, 0, 5e3),
    ],
)
def test_the_safe_range_is_followed(read, name, keywords, low, high):
    found = read(name, keywords)
    assert_array_equal(found.usable, (EDGES[:-1] >= low) & (EDGES[1:] <= high))
    assert f"HI_THRES of {name} leave" in found.origin.notes[0]


def test_the_threshold_of_a_matrix_is_no_energy(read):
    assert read(RMF, {"LO_THRES": 0.3}).usable.all()


def test_a_safe_range_without_channels_is_refused(read):
    with pytest.raises(mu.UnfoldError, match=r"HI_THRES of crab\.arf .* no good channel"):
        read(ARF, {"LO_THRES": 300})


def other_energies(hdus):
    hdus["EBOUNDS"].data["E_MAX"] *= 1.1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((PHA, {}, {"WEIGHT": np.ones(24)}), "columns WEIGHT of SPECTRUM"),
        ((ARF, {}, {"PSF_FRAC": np.ones(80)}), "columns PSF_FRAC of SPECRESP"),
        ((BKG, {"DEADAPP": False, "DEADC": 0.9}), "crab_bkg.pha: DEADAPP"),
        ((ARF, {"HDUCLAS3": "FULL-ENCLOSURE"}), "flux is too low"),
        ((PHA, {}, {}, other_energies), "crab.pha: its EBOUNDS differ"),
        ((BKG, {}, {}, other_energies), "crab_bkg.pha: its EBOUNDS differ"),
    ],
)
def test_what_may_change_the_flux_gets_a_warning(read, arguments, named):
    with pytest.warns(mu.UnfoldWarning, match=named):
        read(*arguments)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((RMF, {"EFFAREA": 1.0}), "keywords of the OGIP files are not used: EFFAREA."),
        ((PHA, {}, {"GROUPING": np.tile([1, -1], 12)}), "GROUPING is not used"),
        ((PHA, {}, {}, lambda x: x.append(fits.ImageHDU(np.ones(3), name="WMAP"))), "used: WMAP"),
        ((PHA, {"HDUCLAS2": "NET"}, {"STAT_ERR": np.ones(24)}), "not subtracted again"),
    ],
)
def test_the_rest_gets_a_note(read, arguments, named):
    (note,) = read(*arguments).origin.notes
    assert named in note
