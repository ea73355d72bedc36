"""An observation with the user's settings applied, and the smooth fits that its results share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, centres, spans
from magic_unfold.core.caps import MAX_UNFOLDED_BINS, require_at_most
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.likelihood.levels import fitted_levels, refitted, summed_at
from magic_unfold.likelihood.likelihood import Likelihood, Point
from magic_unfold.likelihood.limits import checked_confidence
from magic_unfold.likelihood.shape import SmoothFit, Start, fit_parabola, information_shares
from magic_unfold.likelihood.sources import LogLinear
from magic_unfold.models.absorption import Absorption, absorption_from
from magic_unfold.models.integrals import Function
from magic_unfold.observation import binning
from magic_unfold.observation.checks.mc_reach import FEWEST_MC_EVENTS
from magic_unfold.observation.combine import require_observation, with_parts
from magic_unfold.observation.expected import is_expected
from magic_unfold.observation.few_counts import for_likelihood
from magic_unfold.observation.nuisance import (
    BACKGROUND,
    OF_BACKGROUND,
    USUAL_BACKGROUND_ERROR,
    Nuisances,
)
from magic_unfold.observation.observation import Observation, annotated
from magic_unfold.observation.selection import rebin, with_bins_asked_for
from magic_unfold.observation.sums import add_up
from magic_unfold.settings.analysis import Settings
from magic_unfold.sky.checks import checked
from magic_unfold.variability.decision import Levels, RoughSpectra, calibrations_of, find_levels
from magic_unfold.variability.stacking import as_stack, require_stackable, tier_sums, with_sums

T = TypeVar("T")

STATISTICS = ("pooled", "poisson", "chi2")
_NOTICEABLE_BIAS = 0.7  # sigma; two sound ways to bin the same counts differ by less
_NOTICEABLE_SHIFT = 0.5  # errors
BACKGROUND_WARNING = (
    "A 1% mismatch between ON and OFF, which is usual, would move the flux by more than half its "
    "error. To include it, set nuisance background = 0.01 (--nuisance background=0.01)."
)
_STRAINED = 3.5  # widths; chance takes one of some nuisance parameters so far in 1 of 1000 fits
_MANY_RUNS = 50  # from which the runs are compared under the spectrum of their sum
_LEAST_SIGNAL = 3.0  # events; a bin that expects fewer hardly moves a result, whatever its MC
_NOTICEABLE_VARIANCE = 0.1  # an MC variance below this share of the data's changes no error


@dataclass
class Cache:
    """What an analysis has computed, and may hand on to another of the same counts.

    A copy made by `dataclasses.replace` starts with an empty one, so nothing stale is ever used.
    """

    dataset: Dataset | None = None
    start: Start | None = None
    rough_parabola: SmoothFit | None = None
    shared: dict[Hashable, Any] = field(default_factory=dict)

    def take_fits(self, other: "Cache") -> None:
        """Take over the terms and the first fits of an analysis that differs in none of them."""
        self.dataset, self.start = other.dataset, other.start
        self.rough_parabola = other.rough_parabola


@dataclass(frozen=True, eq=False)
class Analysis:
    """What every fit and unfolding of one observation starts from, computed on first use.

    Attributes
    ----------
    observation : Observation
        In the user's range and bins of estimated energy. An excess has its counts back, or wider
        bins: see `for_likelihood`. The runs of a source that varies have their levels.
    selected, uncut : Observation
        Before these last steps, and before the cut.
    statistic : str
        That of the forward fit. Under ``chi2`` everything else is pooled.
    true_edges : ndarray or None
        The true bins that were asked for, GeV. The fine grid has these edges.
    levels : Levels
        Of the runs that were given.
    assumed : callable or None
        The dN/dE whose shape the upper limit of each true bin assumes, if the user gave one.
    """

    observation: Observation
    selected: Observation
    uncut: Observation
    settings: Settings
    statistic: str
    nuisances: Nuisances
    absorption: Absorption | None
    true_edges: Array | None
    levels: Levels
    assumed: Function | None = None
    cache: Cache = field(default_factory=Cache, init=False, repr=False)

    @classmethod
    def of(
        cls,
        observation: Observation,
        settings: Settings,
        *,
        compare_runs: bool = True,
        check_sky: bool = True,
    ) -> Self:
        """Check the settings against the observation, and apply them.

        Unless told to `compare_runs`, it takes the source as steady, or with the levels it has.
        `check_sky` is off for a step of a larger analysis, which has tested the sky already.
        """
        absorption = absorption_from(settings.redshift, settings.ebl, settings.attenuation)
        observation = with_bins_asked_for(observation, settings.est_range)
        uncut = Analysis.stack_of(observation, settings) if settings.stack else observation
        selected = rebin(uncut, settings.est_edges, settings.est_range)
        selected = checked(selected) if check_sky else selected
        ready, places = for_likelihood(selected)
        nuisances = Nuisances.of(settings.nuisance, (run.instrument for run in uncut.runs))
        _require_counts(uncut, nuisances, settings)
        _check_limit_settings(settings)
        edges = settings.true_edges
        edges = None if edges is None else _checked_edges(edges, selected)
        statistic = _statistic(ready, settings.statistic)
        one = Levels.steady(len(places))
        steady = cls(ready, selected, uncut, settings, statistic, nuisances, absorption, edges, one)
        return steady._levelled(places) if compare_runs else steady

    @staticmethod
    def stack_of(observation: Observation, settings: Settings) -> Observation:
        """Add the runs up into one, with the levels that their joint analysis finds."""
        require_stackable(require_observation(observation))
        if not observation.parts:
            return observation
        levels = Levels.steady(len(observation.runs))
        if observation.usable.any():
            joint = settings.replace(stack=None, statistic=None, individual=None)
            levels = Analysis.of(observation, joint, check_sky=False).levels
        # The sky is tested first, since a sum with binned runs has no histograms of events.
        return as_stack(checked(observation), levels, settings.variable)

    def _levelled(self, places: Array) -> Self:
        """Compare the runs, of which those at `places` hold the runs that were given."""
        runs, variable = self.observation.runs, self.settings.variable
        levels = self.levels
        calibrations = calibrations_of(runs, self.nuisances)
        if any(len(each) > 1 for each in calibrations) or (variable and len(calibrations) > 1):
            is_allowed = self.is_pooled or bool(variable)
            levels = find_levels(runs, self.nuisances, self._rough_spectra(), variable, is_allowed)
        of_given = with_sums(levels.take(places), self.uncut.runs, len(runs), variable)
        new = [each for each in of_given.warnings if each not in self.observation.warnings]
        observation = annotated(self.observation, *new) if new else self.observation
        analysis = replace(self, observation=observation, levels=of_given)
        if not levels.are_free:  # what was computed still holds
            analysis.cache.take_fits(self.cache)
            return analysis
        sums = tier_sums(runs, levels, keep_runs=self.settings.individual or not self.is_pooled)

        def fit(tiers: Observation) -> tuple[Dataset, Point]:
            first = replace(analysis, observation=tiers)
            return first.dataset, first.parabola_fit.point

        observation, of_given = refitted(with_parts(observation, sums), of_given, fit)
        return replace(analysis, observation=observation, levels=of_given)

    def _rough_spectra(self) -> RoughSpectra:
        # Any rough spectrum will do. That of few runs is needed later, but many are slow to pool.
        rough = self
        if len(self.observation.runs) > _MANY_RUNS:
            total = replace(self.observation, parts=())
            rough = replace(self, observation=total, statistic="pooled")
        typical = np.exp(rough.start.log_photons)
        return RoughSpectra(rough.dataset.edges, rough.rough_parabola.photons, typical)

    @property
    def with_levels(self) -> Observation:
        """`selected`, or the runs with their levels if the source varies: for another analysis."""
        return self.observation if self.levels.are_free else self.selected

    @property
    def level_fit(self) -> SmoothFit:
        """The fit that gives the levels to what does not fit them itself."""
        return self.parabola_fit

    def run_levels(self, point: Point | None = None) -> Array:
        """Return each given run's flux over the mean, as fitted at a point or by `level_fit`."""
        if not self.dataset.levels.widths:
            return self.levels.of_runs
        return fitted_levels(self.levels, self.dataset, point or self.level_fit.point)

    def summed(self, est_edges: Array | None) -> Observation:
        """Add the runs up for a chi². The levels' errors enter the covariance of the excess."""
        if not self.dataset.levels.widths:
            return add_up(self.observation.runs, est_edges)
        return summed_at(self.observation, self.dataset, self.level_fit.point, est_edges)

    def assuming(self, dnde: Function) -> Self:
        """Return the same analysis, with limits for a spectrum of that shape."""
        other = replace(self, assumed=dnde)
        other.cache.take_fits(self.cache)
        return other

    def repeated(self, observation: Observation, true_edges: Array | None = None) -> Self:
        """Return the same analysis of other counts or another response: a toy, a shift, a run."""
        return replace(
            self,
            observation=observation,
            selected=observation,
            uncut=observation,
            true_edges=true_edges,
        )

    @property
    def is_pooled(self) -> bool:
        """Whether sparse counts are pooled."""
        return self.statistic != "poisson"

    def shared(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``make(self, *arguments)``, made once for all who ask for it."""
        key = (make, *arguments)
        if key not in self.cache.shared:
            self.cache.shared[key] = make(self, *arguments)
        return self.cache.shared[key]

    @property
    def dataset(self) -> Dataset:
        """The data's terms of the likelihood."""
        if self.cache.dataset is None:
            statistic = "pooled" if self.is_pooled else "poisson"
            self.cache.dataset = Dataset(
                self.observation, self.true_edges, statistic, self.nuisances
            )
        return self.cache.dataset

    @property
    def start(self) -> Start:
        """The starting power law."""
        if self.cache.start is None:
            self.cache.start = Start.of(self.dataset, self.absorption)
        return self.cache.start

    @property
    def rough_parabola(self) -> SmoothFit:
        """A log-parabola within one sigma of the best, which is enough to compare runs."""
        if self.cache.rough_parabola is None:
            self.cache.rough_parabola = fit_parabola(self.start, self.dataset, tolerance=1.0)
        return self.cache.rough_parabola

    @cached_property
    def parabola_fit(self) -> SmoothFit:
        """A log-parabola, fitted to the counts. It goes on from the rough one, if that is made."""
        return fit_parabola(self.start, self.dataset, self.cache.rough_parabola)

    @property
    def parabola(self) -> Array:
        """The photons in the fine bins of that log-parabola."""
        return self.parabola_fit.photons

    @property
    def pivot(self) -> float:
        """The true energy in GeV around which the fitted log-parabola is best measured."""
        shares = information_shares(self.dataset, self.parabola)
        return float(np.exp(shares @ np.log(centres(self.dataset.edges))))

    @cached_property
    def measured(self) -> binning.MeasuredBins:
        """The measured bins, and which are significant."""
        counts = binning.Counts.observed(self.observation)
        return binning.measured_bins(self.observation, counts, join=self.settings.est_edges is None)

    @property
    def range_is_given(self) -> bool:
        """Whether the user has said which measured bins to use."""
        return self.settings.est_range is not None or self.settings.est_edges is not None

    def chi2_edges(self) -> Array:
        """Return the measured bins of the paper's chi², GeV."""
        if self.settings.est_edges is not None:
            return self.measured.edges
        wanted = self.measured.edges if self.range_is_given else self.measured.over(self.true_edges)
        return binning.well_filled(
            self.observation, wanted, binning.Counts.observed(self.observation)
        )

    def warnings(self, photons: Array) -> list[str]:
        """Return the warnings about the response, for a spectrum on the fine grid."""
        observation = self.observation
        sentences = list(observation.warnings)
        if self.absorption:
            usable = centres(observation.est_edges)[observation.usable]
            sentences += self.absorption.warnings(usable[0], usable[-1])
        signal, events = self.dataset.mc_events(observation, photons)
        variance = np.maximum(observation.covariance.diagonal(), 1)
        noticeable = signal**2 > _NOTICEABLE_VARIANCE * events * variance
        noticeable &= signal > _LEAST_SIGNAL
        if (few := noticeable & (events < FEWEST_MC_EVENTS)).any():
            sentences.append(
                f"Fewer than {FEWEST_MC_EVENTS} MC events drive the measured bins from "
                f"{spans(observation.est_edges, few)}. Look at the MC errors, or use more MC."
            )
        return sentences if self.is_pooled else sentences + self._bias_warnings(photons)

    def strain_warnings(self, point: Point) -> list[str]:
        """Name the nuisance parameters that a fit has taken far beyond their widths."""
        widths, given = self.dataset.uncertainties, {*self.settings.fixed, *self.settings.priors}
        names = (x for x in point.likelihood.nuisance if x in widths and x not in given)
        return [
            f"{name} is fitted to {point[name]:+.2g}, which is {pull:.1f} times its width, and "
            "moves the flux. It may stand in for a wrong model, redshift or response: check those."
            for name in names
            if (pull := abs(point[name]) / widths[name]) > _STRAINED
        ]

    def minds_background(self, shifts: Array, errors: Array, is_limit: bool = False) -> Array:
        """Mark the results that a usual error of the background would move noticeably.

        The whole background would move them by `shifts`. None is marked if the user has seen to it.
        """
        given = [*self.dataset.widths, *([] if is_limit else self.settings.systematics)]
        is_seen_to = any(name.startswith(BACKGROUND) for name in given) or self.uncut.on is None
        is_seen_to |= is_expected(self.uncut)  # a forecast has no mismatch, and notes that
        is_seen_to |= is_limit and self.settings.limit_floor >= USUAL_BACKGROUND_ERROR
        is_moved = abs(shifts) * USUAL_BACKGROUND_ERROR > _NOTICEABLE_SHIFT * errors
        return is_moved & (not is_seen_to)

    def limited_by_background(self, point: Point, gain: Array, errors: Array) -> Array:
        """Apply `minds_background` to results that depend on the rows' excess as `gain` says."""
        return self.minds_background(gain @ self.dataset.background(point), errors)

    def _bias_warnings(self, photons: Array) -> list[str]:
        """Say so if pooling would move the normalisation or the slope of a spectrum.

        A change Δs of their score moves them by √(Δsᵀ I⁻¹ Δs) sigma, for the information I.
        """
        x = self.start.decades
        source = LogLinear(np.array([x**0, x]).T, np.log(photons + 1e-300))
        datasets = (Dataset(self.observation, self.dataset.edges, x) for x in ("poisson", "pooled"))
        plain, pooled = (
            Likelihood(source, each.row_terms).at_start(np.zeros(2)) for each in datasets
        )
        change = pooled.score - plain.score
        shift = np.sqrt(change @ np.linalg.pinv(pooled.information) @ change)
        if not shift > _NOTICEABLE_BIAS:
            return []
        return [
            "The poisson statistic is biased here, because many bins hold few OFF counts: pooling "
            f"them moves the spectrum by about {shift:.1f} sigma. Use the default statistic, "
            "pooled, unless you are reproducing a published fit."
        ]


def _require_counts(observation: Observation, nuisances: Nuisances, settings: Settings) -> None:
    """Refuse to vary the background of an excess: what may be recovered of it is too rough."""
    for run in observation.runs:
        if run.on is None:
            kinds = {each.kind for each in nuisances.of_run(run.instrument, run.nuisance)}
            if kinds.union(settings.systematics).intersection(OF_BACKGROUND):
                raise UnfoldError(
                    "a background systematic or nuisance needs ON and OFF counts, not an excess. "
                    "Give the counts, or put the background's error into the excess's covariance."
                )


def _check_limit_settings(settings: Settings) -> None:
    checked_confidence(settings.confidence)
    if not 0 <= settings.limit_floor < 1:
        raise UnfoldError(
            f"limit_floor must be a fraction, such as 0.03 for 3%, not {settings.limit_floor}."
        )


def _statistic(observation: Observation, given: str | None) -> str:
    has_counts = any(run.on is not None for run in observation.runs)
    name = one_of("statistic", given or ("pooled" if has_counts else "chi2"), STATISTICS)
    if name != "chi2" and not has_counts:
        raise UnfoldError(f"the {name} statistic needs ON and OFF counts. For an excess use chi2.")
    return name


def _checked_edges(true_edges: Any, observation: Observation) -> Array:
    edges = units.energy_edges(true_edges, "true_edges")
    require_at_most(len(edges) - 1, MAX_UNFOLDED_BINS, "true bins", "Use wider bins.")
    grid, exposed = observation.true_edges, observation.exposure[observation.usable].any(axis=0)
    low, high = grid[:-1][exposed][0], grid[1:][exposed][-1]
    if edges[-1] <= low or edges[0] >= high or edges[0] < low / 1e3 or edges[-1] > high * 1e3:
        raise UnfoldError(
            f"true_edges run from {edges[0]:g} to {edges[-1]:g} GeV, but the response only from "
            f"{low:g} to {high:g} GeV. A plain number is GeV."
        )
    if not units.has_unit(true_edges) and low > 1:
        units.refuse_tev_for_gev(edges, "true_edges", "Convert them, or give them with a unit.")
    if np.diff(np.log(edges)).min() < 1e-3:
        raise UnfoldError("true_edges has a bin narrower than 0.1% of its energy. Widen it.")
    return edges
