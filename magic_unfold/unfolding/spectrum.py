"""Flux points: the result of an unfolding."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, centres, spans
from magic_unfold.core.errors import UnfoldError, announce
from magic_unfold.core.histograms import histogram
from magic_unfold.core.results.display import Displayed
from magic_unfold.core.results.lazy import Lazy
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.core.statistics import Measurement, deviations, integral
from magic_unfold.likelihood.folded import Folded
from magic_unfold.models.absorption import Absorption
from magic_unfold.models.smearing import Smearing
from magic_unfold.observation.expected import FORECAST, NO_MEASUREMENT
from magic_unfold.settings.signatures import public
from magic_unfold.solvers.solution import Solution
from magic_unfold.unfolding.averaging import AveragedResponse
from magic_unfold.unfolding.detection import detected

if TYPE_CHECKING:
    from astropy.table import Table
    from hist import Hist

_LIMITS_MATTER = 3.0  # errors of an integral; limits that allow more than this are warned of


@dataclass(frozen=True, eq=False)
class Deferred:
    """What is computed on first use, since it takes longer than the unfolding itself."""

    flux_low: Lazy[Array]
    flux_high: Lazy[Array]
    significance: Lazy[Array]
    upper_limit: Lazy[Array]
    mc_covariance: Lazy[Array | None]
    warnings: Lazy[tuple[str, ...]] | None = None  # of the searches behind the first four


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Displayed):
    """Flux points. Energies are GeV, and dN/dE is in TeV⁻¹ cm⁻² s⁻¹.

    Attributes
    ----------
    method : str
    edges : ndarray
        The true bins.
    flux : ndarray
        The mean observed dN/dE in each bin. Quote `upper_limit` instead where `is_limit`.
    covariance : ndarray
        Of `flux`, from the data and any `nuisance` parameters. `mc_covariance` and
        `systematics` stand apart.
    resolution : ndarray
        Element [j, l] is the derivative of `flux` in bin j by the true flux in bin l.
    determined : ndarray of bool
        False for bins that feed no measured bin in use.
    confidence : float
        That of `upper_limit`, such as 0.95.
    strength, chi2, ndf, noise_ratio, trace_r
        As in `Solution`. For the likelihood methods chi2 is the deviance: in well-filled bins,
        unless the statistic is ``poisson``.
    reasons : tuple of str
        Why the result is not `acceptable`.
    solution : Solution or None
        The paper's S, T, R and scan, including the true bins that are not reported.
    systematics : mapping of ndarray
        For each one asked for, the changes of `flux` for a shift down and up, [2, bin].
    nuisance : mapping of (float, float)
        The fitted value and error of each nuisance parameter, for the likelihood methods.
    name : str
    warnings : tuple of str
    """

    method: str
    edges: Array
    flux: Array
    covariance: Array
    resolution: Array
    determined: Array
    confidence: float
    strength: float | None
    chi2: float
    ndf: float
    noise_ratio: float
    trace_r: float
    reasons: tuple[str, ...]
    name: str
    warnings: tuple[str, ...]
    # Not part of the promised interface from here on, except what the docstring lists.
    slope: Array  # the power-law index inside each bin
    folded: Folded
    smearing: Smearing
    deferred: Deferred
    absorption: Absorption | None
    transmission: Array  # the flux-weighted attenuation in each bin
    is_intrinsic: bool = False
    response: AveragedResponse | None = None
    solution: Solution | None = None
    systematics: Mapping[str, Array] = field(default_factory=dict)
    nuisance: Mapping[str, Measurement] = field(default_factory=dict)
    nuisance_covariance: Array | None = None  # their share of `covariance`
    unexpected: Array | None = None  # marks the default bins in which no signal was expected
    instrument: str = ""
    title: str | None = None  # replaces `name` on a figure, if that is only of runs or files

    _UNLISTED = (
        *("slope", "folded", "smearing", "deferred", "absorption", "transmission", "is_intrinsic"),
        *("response", "nuisance_covariance", "unexpected", "instrument", "title"),
    )

    @property
    def flux_error(self) -> Array:
        """The one-sigma error of `flux`, from `covariance`.

        For a point of few events, quote the interval from `flux_low` to `flux_high` instead.
        """
        return deviations(self.covariance)

    @property
    def e2dnde(self) -> Array:
        """E² dN/dE at `energy`, in TeV cm⁻² s⁻¹: the points as an SED shows them."""
        return self.flux * units.sed_factor(self.energy)

    @property
    def e2dnde_error(self) -> Array:
        """`flux_error` in the unit of `e2dnde`."""
        return self.flux_error * units.sed_factor(self.energy)

    @property
    def statistical_covariance(self) -> Array:
        """`covariance` without the share of any nuisance parameters."""
        share = self.nuisance_covariance
        return self.covariance if share is None else self.covariance - share

    def _searched(self, lazy: Lazy[Array]) -> Array:
        """Return the user's copy of what a search has found. Its warnings join the others."""
        found, late = lazy.get(), self.deferred.warnings
        if late and (new := tuple(x for x in late.get() if x not in self.warnings)):
            object.__setattr__(self, "warnings", self.warnings + new)
            announce(new)
        return found.copy()

    @cached_property
    def flux_low(self) -> Array:
        """The lower end of the 68.3% interval."""
        return self._searched(self.deferred.flux_low)

    @cached_property
    def flux_high(self) -> Array:
        """The upper end of the 68.3% interval; infinite in a bin without exposure."""
        return self._searched(self.deferred.flux_high)

    @cached_property
    def significance(self) -> Array:
        """The evidence of the counts for any flux in each bin, in sigma, whatever the method."""
        return self._searched(self.deferred.significance)

    @cached_property
    def upper_limit(self) -> Array:
        """The profile-likelihood limit on each bin's flux; infinite where there is none."""
        return self._searched(self.deferred.upper_limit)

    @property
    def is_limit(self) -> Array:
        """Marks the bins below two sigma, the lone ones below 3.5, and those not determined.

        A default bin in which a smooth fit expects less than two sigma needs three.
        """
        significance = self._searched(self.deferred.significance)
        return ~(detected(significance, self.unexpected) & self.determined)

    @cached_property
    def mc_covariance(self) -> Array | None:
        """The covariance of `flux` from the response's MC statistics, if the input has them."""
        return snapshot(self.deferred.mc_covariance.get())

    @property
    def acceptable(self) -> bool:
        """Whether the result converged and meets the conditions of its method."""
        return not self.reasons

    @property
    def energy(self) -> Array:
        """Where in each bin dN/dE equals its mean (Lafferty and Wyatt): where to draw it.

        For the power law E^a inside a bin from E₁ to E₂, that is (∫ E^a dE / (E₂ − E₁))^(1/a).
        """
        slope = np.where(np.abs(self.slope) < 1e-3, 1e-3, self.slope)
        centre = centres(self.edges)
        low, high = self.edges[:-1] / centre, self.edges[1:] / centre
        return centre * (_power_integral(slope, low, high) / (high - low)) ** (1 / slope)

    @property
    def intrinsic(self) -> "Spectrum | None":
        """The points before absorption, if a redshift or an attenuation was given."""
        if self.absorption is None or self.is_intrinsic:
            return None
        scale = 1 / self.transmission  # of a flux
        both = np.outer(scale, scale)  # of a covariance
        old, smearing, share = self.deferred, self.smearing, self.nuisance_covariance
        depth_slope = np.diff(np.log(self.absorption(self.edges))) / np.diff(np.log(self.edges))
        return replace(
            self,
            flux=self.flux * scale,
            covariance=self.covariance * both,
            resolution=self.resolution * np.outer(scale, self.transmission),
            slope=(self.slope - depth_slope).clip(-10, 10),
            smearing=smearing.scaled(scale, self.absorption(centres(smearing.fine_edges))),
            deferred=Deferred(
                Lazy(lambda: old.flux_low.get() * scale),
                Lazy(lambda: old.flux_high.get() * scale),
                old.significance,
                Lazy(lambda: old.upper_limit.get() * scale),
                Lazy(lambda: None if (mc := old.mc_covariance.get()) is None else mc * both),
                old.warnings,
            ),
            is_intrinsic=True,
            nuisance_covariance=None if share is None else share * both,
            transmission=np.ones(len(scale)),
            systematics={name: shifts * scale for name, shifts in self.systematics.items()},
        )

    @public()
    def integral_flux(self, low: Any = None, high: Any = None) -> Measurement:
        """Integrate dN/dE, with the error from the full covariance.

        Parameters
        ----------
        low, high : float, optional
            GeV, inside `edges`. By default their ends.

        Returns
        -------
        Measurement
            cm⁻² s⁻¹.
        """
        return self._moment(low, high, 0)

    @public()
    def energy_flux(self, low: Any = None, high: Any = None) -> Measurement:
        """Integrate E dN/dE, with the error from the full covariance.

        Parameters
        ----------
        low, high : float, optional
            GeV, inside `edges`. By default their ends.

        Returns
        -------
        Measurement
            TeV cm⁻² s⁻¹.
        """
        return self._moment(low, high, 1)

    def _moment(self, low: Any, high: Any, power: int) -> Measurement:
        """Return ∫ E^power dN/dE dE from `low` to `high`, as Σ w flux with the variance wᵀ C w.

        Inside a bin dN/dE = flux (E/E₀)^slope, where E₀ is its `energy`. So
        w = E₀^(power + 1) ∫ x^(slope + power) dx, over the bin's part of the range in x = E/E₀.
        """
        first, last = self.edges[0], self.edges[-1]
        given = (first if low is None else low, last if high is None else high)
        low, high = units.interval(given, units.ENERGY, "the range")
        if low < first * (1 - RANGE_TOLERANCE) or high > last * (1 + RANGE_TOLERANCE):
            raise UnfoldError(
                f"the points cover {first:g} to {last:g} GeV only. Stay inside, unfold with wider "
                "true_edges, or integrate a forward fit."
            )
        energy, edges = self.energy, self.edges.clip(low, high)
        weights = _power_integral(self.slope + power, edges[:-1] / energy, edges[1:] / energy)
        weights *= (energy / units.GEV_PER_TEV) ** (power + 1)
        if (missing := (weights > 0) & ~self.determined).any():
            raise UnfoldError(f"the flux from {spans(self.edges, missing)} is not determined.")
        value = weights @ self.flux
        error = np.sqrt(max(weights @ self.covariance @ weights, 0))
        weak = (weights > 0) & self.is_limit
        if weights[weak] @ self.upper_limit[weak] > _LIMITS_MATTER * error:
            announce(
                [
                    f"The bins from {spans(self.edges, weak)} are limits. Their share of this "
                    "integral rests on the regularisation, and the counts allow more."
                ]
            )
        return integral(float(value), float(error), power, (low, high), self.is_intrinsic)

    def to_hist(self) -> "Hist[Any]":
        """Return `flux` and its variances on an axis in GeV.

        Returns
        -------
        hist.Hist
        """
        return histogram({"true": self.edges}, self.flux, self.covariance.diagonal())

    def to_table(self) -> "Table":
        """Return the points in the gamma-astro-data-formats convention, with units.

        Returns
        -------
        astropy.table.Table
            ``dnde`` is at the bin's geometric centre ``e_ref``, as that convention's readers
            assume; ``mean_dnde`` is `flux`.
        """
        from astropy.table import Table

        centre = centres(self.edges)
        scale = (centre / self.energy) ** self.slope
        fluxes = {
            "dnde": self.flux * scale,
            "dnde_err": self.flux_error * scale,
            "dnde_errn": (self.flux - self.flux_low) * scale,
            "dnde_errp": (self.flux_high - self.flux) * scale,
            "dnde_ul": self.upper_limit * scale,
            "mean_dnde": self.flux,
        }
        if self.nuisance_covariance is not None:
            fluxes["dnde_err_stat"] = deviations(self.statistical_covariance) * scale
        if self.mc_covariance is not None:
            fluxes["dnde_err_mc"] = deviations(self.mc_covariance) * scale
        energies = {"e_ref": centre, "e_min": self.edges[:-1], "e_max": self.edges[1:]}
        flags = {"is_ul": self.is_limit, "ts": self.significance**2, "sqrt_ts": self.significance}
        return Table(
            energies | fluxes | flags,
            units=dict.fromkeys(energies, "GeV") | dict.fromkeys(fluxes, units.FLUX_UNIT),
            meta={
                "SED_TYPE": "dnde",
                "UL_CONF": self.confidence,
                "METHOD": self.method,
                "DEABSORB": self.is_intrinsic,
                **({"ORIGIN": NO_MEASUREMENT} if self.name.startswith(FORECAST) else {}),
            },
        )


def _power_integral(index: Array, low: Array, high: Array) -> Array:
    """Return ∫ x^index dx = (high^p − low^p) / p with p = index + 1, accurate near p = 0."""
    power = np.where(np.abs(index + 1) < 1e-9, 1e-9, index + 1)
    return low**power * np.expm1(power * np.log(high / low)) / power
