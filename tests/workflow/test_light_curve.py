"""Light curves from real files, cards and the command line, and the files that they make."""

import csv
import json
import pickle
from dataclasses import fields, replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.report.plots.light_curves import index_curve, index_flux
from tests.readers.dl3.files import write_run
from tests.readers.dl3.test_reference import PKS
from tests.readers.mars.test_flute_card import CARD as FLUTE_CARD
from tests.studies.timed import START, Runs

# Gammapy 2.1's light curve of the flare, from 500 GeV to 10 TeV for an index of −3.5.
FLUX = np.array([3.628, 2.640, 2.250, 1.160, 1.333, 1.144, 1.455, 1.019]) * 1e-10
ERROR = np.array([0.130, 0.111, 0.104, 0.075, 0.081, 0.075, 0.085, 0.071]) * 1e-10
# Its fits of a power law to each run.
INDEX = -np.array([3.704, 3.673, 3.622, 4.231, 3.569, 3.897, 3.734, 3.862])
INDEX_ERROR = np.array([0.088, 0.102, 0.111, 0.197, 0.144, 0.183, 0.145, 0.188])


@pytest.fixture(scope="module")
def flare(reference, tmp_path_factory):
    card = tmp_path_factory.mktemp("flare") / "flare.toml"
    card.write_text(
        f"[[observation]]\nfiles = '{reference}/hess-dl3/*0337*'\nsource = {PKS}\n"
        "theta2 = 0.0121\nest_edges = { min = 500, max = 10000, bins = 13 }\n"
    )
    return card


@pytest.fixture(scope="module")
def runs():
    return Runs([1200] * 4).draw(np.random.default_rng(1), [1, 0, 0.5, 0])


@pytest.fixture(scope="module")
def curve(runs):
    return mu.light_curve(runs, energy_range=("0.3 TeV", None), spectrum=-2.5, name="a $b$ <c>")


def test_the_flare_by_run_is_gammapys(flare):
    curve = mu.light_curve(flare, "run", (500, 10_000), -3.5, workers=1)
    assert abs((curve.flux - FLUX) / ERROR).max() < 0.1
    assert_allclose((curve.flux_high - curve.flux_low) / 2, ERROR, rtol=0.02)
    assert_allclose(curve.time_min[[0, -1]], [53945.91353, 53946.06721], atol=6e-6, rtol=0)
    assert (curve.name, curve.warnings) == ("PKS 2155-304", ())


def test_a_variation_is_warned_of_only_if_the_shape_does_not_allow_for_it(flare, tmp_path):
    assert not mu.light_curve(flare, "night", workers=1).warnings
    (card := tmp_path / "card.toml").write_text(
        flare.read_text() + "[analysis]\nstatistic = 'poisson'"
    )
    with pytest.warns(mu.UnfoldWarning, match="fits one level to all"):
        mu.light_curve(card, workers=1)


@pytest.mark.parametrize(("by", "bins"), [("night", 1), ("10 min", 24), ([53945, 53946, 53947], 2)])
def test_every_event_and_second_is_in_one_bin(flare, by, bins):
    curve = mu.light_curve(flare, by, (500, 10_000), -3.5, workers=1)
    assert (len(curve.flux), curve.on.sum(), curve.off.sum()) == (bins, 3174, 152)
    assert curve.effective_time.sum() == pytest.approx(12517.3, abs=0.05)
    assert curve.mean_flux == pytest.approx(FLUX.mean(), rel=0.01, abs=0)
    assert curve.time_min[0] > 53945.91 and curve.time_max[-1] < 53946.09


def test_the_command_takes_flags_over_a_card(flare, tmp_path, capsys):
    card = tmp_path / "card.toml"
    card.write_text(
        flare.read_text() + "[analysis]\nabove = 700\nconfidence = 0.9\nnuisance = { area = 0.1 }\n"
        "model = 'power-law'\nest_range = [500, 4000]\n"
    )
    flags = ["--by", "1", "h", "--time-range", "53946", "none", "--confidence", "0.99"]
    assert main(["light-curve", str(card), *flags, "--workers", "1", "-o", str(tmp_path)]) == 0
    curve = mu.load(tmp_path)
    assert (curve.by, len(curve.flux), curve.confidence) == ("1 h", 2, 0.99)
    assert curve.energy_range[0] == 700 and curve.energy_range[1] < 4001
    assert curve.nuisance == {"area": 0.1} and "fitted power-law" in curve.spectrum
    assert "Probability of a constant flux" in capsys.readouterr().out
    assert (tmp_path / "light_curve.png").exists() and (tmp_path / "light_curve.pdf").exists()
    with pytest.raises(mu.UnfoldError, match="holds no fit"):
        mu.light_curve(card, spectrum=tmp_path)


def test_the_command_takes_a_saved_fit_and_removes_old_plots(runs, curve, tmp_path):
    mu.save(curve, tmp_path / "out")
    mu.save(observation := mu.combine(runs), tmp_path / "filled.root")
    mu.save(fit := mu.forward(observation, "power-law"), tmp_path / "fit.json")
    flags = ["--spectrum", str(tmp_path / "fit.json"), "--above", "1TeV", "--no-plots"]
    flags += ["--by", "2017-09-04", str(START + 2400 / 86400), "58001", "-o", str(tmp_path / "out")]
    assert main(["light-curve", str(tmp_path / "filled.root"), *flags]) == 0
    again = mu.load(tmp_path / "out")
    assert (again.index, again.energy_range[0], len(again.flux)) == (fit.values["a"], 1000, 2)
    endings = {each.suffix for each in (tmp_path / "out").iterdir()}
    assert endings == {".json", ".ecsv", ".fits", ".csv", ".tex", ".toml"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"above": 300, "energy_range": (300, None)}, "Give one"),
        ({"confidense": 0.9}, "Did you mean 'confidence'"),
        ({"nuisance": {"ebl_scale": None}}, "a light curve cannot have it"),
        ({"spectrum": 2.6}, "index is negative"),
        ({"above": 0.3}, "looks like TeV"),
        ({"energy_range": (1e6, 1e7)}, "no measured bin is usable"),
    ],
)
def test_bad_settings_are_refused(runs, options, said):
    with pytest.raises(mu.UnfoldError, match=said):
        mu.light_curve(runs, **options)


def test_a_flute_cards_settings_apply_where_none_is_given(reference, tmp_path):
    def made(keys, **options):
        card = tmp_path / "flute.rc"
        card.write_text(keys + FLUTE_CARD.format(folder=reference / "melibea-layout"))
        return mu.light_curve(card, workers=1, **options)

    keys = "flute.EminLC: 400\nflute.spectralIndex: 2.3\n"
    curve = made(keys + "flute.LCbinning: single-bin\n")
    assert (len(curve.flux), curve.energy_range[0], curve.index) == (1, 400, -2.3)
    lows = curve.time_min[0] + np.array([0, 0.01])
    custom = "".join(
        f"flute.LCbin{end}edge: {a}, {b}\n" for end, (a, b) in (("low", lows), ("up", lows + 0.005))
    )
    curve = made(keys + custom + "flute.LCbinning: custom\n", above=600, spectrum=-2.8)
    assert_allclose(curve.time_min, lows, atol=1e-4, rtol=0)
    assert (curve.energy_range[0], curve.index) == (600, -2.8)


def test_it_is_saved_and_pickled_whole(curve, tmp_path):
    mu.save(curve, tmp_path / "curve.json")
    for again in (mu.load(tmp_path / "curve.json"), pickle.loads(pickle.dumps(curve))):
        assert repr(again) == repr(curve)
        for name in {field.name for field in fields(curve)} - {"_runs", "_counts"}:
            assert_equal(getattr(again, name), getattr(curve, name))  # only a folder has the runs
        assert_equal(vars(again._counts), vars(curve._counts))
    assert json.loads((tmp_path / "curve.json").read_text())["format"] >= 1
    assert "<c>" not in curve._repr_html_()


@pytest.mark.parametrize("ending", ["ecsv", "fits"])
def test_gammapy_reads_the_table(gammapy, curve, tmp_path, ending):
    from gammapy.estimators import FluxPoints

    mu.save(curve, path := tmp_path / f"curve.{ending}")
    theirs = FluxPoints.read(path, format="lightcurve")
    time, energy = (theirs.geom.axes[name] for name in ("time", "energy"))
    ends = [time.time_min.utc.mjd, time.time_max.utc.mjd]
    assert_allclose(ends, [curve.time_min, curve.time_max], atol=1e-7, rtol=0)
    assert_allclose(energy.edges.to_value("GeV"), curve.energy_range)
    assert theirs.is_ul.data.ravel().tolist() == [False, True, False, True]
    ours = (curve.flux, curve.flux_high - curve.flux, curve.flux - curve.flux_low)
    for name, values in zip(("flux", "flux_errp", "flux_errn"), ours, strict=True):
        assert_allclose(getattr(theirs, name).quantity.to_value("cm-2 s-1").ravel(), values, 1e-6)
    assert_allclose(theirs.flux_ul.data.ravel(), curve.upper_limit, 1e-6)


def test_the_csv_has_one_number_in_a_cell_and_the_units_in_its_headings(curve, tmp_path):
    mu.save(curve, path := tmp_path / "curve.csv")
    rows = list(csv.DictReader(path.read_text().splitlines()))
    expected = {
        "time_min [MJD]": curve.time_min,
        "e_min [TeV]": [0.3] * 4,
        "flux [cm-2 s-1]": curve.flux,
        "flux_errp [cm-2 s-1]": curve.flux_high - curve.flux,
        "flux_ul [cm-2 s-1]": curve.upper_limit,
        "is_ul": [0, 1, 0, 1],
        "livetime [s]": [1200] * 4,
        "ul_conf": [0.95] * 4,
    }
    for heading, values in expected.items():
        assert_allclose([float(row[heading]) for row in rows], values, rtol=1e-12)
    with pytest.raises(mu.UnfoldError, match="is a light curve"):
        mu.fit_points(path, "power-law")


@pytest.mark.slow
def test_the_indices_of_the_flare_are_gammapys(flare, tmp_path):
    flags = ["--energy-range", "500", "10000", "--spectrum", "-3.5", "--free-index"]
    assert main(["light-curve", str(flare), *flags, "--workers", "1", "-o", str(tmp_path)]) == 0
    curve = mu.load(tmp_path)
    # Most bins of a run have no OFF count. Gammapy does not pool them, and so far we differ.
    unpooled = [mu.forward(x, "power-law", statistic="poisson") for x in mu.split(flare, "run")]
    assert abs(([fit.values["a"] for fit in unpooled] - INDEX) / INDEX_ERROR).max() < 0.03
    assert abs((curve.bin_index - INDEX) / INDEX_ERROR).max() < 0.35
    assert_allclose(curve.bin_index_error, INDEX_ERROR, rtol=0.07)
    assert_allclose(curve.to_table()["bin_index"], curve.bin_index)
    assert len([*tmp_path.glob("index_*.p*")]) == 4
    mu.save(replace(curve, bin_index=None), tmp_path)
    assert not [*tmp_path.glob("index_*")]


@pytest.mark.parametrize(
    ("ends", "index", "label"),
    [
        ((500, None), -2.5, "F(> 500 GeV)"),
        ((1500, 30_000), -3, "F(> 1.5 TeV)"),
        ((500, 2000), -2.5, "F(500 GeV to 2 TeV)"),
        ((500, None), -1.5, "F(500 GeV to 30 TeV)"),
    ],
)
def test_the_axis_has_an_upper_end_where_that_matters(runs, ends, index, label):
    ax = mu.light_curve(runs, "run", ends, index).plot(Figure().subplots())
    assert ax.get_ylabel().startswith(label) and not ax.get_title()


def test_an_ellipse_has_the_errors_and_the_correlation_of_its_bin(runs, curve):
    free = mu.light_curve(runs, "run", (300, None), -2.5, free_index=True)
    free = replace(free, index_flux_correlation=np.full(4, -0.6))
    bright, _ = index_flux(free, Figure().subplots()).patches
    flux, index = bright.get_xy().T
    assert_allclose([flux.min(), flux.max()], [free.flux_low[0], free.flux_high[0]])
    assert np.ptp(index) / 2 == pytest.approx(free.bin_index_error[0], rel=1e-3)
    assert np.corrcoef(flux, index)[0, 1] == pytest.approx(-0.6, abs=0.02)
    ax = index_curve(free, Figure().subplots())
    assert_allclose(ax.containers[0][0].get_ydata(), free.bin_index[::2])
    assert ax.get_xlim() == pytest.approx(free.plot(Figure().subplots()).get_xlim(), abs=1e-6)
    with pytest.raises(mu.UnfoldError, match="free_index=True"):
        index_flux(curve)


@pytest.mark.slow
def test_limits_that_do_not_exist_are_said_and_can_be_saved(runs, tmp_path):
    with pytest.warns(mu.UnfoldWarning, match="no upper limit"):
        curve = mu.light_curve(runs, spectrum=-2.5, nuisance={"area": 0.45}, confidence=0.9999)
    assert np.isinf(curve.upper_limit).all() and "< inf" not in repr(curve)
    mu.save(replace(curve, flux_high=curve.upper_limit), tmp_path)
    again = mu.load(tmp_path)
    assert np.isinf([again.upper_limit, again.flux_high]).all() and "inf" in repr(again)


@pytest.mark.parametrize("limits", [True, False])
def test_a_deficit_stays_inside_the_plot(limits):
    runs = Runs([36_000] * 3).draw(np.random.default_rng(0), 0, mismatch=0.6)
    curve = mu.light_curve(runs, spectrum=-2.6)
    bottom, top = mu.plot.light_curve(curve, Figure().subplots(), limits=limits).get_ylim()
    assert bottom < curve.flux_low.min() < curve.flux_high.max() < 0 < top


def test_the_title_names_the_source_once(runs):
    named = [replace(x, source_name=n) for x, n in zip(runs, ["M87", "M 87"] * 2, strict=True)]
    assert mu.light_curve(named, spectrum=-2.6).name == "M 87"
    assert mu.light_curve(runs[0], spectrum=-2.6).name == ""


def test_a_target_with_two_names_in_its_headers_is_called_as_its_spectrum_is(tmp_path):
    for number, name in enumerate(["Crab", "custom"], 1):
        write_run(tmp_path / f"{number}.fits", number=number, OBJECT=name)
    curve = mu.light_curve(tmp_path, spectrum=-2.6, workers=1)
    assert curve.name == mu.read(tmp_path, workers=1).name == "Crab"


def test_the_plot_shows_fluxes_and_limits(curve):
    points, _, limits = curve.plot(Figure().subplots()).containers
    assert_allclose(points[0].get_ydata(), curve.flux[::2])
    assert_allclose(limits[0].get_ydata(), curve.upper_limit[1::2])
    (points,) = mu.plot.light_curve(curve, Figure().subplots(), limits=False).containers
    assert_allclose(points[0].get_ydata(), curve.flux)


@pytest.mark.slow
def test_a_bin_whose_mc_gives_no_exposure_has_no_flux(tmp_path):
    card = mu.simulate(tmp_path, hours=0.2, showers=50_000, layout="wobble")
    runs = mu.read(card, workers=1).runs
    exposed = sum(run.exposure[run.usable].any() for run in runs)
    with pytest.warns(mu.UnfoldWarning, match="no exposure in the measured bins"):
        curve = mu.light_curve(card, workers=1)
    assert len(curve.flux) == exposed < len(runs)
