"""From selected MC events and generated showers to area × migration.

Productions are pooled: in each cell of true energy and zenith, the area is all selected events
over all generated showers per m². Slopes, ranges and impact radii may then differ and overlap.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, centres, divide, nearest, short, spans
from magic_unfold.core.caps import MAX_CELLS, require_at_most
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.section import Section
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.observation.observation import ZenithResponse
from magic_unfold.readers.event_keys import as_est_edges
from magic_unfold.readers.events.azimuth import azimuth_of_phi
from magic_unfold.readers.events.mc.showers import Production
from magic_unfold.readers.events.mc.views import Views, is_diffuse
from magic_unfold.readers.events.selection import Selection, review
from magic_unfold.readers.events.zenith import NO_TIME, check_coverage, refuse_odd_extent
from magic_unfold.readers.trees.filling import Axis, Filler
from magic_unfold.readers.trees.reader import Chunk, Quantity, Tree
from magic_unfold.readers.trees.scan import Piece
from magic_unfold.readers.trees.tally import Extent, Tally, add_into, steps
from magic_unfold.sky.filling import count_psf

DEFAULT_TRUE_EDGES = 10 ** (np.arange(20, 241) / 40)  # 3 GeV to 1 PeV, 40 a decade
# A measured bin lacks showers from outside the MC's range if this many true bins at its ends give
# more than this share of the events of a Crab-like source.
_EDGE_BINS, _EDGE_SHARE = 2, 0.03
_LEAST_INSIDE = 0.5  # of the selected events in true_edges; fewer point to a wrong unit
# Selected events may exceed the showers by this factor and so many standard deviations, since
# showers that are known from a count and a power law are only an expectation.
_EXCESS_FACTOR, _EXCESS_SIGMAS = 1.2, 5
_MOST_WITHOUT_SHOWERS = 0.01  # of the selected events; rounding moves a few past the range's ends


def energy_bins(section: Section) -> tuple[Array, Array]:
    """Return a card's measured edges and fine true edges in GeV."""
    est_edges = as_est_edges(section.get("est_edges", {"min": 50, "max": 50_000, "bins": 30}))
    true_edges = units.energy_edges(section.get("true_edges", DEFAULT_TRUE_EDGES), "true_edges")
    return est_edges, true_edges


@dataclass(frozen=True, eq=False)
class SelectedCounter:
    """Fills E_est–E_true–Θ with the MC events that pass."""

    selection: Selection
    true_edges: Array
    zenith_edges: Array
    views: Views | None = None  # with these, the events are filled by view too
    phi: Quantity | None = None  # degrees

    def __call__(self, file: Any, piece: Piece) -> Tally:
        """Histogram one piece. Diffuse MC is given up at once, if the views have no rings."""
        selection, tally = self.selection, dict[str, Any]()
        assert selection.true_energy is not None
        tree = Tree(file, selection.tree, [*selection.needed(), self.phi])
        axes = Axis(selection.est_edges, True), Axis(self.true_edges, True), Axis(self.zenith_edges)
        filler = Filler(*axes, weighted=bool(selection.weight))
        columns = int(self.views.filled.sum()) if self.views else 0
        by_view = Filler(*axes[:2], Axis(np.arange(columns + 1.0))) if columns else None
        for chunk in piece.chunks(tree):
            events = selection.apply(chunk)
            kept, found = np.ones(len(events.which), bool), events.tally
            if selection.camera:
                theta2, offset2 = selection.camera.theta2(chunk, events.which)
                kept = selection.in_theta2_cut(theta2, events.est_bin)
                found["step: theta2"] = int(kept.sum())
                found["psf"] = self._psf(theta2, offset2, events.est_bin)
            true = chunk[selection.true_energy][events.which]
            kept &= (true >= self.true_edges[0]) & (true < self.true_edges[-1])
            found["step: inside true_edges"] = int(kept.sum())
            weight = None if events.weight is None else events.weight[kept]
            filler.fill(events.est_energy[kept], true[kept], events.zenith[kept], weight=weight)
            if selection.zenith:
                found["zenith"] = Extent.of(chunk[selection.zenith])
            if self.views:
                found["offset"] = self._fill_views(
                    by_view, chunk, events.which[kept], offset2[kept]
                )
            add_into(tally, found)
            if self.gives_up(tally):
                return tally
        if self.views:
            tally.setdefault("offset", Extent())
            tally["knows azimuth"] = self.phi in tree.formulas
        if by_view:
            tally["selected in views"] = by_view.cells()
        return tally | {"selected": filler.cells()}

    def gives_up(self, tally: Tally) -> bool:
        """Tell whether a tally is of diffuse MC, which must be counted again in rings."""
        return bool(self.views and self.views.rings is None and is_diffuse(tally["offset"]))

    def _psf(self, theta2: Array, offset2: Array, est_bin: Array) -> Array:
        if self.views and self.views.rings is not None:
            in_ring = self.views.ring_of(np.sqrt(offset2)) < len(self.views.rings)
            theta2, est_bin = theta2[in_ring], est_bin[in_ring]
        return count_psf(theta2, est_bin, len(self.selection.est_edges) - 1)

    def _fill_views(
        self, filler: Filler | None, chunk: Chunk, which: Array, offset2: Array
    ) -> Extent:
        """Fill some events, and return the extent of their offsets in degrees."""
        selection = self.selection
        assert self.views and selection.zenith and selection.true_energy
        offset = np.sqrt(offset2)
        azimuth = (
            azimuth_of_phi(chunk[self.phi][which]) if self.phi and chunk.has(self.phi) else None
        )
        if filler:
            for column in self.views.columns(chunk[selection.zenith][which], azimuth, offset):
                own = which[column >= 0]
                energies = chunk[selection.est_energy][own], chunk[selection.true_energy][own]
                filler.fill(*energies, column[column >= 0])
        return Extent.of(offset)


@dataclass
class Pool:
    """The sums over all MC files, for the zenith bins from the data's first to its last."""

    est_edges: Array
    true_edges: Array
    zenith_edges: Array
    time: Array
    tally: Tally = field(default_factory=dict)
    extents: list[Extent] = field(default_factory=list)
    identities: set[str] = field(default_factory=set)
    flux_factor: float = 1.0  # the area is divided by it

    def __post_init__(self) -> None:
        used = np.flatnonzero(self.time > 0)
        if len(used) == 0:
            raise UnfoldError(NO_TIME)
        self.zenith_edges = self.zenith_edges[used[0] : used[-1] + 2]
        self.time = self.time[used[0] : used[-1] + 1]
        shape = (len(self.est_edges) - 1, len(self.true_edges) - 1, len(self.time))
        require_at_most(
            np.prod(shape, dtype=float), MAX_CELLS, "histogram cells", "Use wider bins."
        )
        self.selected = np.zeros((2, *shape))  # sums of weights, and of their squares
        self.showers, self.density = np.zeros((2, 1, *shape[1:]))  # in all, and per m²

    def add(self, tally: Tally, area: float | None, identity: str) -> None:
        """Add a file's selected events, and any showers that were thrown over `area` in m²."""
        self.identities.add(identity)
        if "selected" in tally:
            tally.pop("selected").add_to(self.selected)
        if "generated" in tally:
            assert area is not None
            cells = tally.pop("generated")
            cells.add_to(self.showers)
            cells.add_to(self.density, 1 / area)
            self.extents.append(tally["shower zenith"])
        add_into(self.tally, tally)

    def add_production(self, production: Production, law: str) -> None:
        """Add showers that are known by their number alone."""
        showers = production.showers(self.true_edges, self.zenith_edges, law)
        self.showers += showers
        self.density += showers / production.area
        self.extents.append(Extent(*production.zenith_range))
        add_into(self.tally, {"showers": round(production.count)})

    def fingerprint(self) -> str:
        """Return a short name for the set of MC files."""
        return hashlib.sha256(" ".join(sorted(self.identities)).encode()).hexdigest()[:16]

    def _refuse_odd_zeniths(self) -> None:
        """Raise if the MC's zenith angles were read in the wrong unit."""
        for key in self.tally.keys() & {"zenith", "shower zenith"}:
            refuse_odd_extent(self.tally[key], "the zenith of the MC")

    def cut_flow(self) -> dict[str, int]:
        """Return the showers generated, and the events left after each step."""
        return {"generated showers": self.tally["showers"], **steps(self.tally)}

    def response(self, has_zenith: bool) -> tuple[Array, ZenithResponse, list[str]]:
        """Return the true edges that the MC covers, the response, and warnings."""
        warnings = review("MC", self.tally)
        showers, left = self.showers[0], list(steps(self.tally).values())
        if left[-1] < _LEAST_INSIDE * left[-2]:
            raise UnfoldError(
                "most selected MC events lie outside true_edges. Check those, and the unit of the "
                "true energy."
            )
        if left[-1] < left[-2]:
            warnings.append(f"{left[-2] - left[-1]:,} selected MC events lie outside true_edges.")
        if self.tally.get("bad showers"):
            warnings.append(
                f"{self.tally['bad showers']:,} generated showers hold NaN or infinity."
            )
        if has_zenith:
            self._refuse_odd_zeniths()
            warnings += check_coverage(self.zenith_edges, self.time, showers.sum(0), self.extents)
        if not self.selected.any():
            raise UnfoldError(f"no MC event passes. Left after each step: {steps(self.tally)}.")
        self._refuse_more_selected_than_generated()
        area, variance = self._areas(self.selected, self.density[0])
        warnings += self._beyond_the_mc(area)
        kept = self._covered
        response = ZenithResponse(
            self.zenith_edges, self.time, area[:, kept].clip(0), variance[:, kept]
        )
        return self.true_edges[kept.start : kept.stop + 1], response, warnings

    @property
    def _covered(self) -> slice:
        """The true bins from the first that has showers to the last."""
        covered = np.flatnonzero(self.showers[0].any(axis=1))
        return slice(covered[0], covered[-1] + 1)

    def _areas(self, selected: Array, density: Array) -> tuple[Array, Array]:
        """Return the area and its variance, from the showers per m² [true, column]."""
        density = density * self.flux_factor
        area, variance = divide(selected[0], density), divide(selected[1], density**2)
        for z in np.flatnonzero(density.any(axis=0)):
            # A cell that chance left without showers has an unknown area, not none.
            filled = np.flatnonzero(density[:, z])
            holes = filled[0] + np.flatnonzero(density[filled[0] : filled[-1], z] == 0)
            known = filled[nearest(filled, holes)]
            area[:, holes, z], variance[:, holes, z] = area[:, known, z], variance[:, known, z]
        return area, variance

    def _refuse_more_selected_than_generated(self) -> None:
        selected, variance = (self.selected * (self.time > 0)).sum(axis=(1, 3))
        showers = (self.showers[0] * (self.time > 0)).sum(axis=1)
        excess = selected > _EXCESS_FACTOR * showers + _EXCESS_SIGMAS * np.sqrt(variance)
        if excess.any() or selected[showers == 0].sum() > _MOST_WITHOUT_SHOWERS * selected.sum():
            where = spans(self.true_edges, excess | ((showers == 0) & (selected > 0)))
            raise UnfoldError(
                f"more MC events are selected than were generated, from {where[:80]}. Check that "
                "both come from the same files, in the same units, with the same weights."
            )

    def _beyond_the_mc(self, area: Array) -> list[str]:
        """Warn of measured bins that showers outside the generated range would feed too."""
        counts = area * self.time * centres(self.true_edges)[:, None] ** (TYPICAL_INDEX + 1)
        at_the_ends = np.zeros(len(area))
        for z in np.flatnonzero(self.time):
            filled = np.flatnonzero(self.showers[0, :, z])
            at_the_ends += counts[:, np.union1d(filled[:_EDGE_BINS], filled[-_EDGE_BINS:]), z].sum(
                1
            )
        incomplete = at_the_ends > _EDGE_SHARE * counts.sum(axis=(1, 2))
        if not incomplete.any():
            return []
        low, high = self.true_edges[[self._covered.start, self._covered.stop]]
        return [
            f"The measured bins from {spans(self.est_edges, incomplete)} are fed by the ends of "
            f"the MC's range (at most {short(low)} to {short(high)} GeV), so their flux comes out "
            "high. Leave them out of the measured bins, or make sure that est_range excludes them."
        ]
