"""OGIP spectra: a PHA file, and the background and response that it links to.

Alpha is EXPOSURE × BACKSCAL × AREASCAL of the source over that of the background. A channel is used
if its QUALITY is 0 in both, and it lies in the safe range. A NET spectrum is an excess. Beside a
background whose errors are not Poisson's, ON stays Poisson. Times come from a GTI extension and
TSTART and TSTOP, or else from DATE-OBS and DATE-END; if they are unclear, a note says why, and the
run has none.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, divide, spans
from magic_unfold.core.errors import UnfoldError, reading, unique
from magic_unfold.core.io.fits_files import read_extensions
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.observation.combine import collection_of
from magic_unfold.observation.effective_counts import NO_BACKGROUND, from_background
from magic_unfold.observation.observation import Observation, Stacking, annotated, sourced
from magic_unfold.readers.fits_times import good_times
from magic_unfold.readers.gammapy_files import is_dataset_file, read_dataset_file
from magic_unfold.readers.ogip import unread
from magic_unfold.readers.ogip.counts import OgipCounts, read_counts
from magic_unfold.readers.ogip.links import ROW, Files
from magic_unfold.readers.ogip.response import Response, read_response
from magic_unfold.readers.ogip.safe_range import in_safe_range

_NO_NAME = ("", "DUMMY", "NONE", "UNKNOWN")
NOMINAL_TIME = "NOMINALT"  # our own keyword, true where EXPOSURE had to be made up
HAS_LEVELS = "MULEVELS"  # ours too, in a sum of runs: whether the exposure holds their levels
# Ours too: whether a QUALITY of 1 marks the empty channels of a NET spectrum. Other programs would
# divide by their error of 0. For us they are measurements, without which the flux is too high.
FLAGS_EMPTY, EMPTY_CHANNEL = "MUEMPTY", 1


class NotASourceError(UnfoldError):
    """The file is one that a PHA links to."""


def read_ogip(path: Path) -> Observation:
    """Read a PHA file, in which each row of a type II table is a run, or a Gammapy dataset."""
    extensions, name = read_extensions(path), path.name.partition(".fits")[0]
    if is_dataset_file(extensions):
        return sourced(read_dataset_file(extensions, name), path)
    with reading(path, "an OGIP spectrum"):
        files = Files(path, extensions)
        sources = _sources(files)
        if len(sources) == 1:
            return _run(sources[0], files, name)
        runs = [_run(each, files, f"{name}{{{each.header.values[ROW]}}}") for each in sources]
        return replace(collection_of(runs), name=name)


def _spectra(tables: Sequence[FitsTable], background: bool) -> list[FitsTable]:
    """Return the spectra that are marked as a background, or else those that are not."""
    return [
        each
        for each in tables
        if {"COUNTS", "RATE"} & each.columns.keys()
        and (each.header.word("HDUCLAS2") == "BKG" or each.name in ("BACKGROUND", "BKG"))
        == background
    ]


def _sources(files: Files) -> list[FitsTable]:
    """Return the file's spectra that are not marked, or linked to, as a background."""
    sources = _spectra(files.own, background=False)
    if not sources:
        raise NotASourceError(
            "holds no source spectrum. Give the PHA file, which links to the rest."
        )
    backgrounds: set[int] = set()
    for each in sources:
        if id(each) not in backgrounds:
            backgrounds.add(id(_background(each, files)))
    sources = [each for each in sources if id(each) not in backgrounds]
    if len({each.number for each in sources}) > 1:
        raise UnfoldError("holds several tables of source spectra. Write each to its own file.")
    return sources


def _background(pha: FitsTable, files: Files) -> FitsTable | None:
    """Return the spectrum that BACKFILE means, or without a link the one beside the source's."""
    linked = files.linked(pha, "BACKFILE")
    found = _spectra(files.own if linked is None else linked, background=True)
    if linked is not None and not (found := found or _spectra(linked, background=False)):
        raise UnfoldError("its BACKFILE holds no spectrum. Check the link.")
    if len(found) > 1:
        raise UnfoldError(
            f"{found[0].path.name} holds {len(found)} spectra that could be the background. Name "
            "one in BACKFILE, as in 'file[extension]' or 'file{row}'."
        )
    return found[0] if found else None


def _run(pha: FitsTable, files: Files, name: str) -> Observation:
    """Read one spectrum with all that it links to."""
    own, background = files.own, _background(pha, files)
    rmf, arf = files.linked(pha, "RESPFILE"), files.linked(pha, "ANCRFILE")
    if arf is None and any("SPECRESP" in each.columns for each in own):
        arf = own
    if rmf is None and not any("MATRIX" in each.columns for each in own):
        raise UnfoldError("names no RESPFILE, and holds no matrix. Add the keyword.")
    response = read_response(own if rmf is None else rmf, arf, own)
    made, of_channels = _observation(_with_empty_channels(pha), background, response)
    tables = [pha, *(rmf or ()), *(arf or ()), *([background] if background else [])]
    instruments = (each.header.text(key) for key in ("TELESCOP", "INSTRUME") for each in tables)
    gti, of_times = good_times(pha, own)
    spectra = [pha, background] if background else [pha]
    warnings, of_the_rest = unread.of_tables([*spectra, *response.tables], [*own, *tables])
    beside_spectra = (table for each in spectra for table in files.tables_of(each.path))
    made = annotated(
        made, *warnings, *unique(unread.other_channels(beside_spectra, made.est_edges))
    )
    notes = (*of_times, *of_channels, *unread.grouping(pha), *of_the_rest)
    made = replace(
        made,
        name=name,
        instrument=next((each for each in instruments if each.upper() not in _NO_NAME), ""),
        source_name="" if pha.header.word("OBJECT") in _NO_NAME else pha.header.text("OBJECT"),
        gti=gti,
    )
    if (has_levels := pha.header.flag(HAS_LEVELS)) is not None:
        made = replace(made, _stacking=Stacking(has_levels=has_levels))
    if has_levels:
        made = annotated(
            made,
            f"{name} is a sum of runs with their exposures weighed by their levels, so fluxes are "
            "means over the effective time. Errors leave out those of the levels.",
        )
    return sourced(made, *(each.path for each in tables), notes=notes)


def _with_empty_channels(pha: FitsTable) -> FitsTable:
    """Take back the flags that we gave to empty channels for the sake of other programs."""
    if not pha.header.flag(FLAGS_EMPTY):
        return pha
    quality = pha.per_row("QUALITY", 0)
    is_empty = (quality == EMPTY_CHANNEL) & (pha.per_row("STAT_ERR", 0) == 0)
    return replace(pha, columns={**pha.columns, "QUALITY": np.where(is_empty, 0, quality)})


def _observation(
    pha: FitsTable, background: FitsTable | None, response: Response
) -> tuple[Observation, list[str]]:
    """Return the counts with their response, and notes on what is left out.

    In each channel, the exposure is area × migration × EXPOSURE × AREASCAL of the source.
    """
    region_unit, name = pha.unit("BACKSCAL"), pha.path.name
    on = read_counts(pha, response.channels, region_unit)
    warnings, off = list(response.warnings), None
    areas = [each for each in response.tables if "SPECRESP" in each.columns]
    with_range = [*areas, pha, *([background] if background else [])]
    usable, notes = in_safe_range(with_range, response.est_edges, on.good)
    is_net = pha.header.word("HDUCLAS2") == "NET"
    alpha = np.full(len(usable), NO_BACKGROUND)

    def remark(channels: Array, text: str) -> None:
        if channels.any():
            where = spans(response.est_edges, channels)
            warnings.append(f"{name}: the channels from {where} {text}.")

    if background is not None and not is_net:
        off = read_counts(background, response.channels, region_unit)
        alpha, usable = divide(on.acceptance, off.acceptance), usable & off.good
        remark(usable & (alpha <= 0), "have no valid BACKSCAL or AREASCAL, and are not used")
        usable = usable & (alpha > 0)
        alpha = np.where(alpha > 0, alpha, 1.0)  # the 1 is only in channels that are not used
        exact = usable & (off.counts != 0) & (off.variance == 0)
        remark(exact, "have a background without an error, which is taken as exact")
    elif not is_net:
        warnings.append(f"{name} names no background, so all its counts are taken as signal.")
    elif background is not None:
        notes.append(f"{name} is a NET spectrum, so its background is not subtracted again.")
    warnings += unread.corrections(pha)
    if background and off:
        warnings += unread.corrections(background)
    if not on.is_poisson:
        unweighted = usable & (on.counts != 0) & (on.variance == 0)
        remark(unweighted, "have no STAT_ERR, and are not used")
        usable = usable & ~unweighted
    made = _of_counts(
        on,
        off,
        alpha,
        usable,
        exposure=response.area * (on.seconds * on.area_scale)[:, None],
        est_edges=units.Stated(response.est_edges),
        true_edges=units.Stated(response.true_edges),
        effective_time=None if pha.header.flag(NOMINAL_TIME) else on.seconds.max(),
    )
    return annotated(made, *warnings), notes


def _of_counts(
    on: OgipCounts, off: OgipCounts | None, alpha: Array, usable: Array, **rest: Any
) -> Observation:
    """Keep ON Poisson wherever it is, whatever errors the background has.

    The background is alpha × OFF, with alpha² times OFF's variance. If ON is not Poisson, the
    excess is ON less the background, and their variances add up.
    """
    counts, variance = (off.counts, off.variance) if off else np.zeros((2, len(usable)))
    if on.is_poisson and (off is None or off.is_poisson):
        return Observation.from_counts(on.counts, counts, alpha, usable=usable, **rest)
    background, variance = alpha * counts, alpha**2 * variance
    if on.is_poisson and (background[usable] >= 0).all():
        return from_background(on.counts, background.clip(0), variance, usable=usable, **rest)
    return Observation.from_excess(
        on.counts - background, on.variance + variance, usable=usable, **rest
    )
