"""Gammapy's ON/OFF datasets. Gammapy itself is never imported."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, as_array, same_edges, spans
from magic_unfold.core.errors import UnfoldError, announce, blame
from magic_unfold.observation.checks.response import migration_sums
from magic_unfold.observation.observation import Observation, annotated

NOT_ON_OFF = "must be a SpectrumDatasetOnOff with counts, counts_off, exposure and edisp."


@dataclass(frozen=True)
class Maps:
    """What a dataset holds, in GeV, m² and s, whether it is in memory or in a file."""

    est_edges: Array
    true_edges: Array
    on: Array
    off: Array
    alpha: Array
    mask: Array
    exposure: Array  # [true]
    migration: Array  # [estimated, true]
    migration_edges: tuple[Array, Array]
    live_time: float | None
    gti: Array | None
    meta_table: dict[str, Any]


def is_dataset(value: Any) -> bool:
    """Tell whether a value is a Gammapy dataset."""
    return any(
        kind.__name__ == "Dataset" and kind.__module__.startswith("gammapy")
        for kind in type(value).__mro__
    )


def from_dataset(dataset: Any) -> Observation:
    """Convert a SpectrumDatasetOnOff, with its safe and fit masks."""
    with blame(f"dataset {dataset.name}"):
        return from_maps(_maps(dataset), dataset.name)


def _maps(dataset: Any) -> Maps:
    """Take the arrays out of a dataset in memory."""
    needed = ("counts", "counts_off", "exposure", "edisp", "acceptance", "acceptance_off")
    if any(getattr(dataset, name, None) is None for name in needed):
        raise UnfoldError(NOT_ON_OFF)
    if dataset.counts.data[0].size != 1:  # a cube with pixels on the sky
        raise UnfoldError(NOT_ON_OFF)
    est_axis, exposure = dataset.counts.geom.axes["energy"], dataset.exposure
    kernel = _kernel(dataset)

    def edges(axis: Any) -> Array:
        return units.convert(axis.edges, units.ENERGY, axis.name)

    live_time, table = exposure.meta.get("livetime"), dataset.meta_table
    if live_time is not None:
        live_time = units.scalar(live_time, units.TIME, "livetime", zero=True)
    mask = dataset.mask
    return Maps(
        est_edges=edges(est_axis),
        true_edges=edges(exposure.geom.axes["energy_true"]),
        on=dataset.counts.data.ravel(),
        off=dataset.counts_off.data.ravel(),
        alpha=dataset.alpha.data.ravel(),
        mask=np.ones(est_axis.nbin, bool) if mask is None else mask.data.ravel() > 0,
        exposure=units.convert(exposure.quantity.ravel(), units.EXPOSURE, "exposure"),
        migration=kernel.pdf_matrix.T,
        migration_edges=(edges(kernel.axes["energy"]), edges(kernel.axes["energy_true"])),
        live_time=live_time,
        gti=_gti(dataset.gti),
        meta_table={} if table is None else {name: table[name] for name in table.colnames},
    )


def _kernel(dataset: Any) -> Any:
    """Return a dataset's migration as Gammapy's EDispKernel, from any of its three forms."""
    edisp, geometry = dataset.edisp, dataset.counts.geom
    if hasattr(edisp, "to_edisp_kernel_map"):  # a density in estimated over true energy
        position = None if geometry.region is None else geometry.center_skydir
        return edisp.get_edisp_kernel(energy_axis=geometry.axes["energy"], position=position)
    if hasattr(edisp, "get_edisp_kernel"):  # a map of kernels
        return edisp.get_edisp_kernel()
    return edisp


def _gti(gti: Any) -> Array | None:
    """Return Gammapy's good times as [interval, start and stop] in MJD, if there are any."""
    if gti is None or len(gti.table) == 0:
        return None
    ends = [times.from_astropy(each) for each in (gti.time_start, gti.time_stop)]
    return times.union(np.column_stack(ends))


def from_maps(maps: Maps, name: str) -> Observation:
    """Check a dataset's contents, and return them as a run.

    Its exposure is migration[estimated, true] × exposure[true], in m² s.
    """
    pairs = zip(maps.migration_edges, (maps.est_edges, maps.true_edges), strict=True)
    if not all(same_edges(first, second, RANGE_TOLERANCE) for first, second in pairs):
        raise UnfoldError(
            "the axes of its edisp are not those of its counts and exposure. Make them alike."
        )
    migration = as_array(maps.migration, "edisp")
    warnings = [f"{name}: {each}" for each in migration_sums(migration, maps.est_edges)]
    has_background = np.isfinite(maps.alpha) & (maps.alpha > 0) & np.isfinite(maps.off)
    usable = maps.mask & has_background
    if (odd := maps.mask & ~usable).any():
        where = spans(maps.est_edges, odd)
        warnings.append(f"{name}: the bins from {where} have no alpha or OFF, and are not used.")
    gti = maps.gti if maps.gti is not None and len(maps.gti) else None
    made = Observation.from_counts(
        np.where(usable, maps.on, np.nan_to_num(maps.on)),
        np.nan_to_num(maps.off, posinf=0),
        np.where(has_background, maps.alpha, 1.0),  # the 1 stands only in bins that are not used
        migration * maps.exposure,
        units.Stated(maps.est_edges),
        units.Stated(maps.true_edges),
        effective_time=maps.live_time or (None if gti is None else times.duration(gti)),
        usable=usable,
        name=name,
    )
    announce(warnings)
    instrument, source = (_names(maps.meta_table.get(key, ())) for key in ("TELESCOP", "OBJECT"))
    return annotated(replace(made, instrument=instrument, source_name=source, gti=gti), *warnings)


def _names(cells: Iterable[Any]) -> str:
    """Return the different names in a column of a meta table, which stacking makes a matrix."""
    names = {each.strip() for each in np.ravel(list(cells)).astype(str)}
    return " + ".join(sorted(names - {""}))
