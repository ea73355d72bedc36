"""Counts and responses in text tables that a card names.

A unit follows its column's name, or stands in a second row of the header, in ECSV's header, or in
a comment above the numbers. The card's ``energy_unit`` is for the columns that state none, and not
for ``true_edges``. A bare matrix has a row for each measured bin, and without ``true_edges`` its
columns are the area's bins.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, check_edges, edges_from_bounds
from magic_unfold.core.caps import MAX_CELLS, require_at_most
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.files import resolve
from magic_unfold.core.io.tables import Table, read_table
from magic_unfold.observation.observation import Observation, annotated, sourced
from magic_unfold.readers.binned.assemble import build
from magic_unfold.readers.binned.counts import is_whole
from magic_unfold.readers.binned.grid import Grid
from magic_unfold.readers.binned.histograms import CONTENTS, ResponseKeys, response_keys
from magic_unfold.settings import kinds
from magic_unfold.settings.declaration import About, quantity
from magic_unfold.settings.section import Section

_ERROR = ("err", "sigma")
_KINDS = {key: kind for key, (_, kind) in CONTENTS.items()} | {"alpha": units.NUMBER}
_File = Annotated[str | None, About(kinds.TEXT, "the table's file")]


class TableKeys(ResponseKeys, frozen=True, kw_only=True):
    """The keys of an observation of text tables."""

    counts: _File = None
    exposure: _File = None
    migration: _File = None
    area: _File = None
    time: Annotated[Any, quantity("s", "the effective time")] = None
    true_edges: Annotated[
        Any, About(kinds.Kind(units.energy_edges), "the columns of a bare matrix", unit="GeV")
    ] = None


def _bounds(name: str, *others: str) -> dict[str, tuple[str, ...]]:
    return {
        f"{name}_{end}": tuple(f"{stem}_{x}" for stem in (name, *others) for x in (end, *synonyms))
        for end, synonyms in (("min", ("lo", "low")), ("max", ("hi", "high")))
    }


COUNT_COLUMNS = _bounds("e", "est", "e_est", "energy") | {
    "on": ("n_on", "counts"),
    "off": ("n_off", "counts_off"),
    "alpha": (),
    "excess": (),
    "error": (*_ERROR, "excess_error", "excess_err"),
}
_AREA_COLUMNS = _bounds("e", "true", "e_true", "energy") | {
    "area": ("aeff",),
    "error": (*_ERROR, "area_error", "area_err"),
}
_MATRIX_BOUNDS = _bounds("est", "e_est") | _bounds("true", "e_true")


def read_tables(section: Section) -> Observation:
    """Read the observation that a card's table describes."""
    keys = response_keys(section)
    paths = {key: resolve(section[key], section.folder) for key in ("counts", *keys)}
    unit = section.optional("energy_unit") or ""
    warnings = []

    def known(key: str, table: Table, columns: Mapping[str, tuple[str, ...]]) -> Table:
        table = table.only(columns)
        if table.unused:
            warnings.append(
                f"{paths[key].name}: the columns {', '.join(table.unused)} are not used."
            )
        return table

    with blame(paths["counts"]):
        grids, alpha = _counts(
            known("counts", read_table(paths["counts"]), COUNT_COLUMNS), section, unit
        )
    true_edges = None
    if "area" in paths:
        with blame(paths["area"]):
            table = known("area", read_table(paths["area"]), _AREA_COLUMNS)
            grids["area"] = _grid(paths["area"], table, {"true": "e"}, "area", unit)
        true_edges = grids["area"].edges["true"]
    if "true_edges" in section:
        true_edges = section["true_edges"]
    key, path = keys[0], paths[keys[0]]
    with blame(path):
        table = read_table(path)
        if any(name.lower().lstrip("e_").startswith("true") for name in table.names):
            table = known(key, table, _MATRIX_BOUNDS | {key: ("value",), "error": _ERROR})
            grids[key] = _grid(path, table, {"est": "est", "true": "true"}, key, unit)
        else:
            grids[key] = _bare_matrix(
                path, table, key, next(iter(grids.values())).edges["est"], true_edges
            )
    time = section.optional("time")
    with blame(", ".join(path.name for path in paths.values())):
        made = build(grids, time, alpha, section.optional("migration_is"))
    return sourced(annotated(made, *warnings), *paths.values())


def _counts(table: Table, section: Section, unit: str) -> tuple[dict[str, Grid], Any]:
    def grid(column: str) -> Grid:
        return _grid(Path("the counts"), table, {"est": "e"}, column, unit)

    if "on" not in table.names:
        section.refuse("beside an excess", "alpha")
        if "excess" in table.names and "error" not in table.names:
            raise UnfoldError("the excess has no errors. Add a column 'error', or give on and off.")
        return {"excess": grid("excess")}, None
    if ("alpha" in table.names) == ("alpha" in section):
        raise UnfoldError("alpha must be given once: as a column, or in the card.")
    grids = {name: replace(grid(name), variances=None) for name in ("on", "off")}
    if not all(is_whole(each.values) for each in grids.values()):
        raise UnfoldError(
            "on and off must be whole numbers. Check for thousands separators; for scaled counts "
            "give the excess and its error."
        )
    return grids, grid("alpha").values if "alpha" in table.names else section["alpha"]


def _grid(
    path: Path,
    table: Table,
    stems: Mapping[str, str],
    column: str,
    unit: str,
) -> Grid:
    """Place rows, in any order, by their bins' bounds. A matrix may leave its zeros out."""
    edges, places = {}, []
    for role, stem in stems.items():
        ends = [f"{stem}_{end}" for end in ("min", "max")]
        stated = table.unit(ends[0]) or table.unit(ends[1]) or unit
        remarked = None if stated else table.remarked_factor(units.ENERGY)
        bounds = [table.column(end, units.ENERGY, stated) * (remarked or 1) for end in ends]
        bins, place = np.unique(np.array(bounds).T, axis=0, return_inverse=True)
        edges[role] = edges_from_bounds(bins[:, 0], bins[:, 1], f"{stem}_min and {stem}_max")
        if not (stated or remarked):
            remedy = "State the unit, as in 'e_min [TeV]', or set energy_unit."
            units.refuse_tev_for_gev(edges[role], "its energies", remedy)
        check_edges(edges[role], "its energies")
        places.append(place.ravel())
    shape = [len(each) - 1 for each in edges.values()]
    require_at_most(np.prod(shape, dtype=float), MAX_CELLS, "cells", "Use wider bins.")
    flat = np.ravel_multi_index(places, shape)
    if len(np.unique(flat)) < len(flat):
        raise UnfoldError("gives a bin twice. Remove the repeated row.")

    def placed(values: Array) -> Array:
        return np.bincount(flat, values, int(np.prod(shape))).reshape(shape)

    kind, variances = _KINDS[column], None
    if "error" in table.names:
        if "%" in table.unit("error") and "%" not in table.unit(column):
            raise UnfoldError(f"its errors are in percent. Give them in the unit of the {column}.")
        variances = placed(table.column("error", kind, table.unit(column)) ** 2)
    grid = Grid(path.name, edges, placed(table.column(column, kind)), variances)
    if table.unit(column) or column not in ("area", "exposure"):
        return grid
    scale = table.remarked_factor(kind) or 1.0
    has_own_unit = "error" in table.names and table.unit("error")
    return replace(grid, values=grid.values * scale) if has_own_unit else grid.scaled(scale)


def _bare_matrix(
    path: Path, table: Table, key: str, est_edges: Array, true_edges: Array | None
) -> Grid:
    """Take a row for each measured bin, and a column for each true one."""
    if true_edges is None:
        raise UnfoldError(
            "a bare matrix needs true_edges in the card, or a header that names columns."
        )
    shape = (len(est_edges) - 1, len(true_edges) - 1)
    if table.values.shape != shape:
        remedy = "It looks transposed." if table.values.shape == shape[::-1] else "Check the edges."
        raise UnfoldError(
            f"has {table.values.shape[0]} rows of {table.values.shape[1]} values, but there are "
            f"{shape[0]} measured bins (rows) and {shape[1]} true ones (columns). {remedy}"
        )
    scale: Any = table.remarked_factor(_KINDS[key]) or 1.0
    if any(table.stated_units):
        first = next(filter(None, table.stated_units))
        scale = np.array([units.factor(each or first, _KINDS[key]) for each in table.stated_units])
    return Grid(path.name, {"est": est_edges, "true": true_edges}, table.values * scale)
