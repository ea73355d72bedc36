"""The integral flux against time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, announce
from magic_unfold.core.results.display import Displayed
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.observation.saved_pieces import CurveRuns
from magic_unfold.observation.time_bins import BLOCKS
from magic_unfold.settings.signatures import public
from magic_unfold.studies.profile_fit import ProfileFit, fit_profile
from magic_unfold.variability.timed_counts import TimedCounts

if TYPE_CHECKING:
    from astropy.table import Table

_OF_INDEX = ("bin_index", "bin_index_error", "index_flux_correlation")


@dataclass(frozen=True, eq=False, repr=False)
class LightCurve(Displayed):
    """The integral flux in bins of time. Fluxes are in cm⁻² s⁻¹.

    Attributes
    ----------
    time_min, time_max : ndarray
        The first and the last good time in each bin, MJD (UTC). Runs without a measured bin in
        `energy_range` are left out, here and in all that follows.
    flux, flux_low, flux_high, significance, upper_limit : ndarray
        As in `IntegralFlux`. Quote the limit where `is_limit`, but average the fluxes.
    mc_error : ndarray or None
        The error from the response's MC statistics, which the intervals leave out.
    effective_time, on, off : ndarray
        Seconds, and the counts in the measured bins that were used. NaN where unknown.
    mean_flux : float
        The mean of `flux`, weighted by the exposure. The flux of `run` is a mean over time.
    probability : float
        That a constant source would scatter this much or more. NaN if there is nothing to compare,
        and for blocks, which the data chose. With separate OFF runs, whose counts all bins share,
        it is too high where the background dominates.
    chi2, ndf : float, int
        Of that test. Bins that expect very few events are tested together with their neighbours.
    excess_variance, excess_variance_error : float
        The variance beyond the errors, over the squared mean (Vaughan et al. 2003). It may be
        negative. NaN for one bin, for blocks, or for a mean flux below three sigma. The error is
        that of the measurement, without whatever moves all bins alike. All bins count equally, so
        a few very short ones make it large. It comes from weighted sums of the counts, so a value
        computed from `flux` agrees within the error, but not digit for digit.
    by : str
        ``run``, ``night``, ``blocks``, ``edges``, ``intervals`` or the duration.
    energy_range, spectrum, index, confidence, convention, crab_flux, nuisance
        As in `IntegralFlux`. They hold for all bins.
    shape_parameters : mapping of float
        Those of the assumed spectrum, if it is a fit. Energies are GeV.
    bin_index, bin_index_error : ndarray or None
        With ``free_index``, each bin's own index, which its flux then has too. NaN for a bin that
        is too faint for one, which keeps the assumed spectrum.
    index_flux_correlation : ndarray or None
        The correlation of the errors of each bin's index and flux.
    mean_index, index_probability : float
        The one index that fits those bins best, and the chance that it would fit as badly.
    index_meaning : str
        Which index that is, where the spectrum is curved or absorbed.
    profile_fit : ProfileFit or None
        What `fit` gave, if the curve was measured with ``profile``.
    name : str
    notes, warnings : tuple of str
    provenance : mapping
        The input files, cards, settings and versions.
    """

    time_min: Array
    time_max: Array
    flux: Array
    flux_low: Array
    flux_high: Array
    significance: Array
    upper_limit: Array
    mc_error: Array | None
    effective_time: Array
    on: Array
    off: Array
    mean_flux: float
    probability: float
    chi2: float
    ndf: int
    excess_variance: float
    excess_variance_error: float
    by: str
    energy_range: tuple[float, float]
    spectrum: str
    index: float | None
    confidence: float
    convention: str
    crab_flux: float
    nuisance: Mapping[str, float]
    name: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    provenance: Mapping[str, Any] = field(default_factory=dict)
    shape_parameters: Mapping[str, float] = field(default_factory=dict)
    bin_index: Array | None = None
    bin_index_error: Array | None = None
    index_flux_correlation: Array | None = None
    mean_index: float = math.nan
    index_probability: float = math.nan
    index_meaning: str = ""
    profile_fit: ProfileFit | None = None
    _counts: TimedCounts | None = None  # for `fit`; formats 1 to 3 have none
    _runs: CurveRuns | None = None  # for its folder; a loaded curve has none

    @property
    def time(self) -> Array:
        """The middle of each bin, MJD (UTC)."""
        return (self.time_min + self.time_max) / 2

    @property
    def flux_error(self) -> Array:
        """Half the width of each 68.3% interval."""
        return (self.flux_high - self.flux_low) / 2

    @property
    def is_limit(self) -> Array:
        """Whether each flux is below two sigma."""
        return self.significance < SIGNIFICANT

    @property
    def fractional_variability(self) -> float:
        """The root of `excess_variance`, or NaN if that is not positive."""
        return math.sqrt(self.excess_variance) if self.excess_variance > 0 else math.nan

    @property
    def fractional_variability_error(self) -> float:
        """Its error, propagated from that of `excess_variance`."""
        return self.excess_variance_error / (2 * self.fractional_variability)

    @public()
    def fit(
        self,
        profile: str | Callable[..., Any],
        *,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> ProfileFit:
        """Fit a function of time to the counts, with its mean over each bin's good times.

        Unlike a chi² fit to `flux`, this holds however few events a bin has. The errors include
        the curve's nuisance parameters and MC errors.

        Parameters
        ----------
        profile : str or callable
            ``"flare"`` has the parameters ``baseline`` and ``amplitude`` (cm⁻² s⁻¹), ``peak_time``
            (MJD), ``doubling_time`` and ``halving_time`` (days). ``"exponential"`` has
            ``amplitude`` and ``rate`` (doublings a day), and also reports its ``doubling_time`` or
            ``halving_time``. A function takes an array of MJD and gives cm⁻² s⁻¹. Its further
            arguments are the parameters, and their defaults are starting values.
        start, fixed : mapping of float, optional
            Values to start from, and values to hold, such as ``fixed={"baseline": 0}``.

        Returns
        -------
        ProfileFit
            With ``values``, ``errors`` and ``probability``. ``curve.plot(fit=fit)`` draws it.
        """
        if self._counts is None:
            raise UnfoldError(
                "this light curve was saved by a release before 0.4, without the counts that a fit "
                "needs. Measure it again from its inputs, with light_curve."
            )
        fit = fit_profile(self._counts, profile, start, fixed, are_blocks=self.by == BLOCKS)
        announce(fit.warnings)
        return fit

    def to_table(self) -> "Table":
        """Return a row for each bin, in Gammapy's ``lightcurve`` format.

        Returns
        -------
        astropy.table.Table
            That format has an energy axis, so the columns of energies and fluxes have the shape
            [bin, 1]. Its energies are in TeV. The times are MJD (UTC) as they stand: ``MJDREFF``
            holds the leap seconds that Gammapy would lose, and is not to be added.
        """
        from astropy.table import Table

        # In TeV, since with other energies Gammapy holds its fluxes in units such as GeV / TeV.
        low, high = (np.full(len(self.flux), end / units.GEV_PER_TEV) for end in self.energy_range)
        energies = {"e_ref": np.sqrt(low * high), "e_min": low, "e_max": high}
        fluxes = {
            "flux": self.flux,
            "flux_err": self.flux_error,
            "flux_errn": self.flux - self.flux_low,
            "flux_errp": self.flux_high - self.flux,
            "flux_ul": self.upper_limit,
        } | ({} if self.mc_error is None else {"flux_err_mc": self.mc_error})
        flags = {"is_ul": self.is_limit, "ts": self.significance**2, "sqrt_ts": self.significance}
        # Gammapy counts the times as elapsed since the reference, so through all leap seconds.
        # A reference that is later by these gives it the right UTC.
        middle = np.median(self.time_min)
        leap_days = float(times.mjd_to_mission(middle, 0, "TAI") / times.SECONDS_PER_DAY - middle)
        return Table(
            {"time_min": self.time_min, "time_max": self.time_max}
            | {name: values[:, None] for name, values in (energies | fluxes | flags).items()}
            | {"livetime": self.effective_time, "n_on": self.on, "n_off": self.off}
            | {name: getattr(self, name) for name in _OF_INDEX if self.bin_index is not None},
            units={"time_min": "d", "time_max": "d", "livetime": "s"}
            | dict.fromkeys(energies, "TeV")
            | dict.fromkeys(fluxes, "cm-2 s-1"),
            meta={"SED_TYPE": "flux", "UL_CONF": self.confidence}
            | {"TIMESYS": "utc", "TIMEUNIT": "d", "MJDREFI": 0, "MJDREFF": round(leap_days, 9)},
        )
