"""Each key of flute.rc does what the manual's tables say, and the tables hold every key."""

import re
from pathlib import Path

import pytest

import magic_unfold as mu
from magic_unfold.readers.mars.flute_card import KEYS, parse_flute_card
from tests.toys import PROJECT

CARD = {
    **{"data": "a.root", "mcdata": "b.root", "hadCut": 0.3, "theta2Cut": 0.023, "bckgMode": 1},
    **{"nBinsEnergyEst": 2, "minEnergyEst": 30, "maxEnergyEst": 3000},
}
EFFICIENCIES = {"HadEffi": 0.9, "Theta2Effi": 0.7}
# A card in which some keys matter, and another value for each of those.
CHANGES = [
    ({}, {"data": "c.root", "mcdata": "c.root", "posContainer": "MStereoPar", "nBinsAz": 6}),
    ({}, {"NameEnergyEst": "MEnergyRF", "nBinsEnergyEst": 4, "estTrueFactor": 1}),
    ({}, {"minEnergyEst": 20, "maxEnergyEst": 4000, "minZd": 5, "maxZd": 35, "minSize": 50}),
    ({}, {"deadTimePerEvent": 1e-5, "UserCuts": "MHillas_1.fSize > 99", "bckgMode": 0}),
    ({}, {"hadCut": 0.2, "hadCuts": "0.1, 0.2", "theta2Cut": 0.01, "theta2Cuts": "0.1, 0.2"}),
    ({}, {"thetaMin2Cut": 0.001, "thetaMin2Cuts": "0.001, 0.002", "fluxCorrectionFactor": 1.1}),
    ({}, {"numSimultaneousBgPositions": 1, "MinAllowedUpperLimitAsFractionOfBackground": 0.1}),
    ({}, {"EminLC": 200, "EmaxLC": 3000, "LCbinning": "run-wise", "spectralIndex": 2}),
    ({}, {"AssumedSpectrum": "pow(x, -2)"}),
    ({"StartMJD": 57000, "EndMJD": 57002}, {"StartMJD": 57001, "EndMJD": 57003}),
    ({"nBinsTheta2": 40, "maxTheta2": 0.4}, {"nBinsTheta2": 50, "maxTheta2": 0.3}),
    (EFFICIENCIES, {"FindCutsFromEfficiency": 1, "FindHadCutsFromEfficiencyTheta2Fix": 1}),
    (
        EFFICIENCIES | {"FindCutsFromEfficiency": 1},
        dict.fromkeys(EFFICIENCIES, 0.5)
        | {"allowedHadRange": "0.1, 0.5", "allowedTheta2Range": "0.02, 0.1"},
    ),
    (
        {"bckgMode": 0, "normRangeTheta2Min": 0.1, "normRangeTheta2Max": 0.3},
        {"normRangeTheta2Min": 0.2, "normRangeTheta2Max": 0.4},
    ),
    (
        {"bckgMode": 3, "onSelection": "p < 1", "offSelection": "p > 2"}
        | {"fixedBckgNormalization": 0.5},
        {"onSelection": "p < 2", "offSelection": "p > 3", "fixedBckgNormalization": 0.4},
    ),
    ({"sourceRa": 5, "sourceDec": 22}, {"sourceRa": 6, "sourceDec": 23}),
    ({"SourceRedshift": 0.1}, {"SourceRedshift": 0.2, "EBLModel": "F08"}),
    (
        {"LCbinning": "custom", "LCbinlowedge": 57000, "LCbinupedge": 57002},
        {"LCbinlowedge": 57001, "LCbinupedge": 57003},
    ),
]


def listed(heading, outcome=""):
    """The keys in the first column of a table, in the rows whose second column starts so."""
    section = (PROJECT / "docs/mars.md").read_text("utf-8").split(heading)[1].split("\n#")[0]
    rows = re.findall(rf"^\|(.*?)\|{outcome}", section, re.M)
    return sorted({key for row in rows for key in re.findall(r"`(\w+)`", row)})


def parsed(keys):
    """What a card with these keys asks for, and its warnings."""
    text = "".join(f"flute.{key}: {value}\n" for key, value in (CARD | keys).items())
    card = parse_flute_card(text, Path())
    return (card.tables, card.light_curve, str(card.true_edges)), card.warnings


FOLLOWED = listed("### The keys that are followed")
REFUSED, WARNED, IDLE = (
    listed("### The other keys", outcome) for outcome in ("an error", "a warning", "nothing")
)


def test_the_manual_lists_every_key_once():
    assert sorted(FOLLOWED + REFUSED + WARNED + IDLE) == sorted(KEYS)


@pytest.mark.parametrize("key", FOLLOWED)
def test_a_key_that_is_followed_changes_the_analysis(key):
    card, others = next(each for each in CHANGES if key in each[1])
    changed, warnings = parsed(card | {key: others[key]})
    assert changed != parsed(card)[0]
    assert not warnings


@pytest.mark.parametrize("key", REFUSED)
def test_what_only_flute_can_do_is_refused(key):
    with pytest.raises(mu.UnfoldError, match=f"{key} asks for"):
        parsed({key: "TRUE"})


@pytest.mark.parametrize("key", [*WARNED, "EestScaling"])
def test_a_key_that_is_not_followed_is_named(key):
    same, (warning,) = parsed({key: 0})
    assert same == parsed({})[0]
    assert key in warning


@pytest.mark.parametrize("key", IDLE)
def test_an_idle_key_does_nothing(key):
    assert parsed({key: 1}) == parsed({})


def test_a_cut_on_the_place_of_a_moved_source_is_named():
    cut = {"UserCuts": "MSrcPosCam_1.fX > 0"}
    assert not parsed(cut)[1]
    assert "melibea stored" in parsed(cut | {"sourceRa": 5, "sourceDec": 22})[1][0]
