import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.readers.points.table import read_flux_points

LOW, HIGH = np.array([1, 3, 10.0]) * u.GeV, np.array([3, 10, 30.0]) * u.GeV
CENTRE = np.sqrt(LOW * HIGH)
SED = 4e-11 * u.erg / u.cm**2 / u.s  # of a spectrum that falls as E⁻²
DNDE = (SED / CENTRE**2).to_value("TeV-1 cm-2 s-1")
VALUES = {
    "dnde": (SED / CENTRE**2).to("MeV-1 m-2 s-1"),
    "e2dnde": SED * np.ones(3),
    "flux": (SED * (1 / LOW - 1 / HIGH)).to("1e-9 cm-2 s-1"),
    "eflux": (SED * np.log(HIGH / LOW)).to("MeV cm-2 s-1"),
}


def table(kind="e2dnde", **columns):
    value = VALUES[kind]
    made = {"e_min": LOW.to("MeV"), "e_max": HIGH.to("TeV"), kind: value}
    made |= {f"{kind}_errn": 0.1 * value, f"{kind}_errp": 0.2 * value}
    made |= {f"{kind}_ul": value * [np.nan, np.nan, 3], "is_ul": [False, False, True]} | columns
    return QTable({k: v for k, v in made.items() if v is not None}, meta={"UL_CONF": 0.9})


@pytest.mark.parametrize("ending", [None, "ecsv", "fits", "fits.gz"])
@pytest.mark.parametrize("kind", VALUES)
def test_every_quantity_gives_the_same_spectrum(tmp_path, kind, ending):
    source = table(kind)
    if ending:
        source.write(tmp_path / f"LAT.{ending}")
        source = tmp_path / f"LAT.{ending}"
    points = read_flux_points(source)
    assert_allclose(points.energy, CENTRE.value)
    found = np.array([points.value, points.error_low, points.error_high]) * points.to_dnde
    assert_allclose(found, np.outer([1, 0.1, 0.2], DNDE))
    assert_allclose(points.upper_limit * points.to_dnde, DNDE * [np.inf, np.inf, 3])
    assert_array_equal(points.is_limit, [False, False, True])
    assert (points.confidence, points.name) == (0.9, "LAT" if ending else "")


def test_without_flags_a_limit_stands_where_the_value_is_absent_or_weak():
    weak = table(is_ul=None, e2dnde_ul=SED * [2, 2, 2], e2dnde_errn=SED * [0.1, 0.6, 0.1])
    masked = Table(weak, masked=True)
    masked["e2dnde"].mask[2] = True
    assert_array_equal(read_flux_points(masked).is_limit, [False, True, True])
    weak["ts"] = [3.0, 9.0, 25.0]
    assert_array_equal(read_flux_points(weak).is_limit, [True, False, False])


def test_a_norm_is_multiplied_by_its_reference():
    made = QTable({"e_ref": CENTRE, "ref_dnde": VALUES["dnde"], "norm": [1, 2, 3.0]})
    made["norm_err"], made.meta["SED_TYPE"] = [0.5] * 3, "likelihood"
    points = read_flux_points(made)
    assert_allclose([points.value, points.error_high], [DNDE * [1, 2, 3], DNDE / 2])


@pytest.mark.parametrize("ending", ["ecsv", "fits"])
def test_our_own_tables_come_back_with_their_covariance(result, tmp_path, ending):
    spectrum = result.spectrum
    mu.save(spectrum, tmp_path / f"points.{ending}")
    points = read_flux_points(tmp_path / f"points.{ending}")
    scale = points.value / spectrum.flux
    assert_allclose(points.covariance, spectrum.covariance * np.outer(scale, scale))
    assert_array_equal(points.is_limit, spectrum.is_limit)


def test_the_covariance_follows_removed_rows_but_not_changed_errors(result, tmp_path):
    path = tmp_path / "points.ecsv"
    mu.save(result.spectrum, path)
    whole, edited = read_flux_points(path), Table.read(path)[[3, 1]]
    edited.write(path, overwrite=True)
    assert_array_equal(read_flux_points(path).covariance, whole.covariance[np.ix_([3, 1], [3, 1])])
    edited["dnde_err"] *= 2
    edited.write(path, overwrite=True)
    with pytest.raises(mu.UnfoldError, match=r"points_covariance.ecsv: .*does not match"):
        read_flux_points(path)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"e2dnde": np.ones(3)}, "column e2dnde: has no unit"),
        ({"e2dnde": VALUES["flux"]}, "column e2dnde: the unit"),
        ({"e2dnde": SED * np.ones((3, 2))}, "in each row"),
        ({"e2dnde": None, "e2dnde_ul": None}, "none of the columns"),
        ({"e2dnde_errn": -SED * np.ones(3)}, "negative errors"),
        ({"e2dnde_ul": None}, "no limits"),
        ({"e_min": None}, "positive e_ref"),
        ({"e_min": HIGH * 2}, "e_min < e_max"),
        ({"e_ref": CENTRE.value * u.TeV}, "outside"),
        ({"is_ul": ["no", "no", "maybe"]}, "is_ul"),
    ],
)
def test_what_cannot_be_interpreted_is_refused(tmp_path, columns, message):
    table(**columns).write(tmp_path / "bad.ecsv")
    with pytest.raises(mu.UnfoldError, match=f"bad.ecsv: .*{message}"):
        read_flux_points(tmp_path / "bad.ecsv")


@pytest.mark.parametrize("kind", ["likelihood", *VALUES])
def test_tables_that_gammapy_writes(result, tmp_path, gammapy, kind):
    from gammapy.estimators import FluxPoints

    ours = result.spectrum.to_table()
    FluxPoints.from_table(ours).write(tmp_path / "theirs.fits", sed_type=kind)
    points = read_flux_points(tmp_path / "theirs.fits")
    assert_allclose(points.value * points.to_dnde, ours["dnde"], 1e-5)
    assert_allclose(points.error_high * points.to_dnde, ours["dnde_errp"], 1e-5)
    assert_array_equal(points.is_limit, ours["is_ul"])
