"""Counting the MC events that pass the selection, by measured energy, true energy and zenith."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.readers.events.angles import azimuth_of_phi
from magic_unfold.readers.events.mc.views import Views, is_diffuse
from magic_unfold.readers.events.selection import Selection
from magic_unfold.readers.trees.reader import Chunk, Quantity, Tree
from magic_unfold.readers.trees.scan import Piece
from magic_unfold.readers.trees.tally import Axis, Extent, Filler, Tally, add_into
from magic_unfold.sky.filling import count_psf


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
