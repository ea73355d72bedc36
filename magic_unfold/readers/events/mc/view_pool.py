"""Pooling melibea MC in the views of the data: bins of azimuth, and rings of diffuse MC."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from magic_unfold.core.arrays import Array, divide, spans
from magic_unfold.core.caps import MAX_CELLS, require_at_most
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import ZenithResponse
from magic_unfold.readers.events.mc.response import Pool
from magic_unfold.readers.events.mc.views import ANY, ViewResponse, Views, is_diffuse
from magic_unfold.readers.trees.tally import Extent, Tally

_FEWEST_SHOWERS = 10  # in a view, as in MARS; one with fewer takes the MC of all azimuths
_MOST_WITHOUT_AZIMUTH = 0.02  # of the time; this moves the flux by well under 1%


@dataclass
class ViewPool(Pool):
    """A pool that also keeps each view's MC. Without `uses_azimuth` that is only for a test."""

    views: Views = field(kw_only=True)
    uses_azimuth: bool = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        shape = (*self.selected.shape[1:3], int(self.views.filled.sum()))
        require_at_most(
            np.prod(shape, dtype=float), MAX_CELLS, "histogram cells", "Use fewer azimuth_bins."
        )
        self._selected, self._density = np.zeros((1, *shape)), np.zeros(shape[1:])
        self._showers = np.zeros(shape[2])

    def add_views(self, tally: Tally, showers: Array, density: Array) -> None:
        """Take a file's views out of its tally. Its showers are [true, zenith], all and per m²."""
        selected, counted = tally.pop("selected in views", None), tally.pop("shower views", None)
        share = self._shares(counted, tally["offset"])
        if not tally.pop("knows azimuth") or not (self.uses_azimuth or _has_azimuth(counted)):
            share[:, :ANY] = 0
        own, z = share[self.views.filled], np.nonzero(self.views.filled)[2]
        self._density += density[:, z] * own
        self._showers += showers.sum(axis=0)[z] * own
        if selected is not None:
            selected.add_to(self._selected, (own > 0)[selected.index % len(own)])

    def _shares(self, counted: Array | None, offset: Extent) -> Array:
        """Return the share of a file's showers in each view, of those in its zenith bin.

        `counted` is [ring and none, azimuth, zenith], with a length of 1 for what is not known.
        Showers of unknown azimuth are taken as even in it.
        """
        views = self.views
        counted = np.ones((1, 1, 1)) if counted is None else counted
        share = divide(counted, counted.sum(axis=(0, 1)))
        if views.rings is not None and len(share) == 1:
            if is_diffuse(offset):
                raise UnfoldError(
                    "is diffuse MC, but its generated showers have no offsets. That needs the tree "
                    "OriginalMC with MSrcPosCam, and one impact radius. Set generated_source_x and "
                    "generated_source_y in branches, or use point-like MC."
                )
            share = (
                share * (np.arange(len(views.rings)) == views.ring_of(offset.high))[:, None, None]
            )
        share, found = share[: len(views.time)], np.zeros(views.time.shape)
        found[:, :ANY] = share * (share.shape[1] / views.azimuth_bins)
        found[:, ANY] = share.sum(axis=1)
        return found

    @cached_property
    def by_view(self) -> ViewResponse:
        """The response in each view, once all files are in."""
        views, column = self.views, self.views.column.copy()
        area, variance = self._areas(np.repeat(self._selected, 2, axis=0), self._density)
        showers = np.append(self._showers, 0)[column]
        if views.rings is None:
            column[:, ANY] = len(self._showers) + np.arange(len(self.time))
            of_all = self._areas(self.selected, self.density[0])
            area, variance = (
                np.dstack(each) for each in zip((area, variance), of_all, strict=True)
            )
        else:
            self._refuse_empty_rings(views.rings, views.filled[:, ANY] & (showers[:, ANY] == 0))
        column = np.where(showers >= _FEWEST_SHOWERS, column, column[:, [ANY]])
        return ViewResponse(views, area[:, self._covered], variance[:, self._covered], column)

    @property
    def in_use(self) -> ViewResponse | None:
        """The response that the analysis takes, or None if that is the one of all MC."""
        if self.uses_azimuth:
            return self.by_view
        return None if self.views.rings is None else self.by_view.over_all_azimuths()

    def notes(self) -> list[str]:
        """Say which part of a diffuse MC is used."""
        if self.views.rings is None:
            return []
        rings = " and ".join(f"{a:.2f} to {b:.2f}" for a, b in self.views.rings.clip(0))
        return [f"The MC is diffuse, and is used from {rings} degrees off the camera's centre."]

    def _refuse_empty_rings(self, rings: Array, empty: Array) -> None:
        for (inner, outer), bare in zip(rings, empty, strict=True):
            if bare.any():
                raise UnfoldError(
                    f"the diffuse MC has no shower from {max(inner, 0):.2f} to {outer:.2f} degrees "
                    "off the camera's centre, where the source is, at zenith "
                    f"{spans(self.zenith_edges, bare, 'degrees')}. Add MC that reaches there."
                )

    def response(self, has_zenith: bool) -> tuple[Array, ZenithResponse, list[str]]:
        """Return the true edges that the MC covers, the response, and warnings."""
        true_edges, response, warnings = super().response(has_zenith)
        if (in_use := self.in_use) is None:
            return true_edges, response, warnings
        time = self.views.time
        lacking = time[in_use.column == in_use.column[:, [ANY]]].sum() / time.sum()
        if self.uses_azimuth and lacking > _MOST_WITHOUT_AZIMUTH:
            warnings.append(
                f"For {lacking:.0%} of the time the azimuth is unknown or has no MC, so the mean "
                "over azimuth stands in. Add MC, or use fewer azimuth_bins."
            )
        return true_edges, replace(in_use.during(time), time=self.time), warnings


def _has_azimuth(counted: Array | None) -> bool:
    return counted is not None and counted.shape[1] > 1
