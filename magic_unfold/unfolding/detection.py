"""Deciding from the counts which true bins hold a signal. No method's prior has a say."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, membership
from magic_unfold.likelihood.profile import Profile, Profiler, Question
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.spectra.integrals import flux_per_photon

# A spectrum has many bins, and a few reach two sigma by chance.
GROUP_SIGNIFICANCE = 3.5
UNEXPECTED_SIGNIFICANCE = 3.0


class Findings(NamedTuple):
    """What the counts say of some true bins."""

    significance: Array  # sigma; without a confidence level, at most 1
    upper_ends: Array  # of the bins below one sigma: see `Evidence.upper_ends`
    upper_limit: Array  # without a confidence level, NaN


class Evidence:
    """The significance of true bins, and the profile likelihood that gives their limits.

    The significance is the least of three likelihood ratios. One asks whether a bin's own events
    are there, with the rest of the spectrum held, as flux points usually do. That alone would let
    a bright neighbour's spill-over pass for a signal, so the other two ask whether the spectrum
    could end below this bin, or begin above it, with the rest refitted.

    Limits are mean fluxes, TeV⁻¹ cm⁻² s⁻¹, in the bins of `edges` (GeV).
    """

    def __init__(self, fit: SmoothFit, fine_edges: Array) -> None:
        self._refitted, self._held, self._fine = Profiler(fit), Profiler(fit.held()), fine_edges

    def of_bins(self, edges: Array, confidence: float | None) -> Findings:
        """Search all bins at once. Without a `confidence`, find only what intervals need."""
        inside = self._inside(edges)
        cap = 1.0 if confidence is None else np.inf
        own = self._held.answer(_significances(inside, [cap] * len(inside)))
        upwards, downwards = inside.cumsum(axis=1) > 0, inside[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        sides = _significances([*upwards, *downwards], 2 * own)
        limits = []
        if confidence is not None:
            limits = [Question(mask, lambda x: x.upper_limit(confidence)) for mask in inside]
        is_weak = np.less(own, 1)
        answers = np.array(self._refitted.answer(sides + limits + _upper_ends(inside[is_weak])))
        significance, answers = answers[: len(sides)].reshape(2, -1).min(0), answers[len(sides) :]
        to_flux, ends = flux_per_photon(edges), np.empty((2, len(inside)))
        ends[:, is_weak] = answers[len(limits) :].reshape(2, -1) * to_flux[is_weak]
        if (by_sides := (significance < 1) & ~is_weak).any():
            ends[:, by_sides] = self.upper_ends(edges, by_sides)
        limit = to_flux * (answers[: len(limits)] if limits else np.nan)
        return Findings(significance, ends[:, significance < 1], limit)

    def upper_ends(self, edges: Array, chosen: Array) -> Array:
        """Return the upper ends of the 68.3% and the 95% intervals that the counts alone allow."""
        photons = self._refitted.answer(_upper_ends(self._inside(edges)[chosen]))
        return np.reshape(photons, (2, -1)) * flux_per_photon(edges)[chosen]

    def _inside(self, edges: Array) -> Array:
        return membership(self._fine, edges) > 0


def _significances(masks: Iterable[Array], caps: Iterable[float]) -> list[Question[float]]:
    pairs = zip(masks, caps, strict=True)
    return [Question(mask, partial(Profile.significance, cap=cap)) for mask, cap in pairs]


def _upper_ends(masks: Array) -> list[Question[float]]:
    asks = (partial(Profile.upper_end, sigmas=1), partial(Profile.upper_limit, confidence=0.95))
    return [Question(mask, ask) for ask in asks for mask in masks]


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
