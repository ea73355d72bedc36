"""The table beside flux points that holds their covariance, and for ours their resolution.

It has a row for each point. ``covariance`` is that of ``dnde`` at the bin's centre, as the ECSV
and FITS files give it. The columns of `Smearing` are those of ``mean_dnde``, the mean in the bin.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import SAME_EDGE, Array, as_array, as_number, check_edges, divide
from magic_unfold.core.caps import MAX_CORRELATED_POINTS, require_at_most
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.statistics import deviations
from magic_unfold.core.version import FORMAT
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.models.smearing import Shift, Smearing
from magic_unfold.readers.points.columns import NamedTable

_SAME_NUMBER = 1e-3  # relative; covers a table that was written again with fewer digits
_PER_PHOTON = {"m2 cm-2 TeV-1": 1.0}  # dN/dE for one photon per m² per s
_VARIANCE = units.squared(units.FLUX)


def covariance_path(path: Path) -> Path:
    """Return where the covariance of the points in an ECSV or CSV file stands."""
    return path.with_name(f"{path.stem}_covariance.ecsv")


def covariance_table(points: Any, energy: Array, covariance: Array, smearing: Smearing) -> Any:
    """Return the astropy table for `points`, given their means' energy, covariance and smearing."""
    made = points["e_min", "e_max", "dnde", "mean_dnde"]
    made.meta = {"MUFORMAT": FORMAT}
    flux, per_photon = points["dnde"].unit, next(iter(_PER_PHOTON))
    rows = (len(points), 1)  # what holds for all points is repeated in each row
    scale = divide(np.array(points["dnde_err"]), deviations(covariance))  # from means to centres
    made.add_column(covariance * np.outer(scale, scale), name="covariance", index=2)
    made["covariance"].unit = flux**2
    attenuation = None if smearing.attenuation is None else np.tile(smearing.attenuation, rows)
    columns = {
        "energy": (energy, "GeV"),
        "baseline": (smearing.baseline, flux),
        "noise": (smearing.noise, flux**2),
        "of_shifts": (smearing.of_shifts, flux**2),
        "fine_edges": (np.tile(smearing.fine_edges, rows), "GeV"),
        "kernel": (smearing.kernel, per_photon),
        "attenuation": (attenuation, None),
    }
    for number, (name, shift) in enumerate(smearing.shifts.items(), 1):
        columns[f"shift{number}"] = shift.kernel, per_photon
        made.meta[f"SHIFT{number}"] = name.encode("unicode_escape").decode()  # FITS is ASCII
        made.meta[f"WIDTH{number}"] = shift.width
    for name, (values, unit) in columns.items():
        if values is not None:
            made[name] = values
            made[name].unit = unit
    return made


def with_covariance(
    points: FluxPoints, table: NamedTable, matrix: NamedTable, stated: str, kind: units.Units
) -> FluxPoints:
    """Add what `matrix` says of the points, of which some may have been removed or reordered.

    They were read from the column `stated` of `table`, whose unit is of that `kind`.
    """
    most_rows = max(len(table), len(matrix))
    require_at_most(most_rows, MAX_CORRELATED_POINTS, "correlated points", "Use wider bins.")
    whole = matrix.numbers("covariance", units.squared(kind), len(matrix)).reshape(len(matrix), -1)
    same_bin = _same_bins(points, table, matrix)
    if same_bin.any(axis=1).all():
        rows = same_bin.argmax(axis=1)
        covariance, errors = whole[np.ix_(rows, rows)], table.numbers(f"{stated}_err", kind)
        has_errors = _same(deviations(covariance), errors)[~points.is_limit].all()
        if points.is_unfolded and "kernel" in matrix:
            mean, centre = (matrix.numbers(x, units.FLUX)[rows] for x in ("mean_dnde", "dnde"))
            if _same(points.value, centre if "mean_dnde" in table else mean).all() and (
                has_errors or "dnde_err" not in table
            ):
                scale = divide(mean, centre, 1.0)
                return _as_means(points, mean, covariance * np.outer(scale, scale), matrix, rows)
        if has_errors:
            scale = units.sed_factor(points.energy) if stated == "e2dnde" else np.ones(len(rows))
            return replace(points, covariance=covariance / np.outer(scale, scale))
    raise UnfoldError(
        f"the covariance does not match the points' bins and {stated}_err. Write both again, or "
        "remove it to take the points as independent."
    )


def _same_bins(points: FluxPoints, table: NamedTable, matrix: NamedTable) -> Array:
    """Mark [point, row of the matrix] where the bins agree. Without bins, the order must."""
    shape = len(table), len(matrix)
    if matrix is table or "e_min" not in matrix:
        return np.eye(*shape, dtype=bool) & (len(table) == len(matrix))
    same = np.ones(shape, bool)
    for name, own in (("e_min", points.e_min), ("e_max", points.e_max)):
        same &= np.isclose(own[:, None], matrix.numbers(name, units.ENERGY), SAME_EDGE, 0)
    return same


def _same(first: Array, second: Array) -> Array:
    return np.isclose(first, second, _SAME_NUMBER, 0)


def _as_means(
    points: FluxPoints, mean: Array, covariance: Array, matrix: NamedTable, rows: Array
) -> FluxPoints:
    """Return our own points as their Spectrum had them.

    The values are the `mean` with all its digits, since the noise may be nearly singular.
    """

    def array(name: str, kind: units.Units, width: int) -> Array:
        return as_array(matrix.numbers(name, kind, width), name).reshape(len(matrix), -1)[rows]

    count, fine, known = len(matrix), np.size(matrix.columns["kernel"].cells[0]), matrix.columns
    shifts = {
        str(matrix.keywords.get(f"SHIFT{n}")): Shift(
            as_number(matrix.keywords.get(f"WIDTH{n}"), f"WIDTH{n}", positive=True),
            array(f"shift{n}", _PER_PHOTON, fine),
        )
        for n in range(1, len(known))
        if f"shift{n}" in known
    }
    smearing = Smearing(
        check_edges(array("fine_edges", units.ENERGY, fine + 1)[0], "fine_edges"),
        array("kernel", _PER_PHOTON, fine),
        array("baseline", units.FLUX, 1)[:, 0],
        array("noise", _VARIANCE, count)[:, rows],
        shifts,
        array("of_shifts", _VARIANCE, count)[:, rows] if shifts else None,
        array("attenuation", units.NUMBER, fine)[0] if "attenuation" in known else None,
    )
    scale = divide(mean, points.value, 1.0)
    return replace(
        points,
        energy=array("energy", units.ENERGY, 1)[:, 0],
        value=mean,
        error_low=points.error_low * scale,
        error_high=points.error_high * scale,
        upper_limit=points.upper_limit * scale,
        covariance=covariance,
        smearing=smearing,
    )
