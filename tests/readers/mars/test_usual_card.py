"""flute's usual 30 bins from 5 GeV to 50 TeV, which reach beyond the MC at both ends."""

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.telescope import Telescope

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")]

TRUTH = {"f0": 4e-11, "a": -2.4}
FLUTE = """
flute.data: run*.root
flute.mcdata: GA_mc.root
flute.nBinsEnergyEst: 30
flute.minEnergyEst: 5.
flute.maxEnergyEst: 50000.
flute.estTrueFactor: 1.4
flute.minZd: 5.
flute.maxZd: 50.
flute.minSize: 50.
flute.bckgMode: 1
flute.FindCutsFromEfficiency: TRUE
flute.HadEffi: 0.9
flute.Theta2Effi: 0.75
"""
COMB_UNFOLD = """
MCombineDataForUnfolding.NumFiles: 1
MCombineDataForUnfolding.InputFiles[0]: filled.root
MCallUnfold.FlagUnfold: {method}
MCallUnfold.F1Type: 1
"""


def simulated(folder, seed, showers, lowest):
    """Write two hours of a power law, and an MC from `lowest` to 30,000 GeV. Return flute.rc."""

    def dnde(energy):
        return TRUTH["f0"] * (energy / 1000) ** TRUTH["a"]

    mu.simulate(folder, dnde, hours=2, showers=1000, layout="melibea", seed=seed)
    generator = Generator(showers, energy_range=(lowest, 30_000))
    write_mc(folder / "GA_mc.root", Telescope(), generator, np.random.default_rng([seed, 1]))
    (folder / "flute.rc").write_text(FLUTE)
    return folder / "flute.rc"


def pulls(fit):
    return np.array([(fit.values[name] - TRUTH[name]) / fit.errors[name] for name in TRUTH])


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("usual"), 0, 600_000, lowest=80)


def test_the_default_finds_the_truth_and_says_what_it_left_out(card):
    result = mu.run(card, e0=1000, workers=1)
    assert not result.objections and len(result.warnings) <= 1
    assert result.recommended == "power-law"
    assert abs(pulls(result.models["power-law"])).max() < 3
    assert " ".join(str(result).split()).count("since the MC cannot describe them") == 1


def test_a_range_brings_the_bins_back_with_the_warning_and_their_bias(card):
    result = mu.run(card, e0=1000, est_range=(5, 60_000), model="power-law", methods=[], workers=1)
    assert sum("though the MC cannot describe them" in each for each in result.warnings) == 1
    assert result.forward.probability < 1e-3


@pytest.mark.parametrize("method", [1, 2, 3])
def test_combunfold_cards_on_the_filled_file(card, method):
    if not (filled := card.with_name("filled.root")).exists():
        mu.save(mu.read(card, workers=1), filled)
    card.with_name("combunfold.rc").write_text(COMB_UNFOLD.format(method=method))
    result = mu.run(card.with_name("combunfold.rc"), e0=1000)
    assert not result.failures and result.spectrum.acceptable
    assert abs(pulls(result.forward)).max() < 3
