"""Measuring a light curve: what all bins share, and then each bin."""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array, bins_inside, membership, short
from magic_unfold.core.errors import AnalysisError, UnfoldError, first_few, unique
from magic_unfold.core.parallel.progress import step
from magic_unfold.core.warning_codes import prefixed
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.normalisation import measured_bins
from magic_unfold.likelihood.nuisance.shifts import nuisance_shifts
from magic_unfold.models.built_in import MODELS
from magic_unfold.models.integrals import photons
from magic_unfold.observation.held_back import given_back
from magic_unfold.observation.notes import notes_on
from magic_unfold.observation.observation import Observation, annotated, totals
from magic_unfold.observation.run import Run, Slot, pieces_of, require_room_to_cut
from magic_unfold.observation.sums import add_up
from magic_unfold.observation.threshold import without_excess_warning
from magic_unfold.observation.time_bins import BLOCKS, MOST_NAMED, TimeBins, good_times, share_out
from magic_unfold.settings.analysis import Settings
from magic_unfold.sky.checks import unchecked
from magic_unfold.studies.assumed_shape import Shape
from magic_unfold.studies.bin_index import Tilt, assumed_index, constant_tilt, fit_tilt
from magic_unfold.studies.integral_flux import (
    IntegralFlux,
    checked_range,
    default_shape,
    measure,
)
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.variability.bin_counts import UNKNOWN, WeightedRows, bin_counts, excess_variance
from magic_unfold.variability.blocks import FALSE_ALARM, block_starts, slices
from magic_unfold.variability.curve_runs import CurveBin, RunLevel
from magic_unfold.variability.stacking import as_stack
from magic_unfold.variability.steadiness import UNTESTED, constancy
from magic_unfold.variability.timed_counts import TimedCounts

_PER_BIN = ("flux", "flux_low", "flux_high", "significance", "upper_limit")
_SHARED = ("energy_range", "spectrum", "index", "confidence", "convention", "crab_flux", "nuisance")
_NOT_FOR_SHAPE = ("stack", "true_edges", "minos")  # of a card, for the fit of the shape
_MANY_BINS = 1000  # up to here, saving time and memory on each bin gains nothing that is felt


@dataclass(frozen=True, eq=False)
class CurveAnalysis:
    """What all bins of a light curve share.

    Attributes
    ----------
    analysis : Analysis
        Of all the runs together.
    ends : (float, float)
        The range of the flux, GeV.
    shape : Shape
        Its uncertainty moves all bins together, so it is no part of their errors.
    fit : ForwardFit or None
        Where the shape came from.
    """

    runs: Sequence[Run]
    analysis: Analysis
    ends: tuple[float, float]
    shape: Shape
    fit: ForwardFit | None

    @classmethod
    def of(cls, runs: Sequence[Run], energy_range: Any, spectrum: Any, settings: Settings) -> Self:
        """Choose the range and the shape, where they are not given."""
        good_times(runs)  # before any fit
        total = unchecked(_collected([run.whole for run in runs]))
        for_shape = settings.replace(**dict.fromkeys(_NOT_FOR_SHAPE))
        analysis = SplineAnalysis.of(total, for_shape, compare_runs=spectrum is None)
        ends = _common_range(analysis.selected, energy_range)
        shape = default_shape(analysis, ends) if spectrum is None else Shape.of(spectrum)
        fit = spectrum if isinstance(spectrum, ForwardFit) else shape.fit
        return cls(runs, analysis, ends, replace(shape, fit=None, errors=None, variance=0.0), fit)

    def blocks(self, false_alarm: float = FALSE_ALARM) -> tuple[TimeBins, str]:
        """Return the Bayesian blocks, and a note on how they were found."""
        pieces, seconds = slices(self.runs)
        used = []
        for piece in sorted(pieces, key=lambda each: _span([each])):
            with suppress(AnalysisError):
                used.append(_in_range(_with_settings(piece, self.analysis), self.ends))
        as_bins = [CurveBin(each, self.shape.dnde) for each in used]
        first = block_starts(bin_counts(as_bins, nuisance_shifts), false_alarm)[1:] if used else []
        edges = np.unique([-math.inf, *(_span([used[n]])[0] for n in first), math.inf])
        made_of = {True: f"slices of up to {seconds:.0f} s", False: "whole binned runs"}
        parts = " and ".join(unique(made_of[run.has_events] for run in self.runs))
        return replace(TimeBins.between(edges), label=BLOCKS), (
            f"The blocks are made of {parts}. The data chose them, so take the probability of a "
            "constant flux and the fractional variability from fixed bins."
        )

    def _bin(self, runs: Sequence[Observation], settings: Settings, free_index: bool) -> "_Bin":
        """Measure the pieces of runs in one bin, as `integral_flux` would.

        Those without a measured bin in the range are left out before anything else, so that they
        are in neither the levels nor the times.
        """
        allowed = _collected([_with_settings(run, self.analysis) for run in runs])
        allowed, counted = _reaching(allowed, self.ends)
        levelled, run_levels = _with_levels(allowed, settings)
        in_bin = CurveBin(counted, self.shape.dnde, levels=run_levels)
        shape, tilt, said = self.shape, None, []
        try:
            if free_index:
                tilt = fit_tilt(_in_range(levelled, self.ends), shape.dnde, self.ends)
        except AnalysisError as error:
            said.append(f"There is no index, since {error}")
        if tilt:
            shape = replace(shape, dnde=tilt.dnde, variance=tilt.flux_variance)
            in_bin = in_bin._replace(dnde=tilt.dnde, shape_variance=tilt.statistical_flux_variance)
        flux = measure(levelled, shape, self.ends, settings)
        has_all_runs = len(allowed.runs) >= len(runs)
        warnings = (*said, *flux.warnings)
        gtis = [run.gti for run in counted.runs if run.gti is not None]
        return _Bin(in_bin, flux, tilt, warnings, has_all_runs, totals(counted), gtis)

    def _outcomes(
        self, bins: Sequence[Sequence[Slot]], settings: Settings, free_index: bool
    ) -> "Iterator[tuple[Sequence[Slot], _Bin | None, Sequence[str]]]":
        """Yield the slots of each bin, its measurement if it has one, and its warnings.

        Only one bin is cut out at a time. One with the content of an earlier bin takes that result.
        """
        in_bins = settings.replace(nuisance=None)  # the runs carry them
        are_many = len(bins) > _MANY_BINS
        _require_room(bins, are_many)

        def outcome(slots: Sequence[Slot]) -> tuple[_Bin | None, Sequence[str]]:
            if not (pieces := pieces_of(slots)):
                return None, ()
            try:
                found = self._bin(pieces, in_bins, free_index)
            except AnalysisError as error:
                of_pieces = (sentence for piece in pieces for sentence in piece.warnings)
                return None, unique([*of_pieces, f"There is no flux, since {error}"])
            if are_many and not free_index:
                found = found._replace(counted=found.counted.compact())
            return found, found.warnings

        by_content: dict[Hashable, tuple[_Bin | None, Sequence[str]]] = {}
        for slots in bins:
            if not are_many or len(slots) > 1:
                yield slots, *outcome(slots)
                continue
            if (content := slots[0].content()) not in by_content:
                by_content[content] = outcome(slots)
            found, said = by_content[content]
            if found is not None and not slots[0].is_whole:
                found = found._replace(gtis=[_good_times(slots[0])] * len(found.gtis))
            yield slots, found, said

    def _checked(self, described: Collection[Run]) -> Observation:
        """Return the selected observation, with the sky checked on the runs that bins describe."""
        selected = self.analysis.selected
        if len(described) in (0, len(self.runs)):
            return selected
        some = unchecked(_collected([run.whole for run in self.runs if run in described]))
        # Their sum can have other bins than that of all runs, so only the range is applied.
        in_range = Settings.of({"est_range": self.analysis.settings.est_range})
        found = Analysis.of(some, in_range, compare_runs=False).selected
        return annotated(unchecked(selected), *found.warnings)

    def curve(self, by: TimeBins, settings: Settings, free_index: bool) -> LightCurve:
        """Measure a light curve without putting anything on screen. `blocks` come found."""
        wholes = self.analysis.uncut.runs
        notes = list(notes_on(self.analysis.selected))
        slots, warnings = share_out(self.runs, by)
        slots.sort(key=_good_span)
        warnings += self.analysis.levels.warnings
        bins, described, remarks = [], set[Run](), defaultdict(list)
        with step(f"Measuring {len(slots):,} bins of time"):
            for own, found, said in self._outcomes(slots, settings, free_index):
                if found is not None:
                    bins.append(found)
                    described.update(slot.run for slot in own)
                for sentence in said:
                    remarks[sentence].append(_good_span(own)[0])
        known = unique(x for each in (*wholes, self._checked(described)) for x in each.warnings)
        for sentence in known:
            remarks.pop(sentence, None)
        if not bins:
            raise AnalysisError(" ".join(["no bin has a result.", *remarks]))
        warnings += [
            prefixed(_in_which_bins(starts, len(slots)), text) for text, starts in remarks.items()
        ]
        columns = _columns(bins) | (self._indices(bins) if free_index else {})
        if (columns["time_min"][1:] < columns["time_max"][:-1]).any():
            warnings.append(
                "Some bins overlap in time, so Gammapy will not read the table. For that, give "
                "runs that were taken at the same time in separate light curves, or bin by night."
            )
        if starts := [x.span[0] for x in bins if not x.has_all_runs]:
            notes.append(
                f"{_in_which_bins(starts, len(slots))}: Some runs have no measured bin in the "
                "range of the flux. They are left out, also of the bin's times."
            )
        rows = WeightedRows([each.counted for each in bins])
        counts = rows.counts(nuisance_shifts)
        gtis = [gti for each in bins for gti in each.gtis]
        unit_flux = float(photons(self.shape.dnde, np.array(self.ends))[0]) / units.CM2_PER_M2
        is_chosen = by.label == BLOCKS
        variance = UNKNOWN if is_chosen else excess_variance(counts)
        return LightCurve(
            **columns,
            **(UNTESTED if is_chosen else constancy(counts))._asdict(),
            mean_flux=float(np.average(columns["flux"], weights=counts.signal)),
            excess_variance=variance.value,
            excess_variance_error=variance.error,
            by=by.label,
            shape_parameters=_shape_parameters(self.fit),
            name="",  # the caller knows the inputs, and names it
            notes=unique(notes),
            warnings=(*known, *self.shape.warnings, *warnings),
            _counts=TimedCounts.of(rows, counts, gtis, unit_flux, nuisance_shifts),
        )

    def _indices(self, bins: "Sequence[_Bin]") -> dict[str, Any]:
        """Return the fields of a light curve that `free_index` fills."""
        assumed, meaning = assumed_index(self.shape, self.fit, self.ends[0])
        tilts = [each.tilt for each in bins]
        rows = [(x.value, x.error, x.correlation) if x else (math.nan,) * 3 for x in tilts]
        values, errors, correlations = np.array(rows).T
        fitted = [each.counted for each in bins if each.tilt]
        common = constant_tilt([each for each in tilts if each], fitted, self.shape.dnde)
        return {
            "bin_index": assumed + values,
            "bin_index_error": errors,
            "index_flux_correlation": correlations,
            "mean_index": assumed + common.value,
            "index_probability": common.probability,
            "index_meaning": meaning,
        }


class _Bin(NamedTuple):
    """A bin that has been measured. `gtis` has each run's times: bins may share all the rest."""

    counted: CurveBin
    flux: IntegralFlux
    tilt: Tilt | None
    warnings: tuple[str, ...]
    has_all_runs: bool
    sums: dict[str, float | None]
    gtis: Sequence[Array]

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last good time, MJD."""
        return min(float(x[0, 0]) for x in self.gtis), max(float(x[-1, 1]) for x in self.gtis)


def _require_room(bins: Sequence[Sequence[Slot]], share_contents: bool) -> None:
    """Raise unless there is room for the pieces that will be measured.

    Bins that `share_contents` need it only once. Finding them takes time, so it is a second try.
    """
    try:
        require_room_to_cut(slot for slots in bins for slot in slots)
    except UnfoldError:
        if not share_contents:
            raise
        distinct = {slots[0].content(): slots[0] for slots in bins if len(slots) == 1}
        of_several = (slot for slots in bins if len(slots) > 1 for slot in slots)
        require_room_to_cut([*distinct.values(), *of_several])


def _shape_parameters(fit: ForwardFit | None) -> dict[str, float]:
    """Return those of a fit that say what its shape is."""
    if fit is None:
        return {}
    if fit.model not in MODELS:
        return dict(fit.values)
    return {name: value for name, value in fit.values.items() if name != "f0"} | {"e0": fit.e0}


def _common_range(observation: Observation, given: Any) -> tuple[float, float]:
    """Return the range in GeV. By default it starts at the highest of the runs' thresholds."""
    low, high = checked_range(observation, given)
    if given is None or not units.interval(given, units.ENERGY, "energy_range")[0]:
        own = (checked_range(run, None)[0] for run in observation.runs if run.usable.any())
        low = max((threshold for threshold in own if threshold < high), default=low)
    return low, high


def _collected(runs: Sequence[Observation]) -> Observation:
    """Combine runs that are known to hold different events."""
    return runs[0] if len(runs) == 1 else replace(add_up(runs), parts=tuple(runs))


def _with_settings(run: Observation, analysis: Analysis) -> Observation:
    """Keep the measured bins that the user allows, and hand the run the nuisances that apply."""
    total = analysis.selected
    allowed = total.est_edges[:-1][total.usable][0], total.est_edges[1:][total.usable][-1]
    if (est_range := analysis.settings.est_range) is not None:
        run = given_back(run, *units.interval(est_range, units.ENERGY, "est_range"))
        run = without_excess_warning(run)  # the whole says what still lies below
    usable = run.usable
    if analysis.range_is_given:
        usable = usable & bins_inside(run.est_edges, *allowed)
    nuisance = analysis.nuisances.of_run(run.instrument, run.nuisance)
    return replace(run, usable=usable, nuisance=nuisance, _histograms=None)


def _with_levels(total: Observation, settings: Settings) -> tuple[Observation, list[RunLevel]]:
    """Compare the runs of one bin, since the source may vary within a night too.

    Return them as a fit should see them, and their levels if they got any. Mere doubts are passed
    on only if the user has set `variable`: among many bins, chance alone would raise some.
    """
    is_told = settings.variable is not None
    if not (total.parts or (is_told and total._stacking)):
        return total, []
    analysis = Analysis.of(total, Settings.of({"variable": settings.variable}))
    found, run_levels = analysis.levels, []
    if not is_told:
        found = replace(found, doubts=())
    if found.are_free:
        fitted = zip(analysis.run_levels(), found.tiers, found.seconds, strict=True)
        run_levels = [RunLevel(*each) for each in fitted]
    warnings = (*total.warnings, *found.doubts)
    if settings.stack and total.parts and len({run.nuisance for run in total.parts}) == 1:
        stack = as_stack(total, found, settings.variable)
        if not stack.parts:
            return stack, run_levels
        warnings = (*stack.warnings, *found.doubts)
    return replace(analysis.with_levels, warnings=warnings), run_levels


def _reaching(total: Observation, ends: tuple[float, float]) -> tuple[Observation, Observation]:
    """Drop the runs without a measured bin in a range: the flux does not speak for their time.

    Return the others whole, and as `_in_range` cuts them.
    """
    cut = _in_range(total, ends)
    kept = [run for run, own in zip(total.runs, cut.runs, strict=True) if own.usable.any()]
    return (total, cut) if len(kept) == len(total.runs) else _reaching(_collected(kept), ends)


def _in_range(total: Observation, ends: tuple[float, float]) -> Observation:
    """Keep the measured bins that count for the flux between two energies in GeV, in every run."""
    inside = measured_bins(total.est_edges, total.usable, *ends)
    if not inside.any():
        low, high = map(short, ends)
        raise AnalysisError(f"no measured bin is usable from {low} to {high} GeV.")
    runs = [
        replace(run, usable=run.usable & (inside @ membership(run.est_edges, total.est_edges) > 0))
        for run in total.parts
    ]
    return replace(total, usable=inside, parts=tuple(runs))


def _span(runs: Sequence[Observation]) -> tuple[float, float]:
    gti = times.union(*(run.gti for run in runs if run.gti is not None))
    return float(gti[0, 0]), float(gti[-1, 1])


def _good_times(slot: Slot) -> Array:
    assert slot.run.whole.gti is not None
    clipped = slot.run.whole.gti.clip(*slot.span)
    return clipped[clipped[:, 1] > clipped[:, 0]]


def _good_span(slots: Sequence[Slot]) -> tuple[float, float]:
    return min(slot.span[0] for slot in slots), max(slot.span[1] for slot in slots)


def _in_which_bins(starts: Sequence[float], bins: int) -> str:
    if len(starts) == bins:
        return "In every bin"
    listed = first_few([f"{start:.4f}" for start in starts], MOST_NAMED)
    return f"In the bin{'s' * (len(starts) > 1)} from MJD {listed}"


def _columns(bins: Sequence[_Bin]) -> dict[str, Any]:
    """Return the fields of a light curve that come straight from its bins."""

    def column(values: Any) -> Array:
        return np.array(list(values), float)

    fluxes, sums = [x.flux for x in bins], [x.sums for x in bins]
    found: dict[str, Any] = {key: column(getattr(x, key) for x in fluxes) for key in _PER_BIN}
    found |= {key: column(each[key] for each in sums) for key in ("effective_time", "on", "off")}
    found["time_min"], found["time_max"] = column(each.span for each in bins).T
    mc_error = column(each.mc_error for each in fluxes)
    found["mc_error"] = None if np.isnan(mc_error).all() else mc_error
    first = replace(fluxes[0], nuisance={k: x for each in fluxes for k, x in each.nuisance.items()})
    return found | {key: getattr(first, key) for key in _SHARED}
