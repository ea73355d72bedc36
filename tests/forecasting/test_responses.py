"""A response without events: every layout of its background, and CTAO's beside Gammapy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import magic_unfold as mu
from tests.readers.dl3 import files

pytestmark = pytest.mark.filterwarnings("error::magic_unfold.UnfoldWarning")
EDGES = np.geomspace(100, 1e4, 11)
RATE, INDEX, WIDTH = 1e-4, -2.7, 1.5  # per s, MeV and sr at 1 TeV; degrees


def background(order, names=("DETX", "DETY"), unit="s-1 MeV-1 sr-1", bins=20, **more):
    """Return a table whose axes stand in this `order`: E, and T or else X and Y."""
    energy_unit, angle_unit = more.get("energy_unit", "TeV"), more.get("angle_unit", "deg")
    edges = {"E": np.geomspace(0.01, 100, bins + 1), "T": np.linspace(0, 4, 21)}
    edges |= {"X": np.linspace(-3, 3, 31), "Y": np.linspace(-3, 3, more.get("rows", 30) + 1)}
    middles = {k: (x[1:] + x[:-1]) / 2 for k, x in edges.items()}
    middles["E"] = np.sqrt(edges["E"][1:] * edges["E"][:-1])
    grid = dict(zip(order, np.meshgrid(*map(middles.get, order), indexing="ij"), strict=True))
    squared = sum(grid[k] ** 2 for k in order if k != "E")
    rate = RATE * grid["E"] ** INDEX * np.exp(-squared / (2 * WIDTH**2))
    rate = rate * (1 + 0.1 * grid.get("X", 0))  # a gradient, which the mean over directions loses
    columns = {}
    for key in sorted(order):
        name = {"E": "ENERG", "T": "THETA", "X": names[0], "Y": names[1]}[key]
        given, own = (u.TeV, energy_unit) if key == "E" else (u.deg, angle_unit)
        values = (edges[key] * given).to_value(own)
        columns |= {f"{name}_LO": (values[:-1], own), f"{name}_HI": (values[1:], own)}
    values = (rate * u.Unit("s-1 MeV-1 sr-1")).to_value(unit or "s-1 MeV-1 sr-1")
    columns[more.get("column", "BKG")] = values, unit
    return files.table("BKG", columns, HDUCLAS4=more.get("kind", f"BKG_{len(order)}D"))


def in_on_region(radius, offset, seconds):
    per_sr = RATE * 1e6 * np.diff((EDGES / 1e3) ** (INDEX + 1)) / (INDEX + 1)
    return (
        per_sr * np.exp(-(offset**2) / (2 * WIDTH**2)) * np.pi * np.radians(radius) ** 2 * seconds
    )


def source(energy):
    return files.F0 * (energy / 1e3) ** files.INDEX


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    hdus = files.Telescope(psf="king").hdus()
    return files.write(tmp_path_factory.mktemp("response") / "irf.fits", *hdus, background("ET"))


@pytest.mark.parametrize(
    ("order", "layout"),
    [
        ("ET", {"bins": 16}),
        ("TE", {"bins": 16, "unit": "s-1 TeV-1 deg-2", "energy_unit": "GeV"}),
        ("ET", {"unit": None, "kind": None, "column": "BGD"}),
        ("EXY", {}),
        ("XYE", {"unit": "1/(s MeV sr)", "angle_unit": "rad"}),
        ("YXE", {"rows": 24}),
        ("EYX", {"rows": 24, "names": ("FOV_LON", "FOV_LAT")}),
    ],
)
def test_every_layout_of_the_background_gives_its_closed_form(tmp_path, order, layout):
    hdus = files.Telescope(psf="king").hdus()
    path = files.write(tmp_path / "irf.fits", *hdus, background(order, **layout))
    seen = mu.forecast(path, time="2 h", offset=1.2, theta2=0.02, off_positions=5, est_edges=EDGES)
    assert_allclose(seen.observation.on, in_on_region(0.02**0.5, 1.2, 7200), rtol=0.01)
    assert_allclose(seen.observation.off, 5 * seen.observation.on)


def test_a_transposed_square_table_is_refused(tmp_path):
    path = files.write(tmp_path / "irf.fits", *files.Telescope("king").hdus(), background("TE"))
    with pytest.raises(mu.UnfoldError, match="does not fall with energy"):
        mu.forecast(path)


def test_the_signal_of_a_full_enclosure_response(path):
    plan = mu.forecast(path, source, time=3600, offset=0.75, theta2=0.01, est_edges=EDGES)
    expected = files.expected_counts(EDGES, 0.75, 3600, "king", 0.1)
    assert_allclose(plan.observation.excess, expected, rtol=0.02)


def test_a_point_like_response_has_its_own_cut_and_offset(tmp_path):
    def radius(tev):
        return np.where(tev < 1, 0.15, 0.08)

    hdus = files.Telescope(psf=None, rad_max=radius, offsets=files.ONE).hdus()
    both = (
        files.write(tmp_path / "irf.fits", *hdus),
        files.write(tmp_path / "b.fits", background("ET")),
    )
    seen = mu.forecast(both, source, time=3600, est_edges=EDGES).observation
    assert_allclose(seen.excess, files.expected_counts(EDGES, 0.6, 3600), rtol=0.02)
    assert_allclose(seen.off / 3, in_on_region(radius(EDGES[:-1] / 990), 0.6, 3600), rtol=0.01)


def test_a_card_gives_the_response_and_the_forecast(path, tmp_path):
    (card := tmp_path / "plan.toml").write_text(
        f"[[observation]]\nfiles = '{path}'\ntheta2 = 0.01\n"
        "[forecast]\ntime = '2 h'\noffset = 1.0\ncrab = 0.5\n"
    )
    direct = mu.forecast(path, crab=0.5, time=7200, offset=1.0, theta2=0.01)
    assert_allclose(mu.forecast(card).observation.on, direct.observation.on)
    assert mu.forecast(card, source, time=60).spectrum == "the function source"


def test_what_cannot_be_forecast_is_refused_with_a_remedy(path, tmp_path):
    bare = files.write(tmp_path / "bare.fits", *files.Telescope("king").hdus())
    with pytest.raises(mu.UnfoldError, match=r"bare\.fits.*nor a background model. Give"):
        mu.forecast(bare)
    with pytest.raises(mu.UnfoldError, match="outside the response"):
        mu.forecast(path, offset=3)
    with pytest.raises(mu.UnfoldError, match="overlap"):
        mu.forecast(path, offset=0)
    with pytest.raises(mu.UnfoldError, match="no use for a response without events"):
        mu.forecast(path, exclude=[83, 22, 0.3])
    with pytest.raises(mu.UnfoldError, match="offset is for a response without events"):
        mu.forecast(files.write_run(tmp_path / "run.fits"), offset=0.5)
    with pytest.raises(mu.UnfoldError, match="holds no DL3 run"):
        mu.read(path)


def test_ctao_agrees_with_gammapy(reference):
    keys = {"time": "50 h", "offset": 0.5, "theta2": 0.01, "off_positions": 3, "est_edges": EDGES}
    (path,) = reference.glob("ctao-prod5/*.gz")
    found = mu.forecast(path, values={"f0": 1e-12, "a": -2}, **keys).sensitivity
    assert_allclose(found.edges, EDGES)
    assert_allclose(found.background, [2074, 913, 425, 199, 90, 37.6, 17, 7.7, 4.7, 3.1], rtol=0.02)
    gammapy = [5.74, 3.65, 2.47, 2.00, 1.63, 1.41, 1.25, 1.25, 1.45, 1.85]
    assert_allclose(found.e2dnde * 1e13, gammapy, rtol=0.02)
    plan = mu.forecast(path, values={"f0": 1e-12, "a": -2.3, "ecut": "5 TeV"}, **keys)
    assert_allclose([plan.excess, plan.significance], [3584, 43.2], rtol=0.01)
    assert_allclose(list(plan.result.forward.errors.values()), [7.3e-14, 0.049, 1150], rtol=0.03)


def test_the_model_of_hess_gives_about_the_off_events_of_its_run(reference, tmp_path):
    (run,) = reference.glob("hess-dl3/*023523*")
    with fits.open(run) as hdus:
        path = files.write(tmp_path / "irf.fits", *(hdu.copy() for hdu in hdus[3:]))
    keys = {"theta2": 0.09, "off_positions": 3}
    seen = mu.read(run, **keys)
    plan = mu.forecast(path, time=seen.effective_time, offset=0.5, **keys)
    counted = seen.off[seen.usable].sum()
    assert plan.observation.off.sum() == pytest.approx(counted, abs=3 * counted**0.5)
