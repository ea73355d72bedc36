"""Flux points in the gamma-astro-data-formats convention, from a table or a file."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import SAME_EDGE, Array, as_number, divide
from magic_unfold.core.errors import UnfoldError, blame, one_of
from magic_unfold.core.io.files import resolve
from magic_unfold.core.version import FORMAT
from magic_unfold.models.flux_points import FluxPoints, gammapy_confidence
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.readers.points.columns import Table, column, in_one_case, open_tables
from magic_unfold.readers.points.covariance import covariance_path, with_covariance
from magic_unfold.readers.points.text import TIMES

_UNITS: dict[str, units.Units] = {
    "dnde": units.FLUX,
    "e2dnde": units.ENERGY_FLUX,
    "flux": {"cm-2 s-1": 1.0},
    "eflux": units.ENERGY_FLUX,
}
_SUFFIXES = ("", "_err", "_errn", "_errp", "_ul", "_min", "_max")
_ENERGIES = ("e_ref", "e_min", "e_max")
_OF_POINTS = ("SED", "FLUXPOINTS")  # the names of the extension in Fermipy's files and Gammapy's
_OF_FERMIPYS_MODEL = ("MODEL_FLUX", "PARAMS")  # a curve of dnde, and its parameters' covariance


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
            return _correlated(points, table, table) if "covariance" in table.columns else points
    path = resolve(source)
    tables = [x for x in open_tables(path) if x.meta.get("EXTNAME") not in _OF_FERMIPYS_MODEL]
    with blame(path):
        table, files = _the_points(tables), [path]
        points = _points(table)
    matrices = [each for each in tables if "covariance" in each.columns]
    if not matrices and "MUFORMAT" in table.meta and covariance_path(path).exists():
        matrices = open_tables(covariance_path(path))
        # That of an earlier release cannot be checked against a CSV file, which has no dnde_err.
        if matrices and ("dnde_err" in table.columns or "kernel" in matrices[0].columns):
            files.append(covariance_path(path))
        else:
            matrices = []
    with blame(files[-1]):
        points = _correlated(points, table, matrices[0]) if matrices else points
    stem = Path(path.name.removesuffix(".gz")).stem
    if points.is_unfolded and "DEABSORB" not in table.meta:  # format 1 has only the name
        points = replace(points, is_intrinsic=stem.endswith("_intrinsic"))
    paths = tuple(str(each.absolute()) for each in files)
    return replace(points, name=points.name or stem, files=paths)


def _correlated(points: FluxPoints, table: Table, matrix: Table) -> FluxPoints:
    stated = _quantity(table)
    return with_covariance(points, table, matrix, stated, _UNITS[stated])


def _the_points(tables: list[Table]) -> Table:
    """Return the table that declares itself to be the points, or else the one that has fluxes."""
    if not tables:
        raise UnfoldError("holds no table of flux points. Is it the right file?")
    found = [x for x in tables if _stated_quantities(x) and "kernel" not in x.columns]
    if not found and "covariance" in tables[0].columns:
        raise UnfoldError("is the covariance of flux points. Give their own file, which finds it.")
    found = [x for x in found if x.meta.get("EXTNAME") in _OF_POINTS] or found
    if len(found) > 1:
        raise UnfoldError(
            f"holds {len(found)} tables of flux points. Read one with astropy, and pass that."
        )
    return (found or tables)[0]


def _is_light_curve(table: Table) -> bool:
    """Tell a flux against time from a spectrum whose rows say when they were measured."""
    time = next((name for name in table.colnames if TIMES.fullmatch(name)), None)
    energies = [np.asarray(table[name]) for name in _ENERGIES if name in table.columns]
    if time is None or not energies or energies[0].ndim > 1:
        return time is not None
    return len(set(energies[0])) < len(table) and len(set(map(str, table[time]))) > 1


def _stated_quantities(table: Table) -> list[str]:
    """Return the quantities that a table has, by themselves or as ``norm`` times a reference."""
    own = [name for name in _UNITS if name in table.columns or f"{name}_ul" in table.columns]
    has_norm = "norm" in table.columns or "norm_ul" in table.columns
    return own + [name for name in _UNITS if has_norm and f"ref_{name}" in table.columns]


def _quantity(table: Table) -> str:
    """Return the quantity to read: that of SED_TYPE, or else the least doubtful that is there."""
    stated = _stated_quantities(table)
    if not stated:
        raise UnfoldError(
            f"has none of the columns {', '.join(_UNITS)}. Name its columns as the "
            "gamma-astro-data-formats do, such as e_ref, dnde and dnde_err."
        )
    kind = str(table.meta.get("SED_TYPE") or "likelihood").strip().lower()
    if one_of("SED_TYPE", kind, (*_UNITS, "likelihood", "norm")) not in _UNITS:
        # Without e_ref a dnde has no energy of its own. In Fermi's catalogues it is a mean over
        # the band, up to 29% from the value at its centre. An integral is beyond doubt.
        integrals = [name for name in ("flux", "eflux") if name in table.columns]
        return integrals[0] if integrals and "e_ref" not in table.columns else stated[0]
    if kind not in stated:
        raise UnfoldError(f"its SED_TYPE is {kind}, but it has no such column. Correct SED_TYPE.")
    return kind


def _points(table: Table) -> FluxPoints:
    if as_number(table.meta.get("MUFORMAT", FORMAT), "MUFORMAT") > FORMAT:
        raise UnfoldError("has a later format than this release reads. Upgrade magic-unfold.")
    if _is_light_curve(table):
        raise UnfoldError(
            "is a light curve, with a flux for each time. Flux points have a row for each energy: "
            "give the spectrum of one period."
        )
    quantity = _quantity(table)
    if not len(table):
        raise UnfoldError("has no rows.")
    energy, e_min, e_max = _energies(table, needs_bins=quantity in ("flux", "eflux"))
    quantity, value, low, high, limit = _values(table, quantity, energy)
    is_limit = _marks_of_limits(table, value, low, limit)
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
        name=str(table.meta.get("OBJECT") or table.meta.get("SRCNAME") or ""),
        is_intrinsic=_is_intrinsic(table),
        is_unfolded="METHOD" in table.meta
        and ("mean_dnde" in table.columns or "MUFORMAT" in table.meta),
    )


def _values(table: Table, quantity: str, energy: Array) -> tuple[str, Array, Array, Array, Array]:
    """Return the quantity, its values, their lower and upper errors, and the upper limits.

    E² dN/dE is turned into dN/dE. What the table does not state is NaN.
    """
    if quantity in table.columns or f"{quantity}_ul" in table.columns:
        rows = np.array([column(table, quantity + end, _UNITS[quantity]) for end in _SUFFIXES])
    else:
        rows = np.array([column(table, "norm" + end) for end in _SUFFIXES])
        rows *= column(table, f"ref_{quantity}", _UNITS[quantity])
    if quantity == "e2dnde":
        quantity, rows = "dnde", rows / units.sed_factor(energy)
    value, error, low, high, limit, least, most = np.where(np.isfinite(rows), rows, np.nan)
    if (least > value).any() or (most < value).any():
        raise UnfoldError(
            "has a value outside its _min and _max. They are the ends of the error bar; give the "
            "sizes of the errors as _errn and _errp."
        )
    low = np.where(np.isnan(low), value - least, low)
    high = np.where(np.isnan(high), most - value, high)
    if (error < 0).any() or (high < 0).any() or ((low < 0).any() and not (low > 0).any()):
        raise UnfoldError("has negative errors. Give their sizes, also for the lower ones.")
    # By the convention, a negative lower error among positive ones is undefined.
    low, high = np.where(low >= 0, low, error), np.where(high >= 0, high, error)
    return quantity, value, low, high, limit


def _is_intrinsic(table: Table) -> bool:
    stated = table.meta.get("DEABSORB", False)
    if not isinstance(stated, bool | np.bool_):
        raise UnfoldError(f"DEABSORB must be true or false, not {stated!r}.")
    return bool(stated)


def _energies(table: Table, needs_bins: bool) -> tuple[Array, Array, Array]:
    """Return e_ref, e_min and e_max in GeV. e_ref is √(e_min e_max) unless it is stated."""
    energy, low, high = (column(table, name, units.ENERGY) for name in _ENERGIES)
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


def _marks_of_limits(table: Table, value: Array, error: Array, limit: Array) -> Array:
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
    """Return dN/dE at `energy` over the table's quantity.

    That is ref_dnde / ref_flux if the table has them. Otherwise the spectrum is taken as E⁻² in the
    bin, which gives 1 / (E² (1/e_min − 1/e_max)) for a flux and 1 / (E² ln(e_max/e_min)) for eflux.
    """
    if quantity == "dnde":
        return np.ones(len(energy))
    low, high = e_min / units.GEV_PER_TEV, e_max / units.GEV_PER_TEV
    integral = 1 / low - 1 / high if quantity == "flux" else np.log(high / low)
    reference = column(table, f"ref_{quantity}", _UNITS[quantity])
    own = divide(column(table, "ref_dnde", units.FLUX), reference)
    return np.where(own > 0, own, 1 / (units.sed_factor(energy) * integral))


def _confidence(table: Table) -> float | None:
    """Return the confidence of the upper limits, if the table states it in any known way."""
    stated = table.meta.get("UL_CONF")
    if stated is None and (sigmas := table.meta.get("N_SIGMA_UL")) is not None:
        stated = gammapy_confidence(as_number(sigmas, "n_sigma_ul", positive=True))
    # Fermipy writes UL_CONF = 0.95 whatever the confidence of its dnde_ul.
    if asked := re.search(r'"ul_confidence": (0\.\d+)', str(table.meta.get("CONFIG"))):
        stated = float(asked[1])
    if stated is None:
        return None
    confidence = as_number(stated, "UL_CONF")
    if not 0 < confidence < 1:
        raise UnfoldError(f"UL_CONF must be a fraction, such as 0.95, not {confidence:g}.")
    return confidence
