"""Selecting events: the same steps for data and MC, with a count after each."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.formulas.evaluation import Undefined
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.trees.reader import Chunk, Quantity, Tree
from magic_unfold.readers.trees.tally import (
    CutFlow,
    Tally,
    count_undefined,
    steps,
    undefined_warnings,
)

MM_TO_DEG = math.degrees(1 / 17_000)  # at MAGIC's focal length
NO_ZENITH = 0.5  # degrees; stands in for trees that have none
_LEAST_ENERGY = 3.0  # GeV; no Cherenkov telescope sees most of its events below
_CHANGES = "changes: "
# A cut removes stretches of time if its outcome changes from one event to the next much more
# rarely than by chance, and chance would change it often enough to tell.
_RARELY, _OFTEN_ENOUGH = 0.3, 100


class Placed(Protocol):
    """A source whose place in the camera is worked out, and not read."""

    def needed(self) -> list[Quantity]:
        """Return what must be read."""

    def place(self, chunk: Chunk, which: Array) -> Array:
        """Return its place x + iy in degrees, for some events."""


@dataclass(frozen=True)
class Camera:
    """Where events point and where the source is, in degrees from the camera's centre."""

    direction_x: Quantity
    direction_y: Quantity
    source_x: Quantity
    source_y: Quantity
    moved: Placed | None = None  # for data, in place of the stored source

    def needed(self) -> list[Quantity]:
        """Return what must be read."""
        source = self.moved.needed() if self.moved else [self.source_x, self.source_y]
        return [self.direction_x, self.direction_y, *source]

    def places(self, chunk: Chunk, which: Array) -> tuple[Array, Array]:
        """Return the directions of some events, and the source, as x + iy."""
        direction = chunk[self.direction_x][which] + 1j * chunk[self.direction_y][which]
        if self.moved:
            return direction, self.moved.place(chunk, which)
        return direction, chunk[self.source_x][which] + 1j * chunk[self.source_y][which]

    def theta2(self, chunk: Chunk, which: Array) -> tuple[Array, Array]:
        """Return theta² of some events about the stored source, and its offset squared."""
        x, y = chunk[self.source_x][which], chunk[self.source_y][which]
        dx, dy = chunk[self.direction_x][which] - x, chunk[self.direction_y][which] - y
        return dx * dx + dy * dy, x * x + y * y


@dataclass(frozen=True)
class Selected:
    """The events of a chunk that passed every step but theta²."""

    which: Array  # their places in the chunk
    est_energy: Array
    est_bin: Array
    zenith: Array
    weight: Array | None
    tally: Tally
    in_good_time: Array | None  # of all the chunk's events, if there are cuts on time

    def taken(self, kept: Array) -> "Selected":
        """Return some of the events."""
        names = ("which", "est_energy", "est_bin", "zenith") + ("weight",) * (
            self.weight is not None
        )
        return replace(self, **{name: getattr(self, name)[kept] for name in names})


@dataclass(frozen=True, eq=False)
class Selection:
    """Which events of a tree count. The cuts on hadronness and theta² have a value a bin."""

    tree: str | None
    est_edges: Array
    est_energy: Quantity
    zenith: Quantity | None
    zenith_range: tuple[float, float]
    cuts: tuple[Expression, ...] = ()
    weight: Quantity | None = None
    true_energy: Quantity | None = None
    valid: Quantity | None = None
    hadronness: Quantity | None = None
    hadronness_cut: Array | None = None
    camera: Camera | None = None
    theta2_cut: Array | None = None
    theta2_min: Array | None = None
    data_cuts: tuple[Expression, ...] = ()  # as `cuts`, but the MC does not have them
    time_cuts: tuple[Expression, ...] = ()  # these take the effective time with them
    time: tuple[Quantity, ...] = ()  # the parts that add up to the MJD, where that is needed
    time_range: Array | None = None

    def _numbers(self) -> list[Quantity]:
        camera = self.camera.needed() if self.camera else []
        own = [self.est_energy, self.zenith, self.weight, self.true_energy, self.hadronness]
        return [each for each in own if each] + camera + list(self.time)

    def needed(self) -> list[Quantity | Expression | None]:
        """Return what must be read."""
        return [*self._numbers(), self.valid, *self.cuts, *self.data_cuts, *self.time_cuts]

    def mjd(self, chunk: Chunk) -> Array:
        """Return the time of each event."""
        return sum((chunk[each] for each in self.time[1:]), chunk[self.time[0]])

    def apply(self, chunk: Chunk) -> Selected:
        """Go through the steps."""
        flow, energy = CutFlow(chunk.size, chunk.overlap), chunk[self.est_energy]
        zenith = chunk[self.zenith] if self.zenith else np.full(chunk.size, NO_ZENITH)
        flag = self.valid
        valid = chunk[flag] > 0 if flag and chunk.has(flag) else np.ones(chunk.size, bool)
        flow.require("reconstructed", valid & ~(energy <= 0))
        finite = np.isfinite(energy)
        for quantity in self._numbers()[1:]:
            finite &= np.isfinite(chunk[quantity])
        flow.require("no NaN or infinity", finite)
        tally: Tally = {"low energy": int(np.count_nonzero(flow.kept & (energy < _LEAST_ENERGY)))}
        on_time, undefined = _require_each(flow, chunk, self.time_cuts)
        if self.time_range is not None:
            flow.require("inside time_range", times.contains(self.time_range, self.mjd(chunk)))
        low, high = self.zenith_range
        flow.require("inside the zenith range", (zenith >= low) & (zenith < high))
        on_events, in_cuts = _require_each(flow, chunk, self.cuts + self.data_cuts)
        for cut, passes in zip(self.data_cuts, on_events[len(self.cuts) :], strict=True):
            counts = chunk.size - 1, passes[1:].sum(), (passes[1:] != passes[:-1]).sum()
            tally[f"{_CHANGES}{cut.text}"] = np.array(counts)
        if any(chunk.undefined.values()):
            # A formula's undefined values are of no concern in the events that the cuts remove.
            concerned = np.logical_and.reduce([valid, *on_time, *on_events])
            concerned[: chunk.overlap] = False
            undefined += [(text, found, concerned) for text, found in chunk.undefined.items()]
        tally |= count_undefined(undefined + in_cuts, flow.kept)
        flow.require("not below est_edges", energy >= self.est_edges[0])
        flow.require("not above est_edges", energy < self.est_edges[-1])
        which = np.flatnonzero(flow.kept)
        bins = np.searchsorted(self.est_edges, energy[which], side="right") - 1
        if self.hadronness and self.hadronness_cut is not None:
            passes = chunk[self.hadronness][which] < self.hadronness_cut[bins]
            which, bins = which[passes], bins[passes]
            flow.tally["step: hadronness"] = len(which)
        return Selected(
            which,
            energy[which],
            bins,
            zenith[which],
            chunk[self.weight][which] if self.weight else None,
            flow.tally | tally,
            np.logical_and.reduce(on_time) if on_time else None,
        )

    def in_theta2_cut(self, theta2: Array, est_bin: Array) -> Array:
        """Mark the events that pass the cut on theta², which may have leading axes."""
        assert self.theta2_cut is not None
        inside = theta2 < self.theta2_cut[est_bin]
        return inside if self.theta2_min is None else inside & (theta2 >= self.theta2_min[est_bin])


def _require_each(
    flow: CutFlow, chunk: Chunk, cuts: tuple[Expression, ...]
) -> tuple[list[Array], list[tuple[str, Undefined, Array]]]:
    """Make each term of a cut a step. Return the events that pass each, and what was undefined."""
    outcomes, undefined = chunk.apply(cuts), []
    for cut, (passes, found) in zip(cuts, outcomes, strict=True):
        if found:
            undefined.append((cut.text, found, flow.kept.copy()))
        flow.require(cut.text, passes)
    return [passes for passes, _ in outcomes], undefined


def require_events(tree: Tree) -> Tree:
    """Return a tree if it has entries."""
    if tree.entries == 0:
        raise UnfoldError(f"the tree {tree.name} is empty. Produce the file again.")
    return tree


def review(sample: str, tally: Tally) -> list[str]:
    """Refuse energies in the wrong unit, and return warnings for events that were dropped."""
    left = steps(tally)
    if not left:
        raise UnfoldError(f"the {sample} files hold no events. Check the files and the tree.")
    if 2 * tally["low energy"] > left["no NaN or infinity"]:
        raise UnfoldError(
            f"most {sample} events have estimated energies below {_LEAST_ENERGY:g} GeV, which "
            "looks like TeV or a logarithm. Set energy_unit, or convert in the formula."
        )
    warnings = []
    if lost := left["reconstructed"] - left["no NaN or infinity"]:
        warnings.append(f"{lost:,} {sample} events hold NaN or infinity, and were dropped.")
    for key in sorted(key for key in tally if key.startswith(_CHANGES)):
        events, passed, changes = tally[key].astype(float)
        by_chance = 2 * passed * (1 - passed / max(events, 1))
        if by_chance > _OFTEN_ENOUGH and changes < _RARELY * by_chance:
            warnings.append(
                f"The cut {key.removeprefix(_CHANGES)!r} removes whole stretches of the {sample}, "
                "but not their effective time, so the flux is too low. Move it from data_cuts to "
                "time_cuts."
            )
    return warnings + undefined_warnings(sample, tally)
