from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.core.results.lazy import known
from tests.toys import EDGES, Toy


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def bright(toy):
    return replace(mu.unfold(toy.draw(1), true_edges=EDGES), name="bright")


@pytest.fixture(scope="module")
def faint(toy):
    drawn = Toy(lambda e: toy.dnde(e) / 300, hours=1e6).draw(1)
    return replace(mu.unfold(drawn, true_edges=EDGES), name="faint")


def labels(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


def markers(ax, label):
    return next(each for each in ax.containers if each.get_label() == label).lines[0]


def xy(line):
    return np.array([line.get_xdata(), line.get_ydata()], float)


def test_several_spectra_differ_and_are_all_in_view(ax, bright, faint):
    bright.plot(ax)
    assert (labels(ax)[0], ax.get_title()) == ("bright", "bright")
    faint.plot(ax)
    assert (labels(ax)[:2], ax.get_title()) == (["bright", "faint"], "")
    first, second = markers(ax, "bright"), markers(ax, "faint")
    assert to_hex(first.get_color()) != to_hex(second.get_color())
    assert first.get_marker() != second.get_marker()
    low, high = ax.get_ylim()
    assert xy(second)[1].min() / 20 < low < xy(second)[1].min()
    assert xy(first)[1].max() < high < xy(first)[1].max() * 20


def test_labels_say_what_differs(ax, result, bright):
    for spectrum in (bright, replace(bright, method="tikhonov"), bright):
        spectrum.plot(ax)
    assert labels(ax)[:3] == ["likelihood", "tikhonov", "likelihood (2)"]
    ax.clear()
    result.plot(ax, label="one")
    bright.plot(ax, label="_$x^$", color="red", marker="*")
    assert "one, fit, absorbed" in labels(ax)
    own = markers(ax, "\N{ZERO WIDTH SPACE}_\\$x^\\$")
    assert (own.get_color(), own.get_marker()) == ("red", "*")
    assert any("x^" in each for each in labels(ax))
    assert {to_hex(x.get_color()) for x in ax.lines if "one" in x.get_label()} == {"#000000"}
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("runs", "expected", "title"),
    [
        ([("run 1", "MAGIC", "M87")], ["MAGIC"], "M87"),
        ([("Output_fold", "MAGIC", "")], ["MAGIC"], ""),
        ([("", "", "")], ["flux points"], ""),
        ([("run 1", "MAGIC", "M87"), ("run 2", "HESS", "M87")], ["MAGIC", "HESS"], "M87"),
        ([("run 1", "MAGIC", "M87"), ("run 2", "MAGIC", "Crab")], ["M87", "Crab"], ""),
        ([("run 1", "MAGIC", "M87"), ("run 2", "MAGIC", "M87")], ["run 1", "run 2"], "M87"),
    ],
)
def test_points_are_labelled_with_the_instrument_or_the_source(ax, toy, runs, expected, title):
    for name, instrument, source in runs:
        observation = replace(toy.draw(1, name=name, instrument=instrument), source_name=source)
        mu.unfold(observation, true_edges=EDGES[:5]).plot(ax)
    assert (labels(ax), ax.get_title()) == (expected, title)


def test_a_pdf_has_no_type_3_font_and_the_users_setting_stays(tmp_path, bright):
    for name in "ab":
        mu.save(bright, tmp_path / f"{name}.pdf")
    content = (tmp_path / "a.pdf").read_bytes()
    assert b"/CIDFontType2" in content and b"/Type3" not in content
    assert content == (tmp_path / "b.pdf").read_bytes()
    assert matplotlib.rcParams["pdf.fonttype"] == 3


def test_an_infinite_limit_is_not_drawn(ax, faint):
    limits, sigmas = faint.flux * 3, np.zeros(len(faint.flux))
    limits[-1] = np.inf
    deferred = replace(faint.deferred, significance=known(sigmas), upper_limit=known(limits))
    replace(faint, deferred=deferred).plot(ax).figure.draw_without_rendering()
    assert len(ax.containers[0].lines[0].get_xdata()) == len(limits) - 1
    assert ax.get_ylim()[1] < 1e-10
    assert labels(ax) == ["faint, 95% upper limits"]


def test_the_users_title_and_limits_stay_and_shared_axes_hold_both(ax, bright, faint):
    bright.plot(ax).set(title="mine", ylim=(1e-11, 1e-10))
    faint.plot(ax)
    assert (ax.get_title(), ax.get_ylim()) == ("mine", (1e-11, 1e-10))
    left, right = Figure().subplots(1, 2, sharey=True)
    bright.plot(left)
    faint.plot(right)
    assert left.get_ylim()[0] < 2e-13 and right.get_ylim()[1] > 5e-11


def test_units_hold_for_all_that_is_on_the_axes(ax, bright, faint):
    bright.plot(ax, energy_unit="TeV", flux_unit="erg", crab=True)
    faint.plot(ax)
    energy = faint.energy[~faint.is_limit] * u.GeV
    sed = faint.flux[~faint.is_limit] * u.Unit("TeV-1 cm-2 s-1") * energy**2
    assert_allclose(xy(markers(ax, "faint")), [energy.to("TeV").value, sed.cgs.value])
    assert "[TeV]" in ax.get_xlabel() and "[erg" in ax.get_ylabel()
    crab = next(each for each in ax.lines if each.get_label().startswith("Crab"))
    assert_allclose(np.interp(1, *xy(crab)), (3.23e-11 * u.TeV).to_value("erg"), 1e-3)
    with pytest.raises(mu.UnfoldError, match="in erg already"):
        faint.plot(ax, flux_unit="TeV")


def test_other_peoples_points_and_their_residuals(ax, result):
    fit, bins = result.forward, [(100, 300), (300, 1000), (1000, 3000)]
    flux = np.array([fit.integral_flux(*x, observed=True).value for x in bins]) / u.cm**2 / u.s
    low, high = np.transpose(bins) * u.GeV
    table = QTable({"e_min": low, "e_max": high, "flux": flux * [1.2, 0.9, np.nan]})
    table["flux_err"], table["flux_ul"] = flux / 10, flux * [np.nan, np.nan, 2]
    mu.plot.sed(table, ax, label="theirs", fit=fit, residuals=True)
    assert labels(ax)[0] == "theirs" and "upper limits" in labels(ax)
    first = (1.2 * flux[0] / (1 / low[0] - 1 / high[0])).to_value("TeV cm-2 s-1")
    assert_allclose(xy(markers(ax, "theirs"))[1, 0], first)
    assert_allclose(xy(ax.figure.axes[1].containers[0].lines[0])[1], [0.2, -0.1])


def test_a_table_of_intrinsic_points_is_set_against_the_intrinsic_fit(result):
    def residuals(spectrum):
        ax = mu.plot.sed(spectrum.to_table(), Figure().subplots(), fit=fit, residuals=True)
        return xy(ax.figure.axes[1].containers[0].lines[0])[1]

    fit = result.forward
    assert_allclose(residuals(result.spectrum.intrinsic), residuals(result.spectrum), atol=0.02)


def test_the_residuals_of_a_spectrum_show_a_fit_that_is_too_low(ax, toy):
    observation = toy.expected()
    spectrum, fit = mu.unfold(observation, true_edges=EDGES), mu.forward(observation)
    too_low = replace(fit, values=fit.values | {"f0": fit.values["f0"] / 1.25})
    assert spectrum.plot(ax, fit=too_low, residuals=True) is ax
    panel = ax.figure.axes[1]
    assert_allclose(xy(panel.containers[0].lines[0])[1, :6], 0.25, atol=0.03)
    assert panel.get_position().y1 <= ax.get_position().y0
    with pytest.raises(mu.UnfoldError, match="need points and a fit"):
        spectrum.plot(ax, residuals=True)


@pytest.mark.parametrize("kind", ["spectrum", "forward", "whole"])
def test_the_systematic_band_of_a_10_percent_area(ax, result, kind):
    value = getattr(result, kind, result)
    value.plot(ax)
    band = next(each for each in ax.collections if each.get_label() == "systematic errors")
    x, y = band.get_paths()[0].vertices.T
    at = np.unique(x)[2]
    assert_allclose(y[x == at].max() / y[x == at].min(), 1.1 / 0.9, 0.04)
    top = np.log([y[x == each].max() for each in np.unique(x)])
    assert len(top) > 100 and np.abs(np.diff(top, 2)).max() < 0.005  # no step and no kink
    ax.clear()
    value.plot(ax, systematics=False)
    assert "systematic errors" not in labels(ax)
