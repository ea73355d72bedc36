"""Extended sources, as many OFF regions as fit, and lists that hold no field of view."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import magic_unfold as mu
from magic_unfold.readers.dl3.field import Circle, Field
from magic_unfold.readers.dl3.regions import _reflected
from tests.readers.dl3 import files
from tests.readers.dl3.files import Telescope, run_hdus, write, write_run
from tests.readers.dl3.peer import folded, gammapy_extended, gammapy_folded, read

EDGES = np.geomspace(200, 20000, 11)
FULL = Telescope("king", per_decade=8)
MSH = {"source": (228.53, -59.16), "radius": 0.3, "exclude": [228.53, -59.16, 0.4]}


def place(*position):
    return SkyCoord(*position, unit="deg")


@pytest.mark.parametrize("seed", range(25))
def test_reflected_regions_touch_nothing_and_leave_no_room(seed):
    random = np.random.default_rng(seed)
    pointing = place(random.uniform(-2, 2) % 360, random.choice([-89.5, -30, 0, 60]))
    offset, radius = random.uniform(0.5, 2), random.uniform(0.1, 0.4)
    away = np.append(offset, random.uniform(0, 2.5, 3))
    centres = pointing.directional_offset_by(random.uniform(0, 360, 4) * u.deg, away * u.deg)
    sizes = np.append(radius + 0.1, random.uniform(0.05, 0.4, 3))
    source, *others = zip(centres.ra.deg, centres.dec.deg, strict=True)
    exclude = tuple(map(Circle, others, sizes[1:]))
    field = Field((pointing.ra.deg, pointing.dec.deg), source)
    turns = _reflected(field, radius, exclude).turns
    off = place(*np.reshape(field.turned(turns[1:]), (-1, 2)).T)
    ring = pointing.directional_offset_by(np.arange(720) / 2 * u.deg, offset * u.deg)

    def clearance(points):
        from_circles = points[:, None].separation(centres).deg - sizes - radius
        from_others = points[:, None].separation(off).deg - 2 * radius
        return np.sort(np.hstack([from_circles, from_others]))

    assert off.separation(pointing).deg == pytest.approx(offset)
    assert (clearance(off)[:, 1] > -1e-9).all()  # the nearest is each one itself
    assert (clearance(ring)[:, 0] < 1e-9).all()


def test_all_regions_measure_an_even_background_also_beyond_the_cut(tmp_path):
    path = write_run(tmp_path / "run.fits", FULL, flux=0, background=300_000, offset=0.8)
    run = read(path, off_positions="all", theta2=0.01)
    # Centres 0.2 apart, from 0.3 to either side of the source.
    assert 1 / run.alpha[0] == (np.pi - 2 * np.arcsin(0.15 / 0.8)) // np.arcsin(0.1 / 0.8) + 1
    assert abs(run.significance) < 2.5
    share = (0.1 / 1.5) ** 2 * (0.08 / 0.1) ** 1.2
    assert (run.off * run.alpha).sum() == pytest.approx(300_000 * share, rel=0.02)
    beyond = [each[:, 2:].sum() for each in (run.theta2.on, run.theta2.background)]
    assert beyond[0] == pytest.approx(beyond[1], rel=0.04)


def test_the_response_is_the_mean_over_the_circle_without_the_psf(tmp_path):
    nodes = np.linspace(0, 2, 41)
    area, dispersion, _ = Telescope(offsets=(nodes, nodes)).hdus()
    area.data["EFFAREA"][0] *= ((1 - 0.3 * nodes**2) / (1 - 0.2 * nodes)).clip(0.01)[:, None]
    dispersion.data["MATRIX"][0] *= (1 - 0.02 * nodes**2)[:, None, None]
    path = write(tmp_path / "run.fits", *run_hdus(offset=0.9, background=300), area, dispersion)
    run = read(path, radius="36 arcmin", est_edges=EDGES)
    mean_square = 0.9**2 + 0.6**2 / 2
    expected = files.expected_counts(EDGES, 0, run.effective_time)
    expected *= (1 - 0.3 * mean_square) * (1 - 0.02 * mean_square)
    assert folded(run, files.INDEX) * files.F0 / 1e-11 == pytest.approx(expected, rel=0.003)
    assert run.theta2.on[:, :20].sum(axis=1) == pytest.approx(run.on)


@pytest.mark.parametrize("keys", [{}, {"off_positions": 1}])
def test_a_run_without_room_is_left_out(tmp_path, keys):
    for number, offset in enumerate((0.7, 0.2, 0.0), 1):
        write_run(tmp_path / f"{number}.fits", FULL, number, offset=offset, background=100)
    observation = read(tmp_path, radius=0.3, **keys)
    assert observation.effective_time == pytest.approx(1080)
    assert "Skipped 2.fits, 3.fits, with no room for an OFF region" in observation.warnings[0]
    with pytest.raises(mu.UnfoldError, match="no run has room"):
        read(tmp_path, radius=0.75, **keys)


def test_a_source_that_goes_on_outside_its_circle_is_said_to(tmp_path):
    events, gti = run_hdus(offset=1.0, background=0, psf="king", flux=3)
    for column in ("RA", "DEC"):
        events.data[column] += np.random.default_rng(len(column)).normal(0, 0.15, len(events.data))
    path = write(tmp_path / "run.fits", events, gti, *FULL.hdus())
    with pytest.warns(mu.UnfoldWarning, match="goes on outside radius"):
        assert len(mu.read(mu.read(path, radius=0.2)).warnings) == 1
    assert not mu.read(path, radius=0.45).warnings


def test_a_circle_nearly_as_wide_as_the_offset_has_one_region(tmp_path):
    run = read(write_run(tmp_path / "run.fits", FULL, offset=0.5, background=100), radius=0.49)
    assert run.alpha[0] == 1


def test_radius_needs_a_full_enclosure_response_and_overrides_a_cards_cut(tmp_path):
    with pytest.raises(mu.UnfoldError, match=r"point-like.*radius needs"):
        read(write_run(tmp_path / "a.fits", Telescope(None, 0.1, per_decade=5)), radius=0.1)
    path = write_run(tmp_path / "b.fits", FULL)
    with pytest.raises(mu.UnfoldError, match=r"theta2 .* beside radius"):
        read(path, radius=0.2, theta2=0.01)
    card = tmp_path / "card.toml"
    card.write_text('[[observation]]\nformat = "dl3"\nfiles = "b.fits"\ntheta2 = 0.01')
    assert mu.read(card, radius=0.2).origin.cuts["theta2"][0] == pytest.approx(0.04)


def test_msh_15_52_has_gammapys_counts_and_spectrum(reference):
    edges = {"min": 100, "max": 10**4.6, "bins": 26}
    observation = read(reference / "hess-dl3-extended", est_edges=edges, **MSH)
    assert observation.on.sum() == 3154
    assert {round(1 / run.alpha[0]) for run in observation.runs} == {2, 4}
    stack = mu.combine([observation], stack=True)
    fit = mu.forward(stack, "power-law", e0=1400, statistic="poisson")
    assert fit.values["f0"] == pytest.approx(2.852e-12, abs=0.158e-12, rel=0)
    assert fit.values["a"] == pytest.approx(-2.342, abs=0.059)


@pytest.mark.slow
def test_the_mean_response_is_gammapys(reference, gammapy):
    (path,) = (reference / "hess-dl3-extended").glob("*020137*")
    edges = np.geomspace(600, 20000, 6)
    (theirs,) = gammapy_extended([path], MSH["source"], 0.3, 0.4, edges)
    ours = read(path, est_edges=edges, **MSH)
    assert ours.on.tolist() == theirs.counts.data.ravel().tolist()
    assert folded(ours, -2.3) == pytest.approx(gammapy_folded(theirs, -2.3), rel=0.02)


def source_dependent(path, degrees, scatter):
    """Write background alone, at the source and where it is after some turns."""
    (events, gti), random = run_hdus(psf=None, flux=0), np.random.default_rng(1)
    pointing, count = place(events.header["RA_PNT"], events.header["DEC_PNT"]), len(events.data)
    turns = random.choice([0, *degrees], count) * u.deg
    turns += pointing.position_angle(place(*files.SOURCE))
    found = pointing.directional_offset_by(turns, random.normal(0.6, scatter, count) * u.deg)
    events.data["RA"], events.data["DEC"] = found.ra.deg, found.dec.deg
    return write(path, events, gti, *Telescope(None, 0.1, per_decade=5).hdus())


@pytest.mark.parametrize(
    ("degrees", "scatter"), [([180], 0), ([180], 0.02), ([90], 0), ([90, 180, 270], 0)]
)
def test_a_source_dependent_list_gives_its_own_off_positions(tmp_path, degrees, scatter):
    path = source_dependent(tmp_path / "run.fits", degrees, scatter)
    for keys in ({}, {"off_positions": "all"}, {"off_positions": 2}):
        run = mu.read(path, **keys)
        assert run.alpha == pytest.approx(1 / len(degrees)) and abs(run.significance) < 2.5
        assert len(run.warnings) == (2 in keys.values())
    with pytest.raises(mu.UnfoldError, match="no other source can be measured"):
        read(path, source=(files.SOURCE[0] + 0.2, files.SOURCE[1]))
