"""A light curve as ECSV and FITS, in Gammapy's ``lightcurve`` format, as CSV, and as LaTeX."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.io.writing import atomic, write_text
from magic_unfold.core.units import TIME
from magic_unfold.core.version import FORMAT
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.writers import latex

FORMATS = {".ecsv": "ascii.ecsv", ".fits": "fits", ".csv": "ascii.csv"}  # astropy's names
_LEAST_DECIMALS = 3  # of an MJD
_HEADING_UNITS = {"time": "MJD", "flux": "cm-2 s-1"}  # where people write them unlike astropy


def write_curve_table(curve: LightCurve, path: Path) -> None:
    """Write the table in the format that the path's ending names."""
    if path.suffix.lower() == ".tex":
        write_text(path, _latex(curve))
        return
    table = curve.to_table()
    table.meta |= {"EXTNAME": "FLUXPOINTS", "MUFORMAT": FORMAT}
    if path.suffix.lower() == ".csv":
        table = _flat(table)
    with atomic(path) as temporary:
        table.write(temporary, format=FORMATS[path.suffix.lower()])


def _flat(table: Any) -> Any:
    """Return one number in each cell, with the units in the headings, as a spreadsheet needs."""
    flat = type(table)()
    for name, column in table.columns.items():
        unit = _HEADING_UNITS.get(name.partition("_")[0], column.unit)
        values = np.ravel(column.data)
        values = values.astype(int) if values.dtype == bool else np.ma.masked_invalid(values)
        flat[f"{name} [{unit}]" if unit else name] = values
    flat["ul_conf"], flat["format"] = table.meta["UL_CONF"], FORMAT
    return flat


def _caption(curve: LightCurve) -> str:
    name = f" of {latex.text(curve.name)}" if curve.name else ""
    low, high = map(latex.energy, curve.energy_range)
    sentences = [
        f"The light curve{name} from {low} to {high} GeV, for {latex.text(curve.spectrum)}."
    ]
    if curve.bin_index is not None:
        sentences.append("A bin with an index of its own has its flux for that index.")
    if not curve.is_limit.all():
        kind = "include the nuisance parameters, and are" if curve.nuisance else "are statistical,"
        sentences.append(rf"Errors {kind} at 68.3\% confidence.")
    if curve.is_limit.any():
        sentences.append(f"A limit is {latex.text(curve.convention)}.")
    return "\n  ".join(sentences)


def _latex(curve: LightCurve) -> str:
    """Return a row for each bin. The times have the decimals for a tenth of the shortest bin."""
    lengths = curve.time_max - curve.time_min
    shortest = lengths[lengths > 0].min(initial=1.0)
    decimals = max(_LEAST_DECIMALS, math.ceil(-math.log10(shortest / 10)))
    head = [
        ["Start", "Stop", "Time", "Flux", "Signif."],
        ["(MJD)", "(MJD)", "(min)", f"({latex.PER_AREA})", r"($\sigma$)"],
    ]

    def number(value: float, form: str) -> str:
        return f"${value:{form}}$" if math.isfinite(value) else latex.MISSING

    rows = []
    for at, (flux, is_limit) in enumerate(zip(curve.flux, curve.is_limit, strict=True)):
        errors = np.array([(flux - curve.flux_low[at], curve.flux_high[at] - flux)])
        limit = latex.upper_limit(curve.upper_limit[at])
        row = [number(end[at], f".{decimals}f") for end in (curve.time_min, curve.time_max)]
        row.append(number(curve.effective_time[at] / TIME["min"], ".2f"))
        row.append(limit if is_limit else latex.measurement(flux, errors))
        row.append(number(curve.significance[at], "z.1f"))
        if curve.bin_index is not None and curve.bin_index_error is not None:
            errors = np.full((1, 2), curve.bin_index_error[at])
            row.append(latex.measurement(curve.bin_index[at], errors))
        rows.append(row)
    if curve.bin_index is not None:
        head = [[*head[0], "Index"], [*head[1], ""]]
    return latex.table(_caption(curve), head, rows, [f"Warning: {x}" for x in curve.warnings])
