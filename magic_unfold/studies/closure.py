"""Closure tests: observe a known spectrum many times as the user did, and unfold each time."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_count, divide
from magic_unfold.core.caps import MAX_TOYS, require_at_most
from magic_unfold.core.errors import AnalysisError, announce
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.parallel.workers import open_workers
from magic_unfold.core.results.display import Displayed
from magic_unfold.core.warning_codes import prefixed
from magic_unfold.likelihood.dataset import floored_covariance
from magic_unfold.models.integrals import mean_flux, photons
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.expected import drawn, with_smooth_background
from magic_unfold.observation.observation import Observation, without_histograms
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.signatures import public
from magic_unfold.studies import compare
from magic_unfold.studies.assumed_shape import Shape
from magic_unfold.studies.integral_flux import detection
from magic_unfold.studies.points import observed_function
from magic_unfold.studies.quoted_fit import ModelFits, quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.methods import METHODS
from magic_unfold.unfolding.unfold import checked_method, unfold_analysis

_TOYS_A_JOB = 10
_UNUSED_SPECTRUM = (
    "spectrum is not used: it shapes only limits and the integral flux, which a closure test does "
    "not measure. To choose the spectrum that is simulated, give truth."
)


@dataclass(frozen=True, eq=False)
class Figures:
    """How one method did in each bin. NaN where it never determined the bin.

    Attributes
    ----------
    edges : ndarray
        GeV.
    truth : ndarray
        The mean true dN/dE in each bin, TeV⁻¹ cm⁻² s⁻¹.
    bias : ndarray
        The mean flux over the truth, less one.
    pull_mean, pull_width : ndarray
        Of (flux − truth) / error, with the error on the side of the truth.
    coverage : ndarray
        How often the 68.3% interval held the truth.
    failed : int
        Toys without a result. They are left out of the rest.
    """

    edges: Array
    truth: Array
    bias: Array
    pull_mean: Array
    pull_width: Array
    coverage: Array
    failed: int


@dataclass(frozen=True, eq=False, repr=False)
class Closure(Displayed):
    """The result of a closure test.

    Attributes
    ----------
    methods : mapping of Figures
    toys, seed : int
    name : str
    warnings : tuple of str
    truth : str
        The spectrum that was simulated, in words.
    """

    methods: Mapping[str, Figures]
    toys: int
    seed: int
    name: str
    warnings: tuple[str, ...]
    truth: str = ""


@public(Settings, is_open=True)
def closure(
    observation: Observation,
    truth: Any = None,
    *,
    toys: int = 200,
    seed: int = 0,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Closure:
    """Measure bias, pulls and coverage by simulating an observation many times.

    Each toy has the observation's own response, and a background that is a smooth curve through
    its OFF counts. Any nuisance parameters are drawn anew for each. A source that varies has the
    measured levels in every toy, and they are fitted again.

    Parameters
    ----------
    observation : Observation
    truth : ForwardFit, Result or callable, optional
        A fit, the one that a result quotes, or the observed dN/dE in TeV⁻¹ cm⁻² s⁻¹ as a function
        of energy in GeV. By default the fit of the model that the settings name, or else of the
        recommended one.
    toys : int
    seed : int
        The result depends on it, and not on the number of workers.
    workers : int, optional
        Processes. By default one for each core.
    progress : bool, optional
        Show a progress bar. By default only in a terminal.
    **settings
        Those of `compare`, which are listed below. ``spectrum`` has no effect, and is warned of:
        it shapes only limits and the integral flux, which are not tested.

    Returns
    -------
    Closure

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> test = mu.closure(observation, toys=4, methods=[], workers=1)  # take 200 for a real test
    >>> coverage = test.methods["likelihood"].coverage
    """
    chosen = Settings.of(settings)
    toys, seed = as_count(toys, "toys", 2), as_count(seed, "seed", 0)
    require_at_most(toys, MAX_TOYS, "toys", "A thousand measure a coverage to 0.015.")
    with single_threaded():
        analysis, warnings = SplineAnalysis.of(observation, chosen), []
        if truth is None:
            fits = ModelFits(analysis, detection(analysis))
            truth = quoted_fit(fits).best_available
            if truth is None:
                raise AnalysisError(fits.failure)
            warnings = [
                prefixed("forward", x)
                for x in truth.warnings
                if x not in analysis.selected.warnings
            ]
        elif isinstance(truth, Result):
            truth = quoted_fit(truth).best_available
        dnde = observed_function(truth, "truth")
        on_grid = photons(dnde, analysis.dataset.edges)
        edges = {name: METHODS[name].true_edges(analysis) for name in compare.method_list(chosen)}
    truths = {name: mean_flux(dnde, own) for name, own in edges.items()}
    # The copy leaves the cached fits behind, so that they do not travel to the workers.
    job = partial(_run_toys, replace(analysis), on_grid, edges, truths, seed)
    batches = [
        range(first, min(first + _TOYS_A_JOB, toys)) for first in range(0, toys, _TOYS_A_JOB)
    ]
    with open_workers(workers, progress=progress) as pool:
        outcomes = [toy for batch in pool.map(job, batches, "toys") for toy in batch]
    figures = {}
    for name, own in edges.items():
        points = [toy[name] for toy in outcomes if name in toy]
        if len(points) < toys:
            warnings.append(f"{name} gave no result in {toys - len(points)} of {toys} toys.")
        if points:
            figures[name] = _figures(own, truths[name], np.array(points), toys)
    if chosen.spectrum is not None:
        warnings.append(_UNUSED_SPECTRUM)
    said = (*analysis.selected.warnings, *warnings)
    announce(said, known=observation.warnings)
    return Closure(figures, toys, seed, observation.name, said, Shape.of(truth).label)


def _toys(
    analysis: SplineAnalysis, truth: Array, generators: Iterable[np.random.Generator]
) -> Iterator[Observation]:
    """Observe photons on the fine grid, with every nuisance parameter drawn from its prior."""
    dataset = analysis.dataset
    runs = with_smooth_background([*map(without_histograms, analysis.observation.runs)])
    signals: list[Array] = []
    for rng in generators:
        if dataset.uncertainties or not signals:
            widths = [dataset.uncertainties.get(name, 0.0) for name in dataset.widths]
            point = dataset.fixed(truth, rng.normal(0, widths))
            signals = [dataset.expected_excess(run, point)[0] for run in runs]
        parts = [_draw(run, signal, rng) for run, signal in zip(runs, signals, strict=True)]
        yield with_parts(analysis.observation, parts)


def _draw(part: Observation, signal: Array, rng: np.random.Generator) -> Observation:
    """Draw ON and OFF counts, or for a run without them an excess ~ N(signal, K)."""
    if part.on is not None:
        return drawn(part, signal, rng)
    excess = signal.copy()
    root = np.linalg.cholesky(floored_covariance(part))
    excess[part.usable] += root @ rng.standard_normal(len(root))
    return replace(part, excess=excess)


def _run_toys(
    analysis: SplineAnalysis,
    on_grid: Array,
    edges: Mapping[str, Array],
    truths: Mapping[str, Array],
    seed: int,
    numbers: range,
) -> list[dict[str, Array]]:
    """Return for each toy and method the rows flux, low, high and determined.

    The truth is given as photons `on_grid`, and as the mean flux in each method's bins.
    """
    outcomes, plain = [], analysis.settings.replace(systematics=None)
    settings = {name: compare.settings_for(name, plain) for name in edges}
    with single_threaded():
        for toy in _toys(analysis, on_grid, [np.random.default_rng([seed, n]) for n in numbers]):
            in_bins: dict[bytes, SplineAnalysis] = {}
            outcome = {}
            for name, own in edges.items():
                if own.tobytes() not in in_bins:
                    in_bins[own.tobytes()] = analysis.repeated(toy, own)
                with suppress(AnalysisError, np.linalg.LinAlgError):
                    outcome[name] = _points(in_bins[own.tobytes()], settings[name], truths[name])
            outcomes.append(outcome)
    return outcomes


def _points(analysis: SplineAnalysis, settings: Settings, truth: Array) -> Array:
    """Unfold as for the user, but leave out what the figures do not need."""
    method = checked_method(settings)
    if method.points is None or settings.individual:
        s = unfold_analysis(analysis, settings)
        return np.array([s.flux, s.flux_low, s.flux_high, s.determined])
    points = np.array(method.points(analysis, method.bins(analysis), settings, truth))
    if not np.isfinite(points[:2]).all():  # a bin without exposure has no upper end
        raise AnalysisError(f"{settings.method} gave no finite result.")
    return points


def _figures(edges: Array, truth: Array, points: Array, toys: int) -> Figures:
    """Average the `points`, [toy, row of `_points`, bin], over the toys that determine each bin."""
    flux, low, high, determined = points.transpose(1, 0, 2)

    def mean(values: Array) -> Array:
        return divide(np.where(determined > 0, values, 0).sum(0), determined.sum(0), np.nan)

    is_above = flux > truth  # only the end on the side of the truth is read
    pull = divide(flux - truth, np.where(is_above, flux - low, high - flux))
    return Figures(
        edges,
        truth,
        bias=divide(mean(flux), truth, np.nan) - 1,
        pull_mean=mean(pull),
        pull_width=np.sqrt(mean((pull - mean(pull)) ** 2)),
        coverage=mean(np.where(is_above, low <= truth, truth <= high)),
        failed=toys - len(points),
    )
