"""The response against its closed form and against Gammapy, in the layouts that are in use."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.stats import norm

import magic_unfold as mu
from magic_unfold.readers.dl3.response.area import read_area
from magic_unfold.readers.dl3.response.dispersion import read_dispersion
from magic_unfold.readers.dl3.tables import read_tables
from tests.readers.dl3 import files
from tests.readers.dl3.files import Telescope, write, write_run
from tests.readers.dl3.peer import folded, gammapy_datasets, gammapy_folded, read

EDGES = np.geomspace(200, 20000, 11)
VERITAS = {"TELESCOP": "VERITAS", "TIMESYS": "utc", "MJDREFI": 53402, "MJDREFF": 0.0}
FACT = {
    "TELESCOP": "FACT",
    "TIMESYS": "UTC",
    "MJDREFI": 40587,
    "MJDREFF": 0.0,
    "OBS_MODE": "wobble",
}
LAYOUTS = {
    "table PSF, nodes": (Telescope("table"), {}),
    "three Gaussians, bins": (Telescope("3gauss", offsets=files.BINS), {"offset": 0.7}),
    "King, one offset": (Telescope("king", offsets=files.ONE), {"TIMESYS": "TAI"}),
    "GeV, cm2 and radians": (
        Telescope("king", energy_unit="GeV", area_unit="cm2", angle_unit="rad"),
        {"energy_unit": "GeV"},
    ),
    "RAD_MAX table": (Telescope(None, lambda e: (0.11 * e**-0.15).clip(0.08, 0.2), files.ONE), {}),
    "as VERITAS": (
        Telescope(None, 0.0894, names=("EFFECTIVE AREA", "ENERGY DISPERSION"), area_unit="m^2"),
        {"offset": 0.5, "gti": ((0, 400), (520, 1200)), **VERITAS},
    ),
    "as FACT": (
        Telescope(None, 0.173, ([0, 1], [1, 2]), per_decade=5, thresholds=(None, None)),
        {"RA_OBJ": None, "DEC_OBJ": None, **FACT},
    ),
}


def truth(observation, telescope, offset=0.6):
    """Return the counts expected from the exposure over the true ones."""
    expected = files.expected_counts(
        observation.est_edges, offset, observation.effective_time, telescope.psf, 0.1
    )
    return folded(observation, files.INDEX) * files.F0 / 1e-11 / expected


def reduced(path, telescope, **keys):
    cut = {"theta2": 0.01} if telescope.psf else {}
    return read(path, **{"source": files.SOURCE, "est_edges": EDGES, **cut, **keys})


def edited(tmp_path, telescope, change):
    hdus = fits.HDUList([*files.run_hdus(psf=telescope.psf, background=300), *telescope.hdus()])
    change(hdus)
    return write(tmp_path / "run.fits", *hdus)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_true_exposure(tmp_path, layout):
    telescope, run = LAYOUTS[layout]
    observation = reduced(write_run(tmp_path / "run.fits", telescope, **run), telescope)
    assert truth(observation, telescope, run.get("offset", 0.6)) == pytest.approx(1, abs=0.01)
    assert observation.usable.all() and not observation.warnings


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_agrees_with_gammapy(tmp_path, gammapy, layout):
    telescope, run = LAYOUTS[layout]
    path = write_run(tmp_path / "run.fits", telescope, **run)
    ours = reduced(path, telescope)
    (theirs,) = gammapy_datasets([path], files.SOURCE, EDGES, 0.01 if telescope.psf else None)
    assert ours.on.tolist() == theirs.counts.data.ravel().tolist()
    assert ours.off.tolist() == theirs.counts_off.data.ravel().tolist()
    assert ours.alpha == pytest.approx(theirs.alpha.data.ravel())
    assert ours.effective_time == pytest.approx(theirs.exposure.meta["livetime"].to_value("s"))
    start = theirs.gti.time_start.utc.mjd
    if layout == "as FACT":  # Unix time, in which Gammapy counts leap seconds that are not there
        start = 40587 + fits.getdata(path, "GTI")["START"] / 86400
    assert ours.gti[:, 0] == pytest.approx(start, abs=1e-8, rel=0)
    assert folded(ours, -2.5) == pytest.approx(gammapy_folded(theirs, -2.5), rel=0.04)


def test_a_coarse_response_is_smooth_and_keeps_its_probability(tmp_path):
    telescope = Telescope(None, 0.1, per_decade=5, migra=np.linspace(0.1, 10, 21))
    path = write_run(tmp_path / "run.fits", telescope)
    observation = read(path, est_edges={"min": 10, "max": 1e6, "bins": 100})
    energy = np.sqrt(observation.true_edges[1:] * observation.true_edges[:-1]) / 1e3
    area = observation.exposure.sum(axis=0) / observation.effective_time
    inner = (energy > 0.1) & (energy < 50)
    assert area[inner] == pytest.approx(files.area(energy[inner], 0.6), rel=0.025)
    assert np.abs(np.diff(np.log(area[inner]), 2)).max() < 0.02


def test_a_power_law_area_holds_up_to_the_end_of_its_table(tmp_path):
    def change(hdus):
        row = hdus["AEFF"].data[0]
        row["EFFAREA"][:] = 100 * row["ENERG_LO"] * row["ENERG_HI"]

    path = edited(tmp_path, Telescope(None, 0.1, per_decade=5), change)
    (table,) = (each for each in read_tables(path) if each.name == "AEFF")
    energies = np.array([9.9, 10.1, 12, 700])
    expected = 100 * (energies / 1e3) ** 2 * [0, 1, 1, 1]
    assert read_area(table, np.array([0.6])).at(energies) == pytest.approx(expected, rel=1e-5)


def test_the_dispersion_changes_steadily_with_energy_and_offset(tmp_path):
    def share_above_one(energy, offset):
        return 0.4 + 0.1 * np.log10(energy) + 0.1 * offset

    def change(hdus):
        row = hdus["EDISP"].data[0]
        above = share_above_one(
            np.sqrt(row["ENERG_LO"] * row["ENERG_HI"]), row["THETA_LO"][:, None]
        )
        row["MATRIX"][:] = np.stack([1 - above, above], axis=1) / 0.5

    telescope = Telescope(None, 0.1, per_decade=2, migra=np.array([0.5, 1, 1.5]))
    (table,) = (t for t in read_tables(edited(tmp_path, telescope, change)) if t.name == "EDISP")
    dispersion = read_dispersion(table, np.array([0.6]))
    for energy in (230.0, 700.0, 4000.0):
        chances = dispersion.migration(np.array([1, energy, 1e6]), np.array([energy]))[:, 0]
        above = share_above_one(energy / 1e3, 0.6)
        assert chances == pytest.approx([1 - above, above], abs=1e-5)


def test_the_density_in_a_coarse_dispersion_has_no_steps(tmp_path):
    telescope = Telescope(None, 0.1, migra=np.linspace(0.25, 3, 12))
    path = write_run(tmp_path / "run.fits", telescope)
    (table,) = (each for each in read_tables(path) if each.name == "EDISP")
    chances = read_dispersion(table, np.array([0.6])).migration(
        np.linspace(250, 3000, 1101), np.array([1e3])
    )
    # A density that is constant in each bin would jump by half of its peak.
    assert np.abs(np.diff(chances[:, 0])).max() < 0.05 * chances.max()
    in_bins = np.diff(norm.cdf(np.log(telescope.migra) / files.RESOLUTION))
    assert chances.reshape(11, 100).sum(axis=1) == pytest.approx(in_bins, abs=1e-6)


@pytest.mark.parametrize(
    ("scale", "ratio", "said"),
    [(0.97, 0.97, None), (0.8, 0.8, "integrates to 0.8"), (3.0, 1, "scaled to 1")],
)
def test_the_dispersion_keeps_its_integral_unless_impossible(tmp_path, scale, ratio, said):
    def change(hdus):
        hdus["EDISP"].data["MATRIX"] *= scale

    telescope = Telescope(None, 0.1)
    observation = reduced(edited(tmp_path, telescope, change), telescope)
    assert truth(observation, telescope) == pytest.approx(ratio, rel=0.01)
    assert [said in each for each in observation.warnings] == ([True] if said else [])


def test_probabilities_written_for_a_density_are_recognised(tmp_path):
    def change(hdus):
        hdus["EDISP"].data["MATRIX"] *= np.diff(telescope.migra)[:, None]

    telescope = Telescope(None, 0.1)
    observation = reduced(edited(tmp_path, telescope, change), telescope)
    assert truth(observation, telescope) == pytest.approx(1, abs=0.01)
    assert (
        "read as probabilities" in " ".join(observation.origin.notes) and not observation.warnings
    )


@pytest.mark.parametrize(("psf", "column"), [("table", "RPSF"), ("king", "SIGMA")])
def test_entries_without_mc_lose_no_events(tmp_path, psf, column):
    def change(hdus):
        hdus["EDISP"].data["MATRIX"][0, 3] = 0  # the offset above the source's
        hdus["EDISP"].data["MATRIX"][..., 40:43] = np.nan
        hdus["AEFF"].data["EFFAREA"][..., 45] = np.nan
        hdus["PSF"].data[column][..., 35:38] = 0

    telescope = Telescope(psf)
    observation = reduced(edited(tmp_path, telescope, change), telescope)
    assert truth(observation, telescope) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("offsets", [5, 64])
def test_axes_are_found_in_any_order(tmp_path, offsets):
    """With as many offsets as energies, only CREF can tell them apart."""

    def change(hdus):
        old = hdus["AEFF"]
        columns = {each.name: (old.data[each.name][0][::-1], each.unit) for each in old.columns}
        columns["EFFAREA"] = (old.data["EFFAREA"][0][::-1, ::-1], "m2")
        named = "(THETA_LO:THETA_HI,ENERG_LO:ENERG_HI)" if offsets == 64 else None
        hdus["AEFF"] = files.table("AEFF", columns, RAD_MAX=0.1, CREF5=named)

    telescope = Telescope(None, 0.1, (np.linspace(0, 2, offsets),) * 2)
    observation = reduced(edited(tmp_path, telescope, change), telescope)
    assert truth(observation, telescope) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("psf", ["table", "3gauss", "king"])
def test_the_default_cut_holds_68_percent_and_is_stated(tmp_path, psf):
    observation = read(write_run(tmp_path / "run.fits", Telescope(psf)))
    theta2 = observation.origin.cuts["theta2"][0]
    assert files.containment(psf, theta2**0.5, 1.0, 0.6) == pytest.approx(0.68, abs=0.012)
    assert any(f"theta2 = {theta2:.2g}" in n and "68%" in n for n in observation.origin.notes)
    assert not observation.warnings


def test_the_safe_range_is_the_files(tmp_path):
    given = write_run(tmp_path / "a.fits", Telescope(thresholds=(0.3, 12.0)))
    assert read(given).est_edges[[0, -1]] == pytest.approx([316.23, 10000], rel=1e-4)
    assert read(given, est_edges=EDGES).usable.tolist() == [False] + [True] * 7 + [False] * 2
    with pytest.raises(mu.UnfoldError, match="safe range"):
        read(given, est_edges=[50, 100, 200])


@pytest.mark.parametrize(
    ("offsets", "is_coarse"),
    [
        (([0], [2.5]), True),
        (([0], [1]), True),
        (([0, 2], [2, 4]), True),
        (([0, 3], [0, 3]), True),
        (([0.6, 3], [0.6, 3]), False),
        (([0, 1], [1, 2]), False),
        (([0.5], [0.7]), False),
    ],
)
def test_an_offset_bin_that_is_too_wide_is_pointed_out(tmp_path, offsets, is_coarse):
    found = read(write_run(tmp_path / "run.fits", Telescope(None, 0.1, offsets), background=300))
    assert ["too wide" in each for each in found.warnings] == [True] * is_coarse


def short_psf(rings, integral=None, pad=None):
    """Return the change that ends the PSF's table after some rings of 0.005 degrees."""

    def change(hdus):
        old = hdus["PSF"]
        rings_in_sr = np.pi * np.diff(np.radians(0.005 * np.arange(rings + 1)) ** 2)
        held = np.tensordot(rings_in_sr, old.data["RPSF"][0, :rings], 1)
        old.data["RPSF"] *= 1 if integral is None else integral / held
        if pad is not None:
            old.data["RPSF"][0, rings:] = pad
            return
        columns = {each.name: (old.data[each.name][0].T, each.unit) for each in old.columns}
        for name in ("RAD_LO", "RAD_HI", "RPSF"):
            columns[name] = columns[name][0][..., :rings], columns[name][1]
        hdus["PSF"] = files.table("PSF", columns)

    return change


@pytest.mark.parametrize("pad", [None, 0, np.nan])
def test_the_tail_of_a_psf_is_extrapolated_to_a_cut_beyond_its_table(tmp_path, pad):
    path = edited(tmp_path, Telescope(), short_psf(30, pad=pad))
    found = read(path, est_edges=EDGES, theta2=0.09)
    whole, cut_off = (
        files.expected_counts(EDGES, 0.6, found.effective_time, "table", radius)
        for radius in (0.3, 0.15)
    )
    assert cut_off[0] < 0.85 * whole[0]
    assert folded(found, files.INDEX) * files.F0 / 1e-11 == pytest.approx(whole, rel=0.03)
    assert ["extrapolated" in each for each in found.warnings] == [True]
    assert not read(path, theta2=0.02).warnings


@pytest.mark.parametrize(
    ("change", "said"), [(short_psf(20, 1), "still dense"), (short_psf(160, 0.8), "normalised")]
)
def test_a_psf_whose_integral_does_not_fit_its_tail_is_doubted(tmp_path, change, said):
    (warning,) = read(edited(tmp_path, Telescope(), change), theta2=0.005).warnings
    assert said in warning


@pytest.mark.parametrize(
    ("psf", "name", "column", "cells"),
    [
        ("table", "PSF", "RPSF", np.s_[0, 3:9, :, 30:33]),
        ("table", "EDISP", "MATRIX", np.s_[0, :, 38:42, 30:33]),
        ("3gauss", "PSF", "SIGMA_2", np.s_[..., 30:33]),
        ("3gauss", "PSF", "AMPL_2", np.s_[..., 30:33]),
    ],
)
def test_a_distribution_with_some_nan_is_taken_from_its_neighbours(
    tmp_path, psf, name, column, cells
):
    def change(hdus):
        hdus[name].data[column][cells] = np.nan

    observation = reduced(edited(tmp_path, Telescope(psf), change), Telescope(psf))
    assert truth(observation, Telescope(psf)) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("cells", "dropped", "is_warned"),
    [(np.s_[..., :24], "100 to 316 GeV", True), (np.s_[..., 56:], "31600 to 39800 GeV", False)],
)
def test_bins_that_a_nan_in_the_psf_costs_are_named(tmp_path, cells, dropped, is_warned):
    def change(hdus):
        hdus["PSF"].data["RPSF"][cells] = np.nan

    found = read(edited(tmp_path, Telescope(), change))
    said = found.warnings if is_warned else found.origin.notes
    assert any(f"{dropped} are left out, since the PSF" in each for each in said)
    assert len(found.warnings) == is_warned


@pytest.mark.parametrize(
    ("offsets", "energies", "offset", "warnings"),
    [
        (slice(3, None), slice(None), 0.85, 0),  # the table ends early
        (2, slice(None), 0.7, 1),  # the source's own bin
        (2, slice(25, 40), 0.7, 1),
        (2, slice(45, None), 0.7, 0),  # few events come from there
    ],
)
def test_the_area_is_not_drawn_towards_a_hole(tmp_path, offsets, energies, offset, warnings):
    telescope = Telescope(None, 0.1, files.BINS)
    response = telescope.hdus()
    response[0].data["EFFAREA"][0, offsets, energies] = np.nan
    hdus = files.run_hdus(psf=None, offset=offset, background=300)
    observation = reduced(write(tmp_path / "run.fits", *hdus, *response), telescope)
    assert truth(observation, telescope, offset) == pytest.approx(1, abs=0.01)
    assert sum("has holes" in each for each in observation.warnings) == warnings


def test_a_source_beyond_the_filled_offsets_is_refused_and_a_wide_hole_is_named(tmp_path):
    def no_offsets(hdus):
        hdus["AEFF"].data["EFFAREA"][0, 1:] = 0

    def no_energies(hdus):
        hdus["EDISP"].data["MATRIX"][..., 32:44] = 0

    telescope = Telescope(None, 0.1, files.BINS)
    with pytest.raises(mu.UnfoldError, match=r"AEFF is filled for 0 to 0.3 degrees"):
        read(edited(tmp_path, telescope, no_offsets))
    (warning,) = read(edited(tmp_path, telescope, no_energies)).warnings
    assert "dispersion is empty from 931 to 6040 GeV" in warning


def test_a_point_like_response_takes_no_other_radius(tmp_path):
    path = write_run(tmp_path / "run.fits", Telescope(None, 0.1732))
    assert read(path, theta2=0.03).on.tolist() == read(path).on.tolist()
    with pytest.raises(mu.UnfoldError, match=r"run.fits: .*theta2 = 0.03, not 0.02"):
        read(path, theta2=0.02)
    unstated = write_run(tmp_path / "unstated.fits", Telescope(None, None))
    with pytest.raises(mu.UnfoldError, match="no RAD_MAX"):
        read(unstated)
    assert "could not be checked" in read(unstated, theta2=0.02).warnings[0]


def test_keywords_may_state_their_unit(tmp_path):
    def change(hdus):
        hdus["AEFF"].header.update(RAD_MAX="0.2 deg", LO_THRES=(300.0, "[GeV] threshold"))
        hdus["AEFF"].header["HI_THRES"] = "12 TeV"
        hdus["EVENTS"].header["EQUINOX"] = "J2000"

    observation = read(edited(tmp_path, Telescope(None, 0.1), change))
    assert observation.est_edges[[0, -1]] == pytest.approx([316.23, 10000], rel=1e-4)
    assert observation.origin.cuts["theta2"][0] == pytest.approx(0.04)


def test_theta2_chooses_between_two_kinds_of_response(tmp_path):
    point_like, full = Telescope(None, 0.2, names=("A", "E")), Telescope()
    path = write(tmp_path / "run.fits", *files.run_hdus(), *point_like.hdus(), *full.hdus())
    assert truth(reduced(path, point_like), point_like) == pytest.approx(1, abs=0.01)
    assert truth(reduced(path, full), full) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "keyword", "value", "said"),
    [
        ("AEFF", "TUNIT5", "s", "EFFAREA in AEFF"),
        ("AEFF", "TUNIT5", "km2", "no telescope has"),
        ("AEFF", "HDUCLAS3", "EXTENDED", "HDUCLAS3"),
        ("AEFF", "LO_THRES", 300.0, "safe range is empty"),
        ("AEFF", "LO_THRES", "low", "not a number"),
        ("PSF", "TUNIT7", "deg-2", "unit of RPSF"),
        ("EVENTS", "TUNIT5", "keV", "units of both"),
    ],
)
def test_a_response_that_makes_no_sense_is_refused(tmp_path, table, keyword, value, said):
    path = write_run(tmp_path / "run.fits", background=300)
    fits.setval(path, keyword, value=value, extname=table)
    with pytest.raises(mu.UnfoldError, match=f"run.fits: .*{said}"):
        read(path)
