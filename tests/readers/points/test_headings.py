"""Which column of a table of points is read as what, and what the user is told of it."""

import tracemalloc
from itertools import permutations

import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.core.caps import MAX_BINS, MAX_POINTS
from magic_unfold.readers.points.table import read_flux_points
from tests.toys import PROJECT, Toy, crab

DNDE = "TeV-1 cm-2 s-1"
ENERGY = np.array([0.5, 1, 2, 4]) * u.TeV
VALUE = np.array([16e-11, 3e-11, 5e-12, 2e-12]) * u.Unit(DNDE)  # the last is the limit
LAST = np.array([False, False, False, True])
MEASURED, LIMIT = np.where(LAST, np.nan, 1) * VALUE, np.where(LAST, 1, np.nan) * VALUE
SED = (ENERGY**2 * MEASURED).to("erg cm-2 s-1")

E, F = ("E [TeV]", "0.5", "1", "2", "4"), (f"F [1e-12 {DNDE}]", "160", "30", "5", "2")
F_WITH_LIMIT, F_WITH_GAP = (*F[:-1], "<2"), (*F[:-1], "")
ERRORS = "16", "3", "0.5", ""


def written(folder, *columns):
    rows = (",".join(cells) for cells in zip(*columns, strict=True))
    (folder / "paper.csv").write_text("# UL_CONF = 0.99\n" + "\n".join(rows), encoding="utf-8")
    return folder / "paper.csv"


def assert_is_the_spectrum(points):
    """Three points with errors of 10%, and a limit at 99%."""
    assert_allclose(points.energy, ENERGY.to_value("GeV"))
    assert points.is_limit.tolist() == LAST.tolist()
    found = np.array([points.value, points.error_low, points.error_high])[:, :3]
    assert_allclose(found, np.outer([1, 0.1, 0.1], VALUE.value[:3]))
    assert_allclose([points.upper_limit[3], points.confidence], [2e-12, 0.99])


def fit(source, **more):
    return mu.fit_points(source, "power-law", "1 TeV", **more)


@pytest.mark.parametrize(
    "columns",
    [
        (E, F, ("error", *ERRORS), ("UL", "0", "0", "0", "1")),
        (E, F, ("dF", *ERRORS), ("upper limit?", "", "", "", "yes")),
        (E, F, ("σ", *ERRORS), ("is_ul", "False", "False", "False", "True")),
        (E, F_WITH_GAP, ("ΔF", *ERRORS), ("UL", "-1", "0", "", "2")),
        (E, F_WITH_LIMIT, ("% error", "10", "10", "10", ""), ("ΔE [TeV]", "0.1", "1", "1", "1")),
        (E, F_WITH_LIMIT, ("error (%)", "10", "10", "10", ""), ("note", "a", "b", "c", "UL")),
        (E, F_WITH_LIMIT, ("delta_F(-)", *ERRORS), ("delta_F(+)", *ERRORS)),
        (E, F_WITH_LIMIT, ("error (stat)", *ERRORS), ("error (syst)", "9", "9", "9", "")),
        (E, F_WITH_LIMIT, ("flux_err", *ERRORS), ("sigma", "12", "9", "7", "1")),
        (E, (F[0], "160 ± 16", "30 ± 3", "5 ± 0.5", "<2"), ("σ", "12", "9", "7", "1")),
        (("<E> [TeV]", *E[1:]), (f"Φ_γ ± ΔΦ [1e-12 {DNDE}]", "160±16", "30±3", "5±0.5", "<2")),
    ],
)
def test_a_typed_table_is_read_in_any_order_of_its_columns(tmp_path, columns):
    for order in permutations(columns):
        points = read_flux_points(written(tmp_path, *order))
        assert_is_the_spectrum(points)
        assert "not read" not in points.columns.values()


def test_a_repeated_heading_belongs_to_the_column_before_it(tmp_path):
    width, excess = ("err", "0.1", "0.2", "0.4", "0.8"), ("excess", "90", "50", "20", "1")
    points = read_flux_points(
        written(tmp_path, E, width, F_WITH_LIMIT, ("err", *ERRORS), excess, width)
    )
    assert_is_the_spectrum(points)
    assert points.columns["err (column 4)"].startswith("dnde_err")


def test_a_lone_one_under_ul_is_a_limit_where_the_row_has_nothing_to_flag(tmp_path):
    path = written(tmp_path, E, F_WITH_GAP, ("err", *ERRORS), ("UL", "", "", "", "1"))
    assert read_flux_points(path).upper_limit[3] == pytest.approx(1e-12, abs=0)


def test_a_flag_with_three_states_is_refused(tmp_path):
    with pytest.raises(mu.UnfoldError, match="must be true or false in every row, not '-1'"):
        fit(written(tmp_path, E, F, ("err", *ERRORS), ("UL", "-1", "0", "0", "1")))


def test_every_column_that_gammapy_writes_is_known(gammapy):
    from gammapy.estimators.map.core import OPTIONAL_QUANTITIES, VALID_QUANTITIES

    names = [*VALID_QUANTITIES, "norm_scan", "dnde", *OPTIONAL_QUANTITIES["dnde"]]
    columns = {name: np.ones(4) for name in names} | {"is_ul": ~np.ones(4, bool)}
    table = Table(columns | {"e_ref": ENERGY}, units={"dnde": DNDE})
    assert "not read" not in read_flux_points(table).columns.values()


LAYOUTS = {
    "naima": {"energy": ENERGY, "flux": VALUE, "flux_error": 0.1 * VALUE, "ul": LAST.astype(int)},
    "naima's SED": {
        "energy": ENERGY,
        "energy_lo": ENERGY / 1.4,
        "energy_hi": ENERGY * 1.4,
        "flux": np.nan_to_num(SED),
        "flux_error_lo": 0.1 * SED,
        "flux_error_hi": 0.1 * SED,
        "flux_ul": ENERGY**2 * 1.0 * VALUE,
        "ul": ["False", "False", "False", "True"],
    },
    "two representations": {
        "e_ref": ENERGY,
        "e2dnde": SED,
        "e2dnde_err": SED / 10,
        "dnde_ul": LIMIT,
    },
    "frequencies": {
        "nu": ENERGY.to("Hz", u.spectral()),
        "nuFnu": SED,
        "nuFnu_err": SED / 10,
        "nuFnu_ul": ENERGY**2 * LIMIT,
    },
    "placeholders": {
        "e_ref": ENERGY,
        "dnde": np.where(LAST, -1 * VALUE.unit, VALUE),
        "dnde_err": np.where(LAST, -1 * VALUE.unit, VALUE / 10),
        "dnde_ul": np.where(LAST, VALUE, -1 * VALUE.unit),
    },
    "gamma-cat": {
        "e_ref": ENERGY,
        "e_lo": ENERGY / 5,
        "e_hi": ENERGY / 4,
        "dnde": MEASURED,
        "dnde_err": MEASURED / 10,
        "dnde_ul": LIMIT,
        "excess": [90, 50, 20, 1],
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["ascii.ecsv", "ascii.ipac", "fits"])
def test_published_layouts(tmp_path, layout, form):
    meta = {"keywords": {"cl": {"value": 0.99}}} if form != "fits" else {"UL_CONF": 0.99}
    Table(LAYOUTS[layout], meta=meta).write(tmp_path / "points", format=form)
    found = fit(tmp_path / "points")
    assert_is_the_spectrum(found.outside_points[0])
    assert found.warnings == ()


@pytest.mark.parametrize("layout", ["naima", "naima's SED"])
def test_naima_reads_its_layouts_as_we_do(layout):
    validate = pytest.importorskip("naima.utils").validate_data_table
    table = QTable(LAYOUTS[layout], meta={"keywords": {"cl": {"value": 0.99}}})
    ours, theirs = read_flux_points(table), validate(table.copy(), sed=False)
    stated = np.where(ours.is_limit, ours.upper_limit, ours.value)
    assert_allclose(stated, theirs["flux"].to_value(DNDE))
    assert ours.is_limit.tolist() == theirs["ul"].tolist()


@pytest.mark.parametrize(
    ("stated", "sigmas"), [(np.nan, 1.645), ("1 sigma", 1), ("99%", 2.326), (90, 1.282)]
)
def test_ways_to_state_the_confidence(stated, sigmas):
    points = read_flux_points(Table(LAYOUTS["naima"], meta={"UL_CONF": stated}))
    assert points.limit_sigmas == pytest.approx(sigmas, abs=1e-3)


def test_a_weak_point_without_a_limit_stays_a_measurement():
    columns = {"dnde": VALUE, "dnde_err": 0.6 * VALUE, "dnde_ul": -np.ones(4) * VALUE.unit}
    assert not read_flux_points(Table({"e_ref": ENERGY} | columns)).is_limit.any()


def test_a_flagged_row_needs_a_limit_above_zero():
    with pytest.raises(mu.UnfoldError, match="4000 GeV is not above zero"):
        fit(Table(LAYOUTS["placeholders"] | {"dnde_ul": -VALUE, "is_ul": LAST}))


def test_a_row_whose_fit_failed_is_left_out():
    errors = VALUE * [0.1, 0.1, 0.1, -1e-3]
    table = Table({"e_ref": ENERGY, "dnde": VALUE, "dnde_err": errors, "success": ~LAST})
    found, right = fit(table), fit(table[:3])
    assert found.values == pytest.approx(right.values, rel=1e-4, abs=0)
    assert (len(found.warnings), right.warnings) == (1, ())
    assert "success is false" in found.warnings[0]


def test_the_fit_says_how_each_column_was_read(tmp_path):
    more = ("quality", "1", "1", "2", "2"), ("note", "", "upper limit", "", "")
    found = fit(written(tmp_path, E, F_WITH_LIMIT, ("% error", "10", "10", "10", ""), *more))
    mu.save(found, tmp_path / "fit.json")
    assert mu.load(tmp_path / "fit.json").outside_points[0].columns == {
        "E": "e_ref [TeV]",
        "F": f"dnde and dnde_ul [1e-12 {DNDE}]",
        "% error": "dnde_err [%]",
        "quality": "not read",
        "note": "not needed",
    }
    summary = " ".join(str(found).split())
    assert "% error as dnde_err [%]" in summary and "not read: quality" in summary
    assert "not read: 'quality'" in found.warnings[0] and "calls them limits" in found.warnings[1]


UNKNOWN = ("x", *E[1:]), ("y", *F[1:]), ("dy", *ERRORS), ("flag", "0", "0", "0", "1")
MEANINGS = {"x": "e_ref [TeV]", "y": f"dnde [1e-12 {DNDE}]", "dy": "dnde_err", "flag": "ul"}


def test_columns_settles_unknown_headings_wherever_points_are_taken(tmp_path):
    path = written(tmp_path, *UNKNOWN)
    with pytest.raises(mu.UnfoldError, match=r"not read: 'x', 'y', 'dy', 'flag'.*columns="):
        fit(path)
    found = fit(path, columns=MEANINGS)
    assert_is_the_spectrum(found.outside_points[0])
    assert mu.compare_model(path, found, columns=MEANINGS).chi2 == pytest.approx(found.stat)
    joint = mu.forward(Toy().expected(), points=path, columns=MEANINGS)
    assert_is_the_spectrum(joint.outside_points[0])
    assert mu.plot.sed(path, columns=MEANINGS).containers


@pytest.mark.parametrize("in_card", [True, False])
def test_columns_in_a_card_and_as_a_flag(tmp_path, in_card):
    path, card = written(tmp_path, *UNKNOWN), tmp_path / "card.toml"
    mu.save(Toy().draw(1), tmp_path / "toy.root")
    text = '[[observation]]\nformat = "filled"\nfiles = "toy.root"\n[analysis]\nmethods = []\n'
    flags = ["--points", str(path), "--columns", *(f"{k}={x}" for k, x in MEANINGS.items())]
    if in_card:
        pairs = "".join(f'{heading} = "{meaning}"\n' for heading, meaning in MEANINGS.items())
        text, flags = f'{text}points = "paper.csv"\n[analysis.columns]\n{pairs}', []
    card.write_text(text)
    main(["run", str(card), "-o", str(tmp_path / "out"), "--no-plots", *flags])
    assert_is_the_spectrum(mu.load(tmp_path / "out").forward.outside_points[0])


def test_columns_by_their_places_in_a_table_without_headings(tmp_path):
    path = written(tmp_path, *(column[1:] for column in UNKNOWN))
    assert_is_the_spectrum(read_flux_points(path, dict(enumerate(MEANINGS.values(), 1))))


def test_a_heading_keeps_its_percent_under_columns(tmp_path):
    path = written(tmp_path, E, F_WITH_LIMIT, ("relative in %", "10", "10", "10", ""))
    assert_is_the_spectrum(read_flux_points(path, {"relative in %": "dnde_err"}))


def test_what_goes_with_a_named_flux_follows_it(tmp_path):
    bins = ("Emin [TeV]", "0.4", "0.8", "1.6", "3"), ("Emax [TeV]", "0.8", "1.6", "3", "6")
    flux = "Flux [1e-12 TeV cm-2 s-1]", "40", "30", "20", "<32"
    path = written(tmp_path, E, *bins, flux, ("Flux error", "4", "3", "2", ""))
    assert_is_the_spectrum(read_flux_points(path, {"Flux": "e2dnde"}))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (MEANINGS | {"dyy": "ignore"}, "unknown heading in columns 'dyy'. Did you mean 'dy'"),
        (MEANINGS | {"dy": "dnde_error"}, "Did you mean 'dnde_err"),
        (MEANINGS | {"flag": "dnde_err"}, "two columns for dnde_err: dy and flag"),
        (["x", "y"], "columns must be"),
    ],
)
def test_a_slip_in_columns_is_refused(tmp_path, columns, message):
    with pytest.raises(mu.UnfoldError, match=message):
        fit(written(tmp_path, *UNKNOWN), columns=columns)


def test_columns_without_a_table_is_refused():
    with pytest.raises(mu.UnfoldError, match="columns describes a table"):
        mu.forward(Toy().expected(), columns=MEANINGS)


@pytest.mark.parametrize("ending", ["ecsv", "fits"])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_points_of_releases_without_a_resolution_say_so(number, ending):
    path = PROJECT / f"tests/formats/format_{number}/flux_points.{ending}"
    said = " ".join(mu.fit_points(path).warnings)
    assert ("without the resolution" in said, "not read" in said) == (number < 3, False)


def many(rows):
    energy = np.geomspace(50, 1e4, rows)
    columns = {"e_ref": energy, "dnde": crab(energy), "dnde_err": crab(energy) / 5}
    return Table(columns, units={"e_ref": "GeV", "dnde": DNDE})


def test_independent_points_need_no_matrix():
    table = many(5000)
    mu.fit_points(table[::500])  # so that imports are not counted
    tracemalloc.start()
    found = mu.fit_points(table, e0=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.dnde(1000.0) == pytest.approx(crab(1000.0), rel=1e-3, abs=0)
    assert peak < 8 * len(table) ** 2 / 5


def test_a_table_over_a_cap_is_refused(tmp_path):
    (tmp_path / "long.csv").write_text("E [TeV],dnde,err\n" + "1,2,3\n" * 2 * MAX_POINTS)
    bins = np.geomspace(1, 10, MAX_BINS + 2) * u.GeV
    flux = np.ones(MAX_BINS + 1) / u.cm**2 / u.s
    integrals = Table({"e_min": bins[:-1], "e_max": bins[1:], "flux": flux, "flux_err": flux})
    for source in (many(MAX_POINTS + 1), tmp_path / "long.csv", integrals):
        with pytest.raises(mu.UnfoldError, match=r"more than the .* allowed"):
            mu.fit_points(source)
