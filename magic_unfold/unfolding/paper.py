"""The paper's unfolding of an observation: average the response, solve, fit, and repeat.

1. M and the exposure of each wide true bin are averaged with a smooth spectrum (eq44x, eq60).
2. A solver gives S from Y = M S, and the flux is S / (exposure × ΔE) (eq47).
3. A log-parabola is fitted to the result. It is the next smooth spectrum, until the flux stays.
"""

from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide, membership
from magic_unfold.core.errors import AnalysisError, UnfoldError, announce
from magic_unfold.core.statistics import deviations, whitening
from magic_unfold.core.warning_codes import Code, code_of
from magic_unfold.likelihood.counts.statistic import Gaussian
from magic_unfold.likelihood.dataset import Data
from magic_unfold.likelihood.folded import folded
from magic_unfold.likelihood.shape import SmoothFit, fit_parabola, parabola_gain
from magic_unfold.likelihood.terms import DataTerm
from magic_unfold.models.integrals import flux_per_photon
from magic_unfold.models.integrals import photons as integrate
from magic_unfold.models.smearing import Smearing
from magic_unfold.models.user_models import spectrum_function
from magic_unfold.observation import binning
from magic_unfold.observation.mc.errors import anticorrelation
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up
from magic_unfold.settings.analysis import Settings
from magic_unfold.solvers.problem import Inversion, Problem
from magic_unfold.solvers.smoothing import Smoothing, smoothed
from magic_unfold.solvers.solution import Solution
from magic_unfold.solvers.solve import Solving, checked_options, refusing_singular
from magic_unfold.solvers.table import SOLVERS
from magic_unfold.unfolding import assembly
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.averaging import AveragedResponse, average
from magic_unfold.unfolding.bins import Binned, Bins
from magic_unfold.unfolding.spectrum import Spectrum

_MOST_ITERATIONS = 12
_SETTLED = 0.05  # the largest change of a flux between iterations, in its errors
_SETTLED_SHARE = 1e-4  # of the flux; allowed beside that, for a flux without an error
_MC_STEP = 1e-2  # of an MC error; the flux is linear over so small a shift
_MOST_MC_SHIFTS = 300
_MC_SHIFTS_AT_ONCE = 64  # more would only cost memory
_LEAST_MC_EFFECT = 1e-3  # of the largest; cells of the exposure that matter less are not shifted


@dataclass(frozen=True)
class _Step:
    """One unfolding, with the response averaged over one spectrum."""

    photons: Array
    smoothing: Smoothing
    problem: Problem
    solving: Solving
    estimate: Inversion  # over all true bins
    exposure: Array
    to_flux: Array  # takes S in all true bins to the flux in the reported ones

    @property
    def flux(self) -> Array:
        return self.to_flux @ self.estimate.unfolded

    @property
    def errors(self) -> Array:
        return deviations(self.of_flux(self.estimate.covariance))

    def of_flux(self, covariance: Array) -> Array:
        """Turn a covariance of S into that of the flux."""
        return self.to_flux @ covariance @ self.to_flux.T


class _Unfolding:
    """One of the paper's methods, with its settings, in some bins."""

    def __init__(
        self, method: str, analysis: SplineAnalysis, bins: Bins, settings: Settings
    ) -> None:
        self.analysis, self.method, self.solver = analysis, method, SOLVERS[method]
        self.strength, options = settings.strength, dict(settings.options)
        self.noise_ratio = options.pop("noise_ratio", None)
        self.options = checked_options(method, options, self.strength)
        self.binned = binned = analysis.shared(Binned, bins)
        self.prior = None
        if options.get("prior") is not None:
            photons = integrate(spectrum_function(options["prior"], "prior"), binned.fine)
            self.prior = binned.into @ (binned.total * photons)

    def problem(self, migration: Array, guess: Array) -> Problem:
        """Return Y = M S for the true bins that feed a measured one."""
        active = migration.any(axis=0)
        prior = guess if self.prior is None and self.solver.is_bin_by_bin else self.prior
        if prior is not None and (prior[active] <= 0).any():
            raise UnfoldError("prior must be positive at every true energy.")
        y, k, pairing = self.binned.measured, self.binned.covariance, self.binned.pairing
        problem = Problem(y, k, migration, (len(guess),), prior, guess, pairing, self.options)
        return replace(problem, mc_covariance=self.binned.mc_covariance)

    def smoothing(self, migration: Array, photons: Array, guess: Array) -> Smoothing:
        """Smooth M in log E, if that is asked for. `guess` is the S that `photons` would give."""
        if not self.options.smooth_migration:
            return Smoothing(migration, migration, ())
        binned = self.binned
        variance = self._mc_variance(photons)
        errors = None if variance is None else divide(np.sqrt(variance @ binned.into.T), guess)
        edges = np.log(binned.data.est_edges)
        positions = np.log(centres(binned.all_edges))
        # An outer column that is not reported takes in all that lies beyond, so it is no Gaussian.
        positions[np.setdiff1d([0, len(positions) - 1], binned.reported)] = np.nan
        ends = np.array([edges[:-1], edges[1:]])[:, binned.data.usable]
        return smoothed(migration, errors, ends - edges.mean(), positions - edges.mean())

    def step(self, photons: Array, gain: Array | None, last: _Step | None = None) -> _Step:
        """Unfold once. `gain` is the derivative of ln `photons` by Y, if the solver needs it."""
        binned = self.binned
        migration, exposure = average(binned.selected, binned.total, binned.into, photons)
        if not migration[:, binned.reported].any():
            raise AnalysisError(
                "none of the true bins asked for feeds the significant measured bins. Use the "
                "likelihood, or set est_range."
            )
        guess = exposure * (binned.into @ photons)  # the S of the smooth spectrum
        smoothing = self.smoothing(migration, photons, guess)
        problem = replace(self.problem(smoothing.migration, guess), warnings=smoothing.warnings)
        if gain is not None:
            # ∂ ln guess / ∂Y is the mean of `gain` over each true bin's events.
            events = binned.into * binned.total * photons
            guess_gain = divide(events @ gain, events.sum(axis=1)[:, None])
            problem = replace(problem, guess_gain=guess_gain)
        before = last.solving if last else None
        solving = Solving(problem, self.method, self.strength, self.noise_ratio, before)
        per_event = divide(flux_per_photon(binned.all_edges), exposure)
        to_flux = np.diag(per_event)[binned.reported]
        return _Step(
            photons, smoothing, solving.problem, solving, solving.estimate, exposure, to_flux
        )

    def refitted(self, step: _Step, last: SmoothFit) -> tuple[SmoothFit, Array | None]:
        """Fit a log-parabola to the points, through their resolution and with all correlations.

        The points are taken as D Y, with the covariance D K Dᵀ. Photons p would give D X p, for the
        exposure X. So the chi² is |W D (Y − X p)|², where W whitens that covariance.

        The fit starts from the `last` one. Also return ∂ ln p / ∂Y, if the next step needs it.
        """
        gain, start, binned = step.estimate.gain, self.analysis.start, self.binned
        weight = whitening(gain @ binned.covariance @ gain.T) @ gain
        points = DataTerm(Gaussian(weight @ binned.measured), weight @ binned.selected)
        fit = fit_parabola(start, Data([points]), last)
        if not self.solver.starts_from_guess:
            return fit, None
        return fit, parabola_gain(start, points.matrix, fit.photons) @ weight

    def settled(self) -> tuple[_Step, int, bool]:
        """Repeat until the flux stays. Return the last step, its number, and whether it stayed."""
        fit = self.analysis.parabola_fit
        step = self.step(fit.photons, None)
        for iterations in range(1, _MOST_ITERATIONS + 1):
            fit, gain = self.refitted(step, fit)
            last, step = step, self.step(fit.photons, gain, step)
            allowed = _SETTLED * step.errors + _SETTLED_SHARE * np.abs(step.flux)
            if (np.abs(step.flux - last.flux) <= allowed).all():
                return step, iterations, True
        return step, _MOST_ITERATIONS, False

    def determined(self, step: _Step) -> Array:
        """Mark the reported bins that feed a measured bin in use.

        For correction factors a measured bin must also be paired with them.
        """
        problem, binned = step.problem, self.binned
        if self.solver.is_bin_by_bin and problem.pairing is not None:
            return (problem.active & problem.pairing.any(axis=1))[binned.reported]
        return problem.active[binned.reported]

    def _mc_variance(self, photons: Array) -> Array | None:
        """Return the MC's variance of the expected events, as [measured, fine true bin].

        For a true bin of the MC with P photons it is var(exposure) P². Fine bins that are cut from
        it share one error, so each gets var(exposure) p P for its own photons p. These add up to
        that.
        """
        data = self.binned.data
        if data.exposure_variance is None:
            return None
        own = membership(self.binned.fine, data.true_edges)
        in_mc_bin = (own @ photons) @ own  # P, for each fine bin
        variance = self.analysis.dataset.on_fine_grid(data, data.exposure_variance[data.usable])
        return variance * (photons * in_mc_bin)

    def _mc_mixing(self, variance: Array) -> Array | None:
        """Return the root of the correlation matrix of the cells in each column of M, if not 1.

        An MC event that falls into one measured bin is missing from the others. So a column's
        correlation is 1 − Σ u uᵀ, over its fine bins, where u is their `anticorrelation` in units
        of the cells' errors. `variance` is that of the events, as [measured, fine true bin].
        """
        binned = self.binned
        data = binned.data
        if data.mc_fixed_share is None:
            return None
        share = self.analysis.dataset.on_fine_grid(data, data.mc_fixed_share)
        fixed = anticorrelation(share, variance)
        fixed = divide(fixed, np.sqrt(variance @ binned.into.T) @ binned.into)
        correlation = np.eye(len(fixed)) - (binned.into[:, None, :] * fixed) @ fixed.T
        values, vectors = np.linalg.eigh(correlation)
        return (vectors * np.sqrt(values.clip(0))[:, None, :]) @ vectors.swapaxes(1, 2)

    def mc_covariance(self, step: _Step, solution: Solution) -> Array | None:
        """Return the flux's covariance from the MC statistics: Σ Δ Δᵀ, over shifts of M.

        Δ is the change of the flux as cells of M move by their MC errors. It is found by solving
        again after a small step, at the same strength. Each cell is shifted alone. If there are
        many, all are shifted together n times, by ±1/√n errors with seeded random signs.
        """
        binned, problem = self.binned, step.problem
        variance = self._mc_variance(step.photons)
        if variance is None:
            return None
        guess = problem.guess
        assert guess is not None
        sigma = divide(np.sqrt(variance @ binned.into.T), guess)  # of each cell of M
        mixing = self._mc_mixing(variance)
        effect = sigma * guess / deviations(binned.covariance)[:, None]  # on Y, in its errors
        cells = np.flatnonzero(effect > _LEAST_MC_EFFECT * effect.max())
        if len(cells) <= _MOST_MC_SHIFTS:
            signs = np.eye(len(cells))
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MOST_MC_SHIFTS, len(cells)))
            signs /= np.sqrt(_MOST_MC_SHIFTS)
        nearby = Inversion(
            solution.before_correction[problem.active], solution.gain, binned.covariance
        )

        def flux(migration: Array) -> Array:
            changed = replace(problem, given_migration=migration)
            if problem.guess_gain is not None:
                # To the fit behind the guess, more expected events are like fewer measured ones.
                fewer = (problem.given_migration - migration) @ guess
                changed = replace(changed, guess=guess * np.exp(problem.guess_gain @ fewer))
            estimate = self.solver.estimate(changed, solution.strength or 0.0, nearby)
            if not estimate.converged:
                announce([f"{self.method}: a fit behind the MC errors did not converge."])
            unfolded = estimate.unfolded / changed.acceptance[..., problem.active]
            return unfolded @ step.to_flux[:, problem.active].T

        def shifted(signs: Array) -> Array:
            """Return M, or a stack of them, with the cells moved by so many errors."""
            shift = np.zeros((*signs.shape[:-1], sigma.size))
            shift[..., cells] = signs
            shift = shift.reshape(*signs.shape[:-1], *sigma.shape)
            if mixing is not None:
                shift = np.einsum("jik,...kj->...ij", mixing, shift)
            return step.smoothing.nearby(step.smoothing.raw + sigma * shift)

        groups = list(signs)
        if problem.is_small and self.solver.takes_stacks(problem) and len(signs):
            groups = np.split(signs, range(_MC_SHIFTS_AT_ONCE, len(signs), _MC_SHIFTS_AT_ONCE))
        with refusing_singular(self.method):
            centre = flux(problem.given_migration)
            fluxes = np.vstack([centre, *(flux(shifted(_MC_STEP * each)) for each in groups)])
        shifts = (fluxes[1:] - centre) / _MC_STEP
        return shifts.T @ shifts


def points_by_solver(
    method: str, analysis: SplineAnalysis, bins: Bins, settings: Settings, truth: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the flux, its interval and `determined` of `unfold_by_solver`, without the rest.

    The interval of a bin that is not determined is left out too. The `truth` spares nothing.
    """
    unfolding = _Unfolding(method, analysis, bins, settings)
    step, _, _ = unfolding.settled()
    shifts = step.to_flux @ step.estimate.gain @ unfolding.binned.of_response
    errors = np.hypot(step.errors, np.linalg.norm(shifts, axis=1))
    return step.flux, step.flux - errors, step.flux + errors, unfolding.determined(step)


def unfold_by_solver(
    method: str, analysis: SplineAnalysis, bins: Bins, settings: Settings
) -> Spectrum:
    """Unfold by one of the paper's methods."""
    unfolding = _Unfolding(method, analysis, bins, settings)
    binned = unfolding.binned
    step, iterations, is_settled = unfolding.settled()
    warnings = []
    if not is_settled:
        warnings.append(f"The averaged response did not settle in {_MOST_ITERATIONS} iterations.")
    data, solution, edges = binned.data, step.solving.solution(), binned.edges
    flux = step.to_flux @ solution.unfolded
    warnings += binning.sparse_warnings(data)
    # The solver names null columns by index; the shared fields name them by energy.
    warnings += [each for each in solution.warnings if code_of(each) is not Code.UNSEEN_TRUE_BINS]
    determined = unfolding.determined(step)
    gain = step.to_flux @ solution.gain  # ∂flux/∂Y
    # The background's share is in K. An error of the response moves the result as the gain says.
    of_background, of_response = (
        gain @ each @ each.T @ gain.T for each in (binned.of_background, binned.of_response)
    )
    covariance = step.of_flux(solution.covariance) + of_response

    def kernel_of(runs: list[Observation]) -> Array:
        total = add_up(runs, data.est_edges)
        return gain @ analysis.dataset.on_fine_grid(total, total.exposure[data.usable])

    shifts = assembly.response_shifts(analysis, kernel_of)
    smearing = Smearing(
        fine_edges=binned.fine,
        kernel=gain @ binned.selected,
        baseline=flux - gain @ binned.measured,
        noise=step.of_flux(solution.propagated_covariance) + of_response,
        shifts=shifts,
        of_shifts=of_response if shifts else None,
    )
    expected = np.zeros(len(data.usable))
    expected[data.usable] = solution.folded
    return Spectrum(
        method=method,
        flux=flux,
        covariance=covariance,
        strength=solution.strength,
        chi2=solution.chi2,
        ndf=solution.ndf,
        noise_ratio=solution.noise_ratio,
        trace_r=solution.trace_r,
        reasons=solution.reasons,
        folded=folded(data, expected),
        deferred=assembly.deferred(
            analysis,
            edges,
            lambda: assembly.symmetric_interval(analysis, edges, flux, covariance, determined),
            lambda: unfolding.mc_covariance(step, solution),
        ),
        response=AveragedResponse(
            data.est_edges,
            binned.all_edges,
            data.usable,
            step.problem.given_migration,
            step.exposure,
            iterations,
        ),
        solution=solution,
        nuisance_covariance=of_background + of_response if analysis.dataset.uncertainties else None,
        **assembly.shared_fields(analysis, edges, step.photons, smearing, determined, *warnings),
    )
