"""Flux points in the gamma-astro-data-formats convention, from a table or an ECSV or FITS file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import SAME_EDGE, Array, as_number, divide
from magic_unfold.core.errors import UnfoldError, blame, one_of
from magic_unfold.core.io.files import resolve
from magic_unfold.core.statistics import deviations
from magic_unfold.core.version import FORMAT
from magic_unfold.fitting.points_files import Table, column, in_one_case, open_tables
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.spectra.flux_points import FluxPoints

_ENERGY_FLUX = {"TeV cm-2 s-1": 1.0}
_UNITS: dict[str, units.Units] = {
    "dnde": units.FLUX,
    "e2dnde": _ENERGY_FLUX,
    "flux": {"cm-2 s-1": 1.0},
    "eflux": _ENERGY_FLUX,
}
_SUFFIXES = ("", "_err", "_errn", "_errp", "_ul")
_SAME_ERROR = 1e-3  # relative; covers a table that was written again with fewer digits


def covariance_path(path: Path) -> Path:
    """Return where the covariance of an ECSV file's points stands."""
    return path.with_name(f"{path.stem}_covariance.ecsv")


def is_points_table(value: Any) -> bool:
    """Tell whether a value is of a type that `read_flux_points` takes."""
    return isinstance(value, str | os.PathLike) or hasattr(value, "colnames")


def read_flux_points(source: Any) -> FluxPoints:
    """Read an astropy table, or a file with the covariance that this package wrote for it."""
    if not is_points_table(source):
        raise UnfoldError(
            f"flux points must be an astropy table or a file name, not a {type(source).__name__}."
        )
    if hasattr(source, "colnames"):
        with blame("the table of flux points"):
            table = in_one_case(source)
            points = _points(table)
            covariance = (
                _covariance(table, points, table) if "covariance" in table.columns else None
            )
            return replace(points, covariance=covariance)
    path = resolve(source)
    tables, files = open_tables(path), [path]
    with blame(path):
        if not tables:
            raise UnfoldError("holds no table. Is it the right file?")
        found = [each for each in tables if _stated_quantities(each)]
        if len(found) > 1:
            raise UnfoldError(
                f"holds {len(found)} tables of flux points. Read one with astropy, and pass that."
            )
        table = (found or tables)[0]
        points = _points(table)
    matrices = [each for each in tables if "covariance" in each.columns]
    if not matrices and "MUFORMAT" in table.meta and covariance_path(path).exists():
        files.append(covariance_path(path))
        matrices = open_tables(files[-1])
    with blame(files[-1]):
        covariance = _covariance(matrices[0], points, table) if matrices else None
    stem = Path(path.name.removesuffix(".gz")).stem
    if points.is_unfolded and "DEABSORB" not in table.meta:  # format 1 has only the name
        points = replace(points, is_intrinsic=stem.endswith("_intrinsic"))
    paths = tuple(str(each.absolute()) for each in files)
    return replace(points, covariance=covariance, name=points.name or stem, files=paths)


def _stated_quantities(table: Table) -> list[str]:
    """Return the quantities that a table has, by themselves or as ``norm`` times a reference."""
    own = [name for name in _UNITS if name in table.columns or f"{name}_ul" in table.columns]
    has_norm = "norm" in table.columns or "norm_ul" in table.columns
    return own + [name for name in _UNITS if has_norm and f"ref_{name}" in table.columns]


def _quantity(table: Table) -> str:
    stated = _stated_quantities(table)
    if not stated:
        raise UnfoldError(
            f"has none of the columns {', '.join(_UNITS)}. Name its columns as the "
            "gamma-astro-data-formats do, such as e_ref, dnde and dnde_err."
        )
    kind = str(table.meta.get("SED_TYPE") or "likelihood").strip().lower()
    if one_of("SED_TYPE", kind, (*_UNITS, "likelihood", "norm")) not in _UNITS:
        return stated[0]
    if kind not in stated:
        raise UnfoldError(f"its SED_TYPE is {kind}, but it has no such column. Correct SED_TYPE.")
    return kind


def _points(table: Table) -> FluxPoints:
    if as_number(table.meta.get("MUFORMAT", FORMAT), "MUFORMAT") > FORMAT:
        raise UnfoldError("has a later format than this release reads. Upgrade magic-unfold.")
    quantity = _quantity(table)
    if not len(table):
        raise UnfoldError("has no rows.")
    energy, e_min, e_max = _energies(table, needs_bins=quantity in ("flux", "eflux"))
    if quantity in table.columns or f"{quantity}_ul" in table.columns:
        rows = np.array([column(table, quantity + end, _UNITS[quantity]) for end in _SUFFIXES])
    else:
        rows = np.array([column(table, "norm" + end) for end in _SUFFIXES])
        rows *= column(table, f"ref_{quantity}", _UNITS[quantity])
    if quantity == "e2dnde":
        quantity, rows = "dnde", rows / units.sed_factor(energy)
    value, error, low, high, limit = np.where(np.isfinite(rows), rows, np.nan)
    if (error < 0).any() or (high < 0).any() or ((low < 0).any() and not (low > 0).any()):
        raise UnfoldError("has negative errors. Give their sizes, also for the lower ones.")
    # By the convention, a negative lower error among positive ones is undefined.
    low, high = np.where(low >= 0, low, error), np.where(high >= 0, high, error)
    is_limit = _limits(table, value, low, limit)
    if is_limit.any() and np.isnan(limit).all() and np.isfinite(value[is_limit]).any():
        raise UnfoldError("has rows with is_ul, but no limits. Add a column such as dnde_ul.")
    return FluxPoints(
        quantity,
        energy,
        e_min,
        e_max,
        value,
        low,
        high,
        np.where(np.isnan(limit), np.inf, limit),
        is_limit,
        _to_dnde(table, quantity, energy, e_min, e_max),
        confidence=_confidence(table),
        name=str(table.meta.get("OBJECT") or ""),
        is_intrinsic=_is_intrinsic(table),
        is_unfolded="METHOD" in table.meta and "mean_dnde" in table.columns,
    )


def _is_intrinsic(table: Table) -> bool:
    stated = table.meta.get("DEABSORB", False)
    if not isinstance(stated, bool | np.bool_):
        raise UnfoldError(f"DEABSORB must be true or false, not {stated!r}.")
    return bool(stated)


def _energies(table: Table, needs_bins: bool) -> tuple[Array, Array, Array]:
    energy, low, high = (column(table, name, units.ENERGY) for name in ("e_ref", "e_min", "e_max"))
    has_bin = ~np.isnan(low) & ~np.isnan(high)
    if needs_bins and not has_bin.all():
        raise UnfoldError("an integral flux needs e_min and e_max in every row. Add them.")
    if not ((low > 0) & (high > low) & (high < np.inf))[has_bin].all():
        raise UnfoldError("needs 0 < e_min < e_max in every row, both finite.")
    energy = np.where(np.isnan(energy), np.sqrt(np.where(has_bin, low * high, np.nan)), energy)
    if not ((energy > 0) & (energy < np.inf)).all():
        raise UnfoldError("needs a positive e_ref, or e_min and e_max, in every row.")
    if ((energy < low * (1 - SAME_EDGE)) | (energy > high * (1 + SAME_EDGE))).any():
        raise UnfoldError("has an e_ref outside its e_min and e_max. Check their units.")
    return energy, np.where(has_bin, low, energy), np.where(has_bin, high, energy)


def _limits(table: Table, value: Array, error: Array, limit: Array) -> Array:
    """Mark the limits: by ``is_ul``, or else the rows that have one and no significant value."""
    if "is_ul" in table.columns:
        flags = column(table, "is_ul")
        if not np.isin(flags, (0, 1)).all():
            raise UnfoldError("is_ul must be true or false in every row.")
        return (flags == 1) | np.isnan(value)
    significance = divide(value, error)
    for stated in (np.sqrt(column(table, "ts").clip(0)), column(table, "sqrt_ts")):
        significance = np.where(np.isnan(stated), significance, stated)
    return np.isnan(value) | (np.isfinite(limit) & ~(significance >= SIGNIFICANT))


def _to_dnde(table: Table, quantity: str, energy: Array, e_min: Array, e_max: Array) -> Array:
    if quantity == "dnde":
        return np.ones(len(energy))
    low, high = e_min / units.GEV_PER_TEV, e_max / units.GEV_PER_TEV
    integral = 1 / low - 1 / high if quantity == "flux" else np.log(high / low)
    reference = column(table, f"ref_{quantity}", _UNITS[quantity])
    own = divide(column(table, "ref_dnde", units.FLUX), reference)
    return np.where(own > 0, own, 1 / (units.sed_factor(energy) * integral))


def _confidence(table: Table) -> float | None:
    if table.meta.get("UL_CONF") is None:
        return None
    level = as_number(table.meta["UL_CONF"], "UL_CONF")
    if not 0 < level < 1:
        raise UnfoldError(f"UL_CONF must be a fraction, such as 0.95, not {level:g}.")
    return level


def _covariance(matrix: Table, points: FluxPoints, table: Table) -> Array:
    """Return the covariance of the points, of which some may have been removed or reordered."""
    stated = _quantity(table)
    whole = column(matrix, "covariance", units.squared(_UNITS[stated]), len(matrix))
    same_bin = np.eye(len(table), len(matrix), dtype=bool) & (len(table) == len(matrix))
    if matrix is not table and "e_min" in matrix.columns:
        same_bin = np.ones(same_bin.shape, bool)
        for name, own in (("e_min", points.e_min), ("e_max", points.e_max)):
            same_bin &= np.isclose(own[:, None], column(matrix, name, units.ENERGY), SAME_EDGE, 0)
    if same_bin.any(axis=1).all():
        rows = same_bin.argmax(axis=1)
        covariance = whole.reshape(len(matrix), -1)[np.ix_(rows, rows)]
        errors = column(table, f"{stated}_err", _UNITS[stated])
        if np.isclose(deviations(covariance), errors, _SAME_ERROR, 0)[~points.is_limit].all():
            scale = units.sed_factor(points.energy) if stated == "e2dnde" else np.ones(len(rows))
            return covariance / np.outer(scale, scale)
    raise UnfoldError(
        f"the covariance does not match the points' bins and {stated}_err. Write both again, or "
        "remove it to take the points as independent."
    )
