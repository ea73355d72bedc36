"""The MC pool: from selected MC events and generated showers to area × migration.

In each cell of true energy and zenith the area is all selected events over all generated showers
per m²: A = Σ w / Σ (N / a), for events of weight w, and N showers thrown over the area a. Its
variance is Σ w² / (Σ N / a)². Slopes, ranges and impact radii may then differ and overlap.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from magic_unfold.core.arrays import Array, divide, nearest, spans
from magic_unfold.core.caps import MAX_CELLS, require_at_most
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.checks.mc_reach import signal_from_the_ends, undescribed_bins
from magic_unfold.observation.observation import ZenithResponse
from magic_unfold.readers.events.angles import NO_TIME, check_coverage, refuse_odd_extent
from magic_unfold.readers.events.mc.showers import Production
from magic_unfold.readers.events.mc.views import ANY, ViewResponse, Views
from magic_unfold.readers.events.selection import review
from magic_unfold.readers.trees.tally import Extent, Tally, add_into, steps

_LEAST_INSIDE = 0.5  # of the selected events in true_edges; fewer point to a wrong unit
# Selected events may exceed the showers by this factor and so many standard deviations, since
# showers that are known from a count and a power law are only an expectation.
_EXCESS_FACTOR, _EXCESS_SIGMAS = 1.2, 5
_MOST_WITHOUT_SHOWERS = 0.01  # of the selected events; rounding moves a few past the range's ends
_FEWEST_SHOWERS = 10  # in a view, as in MARS; one with fewer takes the MC of all azimuths
_MOST_WITHOUT_AZIMUTH = 0.02  # of the time; this moves the flux by well under 1%


@dataclass
class McPool:
    """The sums over all MC files, for the zenith bins from the data's first to its last.

    Attributes
    ----------
    time : ndarray
        The data's seconds in each zenith bin.
    views : Views, optional
        With these, the MC of each view is summed too.
    uses_azimuth : bool
        Whether the response follows the azimuth. If not, bins of azimuth serve only to test that.
    flux_factor : float
        The area is divided by it.
    """

    est_edges: Array
    true_edges: Array
    zenith_edges: Array
    time: Array
    views: Views | None = None
    uses_azimuth: bool = False
    flux_factor: float = 1.0
    tally: Tally = field(default_factory=dict)
    extents: list[Extent] = field(default_factory=list)
    identities: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        used = np.flatnonzero(self.time > 0)
        if len(used) == 0:
            raise UnfoldError(NO_TIME)
        self.zenith_edges = self.zenith_edges[used[0] : used[-1] + 2]
        self.time = self.time[used[0] : used[-1] + 1]
        est, true, zeniths = len(self.est_edges) - 1, len(self.true_edges) - 1, len(self.time)
        views = int(self.views.filled.sum()) if self.views else 0
        require_at_most(est * true * zeniths, MAX_CELLS, "histogram cells", "Use wider bins.")
        require_at_most(est * true * views, MAX_CELLS, "histogram cells", "Use fewer azimuth_bins.")
        self.selected = np.zeros((2, est, true, zeniths))  # Σ w and Σ w²
        self.showers = np.zeros((1, true, zeniths))  # Σ N
        self.density = np.zeros((1, true, zeniths))  # Σ N / a
        self._selected_by_view = np.zeros((1, est, true, views))  # these events have no weights
        self._showers_by_view = np.zeros(views)
        self._density_by_view = np.zeros((true, views))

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

    def add_views(self, tally: Tally, showers: Array, density: Array) -> None:
        """Take a file's views out of its tally. Its showers are [true, zenith], all and per m²."""
        assert self.views is not None
        selected, counted = tally.pop("selected in views", None), tally.pop("shower views", None)
        events_have_azimuth = tally.pop("knows azimuth")
        showers_have_azimuth = counted is not None and counted.shape[1] > 1
        shares = self.views.shares(counted, tally["offset"])
        if not (events_have_azimuth and (self.uses_azimuth or showers_have_azimuth)):
            shares[:, :ANY] = 0
        share = shares[self.views.filled]
        zenith_bin = np.nonzero(self.views.filled)[2]
        self._density_by_view += density[:, zenith_bin] * share
        self._showers_by_view += showers.sum(axis=0)[zenith_bin] * share
        if selected is not None:  # events count only where their file has showers
            view_of_cell = selected.index % len(share)
            selected.add_to(self._selected_by_view, (share > 0)[view_of_cell])

    def fingerprint(self) -> str:
        """Return a short name for the set of MC files."""
        return hashlib.sha256(" ".join(sorted(self.identities)).encode()).hexdigest()[:16]

    def cut_flow(self) -> dict[str, int]:
        """Return the showers generated, and the events left after each step."""
        return {"generated showers": self.tally["showers"], **steps(self.tally)}

    def notes(self) -> list[str]:
        """Say which part of a diffuse MC is used."""
        if self.views is None or self.views.rings is None:
            return []
        rings = " and ".join(f"{a:.2f} to {b:.2f}" for a, b in self.views.rings.clip(0))
        return [f"The MC is diffuse, and is used from {rings} degrees off the camera's centre."]

    def response(self, has_zenith: bool) -> tuple[Array, ZenithResponse, list[str]]:
        """Return the true edges that the MC covers, the response, and warnings."""
        warnings = self._checked(has_zenith)
        area, variance = self._areas(self.selected, self.density[0])
        kept = self._covered
        if (in_use := self.in_use) is None:
            area, variance = area[:, kept].clip(0), variance[:, kept]
            response = ZenithResponse(self.zenith_edges, self.time, area, variance)
        else:
            response = replace(in_use.during(in_use.views.time), time=self.time)
            warnings += _without_azimuth(in_use) if self.uses_azimuth else []
        return self.true_edges[kept.start : kept.stop + 1], response, warnings

    @property
    def in_use(self) -> ViewResponse | None:
        """The response by view that the analysis takes, or None if it takes that of all MC."""
        if self.uses_azimuth:
            return self.by_view
        is_diffuse = self.views is not None and self.views.rings is not None
        return self.by_view.over_all_azimuths() if is_diffuse else None

    @cached_property
    def by_view(self) -> ViewResponse:
        """The response in each view, once all files are in."""
        assert self.views is not None
        views, column = self.views, self.views.column.copy()
        sums = np.repeat(self._selected_by_view, 2, axis=0)  # without weights, Σ w² = Σ w
        area, variance = self._areas(sums, self._density_by_view)
        showers = np.append(self._showers_by_view, 0)[column]  # the column −1 has none
        if views.rings is None:  # any azimuth is then all MC, which gets columns of its own
            column[:, ANY] = len(self._showers_by_view) + np.arange(len(self.time))
            area_of_all, variance_of_all = self._areas(self.selected, self.density[0])
            area, variance = np.dstack([area, area_of_all]), np.dstack([variance, variance_of_all])
        else:
            self._refuse_empty_rings(views.rings, views.filled[:, ANY] & (showers[:, ANY] == 0))
        column = np.where(showers >= _FEWEST_SHOWERS, column, column[:, [ANY]])
        return ViewResponse(views, area[:, self._covered], variance[:, self._covered], column)

    @property
    def _covered(self) -> slice:
        """The true bins from the first that has showers to the last."""
        covered = np.flatnonzero(self.showers[0].any(axis=1))
        return slice(covered[0], covered[-1] + 1)

    def _areas(self, selected: Array, density: Array) -> tuple[Array, Array]:
        """Return A = Σ w / ρ and its variance Σ w² / ρ², for showers per m² ρ [true, column]."""
        density = density * self.flux_factor
        area, variance = divide(selected[0], density), divide(selected[1], density**2)
        for z in np.flatnonzero(density.any(axis=0)):
            # A cell that chance left without showers has an unknown area, not none.
            filled = np.flatnonzero(density[:, z])
            holes = filled[0] + np.flatnonzero(density[filled[0] : filled[-1], z] == 0)
            known = filled[nearest(filled, holes)]
            area[:, holes, z], variance[:, holes, z] = area[:, known, z], variance[:, known, z]
        return area, variance

    def _checked(self, has_zenith: bool) -> list[str]:
        """Refuse sums that cannot be right, and return the warnings about the others."""
        warnings = review("MC", self.tally)
        *_, passed, inside = steps(self.tally).values()
        if inside < _LEAST_INSIDE * passed:
            raise UnfoldError(
                "most selected MC events lie outside true_edges. Check those, and the unit of the "
                "true energy."
            )
        if inside < passed:
            warnings.append(f"{passed - inside:,} selected MC events lie outside true_edges.")
        if bad := self.tally.get("bad showers"):
            warnings.append(f"{bad:,} generated showers hold NaN or infinity.")
        if has_zenith:
            for key in self.tally.keys() & {"zenith", "shower zenith"}:
                refuse_odd_extent(self.tally[key], "the zenith of the MC")
            by_zenith = self.showers[0].sum(axis=0)
            warnings += check_coverage(self.zenith_edges, self.time, by_zenith, self.extents)
        if not self.selected.any():
            raise UnfoldError(f"no MC event passes. Left after each step: {steps(self.tally)}.")
        self._refuse_more_selected_than_generated()
        return warnings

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

    def _refuse_empty_rings(self, rings: Array, empty: Array) -> None:
        for (inner, outer), bare in zip(rings, empty, strict=True):
            if bare.any():
                raise UnfoldError(
                    f"the diffuse MC has no shower from {max(inner, 0):.2f} to {outer:.2f} degrees "
                    "off the camera's centre, where the source is, at zenith "
                    f"{spans(self.zenith_edges, bare, 'degrees')}. Add MC that reaches there."
                )

    def undescribed(self) -> Array:
        """Apply `undescribed_bins` to the showers' ranges, which may differ with the zenith."""
        area, variance = self._areas(self.selected, self.density[0])
        area, edges = area.clip(0), self.true_edges
        from_the_ends = np.zeros(len(area))
        for z, seconds in enumerate(self.time):
            has_showers = self.showers[0, :, z] > 0
            from_the_ends += seconds * signal_from_the_ends(edges, area[..., z], has_showers)
        exposure, variance = area @ self.time, variance @ self.time**2
        return undescribed_bins(self.est_edges, edges, exposure, variance, from_the_ends)


def _without_azimuth(response: ViewResponse) -> list[str]:
    """Warn if the MC of all azimuths stands in for much of the time."""
    time = response.views.time
    lacking = time[response.column == response.column[:, [ANY]]].sum() / time.sum()
    if lacking <= _MOST_WITHOUT_AZIMUTH:
        return []
    return [
        f"For {lacking:.0%} of the time the azimuth is unknown or has no MC, so the mean "
        "over azimuth stands in. Add MC, or use fewer azimuth_bins."
    ]
