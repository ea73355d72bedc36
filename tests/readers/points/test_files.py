"""Flux points in the files that people have: ours, a paper's, Fermipy's and Gammapy's."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import magic_unfold as mu
from magic_unfold.readers.points.table import read_flux_points
from tests.toys import PROJECT, Toy, crab

DNDE = "TeV-1 cm-2 s-1"
ENERGY = np.array([0.2, 0.5, 1, 3])  # TeV
VALUE, ERROR = np.array([1.6e-9, 1.9e-10, 3.1e-11, 2.1e-12]), np.array([2e-10, 1e-11, 2e-12, 4e-13])


def written(folder, text):
    (folder / "paper.csv").write_text(text, encoding="utf-8")
    return folder / "paper.csv"


def published(**more):
    columns = {"dnde": VALUE} | (more or {"dnde_err": ERROR})
    return Table({"e_ref": ENERGY} | columns, units={"e_ref": "TeV"} | dict.fromkeys(columns, DNDE))


@pytest.fixture(scope="module", params=["plain", "nuisances"])
def spectrum(request):
    if request.param == "plain":
        return mu.unfold(Toy().draw(1), "tikhonov")
    nuisance, table = {"area": 0.2, "energy_scale": 0.1}, ([10, 1e3, 1e5], [1, 0.5, 0.1])
    return mu.unfold(Toy().draw(2), nuisance=nuisance, attenuation=table).intrinsic


@pytest.mark.parametrize("ending", ["ecsv", "fits", "csv"])
def test_our_tables_are_fitted_as_their_spectrum_is(spectrum, tmp_path, ending):
    mu.save(replace(spectrum, name="Crab; run #3"), path := tmp_path / f"points.{ending}")
    for resolution in (True, False):
        fit, right = (mu.fit_points(each, resolution=resolution) for each in (path, spectrum))
        assert (fit.e0, fit.ndf, fit.warnings) == (right.e0, right.ndf, right.warnings)
        assert fit.values == pytest.approx(right.values, rel=1e-4, abs=0)
        assert fit.errors == pytest.approx(right.errors, rel=1e-3, abs=0)
    found, right = (mu.compare_model(each, crab) for each in (path, spectrum))
    assert (found.chi2, found.ndf) == (pytest.approx(right.chi2, rel=1e-5), right.ndf)


def test_our_table_stands_for_its_counts_in_a_forward_fit(tmp_path):
    first, second = Toy(hours=20).draw(1), Toy(hours=1).draw(2)
    mu.save(mu.unfold(first, "tikhonov", nuisance={"area": 0.2}), tmp_path / "first.csv")
    fit = mu.forward(second, e0=500, points=tmp_path / "first.csv")
    joint, alone = (mu.forward(x, e0=500) for x in (mu.combine([first, second]), second))
    assert list(fit.nuisance) == ["area[table 1]"]
    assert abs(fit.values["a"] - joint.values["a"]) < 0.5 * joint.errors["a"]
    assert fit.errors["a"] == pytest.approx(joint.errors["a"], rel=0.1)
    assert 0.6 < fit.errors["f0"] / alone.errors["f0"] < 1  # the table's level is uncertain
    mu.save(fit, tmp_path / "fit.json")
    assert mu.load(tmp_path / "fit.json").outside_points[0].smearing.shifts["area"].width == 0.2


def test_a_csv_without_its_covariance_or_with_another_says_so(tmp_path):
    mu.save(mu.unfold(Toy().draw(1)), tmp_path / "points.csv")
    (tmp_path / "points_covariance.ecsv").unlink()
    assert "without their covariance" in mu.fit_points(tmp_path / "points.csv").warnings[0]
    mu.save(mu.unfold(Toy().draw(2)), tmp_path / "points.ecsv")
    with pytest.raises(mu.UnfoldError, match="does not match"):
        mu.fit_points(tmp_path / "points.csv")


def test_a_published_table_is_fitted_by_least_squares():
    def model(energy, f0, a):
        return f0 * 1e-11 * energy**a

    right, covariance = curve_fit(model, ENERGY, VALUE, [3, -2.5], ERROR, absolute_sigma=True)
    ends = published(dnde_min=VALUE - ERROR, dnde_max=VALUE + ERROR)
    for table in (published(), ends, [published()[:2], ends[2:]]):
        fit = mu.fit_points(table, "power-law", "1 TeV")
        assert_allclose(list(fit.values.values()), right * [1e-11, 1], 1e-3)
        # HESSE takes the observed curvature, and curve_fit the expected one.
        assert_allclose(list(fit.errors.values()), covariance.diagonal() ** 0.5 * [1e-11, 1], 0.03)
        assert (fit.ndf, fit.valid, fit.warnings) == (2, True, ())
        found = mu.compare_model(table, fit)
        assert_allclose(found.expected, model(ENERGY, *right), 1e-3)
        assert (found.chi2, found.ndf) == (pytest.approx(fit.stat), 4)
    assert "power-law" in str(fit)


def test_the_ends_of_error_bars_keep_their_sides():
    points = read_flux_points(published(dnde_min=0.9 * VALUE, dnde_max=1.3 * VALUE))
    assert_allclose([points.error_low, points.error_high], [0.1 * VALUE, 0.3 * VALUE])
    with pytest.raises(mu.UnfoldError, match="ends of the error bar"):
        read_flux_points(published(dnde_min=ERROR, dnde_max=ERROR))


@pytest.mark.parametrize(
    "text",
    [
        f"e_ref [TeV],dnde [{DNDE}],dnde_err,dnde_ul\n1,3e-11,2e-12,\n2,,,5e-12\n",
        "Table 2\nEnergy (GeV);dN/dE (1/(cm2 s TeV));Error\n1000;3,0E-11;2,0E-12\n2000;<5E-12;-\n",
        "E [TeV]\tFlux [10^-12 cm^-2 s^-1 TeV^-1]\tnote\n1\t30 ± 2\tgood\n2\t< 5\n",
        "E/TeV  dF/dE [ph/m2/s/TeV]\n1  3e-7 +/- 2e-8\n2  <5e-8\n",
        "ENERGY [TEV],DN/DE [TEV-1 CM-2 S-1],ERROR\n1,3E-11,2E-12\n2,<5E-12,\n",
        f"E,dnde\nTeV,{DNDE}\n1,(3.0 ± 0.2)×10⁻¹¹\n2,<5 x 10^{{-12}}\n",
        "E [TeV],E² dN/dE [1e-12 TeV/cm2/s],err-,err+,UL,is_ul\n1,30,2,2,nan,no\n2,4,8,8,20,yes\n",
    ],
)
def test_tables_typed_from_a_paper(tmp_path, text):
    points = read_flux_points(written(tmp_path, "# UL_CONF = 99%\n" + text))
    assert_allclose(points.energy, [1000, 2000])
    found = points.value[0], points.error_low[0], points.error_high[0], points.upper_limit[1]
    assert_allclose(found, [3e-11, 2e-12, 2e-12, 5e-12])
    assert (points.is_limit.tolist(), points.confidence) == ([False, True], 0.99)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,3e-11,2e-12\n2,5e-12,1e-12\n", "no line of headings"),
        (f"E,dnde [{DNDE}],err\n1,3e-11,2e-12\n", "column E: has no unit"),
        (f"E [TeV],dnde [{DNDE}],err [m]\n1,3e-11,20\n", "column err: the unit"),
        (f"E [TeV],dnde [{DNDE}]\n1,3 ± 0.2e-11\n", "line 2.*not a number"),
        (f"E [TeV],dnde [{DNDE}],err\n1,3e-11,2e-12\n2,5e-l2,1e-12\n", "line 3.*not a number"),
        (f"E [TeV],error,dnde [{DNDE}]\n1,0.1,3e-11\n", "not the flux's error"),
        (f"E [TeV],dnde [{DNDE}],err,error\n1,3e-11,2e-12,1e-12\n", "two columns"),
        (f"E [TeV] dnde [{DNDE}] err ul\n1 3e-11 2e-12 4e-11\n2 5e-12\n", "line 3 has 2 values"),
        (
            "e_min [TeV],e_max [TeV],flux [erg/cm2/s],err\n1,2,3e-11,2e-12\n",
            "flux: .*'e2dnde'} or 'eflux'",
        ),
        ("MJD,flux [cm-2 s-1],error\n53945.9,3e-10,1e-11\n53946.9,2e-10,1e-11\n", "light curve"),
    ],
)
def test_what_a_typed_table_leaves_open_is_refused(tmp_path, text, message):
    with pytest.raises(mu.UnfoldError, match=f"paper.csv: .*{message}"):
        mu.fit_points(written(tmp_path, text))


def test_rows_that_say_nothing_are_mentioned(tmp_path):
    text = f"E [TeV],dnde [{DNDE}],err,bound\n1,3e-11,2e-12\n2,5e-12,1e-12\n4,,,1e-12\n"
    column, rows = mu.fit_points(written(tmp_path, text), "power-law").warnings
    assert "not read: 'bound'" in column and "1 of the rows" in rows


def test_fermipys_file_has_a_model_behind_its_points(tmp_path):
    """The extensions and keywords are those of ``_make_sed_fits`` in Fermipy 1.2."""
    points, curve = published(), published()
    points.meta = {"UL_CONF": 0.95, "CONFIG": json.dumps({"ul_confidence": 0.99}), "SRCNAME": "M87"}
    curve.rename_column("e_ref", "energy")
    parameters = Table({"name": ["norm", "index"], "covariance": np.eye(2)})
    tables = {"SED": points, "MODEL_FLUX": curve, "PARAMS": parameters}
    hdus = [fits.BinTableHDU(table, name=name) for name, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "sed.fits")
    found = read_flux_points(tmp_path / "sed.fits")
    assert_allclose(found.value, VALUE)
    assert (found.name, found.covariance, found.confidence) == ("M87", None, 0.99)


def test_a_catalogues_band_is_fitted_by_its_flux():
    low, high = np.array([1e-3, 1e-2]), np.array([1e-2, 0.1])  # TeV, of 1e-13 E⁻³
    table = Table({"e_min": low, "e_max": high}, units={"e_min": "TeV", "e_max": "TeV"})
    for end, share in (("", 1e-13), ("_err", 1e-14)):
        mean = share * (1 / low - 1 / high) / np.log(10)
        table["e2dnde" + end] = Table.Column(mean, unit="TeV cm-2 s-1")
        table["flux" + end] = Table.Column(share * (low**-2 - high**-2) / 2, unit="cm-2 s-1")
    fit = mu.fit_points(table, "power-law", "1 TeV")
    assert fit.values == pytest.approx({"f0": 1e-13, "a": -3}, rel=5e-3, abs=0)


@pytest.mark.parametrize("sigmas", [2, 1.96, 1.645, 2.5758])
def test_gammapys_limits_keep_their_sigmas(tmp_path, gammapy, sigmas):
    from gammapy.estimators import FluxPoints

    theirs = FluxPoints.from_table(published(dnde_err=ERROR, dnde_ul=2 * VALUE), sed_type="dnde")
    theirs.meta["n_sigma_ul"] = round(sigmas, 3)
    theirs.write(tmp_path / "theirs.fits")
    catalogue = published()
    catalogue.meta["n_sigma_ul"] = round(sigmas, 3)
    for each in (tmp_path / "theirs.fits", catalogue):
        assert read_flux_points(each).limit_sigmas == pytest.approx(sigmas, abs=1e-3)


@pytest.mark.parametrize(("level", "sigmas"), [(0.9, 1.282), (0.95, 1.645), (0.999, 3.090)])
def test_round_levels_are_one_sided(level, sigmas):
    table = published()
    table.meta["UL_CONF"] = level
    assert read_flux_points(table).limit_sigmas == pytest.approx(sigmas, abs=1e-3)


@pytest.mark.parametrize("ending", ["ecsv", "fits"])
def test_a_light_curve_is_refused_as_one_and_load_says_what_a_table_is(tmp_path, ending):
    curve = mu.load(PROJECT / "tests/formats/format_2/light_curve.json")
    mu.save(curve, tmp_path / f"curve.{ending}")
    with pytest.raises(mu.UnfoldError, match="is a light curve"):
        mu.fit_points(tmp_path / f"curve.{ending}")
    with pytest.raises(mu.UnfoldError, match="load opens only saved"):
        mu.load(tmp_path / f"curve.{ending}")
    dated = published()
    dated["mjd"] = [53945.0, 53946, 53947, 53948]
    dated.write(tmp_path / f"points.{ending}")
    with pytest.raises(mu.UnfoldError, match=r"is a table of flux points.*fit_points"):
        mu.load(tmp_path / f"points.{ending}")
