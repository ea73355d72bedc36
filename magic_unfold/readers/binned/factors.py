"""The response from its three factors: migration, area and time."""

from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import (
    Array,
    centres,
    divide,
    merge_edges,
    resample,
    same_edges,
    spans,
)
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.observation.observation import ZenithResponse
from magic_unfold.readers.binned.grid import Grid
from magic_unfold.solvers.inputs import SUM_TOLERANCE, refuse_transposed

_WHOLE_SKY = np.array([0.0, 90.0])
_LEAST_FULLEST_SUM = 0.9  # probabilities add up to nearly 1 in at least one true bin
_MOST_UNPLACED = 0.05  # of a true bin's exposure; less is lost where the MC is merely sparse


@dataclass(frozen=True)
class Product:
    """Area × migration [est, true, zenith] in m², and the seconds in each zenith bin.

    `fixed_share` [true, zenith] is as an observation's ``mc_fixed_share``.
    """

    area: Grid
    seconds: Array
    fixed_share: Array

    def in_est_bins(self, edges: Array) -> "Product":
        """Join the measured bins into `edges`, leaving out those beyond."""
        area = self.area.in_est_bins(edges)
        kept = divide(_summed_variances(area), _summed_variances(self.area))
        return Product(area, self.seconds, self.fixed_share * kept)

    def by_zenith(self) -> ZenithResponse:
        """Return it as an observation holds it."""
        area = self.area
        assert area.variances is not None
        return ZenithResponse(area.edges["zenith"], self.seconds, area.values, area.variances)

    def exposure(self) -> Grid:
        """Return Σ A t over zenith in m² s, with the variance Σ V t²."""
        edges = {role: self.area.edges[role] for role in ("est", "true")}
        return Grid(self.area.name, edges, *self.by_zenith().exposure())

    def mean_fixed_share(self) -> Array | None:
        """Return Σ f V t² / Σ V t² over zenith in each true bin, or None if it is 0 in all.

        f is the fixed share, V the area's variance summed over measured bins, and t the time.
        """
        weights = _summed_variances(self.area) * self.seconds**2
        share = divide((weights * self.fixed_share).sum(axis=1), weights.sum(axis=1))
        return share if share.any() else None


def _summed_variances(area: Grid) -> Array:
    assert area.variances is not None
    return area.variances.sum(axis=0)


def time_in(edges: Array, own_edges: Array, seconds: Array) -> Array:
    """Return the seconds in other zenith bins, taking them as even inside their own."""
    return np.diff(np.interp(edges, own_edges, np.append(0, seconds.cumsum())))


def probabilities(migration: Grid, kind: str | None, warnings: list[str]) -> Grid:
    """Normalise MC counts in each true bin, or check probabilities.

    Counts n become n / N, where N includes the events that overflow the measured axis.
    """
    values = migration.values
    if "azimuth" in migration.edges:
        raise UnfoldError(f"{migration.name} has several azimuth bins. Average over them first.")
    if (values < 0).any() or not values.any():
        raise UnfoldError(f"{migration.name} must hold events or probabilities, none negative.")
    sums = values.sum(axis=0)
    if kind is not None:
        one_of("migration_is", kind, ("counts", "probabilities"))
    if kind != "counts":
        refuse_transposed(values if values.ndim == 2 else values[..., sums.sum(axis=0).argmax()])
    are_probabilities = sums.max() < 1 + SUM_TOLERANCE
    if kind == "probabilities" and not are_probabilities:
        raise UnfoldError(
            f"{migration.name} is not normalised: a true bin adds up to {sums.max():.4g}. Check "
            "its axes, or set migration_is = 'counts'."
        )
    if kind is None and are_probabilities and sums.max() < _LEAST_FULLEST_SUM:
        raise UnfoldError(
            f"{migration.name} is not normalised: no true bin adds up to more than "
            f"{sums.max():.3g}. Set migration_is to 'counts' or 'probabilities'."
        )
    if kind != "counts" and are_probabilities:
        return migration
    outside = 0 if migration.est_flow is None else migration.est_flow
    if kind is None and not np.any(outside):
        warnings.append(
            f"{migration.name} was normalised in each true bin, as MC counts. That is right only "
            "if it holds every selected event, whatever its estimated energy. To confirm, set "
            "migration_is = 'counts'."
        )
    variances = migration.variances
    if variances is None and (values % 1 == 0).all():
        variances = values
    total = sums + outside
    return replace(
        migration,
        values=divide(values, total),
        variances=None if variances is None else divide(variances, total**2),
    )


def averaged_over_azimuth(area: Grid, time: Grid | float) -> Grid:
    """Return the area [true, zenith] as Σ A t / Σ t over azimuth, for the times t."""
    if "azimuth" not in area.edges:
        return area
    if not (
        isinstance(time, Grid)
        and "zenith" in area.edges
        and "azimuth" in time.edges
        and same_edges(area.edges["azimuth"], time.edges["azimuth"])
    ):
        raise UnfoldError(
            f"{area.name} has several azimuth bins, so it and the time need the same ones, and a "
            "zenith axis each. Or average over them first."
        )
    zenith = area.edges["zenith"]
    seconds = np.transpose([time_in(zenith, time.edges["zenith"], t) for t in time.values.T])
    bare = (seconds * ~area.values.any(axis=0)).sum(axis=1) > 0
    if bare.any():
        raise UnfoldError(
            f"the data have time at zenith {spans(zenith, bare, 'degrees')}, in an azimuth bin "
            f"where {area.name} has no MC. Add MC, or use fewer azimuth bins."
        )
    shares = divide(seconds, seconds.sum(axis=1, keepdims=True))
    variances = None if area.variances is None else area.variances * shares**2
    return replace(area, values=area.values * shares, variances=variances).summed_over("azimuth")


def share_beyond_true_axis(response: Grid, area: Grid | None = None) -> Array:
    """Return for each measured bin the share of its MC whose true energy has no exposure.

    Those events lie in the flow bins of the true axis, or beyond the ends of the area's. The
    latter are weighted as if the area went on unchanged.
    """
    true, whole = response.edges["true"], response.over_energy().values
    flow = np.zeros(len(whole))
    if response.true_flow is not None:
        flow = response.true_flow.reshape(len(whole), -1).sum(axis=1)
    share = divide(flow, flow + whole.sum(axis=1))
    if area is None:
        return share
    own, middle = area.edges["true"], centres(true)
    nearest_bin = (np.searchsorted(own, middle) - 1).clip(0, len(own) - 2)
    areas = area.over_energy().values[nearest_bin]
    weighted = divide(whole, whole.sum(axis=0)) * areas * np.diff(np.log(true))
    is_beyond = (middle < own[0]) | (middle > own[-1])
    return share + divide(weighted @ is_beyond, weighted.sum(axis=1))


def area_times_migration(
    migration: Grid, area: Grid, time: Grid | float, warnings: list[str]
) -> Product:
    """Return m a, for the migration m and the area a, on their finest common bins.

    Its variance is max(a² σ²(m), m σ²(a)), each times the pieces into which its bin is cut.
    """
    if not isinstance(time, Grid):
        for grid in (migration, area):
            if len(grid.edges.get("zenith", _WHOLE_SKY)) > 2:
                raise UnfoldError(f"{grid.name} has a zenith axis, so the time needs one too.")
        edges = migration.edges.get("zenith", area.edges.get("zenith", _WHOLE_SKY))
        time = Grid("time", {"zenith": edges}, np.array([time]))
    if (time.values < 0).any() or not time.values.any() or (area.values < 0).any():
        raise UnfoldError(f"{time.name} and {area.name} must be positive.")
    timed = time.edges["zenith"]
    zenith = merge_edges(
        timed, *(g.edges["zenith"] for g in (migration, area) if "zenith" in g.edges)
    )
    seconds = time_in(zenith, timed, time.values)
    used = np.flatnonzero(seconds)
    zenith, seconds = zenith[used[0] : used[-1] + 2], seconds[used[0] : used[-1] + 1]
    true = merge_edges(area.edges["true"], migration.edges["true"])

    def moved(grid: Grid, values: Array | None) -> Array:
        """Return a grid's values or variances on the common bins, as [..., true, zenith]."""
        if values is None:
            return np.zeros(())
        if "zenith" not in grid.edges:
            values = values[..., None]
        values = resample(values, grid.edges.get("zenith", _WHOLE_SKY), zenith)
        return resample(values.swapaxes(-1, -2), grid.edges["true"], true).swapaxes(-1, -2)

    def pieces(grid: Grid) -> Array:
        """Return in how many pieces a bin of the grid lies: their errors are one error."""
        own = grid.edges.get("zenith", _WHOLE_SKY)
        in_true = resample(np.diff(np.log(grid.edges["true"])), grid.edges["true"], true)
        total = time_in(own, zenith, seconds)
        return np.outer(
            in_true / np.diff(np.log(true)), divide(resample(total, own, zenith), seconds)
        )

    m, a = moved(migration, migration.values), moved(area, area.values)
    if (bare := (seconds > 0) & ~(m * a).any(axis=(0, 1))).any():
        raise UnfoldError(
            f"the data have time at zenith {spans(zenith, bare, 'degrees')}, where "
            f"{migration.name} and {area.name} have no MC in common. Add MC, and check the units "
            "of their axes."
        )
    inside = (true[1:] > migration.edges["est"][0]) & (true[:-1] < migration.edges["est"][-1])
    without_migration = (a * ~m.any(axis=0)) @ seconds
    unplaced = inside & (without_migration > _MOST_UNPLACED * (a @ seconds))
    if unplaced.any():
        warnings.append(
            f"{migration.name} lacks events from {spans(true, unplaced)}, where {area.name} is not "
            "zero. That exposure is lost, which raises the flux there."
        )
    # The area's error moves a true bin's total, and the migration's only its cells against each
    # other. Where both are of the same MC events, that makes the cells independent.
    of_migration = a**2 * moved(migration, migration.variances) * pieces(migration)
    of_area = m * moved(area, area.variances) * pieces(area)
    variance = np.maximum(of_migration, of_area)
    unexplained = divide((variance - of_area).sum(axis=0), variance.sum(axis=0))
    edges_by_role = {"est": migration.edges["est"], "true": true, "zenith": zenith}
    product = Grid(migration.name, edges_by_role, m * a, variance)
    return Product(product, seconds, unexplained * m.sum(axis=0).clip(max=1))
