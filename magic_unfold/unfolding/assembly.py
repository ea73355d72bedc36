"""The parts of a Spectrum that every method makes in the same way."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, centres, membership, spans
from magic_unfold.core.errors import unique
from magic_unfold.core.results.lazy import Lazy
from magic_unfold.core.statistics import deviations
from magic_unfold.models.integrals import flux_per_photon
from magic_unfold.models.smearing import Shift, Smearing
from magic_unfold.observation.nuisance import OF_BACKGROUND, Nuisance
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.titles import title
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.detection import WEAK_ENDS
from magic_unfold.unfolding.spectrum import Deferred


def shared_fields(
    analysis: SplineAnalysis,
    edges: Array,
    photons: Array,
    smearing: Smearing,
    determined: Array,
    *own_warnings: str,
) -> dict[str, Any]:
    """Return the fields that follow from the bins and from a smooth spectrum on the fine grid.

    With the share s_f of each fine bin in the `photons` of its reported bin:

    - slope = Σ s_f d ln(dN/dE) / d ln E.
    - transmission = 1 / Σ (s_f / attenuation_f), the observed photons over the intrinsic ones.
    - resolution_jl = Σ kernel_jf s_f, over the fine bins of l, times the photons in a unit of its
    flux.
    """
    fine = analysis.dataset.edges
    into = membership(fine, edges)
    shares = into * photons / (into @ photons)[:, None]
    x, log_dnde = np.log(centres(fine)), np.log(photons / np.diff(fine))
    local_slope = np.gradient(log_dnde, x) if len(x) > 1 else np.zeros(1)
    warnings = [*analysis.warnings(photons), *own_warnings]
    if not determined.all():
        warnings.append(
            f"The flux from {spans(edges, ~determined)} is not determined: it feeds none of the "
            "measured bins in use."
        )
    own_title = title(analysis.observation)
    return {
        "edges": edges,
        "resolution": smearing.kernel @ shares.T / flux_per_photon(edges),
        "determined": determined,
        "confidence": analysis.settings.confidence,
        "name": analysis.observation.name,
        "title": None if own_title == analysis.observation.name else own_title,
        "instrument": analysis.observation.instrument,
        "warnings": unique(warnings),
        "slope": (shares @ local_slope).clip(-20, 20),
        "smearing": smearing,
        "absorption": analysis.absorption,
        "transmission": 1 / (shares @ (1 / analysis.start.attenuation)),
    }


def response_shifts(
    analysis: SplineAnalysis, kernel_of: Callable[[list[Observation]], Array]
) -> dict[str, Shift]:
    """Return `Smearing.shifts`: one for each uncertain area or energy scale.

    `kernel_of` gives the part of the kernel that is due to some runs, here those that it acts on.
    """
    if not analysis.dataset.widths:
        return {}
    acted_on: dict[Nuisance, list[Observation]] = defaultdict(list)
    for run in analysis.dataset.runs:
        for each in analysis.nuisances.of_run(run.instrument, run.nuisance):
            if each.kind not in OF_BACKGROUND:
                acted_on[each].append(run)
    return {each.name: Shift(each.width, kernel_of(runs)) for each, runs in acted_on.items()}


def deferred(
    analysis: SplineAnalysis,
    edges: Array,
    interval: Callable[[], tuple[Array, Array]],
    mc_covariance: Callable[[], Array | None],
) -> Deferred:
    """Return the quantities that are computed on first use."""
    ends, confidence = Lazy(interval), analysis.settings.confidence
    return Deferred(
        flux_low=Lazy(lambda: ends.get()[0]),
        flux_high=Lazy(lambda: ends.get()[1]),
        significance=Lazy(lambda: analysis.findings(edges, confidence).significance),
        upper_limit=Lazy(lambda: analysis.findings(edges, confidence).upper_limit),
        mc_covariance=Lazy(mc_covariance),
        warnings=Lazy(lambda: analysis.findings(edges, confidence).warnings),
    )


def symmetric_interval(
    analysis: SplineAnalysis, edges: Array, flux: Array, covariance: Array, determined: Array
) -> tuple[Array, Array]:
    """Return flux ± error. A bin that is not determined gets what the counts allow."""
    low, high = flux - deviations(covariance), flux + deviations(covariance)
    if (blind := ~determined).any():
        low[blind] = np.minimum(flux[blind], 0)
        (ends,) = analysis.evidence.upper_ends(edges, blind, WEAK_ENDS[:1])
        high[blind] = np.maximum(flux[blind], ends)
    return low, high


def noise_ratio(noise: Array, events_per_flux: Array, observation: Observation) -> float:
    """Return Trace(T)/Trace(K) for points that were not made from the paper's S.

    Their S is flux × `events_per_flux`, so Trace(T) = Σ noise_jj events_per_flux_j².
    """
    measured = observation.covariance.diagonal()[observation.usable].sum()
    return float(noise.diagonal() @ events_per_flux**2 / (measured or 1))
