"""The faintest source that a time would show, in each bin and above each threshold.

An excess counts if it has 5 sigma by Li and Ma, 10 events, and 5% of the background. If the
assumed spectrum leaves s events where the rule asks for n, the sensitivity is n / s times that
spectrum. Events are counted by estimated energy, so the migration is included.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import (
    RANGE_TOLERANCE,
    Array,
    centres,
    divide,
    membership,
    merge_edges,
)
from magic_unfold.core.results.ownership import Owner
from magic_unfold.core.statistics import li_ma
from magic_unfold.models.built_in import crab_dnde
from magic_unfold.models.integrals import Function, photons
from magic_unfold.observation.expected import on_off_alpha
from magic_unfold.observation.observation import Observation
from magic_unfold.solvers.brent import root_between

BINS_A_DECADE = 5
CRITERIA = ("significance", "events", "background")
UNSEEN = "none"  # in place of a criterion, where no flux is measured
# A bin says nothing of the flux at its energy unless this share of its gamma rays have true
# energies within this factor of it. Beyond a cut-off they are all strays from lower energies.
_OWN_SHARE, _OWN_REACH = 0.5, 2.0
# Outer bins across which dN/dE falls by more are left out: their centre is far from their events.
_STEEPEST_FALL = 100.0
_EXCESS_TOLERANCE = 1e-5  # of sigmas × √background, which is less than the excess asked for


@dataclass(frozen=True, eq=False)
class Sensitivity(Owner):
    """The faintest flux of the assumed shape that meets the rule. Infinite where none does.

    Attributes
    ----------
    edges : ndarray
        Of estimated energy, GeV.
    e2dnde : ndarray
        E² dN/dE at each bin's geometric centre, TeV cm⁻² s⁻¹.
    criterion : ndarray of str
        What limits each bin: ``significance``, ``events`` or ``background``. It is ``none`` where
        the bin is not used, or holds mostly gamma rays of far other energies.
    excess, background : ndarray
        The events that the rule asks for, and the background in the ON region.
    integral_flux, integral_criterion, integral_excess, integral_background : ndarray
        The same for all events above each bin's lower edge. The flux is in cm⁻² s⁻¹.
    crab, integral_crab : ndarray
        `e2dnde` and `integral_flux` over those of the Crab Nebula.
    is_rough : ndarray of bool
        The bins whose background rests on few events of the input.
    min_significance, min_events, min_background_share : float
        The rule.
    """

    edges: Array
    e2dnde: Array
    criterion: Array
    excess: Array
    background: Array
    crab: Array
    integral_flux: Array
    integral_criterion: Array
    integral_excess: Array
    integral_background: Array
    integral_crab: Array
    is_rough: Array
    min_significance: float
    min_events: float
    min_background_share: float


class Rule(NamedTuple):
    """The least significance, excess, and excess over background that count."""

    significance: float
    events: float
    background_share: float

    def least_excess(self, background: Array, off: Array) -> tuple[Array, Array]:
        """Return the excess asked for above each background in ON, and the criterion that asks."""
        significant = [
            significant_excess(*counts, self.significance)
            for counts in zip(background.tolist(), off.tolist(), strict=True)
        ]
        events = np.full(len(off), self.events)
        asked = np.array([significant, events, self.background_share * background])
        return np.max(asked, axis=0), np.array(CRITERIA)[np.argmax(asked, axis=0)]


def significant_excess(background: float, off: float, sigmas: float) -> float:
    """Return the excess that has some significance by Li and Ma, for α = background / OFF."""
    if not background > 0:
        return 0.0

    def surplus(excess: float) -> float:
        return li_ma(background + excess, off, background / off) - sigmas

    low, high = 0.0, sigmas * math.sqrt(background) + 1
    while surplus(high) < 0:
        low, high = high, 2 * high
    return root_between(surplus, low, high, _EXCESS_TOLERANCE * sigmas * math.sqrt(background))


class _Events(NamedTuple):
    """Expected events in some bins, and in a last one that holds all above them."""

    signal: Array
    own_signal: Array  # those gamma rays that are measured near their true energy
    background: Array  # α OFF
    variance: Array  # of the background: α² OFF


def sensitivity_of(
    field: Observation, shape: Function, rule: Rule, rough_from: float, has_own_edges: bool
) -> Sensitivity:
    """Return the sensitivity of expected counts. `has_own_edges` says that the user chose them."""
    edges = _edges(field, has_own_edges)
    events = _events_in(field, shape, edges)
    is_seen = ((events.signal > 0) & (events.own_signal >= _OWN_SHARE * events.signal))[:-1]
    is_telling = is_seen & (shape(edges[:-1]) <= _STEEPEST_FALL * shape(edges[1:]))
    shown = np.arange(len(is_seen))
    if is_telling.any() and not has_own_edges:
        shown = np.arange(is_telling.argmax(), len(shown) - is_telling[::-1].argmax())

    def faintest(events: _Events, fluxes: Array, is_seen: Array) -> tuple[Array, Array, Array]:
        """Return the assumed `fluxes` times n / s, the excess n, and its criterion."""
        signal, _, background, variance = (each[shown] for each in events)
        # Where alphas differ, b² / Σ α² OFF is the OFF count that knows the background b as well.
        excess, criterion = rule.least_excess(background, divide(background**2, variance))
        least = divide(fluxes[shown] * excess, signal * is_seen[shown], np.inf)
        return least, excess, np.where(is_seen[shown], criterion, UNSEEN)

    energy = centres(edges)
    dnde, excess, criterion = faintest(events, shape(energy), is_seen)
    true_bins = np.append(edges[:-1], max(field.true_edges[-1], edges[-1]))
    flux, crab_flux = (_above(photons(x, true_bins)) / units.CM2_PER_M2 for x in (shape, crab_dnde))
    above = _Events(*map(_above, events))
    integral, integral_excess, integral_criterion = faintest(above, flux, _above(is_seen) > 0)
    return Sensitivity(
        edges=edges[shown[0] : shown[-1] + 2],
        e2dnde=dnde * units.sed_factor(energy[shown]),
        criterion=criterion,
        excess=excess,
        background=events.background[shown],
        crab=dnde / crab_dnde(energy[shown]),
        integral_flux=integral,
        integral_criterion=integral_criterion,
        integral_excess=integral_excess,
        integral_background=above.background[shown],
        integral_crab=integral / crab_flux[shown],
        is_rough=energy[shown] > rough_from,
        min_significance=rule.significance,
        min_events=rule.events,
        min_background_share=rule.background_share,
    )


def _above(values: Array) -> Array:
    """Return the sum of each bin and all higher ones."""
    return np.cumsum(values[::-1])[::-1]


def _edges(field: Observation, has_own_edges: bool) -> Array:
    """Return five bins a decade inside the usable ones: from the user's first edge, or round ones.

    Measured bins that are as wide or wider are kept, since nothing could be told within them.
    """
    first, last = np.flatnonzero(field.usable)[[0, -1]]
    measured = field.est_edges[first : last + 2]
    steps = BINS_A_DECADE * np.log10(measured)
    slack = BINS_A_DECADE * RANGE_TOLERANCE
    start = steps[0] if has_own_edges else math.ceil(steps[0] - slack)
    edges = 10 ** (np.arange(start, steps[-1] + slack) / BINS_A_DECADE)
    return measured if np.median(np.diff(steps)) > 1 - slack or len(edges) < 2 else edges


def _events_in(field: Observation, shape: Function, edges: Array) -> _Events:
    """Move the events of each run from its measured bins into others, and add the runs up."""
    total = np.zeros((len(_Events._fields), len(edges)))
    for run in field.runs:
        _, off, alpha = on_off_alpha(run)
        off, true_energy = off * run.usable, centres(run.true_edges)
        folded = run.exposure * photons(shape, run.true_edges) * run.usable[:, None]
        low, high = run.est_edges[:-1, None] / _OWN_REACH, run.est_edges[1:, None] * _OWN_REACH
        signal = folded.sum(axis=1)
        own = (folded * ((low <= true_energy) & (true_energy <= high))).sum(axis=1)
        with_last = np.append(edges, 2 * max(edges[-1], run.est_edges[-1]))
        total[:2] += np.array([signal, own]) @ _shares(signal, run.est_edges, with_last).T
        total[2:] += (np.array([alpha, alpha**2]) * off) @ _shares(off, run.est_edges, with_last).T
    return _Events(*total)


def _shares(counts: Array, est_edges: Array, edges: Array) -> Array:
    """Return the share of each measured bin's counts that lies in each of some other bins.

    Within a measured bin, the counts follow a power law from its centre to its neighbour's.
    """
    if not (filled := counts > 0).any():
        return np.zeros((len(edges) - 1, len(counts)))
    pieces = merge_edges(est_edges, edges)
    log_density = np.log(counts[filled] / np.diff(np.log(est_edges))[filled])
    at_pieces = np.interp(np.log(centres(pieces)), np.log(centres(est_edges))[filled], log_density)
    of_bins = membership(pieces, est_edges) * np.exp(at_pieces) * np.diff(np.log(pieces))
    shares = divide(of_bins, of_bins.sum(axis=1, keepdims=True)) * filled[:, None]
    return membership(pieces, edges) @ shares.T
