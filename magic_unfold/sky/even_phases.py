"""The check `phases`: whether the background events of a pulsar's field are even in phase."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.statistics import chi2_probability
from magic_unfold.observation.field_phases import (
    IN_FIELD,
    IN_OFF,
    IN_ON,
    WITHOUT_PHASE,
    FieldPhases,
)
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.phases import PhaseCounts, width
from magic_unfold.sky.evidence import IMPROBABLE, Band, Check, binomial_probability

# The field may hold this many pulsed photons for each one in the ON region. A King profile with
# γ = 2 puts so many there if a cut of 0.3° holds half of it, as near a telescope's threshold.
_MOST_LEAKED = 0.3
_FEWEST_A_BIN = 5  # events; with fewer the histogram's chi² does not follow its distribution
_PEAK = 3.0  # sigma, of a bin of the ON region's histogram that holds pulsed photons


def field_of(run: Observation) -> FieldPhases | None:
    """Return the record of a run's field, if its events were selected by phase."""
    return run.phase_counts._field if run.phase_counts else None


def excess_of_run(run: Observation) -> float:
    """Return the excess in the usable bins."""
    return float(run.excess[run.usable].sum())


def ranges_probability(kinds: Array, ranges: PhaseCounts, excess: float) -> float:
    """Return the chance that even phases would share the field's events out so unlike the widths.

    The signal's range is compared with all other phases, and with the background's range. Each
    count is binomial. As much of a surplus in the signal's range is forgiven as the PSF's tail can
    explain for the `excess` of the ON region, so that a bright pulsar does not fail by itself.
    """
    field, on_width = kinds[IN_FIELD], width(ranges.on)
    on = field[IN_ON]
    others = [(field[:WITHOUT_PHASE].sum() - on, 1 - on_width), (field[IN_OFF], width(ranges.off))]
    chances = []
    for other, other_width in others:
        if other_width > 1e-6:  # a range that is absent, or a rounding error
            surplus = on - other * on_width / other_width
            unpulsed = on - max(min(surplus, _MOST_LEAKED * excess), 0)
            share = on_width / (on_width + other_width)
            chances.append(float(binomial_probability(unpulsed, unpulsed + other, share)))
    return min(len(chances) * min(chances), 1.0) if chances else 1.0


def check_phases(runs: Sequence[Observation]) -> list[Check]:
    """Test together the runs that have the same ranges. Those without a field give no check."""
    groups = defaultdict(list)
    for run in runs:
        if run.phase_counts and field_of(run) and run.usable.any():
            groups[run.phase_counts.on.tobytes(), run.phase_counts.off.tobytes()].append(run)
    return [check for check in map(_check, groups.values()) if check]


def _check(runs: Sequence[Observation]) -> Check | None:
    """Test the ranges and the whole histogram. Only the ranges can move a flux, and so fail."""
    records = [run.phase_counts for run in runs if run.phase_counts]
    first, *rest = (each._field for each in records if each._field)
    field, ranges = sum(rest, first), records[0]
    if not field.histogram.any():
        return None
    excess = sum(map(excess_of_run, runs))
    of_ranges = ranges_probability(field.kinds, ranges, excess)
    probability = of_ranges
    if field.histogram.mean() >= _FEWEST_A_BIN:
        in_on = np.sum([x.usable @ y.counts for x, y in zip(runs, records, strict=True)], axis=0)
        probability = min(2 * min(of_ranges, _histogram_probability(field.histogram, in_on)), 1.0)
    counts, on_width = field.kinds[IN_FIELD], width(ranges.on)
    expected = counts[:WITHOUT_PHASE].sum() * on_width
    moved = excess * (counts[IN_ON] / expected - 1)  # by the exposure
    if len(ranges.off):  # and by alpha
        expected = counts[IN_OFF] * on_width / width(ranges.off)
        background = sum(run.on[run.usable].sum() for run in runs if run.on is not None) - excess
        moved = max(abs(moved), abs(background * (counts[IN_ON] / (expected + 1) - 1)))
    error = np.sqrt(max(sum(run.covariance.diagonal()[run.usable].sum() for run in runs), 1))
    band = Band(runs[0].usable, excess, error, words="")
    if max(probability, of_ranges) >= IMPROBABLE or not band.is_moved_by(moved):
        return Check(probability)
    return Check(
        probability,
        f"the phases are uneven: away from the source, {counts[IN_ON]:.0f} events have those of "
        f"the signal where {expected:.0f} should. Runs that were read together take alpha and the "
        "exposure from these events, but a peak within a range may still have had more or less "
        "time (check the ephemeris, unless the period is nearly as long as a run)",
    )


def _histogram_probability(field: Array, in_on: Array) -> float:
    """Return that of Pearson's chi² for a flat histogram, less what the pulse's peaks can leak."""
    level = np.median(in_on)
    pulsed = np.where(in_on - level > _PEAK * np.sqrt(level + 1), in_on - level, 0)
    unpulsed = field - np.minimum(field - np.median(field), _MOST_LEAKED * pulsed).clip(0)
    mean = unpulsed.mean()
    return chi2_probability(float(((unpulsed - mean) ** 2).sum() / mean), len(field) - 1)
