"""The counts that runs are expected to hold, and random ones about them.

A closure test and a forecast both need the true background. The OFF counts are a poor stand-in:
where a bin happens to be empty, every simulated observation would be free of background.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide
from magic_unfold.core.statistics import WELL_FILLED
from magic_unfold.observation.observation import Observation, excess_of
from magic_unfold.observation.smooth_counts import smooth_counts

FORECAST = "Forecast"  # starts the name of a forecast, and so of all that is made from it
NO_MEASUREMENT = "This is a forecast, and no measurement."
# Notes of an observation's origin. As text they survive every sum and file, and people see them.
EXPECTED = "These are the counts that a forecast expects. They are no measurement."
DRAWN = "These counts were drawn at random from a forecast. They are no measurement."


def is_expected(observation: Observation) -> bool:
    """Tell whether the counts are a forecast's means, which have neither noise nor mismatch."""
    return EXPECTED in observation.origin.notes


def on_off_alpha(run: Observation) -> tuple[Array, Array, Array]:
    """Return ON, OFF and alpha of a run that is known to have them."""
    assert run.on is not None and run.off is not None and run.alpha is not None
    return run.on, run.off, run.alpha


def with_counts(run: Observation, on: Array, off: Array) -> Observation:
    """Return a run with other ON and OFF counts, and with their excess and its covariance."""
    excess, covariance = excess_of(on, off, on_off_alpha(run)[2])
    return replace(run, on=on, off=off, excess=excess, covariance=covariance)


def drawn(run: Observation, signal: Array, rng: np.random.Generator) -> Observation:
    """Draw ON ~ Poisson(signal + α OFF) and OFF ~ Poisson(OFF), for a run of expected OFF."""
    _, off, alpha = on_off_alpha(run)
    on = rng.poisson(np.maximum(signal + alpha * off, 0)).astype(float)
    return with_counts(run, on, rng.poisson(off).astype(float))


def sharing_a_background(runs: Sequence[Observation]) -> list[list[int]]:
    """Group the numbers of the runs that have counts, by their instrument and measured bins.

    Runs of the very same time are event classes, whose backgrounds differ, so they stay apart.
    """
    groups, seen = defaultdict(list), Counter[Hashable]()
    for number, run in enumerate(runs):
        if run.off is not None and run.usable.any():
            when = run.instrument, number if run.gti is None else run.gti.tobytes()
            seen[when] += 1
            groups[run.instrument, run.est_edges.tobytes(), seen[when]].append(number)
    return list(groups.values())


def with_smooth_background(runs: Sequence[Observation]) -> list[Observation]:
    """Return the runs with the OFF counts that they should expect in their usable bins.

    These are never zero, and keep the total. A run that is only an excess is returned as it is.
    """
    smoothed = list(runs)
    for group in sharing_a_background(runs):
        members = [runs[number] for number in group]
        if all(map(is_expected, members)):
            continue
        for number, run, expected in zip(group, members, _expected_off(members), strict=True):
            on, off, _ = on_off_alpha(run)
            smoothed[number] = with_counts(run, on, np.where(run.usable, expected, off))
    return smoothed


def _expected_off(runs: Sequence[Observation]) -> Array:
    """Return the expected OFF counts of runs with the same bins, as [run, measured bin].

    One smooth curve goes through their sum. Its events are first shared out in proportion to
    time × width / α. Then each run's total, and last each of its bins, is moved towards its own
    counts by `_towards`. So a run with many counts keeps its own rate and shape, while a sparse
    one takes those of all.
    """
    edges = runs[0].est_edges
    usable = np.array([run.usable for run in runs])
    off, alpha = np.array([on_off_alpha(run)[1:] for run in runs]).transpose(1, 0, 2)
    off, seen = off * usable, usable.any(axis=0)
    total = off.sum(axis=0)

    def shared_out(counts: Array, weights: Array) -> Array:
        return weights * divide(counts, weights.sum(axis=0))

    weights = divide(usable * np.diff(np.log(edges)), alpha)
    if all(run.effective_time for run in runs):
        weights *= np.array([run.effective_time for run in runs])[:, None]
    by_time = shared_out(total, weights).sum(axis=1)
    weights *= divide(_towards(off.sum(axis=1), by_time), by_time, 1.0)[:, None]
    curve = np.zeros(len(total))
    if seen.sum() > 1:
        decades, of_bins = np.log10(centres(edges))[seen], weights.sum(axis=0)[seen]
        curve[seen] = smooth_counts(total[seen], decades, of_bins / of_bins.mean())
    else:
        curve[seen] = total[seen].clip(0.5)  # half an event stands for none, as in the curve
    return shared_out(curve, _towards(off, shared_out(curve, weights)))


def _towards(counted: Array, expected: Array) -> Array:
    """Move expected counts μ towards the counted n, by the share m² / (m² + 10²) of the way.

    m is the larger of the two. So a few events change next to nothing, and many stand as they are.
    """
    many = np.maximum(counted, expected) ** 2
    return np.asarray(expected + (counted - expected) * many / (many + WELL_FILLED**2))
