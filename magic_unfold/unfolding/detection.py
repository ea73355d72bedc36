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
from magic_unfold.likelihood.profile import Profiles, ProfileValues
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.models.integrals import flux_per_photon
from magic_unfold.observation.binning import SIGNIFICANT

# A spectrum has many bins, and a few reach two sigma by chance.
GROUP_SIGNIFICANCE = 3.5
UNEXPECTED_SIGNIFICANCE = 3.0
_ENDS = (0.6827, 0.95)  # the confidences between which the interval of a weak bin ends
_FAR_ABOVE = 4.0  # times the significance that is `enough`; such a bin clearly has a signal
_FAINT = 1.5  # sigma. Which bins are searched together rests on it, and no result.


class Findings(NamedTuple):
    """What the counts say of some true bins."""

    significance: Array  # sigma; without a confidence, at most 1
    upper_ends: Array  # of the 68.3% and the 95% intervals, in the bins below one sigma
    upper_limit: Array  # without a confidence, NaN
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
        # The bins whose profiles are searched: all for limits, and else those that may be weak.
        needed = (own.values < _FAINT) | bool(confidence)
        profiles = Profiles(self._fit, inside[needed])
        enough = np.inf if confidence else 1.0
        significance, converged = self._least(own, inside, enough, profiles)
        is_weak = significance < 1
        if (is_weak & ~needed).any():
            needed, profiles = is_weak, Profiles(self._fit, inside[is_weak])

        # All ends are searched for at once: two for each weak bin, and then the limits.
        weak = np.flatnonzero(is_weak[needed])
        limited = np.arange(len(inside) if confidence else 0)
        rows = np.concatenate([weak, weak, limited])
        ends, limit = np.zeros((2, 0)), np.full(len(inside), np.nan)
        background = self._background(inside) if confidence else np.zeros(0)
        if len(rows):
            confidences = np.repeat([*_ENDS, confidence or 0], [len(weak), len(weak), len(limited)])
            fewest_events = self._analysis.settings.limit_floor * background
            floors = np.append(np.zeros(2 * len(weak)), fewest_events)
            found = upper_limits(profiles, rows, confidences, floors)
            bins = np.flatnonzero(needed)[rows]
            converged[bins[~found.converged]] = False
            ends = found.values[: 2 * len(weak)].reshape(2, -1)

        warnings = []
        if confidence:
            limit = found.values[2 * len(weak) :]
            is_seen = profiles.events > 0
            endless = np.isinf(limit) & converged & is_seen
            if endless.any():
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

    def _least(
        self, alone: ProfileValues, inside: Array, enough: float, beside: Profiles
    ) -> ProfileValues:
        """Return the least of the three significances, given that of the bins' own events.

        The other two are those of all events from the bin upwards, and of all up to its end. They
        are the two rows of the arrays here. Neither is followed beyond the bin's own significance,
        or beyond what is `enough`. The best fits of the profiles `beside` are found on the way.
        """
        own, converged = alone
        upwards = inside.cumsum(axis=1) > 0
        downwards = inside | ~upwards
        masks = np.array([upwards, downwards])
        sigmas = np.tile(np.minimum(own, enough), (2, 1))
        is_open = np.tile(own > 0, (2, 1))  # yet to be searched

        def search(chosen: Array) -> None:
            if chosen.any():
                faint = (chosen & (own < _FAINT))[chosen]
                found = Profiles(self._fit, masks[chosen]).significance_up_to(
                    sigmas[chosen], faint, beside
                )
                sigmas[chosen] = found.values
                converged[chosen.nonzero()[1][~found.converged]] = False

        clear = np.flatnonzero(own > _FAR_ABOVE * enough)
        if len(clear):
            # A spectrum that cannot end below one bin cannot end below a lower one, and likewise
            # for its beginning. This spares most of the fits of a closure toy.
            number = np.arange(len(own))
            outer = is_open & [number >= clear[-1], number <= clear[0]]
            search(outer)
            at_outermost = np.array([sigmas[0, clear[-1]], sigmas[1, clear[0]]])
            is_open &= ~outer & (at_outermost < enough)[:, None]
        search(is_open)
        return ProfileValues(sigmas.min(axis=0), converged)

    def _background(self, inside: Array) -> Array:
        """Return the background events that belong to each true bin.

        Row i's background b_i is shared out as a typical signal p is: fine bin f gets
        Σ_i b_i X_if p_f / (X p)_i, for the exposure X.
        """
        data, typical = self._fit.data, np.exp(self._fit.source.offset)
        ratios = divide(data.background(self._fit.point), data.matrix @ typical)
        return inside @ (ratios @ data.matrix * typical)

    def upper_ends(self, edges: Array, chosen: Array) -> Array:
        """Return the upper ends of the 68.3% intervals that the counts alone allow."""
        profiles = Profiles(self._fit, self._inside(edges)[chosen])
        found = upper_limits(profiles, np.arange(chosen.sum()), _ENDS[0])
        return found.values * flux_per_photon(edges)[chosen]

    def _inside(self, edges: Array) -> Array:
        """Mark the fine bins of each true bin, as [bin, fine bin]."""
        return membership(self._analysis.dataset.edges, edges) > 0


def detected(significance: Array, unexpected: Array | None = None) -> Array:
    """Mark the bins that reach two sigma, in a group that reaches 3.5 in quadrature.

    Such bins are one group if at most one weaker bin lies between them. A bin in which no signal
    was expected needs three sigma: at two it is most likely an upward fluctuation, and as a point
    it would lie far too high.
    """
    if unexpected is not None:
        is_fluctuation = unexpected & (significance < UNEXPECTED_SIGNIFICANCE)
        significance = significance * ~is_fluctuation
    strong = np.flatnonzero(significance >= SIGNIFICANT)
    group_starts = np.flatnonzero(np.diff(strong) > 2) + 1
    found = np.zeros(len(significance), bool)
    for group in np.split(strong, group_starts):
        found[group] = np.linalg.norm(significance[group]) >= GROUP_SIGNIFICANCE
    return found
