"""flute.rc as a card."""

import pickle
import tomllib

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.models.integrals import photons
from magic_unfold.readers.mars.flute_card import parse_flute_card
from tests.readers.events.tracked import flux_ratio

CARD = """
# Spectrum and light curve of a simulated source
flute.data: {folder}/run*_Q_*.root
flute.mcdata: {folder}/GA_za05to35*.root
+flute.mcdata: {folder}/GA_za35to50*.root
flute.posContainer: MStereoParDisp
flute.nBinsEnergyEst: 20
flute.minEnergyEst: 5.
flute.maxEnergyEst: 50000.
flute.minZd: 5.
flute.maxZd: 50.
flute.minSize: 80.
flute.deadTimePerEvent: 26.e-6
flute.nBinsTheta2: 40
flute.maxTheta2: 0.4
flute.normRangeTheta2Min: 0.15
flute.normRangeTheta2Max: 0.30
flute.bckgMode: 1
flute.FindCutsFromEfficiency: FALSE
flute.hadCut: 0.3
flute.theta2Cut: 0.023
flute.HadEffi: 0.9
flute.Theta2Effi: 0.75
flute.AeffAtmCorr: FALSE
flute.maximumRelError: 0.5
"""
EDGES = np.geomspace(5, 5e4, 21) * 300 / (5 * 10**1.8)  # the tenth is moved to flute's 300 GeV


def parsed(tmp_path, *overrides):
    return parse_flute_card("\n".join([*overrides, CARD.format(folder=tmp_path)]), tmp_path)


@pytest.fixture
def write(reference, tmp_path):
    def written(*overrides):
        text = CARD.format(folder=reference / "melibea-layout")
        (tmp_path / "flute.rc").write_text("\n".join([*overrides, text]))
        return tmp_path / "flute.rc"

    return written


def of_wobble_runs(write, reference, *lines):
    folder = reference / "melibea-wobble"
    files = f"flute.data: {folder}/2014*.root", f"flute.mcdata: {folder}/GA_ringwobble*.root"
    bins = "flute.minEnergyEst: 94.87", "flute.maxEnergyEst: 9487", "flute.nBinsEnergyEst: 12"
    card = write(*lines, *files, *bins, "flute.nBinsAz: 12")
    card.write_text(card.read_text().replace("+flute.mcdata", "#"))
    return card


def counted(reference, keep=lambda _: True):
    """Count the ON events of the card with uproot alone."""
    on = 0
    for path in (reference / "melibea-layout").glob("run*.root"):
        with uproot.open(path) as file:

            def branch(name, tree=file["Events"]):
                return tree[f"{name.partition('.')[0]}./{name}"].array(library="np")

            theta2 = sum(
                (
                    branch(f"MStereoParDisp.fDirection{axis}")
                    - np.degrees(branch(f"MSrcPosCam_1.f{axis}") / 17_000)
                )
                ** 2
                for axis in "XY"
            )
            size = np.minimum(branch("MHillas_1.fSize"), branch("MHillas_2.fSize"))
            passes = (theta2 < 0.02) & (size >= 80) & (branch("MHadronness.fHadronness") < 0.3)
            passes &= (branch("MStereoParDisp.fValid") > 0) & keep(branch)
            on += np.histogram(branch("MEnergyEst.fEnergy")[passes], EDGES)[0]
    return on


def test_the_counts_are_those_of_the_cuts(write, reference):
    cut = "flute.UserCuts: MHillas_1.fSize > 200 || MHillas_2.fSize > 200"
    found = mu.read(write(cut), workers=1)
    assert_allclose(found.est_edges, EDGES)
    right = counted(
        reference, lambda b: (b("MHillas_1.fSize") > 200) | (b("MHillas_2.fSize") > 200)
    )
    assert_array_equal(found.on, right)
    assert not [each for each in found.warnings if "flute" in each or "MARS" in each]


def test_a_zenith_cut_among_the_user_cuts_takes_its_time_with_it(write):
    size = "MHillas_1.fSize > 100"
    by_cut = mu.read(write(f"flute.UserCuts: MPointingPos_1.fZd < 30 && {size}"), workers=1)
    by_range = mu.read(write(f"flute.UserCuts: {size}", "flute.maxZd: 30"), workers=1)
    assert by_cut.effective_time == by_range.effective_time
    assert_array_equal(by_cut.exposure, by_range.exposure)


@pytest.mark.slow
def test_cuts_by_efficiency_give_the_true_spectrum(write):
    card = write("flute.FindCutsFromEfficiency: TRUE", "flute.estTrueFactor: 1.25")
    result = mu.run(card, methods=[], e0=1000, workers=1)
    for name, truth in {"f0": 6.5e-11, "a": -2.47, "b": -0.24}.items():
        assert abs(result.forward.values[name] - truth) < 2.5 * result.forward.errors[name]
    assert_allclose(np.diff(np.log10(result.spectrum.edges)), 0.25)


def test_inspect_prints_the_same_as_toml(tmp_path, capsys):
    (tmp_path / "flute.rc").write_text(CARD.format(folder=tmp_path))
    assert main(["inspect", str(tmp_path / "flute.rc")]) == 0
    printed = capsys.readouterr().out
    (table,) = tomllib.loads(printed[printed.index("[[observation]]") :])["observation"]
    assert_allclose(table["est_edges"], EDGES)
    assert table["zenith_range"] == [5, 50]


def test_keys_of_the_observation(tmp_path):
    card = parsed(
        tmp_path,
        "flute.FindHadCutsFromEfficiencyTheta2Fix: TRUE",
        "flute.allowedHadRange: 0.1, 0.8",
        "flute.theta2Cuts: " + "0.001, 0.036, " * 10,
        "flute.numSimultaneousBgPositions: 1",
        "flute.NameEnergyEst: MEnergyRF",
        "flute.posContainer: MStereoPar",
        "flute.StartMJD: 57000.9",
        "flute.EndMJD: 57001.1",
        "flute.SourceRedshift: 0.03",
    )
    table = card.tables["observation"]
    assert table["hadronness"] == {"efficiency": 0.9, "min": 0.1, "max": 0.8}
    assert_allclose(table["theta2"], [0.01, 0.04] * 10)
    assert (table["off_positions"], table["time_range"]) == (1, [57000.9, 57001.1])
    assert table["branches"]["est_energy"] == "MEnergyRF.fEnergy"
    assert table["branches"]["direction_y"] == "MStereoPar.fDirectionY"
    assert card.tables["analysis"] == {"redshift": 0.03, "ebl": "dominguez", "limit_floor": 0.03}
    assert not card.warnings


def test_keys_of_the_background_and_the_response(tmp_path):
    card = parsed(
        tmp_path,
        "flute.bckgMode:",
        "flute.nBinsAz: 12",
        "flute.McRingAnalysis: TRUE",
        "flute.sourceRa: 5.5",
        "flute.sourceDec: 22",
        "flute.thetaMin2Cut: 0.008",
        "flute.fluxCorrectionFactor: 1.2",
    )
    expected = {
        "off_from": "wobble-partner",
        "normalisation_theta2": [0.15, 0.3],
        "azimuth_bins": 12,
        "source": [82.5, 22],
        "theta2_min": [0.01] * 20,
        "flux_factor": 1.2,
    }
    assert {key: card.tables["observation"][key] for key in expected} == expected
    assert not card.warnings


@pytest.mark.parametrize(
    ("lines", "share"),
    [
        (["flute.bckgMode: 0"], 1),
        (
            [
                "flute.bckgMode: 3",
                "flute.onSelection: MPhase.fPhase > 0.95 || MPhase.fPhase < 0.05",
                "flute.offSelection: MPhase.fPhase > 0.2 && MPhase.fPhase < 0.7",
                "flute.fixedBckgNormalization: 0.2",
            ],
            0.3,
        ),
    ],
)
def test_the_true_flux_of_wobble_runs_and_of_their_pulsar(write, reference, lines, share):
    found = mu.read(of_wobble_runs(write, reference, *lines), workers=1)
    ratio = flux_ratio(found, lambda energy: 8e-11 * (energy / 1000) ** -2.2)
    assert ratio == pytest.approx(share, abs=0.03)
    assert not found.warnings


@pytest.mark.slow
def test_no_limit_is_below_the_floor(write, reference):
    """Both selections lie between the pulses, so there is no signal."""
    card = of_wobble_runs(
        write,
        reference,
        "flute.bckgMode: 3",
        "flute.onSelection: MPhase.fPhase > 0.2 && MPhase.fPhase < 0.5",
        "flute.offSelection: MPhase.fPhase > 0.5 && MPhase.fPhase < 0.8",
        "flute.fixedBckgNormalization: 1",
        "flute.MinAllowedUpperLimitAsFractionOfBackground: 0.5",
        "flute.EminLC: 94.87",
    )
    found, curve = mu.read(card, workers=1), mu.light_curve(card, workers=1)
    shape = photons(lambda energy: energy**-2.6, found.true_edges)
    per_flux = (found.exposure @ shape).sum() / photons(
        lambda energy: energy**-2.6, np.array(curve.energy_range)
    )
    assert curve.upper_limit * 1e4 * per_flux == pytest.approx([0.5 * found.off.sum()], rel=0.05)


def test_keys_of_the_light_curve(tmp_path):
    default = parsed(tmp_path).light_curve
    assert (default.by, default.energy_range, default.spectrum) == ("night", (300, None), -2.6)
    custom = parsed(
        tmp_path,
        "flute.EminLC: 450",
        "flute.EmaxLC: 5500",
        "flute.LCbinning: custom",
        "flute.LCbinlowedge: 57000.1,57000.2, 57001",
        "flute.LCbinupedge: 57000.2, 57000.3, 57002",
        "flute.AssumedSpectrum: pow(x/300.,-2.31-0.26*log10(x/300.))*TMath::Exp(-x/3e3)",
    ).light_curve
    assert custom.by == (57000.1, 57000.2, 57000.3, 57001, 57002)
    assert custom.time_range == ((57000.1, 57000.2), (57000.2, 57000.3), (57001, 57002))
    assert_allclose(custom.energy_range, [500, 5000])
    spectrum = pickle.loads(pickle.dumps(custom.spectrum))
    assert_allclose(spectrum(np.array([300, 3000])), [np.exp(-0.1), 10**-2.57 / np.e])


def test_the_assumed_spectrum_is_absorbed(tmp_path):
    spectrum = parsed(tmp_path, "flute.SourceRedshift: 0.1").light_curve.spectrum
    # Domínguez et al. give an optical depth of about 1 at 1 TeV from this redshift.
    assert -np.log(spectrum(np.array([1000.0])) * 2**2.6) == pytest.approx(1.1, abs=0.15)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("flute.fixedBckgNormalization: 0.2", "Outside flute.bckgMode 3"),
        ("flute.maximumRelError: 0.3", "Not followed: flute.maximumRelError"),
        ("flute.FindCutsFromEfficiency: TRUE", "without regard to flute.nBinsTheta2"),
        ("flute.SomethingNew: 1", "ignored: flute.SomethingNew"),
    ],
)
def test_keys_that_are_not_followed(tmp_path, line, message):
    (warning,) = parsed(tmp_path, line).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("flute.bckgMode: 2", "Choose from: 0, 1, 3"),
        ("flute.bckgMode: 3", "flute.onSelection is missing"),
        ("flute.AeffAtmCorr: TRUE", "LIDAR"),
        ("flute.bckgMode: 0\nflute.onSelection: MPhase.fPhase < 0.1", "need flute.bckgMode 1 or 3"),
        ("flute.sourceRa: 5.57", "flute.sourceDec is missing"),
        ("flute.sourceRa: 83.6\nflute.sourceDec: 22", "in hours"),
        ("flute.MinAllowedUpperLimitAsFractionOfBackground: 3", "Give a fraction"),
        ("flute.StartMJD: 57000", "flute.EndMJD is missing"),
        ("flute.hadCuts: 0.3, 0.4", "20 numbers"),
        ("flute.minSise: 50", "Did you mean 'flute.minSize'"),
        ("flute.LCbinning: weekly", "night-wise"),
        ("flute.LCbinning: custom", "as many"),
        ("flute.AssumedSpectrum: pow(E, -2)", "formula of x"),
        ("flute.AssumedSpectrum: __import__('os')", "flute.AssumedSpectrum"),
        ("flute.UserCuts: a > 1) || (b > 1", "flute.UserCuts"),
    ],
)
def test_keys_that_are_refused(tmp_path, line, message):
    with pytest.raises(mu.UnfoldError, match=message):
        parsed(tmp_path, line)


@pytest.mark.parametrize(
    "clock",
    [
        "MTime_1.fMjd",
        "MTime_1.GetMjd()",
        "floor(MTime_1.fMjd - MTime_1.fTime / 86400e3 + 0.5) + MTime_1.GetTime / 86400e3",
        "MTime_1.fMjd + MTime_1.fTime.fMilliSec / 86400e3",
    ],
)
def test_the_mjd_in_a_cut_has_its_time_of_day(write, reference, clock):
    start, stop = mu.read(write(), workers=1).runs[1].gti[[0, -1], [0, 1]]
    end = round((start + stop) / 2, 6)
    size = "MHillas_1.GetSize * kRad2Deg * kDeg2Rad > 100.5"
    found = mu.read(write(f"flute.UserCuts: {clock} < {end} && {size}"), workers=1)

    def keep(branch):
        mjd = branch("MTime_1.fMjd") + branch("MTime_1.fTime.fMilliSec") / 86400e3
        return (mjd < end) & (branch("MHillas_1.fSize") > 100.5)

    assert_array_equal(found.on, counted(reference, keep))
    by_range = mu.read(write("flute.StartMJD: 50000", f"flute.EndMJD: {end}"), workers=1)
    assert found.effective_time == pytest.approx(by_range.effective_time, abs=1)
