"""What histograms and tables state about their contents is honoured, or refused."""

import hist
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import magic_unfold as mu
from magic_unfold.readers.binned.axes import zenith_edges
from tests.readers.events.files import read_card

EST, TRUE = np.geomspace(100, 1e4, 11), np.geomspace(10, 1e5, 81)
ENERGY = np.sqrt(TRUE[1:] * TRUE[:-1])
WITH_FLOW = np.diff(ndtr(np.log(np.array([1e-9, *EST, 1e12])[:, None] / ENERGY) / 0.2), axis=0)
MIGRATION, AREA = WITH_FLOW[1:-1], 1e5 / (1 + (100 / ENERGY) ** 3)
EXPOSURE = MIGRATION * AREA * 7200
OFF = np.arange(300.0, 0, -30)
ON = np.round(OFF / 3 + EXPOSURE @ (3e-7 * np.diff((TRUE / 1e3) ** -1.5) / -1.5))
FACTORS = {"migration": "migration", "area": "area", "time": 7200}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, root):
    folder, kept = tmp_path_factory.mktemp("stated"), []

    def made(name, title, values, *axes, kind="D"):
        bins = (x for edges in axes for x in (len(edges) - 1, np.array(edges, float)))
        kept.append(getattr(root, f"TH{len(axes)}{kind}")(name, title, *bins))
        for index, value in np.ndenumerate(values):
            kept[-1].SetBinContent(*(i + 1 for i in index), value)
        return kept[-1]

    def filled(histogram, counts):
        for energy in np.repeat(EST[:-1] * 1.1, counts.astype(int)):
            histogram.Fill(energy)
        return histogram

    both = ";E_{est} [GeV];E_{true} [GeV];"
    with root.TFile(str(folder / "h.root"), "RECREATE") as file:
        made("on", "", ON, EST)
        made("off", "", OFF, EST)
        made("migration", both, MIGRATION, EST, TRUE)
        made("percent", both + "probability [%]", 100 * MIGRATION, EST, TRUE)
        made("area", "", AREA, TRUE)
        made("km2", ";E [MeV];A_{eff} / km^{2}", AREA / 1e6, TRUE * 1e3)
        made("short_area", "", AREA[20:], TRUE[20:])
        made("hours", ";zenith [deg];time [hours]", [2], [0, 90])
        made("cm2h", both + "exposure [cm^{2} h]", EXPOSURE / 0.36, EST, TRUE)
        made("density", ";E [GeV];dN/dE", ON, EST)
        made("rate", ";E [GeV];ON [min^{-1}]", ON, EST)
        made("third", "", OFF / 7, EST)
        filled(made("whole_third", "", [], EST), OFF).Scale(1 / 3, "nosw2")
        buffered = made("buffered", "", [], EST)
        buffered.SetBuffer(10_000)
        filled(buffered, OFF)
        emptied = made("emptied", "", [], EST)
        emptied.SetBuffer(10_000)
        filled(emptied, OFF).BufferEmpty()
        filled(made("full", "", [], EST, kind="C"), OFF)
        file.Write()
    return folder


def read(folder, **keys):
    keys = {"on": "on", "off": "off", "alpha": 1 / 3} | keys
    return read_card(folder, format="histograms", file="h.root", **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"exposure": "cm2h", "alpha": "33.3333333 %"},
        {"migration": "percent", "area": "km2", "time": "hours"},
        FACTORS | {"off": "buffered"},
        FACTORS | {"off": "emptied"},
        FACTORS | {"on": {"path": "density", "unit": "counts"}},
    ],
)
def test_histograms_as_root_means_them(folder, keys):
    found = read(folder, **keys)
    assert_allclose(found.exposure, EXPOSURE, rtol=1e-9)
    assert_allclose(found.excess, ON - OFF / 3, atol=1e-5)
    assert not found.warnings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"on": "density"}, "density: is titled 'dN/dE'"),
        ({"on": "rate"}, "no kind of count"),
        ({"off": "third"}, "weighted or scaled"),
        ({"off": "whole_third"}, "weighted or scaled"),
        ({"off": "full"}, "stopped counting at 127"),
        ({"migration": "cm2h"}, "no kind of plain number"),
        ({"area": {"path": "km2", "unit": "cm2"}}, "but the card says cm2"),
    ],
)
def test_histograms_that_are_not_what_the_card_says(folder, keys, message):
    with pytest.raises(mu.UnfoldError, match=message):
        read(folder, **FACTORS | keys)


def assert_first_bin_is_left_out(found):
    assert_array_equal(found.usable, EST[:-1] > 100)
    assert "100 to 158 GeV are left out, since the MC" in " ".join(str(found).split())
    assert mu.forward(found, "power-law").values["a"] == pytest.approx(-2.5, abs=0.02)


def test_an_area_that_starts_where_the_counts_do(folder):
    assert_first_bin_is_left_out(read(folder, **FACTORS | {"area": "short_area"}))


def test_mc_in_the_underflow_of_the_true_axis(folder):
    events = np.round(WITH_FLOW * AREA)
    axes = (("est", EST), ("true", TRUE[20:]))
    made = hist.Hist(*(hist.axis.Variable(edges, label=f"E_{role}") for role, edges in axes))
    made.view(flow=True)[:, :-1] = np.column_stack([events[:, :20].sum(axis=1), events[:, 20:]])
    with uproot.recreate(folder / "flow.root") as file:
        file["events"] = made
    migration = {"file": "flow.root", "path": "events"}
    assert_first_bin_is_left_out(read(folder, **FACTORS | {"migration": migration}))


def test_titles_of_zenith_axes():
    assert_allclose(zenith_edges(np.array([0, 500]), "#theta [mrad]", None), [0, 28.64789])
    for title in ("sec(#theta)", "1/cos#theta", "cos^{2}(zd)", "zenith [gon]"):
        with pytest.raises(mu.UnfoldError):
            zenith_edges(np.array([1, 2.0]), title, None)
    with pytest.raises(mu.UnfoldError, match="card says rad"):
        zenith_edges(np.array([0, 1.0]), "zenith [deg]", "rad")


def read_tables(folder, header, remark="", alpha=1 / 3, scale=1.0):
    rows = np.column_stack([EST[:-1], EST[1:], ON, OFF, OFF * 0 + alpha])
    np.savetxt(folder / "counts", rows, delimiter=",", header=header, comments="")
    np.savetxt(folder / "exposure", EXPOSURE * scale, header=remark)
    return read_card(folder, format="tables", counts="counts", exposure="exposure", true_edges=TRUE)


def test_units_in_the_headers_and_comments_of_tables(tmp_path):
    header, remark = "e_min,e_max,on [counts],off,alpha [%]", "Exposure in cm2 h, for 20 h"
    found = read_tables(tmp_path, header, remark, alpha=20, scale=1 / 0.36)
    assert_allclose(found.alpha, 0.2)
    assert_allclose(found.exposure, EXPOSURE)


@pytest.mark.parametrize(
    "header",
    [
        "e_min,e_max,on [1/s],off,alpha",
        "e_min,e_max,on,off/GeV,alpha",
        "e_min,e_max,on,off,alpha\nGeV,GeV,Hz,Hz,-",
    ],
)
def test_columns_of_rates_and_densities(tmp_path, header):
    with pytest.raises(mu.UnfoldError, match=r"the column o.*no kind of count"):
        read_tables(tmp_path, header)
