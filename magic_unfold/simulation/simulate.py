"""Simulating an observation of a known spectrum, as ROOT files and a card."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import as_count, as_number
from magic_unfold.core.errors import UnfoldError, choose
from magic_unfold.core.io.files import PathLike, resolve
from magic_unfold.core.io.writing import staging
from magic_unfold.core.version import FORMAT
from magic_unfold.settings.signatures import public
from magic_unfold.simulation.events import Generator, Run
from magic_unfold.simulation.melibea_trees import write_melibea
from magic_unfold.simulation.plain_trees import write_plain
from magic_unfold.simulation.telescope import Telescope, crab
from magic_unfold.simulation.wobble import write_wobble
from magic_unfold.studies.points import observed_function

LAYOUTS = {"trees": write_plain, "melibea": write_melibea, "wobble": write_wobble}
_SHARES = {(10.0, 25.0): 0.4, (25.0, 35.0): 0.35, (35.0, 45.0): 0.25}  # of the time, by zenith


@public()
def simulate(
    folder: PathLike,
    spectrum: Any = None,
    *,
    hours: float = 5.0,
    showers: int = 3_000_000,
    mc_slope: float = -1.6,
    layout: str = "trees",
    seed: int = 0,
) -> Path:
    """Write MC and data trees of a MAGIC-like telescope, with a card that reads them.

    Parameters
    ----------
    folder : path
        Where the ROOT files, ``analysis.toml`` and ``truth.json`` go.
    spectrum : callable or ForwardFit, optional
        dN/dE in TeV⁻¹ cm⁻² s⁻¹ as a function of energy in GeV. By default the Crab Nebula's.
    hours : float
        The effective time, spread over zenith angles from 10 to 45 degrees.
    showers : int
        MC showers to generate.
    mc_slope : float
        Their differential slope.
    layout : {"trees", "melibea", "wobble"}
        Plain trees after all cuts, or the branches of MARS before them. "wobble" adds four
        pointings of unequal times, a lopsided background, an area that depends on azimuth and
        offset, diffuse MC in ``diffuse.root``, and 30% of the flux at phases from 0.95 to 0.05.
    seed : int

    Returns
    -------
    pathlib.Path
        The card.

    Examples
    --------
    >>> card = mu.simulate("simulated", hours=0.2, showers=100_000)
    >>> observation = mu.read(card)
    """
    folder, write = resolve(folder), choose("layout", layout, LAYOUTS)
    dnde = crab if spectrum is None else observed_function(spectrum, "spectrum")
    seconds = 3600 * as_number(hours, "hours", positive=True)
    mc_slope, seed = as_number(mc_slope, "mc_slope"), as_count(seed, "seed", 0)
    if not -5 < mc_slope < 0:
        raise UnfoldError(
            f"mc_slope must be negative and above -5, such as -1.6, not {mc_slope:g}."
        )
    generator = Generator(as_count(showers, "showers"), mc_slope)
    rng = np.random.default_rng(seed)
    runs = [Run(zenith, share * seconds) for zenith, share in _SHARES.items()]
    energy = np.geomspace(10, 1e5, 81)
    truth = {"format": FORMAT, "effective_time": seconds, "seed": seed}
    truth |= {"energy": energy.tolist(), "dnde": dnde(energy).tolist()}
    with staging(folder) as stage:
        card = write(stage, Telescope(), dnde, runs, generator, rng)
        name = "simulated Crab Nebula" if spectrum is None else "simulated source"
        analysis = '[analysis]\nmodel = "log-parabola"\ne0 = 1000\n'
        (stage / "analysis.toml").write_text(f'name = "{name}"\n\n{card}\n{analysis}')
        (stage / "truth.json").write_text(json.dumps(truth))
        taken = [each.name for each in stage.iterdir() if (folder / each.name).exists()]
        if taken and not _is_simulation(folder):
            raise UnfoldError(
                f"{folder / taken[0]}: exists, and is not from a simulation. Choose another folder."
            )
    return folder / "analysis.toml"


def _is_simulation(folder: Path) -> bool:
    try:
        return {"format", "seed", "dnde"} <= json.loads((folder / "truth.json").read_text()).keys()
    except (OSError, ValueError, AttributeError):
        return False
