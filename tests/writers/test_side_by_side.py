import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.workflow.save import write_folder
from tests.readers.dl3 import files

NAMES = ["=1+1", "#2", "[HB89] 50%_a", "η Car", "two\nlines"]


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    path = files.write_run(tmp_path_factory.mktemp("empty") / "run.fits", flux=0)
    return mu.run(path, above=300, name="nothing")


def printed(cell):
    return float(re.match(r"\$[(< ]+([\d.]+).*?10\^\{(-\d+)\}.*", cell).expand(r"\1e\2"))


def latex_rows(path):
    lines = path.read_text("ascii").splitlines()
    return [
        line.strip().removesuffix(r" \\").split(" & ")
        for line in lines
        if " & " in line and line[0] != "%"
    ]


def test_results_fits_and_fluxes_stand_side_by_side(result, empty):
    fit, flux = result.models["power-law"], empty.integral_flux
    table = mu.to_table({"bright": result, "none": empty, "fit": fit, "flux": flux})
    assert list(table["name"]) == ["bright", "none", "fit", "flux"]
    assert table["detected"].tolist() == [True, False, None, False]
    assert table["is_limit"].tolist() == [False, True, None, True]
    limits = [result.integral_flux.upper_limit, flux.upper_limit, np.nan, flux.upper_limit]
    assert_allclose(table["upper_limit"].quantity.to_value("cm-2 s-1"), limits)
    quoted = result.models[result.recommended]
    assert_allclose(table["a"], [quoted.values["a"], np.nan, fit.values["a"], np.nan])
    assert table["f0_err"].quantity[2].to_value("TeV-1 cm-2 s-1") == fit.errors["f0"]
    assert table["li_ma"][1] == empty.observation.significance
    assert table["e_min"].quantity[1].to_value("GeV") == 300
    assert list(mu.to_table([empty, flux])["name"]) == ["nothing"] * 2


def test_a_parameter_cannot_take_the_place_of_a_column(toy, result):
    def model(energy, flux=3e-11, a=-2.5):
        return flux * (energy / 1000) ** a

    fit = mu.forward(toy.draw(1), model)
    table = mu.to_table([result.integral_flux, fit])
    assert_allclose(table["flux"], [result.integral_flux.flux, np.nan])
    assert_allclose(table["fit_flux"], [np.nan, fit.values["flux"]])


@pytest.mark.parametrize("values", [[], "out", [1.0]])
def test_anything_else_is_refused(values):
    with pytest.raises(mu.UnfoldError, match="table"):
        mu.to_table(values)


def test_names_stay_text_in_every_format(empty, tmp_path):
    flux = empty.integral_flux
    for ending in ("ecsv", "fits", "csv", "tex"):
        mu.save(dict.fromkeys(NAMES, flux), tmp_path / f"t.{ending}")
    plain = [name.replace("\n", " ") for name in NAMES]
    ecsv, fits = (Table.read(tmp_path / f"t.{ending}") for ending in ("ecsv", "fits"))
    assert list(ecsv["name"]) == plain
    assert list(fits["name"]) == [name.replace("η", r"\u03b7") for name in plain]
    for table in (ecsv, fits):
        assert_allclose(table["upper_limit"].quantity.to_value("cm-2 s-1"), flux.upper_limit)
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text("utf-8").splitlines()))
    assert [row["name"] for row in rows] == ["'=1+1", *plain[1:]]
    assert_allclose(float(rows[0]["upper_limit [cm-2 s-1]"]), flux.upper_limit, 1e-6)
    names = [row[0] for row in latex_rows(tmp_path / "t.tex")[2:]]
    assert names == ["=1+1", r"\#2", r"{}[HB89] 50\%\_a", r"$\eta$ Car", "two lines"]


def test_the_caption_says_what_each_limit_assumes(empty, tmp_path):
    hard = mu.integral_flux(empty.observation, (1000, None), -2.0)
    mu.save(
        {"one": empty.integral_flux, "two": empty.integral_flux, "hard": hard}, tmp_path / "t.tex"
    )
    source = (tmp_path / "t.tex").read_text()
    assert re.search(r"Limits of hard are for .* -2(\.0)?\.\n.*the others are for .* -2.6", source)
    *_, energies, limit = latex_rows(tmp_path / "t.tex")[-1]
    assert energies.startswith("1000--") and 1 <= printed(limit) / hard.upper_limit < 1.1


def test_a_long_table_is_broken_into_pages_and_marks_its_doubts(result, tmp_path):
    fits = [result.forward] * 69 + [replace(result.forward, valid=False, name="bad")]
    mu.save(fits, tmp_path / "t.tex")
    source = (tmp_path / "t.tex").read_text()
    assert source.count(r"\begin{table}") == 3
    assert source.count(r"bad$^\dagger$") == 1 and "% Warning: bad: The fit is not valid" in source


def test_the_folder_has_the_limit_of_an_undetected_source(result, empty, tmp_path):
    for each in (result, empty):
        write_folder(each, tmp_path, plots=False)
    limit = empty.integral_flux.upper_limit
    assert Table.read(tmp_path / "integral_flux.ecsv")["upper_limit"][0] == limit
    assert 1 <= printed(latex_rows(tmp_path / "integral_flux.tex")[-1][-1]) / limit < 1.1
    assert not list(tmp_path.glob("method_fits.*"))  # those of the source before are gone


def test_the_folder_has_the_parameters_of_each_method(toy, tmp_path):
    result = mu.run(toy.draw(1), tmp_path, plots=False, model="log-parabola", fixed={"b": -0.2})
    table = Table.read(tmp_path / "method_fits.ecsv")
    assert list(table["name"]) == ["forward fit", *result.methods]
    fits = [result.forward] + [
        mu.fit_points(each, e0=result.forward.e0, fixed={"b": -0.2}, resolution=False)
        for each in result.methods.values()
    ]
    assert_allclose(table["a"], [fit.values["a"] for fit in fits], 1e-4)
    assert_allclose(table["f0_err"], [fit.errors["f0"] for fit in fits], 1e-3)
    assert (tmp_path / "method_fits.tex").read_text().count("(fixed)") == len(fits)


def test_a_light_curve_has_a_latex_table(tmp_path):
    runs = [files.write_run(tmp_path / f"{n}.fits", number=n, flux=3 - n) for n in (2, 3)]
    curve = mu.light_curve(runs, by="run", name="A & B")
    mu.save(curve, tmp_path / "curve.tex")
    assert r"light curve of A \& B" in (tmp_path / "curve.tex").read_text()
    bright, faint = latex_rows(tmp_path / "curve.tex")[-2:]
    assert_allclose(float(faint[0].strip("$")), curve.time_min[1], 0, 1e-3)
    assert_allclose(printed(bright[3]), curve.flux[0], 0.02)
    assert "<" in faint[3] and 1 <= printed(faint[3]) / curve.upper_limit[1] < 1.1
