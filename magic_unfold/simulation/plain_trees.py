"""Writing a simulated observation as plain TTrees, after all cuts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.io.root_files import create_root
from magic_unfold.models.integrals import Function
from magic_unfold.simulation.events import Generator, Run, background, gammas
from magic_unfold.simulation.telescope import Telescope

OFF_REGIONS = 3
_BASKET = 50_000  # entries

_CARD = """\
[[observation]]
format = "trees"
est_edges = {{ min = 50, max = 50000, bins = 24 }}
alpha = {alpha!r}
time = [
{times}]

[observation.mc]
files = "mc.root"
tree = "Events"
est_energy = "Eest"
true_energy = "Etrue"
zenith = "Zd"

[observation.generated]
tree = "Generated"
true_energy = "Etrue"
zenith = "Zd"
impact_max = "{impact_max:g} m"

[observation.on]
files = "data.root"
tree = "On"
est_energy = "Eest"
zenith = "Zd"

[observation.off]
files = "data.root"
tree = "Off"
est_energy = "Eest"
zenith = "Zd"
"""


class TreeWriter:
    """Appends columns to the TTrees of a file, making each on first use."""

    def __init__(self, file: Any) -> None:
        self._file, self._trees = file, dict[str, Any]()

    def extend(self, name: str, columns: Mapping[str, Array]) -> None:
        """Append entries."""
        if name not in self._trees:
            self._trees[name] = self._file.mktree(name, {k: v.dtype for k, v in columns.items()})
        for start in range(0, len(next(iter(columns.values()))), _BASKET):
            self._trees[name].extend({k: v[start : start + _BASKET] for k, v in columns.items()})


def _single(**columns: Array) -> dict[str, Array]:
    return {name: values.astype(np.float32) for name, values in columns.items()}


def write_plain(
    folder: Path,
    telescope: Telescope,
    dnde: Function,
    runs: Sequence[Run],
    generator: Generator,
    rng: np.random.Generator,
) -> str:
    """Write ``mc.root`` and ``data.root``, and return the card's observation."""
    with create_root(folder / "data.root") as file:
        trees = TreeWriter(file)
        for run in runs:
            for name, (energy, zenith) in (
                ("On", gammas(telescope, dnde, run, rng)),
                ("On", background(telescope, 1, run, rng)),
                ("Off", background(telescope, OFF_REGIONS, run, rng)),
            ):
                trees.extend(name, _single(Eest=energy, Zd=zenith))
    with create_root(folder / "mc.root") as file:
        trees = TreeWriter(file)
        for energy, zenith, seen in generator.draw(telescope, rng):
            trees.extend("Generated", _single(Etrue=energy, Zd=zenith))
            estimated = telescope.estimate(energy[seen], zenith[seen], rng)
            trees.extend("Events", _single(Eest=estimated, Etrue=energy[seen], Zd=zenith[seen]))
    times = "".join(
        f"  {{ zenith = {list(r.zenith_range)}, seconds = {r.seconds!r} }},\n" for r in runs
    )
    return _CARD.format(alpha=1 / OFF_REGIONS, times=times, impact_max=generator.impact_max)
