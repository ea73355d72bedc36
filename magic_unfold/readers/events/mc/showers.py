"""Generated showers: counted from a tree, or worked out from a number and a power law."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.events.angles import azimuth_of_phi, spread
from magic_unfold.readers.events.mc.views import ANY, Views
from magic_unfold.readers.events.selection import NO_ZENITH, require_events
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.trees.reader import Chunk, Quantity, Tree
from magic_unfold.readers.trees.scan import Piece
from magic_unfold.readers.trees.tally import (
    Axis,
    Extent,
    Filler,
    SparseHistogram,
    Tally,
    add_into,
    count_undefined,
)

_VIEW_AXES = ("ring", "azimuth")
_STEEPEST_SLOPE = -10
_SAME_SLOPE = 1e-9  # this near to -1, the integral of a power law is a logarithm
# What the generator drew evenly, as a function of the zenith angle in radians.
ZENITH_LAWS: dict[str, Any] = {
    "cos": np.cos,
    "cos2": lambda angle: np.cos(angle) ** 2,
    "angle": lambda angle: angle,
}


@dataclass(frozen=True)
class Production:
    """Showers drawn from a power law, over an area in m², a range in GeV and one in degrees."""

    count: float
    slope: float
    energy_range: tuple[float, float]
    zenith_range: tuple[float, float]
    area: float

    def __post_init__(self) -> None:
        low, high = self.energy_range
        if not (self.count > 0 and self.area > 0 and 0 < low < high < np.inf):
            raise UnfoldError("the generated showers need a count, an area and a range of energy.")
        if not _STEEPEST_SLOPE < self.slope <= 0:
            raise UnfoldError(
                f"the slope of the generated showers is {self.slope:g}. It is the differential "
                "one, and negative, such as -1.6."
            )

    def showers(self, true_edges: Array, zenith_edges: Array, law: str) -> Array:
        """Return the expected showers [true, zenith].

        For the slope γ and the range from a to b, the share below E is
        ((E/a)^(γ+1) − 1) / ((b/a)^(γ+1) − 1), or ln(E/a) / ln(b/a) at γ = −1.
        """
        low, high = self.energy_range
        logs = np.log(np.append(true_edges.clip(low, high), high) / low)
        below = np.expm1((self.slope + 1) * logs) if abs(self.slope + 1) > _SAME_SLOPE else logs
        by_zenith = spread(zenith_edges, *self.zenith_range, ZENITH_LAWS[law])
        by_energy = np.diff(below[:-1]) / below[-1]  # the last entry is at the range's end
        return self.count * np.outer(by_energy, by_zenith)


@dataclass(frozen=True, eq=False)
class ShowerViews:
    """The showers' direction phi and place in the camera, in degrees, where their tree has them."""

    views: Views
    phi: Quantity
    place: tuple[Quantity, Quantity]

    def needed(self) -> list[Quantity]:
        """Return what is read, if it is there."""
        wants_phi = self.views.filled[:, :ANY].any()
        return [self.phi] * bool(wants_phi) + list(self.place) * (self.views.rings is not None)

    def axes(self, tree: Tree) -> dict[str, Axis]:
        """Return those of `_VIEW_AXES` that a tree can fill."""
        axes = {}
        if all(each in tree.formulas for each in self.place):
            axes["ring"] = Axis(np.arange(len(self.views.time) + 2.0))
        if self.phi in tree.formulas:
            axes["azimuth"] = Axis(np.linspace(0, 360, self.views.azimuth_bins + 1), circular=True)
        return axes

    def values(self, chunk: Chunk, axes: dict[str, Axis]) -> list[Array]:
        """Return the showers' values on these axes."""
        values = []
        if "ring" in axes:
            x, y = (chunk[each] for each in self.place)
            values.append(self.views.ring_of(np.sqrt(x * x + y * y)))
        if "azimuth" in axes:
            values.append(azimuth_of_phi(chunk[self.phi]))
        return values


@dataclass(frozen=True)
class ShowerTree:
    """A tree with an entry for every generated shower."""

    tree: str | None
    true_energy: Quantity
    zenith: Quantity | None
    weight: Quantity | None = None
    cuts: tuple[Expression, ...] = ()
    views: ShowerViews | None = None

    def count(self, file: Any, piece: Piece, true_edges: Array, zenith_edges: Array) -> Tally:
        """Histogram one piece."""
        needed = [self.true_energy, self.zenith, self.weight, *self.cuts]
        more = self.views.needed() if self.views else []
        tree = require_events(Tree(file, self.tree, [*needed, *more]))
        by_view = self.views.axes(tree) if self.views else {}
        axes = Axis(true_edges, log=True), Axis(zenith_edges), *by_view.values()
        filler = Filler(*axes, weighted=bool(self.weight))
        tally: Tally = {"showers": 0, "bad showers": 0, "shower zenith": Extent()}
        for chunk in piece.chunks(tree):
            zenith = chunk[self.zenith] if self.zenith else np.full(chunk.size, NO_ZENITH)
            columns = [
                chunk[self.true_energy],
                zenith,
                *(self.views.values(chunk, by_view) if self.views else []),
                *([chunk[self.weight]] if self.weight else []),
            ]
            if self.cuts or any(chunk.undefined.values()):
                kept, undefined = np.ones(chunk.size, bool), []
                for cut, (passes, where) in zip(self.cuts, chunk.apply(self.cuts), strict=True):
                    undefined.append((cut.text, where, kept))
                    kept = kept & passes
                undefined += [(text, where, kept) for text, where in chunk.undefined.items()]
                add_into(tally, count_undefined(undefined, kept, "generated showers"))
                columns = [each[kept] for each in columns]
            count = len(columns[0])
            if not np.isfinite(sum(each.sum() for each in columns)):
                finite = np.isfinite(columns).all(axis=0)
                columns = [each[finite] for each in columns]
            filler.fill(*columns[: len(axes)], weight=columns[-1] if self.weight else None)
            found = {"bad showers": count - len(columns[0]), "shower zenith": Extent.of(columns[1])}
            add_into(tally, {"showers": count} | found)
        if not by_view:
            return tally | {"generated": filler.cells()}
        sizes = [len(by_view[name].edges) - 1 if name in by_view else 1 for name in _VIEW_AXES]
        counts = filler.cells().dense()[0].reshape(len(true_edges) - 1, -1, *sizes)
        return tally | {
            "generated": SparseHistogram.of(counts.sum(axis=(2, 3))),
            "shower views": counts.sum(axis=0).transpose(1, 2, 0),
        }
