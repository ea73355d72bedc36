import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.wobble import Scene, schedule
from tests.readers.events.tracked import TELESCOPE, bright, write_runs


@pytest.fixture(scope="session")
def wobble(tmp_path_factory):
    """A folder of melibea files: 1440, 1260 and 900 s of the Crab Nebula, and MC."""
    folder = tmp_path_factory.mktemp("wobble")
    mu.simulate(folder, hours=1, showers=600_000, layout="melibea")
    return folder


@pytest.fixture
def keys(wobble):
    return {
        "format": "melibea",
        "mc": wobble / "GA_*.root",
        "data": wobble / "run*.root",
        "cuts": "MHadronness.fHadronness < 0.3 && MHillas_1.fSize > 50",
        "theta2": 0.02,
        "est_edges": {"min": 80, "max": 20_000, "bins": 12},
    }


@pytest.fixture(scope="session")
def tracked(tmp_path_factory):
    """Two nights of four pointings at a bright source, with point-like and diffuse MC."""
    folder, rng = tmp_path_factory.mktemp("tracked"), np.random.default_rng(0)
    write_runs(folder, Scene(bright), schedule(2400, nights=2))
    generator = Generator(500_000, -1.8, (40, 5e4), (22, 38), 200)
    write_mc(folder / "GA_mc.root", TELESCOPE, generator, rng, (0.4, 0.4))
    write_mc(folder / "diffuse.root", TELESCOPE, generator, rng, (0, 0.8))
    return folder


@pytest.fixture
def on_track(tracked):
    return {
        "format": "melibea",
        "mc": tracked / "GA_mc.root",
        "data": tracked / "run*.root",
        "hadronness": 0.3,
        "theta2": 0.02,
        "est_edges": {"min": 100, "max": 10_000, "bins": 8},
        "azimuth_bins": 12,
    }


@pytest.fixture
def independent(reference):
    """The card of wobble runs that another program has simulated and analysed."""
    folder = reference / "melibea-wobble"
    return {
        "format": "melibea",
        "mc": folder / "GA_ringwobble*.root",
        "data": folder / "2014*.root",
        "theta2": 0.02,
        "est_edges": {"min": 100, "max": 10_000, "bins": 12},
    }
