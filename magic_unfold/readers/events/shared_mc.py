"""Melibea MC that is counted once, for the data of many targets.

Point-like MC is counted in every zenith bin and every bin of azimuth. The cells that a target's
data need are then the very ones that its own count would give. The rings of diffuse MC follow each
target's offsets, so of that only the cuts are shared.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import MAX_CELLS
from magic_unfold.core.provenance import plain
from magic_unfold.readers.events.mc.views import ANY, Views
from magic_unfold.readers.events.melibea_mc import McCounter
from magic_unfold.readers.events.selection import Selection
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.readers.trees.tally import Tally
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.reading import ObservationKeys
from magic_unfold.settings.section import Section

_OF_DATA_ALONE = {
    *("format", "data", "off", "run_numbers", "source", "off_positions", "off_from"),
    *("phase", "off_phase", *declared(ObservationKeys)),
}
GammaCuts = tuple[Selection, dict[str, tuple[float, ...]], dict[str, Array]]


def mc_key(section: Section) -> str:
    """Return a text that is equal for two tables whose MC is counted alike."""
    own = {key: x for key, x in section.values.items() if key not in _OF_DATA_ALONE}
    return json.dumps(plain(own), sort_keys=True)


@dataclass(frozen=True, eq=False)
class SharedMc:
    """The cuts that `with_gamma_cuts` has set, and each file's tally in all `views`.

    There are no `tallies` if the MC must be counted for each target.
    """

    key: str
    cuts: GammaCuts
    views: Views
    tallies: list[tuple[Path, Tally]]
    identities: dict[Path, str]
    skipped: dict[str, None]

    @classmethod
    def of(
        cls,
        section: Section,
        cuts: GammaCuts,
        counter: McCounter,
        scanner: Scanner,
        azimuth_bins: int,
    ) -> "SharedMc":
        """Count the MC of a card's table."""
        edges = counter.selected.zenith_edges
        views = Views(edges, np.ones((1, azimuth_bins + 1, len(edges) - 1)))
        selected, tallies = replace(counter.selected, views=views), list[tuple[Path, Tally]]()
        cells = len(selected.selection.est_edges) * len(selected.true_edges) * views.filled.sum()
        paths: Sequence[Path] = section.files("mc")
        if cells <= MAX_CELLS:
            for path, tally in scanner.scan(paths, replace(counter, selected=selected), "MC"):
                if selected.gives_up(tally):
                    tallies = []
                    break
                tallies.append((path, tally))
        return cls(mc_key(section), cuts, views, tallies, scanner.identities, scanner.skipped)

    def scan(self, scanner: Scanner, edges: Array, views: Views) -> Iterator[tuple[Path, Tally]]:
        """Yield what `scanner` would count between some zenith `edges`, and in some `views`."""
        scanner.identities.update(self.identities)
        scanner.skipped.update(self.skipped)
        bins, of_views = self._bins(edges), self._bins(views.zenith_edges)
        columns = self.views.column[..., of_views][views.filled]
        for path, tally in self.tallies:
            own = dict(tally)
            for key in own.keys() & {"selected", "generated"}:
                own[key] = own[key].taken(bins)
            if (in_views := own.pop("selected in views", None)) and len(columns):
                own["selected in views"] = in_views.taken(columns)
            showers = own.pop("shower views", None)
            if showers is not None and views.filled[:, :ANY].any():
                own["shower views"] = showers[..., bins]
            yield path, own

    def _bins(self, edges: Array) -> Array:
        first = np.searchsorted(self.views.zenith_edges, edges[0])
        return np.arange(first, first + len(edges) - 1)
