"""Penalised likelihood unfolding of log flux on the fine grid, integrated into bins."""

from collections.abc import Callable, Sequence

import numpy as np

from magic_unfold.core.arrays import Array, as_number, membership
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.statistics import Measurement, deviations
from magic_unfold.likelihood.analysis import BACKGROUND_WARNING
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.likelihood.folded import folded
from magic_unfold.likelihood.goodness import of_spline
from magic_unfold.models.integrals import flux_per_photon
from magic_unfold.models.smearing import Smearing
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.settings.analysis import Settings
from magic_unfold.solvers.solution import common_reasons
from magic_unfold.unfolding import assembly
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.bins import Bins
from magic_unfold.unfolding.detection import WEAK_ENDS
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.unfolding.spline.smoothness import Regularised, adapt

# The prior's scale is that of a pronounced feature, and most bins have none. So the errors count
# the noise whole, and this share of the squared bias that the prior expects.
_BIAS_SHARE = 0.75
# Where the prior visibly holds the spectrum back, as at a sharp cut-off, its bias is larger than
# it expects. One Newton step without the prior tells about half of that bias.
_BIAS_PER_PULL = 1.8
_WIDEST_LOG_ERROR = 30.0  # keeps the interval of a flux near zero finite


Prior = Callable[[SplineAnalysis, Settings], Regularised]


def fixed_prior(analysis: SplineAnalysis, settings: Settings) -> Regularised:
    """Fit under the light prior, whose variance `strength` multiplies."""
    fit, strength = analysis.spline[0], settings.strength
    strength = 1.0 if strength is None else as_number(strength, "strength", positive=True)
    if strength != 1:
        fit = fit.under(fit.penalty.precision / strength)
    return Regularised(fit, strength)


def adaptive_prior(analysis: SplineAnalysis, settings: Settings) -> Regularised:
    """Fit under the prior that the data favour."""
    if settings.strength is not None:
        raise UnfoldError("likelihood-smooth takes its strength from the data. Use likelihood.")
    return adapt(*analysis.spline)


class _Fluxes:
    """The spline's mean flux in some bins, and its errors.

    With the data's information I, the prior's precision P, the posterior covariance Σ = (I + P)⁻¹,
    and the derivatives J of the flux by the parameters c:

        noise = J Σ I Σ Jᵀ        covariance = noise + 0.75 J Σ P Σ Jᵀ        pull = J Σ P c

    J Σ P Σ Jᵀ is the squared bias that the prior expects. It is computed as J Σ Jᵀ − noise. If the
    data chose the prior, the scatter among its candidates is added to the covariance.

    Attributes
    ----------
    flux, covariance : ndarray
    noise : ndarray
        The share of `covariance` by which the flux scatters from one observation to the next.
    events : ndarray
        The gamma rays that each bin contributes to the counts.
    information, posterior : ndarray
        What the data say of the parameters, and their covariance with the prior.
    by_score : ndarray
        The derivative of the flux by the score of the likelihood.
    pull : ndarray
        Where the counts would take the flux in one step, if the prior let go.
    """

    def __init__(
        self, dataset: Dataset, edges: Array, regularised: Regularised, held: Sequence[int] = ()
    ) -> None:
        fit, _, choice = regularised
        into = membership(dataset.edges, edges)
        to_flux = into * flux_per_photon(edges)[:, None]
        self.flux = to_flux @ fit.photons
        by_coefficient = to_flux @ fit.point.slopes  # J
        self.events = into @ (dataset.exposure * fit.photons)
        self.information = dataset.score_covariance(fit.point)
        self.posterior = np.linalg.inv(self.information + fit.precision)
        if places := list(held):  # as if these parameters were known
            shared = self.posterior[places]
            self.posterior = self.posterior - shared.T @ np.linalg.solve(shared[:, places], shared)
        self.by_score = by_coefficient @ self.posterior
        self.pull = self.by_score @ fit.precision @ fit.point.values
        self.noise = self.by_score @ self.information @ self.by_score.T
        total = self.by_score @ by_coefficient.T
        squared_bias = (total + total.T) / 2 - self.noise
        self.covariance = self.noise + _BIAS_SHARE * squared_bias
        if choice is not None:
            of_coefficients = by_coefficient[:, : len(choice)]
            self.covariance += of_coefficients @ choice @ of_coefficients.T

    def interval(self, significance: Array, upper_ends: Array) -> tuple[Array, Array]:
        """Return the 68.3% interval, flux × exp(± length / flux).

        The length is the error σ. On the side to which the counts pull it is √(σ² + (1.8 pull)²).

        Below one sigma the prior must not speak for the counts. The lower end is then multiplied by
        the significance, and the upper end is kept between the profile's own and the 95% limit.
        These two are the `upper_ends` of such bins.
        """
        flux, sides = self.flux, np.array([[-1], [1]])
        bias = _BIAS_PER_PULL * (sides * self.pull).clip(0)  # [below and above, bin]
        lengths = np.hypot(deviations(self.covariance), bias)
        low, high = flux * np.exp(sides * np.minimum(lengths / flux, _WIDEST_LOG_ERROR))
        weak = significance < 1
        high[weak] = np.maximum(high[weak].clip(*upper_ends), flux[weak])
        return low * np.minimum(significance, 1), high


def points_by_spline(
    prior: Prior, analysis: SplineAnalysis, bins: Bins, settings: Settings, truth: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the flux, its interval and `determined` of `unfold_by_spline`, without the rest.

    The upper end of a weak bin needs a search. It is left NaN where the flux exceeds the `truth`.
    """
    fluxes = _Fluxes(analysis.dataset, bins.true, prior(analysis, settings))
    significance = analysis.significance_up_to_one(bins.true)
    is_weak, ends = significance < 1, np.full((2, len(truth)), np.nan)
    if (needed := is_weak & (fluxes.flux <= truth)).any():
        ends[:, needed] = analysis.evidence.upper_ends(bins.true, needed, WEAK_ENDS)
    return fluxes.flux, *fluxes.interval(significance, ends[:, is_weak]), fluxes.events > 0


def unfold_by_spline(
    method: str, prior: Prior, analysis: SplineAnalysis, bins: Bins, settings: Settings
) -> Spectrum:
    """Unfold by one of the likelihood methods."""
    dataset, observation, edges = analysis.dataset, analysis.observation, bins.true
    regularised = prior(analysis, settings)
    fit = regularised.fit
    fluxes = _Fluxes(dataset, edges, regularised)
    flux, covariance, noise, events = fluxes.flux, fluxes.covariance, fluxes.noise, fluxes.events
    gain = fluxes.by_score @ dataset.sensitivity(fit.point)  # ∂flux/∂excess, [bin, row]

    # Trace(Σ I) counts the parameters that the data determine. Each nuisance parameter is one.
    trace_r = float((fluxes.posterior * fluxes.information).sum()) - len(dataset.widths)
    stat = dataset.stat(fit.point)
    ndf = max(dataset.filled_rows - trace_r, 0.0)
    if analysis.is_pooled:
        goodness = of_spline(dataset, fit.point, fit.precision)
        stat, ndf = goodness.chi2, goodness.ndf

    shifts = assembly.response_shifts(
        analysis, lambda runs: gain * dataset.rows_of(runs) @ dataset.matrix
    )
    # How far the flux moves if the centre of a shift's prior moves by its width.
    by_prior = fluxes.by_score[:, [fit.point.place(name) for name in shifts]]
    by_prior = by_prior / [dataset.widths[name] for name in shifts]
    smearing = Smearing(
        fine_edges=dataset.edges,
        kernel=gain @ dataset.matrix,
        baseline=flux - gain @ dataset.excess,
        noise=noise,
        shifts=shifts,
        of_shifts=by_prior @ by_prior.T if shifts else None,
    )

    warnings = [] if fit.converged else [f"{method} did not converge: do not trust its points."]
    warnings += analysis.strain_warnings(fit.point)
    errors = deviations(covariance)
    is_significant = flux > SIGNIFICANT * errors
    if (analysis.limited_by_background(fit.point, gain, errors) & is_significant).any():
        warnings.append(BACKGROUND_WARNING)

    places = [fit.point.place(name) for name in dataset.uncertainties]
    values, widths = fit.point.values[places], deviations(fluxes.posterior)[places]
    fitted = map(Measurement, values.tolist(), widths.tolist())
    of_nuisance = None
    if places:  # their share of the covariance is what goes if they are held
        of_nuisance = covariance - _Fluxes(dataset, edges, regularised, places).covariance

    def interval() -> tuple[Array, Array]:
        findings = analysis.findings(edges, analysis.settings.confidence)
        return fluxes.interval(findings.significance, findings.upper_ends)

    return Spectrum(
        nuisance=dict(zip(dataset.uncertainties, fitted, strict=True)),
        nuisance_covariance=of_nuisance,
        method=method,
        flux=flux,
        covariance=covariance,
        strength=regularised.strength,
        chi2=stat,
        ndf=ndf,
        noise_ratio=assembly.noise_ratio(noise, events / flux, observation),
        trace_r=trace_r,
        reasons=tuple(common_reasons(fit.converged, stat, ndf)),
        folded=folded(observation, dataset.expected_excess(observation, fit.point)[0]),
        deferred=assembly.deferred(
            analysis,
            edges,
            interval,
            lambda: dataset.mc_covariance(gain, fit.photons),
        ),
        **assembly.shared_fields(analysis, edges, fit.photons, smearing, events > 0, *warnings),
    )
