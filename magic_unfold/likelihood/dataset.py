"""The usable bins of an observation's runs as terms of a likelihood, on one fine true grid."""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import TypeVar

import numpy as np

from magic_unfold.core.arrays import Array, divide, membership, merge_edges, resample, subdivide
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.statistics import add_counts
from magic_unfold.likelihood.counts.pooling import Cells, Pooling, pool
from magic_unfold.likelihood.counts.statistic import Gaussian, OnOff, Pooled
from magic_unfold.likelihood.level_factors import LevelFactors
from magic_unfold.likelihood.likelihood import Likelihood, Point
from magic_unfold.likelihood.nuisance.effects import LEAST_FACTOR, Effects
from magic_unfold.likelihood.sources import LogLinear
from magic_unfold.likelihood.terms import Constraint, CountsTerm, DataTerm, Measured, OutsideTerm
from magic_unfold.observation.mc.errors import mc_groups, propagated
from magic_unfold.observation.nuisance import Nuisance, Nuisances, is_level, level_of
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up

T = TypeVar("T")

_NONE = Nuisances()
WIDEST_FINE_BIN = 0.05  # decades; a spectrum is smooth across such a bin


def floored_covariance(observation: Observation) -> Array:
    """Return K of the usable bins, giving empty ones the variance of one event."""
    k = observation.covariance[np.ix_(observation.usable, observation.usable)]
    variances = k.diagonal()
    # The weight of one event in an excess is not known; the least variance seen stands in.
    floor = 1.0 if observation.on is not None else min(variances[variances > 0], default=1.0)
    return k + np.diag(np.maximum(floor - variances, 0))


class Data:
    """Terms of data, with their rows one after another, and `outside` measurements beside them.

    Attributes
    ----------
    widths, uncertainties : mapping of float
        The priors of the parameters that the terms bring; and the same without any levels.
    lowest : ndarray
        The least value of each of these parameters.
    """

    def __init__(self, terms: Sequence[DataTerm], outside: Sequence[OutsideTerm] = ()) -> None:
        self.row_terms, self.outside_rows = tuple(terms), sum(term.rows for term in outside)
        self.widths = {k: x for t in terms if t.effects for k, x in t.effects.widths.items()}
        priors = [Constraint(dict.fromkeys(self.widths, 0.0), self.widths)] if self.widths else []
        self.uncertainties = {name: x for name, x in self.widths.items() if not is_level(name)}
        self.lowest = np.array([-np.inf if is_level(x) else LEAST_FACTOR - 1 for x in self.widths])
        self.terms: tuple[Measured, ...] = (*terms, *priors, *outside)
        statistics = [term.statistic for term in terms]
        self.matrix = terms[0].matrix if len(terms) == 1 else np.vstack([t.matrix for t in terms])
        self.excess = np.concatenate([each.excess for each in statistics])
        self.rough_variance = np.concatenate([each.rough_variance for each in statistics])
        self.filled_rows = sum(each.filled_rows for each in statistics)
        self.is_poisson = not any(isinstance(each, Gaussian) for each in statistics)

    @cached_property
    def gram(self) -> Array:
        """The square of `matrix`."""
        return self.matrix.T @ self.matrix

    def rough_scale(self, photons: Array) -> float:
        """Return the factor that takes photons to the excess, or to its error if there is none.

        For their signal μ that is the larger of Σ (μ Y / σ²) / Σ (μ² / σ²) and 1 / √Σ (μ² / σ²).
        """
        signal = self.matrix @ photons
        weight = signal / self.rough_variance
        return max(weight @ self.excess, np.sqrt(weight @ signal)) / (weight @ signal)

    def fixed(self, photons: Array, nuisance: Array | float = 0.0) -> Point:
        """Return the likelihood for some photons, with the nuisance parameters as its only ones."""
        source = LogLinear(np.zeros((len(photons), 0)), np.log(photons + 1e-300))
        return Likelihood(source, self.terms).at(np.zeros(len(self.widths)) + nuisance)

    def stat(self, point: Point) -> float:
        """Return the data's share of −2 ln L."""
        return float(sum(point.share(term)[0] for term in self.terms))

    def background(self, point: Point) -> Array:
        """Return the background in each row's ON counts; zero where it is not known."""
        states = (point.share(term)[1] for term in self.row_terms)
        return np.concatenate([each.match.background + 0 * each.signal for each in states])

    def sensitivity(self, point: Point) -> Array:
        """Return the derivative of the score by the rows' excess, [parameter, row]."""
        return np.hstack([term.sensitivity(point) for term in self.row_terms])

    def score_covariance(self, point: Point) -> Array:
        """Return how the score scatters with the data. For a likelihood: their information."""
        return reduce(np.add, (term.score_covariance(point) for term in self.terms))


@dataclass(frozen=True, eq=False)
class _Placed:
    """Where the usable bins of a run stand among the rows."""

    run: Observation
    rows: Array
    whitening: Array | None = None


class Dataset(Data):
    """An observation as data: a term for the counts of each instrument, and one for excesses.

    `statistic` is ``pooled`` or ``poisson`` for the runs that have ON and OFF counts, or ``chi2``
    to take all as excesses.

    Attributes
    ----------
    edges : ndarray
        The fine true grid, GeV. It covers the exposure, and has every one of `extra_edges`.
    exposure : ndarray
        In each fine bin, summed over the usable measured bins, m² s.
    """

    def __init__(
        self,
        observation: Observation,
        extra_edges: Array | None,
        statistic: str,
        nuisances: Nuisances = _NONE,
    ) -> None:
        runs = [run for run in observation.runs if run.usable.any()]
        grids = [_exposed_edges(alike) for alike in _grouped(runs, _true_grid).values()]
        edges = merge_edges(*grids) if extra_edges is None else merge_edges(extra_edges, *grids)
        self.edges = subdivide(edges, WIDEST_FINE_BIN)
        self.exposure = np.zeros(len(self.edges) - 1)
        self._placed: list[_Placed] = []
        self._rows = 0
        counted = [run for run in runs if run.on is not None and statistic != "chi2"]
        others = [run for run in runs if run.on is None or statistic == "chi2"]
        self._est_edges, self._nuisances = observation.est_edges, nuisances
        self.levels = LevelFactors(observation.runs)
        instruments = _grouped(counted, self._calibration).values()
        terms: list[DataTerm] = [self._counts(own, statistic == "pooled") for own in instruments]
        super().__init__([*terms, *map(self._excesses, _grouped(others, self._applying).values())])

    def _applying(self, run: Observation) -> tuple[Nuisance, ...]:
        return self._nuisances.of_run(run.instrument, run.nuisance)

    def _calibration(self, run: Observation) -> tuple[str, tuple[Nuisance, ...]]:
        return run.instrument, self._applying(run)

    def _tiers(self, runs: Sequence[Observation]) -> Array:
        return np.array([self.levels.number(run.nuisance) for run in runs])

    def _effects(
        self, run: Observation, energies: Array, tiers: Array, known: Container[str] | None = None
    ) -> Effects | None:
        """Return how the parameters of a run, and of its like, act on rows at some energies."""
        levels = (self.levels, tiers) if self.levels.widths else None
        if not ((applying := self._applying(run)) or levels):
            return None
        bins = np.searchsorted(self._est_edges, energies) - 1
        return Effects(applying, self.edges, bins, known, levels, self._nuisances.scale_power)

    def _counts(self, runs: Sequence[Observation], pooled: bool) -> CountsTerm:
        """Return the term of some like runs. A row adds up its cells' counts and exposures."""
        cells, tiers = Cells.of(runs), self._tiers(runs)
        pooling = pool(runs, cells, tiers) if pooled else Pooling.none(cells)
        on, off, alpha = add_counts(pooling.row, cells.on, cells.off, cells.alpha)
        ends = np.bincount(cells.run).cumsum().tolist()
        rows = [pooling.row[first:last] for first, last in pairwise([0, *ends])]
        placed = [_Placed(run, self._rows + own) for run, own in zip(runs, rows, strict=True)]
        matrix = np.zeros((len(on), len(self.exposure)))
        for alike in _grouped(placed, lambda each: _true_grid(each.run)).values():
            used = np.bincount(np.concatenate([each.rows for each in alike])).nonzero()[0]
            summed = np.zeros((len(used), alike[0].run.exposure.shape[1]))
            for each in alike:
                _add_rows(summed, used.searchsorted(each.rows), each.run.exposure[each.run.usable])
            matrix[used - self._rows] += self.on_fine_grid(alike[0].run, summed)
        self._placed += placed
        self._rows += len(on)
        self.exposure += matrix.sum(axis=0)
        statistic = (
            OnOff(on, off, alpha)
            if pooling.norm.max() < 0
            else Pooled(on, off, alpha, pooling.norm, pooling.share)
        )
        cell = np.zeros(len(on), int)  # one of each row
        cell[pooling.row] = np.arange(len(pooling.row))
        energies = (cells.low + cells.high)[cell] / 2
        effects = self._effects(runs[0], energies, tiers[cells.run[cell]])
        return CountsTerm(statistic, matrix, off, cells.bins[cell], effects)

    def _excesses(self, runs: Sequence[Observation]) -> DataTerm:
        """Return χ² = |C⁻¹ Y − C⁻¹ exposure · photons|², with K = C Cᵀ for each run."""
        whitened, matrices = [], []
        for run in runs:
            whitening = np.linalg.inv(np.linalg.cholesky(floored_covariance(run)))
            exposure = self.on_fine_grid(run, run.exposure[run.usable])
            self._placed.append(_Placed(run, self._rows + np.arange(len(exposure)), whitening))
            self._rows += len(exposure)
            self.exposure += exposure.sum(axis=0)
            whitened.append(whitening @ run.excess[run.usable])
            matrices.append(whitening @ exposure)
        excess = np.concatenate(whitened)
        tiers = self._tiers(runs).repeat([*map(len, whitened)])
        effects = self._effects(runs[0], 0 * excess, tiers)
        return DataTerm(Gaussian(excess), np.vstack(matrices), effects)

    @property
    def runs(self) -> list[Observation]:
        """The runs that have a usable bin."""
        return [each.run for each in self._placed]

    def rows_of(self, runs: Sequence[Observation]) -> Array:
        """Mark the rows that hold the counts of some of the `runs`."""
        marked, wanted = np.zeros(self._rows, bool), set(map(id, runs))
        for each in self._placed:
            marked[each.rows] |= id(each.run) in wanted
        return marked

    def on_fine_grid(self, observation: Observation, values: Array) -> Array:
        """Move values over an observation's true bins onto the fine grid."""
        return resample(values, observation.true_edges, self.edges)

    def own_photons(self, observation: Observation, photons: Array) -> Array:
        """Add photons on the fine grid up in an observation's true bins."""
        return membership(self.edges, observation.true_edges) @ photons

    def expected_excess(self, observation: Observation, point: Point) -> tuple[Array, Array]:
        """Return the excess that some of the runs should show in their measured bins.

        Also return its derivatives by the nuisance parameters, as [measured bin, parameter].
        """
        if not self.widths:
            signal = observation.exposure @ self.own_photons(observation, point.photons)
            return signal, np.zeros((len(signal), len(point.values)))
        edges, found = observation.est_edges, []
        energies = (edges[1:] + edges[:-1]) / 2
        alike = _grouped(
            observation.runs, lambda run: (self._applying(run), level_of(run.nuisance))
        )
        for runs in alike.values():
            total = add_up(runs, edges) if observation.parts else observation
            matrix = self.on_fine_grid(total, total.exposure)
            tiers = self._tiers(runs[:1]).repeat(len(matrix))
            effects = self._effects(runs[0], energies, tiers, self.widths)
            background = 0 * total.excess if total.on is None else total.on - total.excess
            found.append(
                (effects or Effects((), self.edges, tiers)).excess(point, matrix, background)
            )
        return np.sum([x for x, _ in found], axis=0), np.sum([x for _, x in found], axis=0)

    @cached_property
    def _by_mc(self) -> list[list[_Placed]]:
        """The runs that have MC errors, grouped by the MC that they share."""
        return [[self._placed[index] for index in group] for group in mc_groups(self.runs)]

    @property
    def has_mc_errors(self) -> bool:
        """Whether any run's exposure has errors."""
        return any(each.run.exposure_variance is not None for each in self._placed)

    def mc_covariance(self, gain: Array, photons: Array) -> Array | None:
        """Propagate the MC errors to results that depend on the rows' excess as `gain` says.

        Since combining adds exposures, the errors of the paper's combination weights are included.
        """

        def of_run(placed: _Placed) -> tuple[Observation, Array, Array]:
            run, own = placed.run, gain[:, placed.rows]
            by_bin = np.zeros((len(gain), len(run.usable)))
            by_bin[:, run.usable] = own if placed.whitening is None else own @ placed.whitening
            return run, by_bin, self.own_photons(run, photons)

        if not self.has_mc_errors:
            return None
        return reduce(np.add, (propagated(list(map(of_run, group))) for group in self._by_mc))

    def mc_events(self, observation: Observation, photons: Array) -> tuple[Array, Array]:
        """Return the signal in each measured bin, and the equivalent MC events behind it.

        These are signal² / its MC variance.
        """
        own = self.own_photons(observation, photons)
        signal = observation.exposure @ own * observation.usable
        if observation.exposure_variance is None:
            return signal, np.full(len(signal), np.inf)
        return signal, divide(
            signal**2, (observation.exposure_variance @ own**2) * (signal > 0), np.inf
        )


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> dict[Hashable, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _true_grid(run: Observation) -> bytes:
    return run.true_edges.tobytes()


def _exposed_edges(runs: Sequence[Observation]) -> Array:
    """Return the edges over which some runs with one true grid have exposure."""
    exposed = np.flatnonzero(sum(run.usable @ run.exposure for run in runs))
    if not len(exposed):
        raise AnalysisError(
            "the response gives no exposure in the measured bins that are used. Use more MC, or "
            "another range of energy."
        )
    return runs[0].true_edges[exposed[0] : exposed[-1] + 2]


def _add_rows(total: Array, places: Array, rows: Array) -> None:
    if len(set(places.tolist())) == len(places):  # as nearly always; this way is far quicker
        total[places] += rows
    else:
        np.add.at(total, places, rows)
