"""Alpha and the exposure of a pulsar's runs, from the time that each range of phase had.

A fast pulsar turns so often that each range has exactly its width's share of the time. Counting
would only add noise there, so the widths hold until the events speak against them. Then the field's
n_on and n_off events in the two ranges, of n in all, give

    α = n_on / (n_off + 1),    exposure × (n_on / n) / the width of the signal's range.

The 1 takes away the bias of a ratio of counts. The pulsar's own photons are first taken off n_on
and n. Events without a phase are in no range, and the exposure loses their share.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, cast

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError, first_few, unique
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.field_phases import IN_FIELD, IN_OFF, IN_ON, IN_RING, WITHOUT_PHASE
from magic_unfold.observation.observation import Observation, annotated, excess_of
from magic_unfold.observation.phases import PhaseCounts, width
from magic_unfold.observation.run import KeptEvents, Runs
from magic_unfold.sky.even_phases import excess_of_run, field_of, ranges_probability
from magic_unfold.sky.evidence import IMPROBABLE

# Random phases give 4 events a turn. With this many, the events follow the pulsar round.
_FOLLOWED = 20
_IMPROBABLE_PIECE = 1e-6  # there may be thousands of pieces
_FEWEST_IN_RANGE = 5  # events of the field; fewer do not measure a range's exposure
_CLEAR_TAIL = 2.0  # sigma of pulsed photons in the ring; taking off less would only add noise
# A source's photons in the field for each one in the ring, and the relative error. The radii are
# in the ratio √2 for a usual cut, so a King profile gives 1 / (2^(γ − 1) − 1). This is for γ = 2.5.
_TAIL, _TAIL_ERROR = 0.55, 0.5
_LEAST_WIDENED_OFF = 100.0  # events; with fewer the fit of each bin's background gets a bias
_MOST_RING = 1.0  # of the field's steady events; a fuller ring cannot be told from the field
_MOST_PULSED = 0.9  # of the field's events at the signal's phases, so that some are left
_MOST_NAMED = 10  # runs in one warning

_MEASURED = (
    "Where the period is long or the phases are uneven, the events away from the source measure "
    "the exposure of each range. OFF is then an equivalent count that includes their noise."
)
_PLACEHOLDERS = (
    "Some events have no phase, or a placeholder such as 0. They are left out, and so is their "
    "share of the exposure, {}. Check that the ephemeris covers all times."
)
_UNMEASURED = (
    "Left out, since too few events away from the source have the phases of each range to measure "
    "its exposure. Check that the events have phases. If the period is longer than the time of a "
    "run or bin, use longer bins, or take the background from the sky."
)


class PhasedEvents(KeptEvents, Protocol):
    """What a format keeps of a pulsar's run."""

    def phase_kinds(self, start: float, stop: float) -> Array:
        """Return the `kinds` of `FieldPhases` between two times in MJD (UTC)."""


class Correction(NamedTuple):
    """What sets a run apart from one whose phases are all known and even.

    Attributes
    ----------
    with_phase : float
        The share of the events that have a phase.
    coverage, alpha : float
        Factors on the exposure and on alpha. A coverage of 0 leaves the run out.
    widening : float
        OFF is divided by this and alpha multiplied, which keeps the background and widens its
        variance, so that it includes the noise of the field's events. That noise is common to all
        energies, so the factor is right for their sum and on the safe side for a part.
    """

    with_phase: float = 1.0
    coverage: float = 1.0
    alpha: float = 1.0
    widening: float = 1.0

    @property
    def exposure(self) -> float:
        """The factor on the exposure."""
        return self.with_phase * self.coverage


_NONE = Correction()


def with_phase_exposure(found: Runs) -> Runs:
    """Correct runs that were made with the widths of the ranges, and any pieces of them."""
    runs, ranges = found.total.runs, found.total.runs[0].phase_counts
    fields = [field for field in map(field_of, runs) if field]
    if ranges is None or len(fields) < len(runs):
        return found
    kinds = np.array([field.kinds for field in fields])
    per_turn = [_events_per_turn(*field.steps) for field in fields]
    is_uneven = _uneven_runs(runs, kinds, per_turn, ranges)
    corrections = [
        _measured(run, own, ranges) if uneven else Correction(_with_phase(own))
        for run, own, uneven in zip(runs, kinds, is_uneven, strict=True)
    ]
    events = [
        kept and _CorrectedEvents(cast(PhasedEvents, kept), ranges, correction, own)
        for kept, correction, own in zip(found.events, corrections, per_turn, strict=True)
    ]
    if all(each == _NONE for each in corrections):
        return Runs(found.total, events)
    if not any(each.exposure for each in corrections):
        raise UnfoldError(f"no run is left. {_UNMEASURED}")
    warnings = _warnings(runs, corrections)
    parts = [
        annotated(_corrected(run, correction), *own)
        for run, correction, own in zip(runs, corrections, warnings, strict=True)
    ]
    total = with_parts(found.total, parts)
    notes = unique(note for each in (total, *parts) for note in each.origin.notes)
    said = unique(sentence for each in (total, *parts) for sentence in each.warnings)
    return Runs(replace(total, origin=replace(total.origin, notes=notes), warnings=said), events)


def _events_per_turn(steps: float, turns: float) -> float:
    """Return the unpulsed events in one period, or 0 if they are too few to tell."""
    return float(divide(steps, turns, np.inf)) if steps >= _FOLLOWED else 0.0


def _is_slow(events_per_turn: float, kinds: Array) -> bool:
    """Tell whether an unfinished turn can hold more events than the noise of all of them."""
    return bool(events_per_turn > max(_FOLLOWED, np.sqrt(kinds.sum())))


def _uneven_runs(
    runs: Sequence[Observation], kinds: Array, per_turn: Sequence[float], ranges: PhaseCounts
) -> Array:
    """Mark the runs whose ranges must be measured. What is too small to see in one may add up."""
    excess = np.array([excess_of_run(run) for run in runs])
    is_uneven = np.array(
        [
            _is_slow(events, own) or ranges_probability(own, ranges, signal) < IMPROBABLE
            for own, events, signal in zip(kinds, per_turn, excess, strict=True)
        ]
    )
    of_rest = ranges_probability(kinds[~is_uneven].sum(axis=0), ranges, excess[~is_uneven].sum())
    return is_uneven | (of_rest < IMPROBABLE)


def _with_phase(kinds: Array, otherwise: float = 1.0) -> float:
    """Return the share of the events that have a phase, or `otherwise` if there are no events."""
    return float(divide(kinds[:, :WITHOUT_PHASE].sum(), kinds.sum(), otherwise))


def _measured(run: Observation, kinds: Array, ranges: PhaseCounts) -> Correction:
    """Return the correction that the field's events give, by the module's formula.

    With the background B = α Σ OFF and the relative variance ε² of n_on, alpha's error adds
    B² (ε² + 1 / n_off) to the variance of the excess S. The exposure goes with n_on too, which
    adds (S² + 2 S B) ε². With the background from the sky, only S² ε² is left.
    """
    assert run.on is not None and run.off is not None and run.alpha is not None
    field, has_off = kinds[IN_FIELD], len(ranges.off) > 0
    leaked = _leaked(kinds)
    on, off = field[IN_ON] - leaked, field[IN_OFF]
    if on < _FEWEST_IN_RANGE or (has_off and off < _FEWEST_IN_RANGE):
        return Correction(coverage=0.0)
    coverage = on / (field[:WITHOUT_PHASE].sum() - leaked) / width(ranges.on)
    alpha = on / (off + 1) / (width(ranges.on) / width(ranges.off)) if has_off else 1.0
    off_events = run.off[run.usable].sum()
    background = alpha * (run.alpha * run.off)[run.usable].sum()
    excess = max(run.on[run.usable].sum() - background, 0)
    relative = (field[IN_ON] + (_TAIL_ERROR * leaked) ** 2) / on**2
    # The background's own variance is B² / Σ OFF, and the widening is the whole over that.
    for_alpha = 1 + off_events * (relative + 1 / off) if has_off else 1.0
    of_exposure = excess * (excess + 2 * background * has_off) * relative
    for_both = for_alpha + off_events * float(divide(of_exposure, background**2))
    widening = max(for_alpha, min(for_both, off_events / _LEAST_WIDENED_OFF))
    return Correction(_with_phase(kinds), coverage, alpha, widening)


def _leaked(kinds: Array) -> float:
    """Return the pulsed photons in the field, if the ring clearly holds some.

    At the signal's phases the ring has r events and the field n. At the other phases they are in
    the ratio ρ. With x pulsed photons in the field, r − x / `_TAIL` = ρ (n − x).
    """
    ring, field = kinds[IN_RING], kinds[IN_FIELD]
    steady = [each[IN_OFF:WITHOUT_PHASE].sum() for each in (ring, field)]
    if steady[0] >= _MOST_RING * steady[1]:
        return 0.0
    ratio = steady[0] / steady[1]
    expected = ratio * field[IN_ON]
    variance = expected * (1 + ratio) * (1 + field[IN_ON] / steady[1]) + 1
    if ring[IN_ON] - expected < _CLEAR_TAIL * np.sqrt(variance):
        return 0.0
    return float(min((ring[IN_ON] - expected) / (1 / _TAIL - ratio), _MOST_PULSED * field[IN_ON]))


def _corrected(run: Observation, by: Correction) -> Observation:
    """Apply a correction to the counts, the response and the histograms."""
    assert run.on is not None and run.off is not None and run.alpha is not None
    if by == _NONE:
        return run
    if not by.exposure:
        return replace(run, usable=np.zeros_like(run.usable), _held_back=None)
    off, alpha = run.off / by.widening, run.alpha * by.alpha * by.widening
    excess, covariance = excess_of(run.on, off, alpha)
    variance, zenith, origin = run.exposure_variance, run.zenith, run.origin
    if zenith:
        area, of_area = zenith.area * by.exposure, zenith.variance * by.exposure**2
        zenith = replace(zenith, area=area, variance=of_area)
    if histograms := run._histograms:
        theta2, sky = histograms.theta2, histograms.sky
        theta2 = replace(
            theta2,
            background=theta2.background * by.alpha,
            background_variance=theta2.background_variance * by.alpha**2,
        )
        sky = sky and replace(sky, background=sky.background * by.alpha, alpha=sky.alpha * by.alpha)
        histograms = replace(histograms, theta2=theta2, sky=sky)
    if by != Correction(by.with_phase):
        origin = replace(origin, notes=unique([*origin.notes, _MEASURED]))
    return replace(
        run,
        off=off,
        alpha=alpha,
        excess=excess,
        covariance=covariance,
        exposure=run.exposure * by.exposure,
        exposure_variance=None if variance is None else variance * by.exposure**2,
        zenith=zenith,
        origin=origin,
        _histograms=histograms,
    )


def _warnings(runs: Sequence[Observation], corrections: Sequence[Correction]) -> list[list[str]]:
    """Return those of each run. Runs with one cause have one sentence, which names them all."""
    is_left_out = np.array([not each.exposure for each in corrections])
    lost = np.array([1 - each.with_phase for each in corrections]) * ~is_left_out
    share = f"{'up to ' if np.count_nonzero(lost) > 1 else ''}{100 * lost.max():.2g}%"
    warnings: list[list[str]] = [[] for _ in runs]
    for marked, sentence in ((is_left_out, _UNMEASURED), (lost, _PLACEHOLDERS.format(share))):
        numbers = np.flatnonzero(marked).tolist()
        names = first_few(unique(runs[n].name for n in numbers if runs[n].name), _MOST_NAMED)
        for number in numbers:
            warnings[number].append(f"{names}: {sentence}" if names else sentence)
    return warnings


@dataclass(frozen=True, eq=False)
class _CorrectedEvents:
    """The `KeptEvents` of a pulsar's run. A piece has the run's correction unless it needs its own.

    A run that holds many turns of a slow pulsar is even, but a piece that holds two is not.
    """

    events: PhasedEvents
    ranges: PhaseCounts
    of_whole: Correction
    events_per_turn: float

    def piece(
        self, run: Observation, start: float, stop: float, with_histograms: bool
    ) -> Observation | None:
        """Cut the piece as if the phases were even, and then correct it."""
        piece = self.events.piece(self._uncorrected(run), start, stop, with_histograms)
        if piece is None or not self.of_whole.exposure:
            return piece
        kinds = self.events.phase_kinds(start, stop)
        if _is_slow(self.events_per_turn, kinds) or (
            ranges_probability(kinds, self.ranges, excess_of_run(piece)) < _IMPROBABLE_PIECE
        ):
            correction = _measured(piece, kinds, self.ranges)
        else:
            with_phase = _with_phase(kinds, otherwise=self.of_whole.with_phase)
            correction = self.of_whole._replace(with_phase=with_phase)
        corrected = _corrected(piece, correction)
        return corrected if correction.exposure else annotated(corrected, _UNMEASURED)

    def content(self, run: Observation, start: float, stop: float) -> Hashable:
        """Return that of the uncorrected piece, with the events that its correction depends on."""
        return self.events.content(run, start, stop), self.events.phase_kinds(start, stop).tobytes()

    def _uncorrected(self, run: Observation) -> Observation:
        """Undo the correction of the whole in what a piece takes from it."""
        by = self.of_whole
        if by == _NONE or not by.exposure:
            return run
        assert run.alpha is not None
        alpha = run.alpha / (by.alpha * by.widening)
        return replace(run, alpha=alpha, exposure=run.exposure / by.exposure)
