"""The paper's individual unfolding: unfold each observation alone, then add their S."""

from collections.abc import Callable

import numpy as np

from magic_unfold.core.arrays import Array, divide, membership, resample
from magic_unfold.core.errors import UnfoldError, blame, unique
from magic_unfold.core.statistics import correlation, deviations
from magic_unfold.likelihood.folded import folded
from magic_unfold.models.integrals import flux_per_photon
from magic_unfold.models.smearing import Smearing
from magic_unfold.observation.mc.errors import mc_groups
from magic_unfold.unfolding import assembly
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.spectrum import Spectrum

_FEWEST_SIGMAS = 5.0  # of a run that is to be unfolded alone


def _coherent(covariances: list[Array]) -> Array:
    """Add covariances whose errors add linearly: C_jl = ρ_jl σ_j σ_l.

    σ is the sum of their standard deviations, and ρ the correlation of their plain sum.
    """
    sigma = np.sum([deviations(each) for each in covariances], axis=0)
    return correlation(np.sum(covariances, axis=0)) * np.outer(sigma, sigma)


def unfold_individually(
    analysis: SplineAnalysis, edges: Array, unfold: Callable[[SplineAnalysis], Spectrum]
) -> Spectrum:
    """Average the points of the runs: flux = Σ w flux of the run, in each bin.

    A run's weight w is its share of the exposure, among the runs that determine the bin. Weights
    from their errors would favour the runs that fluctuated down.

    The runs' noise is independent, and adds as Σ w² noise. Their bias adds linearly, and so do the
    MC errors of runs that share an MC.
    """
    if analysis.dataset.uncertainties:
        raise UnfoldError(
            "nuisance parameters are shared by runs, so those cannot be unfolded alone. Leave out "
            "individual, or use systematics."
        )
    parts, fine = analysis.dataset.runs, analysis.dataset.edges
    spectra, exposures = [], []
    into = membership(fine, edges) * analysis.parabola
    for number, part in enumerate(parts, 1):
        with blame(part.name or f"observation {number}"):
            spectra.append(unfold(analysis.repeated(part, edges)))
        exposure = into @ analysis.dataset.on_fine_grid(part, part.usable @ part.exposure)
        exposures.append(exposure * spectra[-1].determined)
    weights = divide(np.array(exposures), np.sum(exposures, axis=0))
    pairs = list(zip(weights, spectra, strict=True))

    def added(values: Callable[[Spectrum], Array]) -> Array:
        return np.sum([(values(each).T * weight).T for weight, each in pairs], axis=0)

    def added_covariance(matrix: Callable[[Spectrum], Array]) -> Array:
        return np.sum([matrix(each) * np.outer(weight, weight) for weight, each in pairs], axis=0)

    def mc_covariance() -> Array | None:
        total = None
        for group in mc_groups(parts):
            shared = _coherent(
                [np.outer(weights[i], weights[i]) * spectra[i].mc_covariance for i in group]
            )
            total = shared if total is None else total + shared
        return total

    flux = added(lambda s: s.flux)
    noise = added_covariance(lambda s: s.smearing.noise)
    # What the errors hold beyond the noise is the regularisation's bias. All runs see one
    # spectrum, so it is the same in each, and does not average down.
    covariance = noise + _coherent(
        [np.outer(weight, weight) * (s.covariance - s.smearing.noise) for weight, s in pairs]
    )
    determined = weights.sum(axis=0) > 0
    smearing = Smearing(
        fine,
        added(lambda s: resample(s.smearing.kernel, s.smearing.fine_edges, fine)),
        added(lambda s: s.smearing.baseline),
        noise,
    )
    # To be folded, the points become the log-parabola, scaled in each bin to its point.
    to_parabola = flux / (into.sum(axis=1) * flux_per_photon(edges))
    unfolded = analysis.parabola + (to_parabola - 1) @ into
    dataset = analysis.dataset
    expected, _ = dataset.expected_excess(analysis.observation, dataset.fixed(unfolded.clip(0)))
    warnings = [sentence for each in spectra for sentence in each.warnings]
    if faint := sum(run.significance < _FEWEST_SIGMAS for run in parts):
        warnings.append(
            f"{faint} of {len(parts)} runs are below {_FEWEST_SIGMAS:g} sigma. Unfolded alone they "
            "show mostly the regularisation, which biases their average. Leave individual out."
        )
    return Spectrum(
        method=spectra[0].method,
        flux=flux,
        covariance=covariance,
        strength=None,
        chi2=sum(each.chi2 for each in spectra),
        ndf=sum(each.ndf for each in spectra),
        noise_ratio=float(np.mean([each.noise_ratio for each in spectra])),
        trace_r=sum(each.trace_r for each in spectra),
        reasons=unique(reason for each in spectra for reason in each.reasons),
        folded=folded(analysis.observation, expected),
        deferred=assembly.deferred(
            analysis,
            edges,
            lambda: assembly.symmetric_interval(analysis, edges, flux, covariance, determined),
            mc_covariance,
        ),
        **assembly.shared_fields(
            analysis, edges, analysis.parabola, smearing, determined, *warnings
        ),
    )
