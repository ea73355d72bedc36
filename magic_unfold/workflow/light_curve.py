"""From inputs to a light curve, or to an observation for each bin of time, in one call."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from magic_unfold.core.errors import AnalysisError, UnfoldError, announce, one_of, quietly, unique
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.provenance import describe_files, plain, versions
from magic_unfold.models.time_profiles import PROFILES
from magic_unfold.observation.combine import collection_of
from magic_unfold.observation.nuisance import refuse_absorption
from magic_unfold.observation.observation import Observation, annotated, sourced
from magic_unfold.observation.reading import with_reading
from magic_unfold.observation.run import Run, RunRequest, pieces_of, require_room_to_cut
from magic_unfold.observation.saved_pieces import CurveRuns, saving_pieces
from magic_unfold.observation.time_bins import BLOCKS, NIGHT, RUN, TimeBins, share_out
from magic_unfold.observation.titles import title
from magic_unfold.readers.mars.flute_light_curve import (
    ALL_TIME,
    AssumedSpectrum,
    LightCurveSettings,
)
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.light_curve import LightCurveOptions
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.settings.signatures import public
from magic_unfold.sky.checks import checked
from magic_unfold.studies.curve_analysis import CurveAnalysis
from magic_unfold.studies.integral_flux import OF_SHAPE, refuse_fit_settings
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.record import beyond_values
from magic_unfold.variability.blocks import FALSE_ALARM
from magic_unfold.workflow.assumed_spectrum import fit_record, opened_spectrum
from magic_unfold.workflow.folders import RECORDS
from magic_unfold.workflow.read import Reader, merged_settings, split_options
from magic_unfold.workflow.repeat.settings import TakenOver
from magic_unfold.workflow.repeat.tables import reading_of_bin

# Histograms take about 100 kB for each piece of a run, and their checks most of the time.
_MOST_CHECKED_BINS = 5000
_NOT_OF_BLOCKS = {"confidence", "limit_floor", "free_index", "name", "profile"}  # move no block
_LARGEST_FALSE_ALARM = 0.5


@public(LightCurveOptions, ReadOptions, is_open=True)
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
        curve's keys of a card, for whatever is not given here. An output folder gives its
        runs and its settings.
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
        Those listed below. ``above`` is short for an `energy_range` with an open end. The settings
        of a fit, such as ``model`` and ``redshift``, choose the shape in place of `spectrum`; the
        fluxes stay as observed. With ``profile``, the curve has the result of `LightCurve.fit` as
        its ``profile_fit``.

    Returns
    -------
    LightCurve

    Examples
    --------
    >>> card = mu.simulate("simulated", hours=0.2, showers=50_000, layout="melibea")
    >>> curve = mu.light_curve(card, "2 min", above=300, workers=1)
    >>> mjd, flux, error = curve.time, curve.flux, curve.flux_error
    """
    given = settings | {"by": by, "energy_range": energy_range, "spectrum": spectrum}
    given["free_index"] = free_index or None
    with quietly(), single_threaded():
        curve = _read_and_measure(given, inputs)
    announce(curve.warnings)
    return curve


@public(ReadOptions, is_open=True)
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
        Those of `read`, which are listed below.

    Returns
    -------
    list of Observation
        In order of time, or in that of the pairs that were given. Bins without data are left out.
        Each has its times in ``gti``, the warnings of the reading, and its own checks of the sky.
        With over 5000 bins, pieces of runs keep no directions, and the whole runs are checked.

    Examples
    --------
    >>> card = mu.simulate("simulated", hours=0.2, showers=50_000, layout="melibea")
    >>> runs = mu.split(card, "run", workers=1)
    >>> sigmas = [each.significance for each in runs]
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
            own, merged, _ = _merged(reader, LightCurveOptions(), reader.options)
            spectrum = opened_spectrum(own.get("spectrum"))
            chosen = LightCurveOptions.of(own)
            analysis, _ = _analysis(reader, runs, chosen, spectrum, merged)
            bins, _ = analysis.blocks(_false_alarm(chosen))
        slots, warnings = share_out(runs, bins)
        require_room_to_cut(slot for each in slots for slot in each)
        has_histograms = len(slots) <= _MOST_CHECKED_BINS
        if not has_histograms:
            wholes = dict.fromkeys(slot.run.whole for each in slots for slot in each)
            warnings += checked(collection_of(wholes)).warnings
        pieces = (pieces_of(each, has_histograms) for each in slots)
        found = [_observation(each, reader, runs) for each in pieces if each]
    announce(unique([*reader.warnings, *warnings, *(x for each in found for x in each.warnings)]))
    return found


def _observation(pieces: list[Observation], reader: Reader, runs: list[Run]) -> Observation:
    """Combine the pieces of runs in one bin, and name them by the source and the time."""
    total = checked(collection_of(pieces))
    total = reader.stacked(with_reading(total, reading_of_bin(reader.reading, total, runs)))
    assert total.gti is not None
    span = f"MJD {total.gti[0, 0]:.4f} to {total.gti[-1, 1]:.4f}"
    name = ", ".join(filter(None, [reader.name or title(replace(total, name="")), span]))
    return sourced(
        annotated(total, *reader.warnings, name=name), *reader.cards, *total.origin.files
    )


def _analysis(
    reader: Reader, runs: list[Run], options: LightCurveOptions, spectrum: Any, merged: Any
) -> tuple[CurveAnalysis, Settings]:
    """Apply the curve's own options, and the `merged` settings of the call and the cards."""
    settings = Settings.of(merged | {"stack": reader.options.stack})
    energy_range = (settings.above, None) if options.energy_range is None else options.energy_range
    return CurveAnalysis.of(runs, energy_range, spectrum, settings), settings


def _merged(
    reader: Reader, options: LightCurveOptions, reading: ReadOptions
) -> tuple[dict[str, Any], dict[str, Any], TakenOver]:
    """Return the curve's own options and the `Settings`: those given, or else the inputs'."""
    found, given = reader.found, options.given()
    if options.by is not None:  # as numbers, whatever kind of times was given
        given["by"] = TimeBins.of(options.by).setting
    if "above" in given:
        found.curve_options.pop("energy_range", None)
    shared = {*declared(Settings)} - {"spectrum"}
    found.settings |= {key: x for key, x in found.curve_options.items() if key in shared}
    own = {key: x for key, x in given.items() if key not in shared}
    overrides = {key: x for key, x in given.items() if key in shared}
    merged, taken = merged_settings(found, overrides, own | reading.recorded())
    own = {key: x for key, x in found.curve_options.items() if key not in shared} | own
    if merged.pop("spectrum", None) is not None and "spectrum" in found.settings:
        own.setdefault("spectrum", found.settings["spectrum"])  # that of the whole analysis
    if flute := found.light_curve:
        own = _of_flute(flute, has_start="above" in merged) | own
    if given.keys() & OF_SHAPE:  # these ask for a fit, in place of the inputs' shape
        own.pop("spectrum", None)
        taken.kept.pop("spectrum", None)
        taken.held.pop("spectrum", None)
    return own, merged, taken


def _of_flute(flute: LightCurveSettings, has_start: bool) -> dict[str, Any]:
    """Return what a flute card says of the light curve, in values that our own card can hold."""
    by: Any = flute.by
    if flute.time_range is not None:
        by = plain(flute.time_range)
    elif by == ALL_TIME:
        by = [[None, None]]
    spectrum: Any = flute.spectrum
    if isinstance(spectrum, AssumedSpectrum):
        spectrum = asdict(spectrum)
    energy_range = None if has_start else flute.energy_range
    options = {"by": by, "spectrum": spectrum, "energy_range": energy_range}
    return {key: value for key, value in options.items() if value is not None}


def _read_and_measure(given: Mapping[str, Any], inputs: Any) -> LightCurve:
    options, reading = split_options(given, LightCurveOptions)
    if options.above is not None and options.energy_range is not None:
        raise UnfoldError("above and energy_range both say where the flux starts. Give one.")
    # What can be refused is refused before the files are read.
    if options.spectrum is not None:
        refuse_fit_settings(options)
    _false_alarm(options)
    if isinstance(options.profile, str):
        one_of("profile", options.profile, PROFILES)
    refuse_absorption(options.nuisance, "a light curve")
    by = None if options.by is None else TimeBins.of(options.by)
    spectrum = opened_spectrum(options.spectrum)
    reader = Reader(reading, options.est_range, RECORDS[::-1])
    runs = reader.runs(inputs)
    own, merged, taken = _merged(reader, options, reading)
    if spectrum is None:
        spectrum = opened_spectrum(taken.held.get("spectrum", own.get("spectrum")))
    chosen = LightCurveOptions.of(own)
    analysis, settings = _analysis(reader, runs, chosen, spectrum, merged)
    by, found = by or _bins_of_inputs(reader, own), dict[str, Any]()
    if by.label == BLOCKS:
        by, found["blocks"] = _blocks(analysis, taken, _false_alarm(chosen))
    elif options.false_alarm is not None:
        raise UnfoldError("false_alarm is for Bayesian blocks. Give by='blocks' too.")
    found |= fit_record(spectrum)
    saving, pieces = saving_pieces(runs)
    curve = replace(analysis, runs=saving).curve(by, settings, chosen.free_index)
    if chosen.profile is not None:
        curve = _with_profile(curve, chosen.profile)
    provenance = taken.record(_provenance(reader, runs, options, own, settings, taken))
    notes = [found["blocks"]["note"]] if "blocks" in found else []
    if analysis.fit is None and (unused := sorted(options.given().keys() & OF_SHAPE)):
        notes.append(f"The shape is not from a fit, so it is not that of {', '.join(unused)}.")
    notes += [provenance["repeats"]] if "repeats" in provenance else []
    saved_names = (
        each.earlier.name for each in taken.folders if isinstance(each.earlier, LightCurve)
    )
    return replace(
        curve,
        name=reader.name or " + ".join(unique(saved_names)) or reader.sources,
        notes=(*curve.notes, *notes),
        warnings=unique(
            [*reader.warnings, *taken.warnings, *curve.warnings, *taken.differences(curve)]
        ),
        provenance=provenance,
        _runs=CurveRuns([run.whole for run in runs], pieces, reader.reading, found),
    )


def _bins_of_inputs(reader: Reader, own: Mapping[str, Any]) -> TimeBins:
    """Return the bins of a card or a saved curve. Those of flute are edges, even with gaps."""
    flute = reader.found.light_curve
    if flute and not isinstance(flute.by, str) and "by" not in reader.found.curve_options:
        return TimeBins.between(flute.by, flute.time_range)
    return TimeBins.of(own.get("by", RUN))


def _with_profile(curve: LightCurve, profile: Any) -> LightCurve:
    """Add the fit of a profile. If there is none, the curve is still worth having."""
    try:
        fit = curve.fit(profile)
    except AnalysisError as error:
        return replace(curve, warnings=(*curve.warnings, f"No profile is fitted, since {error}"))
    return replace(curve, profile_fit=fit, warnings=(*curve.warnings, *fit.warnings))


def _false_alarm(options: LightCurveOptions) -> float:
    chance = options.false_alarm or FALSE_ALARM
    if chance > _LARGEST_FALSE_ALARM:
        raise UnfoldError(
            f"false_alarm is a probability of at most {_LARGEST_FALSE_ALARM}, such as 0.05, not "
            f"{chance:g}."
        )
    return chance


def _blocks(
    analysis: CurveAnalysis, taken: TakenOver, false_alarm: float
) -> tuple[TimeBins, dict[str, Any]]:
    """Find the blocks, or take the saved ones if no change can move them. Also return a record."""
    saved = taken.folders[0].found.get("blocks") if len(taken.folders) == 1 else None
    if saved and taken.changed.keys() <= _NOT_OF_BLOCKS:
        edges = np.array([-np.inf, *saved["inner_edges"], np.inf])
        return replace(TimeBins.between(edges), label=BLOCKS), saved
    by, note = analysis.blocks(false_alarm)
    assert by.intervals is not None
    return by, {"inner_edges": by.intervals[1:, 0].tolist(), "note": note}


def _provenance(
    reader: Reader,
    runs: list[Run],
    options: LightCurveOptions,
    own: dict[str, Any],
    settings: Settings,
    taken: TakenOver,
) -> dict[str, Any]:
    """Return the record. ``settings`` has the arguments, and two tables have all that applied."""
    recorded = options.given() | ({} if options.by is None else {"by": own["by"]})
    beyond = beyond_values(settings.given() | own)
    if "spectrum" in taken.kept:  # the folder knows where its file was
        beyond.get("paths", {}).pop("spectrum", None)
    files = [name for run in runs for name in run.whole.origin.files]
    files += filter(None, [beyond.get("paths", {}).get("spectrum")])
    return {
        "inputs": describe_files(unique([*reader.cards, *files])),
        "cards": reader.cards,
        "settings": plain(recorded) | dict(reader.reading.options),
        "analysis": plain(settings.given()),
        "light_curve": plain(own),
        "versions": versions(),
        **beyond,
    }
