"""Melibea runs over several nights, of a source that may vary. For testing light curves."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.times import SECONDS_PER_DAY
from magic_unfold.models.integrals import Function
from magic_unfold.simulation.events import Generator, Run
from magic_unfold.simulation.melibea_trees import CARD, write_mc, write_run
from magic_unfold.simulation.telescope import Telescope, crab

FIRST_START = 58_000.98  # MJD; half an hour before midnight, so that a night spans two dates
_PAUSE = 60.0  # s between runs, while the telescope moves to the next wobble position


def simulate_nights(
    folder: Path,
    dnde: Function = crab,
    relative_flux: Callable[[Array], Array] | None = None,
    *,
    nights: int = 3,
    runs_a_night: int = 4,
    seconds: float = 1200.0,
    showers: int = 1_000_000,
    seed: int = 0,
) -> Path:
    """Write runs of `seconds` each, MC and a card into a folder, and return the card.

    The zenith angle rises from 5 degrees in the first run to 50 in the last, so that runs and
    nights all differ in their response. Night n, from 0, begins at `FIRST_START` + n.
    `relative_flux` multiplies `dnde`, as a function of MJD.
    """
    rng, telescope, generator = np.random.default_rng(seed), Telescope(), Generator(showers)
    folder.mkdir(parents=True, exist_ok=True)
    angles = np.linspace(*generator.zenith_range, nights * runs_a_night + 1)
    for number, zenith_range in enumerate(pairwise(angles)):
        night, place = divmod(number, runs_a_night)
        start = FIRST_START + night + place * (seconds + _PAUSE) / SECONDS_PER_DAY
        path, run = folder / f"run{number + 1:04d}.root", Run(zenith_range, seconds)
        write_run(path, telescope, dnde, run, number, rng, start, relative_flux)
    write_mc(folder / "GA_mc.root", telescope, generator, rng)
    (folder / "analysis.toml").write_text(CARD)
    return folder / "analysis.toml"
