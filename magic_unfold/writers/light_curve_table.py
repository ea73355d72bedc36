"""A light curve as ECSV and FITS, in Gammapy's ``lightcurve`` format, and as plain CSV."""

from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.io.writing import atomic
from magic_unfold.core.version import FORMAT
from magic_unfold.studies.light_curve import LightCurve

FORMATS = {".ecsv": "ascii.ecsv", ".fits": "fits", ".csv": "ascii.csv"}  # astropy's names
_HEADING_UNITS = {"time": "MJD", "flux": "cm-2 s-1"}  # where people write them unlike astropy


def write_curve_table(curve: LightCurve, path: Path) -> None:
    """Write the table in the format that the path's ending names."""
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
