"""A forecast's sensitivity as ECSV, FITS or CSV: in each bin, and above its lower edge."""

from pathlib import Path

from magic_unfold.core.arrays import centres
from magic_unfold.core.io.writing import atomic
from magic_unfold.core.version import FORMAT
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.observation.expected import NO_MEASUREMENT
from magic_unfold.writers.light_curve_table import FORMATS


def write_sensitivity(plan: Forecast, path: Path) -> None:
    """Write the table in the format that the path's ending names. Energies are estimated ones."""
    from astropy.table import Table

    found, ending = plan.sensitivity, path.suffix.lower()
    columns = {
        "e_min": (found.edges[:-1], "GeV"),
        "e_max": (found.edges[1:], "GeV"),
        "e_ref": (centres(found.edges), "GeV"),
        "e2dnde": (found.e2dnde, "TeV cm-2 s-1"),
        **{key: (getattr(found, key), "") for key in ("crab", "criterion", "excess", "background")},
        "integral_flux": (found.integral_flux, "cm-2 s-1"),
        **{
            f"integral_{key}": (getattr(found, f"integral_{key}"), "")
            for key in ("crab", "criterion", "excess", "background")
        },
        "is_rough": (found.is_rough, ""),
    }
    table = Table()
    for name, (values, unit) in columns.items():
        if ending == ".csv":  # which has no other place for a unit
            table[f"{name} [{unit}]" if unit else name] = values
        else:
            table[name] = values
            table[name].unit = unit or None
    if ending == ".csv":
        table["forecast for [s]"], table["format"] = plan.time, FORMAT
    table.meta = {
        "EXTNAME": "SENSITIVITY",
        "ORIGIN": NO_MEASUREMENT,
        "OBJECT": plan.name.encode("ascii", "replace").decode() if plan.name.isprintable() else "",
        "LIVETIME": plan.time,
        "MIN_SIG": found.min_significance,
        "MIN_EVT": found.min_events,
        "MIN_BKG": found.min_background_share,
        "MUFORMAT": FORMAT,
    }
    with atomic(path) as temporary:
        table.write(temporary, format=FORMATS[ending])
