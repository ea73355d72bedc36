"""Preparing an excess for a likelihood, so that few counts are not their own variance.

A bin that fluctuates down has too small an error, and so too much weight: fluxes come out low,
and upper limits below the truth.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array, centres, renumbered, spans
from magic_unfold.core.errors import unique
from magic_unfold.core.statistics import WELL_FILLED
from magic_unfold.observation import effective_counts
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.smooth_counts import smooth_counts
from magic_unfold.observation.sums import stacked

# An observed variance must also hold two sigma out: with this many events, a 95% limit from it
# still covers 95% of the time.
_OWN_VARIANCE = 2.5 * WELL_FILLED
# Each bin of n events lowers a fitted flux by up to 1 / n, so joined bins aim higher.
_JOINED_EVENTS = 2 * _OWN_VARIANCE
# Counts scatter: from bin to bin, their logarithm bends by 1.65 / sqrt(n) in the median. Variances
# that bend by less than this are expected values, and need no help.
_SMOOTH_BEND = 0.3
# Events added to the error of a lone bin that stays underfilled: twice that is the limit for none.
_ERROR_OF_NO_EVENT = 1.5
_EMPTIEST_BINS = 5  # from which the weight of one event is read


def for_likelihood(observation: Observation) -> tuple[Observation, Array]:
    """Return the observation as a likelihood should see it, and the run of it that holds each run.

    Runs of ON and OFF counts are untouched. An excess gets back its ON, OFF and alpha where they
    can be recovered, and keeps its bins, Y and K. Otherwise, runs with too few events for a
    Gaussian error are added up, and their bins joined, with a warning. Call this after the cuts
    in estimated energy.
    """
    runs: list[Observation | None] = list(observation.runs)  # None once it is added to another
    places = np.arange(len(runs))
    alike, warnings = defaultdict(list), []
    for index, run in enumerate(observation.runs):
        if run.on is None and run.usable.any():
            edges = run.est_edges.tobytes(), run.true_edges.tobytes()
            alike[run.instrument, run.nuisance, edges].append(index)
    for indices in alike.values():
        alphas = {index: _alpha(observation.runs[index]) for index in indices}
        unknown = [index for index in indices if alphas[index] is None]
        gaussian = {index for index in unknown if _is_gaussian(observation.runs[index])}
        if len(gaussian) == len(unknown):
            known = [alpha for alpha in alphas.values() if alpha]
            usual = float(np.median(known)) if known else effective_counts.CAUTIOUS_ALPHA
            for index in set(indices) - gaussian:
                runs[index] = _with_counts(observation.runs[index], alphas[index] or usual)
        else:
            # All go together: picking the runs that look like counts would pick fluctuations.
            first, *others = (index for index in indices if index not in gaussian)
            runs[first], said = _well_filled([observation.runs[i] for i in (first, *others)])
            warnings += said
            for index in others:
                runs[index], places[index] = None, first
    if all(new is old for new, old in zip(runs, observation.runs, strict=True)):
        return observation, places
    changed = with_parts(observation, [run for run in runs if run is not None])
    changed = replace(changed, warnings=unique([*observation.warnings, *warnings]))
    return changed, renumbered(places)[1]


def _alpha(run: Observation) -> float | None:
    """Return the alpha of the counts behind an excess: 0 if any will do, None if there are none."""
    covariance = run.covariance[np.ix_(run.usable, run.usable)]
    excess, variance = run.excess[run.usable], covariance.diagonal()
    if np.count_nonzero(covariance) > np.count_nonzero(variance):
        return None
    if effective_counts.has_no_off(excess, variance):
        return 0.0
    exact = effective_counts.exact_alpha(excess, variance)
    if exact is not None or _is_gaussian(run):
        return exact
    return effective_counts.rough_alpha(excess, variance)


def _with_counts(run: Observation, alpha: float) -> Observation:
    variance = run.covariance.diagonal().clip(0)
    on, off, alphas = effective_counts.counts_of_excess(run.excess, variance, alpha)
    return replace(run, on=on, off=off, alpha=alphas)


def _events(run: Observation) -> tuple[Array, float]:
    """Return about how many events stand behind each usable bin, and the weight of one.

    n events of weight w have the variance K = n w² and an excess Y ≤ n w. So n = K / w², and both
    √K and K / Y are upper bounds on w.
    """
    excess, variance = run.excess[run.usable], run.covariance.diagonal()[run.usable]
    positive = (excess > 0) & (variance > 0)
    # Each is at least the weight of the bin's ON events, and near it in the emptiest bins.
    bounds = np.minimum(np.sqrt(variance[positive]), variance[positive] / excess[positive])
    first_filled = (variance > 0).argmax()
    has_empty_bins = not variance[first_filled:].all()
    if has_empty_bins and positive.any():
        weight = np.median(bounds[variance[positive].argsort()[:_EMPTIEST_BINS]])
    else:
        weight = bounds.min(initial=1.0)
    return variance / weight**2, float(weight)


def _is_gaussian(run: Observation) -> bool:
    """Tell whether the bins are well filled, or have variances that are not their own counts."""
    events, _ = _events(run)
    sparse = events < _OWN_VARIANCE
    if not sparse.any():
        return True
    if len(events) < 3 or not events.all():
        return False
    densities = events / np.diff(np.log(run.est_edges))[run.usable]
    bends = np.pad(np.abs(np.diff(np.log(densities), 2)), 1, mode="edge")
    in_poisson_errors = bends * np.sqrt(events.clip(1))
    return bool(np.median(in_poisson_errors[sparse]) < _SMOOTH_BEND)


def _well_filled(runs: Sequence[Observation]) -> tuple[Observation, list[str]]:
    """Return the sum of runs in bins that are wide enough, and what to tell the user."""
    total = stacked(runs) if len(runs) > 1 else runs[0]
    events, weight = _events(total)
    expected = np.zeros(len(total.usable))
    expected[total.usable] = _trend(total.est_edges, total.usable, events)
    edges = _joined_edges(total.est_edges, expected)
    joined = replace(stacked([total], edges), name=runs[0].name, origin=runs[0].origin)
    underfilled = len(edges) == 2 and events.sum() < _OWN_VARIANCE
    if underfilled:
        error = np.sqrt(joined.covariance) + _ERROR_OF_NO_EVENT * weight
        joined = replace(joined, covariance=error**2)
    lost = ~np.isin(total.est_edges, edges)
    where = spans(total.est_edges, (lost[:-1] | lost[1:]) & total.usable)
    done = []
    if len(runs) > 1:
        done.append(f"its {len(runs)} runs were added up")
    if where:
        done.append(f"its bins from {where} were joined")
    if underfilled:
        done.append("its error was enlarged")
    if not done:
        return joined, []
    return joined, [
        f"The excess has too few events for Gaussian errors, so {' and '.join(done)}. Give ON "
        "and OFF counts to keep all the detail."
    ]


def _trend(edges: Array, usable: Array, events: Array) -> Array:
    """Return the events expected in the usable bins: a Poisson fit of a smooth curve."""
    if len(events) < 2 or not events.any():
        return events
    return smooth_counts(events, np.log10(centres(edges))[usable], np.diff(np.log(edges))[usable])


def _joined_edges(edges: Array, expected: Array) -> Array:
    """Join bins from the top down until each expects enough events, and so does what is left."""
    below = expected.cumsum() - expected
    kept, held = [len(expected)], 0.0
    for index in range(len(expected) - 1, 0, -1):
        held += expected[index]
        if min(held, below[index]) >= _JOINED_EVENTS:
            kept.append(index)
            held = 0.0
    return edges[[0, *kept[::-1]]]
