"""Deciding from the counts which true bins hold a signal. No method's prior has a say."""

from collections.abc import Sequence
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
from magic_unfold.models.integrals import flux_per_photon, photons
from magic_unfold.observation.binning import SIGNIFICANT

# A spectrum has many bins, and a few reach two sigma by chance.
GROUP_SIGNIFICANCE = 3.5
UNEXPECTED_SIGNIFICANCE = 3.0
WEAK_ENDS = (0.6827, 0.95)  # the confidences between which the interval of a weak bin ends
_FAR_ABOVE = 4.0  # times the significance that is `enough`; such a bin clearly has a signal
_FAINT = 2.5  # sigma. It only decides which fits are made in one stack.


class Findings(NamedTuple):
    """What the counts say of some true bins."""

    significance: Array  # sigma
    upper_ends: Array  # of the 68.3% and the 95% intervals, in the bins below one sigma
    upper_limit: Array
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

    def of_bins(self, edges: Array, confidence: float) -> Findings:
        """Search all bins at once."""
        inside, to_flux = self._inside(edges), flux_per_photon(edges)
        profiles = Profiles(self._fit, inside)
        significance, converged = self._least(inside, np.inf, [profiles])

        # All ends are searched for at once: two for each weak bin, and then the limits.
        weak = np.flatnonzero(significance < 1)
        rows = np.concatenate([weak, weak, np.arange(len(inside))])
        confidences = np.repeat([*WEAK_ENDS, confidence], [len(weak), len(weak), len(inside)])
        background = self._background(inside)
        fewest_events = self._analysis.settings.limit_floor * background
        floors = np.append(np.zeros(2 * len(weak)), fewest_events)
        found = upper_limits(profiles, rows, confidences, floors)
        converged[rows[~found.converged]] = False
        ends, limit = found.values[: 2 * len(weak)].reshape(2, -1), found.values[2 * len(weak) :]
        if (dnde := self._analysis.assumed) is not None:  # it moves the limits, and no point
            assumed = photons(dnde, self._analysis.dataset.edges)
            # Where it has no photons it has no shape either, and the fitted one stands in.
            assumed = np.where(inside @ assumed @ inside > 0, assumed, self._fit.photons)
            profiles = Profiles(self._fit, inside, assumed=assumed)
            limit, found_all = upper_limits(
                profiles, np.arange(len(inside)), confidence, fewest_events
            )
            converged &= found_all

        warnings = []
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
        return Findings(significance, ends * to_flux[weak], limit * to_flux, tuple(warnings))

    def significance_up_to_one(self, edges: Array) -> Array:
        """Return each bin's significance, or 1 if that is less. An interval needs no more."""
        return self._least(self._inside(edges), 1.0).values

    def _least(
        self, inside: Array, enough: float, beside: Sequence[Profiles] = ()
    ) -> ProfileValues:
        """Return the least of the three significances. The first is that of a bin's own events.

        The other two are those of all events from the bin upwards, and of all up to its end. They
        are the two rows of the arrays here. Neither is followed beyond the bin's own significance,
        or beyond what is `enough`. The best fits of the profiles `beside` are found on the way.
        """
        own, converged = Profiles(self._fit.held(), inside).significance()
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

    def upper_ends(self, edges: Array, chosen: Array, confidences: Sequence[float]) -> Array:
        """Return the upper ends that the counts alone allow, as [confidence, chosen bin]."""
        profiles, count = Profiles(self._fit, self._inside(edges)[chosen]), chosen.sum()
        rows = np.tile(np.arange(count), len(confidences))
        found = upper_limits(profiles, rows, np.repeat(confidences, count))
        return found.values.reshape(-1, count) * flux_per_photon(edges)[chosen]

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
