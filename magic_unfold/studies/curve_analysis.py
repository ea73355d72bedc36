"""Measuring a light curve: what all bins share, and then each bin."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array, bins_inside, membership, short
from magic_unfold.core.errors import AnalysisError, first_few, unique
from magic_unfold.fitting.forward import fit_analysis
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.normalisation import measured_bins
from magic_unfold.observation.observation import Observation, totals
from magic_unfold.observation.sums import add_up
from magic_unfold.observation.timed_run import TimedRun
from magic_unfold.settings.analysis import Settings
from magic_unfold.studies.bin_counts import bin_counts
from magic_unfold.studies.integral_flux import (
    DETECTION,
    IntegralFlux,
    Shape,
    checked_range,
    default_shape,
    detection,
    measure,
)
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.models import in_fit_range, names_a_model
from magic_unfold.studies.time_bins import MOST_NAMED, TimeBins, share_out
from magic_unfold.studies.variability import constancy, excess_variance

_PER_BIN = ("flux", "flux_low", "flux_high", "significance", "upper_limit")
_NOT_FOR_SHAPE = ("stack", "true_edges", "minos")  # of a card, for the fit of the shape


def measure_curve(
    runs: Sequence[TimedRun], by: TimeBins, energy_range: Any, spectrum: Any, settings: Settings
) -> LightCurve:
    """Measure a light curve without putting anything on screen."""
    pieces, warnings = share_out(runs, by)
    wholes = [run.whole() for run in runs]
    known = unique(sentence for run in wholes for sentence in run.warnings)
    analysis = Analysis.of(_collected(wholes), settings.replace(**dict.fromkeys(_NOT_FOR_SHAPE)))
    ends = _common_range(analysis.selected, energy_range)
    shape = _fitted_shape(analysis) if spectrum is None else Shape.of(spectrum)
    in_bins = settings.replace(nuisance=None)  # the runs carry them
    bins, fluxes, remarks = [], [], defaultdict(list)
    for each in sorted(pieces, key=_span):
        allowed = _collected([_with_settings(run, analysis) for run in each], settings.stack)
        try:
            selected = _in_range(allowed, ends)
            fluxes.append(measure(allowed, shape, ends, in_bins))
            bins.append(selected)
            said = [sentence for sentence in fluxes[-1].warnings if sentence not in known]
        except AnalysisError as error:
            said = [f"There is no flux, since {error}"]
        for sentence in said:
            remarks[sentence].append(_span(each)[0])
    if not bins:
        raise AnalysisError(" ".join(["no bin has a result.", *remarks]))
    warnings += [
        f"{_in_which_bins(starts, len(pieces))}: {text}" for text, starts in remarks.items()
    ]
    curve = _assembled(bins, fluxes, shape, by)
    if (curve.time_min[1:] < curve.time_max[:-1]).any():
        warnings.append(
            "Some bins overlap in time, so Gammapy will not read the table. For that, give runs "
            "that were taken at the same time in separate light curves, or bin by night."
        )
    return replace(
        curve,
        name=analysis.uncut.source_name,
        notes=unique(note for run in wholes for note in run.origin.notes),
        warnings=(*known, *warnings),
    )


def _common_range(observation: Observation, given: Any) -> tuple[float, float]:
    """Return the range in GeV. By default it starts at the highest of the runs' thresholds."""
    low, high = checked_range(observation, given)
    if given is None or not units.interval(given, units.ENERGY, "energy_range")[0]:
        own = (checked_range(run, None)[0] for run in observation.runs if run.usable.any())
        low = max((threshold for threshold in own if threshold < high), default=low)
    return low, high


def _fitted_shape(analysis: Analysis) -> Shape:
    """Return the shape of all the data: the model that a card names, or else the recommended one.

    Its uncertainty moves all bins together, so it is no part of their errors.
    """
    for_fits = in_fit_range(analysis)
    if names_a_model(analysis.settings.given()) and detection(analysis) >= DETECTION:
        shape = Shape.fitted(fit_analysis(for_fits, for_fits.settings))
    else:
        shape = default_shape(for_fits)
    return replace(shape, fit=None)


def _collected(runs: Sequence[Observation], stack: bool = False) -> Observation:
    """Combine runs that are known to hold different events."""
    if len(runs) == 1:
        return runs[0]
    can_stack = stack and len({run.nuisance for run in runs}) == 1
    return replace(add_up(runs), parts=() if can_stack else tuple(runs))


def _with_settings(run: Observation, analysis: Analysis) -> Observation:
    """Keep the measured bins that the user allows, and hand the run the nuisances that apply."""
    total = analysis.selected
    allowed = total.est_edges[:-1][total.usable][0], total.est_edges[1:][total.usable][-1]
    usable = run.usable
    if analysis.range_is_given:
        usable = usable & bins_inside(run.est_edges, *allowed)
    nuisance = analysis.nuisances.of_run(run.instrument, run.nuisance)
    return replace(run, usable=usable, nuisance=nuisance, theta2=None)


def _in_range(total: Observation, ends: tuple[float, float]) -> Observation:
    """Keep the measured bins that count for the flux between two energies in GeV.

    Runs that have none are dropped, since the flux does not speak for their time.
    """
    inside = measured_bins(total.est_edges, total.usable, *ends)
    if not inside.any():
        low, high = map(short, ends)
        raise AnalysisError(f"no measured bin is usable from {low} to {high} GeV.")
    runs = [
        replace(run, usable=run.usable & (inside @ membership(run.est_edges, total.est_edges) > 0))
        for run in total.parts
    ]
    used = [run for run in runs if run.usable.any()]
    return replace(total, usable=inside, parts=tuple(runs)) if used == runs else _collected(used)


def _span(runs: Sequence[Observation]) -> tuple[float, float]:
    gti = times.union(*(run.gti for run in runs if run.gti is not None))
    return float(gti[0, 0]), float(gti[-1, 1])


def _in_which_bins(starts: Sequence[float], bins: int) -> str:
    if len(starts) == bins:
        return "In every bin"
    listed = first_few([f"{start:.4f}" for start in starts], MOST_NAMED)
    return f"In the bin{'s' * (len(starts) > 1)} from MJD {listed}"


def _assembled(
    bins: Sequence[Observation], fluxes: Sequence[IntegralFlux], shape: Shape, by: TimeBins
) -> LightCurve:
    def column(values: Any) -> Array:
        return np.array(list(values), float)

    arrays: dict[str, Any] = {key: column(getattr(x, key) for x in fluxes) for key in _PER_BIN}
    sums = [totals(each) for each in bins]
    arrays |= {key: column(each[key] for each in sums) for key in ("effective_time", "on", "off")}
    arrays["time_min"], arrays["time_max"] = column(_span([each]) for each in bins).T
    mc_error = column(each.mc_error for each in fluxes)
    first = replace(fluxes[0], nuisance={k: x for each in fluxes for k, x in each.nuisance.items()})
    shared = ("energy_range", "spectrum", "index", "confidence", "convention", "crab_flux")
    counts = bin_counts(bins, shape.dnde)
    variance = excess_variance(counts)
    return LightCurve(
        **arrays,
        **{key: getattr(first, key) for key in (*shared, "nuisance")},
        **constancy(counts)._asdict(),
        mc_error=None if np.isnan(mc_error).all() else mc_error,
        mean_flux=float(np.average(arrays["flux"], weights=counts.signal)),
        excess_variance=variance.value,
        excess_variance_error=variance.error,
        by=by.label,
        name="",
        notes=(),
        warnings=(),
    )
