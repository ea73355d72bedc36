"""What the nuisance parameters do to the excess, for statistics that make no fit."""

from collections.abc import Sequence
from dataclasses import replace

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.models.integrals import Function, photons
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up


def nuisance_shifts(runs: Sequence[Observation], dnde: Function, edges: Array) -> dict[str, Array]:
    """Return width × ∂ excess / ∂ parameter in measured bins (GeV), for the runs' own nuisances."""
    total = replace(add_up(runs, edges), parts=tuple(runs))
    dataset = Dataset(total, None, "poisson")
    point = dataset.fixed(photons(dnde, dataset.edges))
    _, slopes = dataset.expected_excess(total, point)
    return {name: width * slopes[:, point.place(name)] for name, width in dataset.widths.items()}
