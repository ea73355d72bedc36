"""From any observation to the counts that its telescope would expect in another time.

For k times the effective time, and a spectrum with the photons N in the true bins,

    exposure → k × exposure,    OFF = k × smooth OFF,    ON = α OFF + k × exposure · N.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, short
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.statistics import WELL_FILLED
from magic_unfold.models.integrals import Function, photons
from magic_unfold.observation import effective_counts
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.expected import (
    DRAWN,
    EXPECTED,
    drawn,
    is_expected,
    on_off_alpha,
    sharing_a_background,
    with_counts,
    with_smooth_background,
)
from magic_unfold.observation.few_counts import for_likelihood
from magic_unfold.observation.observation import Observation, Origin
from magic_unfold.observation.selection import rebin, restrict, with_bins_asked_for
from magic_unfold.observation.sums import add_up
from magic_unfold.settings.analysis import Settings


class Telescope(NamedTuple):
    """An empty field as the input's telescope sees it, in the input's own time.

    Above `rough_from` in GeV, the background rests on few events.
    """

    empty_field: Observation
    rough_from: float
    notes: list[str]


def telescope_of(reference: Observation, settings: Settings, name: str) -> Telescope:
    """Keep the response and the background of an observation, in the bins that the settings ask.

    Runs that share a background are added up, so the plan has their mixture of conditions.
    """
    reference = restrict(with_bins_asked_for(reference, settings.est_range), None)
    if not (time := reference.effective_time):
        raise UnfoldError(
            "the input does not state its effective time, so it cannot be scaled to another. Give "
            "effective_time in its card, or to from_counts."
        )
    counted, notes = _with_on_and_off(reference)
    smooth, sums, rough_from = with_smooth_background(counted), [], np.inf
    for group in sharing_a_background(counted):
        by_nuisance = defaultdict(list)
        for number in group:
            by_nuisance[smooth[number].nuisance].append(smooth[number])
        sums += [_bare(add_up(runs)) for runs in by_nuisance.values()]
        if not all(is_expected(counted[number]) for number in group):
            total = add_up([counted[number] for number in group])
            rough_from = min(rough_from, start := _rough_from(total))
            notes.append(_background_note(total, start))
    whole = sums[0] if len(sums) == 1 else replace(add_up(sums), parts=tuple(sums))
    if len({run.instrument for run in sums}) > 1:
        notes.append("The time is that of all instruments together, shared as in the input.")
    whole = rebin(whole, settings.est_edges, settings.est_range)
    origin = Origin(files=reference.origin.files, notes=(EXPECTED,))
    whole = replace(whole, name=name, origin=origin, effective_time=time)
    return Telescope(with_source(whole, np.zeros_like), rough_from, notes)


def _with_on_and_off(reference: Observation) -> tuple[list[Observation], list[str]]:
    """Return the runs as ON and OFF counts, which are recovered or guessed for an excess."""
    runs, notes = list(for_likelihood(reference)[0].runs), []
    for number, run in enumerate(runs):
        if run.on is None:
            variance, guess = run.covariance.diagonal().clip(0), effective_counts.CAUTIOUS_ALPHA
            on, off, alpha = effective_counts.counts_of_excess(run.excess, variance, guess)
            runs[number] = replace(run, on=on, off=off, alpha=alpha)
            notes = [
                "The input has only an excess. Its background is taken from the errors, as for "
                "unweighted events and one OFF region. ON and OFF counts would be better."
            ]
    return runs, notes


def _bare(run: Observation) -> Observation:
    """Drop what belongs to the input's own source and dates."""
    return replace(
        run,
        name=run.instrument,
        origin=Origin(notes=(EXPECTED,)),
        source_name="",
        gti=None,
        _histograms=None,
        _stacking=None,
        _held_back=None,
    )


def _rough_from(run: Observation) -> float:
    """Return the estimated energy in GeV above which a run has fewer than ten OFF events."""
    above = np.cumsum((on_off_alpha(run)[1] * run.usable)[::-1])[::-1]
    return float(run.est_edges[:-1][run.usable & (above < WELL_FILLED)].min(initial=np.inf))


def _background_note(run: Observation, rough_from: float) -> str:
    events = on_off_alpha(run)[1] * run.usable
    note = (
        f"The background {f'of {run.instrument} ' if run.instrument else ''}is a smooth curve "
        f"through the input's {events.sum():.0f} OFF events."
    )
    if rough_from == np.inf:
        return note
    return (
        f"{note} It is poorly known above {short(rough_from)} GeV, where there are only "
        f"{events[run.est_edges[:-1] >= rough_from].sum():.0f}. A longer input would help."
    )


def _with_runs(whole: Observation, change: Callable[[Observation], Observation]) -> Observation:
    """Change every run. The time stays the whole's, since event classes share theirs."""
    changed = with_parts(whole, [change(run) for run in whole.runs])
    return replace(changed, effective_time=whole.effective_time)


def signal_of(run: Observation, dnde: Function) -> Array:
    """Return the gamma rays that a spectrum leaves in each measured bin, or 0 if it is not used."""
    return run.exposure @ photons(dnde, run.true_edges) * run.usable


def with_source(field: Observation, dnde: Function) -> Observation:
    """Return the expected counts with this source, in place of any other."""

    def observed(run: Observation) -> Observation:
        _, off, alpha = on_off_alpha(run)
        return with_counts(run, alpha * off + signal_of(run, dnde), off)

    return _with_runs(field, observed)


def in_time(expected: Observation, time: float) -> Observation:
    """Return the expected counts of another effective time, in s."""
    assert expected.effective_time
    factor = time / expected.effective_time

    def scaled(run: Observation) -> Observation:
        on, off, _ = on_off_alpha(run)
        variance = run.exposure_variance
        longer = replace(
            run,
            exposure=run.exposure * factor,
            exposure_variance=None if variance is None else variance * factor**2,
            effective_time=run.effective_time and run.effective_time * factor,
            zenith=None,
        )
        return with_counts(longer, on * factor, off * factor)

    return replace(_with_runs(expected, scaled), effective_time=time)


def draw(expected: Observation, rng: np.random.Generator) -> Observation:
    """Return Poisson counts about the expected ones."""

    def marked(run: Observation) -> Observation:
        return replace(run, origin=replace(run.origin, notes=(DRAWN,)))

    return marked(_with_runs(expected, lambda run: marked(drawn(run, run.excess, rng))))
