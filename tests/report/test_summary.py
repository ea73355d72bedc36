import re
from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.core.results.lazy import known
from magic_unfold.observation.titles import title
from magic_unfold.report.diagnostics import diagnostics
from magic_unfold.report.page import report_page
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


def said(value):
    return " ".join(repr(value).split())


@pytest.fixture(scope="module")
def crab(toy):
    return mu.compare(toy.draw(1, name="Crab"), methods=["tikhonov"])


def test_the_answer_comes_first_and_fits_one_screen(crab):
    order = ["detected", "Recommended model", "Integral flux", "Flux points", "Verdict"]
    page = report_page(crab)
    for text, words in ((repr(crab), order), (page, [*order, "<h2>Diagnostics"])):
        places = [text.index(each) for each in words]
        assert places == sorted(places)
    assert not re.search("paper|Tr [RTK]", page)
    lines = repr(crab).splitlines()
    assert lines[0] == f"Crab: detected, {crab.observation.significance:.1f} sigma (Li & Ma)"
    assert len(lines) < 50
    assert max(map(len, lines)) <= 100
    assert "tikhonov" not in repr(crab)


def test_beside_an_intrinsic_model_the_integral_flux_is_called_uncorrected(crab, result):
    assert "not corrected for absorption" in said(result)
    assert "absorption" not in said(crab)


def test_the_integral_flux_has_its_systematics_beside_it(result):
    assert "Systematics, for a shift down / up: area +11% / -9%." in said(result.integral_flux)


def test_the_report_explains_the_columns_of_errors(result):
    page = report_page(result)
    assert page.count("MC error: ") == page.count("spread: ") == 1


def test_a_fitted_value_keeps_its_last_zeros(crab):
    fit = crab.forward
    assert " a -2.300 +- " in said(replace(fit, values=fit.values | {"a": -2.3}))


def test_a_peak_outside_the_data_is_called_an_extrapolation():
    def peaked(at):
        dnde = lambda e: 3e-11 * (e / 1000) ** -2 * 10 ** (-0.3 * np.log10(e / at) ** 2)  # noqa: E731
        return said(mu.compare(Toy(dnde, 50).expected(), methods=[]))

    assert re.search(r"peaks at (49|50)\d \+- [\d.]+ GeV\.", peaked(500))
    assert "below the data: an extrapolation" in peaked(15)


def test_odd_significances_are_explained_only_where_they_occur(crab):
    def with_sigmas(changes):
        spectrum = crab.spectrum
        sigmas = np.zeros(len(spectrum.flux))
        sigmas[:3] = 10
        sigmas[list(changes)] = list(changes.values())
        deferred = replace(spectrum.deferred, significance=known(sigmas))
        return said(replace(spectrum, deferred=deferred))

    assert not re.search("but only|despite", with_sigmas({}))
    assert "but only 2.3 sigma" in with_sigmas({3: 2.3})
    assert "despite" not in with_sigmas({3: 2.3})
    assert "is a limit despite 2.8 sigma" in with_sigmas({7: 2.8})


@pytest.mark.parametrize("settings", [{}, {"model": "power-law"}])
def test_no_source_shows_limits_and_no_fit(settings):
    result = mu.compare(Toy(lambda e: 0 * e).draw(2), **settings)
    assert not result.warnings
    for text in (said(result), report_page(result)):
        assert all(x in text for x in ("not detected", "index -2.6", "95% confidence", "Rolke"))
        assert not re.search(r"\bf0\b|Warnings|tikhonov|- error", text)
    assert not any("unfolded" in each.caption for each in diagnostics(result))


def test_verbose_has_the_rest_and_numbers_come_before_files(toy, tmp_path, capsys):
    mu.save(toy.draw(1), tmp_path / "a.root")
    arguments = ["run", str(tmp_path / "a.root"), "--no-plots", "--methods", "bertero", "-o"]
    assert main([*arguments, str(tmp_path / "a.root")]) == 2  # which cannot be written
    brief = capsys.readouterr().out
    assert main([*arguments, str(tmp_path), "--verbose", "--name", "Mrk 421"]) == 0
    whole = capsys.readouterr().out
    assert "Verdict" in brief
    assert whole.startswith("Mrk 421: detected")
    rest = ("usable measured bins", "bertero", "Other model")
    assert not any(each in brief for each in rest)
    for text in (whole, (tmp_path / "report.html").read_text().replace('"bertero"', "")):
        assert sorted(rest, key=text.index) == list(rest)


@pytest.mark.parametrize(
    ("names", "sources", "files", "expected"),
    [
        (["pha_1"], ["Crab"], ["pha_1.fits"], "Crab"),
        (["HESS run 7"], ["Crab"], ["x.fits.gz"], "Crab"),
        (["my choice"], ["Crab"], ["x.root"], "my choice"),
        (["a", "b"], ["CrabNebula", "Crab Nebula"], ["a.fits", "b.fits"], "Crab Nebula"),
        (list("abcd"), [""] * 4, list("abcd"), ""),
        (["Output_fold"], [""], ["Output_fold.root"], ""),
        (["pha_1", "pha_2"], ["", ""], ["pha_1.fits", "pha_2.fits"], ""),
        (["m87"], [""], ["m87.root"], "m87"),
    ],
)
def test_the_title(toy, names, sources, files, expected):
    runs = []
    for seed, (name, source, file) in enumerate(zip(names, sources, files, strict=True)):
        run = replace(toy.draw(seed), name=name, source_name=source, instrument="MAGIC")
        runs.append(replace(run, origin=replace(run.origin, files=(f"/data/night/{file}",))))
    assert title(mu.combine(runs)) == expected


def test_a_bright_source_has_one_significance(crab):
    before_the_points = said(crab).partition("Flux points")[0]
    assert len(re.findall(r"\d\.\d sigma", before_the_points)) == 1


def test_the_headline_has_the_significance_that_decided():
    result = mu.compare(Toy(lambda e: 1e-12 * (e / 1000) ** -1.8, 8).expected(), methods=[])
    assert f"is detected, {result.significance:.1f} sigma (likelihood)" in said(result)
    assert f"one sum give {result.observation.significance:.1f} sigma (Li & Ma), but" in said(
        result
    )
    hint = said(replace(result, significance=4.5))
    assert "not detected" in hint and "background is large, and finds 4.5 sigma" in hint


def test_a_failed_check_is_told_before_any_flux(crab):
    failed = replace(crab, failed_checks={"position": "far"}, objections=("far", "wide"))
    for text in (said(failed), report_page(failed)):
        assert text.index("FAILED checks: position") < text.index("Recommended model")
    assert "<li>far</li><li>wide</li>" in report_page(failed)


def test_an_infinite_limit_is_called_none(tmp_path):
    result = mu.compare(Toy(lambda e: 0 * e).draw(2), methods=[])
    spectrum = result.spectrum
    deferred = replace(spectrum.deferred, upper_limit=known(spectrum.flux + np.inf))
    methods = {"likelihood": replace(spectrum, deferred=deferred)}
    flux = replace(result.integral_flux, upper_limit=np.inf)
    mu.save(replace(result, methods=methods, integral_flux=flux), tmp_path)
    for text in (said(mu.load(tmp_path)), (tmp_path / "report.html").read_text()):
        assert text.count("no limit") == len(spectrum.flux) + 1
        assert not re.search(r"\b(inf|nan) ", text)


def test_the_table_of_runs():
    toy = Toy(hours=0.25)
    runs = [
        toy.observation(*np.full((2, 24), n), name=f"run {n}", gti=(start, start + 0.02))
        for n, start in ((3, 53945.5), (6, 51544.75))
    ]
    runs[1] = replace(runs[1], usable=np.arange(24) >= 8)
    runs = [replace(run, origin=replace(run.origin, zenith_angle=48.61)) for run in runs]
    text = said(mu.combine(runs))
    assert "run 3 2006-07-29 12:00 48.6 15.0 50 72 72 0.333 48.0 6.4" in text
    assert "run 6 2000-01-01 18:00 48.6 15.0 500 96 96 0.333 64.0 7.4" in text


def test_a_source_that_varies_shows_its_levels_and_no_nuisance(crab, tmp_path):
    runs = [Toy(lambda e, k=k: k * 3e-11 * (e / 1000) ** -2.5).expected() for k in (1, 2, 3)]
    runs.insert(1, replace(runs[0], usable=np.zeros(24, bool)))
    result = mu.run(runs, tmp_path, plots=False, methods=[])
    page, table = ((tmp_path / name).read_text() for name in ("report.html", "fit.tex"))
    assert re.findall(r"<td>(\d\.\d\d|)</td></tr>", page)[-4:] == ["0.50", "", "1.00", "1.50"]
    assert said(result).index("means over the effective time") < said(result).index("f0")
    assert "(it varies)" in said(result) and "mean in time" in table
    assert not re.search(r"level\[|nuisance|stat\. alone", said(result) + table)
    assert "taken as steady, which these runs cannot test" in said(crab)
