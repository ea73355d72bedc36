"""From inputs to a light curve, or to an observation for each bin of time, in one call."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from magic_unfold.core.errors import UnfoldError, announce, quietly, unique
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.provenance import describe_files, plain, versions
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.observation.combine import collection_of
from magic_unfold.observation.nuisance import refuse_absorption
from magic_unfold.observation.observation import Observation, annotated, sourced
from magic_unfold.observation.run import Run, RunRequest, pieces_of
from magic_unfold.observation.time_bins import BLOCKS, NIGHT, RUN, TimeBins, share_out
from magic_unfold.observation.titles import title
from magic_unfold.readers.mars.flute_light_curve import LightCurveSettings
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.light_curve import LightCurveOptions
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.sky.checks import checked
from magic_unfold.studies.curve_analysis import CurveAnalysis
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.workflow.read import Reader, split_options
from magic_unfold.workflow.save import load

# Histograms take about 100 kB for each piece of a run, and their checks most of the time.
_MOST_CHECKED_BINS = 5000


def light_curve(
    inputs: Any,
    by: Any = None,
    energy_range: Any = None,
    spectrum: Any = None,
    *,
    free_index: bool = False,
    **settings: Any,
) -> LightCurve:
    """Measure the integral flux in bins of time, and test whether it is constant.

    Each bin has its own response, and the flux or the limit that `integral_flux` would give.

    Parameters
    ----------
    inputs : path, Observation, or a list of them
        As in `read`. Event files can be cut at any time. A binned run, as in an Observation, needs
        its ``gti`` and goes whole into one bin. A card's analysis applies, and so do the light
        curve's keys of a flute card, for whatever is not given here.
    by : str, quantity or list, optional
        ``"run"`` (the default), ``"night"``, ``"blocks"`` for Bayesian blocks, a duration such as
        ``"5 min"`` or a TimeDelta, edges in MJD (UTC), or a list of (start, stop) pairs. A duration
        of a day or more takes whole nights. Each bin is trimmed to its data, or left out if it has
        none.
    energy_range : (float, float), optional
        True energy in GeV. None is an end of the data: below, the highest of the runs' thresholds.
    spectrum : float, ForwardFit, Result, path or callable, optional
        The shape as observed, which is held fixed in all bins: an index such as −2.6, a fit or
        a result, saved or not, or dN/dE as a function of energy in GeV. By default the recommended
        fit to all the data, or −2.6 if the source is not detected.
    free_index : bool
        Fit the index in each bin that is bright enough, with the rest of the shape held. The bin's
        flux is then for that index, and its errors include the index's.
    **settings
        The options of `read`; ``confidence``, ``limit_floor``, ``nuisance``, ``est_range`` and
        ``variable`` as in `run`; and ``above``, short for an `energy_range` with an open end.

    Returns
    -------
    LightCurve
    """
    given = settings | {"by": by, "energy_range": energy_range, "spectrum": spectrum}
    given["free_index"] = free_index or None
    with quietly(), single_threaded():
        curve = _read_and_measure(given, inputs)
    announce(curve.warnings)
    return curve


def split(inputs: Any, by: Any = NIGHT, **options: Any) -> list[Observation]:
    """Read the inputs once, and return an observation for each bin of time.

    Parameters
    ----------
    inputs : path, Observation, or a list of them
        As in `light_curve`.
    by : str, quantity or list
        As in `light_curve`. Blocks are those of the light curve with its default range and shape.
        For those of another curve, give ``list(zip(curve.time_min, curve.time_max))``.
    **options
        Those of `read`.

    Returns
    -------
    list of Observation
        In order of time, or in that of the pairs that were given. Bins without data are left out.
        Each has its times in ``gti``, the warnings of the reading, and its own checks of the sky.
        With over 5000 bins, pieces of runs keep no directions, and the whole runs are checked.
    """
    bins, reader = TimeBins.of(NIGHT if by is None else by), Reader(ReadOptions.of(options))
    request = RunRequest(
        keeps_events=True,
        needs_directions=None if bins.label == RUN else bins.may_cut,
        independent_pieces=bins.label == BLOCKS,  # they are found by comparing pieces
    )
    with quietly(), single_threaded():
        runs = reader.runs(inputs, request)
        if bins.label == BLOCKS:
            bins, _ = _analysis(reader, runs, LightCurveOptions(), None)[0].blocks()
        slots, warnings = share_out(runs, bins)
        has_histograms = len(slots) <= _MOST_CHECKED_BINS
        if not has_histograms:
            wholes = dict.fromkeys(slot.run.whole for each in slots for slot in each)
            warnings += checked(collection_of(wholes)).warnings
        pieces = (pieces_of(each, has_histograms) for each in slots)
        found = [_observation(each, reader) for each in pieces if each]
    announce(unique([*reader.warnings, *warnings, *(x for each in found for x in each.warnings)]))
    return found


def _observation(pieces: list[Observation], reader: Reader) -> Observation:
    """Combine the pieces of runs in one bin, and name them by the source and the time."""
    total = reader.stacked(checked(collection_of(pieces)))
    assert total.gti is not None
    span = f"MJD {total.gti[0, 0]:.4f} to {total.gti[-1, 1]:.4f}"
    name = ", ".join(filter(None, [reader.name or title(replace(total, name="")), span]))
    return sourced(
        annotated(total, *reader.warnings, name=name), *reader.cards, *total.origin.files
    )


def _analysis(
    reader: Reader, runs: list[Run], options: LightCurveOptions, spectrum: Any
) -> tuple[CurveAnalysis, Settings]:
    """Apply the options, and where they are silent the cards that were read."""
    overrides = {key: x for key, x in options.given().items() if key in declared(Settings)}
    settings = Settings.of(reader.card_settings | overrides | {"stack": reader.options.stack})
    flute = reader.found.light_curve
    energy_range = options.energy_range
    if energy_range is None:
        above = settings.above
        energy_range = flute.energy_range if flute and above is None else (above, None)
    if spectrum is None and flute:
        spectrum = flute.spectrum
    return CurveAnalysis.of(runs, energy_range, spectrum, settings), settings


def _read_and_measure(given: Mapping[str, Any], inputs: Any) -> LightCurve:
    options, reading = split_options(given, LightCurveOptions)
    if options.above is not None and options.energy_range is not None:
        raise UnfoldError("above and energy_range both say where the flux starts. Give one.")
    # What can be refused is refused before the files are read.
    refuse_absorption(options.nuisance, "a light curve")
    by = None if options.by is None else TimeBins.of(options.by)
    spectrum, fit_files = _spectrum(options.spectrum)
    reader = Reader(reading)
    runs = reader.runs(inputs)
    analysis, settings = _analysis(reader, runs, options, spectrum)
    curve = analysis.curve(
        by or _default_bins(reader.found.light_curve), settings, options.free_index
    )
    recorded = options.given() | reader.options.recorded()
    if by:  # as numbers, whatever kind of times was given
        recorded["by"] = by.setting
    files = (name for run in runs for name in run.whole.origin.files)
    provenance = {
        "inputs": describe_files(unique([*reader.cards, *files, *fit_files])),
        "cards": reader.cards,
        "settings": plain(recorded),
        "versions": versions(),
    }
    return replace(
        curve,
        name=reader.name or curve.name,
        warnings=unique([*reader.warnings, *curve.warnings]),
        provenance=provenance,
    )


def _default_bins(flute: LightCurveSettings | None) -> TimeBins:
    if flute is None or isinstance(flute.by, str):
        return TimeBins.of(flute.by if flute else RUN)
    return TimeBins.between(flute.by, flute.time_range)


def _spectrum(given: Any) -> tuple[Any, list[str]]:
    """Take the fit out of a result, which may be saved. Also return the file that was read."""
    is_saved = isinstance(given, str | os.PathLike)
    found = load(given) if is_saved else given
    if is_saved or isinstance(found, Result):
        found = quoted_fit(found).fit if isinstance(found, Result) else found
        if not isinstance(found, ForwardFit):
            raise UnfoldError(
                f"{given if is_saved else 'spectrum'}: holds no fit. Give the result of a "
                "detected source, or an index such as -2.6."
            )
    return found, [os.path.abspath(given)] if is_saved else []
