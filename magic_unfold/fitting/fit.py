"""A fitted spectral model: its parameters, its band and its integrals."""

import copy
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, SupportsIndex

import numpy as np
from iminuit import Minuit

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, divide, subdivide
from magic_unfold.core.errors import AnalysisError, UnfoldError, announce, one_of
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.results.display import Displayed
from magic_unfold.core.results.presenter import presenter
from magic_unfold.core.statistics import Measurement, chi2_probability, deviations, integral
from magic_unfold.fitting.log_likelihood import LogLikelihood, refuse
from magic_unfold.fitting.parameter_limits import SIDES, parameter_limit
from magic_unfold.fitting.profile_scan import Profile
from magic_unfold.likelihood.folded import Folded
from magic_unfold.likelihood.goodness import Goodness
from magic_unfold.likelihood.limits import checked_confidence
from magic_unfold.models.absorption import Absorption
from magic_unfold.models.built_in import BuiltIn, Model
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.models.integrals import (
    NOT_INTEGRABLE,
    Accuracy,
    Function,
    Scanned,
    feature_energies,
    integration_warnings,
    quadrature,
    sampled,
)
from magic_unfold.models.user_models import Tabulated, UserModel
from magic_unfold.models.varied_absorption import DepthErrors
from magic_unfold.settings.signatures import public

if TYPE_CHECKING:
    from astropy.table import Table

# A user's function is saved as a table, which reaches this factor beyond the data on both sides.
_TABLE_REACH = 300
_TABLE_POINTS = 1500  # some 200 a decade, between which a spectrum is a power law
_PEAK_REACH = 30.0  # a peak is looked for up to this factor beyond the data
_MISFIT_PROBABILITY = 1e-3  # a true model is warned of once in a thousand fits
_SAVED_ALONE = (
    "it was saved without its data. Take a fit of the whole result, as in "
    "load('result.root').forward, or fit again."
)
CODE_IS_NOT_SAVED = (
    "its model is a function of yours, which was not saved. Give that to forward again, with the "
    "observation and the settings."
)


@dataclass(frozen=True, eq=False, repr=False)
class ForwardFit(Displayed):
    """A model fitted to counts or to flux points. With absorption the model is intrinsic.

    Attributes
    ----------
    model : str
    statistic : {"pooled", "poisson", "chi2"}
    e0 : float
        The reference energy, GeV.
    values : mapping of float
        By parameter. f0 is in TeV⁻¹ cm⁻² s⁻¹, and energies are GeV.
    covariance : ndarray
        In the order of `values`: from HESSE, or propagated under the sum constraint. It includes
        any `nuisance` parameters, and `mc_covariance` if that was asked for.
    mc_covariance : ndarray or None
        The share of the response's MC statistics.
    minos : mapping of (float, float)
        If asked for, the lower (negative) and upper error of each free parameter.
    fixed : tuple of str
        The parameters that were held, nuisance ones too.
    stat : float
        −2 ln L or chi² at the minimum, with any priors and points. Differences between models are
        likelihood ratios, which take the response as exact.
    ndf : int
        Each prior and each point adds one.
    rank : int
        The independent measurements fitted: bins, or the rank of the points' covariance.
    energy_range : (float, float)
        Of the data and any outside points, GeV.
    valid : bool
        Whether the minimum and its errors can be trusted. If not, `warnings` says why.
    systematics : mapping of ndarray
        For each one asked for, the changes of the values for a shift down and up, [2, parameter].
    nuisance : mapping of (float, float)
        The fitted value and error of each nuisance parameter. 0.1 means 10% more than nominal,
        but ``ebl_scale`` is the factor on the optical depth, and ``redshift`` the redshift.
    profiles : mapping
        For each of these two that was fitted: its scanned ``values``, the least ``stat`` at each,
        and the ``interval`` in which that rises by 1.
    levels : ndarray or None
        Each run's flux over the mean of its instrument; all 1 for a steady source. A few of their
        ratios are fitted, and stand in `nuisance` as logarithms, such as ``level[2]``. None for
        a fit to points.
    minuit : iminuit.Minuit or None
        For contours and scans. It is not saved.
    name : str
    warnings : tuple of str
    """

    model: str
    statistic: str
    e0: float
    values: Mapping[str, float]
    covariance: Array
    fixed: tuple[str, ...]
    stat: float
    ndf: int
    rank: int
    energy_range: tuple[float, float]
    valid: bool
    name: str
    warnings: tuple[str, ...]
    function: Model | Tabulated
    absorption: Absorption | None
    mc_covariance: Array | None = None
    minos: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    systematics: Mapping[str, Array] = field(default_factory=dict)
    folded: Folded | None = None
    minuit: Minuit | None = None
    goodness: Goodness | None = None
    nuisance: Mapping[str, Measurement] = field(default_factory=dict)
    nuisance_covariance: Array | None = None  # their share of `covariance`
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    depth_errors: DepthErrors | None = None
    outside_points: tuple[FluxPoints, ...] = ()
    deferred: Callable[[], LogLikelihood] = partial(refuse, _SAVED_ALONE)  # noqa: RUF009
    levels: Array | None = None
    # Each free parameter's MC error over its error without the MC, whether or not `covariance`
    # includes it. Empty if the response has no errors.
    _mc_ratios: Mapping[str, float] = field(default_factory=dict)

    _UNLISTED = (
        "function",
        "folded",
        "goodness",
        "nuisance_covariance",
        "depth_errors",
        "deferred",
    )
    _quoted_instead = ""  # the model that its Result quotes, if that is another

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda, or a local function
            return without_code(self).__reduce_ex__(protocol)
        return super().__reduce_ex__(protocol)

    def __copy__(self) -> "ForwardFit":
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ForwardFit":
        return replace(self, minuit=copy.deepcopy(self.minuit, memo))

    @cached_property
    def log_likelihood(self) -> LogLikelihood:
        """The function that gives ln L for a vector of values, or for a stack [n, parameter].

        Its ``parameters`` name the free ones in order, nuisances included, and ``best``,
        ``errors`` and ``limits`` go with them. Values are in the units of `values`. It includes
        priors and outside points, is −inf outside the limits, and pickles if the model does.
        The fits of a loaded Result have it too, but not a fit that was saved by itself.
        """
        return self.deferred()

    @public()
    def limit(self, name: str, side: str, *, confidence: float = 0.95) -> float:
        """Return a lower or an upper limit on a parameter, with all others fitted again.

        As every limit here, it is an end of the two-sided profile-likelihood interval: at 95%,
        where −2 ln L has risen by 3.84. It needs no valid minimum, and so holds for a best value at
        a bound, for a cut-off at infinity, and without a source. It includes nuisance parameters,
        priors, outside points and any `mc_covariance`, but no `systematics`. For the shape of a
        faint source the rise is somewhat larger, so that the limit still covers.

        Parameters
        ----------
        name : str
            A free parameter, of the model or a nuisance.
        side : {"lower", "upper"}
        confidence : float

        Returns
        -------
        float
            In the unit of `values`. If the data set no limit, a warning says so, and this is the
            end of the possible values: infinite, zero, or the end of the ``limits`` given.
        """
        one_of("parameter", name, (*self.values, *self.nuisance))
        one_of("side", side, SIDES)
        if name in self.fixed:
            raise UnfoldError(f"{name} is fixed, and so has no limit. Fit again with it free.")
        confidence = checked_confidence(confidence)
        mc_ratio = 0.0 if self.mc_covariance is None else self._mc_ratios.get(name, 0.0)
        with single_threaded():
            found = parameter_limit(self.log_likelihood, name, side, confidence, mc_ratio)
        announce([found.warning] if found.warning else [])
        return found.value

    @property
    def errors(self) -> dict[str, float]:
        """The one-sigma error of each parameter; zero for a fixed one."""
        return dict(zip(self.values, deviations(self.covariance).tolist(), strict=True))

    @property
    def statistical_errors(self) -> dict[str, float]:
        """The `errors` from the counts alone: without nuisance parameters or MC errors."""
        shares = [x for x in (self.nuisance_covariance, self.mc_covariance) if x is not None]
        return dict(
            zip(self.values, deviations(self.covariance - sum(shares)).tolist(), strict=True)
        )

    @property
    def probability(self) -> float:
        """The chance that the true model would describe the data worse than this.

        For ``pooled`` it comes from well-filled bins, and holds for any counts. Otherwise it is
        the chi² probability of `stat`, which for ``poisson`` is only a guide where counts are few.

        It allows for the response's MC errors, with or without `mc_errors`. Only that of
        ``poisson`` does not, as in Gammapy.
        """
        if self.goodness:
            return self.goodness.probability
        return chi2_probability(self.stat, max(self.ndf, 1))

    @property
    def aic(self) -> float:
        """Akaike's criterion: `stat` plus twice the free parameters. Lower is better."""
        return self.stat + 2 * (len(self.values) + len(self.nuisance) - len(self.fixed))

    @property
    def decorrelation_energy(self) -> float:
        """Where inside `energy_range` the relative error of dN/dE is least, GeV.

        With e0 there, the f0 and a of a power law are not correlated.
        """
        logs = np.log(self.energy_range)
        for _ in range(3):  # each round narrows the range a hundredfold
            logs = np.linspace(logs[0], logs[-1], 201)
            dnde, gradient = self._evaluate(np.exp(logs), False)
            of_log = divide(gradient, dnde, np.nan)
            relative_variance = ((self.covariance @ of_log) * of_log).sum(0)
            best = int(np.nan_to_num(relative_variance, nan=np.inf).argmin())
            found, logs = logs[best], logs[max(best - 1, 0) : best + 2]
        return float(np.exp(found))

    @property
    def peak_energy(self) -> Measurement | None:
        """Where E² dN/dE has its maximum, GeV; None if it has none within reach of the data.

        It may lie outside `energy_range`, and then rests on the model alone.
        """
        low, high = np.log(self.energy_range) + np.log(_PEAK_REACH) * np.array([-1, 1])
        logs, step = np.linspace(low, high, 2001, retstep=True)
        dnde, gradient = self._evaluate(np.exp(logs), False)
        sed = np.log(dnde + 1e-300) + 2 * logs
        top = int(sed.argmax())
        if not 0 < top < len(logs) - 1:
            return None
        # The peak is the vertex of the parabola through the three highest values.
        bend = sed[top - 1 : top + 2] @ [1, -2, 1]
        if bend > -1e-10:
            return None
        energy = np.exp(logs[top] - step * (sed[top + 1] - sed[top - 1]) / (2 * bend))
        # A parameter moves it by tilting that parabola.
        ends = [top - 1, top + 1]
        slopes = energy * step * np.diff(gradient[:, ends] / dnde[ends])[:, 0] / (2 * bend)
        return Measurement(float(energy), float(np.sqrt(abs(slopes @ self.covariance @ slopes))))

    def _values_and_factor(self, energy: Array, observed: bool) -> tuple[Array, Array | float]:
        if (energy <= 0).any():
            raise UnfoldError("energies must be positive.")
        factor = self.absorption(energy) if observed and self.absorption else 1.0
        return np.array(list(self.values.values())), factor

    def _evaluate(self, energy: Array, observed: bool) -> tuple[Array, Array]:
        values, factor = self._values_and_factor(energy, observed)
        dnde = self.function(energy, values)
        return dnde * factor, self.function.gradient(energy, values, dnde) * factor

    @public()
    def dnde(self, energy: Any, *, observed: bool = False) -> Array:
        """Evaluate the model.

        Parameters
        ----------
        energy : array_like
            GeV.
        observed : bool
            Include the absorption.

        Returns
        -------
        ndarray
            TeV⁻¹ cm⁻² s⁻¹.
        """
        energy = units.convert(energy, units.ENERGY, "energy")
        values, factor = self._values_and_factor(energy.ravel(), observed)
        return (self.function(energy.ravel(), values) * factor).reshape(energy.shape)

    @public()
    def band(self, energy: Any, *, observed: bool = False) -> tuple[Array, Array]:
        """Return the 68.3% band from the full covariance, symmetric in log flux.

        Its ends are dN/dE × exp(±√(gᵀ C g)), where g is the gradient of ln dN/dE.

        Parameters
        ----------
        energy : array_like
            GeV.
        observed : bool
            Include the absorption.

        Returns
        -------
        low, high : ndarray
            TeV⁻¹ cm⁻² s⁻¹.
        """
        energy = units.convert(energy, units.ENERGY, "energy")
        dnde, gradient, covariance = with_errors(self, energy.ravel(), observed)
        of_log = divide(gradient, dnde)
        variance = ((covariance @ of_log) * of_log).sum(axis=0)
        factor = np.exp(np.sqrt(variance.clip(0, 900)))
        return (dnde / factor).reshape(energy.shape), (dnde * factor).reshape(energy.shape)

    @public()
    def integral_flux(
        self, low: Any = None, high: Any = None, *, observed: bool = False
    ) -> Measurement:
        """Integrate dN/dE, with the error from the full covariance.

        With absorption this is the intrinsic flux, unless you ask for the `observed` one. An
        `IntegralFlux`, such as a result's, is always the observed one.

        Parameters
        ----------
        low, high : float, optional
            GeV. None is that end of `energy_range`.
        observed : bool
            Include the absorption. By default the flux is the intrinsic one.

        Returns
        -------
        Measurement
            cm⁻² s⁻¹.
        """
        return self._moment(low, high, 0, observed)

    @public()
    def energy_flux(
        self, low: Any = None, high: Any = None, *, observed: bool = False
    ) -> Measurement:
        """Integrate E dN/dE, with the error from the full covariance.

        Parameters
        ----------
        low, high : float, optional
            GeV. None is that end of `energy_range`.
        observed : bool
            Include the absorption. By default the flux is the intrinsic one.

        Returns
        -------
        Measurement
            TeV cm⁻² s⁻¹.
        """
        return self._moment(low, high, 1, observed)

    def _moment(self, low: Any, high: Any, power: int, observed: bool) -> Measurement:
        """Return F = ∫ E^power dN/dE dE, with the error √(gᵀ C g), where g is the gradient of F."""
        first, last = self.energy_range
        given = (first if low is None else low, last if high is None else high)
        low, high = units.interval(given, units.ENERGY, "the range")
        ends = np.array([low, high])
        if ends[0] == 0 or np.isinf(ends[1]):
            raise UnfoldError(
                "the range needs two finite, positive energies. None is an end of the data."
            )
        energy, weights = quadrature(subdivide(ends, 0.02))
        weights = (weights * (energy / units.GEV_PER_TEV) ** power / units.CM2_PER_M2).ravel()
        dnde, gradient, covariance = with_errors(_for_nodes(self, energy), energy.ravel(), observed)
        slopes = gradient @ weights
        variance = max(float(slopes @ covariance @ slopes), 0)
        value, error = float(dnde @ weights), float(np.sqrt(variance))
        return integral(value, error, power, (low, high), bool(self.absorption) and not observed)

    def to_table(self) -> "Table":
        """Return the fit as one row of a table, with each parameter and its error.

        Returns
        -------
        astropy.table.Table
            With the columns of `magic_unfold.to_table`, which sets several fits side by side.
        """
        return presenter().as_table(self)


def _for_nodes(fit: ForwardFit, nodes: Array) -> ForwardFit:
    """Return a fit to evaluate at the nodes of a `quadrature`, [bin, node], and nowhere else.

    A user's model is scanned if it has a line or a step there, or had one among the data. A
    saved one always is: its table is quick, and may hold a line in its derivatives alone.
    """
    function, values = fit.function, np.array(list(fit.values.values()))
    if not isinstance(function, UserModel | Tabulated):
        return fit
    accuracy = Accuracy.of_flux(sampled(lambda energy: function(energy, values), nodes), nodes)
    is_scanned = isinstance(function, Tabulated) or function.has_features or accuracy.has_features
    error = accuracy.scanned_error if is_scanned else accuracy.plain_error
    announce(integration_warnings(f"model {fit.model}", error))
    if not is_scanned:
        return fit
    scanning = function.scanning()
    if not np.isfinite(scanning(nodes.ravel(), values)).all():
        raise AnalysisError(f"in that range the model {fit.model} {NOT_INTEGRABLE}")
    return replace(fit, function=scanning)


def integrable(fit: ForwardFit, dnde: Function) -> Function:
    """Mark a dN/dE that is made of a fit's as one to scan, if the model is a user's."""
    return dnde if isinstance(fit.function, BuiltIn) else Scanned(dnde, f"model {fit.model}")


def observed_dnde(fit: ForwardFit) -> Function:
    """Return the dN/dE that arrives, in the form in which it can be integrated."""
    return integrable(fit, partial(fit.dnde, observed=True))


def with_errors(fit: ForwardFit, energy: Array, observed: bool) -> tuple[Array, Array, Array]:
    """Return dN/dE, its derivatives by all that it depends on, and the covariance of those."""
    dnde, gradient = fit._evaluate(energy, observed)
    if not (observed and fit.absorption and fit.depth_errors):
        return dnde, gradient, fit.covariance
    of_depth = fit.depth_errors.of_log(fit.absorption, energy) * dnde
    return dnde, np.vstack([gradient, of_depth]), fit.depth_errors.covariance


def without_code(fit: ForwardFit) -> ForwardFit:
    """Return a fit that is data alone: without Minuit, and with a user's function as a table."""
    function = fit.function
    if not isinstance(function, BuiltIn | Tabulated):
        low, high = fit.energy_range
        energy = np.geomspace(low / _TABLE_REACH, high * _TABLE_REACH, _TABLE_POINTS)
        values = np.array(list(fit.values.values()))
        if isinstance(function, UserModel) and function.has_features:
            traced = feature_energies(partial(function, values=values), energy[0], energy[-1])
            energy = np.union1d(energy, traced)
        dnde = np.nan_to_num(function(energy, values), posinf=0)
        of_log = divide(function.gradient(energy, values, dnde), dnde)
        function = Tabulated(fit.model, energy, dnde, of_log)
        fit = replace(fit, deferred=partial(refuse, CODE_IS_NOT_SAVED))
    return replace(fit, function=function, minuit=None)


def mc_inflation(fit: ForwardFit, other: ForwardFit) -> float:
    """Return the factor by which the MC's noise widens a difference of two models' `stat`.

    One more parameter lowers −2 ln L by (its value / its error)², with the error from the counts.
    If the MC's error is ρ times that, the fall by chance is 1 + ρ² times a chi². Where the models
    differ in several parameters, the largest ρ counts.
    """
    ratios = (
        ratio
        for own, rival in ((fit, other), (other, fit))
        for name, ratio in own._mc_ratios.items()
        if name not in rival._mc_ratios
    )
    return 1 + max(ratios, default=0.0) ** 2


def gain_over(other: ForwardFit, fit: ForwardFit) -> float:
    """Return by how much `fit` lowers the other's −2 ln L, allowing for the MC's errors."""
    return (other.stat - fit.stat) / mc_inflation(fit, other)


def misfit_warning(fit: ForwardFit) -> tuple[str, ...]:
    """Say so if the model does not describe the data."""
    judged = fit.goodness or Goodness(fit.stat, fit.ndf)
    if judged.chi2 < judged.ndf + 2 or fit.probability >= _MISFIT_PROBABILITY:
        return ()
    return (
        f"{fit.model} does not describe the data: {judged.chi2:.1f} for {judged.ndf:.0f} degrees "
        "of freedom. Try another model, and check the response.",
    )
