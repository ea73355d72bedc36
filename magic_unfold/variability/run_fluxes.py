"""The flux of each run of one instrument, and whether the runs agree.

A run's flux is a weighted sum of its excess, which has no bias however few the counts. The assumed
spectrum only sets the weights: every measured bin may depart from it, in all runs alike. So runs
are compared at the energies that they share, and a poor model is not taken for a variation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide, membership
from magic_unfold.core.statistics import WELL_FILLED, chi2_probability
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import alike_runs, common_edges

_SHAPE_FREEDOM = 0.3  # by which a measured bin may depart from the assumed spectrum, at one sigma
_BIN_WIDTH = 0.125  # decades; finer bins are joined to about this
_BANDS = 8  # of runs with like thresholds, each of which shares the spectrum of its background
# Only a flux that goes with the threshold biases the spectrum, so the test for such a trend gets
# this share of the false alarms, and that for any other scatter the rest.
_TREND_SHARE = 0.8
_SAME_THRESHOLD = 1e-3  # in ln E


class _Rows(NamedTuple):
    """What the runs hold in their common measured bins, each as [run, bin]."""

    excess: Array
    signal: Array  # of the assumed spectrum
    counted: Array  # the part of it that has Poisson's variance: none, where an excess was given
    background: Array  # in the ON counts
    noise: Array  # the variance of the excess beyond `counted`; it does not follow the excess
    mc_variance: Array  # of the signal

    @classmethod
    def of(cls, runs: Sequence[Observation], fine: Array, photons: Array, edges: Array) -> "_Rows":
        """Fold photons on a fine grid with each run's response. Edges are GeV."""
        table = np.zeros((len(cls._fields), len(runs), len(edges) - 1))
        for numbers in alike_runs(runs):
            alike = [runs[number] for number in numbers]
            first, own = alike[0], membership(fine, alike[0].true_edges) @ photons
            excess, signal = np.array([(x.excess, x.exposure @ own) for x in alike]).swapaxes(0, 1)
            counted = background = mc = np.zeros(signal.shape)
            if first.on is None:
                noise = np.array([run.covariance.diagonal() for run in alike])
            else:
                on, off, alpha = np.array([(x.on, x.off, x.alpha) for x in alike]).swapaxes(0, 1)
                counted, background, noise = signal, alpha * off, alpha * (on + off - signal)
            if any(run.exposure_variance is not None for run in alike):
                variances = (run.exposure_variance for run in alike)
                mc = np.array([0 * first.excess if x is None else x @ own**2 for x in variances])
            into = membership(first.est_edges, edges) * first.usable
            for place, values in enumerate((excess, signal, counted, background, noise, mc)):
                table[place, numbers] = values @ into.T
        return cls(*table)


@dataclass(frozen=True, eq=False)
class RunFluxes:
    """Each array has an entry for each run.

    Attributes
    ----------
    flux, error : ndarray
        As factors on the assumed spectrum. A flux may be negative.
    energy : ndarray
        The mean ln E at which a run measures its flux, which rises with its threshold.
    rate : ndarray
        Its weighted signal per second, for the assumed spectrum.
    information, edges : ndarray
        What each measured bin adds to its 1 / error², [run, bin]; and those bins, GeV.
    probability : float
        That the runs of a steady source would differ as much.
    """

    flux: Array
    error: Array
    energy: Array
    rate: Array
    information: Array
    edges: Array
    probability: float

    @classmethod
    def of(
        cls,
        runs: Sequence[Observation],
        places: Array,
        seconds: Array,
        spectrum: tuple[Array, Array],
        background_error: float,
    ) -> "RunFluxes":
        """Measure the runs. Those of one number in `places` are one run, which lasted `seconds`.

        `spectrum` is the fine grid in GeV and the photons on it. `background_error` is the share
        by which the background of all runs may be off.
        """
        edges = common_edges(runs)
        step = max(round(_BIN_WIDTH * (len(edges) - 1) / math.log10(edges[-1] / edges[0])), 1)
        edges = np.append(edges[:-1:step], edges[-1])
        table = _Rows.of(runs, *spectrum, edges)
        if len(seconds) < len(runs):
            table = _Rows(*((places == np.arange(len(seconds))[:, None]) @ np.array(table)))
        signal = table.signal + 1e-100 * (table.signal > 0)
        # These two follow from the response alone, so that no fluctuation can imitate a trend.
        weighted = signal * signal.sum(0) / ((table.counted + table.noise).sum(0).clip(0) + 1)
        energy = divide(weighted @ np.log(centres(edges)), weighted.sum(axis=1))
        variance = table.counted + _smoothed(table.noise, seconds[:, None] * (signal > 0), energy)
        weights = divide(signal, variance)
        information = weights * signal
        total = information.sum(axis=1) + 1e-300
        mismatch = background_error * _smoothed(table.background, signal > 0, energy)
        change, moves, found, covariance = _fitted(
            table.excess - signal, signal, mismatch, variance
        )
        of_mc = np.vecdot(weights**2, table.mc_variance) / total / total
        probability = _steady(
            change - moves @ found,
            1 / total + of_mc,
            moves @ np.linalg.cholesky(covariance),
            energy,
            kurtosis=divide(np.vecdot(weights**3, signal), total**2),
            mc_error=math.sqrt(np.average(of_mc, weights=total)),
        )
        of_shape = np.maximum(1 + moves[:, :-1] @ found[:-1], _SHAPE_FREEDOM)
        flux = (1 + change - moves[:, -1] * found[-1]) / of_shape
        rate = weighted.sum(axis=1) / seconds
        return cls(flux, total**-0.5 / of_shape, energy, rate, information, edges, probability)


def _fitted(
    residual: Array, signal: Array, mismatch: Array, variance: Array
) -> tuple[Array, Array, Array, Array]:
    """Fit a change of each run's flux, and the causes that all runs share, by least squares.

    The causes are the shape in each bin and last the background's `mismatch`, all with unit priors.
    Return the changes with the causes held at zero, how these move them as [run, cause], and the
    causes' values and covariance.
    """

    def by_causes(counts: Array) -> Array:
        weighted = divide(counts, variance)
        return np.column_stack([_SHAPE_FREEDOM * weighted * signal, np.vecdot(weighted, mismatch)])

    shared, weights = by_causes(signal), divide(signal, variance)
    total = np.vecdot(weights, signal) + 1e-300
    change, moves = np.vecdot(weights, residual) / total, shared / total[:, None]
    precision = np.diag(_SHAPE_FREEDOM * shared.sum(axis=0))
    precision[-1] = precision[:, -1] = by_causes(mismatch).sum(axis=0)
    # With a free flux for each run, only the counts' course within the runs tells of the causes.
    covariance = np.linalg.inv(precision + np.eye(len(precision)) - shared.T @ moves)
    return change, moves, covariance @ (by_causes(residual).sum(0) - change @ shared), covariance


def _smoothed(counts: Array, exposure: Array, energy: Array) -> Array:
    """Return the expected counts, [run, bin]. Sparse counts are no measure of their own variance.

    Runs of like `energy` share one spectrum of counts per `exposure`, and each has its own size.
    """
    rounded = energy.round(6)  # runs of one response stay together, whatever their order
    bands = np.sort(rounded).searchsorted(rounded) * _BANDS // len(energy)
    members = (bands == np.arange(_BANDS)[:, None]).astype(float)
    model = divide((members @ counts).clip(0), members @ exposure)[bands] * exposure
    sizes = (counts.sum(axis=1).clip(0) + WELL_FILLED) / (model.sum(axis=1) + WELL_FILLED)
    return model * sizes[:, None]


def _steady(
    flux: Array, variances: Array, causes: Array, energy: Array, kurtosis: Array, mc_error: float
) -> float:
    """Test fluxes against a constant. Common `causes`, [run, cause], move them too."""
    weights = 1 / variances
    flux, trend = (x - np.average(x, weights=weights) for x in (flux, energy))
    spread = math.sqrt(np.average(trend**2, weights=weights))
    has_trend = spread > _SAME_THRESHOLD
    columns = [np.ones(len(flux)), *([trend / spread] if has_trend else []), flux]
    # Runs at one zenith angle share their MC, whose errors can therefore make a trend.
    causes = np.column_stack([causes, mc_error * columns[1] * has_trend])
    both = np.column_stack([causes, *columns]) * np.sqrt(weights)[:, None]
    priors = np.eye(causes.shape[1], both.shape[1])
    # Each entry is what one more column takes from the fluxes' chi², and the last what is left.
    triangle = np.asarray(np.linalg.qr(np.vstack([priors, both]), "r"))
    gains = triangle[len(priors) :, -1] ** 2
    ndf = len(flux) - 1 - has_trend
    # With few counts a chi² scatters more widely (Satterthwaite).
    wider = 1 + np.fmin(kurtosis, 10).mean() / 2
    of_scatter = chi2_probability(gains[1 + has_trend] / wider, ndf / wider) if ndf else 1.0
    of_trend = chi2_probability(gains[1], 1) if has_trend else 1.0
    if not (ndf and has_trend):
        return min(of_scatter, of_trend)
    return min(among(of_trend, _TREND_SHARE), among(of_scatter, 1 - _TREND_SHARE))


def among(probability: float, share: float) -> float:
    """Return a probability for one of several tests, which has a `share` of the trials (Šidák)."""
    return -math.expm1(math.log1p(-probability) / share) if probability < 1 else 1.0
