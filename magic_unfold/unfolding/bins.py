"""The choice of bins for an unfolding, and the data in the bins of the paper's methods."""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide, membership
from magic_unfold.core.statistics import deviations
from magic_unfold.likelihood.dataset import floored_covariance
from magic_unfold.observation import binning
from magic_unfold.observation.mc.errors import propagated
from magic_unfold.observation.nuisance import BACKGROUND
from magic_unfold.observation.observation import Observation
from magic_unfold.unfolding.analysis import SplineAnalysis


@dataclass(frozen=True, eq=False)
class Bins:
    """Edges in GeV. Once chosen they can be applied to other counts, such as shifted ones.

    Attributes
    ----------
    true : ndarray
        The bins of the result.
    measured, modelled : ndarray or None
        For the paper's methods: the rows of M, and its columns, which go beyond `true`.
    """

    true: Array
    measured: Array | None = None
    modelled: Array | None = None


def spline_edges(analysis: SplineAnalysis) -> Array:
    """Return the true bins of the likelihood methods: by default they follow the signal."""
    given = analysis.true_edges
    return analysis.shared(_default_spline_edges).copy() if given is None else given


def _default_spline_edges(analysis: SplineAnalysis) -> Array:
    return analysis.default_bins.for_likelihood()


def paper_edges(analysis: SplineAnalysis) -> Array:
    """Return the true bins of the paper's methods: by default those with a signal."""
    given = analysis.true_edges
    return analysis.default_bins.for_paper() if given is None else given


def paper_bins(analysis: SplineAnalysis) -> Bins:
    """Choose the rows of M, and columns enough for every event in them."""
    return analysis.shared(_paper_bins)


def _paper_bins(analysis: SplineAnalysis) -> Bins:
    """Choose the true bins, the rows of M, and its columns.

    M must be complete: beyond the reported bins it gets columns for the true energies that matter
    to its rows. They are judged by the events that a log-parabola expects, over the error of Y.
    """
    true, dataset = paper_edges(analysis), analysis.dataset
    is_free = analysis.true_edges is None and not analysis.range_is_given
    measured = analysis.default_bins.rows() if is_free else analysis.chi2_edges()
    data = analysis.shared(_summed, tuple(measured))
    expected = dataset.on_fine_grid(data, data.exposure[data.usable]) * analysis.parabola
    significance = expected / deviations(floored_covariance(data))[:, None]
    return Bins(true, measured, binning.completed(true, dataset.edges, significance))


def _summed(analysis: SplineAnalysis, est_edges: tuple[float, ...]) -> Observation:
    return analysis.summed(np.array(est_edges))


class Binned:
    """Y, K and the fine exposure in some bins: what the paper's methods have in common.

    Attributes
    ----------
    data : Observation
        The sum of the runs, in the measured bins. Those that are usable are the rows of M.
    measured, covariance : ndarray
        Y and K.
    mc_covariance : ndarray or None
        That of the expected Y, from the errors of the exposure.
    of_background, of_response : ndarray
        How Y moves with each nuisance parameter's width. The background's share is in K.
    selected, total : ndarray
        The exposure as [row, fine bin], and its sum over all measured bins before any cut, m² s.
    edges, all_edges, fine : ndarray
        The reported bins, the columns of M, and the fine grid, GeV.
    into, pairing : ndarray
        1 where a fine bin, and where a row, lies in a column: [column, fine bin or row].
    reported : ndarray
        The indices of the columns that are reported.
    """

    def __init__(self, analysis: SplineAnalysis, bins: Bins) -> None:
        assert bins.measured is not None and bins.modelled is not None
        dataset, uncut = analysis.dataset, analysis.uncut
        self.edges, self.fine = bins.true, dataset.edges
        self.data = data = analysis.shared(_summed, tuple(bins.measured))
        self.measured = data.excess[data.usable]
        self.of_background, self.of_response = _nuisance_shifts(analysis, data)
        self.covariance = floored_covariance(data) + self.of_background @ self.of_background.T
        self.mc_covariance = None
        if data.exposure_variance is not None:
            rows = np.eye(len(data.usable))[data.usable]
            photons = dataset.own_photons(data, analysis.parabola)
            self.mc_covariance = propagated([(data, rows, photons)])
        self.selected = dataset.on_fine_grid(data, data.exposure[data.usable])
        self.total = dataset.on_fine_grid(uncut, uncut.usable @ uncut.exposure)
        levelled, plain = analysis.with_levels, analysis.selected
        if levelled is not plain:
            # The uncut runs have no levels, so the total takes the factor of the selected ones.
            new, old = (dataset.on_fine_grid(x, x.usable @ x.exposure) for x in (levelled, plain))
            self.total = self.total * divide(new, old, 1.0)
        # The outer bins take in all that lies beyond, wherever a shifted response may end.
        ends = bins.modelled[[0, -1]]
        is_reported = np.isin(ends, self.edges)
        self.all_edges = bins.modelled.copy()
        self.all_edges[[0, -1]] = np.where(is_reported, ends, self.fine[[0, -1]])
        self.into = membership(self.fine, self.all_edges)
        self.pairing = membership(data.est_edges, self.all_edges)[:, data.usable]
        self.reported = np.searchsorted(self.all_edges, self.edges[:-1])


def _nuisance_shifts(analysis: SplineAnalysis, data: Observation) -> tuple[Array, Array]:
    """Return width × ∂Y/∂θ, [row, parameter], for the nuisance parameters θ that the user gave.

    The first matrix is of the background's parameters, and the second of the response's. Their
    covariance of Y is such a matrix times its transpose.
    """
    dataset, observation = analysis.dataset, analysis.observation
    shifts = np.zeros((data.usable.sum(), len(dataset.widths)))
    if dataset.uncertainties:
        _, slopes = dataset.expected_excess(observation, dataset.fixed(analysis.parabola))
        into = membership(observation.est_edges, data.est_edges) * observation.usable
        shifts = into[data.usable] @ slopes * list(dataset.widths.values())
    of_background = np.array([name.startswith(BACKGROUND) for name in dataset.widths], bool)
    is_given = np.array([name in dataset.uncertainties for name in dataset.widths], bool)
    return shifts[:, of_background], shifts[:, is_given & ~of_background]
