"""An observation as OGIP files: a PHA, with its background, ARF and RMF beside it.

The layout is that of OGIP/92-007 and CAL/GEN/92-002, in keV and cm². Where they leave a choice,
it is Gammapy's: channels count from 0, and the PHA has its own EBOUNDS. COUNTS has no unit, since
Gammapy would keep it, and could then not subtract its predictions, which have none.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError, announce
from magic_unfold.core.io.writing import protect, staging
from magic_unfold.core.statistics import deviations
from magic_unfold.core.version import FORMAT, VERSION
from magic_unfold.observation.observation import Observation, Stacking
from magic_unfold.observation.targets import weights_line
from magic_unfold.readers.ogip.spectrum import EMPTY_CHANNEL, FLAGS_EMPTY, HAS_LEVELS, NOMINAL_TIME
from magic_unfold.studies.stacking import stack_runs

_NOMINAL_AREA = 1e5  # m²; a Cherenkov telescope's, from which an unknown time is made up
_BAD_CHANNEL = 5  # the QUALITY of one that the user has excluded
_CLOCK_START = 51910  # MJD in TT, the start of 2001


def write_ogip(
    observation: Observation, path: Path, settings: Mapping[str, Any] | None = None
) -> None:
    """Write the stack of the runs, with the levels that an analysis with these settings finds.

    The files appear only once all of them are whole.
    """
    from astropy.io import fits

    if not (path.name.isascii() and path.name.isprintable()):
        raise UnfoldError(f"{path}: a FITS header can link only to names in ASCII. Choose another.")
    warnings, has_counts = _losses(observation, path), observation.on is not None
    observation, of_levels = _stack(observation, path, settings or {})
    links = {
        "BACKFILE": f"{path.stem}_bkg{path.suffix}" if has_counts else "none",
        "ANCRFILE": f"{path.stem}.arf",
        "RESPFILE": f"{path.stem}.rmf",
    }
    exposure = observation.exposure.sum(axis=0)
    seconds = observation.effective_time or float(exposure.max()) / _NOMINAL_AREA
    of_spectra = {
        "EXPOSURE": seconds,
        NOMINAL_TIME: (
            not observation.effective_time,
            "EXPOSURE is made up, and the area to match",
        ),
        "OBS_ID": path.stem,
    }
    source, *background = _spectra(observation, seconds)
    for each in (source, *background):
        each.header.update(of_spectra)
    source.header.update(links)
    for line in weights_line(observation):
        source.header.add_comment(f"{line} They are in the ARF.".encode("unicode_escape").decode())
    if stacking := observation._stacking:
        source.header[HAS_LEVELS] = stacking.has_levels, "the runs are weighed by their fluxes"
    bounds = _bounds(observation.est_edges)
    files = {
        path.name: [source, bounds, *_good_times(observation.gti)],
        links["ANCRFILE"]: [_area(observation.true_edges, exposure / seconds)],
        links["RESPFILE"]: [_matrix(observation, exposure), bounds],
    }
    if background:
        files[links["BACKFILE"]] = [*background, bounds]
    protect([path.with_name(name) for name in files], observation.origin.files)
    with staging(path.parent) as scratch:
        for name, tables in files.items():
            for each in tables:
                each.header.update(_description(observation))
            fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(scratch / name)
    announce([*warnings, *of_levels])


def _stack(
    observation: Observation, path: Path, settings: Mapping[str, Any]
) -> tuple[Observation, list[str]]:
    """Return the sum to write, and what to say of its levels. OGIP holds no nuisances."""
    parts = tuple(replace(run, nuisance=()) for run in observation.parts)
    total = stack_runs(replace(observation, parts=parts), settings)
    if total.parts:
        return replace(total, parts=(), _stacking=Stacking(has_levels=False)), [
            f"{path.name} adds the runs up as those of a steady source, which is too faint for the "
            "levels that variable = true asks for. Save each of observation.runs by itself."
        ]
    return total, [f"{path.name}: {x}" for x in total.warnings if x not in observation.warnings]


def _losses(observation: Observation, path: Path) -> list[str]:
    """Refuse what the format cannot hold, and say what a reader of it must know."""
    covariance = observation.covariance[np.ix_(observation.usable, observation.usable)]
    if not observation.usable.any():
        raise UnfoldError(
            f"{path}: the observation has no usable bin, so there is nothing to save."
        )
    if (covariance != np.diag(covariance.diagonal())).any():
        raise UnfoldError(
            f"{path}: OGIP cannot hold an excess whose bins correlate. Save as .root."
        )
    warnings = []
    if observation.on is None:
        warnings.append(
            f"{path.name} holds an excess with its errors, since ON and OFF are not known. XSPEC "
            "and Sherpa can fit such a NET spectrum with chi2. Gammapy needs ON and OFF."
        )
    if len({(run.instrument, run.nuisance) for run in observation.runs}) > 1:
        warnings.append(
            f"{path.name} is the sum of several instruments, which a fit can then not tell apart. "
            "Read and save each by itself, or save each of observation.runs."
        )
    if not observation.effective_time:
        warnings.append(
            f"The effective time is not known, so EXPOSURE in {path.name} is made up. Fluxes do "
            "not depend on it, but rates and areas do."
        )
    return warnings


def _description(observation: Observation) -> dict[str, Any]:
    def text(name: str) -> str:
        return name.encode("unicode_escape").decode() or "UNKNOWN"

    return {
        "TELESCOP": text(observation.instrument),
        "INSTRUME": text(observation.instrument),
        "FILTER": "NONE",
        "OBJECT": text(observation.source_name),
        "CREATOR": f"magic-unfold {VERSION}",
        "MUFORMAT": FORMAT,
    }


def _table(name: str, columns: list[tuple[str, str, str | None, Any]], **keywords: Any) -> Any:
    """Return an extension. Each column is a name, a format, a unit and the values."""
    from astropy.io import fits

    made = [fits.Column(label, form, unit, array=values) for label, form, unit, values in columns]
    table = fits.BinTableHDU.from_columns(made, name=name)
    table.header.update(HDUCLASS="OGIP", **keywords)
    return table


def _of_channels(count: int, column: int) -> dict[str, Any]:
    return {"CHANTYPE": "PI", "DETCHANS": count, f"TLMIN{column}": 0, f"TLMAX{column}": count - 1}


def _energies(edges: Array, low: str, high: str) -> list[tuple[str, str, str | None, Any]]:
    in_kev = edges / units.ENERGY["keV"]
    return [(low, "D", "keV", in_kev[:-1]), (high, "D", "keV", in_kev[1:])]


def _spectra(observation: Observation, seconds: float) -> list[Any]:
    """Return ON and OFF. An excess is a RATE, so that no program takes it for Poisson counts."""
    usable, on, off, alpha = observation.usable, observation.on, observation.off, observation.alpha
    ones, quality = np.ones(len(usable)), np.where(usable, 0, _BAD_CHANNEL)

    def spectrum(kind: str, contents: list[Any], region: Array) -> Any:
        columns = [
            ("CHANNEL", "J", None, np.arange(len(usable))),
            *contents,
            ("QUALITY", "I", None, quality),
            ("BACKSCAL", "D", None, region),
        ]
        return _table(
            "SPECTRUM",
            columns,
            HDUCLAS1="SPECTRUM",
            HDUCLAS2=kind,
            HDUCLAS3="RATE" if kind == "NET" else "COUNT",
            HDUCLAS4="TYPE:I",
            HDUVERS="1.2.1",
            POISSERR=len(contents) == 1,
            **dict.fromkeys(("BACKFILE", "CORRFILE", "ANCRFILE", "RESPFILE"), "none"),
            **{"AREASCAL": 1.0, "CORRSCAL": 1.0, "SYS_ERR": 0.0, "GROUPING": 0},
            **_of_channels(len(usable), 1),
        )

    def counts(values: Array) -> list[Any]:
        if (values == values.round()).all() and values.max() < 2**31:
            return [("COUNTS", "J", None, values)]
        return [("COUNTS", "D", None, values), ("STAT_ERR", "D", None, np.sqrt(values))]

    if on is None or off is None or alpha is None:
        rates = {"RATE": observation.excess, "STAT_ERR": deviations(observation.covariance)}
        quality[usable & (rates["STAT_ERR"] == 0)] = EMPTY_CHANNEL
        net = spectrum("NET", [(n, "D", "count/s", x / seconds) for n, x in rates.items()], ones)
        net.header[FLAGS_EMPTY] = True, f"a QUALITY of {EMPTY_CHANNEL} marks an empty channel"
        return [net]
    return [spectrum("TOTAL", counts(on), ones), spectrum("BKG", counts(off), divide(1, alpha))]


def _bounds(edges: Array) -> Any:
    channels = ("CHANNEL", "J", None, np.arange(len(edges) - 1))
    kind = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "EBOUNDS", "HDUVERS": "1.2.0"}
    columns = [channels, *_energies(edges, "E_MIN", "E_MAX")]
    return _table("EBOUNDS", columns, **kind, **_of_channels(len(edges) - 1, 1))


def _area(edges: Array, area: Array) -> Any:
    columns = _energies(edges, "ENERG_LO", "ENERG_HI")
    columns.append(("SPECRESP", "D", "cm2", area * units.CM2_PER_M2))
    return _table("SPECRESP", columns, HDUCLAS1="RESPONSE", HDUCLAS2="SPECRESP", HDUVERS="1.1.0")


def _matrix(observation: Observation, exposure: Array) -> Any:
    """Return the migration. The area is that of all channels, so each true bin adds up to 1."""
    rows = divide(observation.exposure, exposure).T
    count, channels = rows.shape
    columns = [
        *_energies(observation.true_edges, "ENERG_LO", "ENERG_HI"),
        ("N_GRP", "I", None, np.ones(count)),
        # Gammapy needs arrays here, even for one group.
        ("F_CHAN", "PJ()", None, list(np.zeros((count, 1), np.int32))),
        ("N_CHAN", "PJ()", None, list(np.full((count, 1), channels, np.int32))),
        ("MATRIX", "PD()", None, list(rows)),
    ]
    kind = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "RSP_MATRIX", "HDUCLAS3": "REDIST"}
    return _table("MATRIX", columns, **kind, HDUVERS="1.3.0", **_of_channels(channels, 4))


def _good_times(gti: Array | None) -> list[Any]:
    if gti is None or not len(gti):
        return []
    start, stop = times.mjd_to_mission(gti, _CLOCK_START, "TT").T
    clock = {"MJDREFI": _CLOCK_START, "MJDREFF": 0.0, "TIMESYS": "TT", "TIMEUNIT": "s"}
    columns: list[Any] = [("START", "D", "s", start), ("STOP", "D", "s", stop)]
    return [_table("GTI", columns, HDUCLAS1="GTI", TIMEREF="LOCAL", **clock)]
