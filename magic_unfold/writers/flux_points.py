"""Flux points as ECSV and FITS, in the gamma-astro-data-formats convention."""

from pathlib import Path
from typing import Any

from magic_unfold.core.io.files import atomic
from magic_unfold.core.version import FORMAT
from magic_unfold.fitting.points_covariance import covariance_path, covariance_table
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.writers.journal_tables import write_csv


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
