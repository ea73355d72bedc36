"""Flux points as tables.

ECSV and FITS follow the gamma-astro-data-formats convention, for programs. CSV is for a
spreadsheet, and LaTeX for a paper.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.io.writing import atomic, write_text
from magic_unfold.core.statistics import deviations, total_shifts
from magic_unfold.core.version import FORMAT
from magic_unfold.readers.points.covariance import covariance_path, covariance_table
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.writers import latex
from magic_unfold.writers.spreadsheet import write_columns


def _tables(spectrum: Spectrum) -> tuple[Any, Any]:
    """Return the points, and the table of their covariance and resolution."""
    points = spectrum.to_table()
    points.meta["MUFORMAT"] = FORMAT
    smearing = spectrum.smearing.only(spectrum.determined)
    return points, covariance_table(points, spectrum.energy, spectrum.covariance, smearing)


def write_ecsv(spectrum: Spectrum, path: Path) -> None:
    """Write the points, and their covariance in a file beside them."""
    with atomic(path) as temporary:
        places = temporary, covariance_path(temporary)
        for table, place in zip(_tables(spectrum), places, strict=True):
            table.write(place, format="ascii.ecsv")


def write_csv_and_covariance(spectrum: Spectrum, path: Path) -> None:
    """Write the points for a spreadsheet, and beside them the same covariance as for ECSV."""
    with atomic(path) as temporary:
        write_csv(spectrum, temporary)
        _tables(spectrum)[1].write(covariance_path(temporary), format="ascii.ecsv")


def write_fits(spectrum: Spectrum, path: Path) -> None:
    """Write the points, and their covariance in a second extension."""
    from astropy.io import fits

    hdus = fits.HDUList([fits.PrimaryHDU()])
    for table, name in zip(_tables(spectrum), ("FLUXPOINTS", "COVARIANCE"), strict=True):
        hdus.append(fits.table_to_hdu(table))
        hdus[-1].name = name
    with atomic(path) as temporary:
        hdus.writeto(temporary)


def _kind(spectrum: Spectrum) -> str:
    return "intrinsic" if spectrum.is_intrinsic else "observed"


def _fluxes(spectrum: Spectrum) -> dict[str, Array]:
    """Return dN/dE at the points' energies, with its errors and limit, by their suffix."""
    flux = spectrum.flux
    columns = {
        "": flux,
        "_errn": flux - spectrum.flux_low,
        "_errp": spectrum.flux_high - flux,
        "_ul": spectrum.upper_limit,
    }
    if spectrum.mc_covariance is not None:
        columns["_err_mc"] = deviations(spectrum.mc_covariance)
    if spectrum.systematics:
        columns["_sysn"], columns["_sysp"] = total_shifts(spectrum.systematics.values())
    return columns


def write_csv(spectrum: Spectrum, path: Path) -> None:
    """Write a line of headings with units, and then a line for each point.

    The errors include any nuisance parameters. Those of the MC (``_err_mc``) and the systematics
    (``_sysn``, ``_sysp``) stand apart.
    """
    energy, edges, fluxes = spectrum.energy, spectrum.edges, _fluxes(spectrum)
    factor = units.sed_factor(energy)
    columns: dict[str, Any] = {
        "e_min [GeV]": edges[:-1],
        "e_max [GeV]": edges[1:],
        "energy [GeV]": energy,
        **{f"dnde{end} [{units.FLUX_UNIT}]": each for end, each in fluxes.items()},
        **{f"e2dnde{end} [TeV cm-2 s-1]": each * factor for end, each in fluxes.items()},
        "significance": spectrum.significance,
        "is_ul": spectrum.is_limit,
    }
    constants = {
        "ul_conf": spectrum.confidence,
        "kind": _kind(spectrum),
        "method": spectrum.method,
        "name": spectrum.name,
        "format": FORMAT,
    }
    write_columns(columns | {name: [x] * len(energy) for name, x in constants.items()}, path)


def _caption(spectrum: Spectrum) -> str:
    name = f" of {latex.text(spectrum.name)}" if spectrum.name else ""
    sentences = [
        f"The {_kind(spectrum)} spectrum{name}, by the method {latex.text(spectrum.method)}.",
        r"$\mathrm{d}N/\mathrm{d}E$ is the mean in each bin, which the spectrum reaches at $E$.",
    ]
    has_nuisance = spectrum.nuisance_covariance is not None
    if not spectrum.is_limit.all():
        kind = "" if has_nuisance else "statistical, "
        sentences.append(rf"Errors are {kind}at 68.3\% confidence, and correlated between bins.")
        if spectrum.systematics:
            sources = latex.text(", ".join(spectrum.systematics).replace("_", " "))
            sentences.append(f"The second errors are systematic ({sources}).")
    if spectrum.is_limit.any():
        sentences.append(rf"Upper limits are at {100 * spectrum.confidence:g}\% confidence.")
    if has_nuisance:
        sentences.append("The uncertainties of the nuisance parameters are included.")
    return "\n  ".join(sentences)


def _row(spectrum: Spectrum, fluxes: dict[str, Array], index: int) -> list[str]:
    """Return a point's cells in LaTeX: its bin, energy, dN/dE, E² dN/dE and significance."""
    energy, own = spectrum.energy[index], {end: each[index] for end, each in fluxes.items()}
    cells = ["--".join(map(latex.energy, spectrum.edges[index : index + 2])), latex.energy(energy)]
    pairs = [("_errn", "_errp"), ("_sysn", "_sysp")]
    errors = np.array([(own[low], own[high]) for low, high in pairs if low in own])
    # The systematic errors stand once, with E² dN/dE, so that the table fits a page.
    for factor, shown in ((1, errors[:1]), (units.sed_factor(energy), errors)):
        if spectrum.is_limit[index]:
            cells.append(latex.upper_limit(own["_ul"] * factor))
        else:
            cells.append(latex.measurement(own[""] * factor, shown * factor))
    significance = spectrum.significance[index]
    return [*cells, f"${significance:z.1f}$" if math.isfinite(significance) else latex.MISSING]


def write_latex(spectrum: Spectrum, path: Path) -> None:
    """Write a ``table`` environment that needs no package."""
    fluxes, per_area = _fluxes(spectrum), latex.PER_AREA
    dnde = r"\mathrm{d}N/\mathrm{d}E"
    head = [
        ["Bin", "$E$", f"${dnde}$", rf"$E^2\,{dnde}$", "Signif."],
        ["(GeV)", "(GeV)", f"(TeV$^{{-1}}$ {per_area})", f"(TeV {per_area})", r"($\sigma$)"],
    ]
    rows = [_row(spectrum, fluxes, index) for index in range(len(spectrum.flux))]
    comments = [f"Warning: {each}" for each in spectrum.warnings]
    write_text(path, latex.table(_caption(spectrum), head, rows, comments))
