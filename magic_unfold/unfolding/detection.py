"""Deciding from the counts which true bins hold a signal. No method's prior has a say."""

from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, divide, membership, spans
from magic_unfold.likelihood.analysis import BACKGROUND_WARNING, Analysis
from magic_unfold.likelihood.limits import (
    no_convergence_warning,
    no_limit_warning,
    two_sided_sigmas,
    upper_limits,
)
from magic_unfold.likelihood.profile import Found, Profiles
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.models.integrals import flux_per_photon
from magic_unfold.observation.binning import SIGNIFICANT

# A spectrum has many bins, and a few reach two sigma by chance.
GROUP_SIGNIFICANCE = 3.5
UNEXPECTED_SIGNIFICANCE = 3.0
_ENDS = (0.6827, 0.95)  # the levels between which the interval of a weak bin ends
_FAR_ABOVE = 4.0  # times a cap on the significance
_FAINT = 1.5  # sigma. Which bins are searched together rests on it, and no result.


class Findings(NamedTuple):
    """What the counts say of some true bins."""

    significance: Array  # sigma; without a confidence level, at most 1
    upper_ends: Array  # of the 68.3% and the 95% intervals, in the bins below one sigma
    upper_limit: Array  # without a confidence level, NaN
    warnings: tuple[str, ...]


class Evidence:
    """The significance of true bins, and the profile likelihood that gives their limits.

    The significance is the least of three likelihood ratios. One asks whether a bin's own events
    are there, with the rest of the spectrum held, as flux points usually do. That alone would let
    a bright neighbour's spill-over pass for a signal, so the other two ask whether the spectrum
    could end below this bin, or begin above it, with the rest refitted.

    Limits are mean fluxes, TeV⁻¹ cm⁻² s⁻¹, in the bins of `edges` (GeV).
    """

    def __init__(self, analysis: Analysis, fit: SmoothFit) -> None:
        self._analysis, self._fit = analysis, fit

    def of_bins(self, edges: Array, confidence: float | None) -> Findings:
        """Search all bins at once. Without a `confidence`, find only what intervals need."""
        inside, to_flux = self._inside(edges), flux_per_photon(edges)
        own = Profiles(self._fit.held(), inside).significance()
        needed = (own.values < _FAINT) | bool(confidence)
        profiles = Profiles(self._fit, inside[needed])
        significance, converged = self._least(own, inside, np.inf if confidence else 1.0, profiles)
        is_weak, limit, warnings = significance < 1, np.full(len(inside), np.nan), []
        if (is_weak & ~needed).any():
            needed, profiles = is_weak, Profiles(self._fit, inside[is_weak])
        # All ends are searched for at once: two for each weak bin, and then the limits.
        weak, limited = is_weak[needed].nonzero()[0], np.arange(len(inside) * bool(confidence))
        rows, ends = np.concatenate([weak, weak, limited]), np.zeros((2, 0))
        background = self._background(inside) if confidence else np.zeros(0)
        if len(rows):
            levels = np.repeat([*_ENDS, confidence or 0], [len(weak), len(weak), len(limited)])
            floors = np.append(
                np.zeros(2 * len(weak)), self._analysis.settings.limit_floor * background
            )
            found = upper_limits(profiles, rows, levels, floors)
            converged[needed.nonzero()[0][rows[~found.converged]]] = False
            ends = found.values[: 2 * len(weak)].reshape(2, -1)
        if confidence:
            limit, is_seen = found.values[2 * len(weak) :], profiles.events > 0
            if (endless := np.isinf(limit) & converged & is_seen).any():
                warnings.append(no_limit_warning(f"from {spans(edges, endless)}"))
            shown = (significance < SIGNIFICANT) & is_seen
            # Every long observation has a bin at the threshold that is moved a little, so a point's
            # limit is warned of from a whole error on.
            errors = 2 * (limit - profiles.photons)[shown] / two_sided_sigmas(confidence)
            if self._analysis.minds_background(
                background[shown], errors * profiles.events[shown], is_limit=True
            ).any():
                warnings.append(BACKGROUND_WARNING)
        if not converged.all():
            warnings.append(no_convergence_warning(f"from {spans(edges, ~converged)}"))
        return Findings(significance, ends * to_flux[is_weak], limit * to_flux, tuple(warnings))

    def _least(self, alone: Found, inside: Array, cap: float, beside: Profiles) -> Found:
        """Return the least of the three significances, given that of the bins' own events."""
        (own, converged), upwards = alone, inside.cumsum(axis=1) > 0
        masks = np.array([upwards, inside | ~upwards])
        sigmas, is_open = np.tile(np.minimum(own, cap), (2, 1)), np.tile(own > 0, (2, 1))

        def search(chosen: Array) -> None:
            if chosen.any():
                faint = (chosen & (own < _FAINT))[chosen]
                found = Profiles(self._fit, masks[chosen]).significance_up_to(
                    sigmas[chosen], faint, beside
                )
                sigmas[chosen] = found.values
                converged[chosen.nonzero()[1][~found.converged]] = False

        if len(clear := np.flatnonzero(own > _FAR_ABOVE * cap)):
            # A spectrum that cannot end below one bin cannot end below a lower one, and likewise
            # for its beginning. This spares most of the fits of a closure toy.
            number = np.arange(len(own))
            outer = is_open & [number >= clear[-1], number <= clear[0]]
            search(outer)
            is_open &= ~outer & (sigmas[[0, 1], clear[[-1, 0]]] < cap)[:, None]
        search(is_open)
        return Found(sigmas.min(axis=0), converged)

    def _background(self, inside: Array) -> Array:
        """Share each row's background events out among the true bins, as a typical signal is."""
        data, typical = self._fit.data, np.exp(self._fit.source.offset)
        ratios = divide(data.background(self._fit.point), data.matrix @ typical)
        return inside @ (ratios @ data.matrix * typical)

    def upper_ends(self, edges: Array, chosen: Array) -> Array:
        """Return the upper ends of the 68.3% intervals that the counts alone allow."""
        profiles = Profiles(self._fit, self._inside(edges)[chosen])
        found = upper_limits(profiles, np.arange(chosen.sum()), _ENDS[0])
        return found.values * flux_per_photon(edges)[chosen]

    def _inside(self, edges: Array) -> Array:
        return membership(self._analysis.dataset.edges, edges) > 0


def detected(significance: Array, unexpected: Array | None = None) -> Array:
    """Mark the bins that reach two sigma, and with their like nearby reach 3.5.

    Bins belong together if at most one weaker bin lies between them. A bin in which no signal was
    expected needs three sigma: at two it is most likely an upward fluctuation, and as a point it
    would lie far too high.
    """
    if unexpected is not None:
        significance = significance * ~(unexpected & (significance < UNEXPECTED_SIGNIFICANCE))
    found, strong = np.zeros(len(significance), bool), np.flatnonzero(significance >= SIGNIFICANT)
    for group in np.split(strong, np.flatnonzero(np.diff(strong) > 2) + 1):
        found[group] = np.linalg.norm(significance[group]) >= GROUP_SIGNIFICANCE
    return found
