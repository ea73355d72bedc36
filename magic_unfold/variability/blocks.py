"""Bayesian blocks: the steps of constant flux that the events ask for.

This is the partition of Scargle et al. (2013, ApJ 764, 167), with their prior. astropy's has no
background, and would follow the rate of events as it falls with the zenith angle.

Time is cut into short slices. One with the excess x, at an energy where a flux f gives f s events
and the background adds v to the variance, has

    ln L = (x + v) ln(f s + v) − f s.

Without a background that is Poisson's. With one, x + v still has its mean as its variance, so the
noise of the OFF counts is allowed for. WStat is no choice: its bias at few counts would change
with the zenith angle.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.caps import require_room_for_pieces
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.run import Run
from magic_unfold.observation.time_bins import elapsed, good_times
from magic_unfold.variability.bin_counts import BinCounts

FALSE_ALARM = 0.02  # the chance of a step in a steady source, by default
# Scargle's prior is for events without a background. In toys the noise of v makes false alarms up
# to ten times as frequent as its p says, and the more so the smaller p is. So p is this at
# `FALSE_ALARM`, and goes with this power of the chance, which the worst toys then about reach.
_PRIOR_CHANCE, _PRIOR_POWER = 0.002, 1.5
# No flare has been seen to change faster than in a minute. More slices would take many seconds.
_SHORTEST_SLICE, _MOST_SLICES = 10.0, 2000
_COARSEST_STEP = 0.05  # relative, between the fluxes that a block may have


def slices(runs: Sequence[Run]) -> tuple[list[Observation], float]:
    """Cut the runs that have events into equal slices. Also return the longest allowed, in s."""
    gtis = good_times(runs)
    total = sum(times.duration(gti) for run, gti in zip(runs, gtis, strict=True) if run.has_events)
    seconds = max(total / _MOST_SLICES, _SHORTEST_SLICE)
    counts = [
        math.ceil(times.duration(gti) / seconds) if run.has_events else 0
        for run, gti in zip(runs, gtis, strict=True)
    ]
    bins = np.repeat([len(run.whole.usable) for run in runs], counts)
    require_room_for_pieces(bins.tolist(), "For blocks, use wider measured bins.")
    found: list[Observation | None] = []
    for run, gti, count in zip(runs, gtis, counts, strict=True):
        if not run.has_events:
            found.append(run.whole)
            continue
        before = elapsed(gti)
        # Equal steps of good time, turned into MJD.
        edges = np.interp(np.linspace(0, before[-1], count + 1), before, gti.ravel())
        found += run.cut(np.column_stack([edges[:-1], edges[1:]]))
    return [each for each in found if each is not None], seconds


def block_starts(counts: BinCounts, false_alarm: float = FALSE_ALARM) -> list[int]:
    """Return the first slice of each block, for slices in order of time.

    Each block costs 4 − ln(73.53 p N^−0.478) of ln L, for N slices. That is Scargle's equation
    21. Its p is chosen so that a steady source gets a step with at most about `false_alarm`.
    """
    prior_chance = _PRIOR_CHANCE * (false_alarm / FALSE_ALARM) ** _PRIOR_POWER
    cost = 4 - math.log(73.53 * prior_chance * len(counts.excess) ** -0.478)
    fluxes = _trial_fluxes(counts)
    excess, signal, background = counts.by_energy.swapaxes(0, 1)
    log_l = np.empty((len(excess), len(fluxes)))
    for row, x, s, v in zip(log_l, excess, signal, background, strict=True):
        expected = np.outer(fluxes, s) + v
        row[:] = np.log(expected + 1e-300) @ ((x + v) * (s > 0)) - fluxes * s.sum()
    starts = _best_partition(log_l, cost)
    # A step that the MC errors or the nuisances can explain is none. The weakest goes first.
    while len(starts) > 1:
        gains = _gains(log_l, fluxes, counts, starts)
        if gains.min() >= cost:
            break
        del starts[gains.argmin() + 1]
    return starts


def _trial_fluxes(counts: BinCounts) -> Array:
    """Return factors on the assumed spectrum, no further apart than a block could resolve.

    Up to the mean flux they are spaced by its error. A brighter block has no more events than
    all have, so from there on the relative spacing stays. The hyperbolic sine of equal steps does
    both.
    """
    total = counts.signal.sum()
    error = math.sqrt(counts.variance.sum() + 1) / total
    scale = max(counts.excess.sum() / total, error)
    highest = max(divide(counts.excess, counts.signal).max(), scale)
    step = min(error / scale, _COARSEST_STEP)
    return scale * np.sinh(np.arange(step / 2, math.asinh(highest / scale) + step, step))


def _best_partition(log_l: Array, cost: float) -> list[int]:
    """Maximise the sum of ln L, [slice, flux], less a cost for each block (Viterbi's algorithm)."""
    best, began = np.zeros(log_l.shape[1]), np.zeros(log_l.shape[1], int)
    last_start = []  # of the best partition of the slices so far
    for number, row in enumerate(log_l):
        anew = best.max() - cost
        began[best < anew] = number
        best = np.maximum(best, anew) + row
        last_start.append(int(began[best.argmax()]))
    starts = [last_start[-1]]
    while starts[-1]:
        starts.append(last_start[starts[-1] - 1])
    return starts[::-1]


def _gains(log_l: Array, fluxes: Array, counts: BinCounts, starts: list[int]) -> Array:
    """Return what each step adds to ln L, if its systematic variance joins the statistical one.

    A step of the size d with the statistical variance σ² gains g = d² / 2σ². A systematic variance
    τ² leaves d² / 2(σ² + τ²) = g / (1 + 2 g τ² / d²).
    """
    own, blocks = np.add.reduceat(log_l, starts), counts.joined(np.array(starts))
    gains = np.array([a.max() + b.max() - (a + b).max() for a, b in pairwise(own)])
    steps = np.diff(fluxes[own.argmax(axis=1)])
    flux_shifts = divide(blocks.shifts, blocks.signal[:, None])
    systematic = (np.diff(flux_shifts, axis=0) ** 2).sum(axis=1)
    return gains / (1 + 2 * gains * divide(systematic, steps**2))
