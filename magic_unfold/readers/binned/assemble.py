"""An Observation from histograms of the counts and of the response, or of its three factors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, membership, spans
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.held_back import hold_back_undescribed
from magic_unfold.observation.observation import Observation, annotated
from magic_unfold.readers.binned import factors
from magic_unfold.readers.binned.counts import from_grids
from magic_unfold.readers.binned.grid import Grid, common_est_edges

_COUNTS = ("on", "off", "background", "excess")
# Of a measured bin's MC. A source is steeper than the MC, so its flux would be off by more.
_MOST_BEYOND_TRUE_AXIS = 0.02


def build(
    grids: Mapping[str, Grid],
    time: Grid | float | None,
    alpha: Any,
    migration_is: str | None = None,
    usable: Array | bool = True,
) -> Observation:
    """Return the observation of grids that are named as the keys of a card.

    `usable` marks the measured bins that may be used, where all the grids have the same.
    """
    warnings: list[str] = []
    product = area = None
    if "exposure" in grids:
        response, exposure = grids["exposure"], grids["exposure"].over_energy()
    elif time is None:
        raise UnfoldError("a migration and an area need the effective time. Add the key 'time'.")
    else:
        response, area = grids["migration"], factors.averaged_over_azimuth(grids["area"], time)
    if isinstance(time, Grid):
        time = time.summed_over("azimuth")
    if area is not None and time is not None:
        migration = factors.probabilities(response, migration_is, warnings)
        product = factors.area_times_migration(migration, area, time, warnings)
        exposure = product.exposure()
    given = {name: grids[name] for name in _COUNTS if name in grids}
    for grid in given.values():
        _refuse_events_without_time(grid.summed_over("azimuth"), time)
    est_edges = common_est_edges(*given.values(), exposure)
    warnings += _events_beyond(next(iter(given.values())), est_edges)
    exposure = exposure.in_est_bins(est_edges)
    made = from_grids(
        {name: grid.over_energy().in_est_bins(est_edges) for name, grid in given.items()},
        alpha,
        exposure=exposure.values,
        est_edges=units.Stated(est_edges),
        true_edges=units.Stated(exposure.edges["true"]),
        exposure_variance=exposure.variances,
        effective_time=time.values.sum() if isinstance(time, Grid) else time,
        usable=usable & np.ones(len(est_edges) - 1, bool),
    )
    made = hold_back_undescribed(made, _beyond_true_axis(response, area, est_edges))
    if product is not None:
        product = product.in_est_bins(est_edges)
        zenith = product.by_zenith() if isinstance(time, Grid) else None
        made = replace(made, zenith=zenith, mc_fixed_share=product.mean_fixed_share())
    return annotated(made, *warnings)


def _events_beyond(counts: Grid, est_edges: Array) -> list[str]:
    """Warn of events in measured bins outside `est_edges`."""
    own = counts.edges["est"]
    below = own[1:] < est_edges[0] * (1 + RANGE_TOLERANCE)
    above = own[:-1] > est_edges[-1] * (1 - RANGE_TOLERANCE)
    if (lost := (below | above) & (counts.over_energy().values != 0)).any():
        return [f"The events from {spans(own, lost)} are not used: the response ends before."]
    return []


def _beyond_true_axis(response: Grid, area: Grid | None, est_edges: Array) -> Array:
    """Mark the measured bins with MC events from true energies that have no exposure."""
    into = membership(response.edges["est"], est_edges)
    shares = into @ factors.share_beyond_true_axis(response, area) / into.sum(axis=1)
    incomplete = shares > _MOST_BEYOND_TRUE_AXIS
    if incomplete.all():
        names = " or ".join(grid.name for grid in (response, area) if grid is not None)
        raise UnfoldError(
            f"no measured bin can be used: up to {min(np.max(shares), 1):.0%} of their MC events "
            f"lie beyond the true-energy axis of {names}, so the flux would come out too high. "
            "Widen that axis."
        )
    return incomplete


def _refuse_events_without_time(counts: Grid, time: Grid | float | None) -> None:
    if "zenith" in counts.edges and isinstance(time, Grid):
        edges, timed = counts.edges["zenith"], time.edges["zenith"]
        seconds = factors.time_in(edges, timed, time.values)
        if (stray := counts.values.any(axis=0) & (seconds == 0)).any():
            raise UnfoldError(
                f"{counts.name} has events at zenith {spans(edges, stray, 'degrees')}, where "
                f"{time.name} has no time. Check that they belong together."
            )
