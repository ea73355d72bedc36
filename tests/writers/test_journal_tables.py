import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.core.statistics import total_shifts
from magic_unfold.writers import latex
from tests.toys import Toy


def csv_rows(value, folder):
    mu.save(value, folder / "points.csv")
    with (folder / "points.csv").open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_csv_has_the_points_and_their_sed(result, tmp_path):
    rows, spectrum = csv_rows(result, tmp_path), result.spectrum

    def column(heading):
        return np.array([float(row[heading]) for row in rows])

    squared = (column("energy [GeV]") / 1000) ** 2
    assert_allclose(column("dnde [TeV-1 cm-2 s-1]"), spectrum.flux, 1e-5)
    assert_allclose(column("e2dnde [TeV cm-2 s-1]"), spectrum.flux * squared, 1e-4)
    assert_allclose(column("e2dnde_ul [TeV cm-2 s-1]"), spectrum.upper_limit * squared, 1e-4)
    assert_allclose(column("dnde_errn [TeV-1 cm-2 s-1]"), spectrum.flux - spectrum.flux_low, 1e-5)
    # An area 10% smaller raises the flux by a ninth.
    assert_allclose(column("dnde_sysp [TeV-1 cm-2 s-1]")[1:5], spectrum.flux[1:5] / 9, 0.02)
    assert_allclose(column("is_ul"), spectrum.is_limit)


@pytest.mark.parametrize("name", ["=1+1", " +SUM(A1)", "-2", "@a", "\t=A1", '\n=a,"b"'])
def test_a_name_is_no_spreadsheet_formula(result, tmp_path, name):
    rows = csv_rows(replace(result.spectrum, name=name), tmp_path)
    assert {row["name"] for row in rows} == {"'" + name.strip()}


def test_systematics_add_in_quadrature_on_each_side():
    assert_allclose(total_shifts([[[-3], [5]], [[12], [-4]], [[0], [0]]]), [[5], [13]])
    assert_allclose(total_shifts([[[1], [2]]]), [[0], [2]])


@pytest.mark.parametrize(
    ("value", "errors", "written"),
    [
        (1.23456e-9, [(2.34e-11, 2.34e-11)], r"(1.235 \pm 0.023) \times 10^{-9}"),
        (4.721e-12, [(8.5e-13, 1.04e-12)], r"(4.72\,{}^{+1.04}_{-0.85}) \times 10^{-12}"),
        (9.996e-10, [(9.97e-11, 9.97e-11)], r"(1.00 \pm 0.10) \times 10^{-9}"),
        (3e-10, [(2e-11, 2e-11), (5e-11, 5e-11)], r"(3.00 \pm 0.20 \pm 0.50) \times 10^{-10}"),
        (2e-12, [(3e-11, np.inf)], r"(0.2\,{}^{+\infty}_{-3.0}) \times 10^{-11}"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, errors, written):
    assert latex.measurement(value, np.array(errors)) == f"${written}$"


def test_a_limit_is_rounded_up():
    assert latex.upper_limit(1.21e-12) == r"$< 1.3 \times 10^{-12}$"
    assert latex.upper_limit(1.2e-12) == r"$< 1.2 \times 10^{-12}$"
    assert latex.upper_limit(9.93e-12) == r"$< 1.0 \times 10^{-11}$"
    assert latex.upper_limit(np.inf) == r"\ldots"


def test_the_latex_table_has_a_row_for_each_point_and_names_as_text(result, tmp_path):
    name = "\\input{x}_50% & $γ$\né"
    spectrum = replace(result.spectrum, name=name, warnings=("one\n\\two",))
    mu.save(spectrum, tmp_path / "points.tex")
    source = (tmp_path / "points.tex").read_text("ascii")
    assert r"of \textbackslash{}input\{x\}\_50\% \& \$$\gamma$\$ \'{e}, by" in source
    assert "\n% Warning: one?\\two\n" in source
    rows = [line.split(" & ") for line in source.splitlines() if re.match(r"  [\d.]+--", line)]
    assert ["<" in row[3] for row in rows] == list(spectrum.is_limit)
    sed = np.where(spectrum.is_limit, spectrum.upper_limit, spectrum.flux) * spectrum.energy**2
    printed = [re.match(r"\$[(< ]+([\d.]+).*10\^\{(-\d+)", row[3]).expand(r"\1e\2") for row in rows]
    assert_allclose(np.array(printed, float), sed / 1e6, 0.1)


def test_the_caption_says_what_the_errors_hold(toy, tmp_path):
    def caption(observation, **settings):
        mu.save(mu.unfold(observation, **settings), tmp_path / "points.tex")
        return (tmp_path / "points.tex").read_text()

    assert "Errors are statistical" in caption(toy.draw(1))
    for method in ("likelihood", "tikhonov"):
        total = caption(toy.draw(1), method=method, nuisance={"area": 0.2})
        assert "statistical" not in total
        assert "nuisance parameters are included" in total
    assert "Errors" not in caption(Toy(lambda e: 0 * e).draw(1))


def test_a_folder_has_the_tables_and_the_pdf_and_keeps_no_stale_one(result, tmp_path):
    for name in ("result.json", "sed.pdf", "flux_points_intrinsic.tex"):
        (tmp_path / name).write_text("from an earlier analysis")
    mu.run(result.observation, tmp_path, plots=False, methods=[])
    assert {"flux_points.csv", "flux_points.tex"} <= {each.name for each in tmp_path.iterdir()}
    assert not list(tmp_path.glob("*intrinsic*")) + list(tmp_path.glob("*.pdf"))
    mu.save(result, tmp_path / "sed.pdf")
    assert re.match(b"%PDF.*magic-unfold format", (tmp_path / "sed.pdf").read_bytes(), re.S)
