from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.unfolding.methods import METHODS
from tests.problems import gaussian_problem
from tests.toys import Toy

NAME = "<script>document.title='x'</script> $\\bad{ & <b>M87</b>$ \x1b[31m"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "name",
    sorted(
        set(mu.plot.__all__)
        - {"scan", "closure", "instruments", "light_curve", "profile"}
        - {"theta2", "excess_map", "phases", "index_curve", "index_flux"}
        - {"sensitivity", "significance", "significances"}
    ),
)
def test_every_plot_draws_labelled_data_on_the_given_axes(result, name):
    ax = pyplot.subplots()[1]
    assert getattr(mu.plot, name)(result, ax=ax) is ax
    ax.figure.canvas.draw()
    assert ax.has_data()
    assert ax.get_ylabel()
    assert "[GeV]" in ax.get_xlabel() or name == "eigenvalues"


def test_the_sed_shows_the_points(result):
    spectrum = result.spectrum
    drawn = next(
        each for each in spectrum.plot().containers if each.get_label().endswith("observed")
    )
    assert_allclose(
        np.array(drawn.lines[0].get_ydata(), float),
        (spectrum.flux * (spectrum.energy / 1e3) ** 2)[~spectrum.is_limit],
    )


def test_all_methods_can_be_drawn_together(result):
    spectra = {name: replace(result.spectrum, method=name) for name in METHODS}
    ax = mu.plot.methods(replace(result, methods=spectra))
    looks = {(each.lines[0].get_color(), each.lines[0].get_marker()) for each in ax.containers}
    assert len(looks) == len(METHODS)


def test_the_response_is_drawn_though_the_main_method_failed(result):
    failed = replace(result, methods={}, failures={result.method: "no reason."})
    assert mu.plot.area(failed).has_data()
    with pytest.raises(mu.AnalysisError, match="no reason"):
        mu.plot.sed(failed)


@pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
def test_the_profile_is_that_of_the_quoted_fit():
    observation = Toy(lambda e: 3e-11 * (e / 1000) ** -2.5 * np.exp(-e / 5000)).expected()
    table, widths = ([10, 1e3, 1e4, 1e5], np.exp([0, -0.2, -2, -20])), {"ebl_scale": 0.3}
    result = mu.compare(observation, attenuation=table, nuisance=widths, methods=[])
    assert result.recommended != result.forward.model
    quoted = result.models[result.recommended].profiles["ebl_scale"]
    assert_allclose(mu.plot.profile(result).lines[0].get_xdata(), quoted.values)


def test_the_scan_marks_the_chosen_point(result):
    solution = result.methods["bertero"].solution
    assert_allclose(mu.plot.scan(solution)[1].lines[1].get_xydata(), [[solution.strength, 1]], 1e-3)


def test_the_summary_gives_both_counts_of_freedom():
    y, k, m, _ = gaussian_problem()
    solution = mu.solve(y, k, m, "bertero", strength=3)
    trace = np.trace(solution.regularisation_matrix)
    _, _, _, ndf, effective, *_ = next(
        line.split() for line in repr(solution).splitlines() if line.split()[:1] == ["bertero"]
    )
    assert (ndf, effective) == ("4", f"{14 - trace:.1f}")


def test_every_object_shows_itself_and_keeps_names_as_text(toy):
    observation = replace(toy.draw(1), name=NAME)
    nothing = replace(Toy(lambda e: 0 * e).draw(1), name=NAME)
    values = [
        observation,
        mu.unfold(observation),
        mu.forward(observation),
        mu.compare(nothing),
        mu.solve(*gaussian_problem()[:3]),
        mu.closure(observation, toys=3, methods=[]),
    ]
    for value in values:
        assert len(repr(value)) > 100
        assert "\x1b" not in repr(value)
        assert "<script>" not in value._repr_html_()
        value.plot().figure.canvas.draw()
    assert "&lt;b&gt;M87" in observation._repr_html_()


@pytest.mark.slow
def test_the_report_in_chromium_offline(tmp_path, toy, page):
    name, requests = NAME.removesuffix(" \x1b[31m"), []
    mu.run(replace(toy.draw(1), name=name, warnings=(name,)), tmp_path)
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert page.title() == page.inner_text("h1") == page.inner_text(".warnings li") == name
    assert page.locator("script").count() == 0
    widths = page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth)")
    assert len(widths) == 11
    assert min(widths) > 500
    heights = [
        page.locator(s).first.bounding_box()["y"]
        for s in ("img", "table", ".verdict", ".warnings", "details", ".figures")
    ]
    assert heights == sorted(heights)
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
