"""Plots of the input: the excess beside its expectation, and the collection area."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core.arrays import centres, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.statistics import deviations
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.likelihood.folded import Folded, folded
from magic_unfold.observation.observation import Observation
from magic_unfold.report.plots import style
from magic_unfold.report.plots.ticks import label_whole_numbers
from magic_unfold.settings.signatures import public
from magic_unfold.solvers.solution import Solution
from magic_unfold.unfolding.spectrum import Spectrum

_WORTH_A_LOG = 10.0  # times the linear part of the axis; less is easier to read without a logarithm


def _folded(value: Any, ax: Axes | None, ylabel: str) -> tuple[Folded, Any, Axes]:
    """Return the measured bins of any result, where to draw each, and axes for them."""
    value = style.expect(value, Spectrum, ForwardFit, Solution, Observation)
    if isinstance(value, Solution):
        edges, used = np.arange(len(value.measured) + 1) - 0.5, np.ones(len(value.measured), bool)
        data = Folded(
            edges, used, value.measured, deviations(value.measured_covariance), value.folded
        )
        ax = style.prepared(ax, "measured bin", ylabel)
        label_whole_numbers(ax.xaxis)
        return data, edges[1:] - 0.5, ax
    found = (
        folded(value, np.zeros(len(value.usable)))
        if isinstance(value, Observation)
        else value.folded
    )
    if found is None:
        raise UnfoldError("a fit to flux points has no counts to draw. Use a forward fit.")
    return found, centres(found.est_edges), style.prepared(ax, style.EST_LABEL, ylabel, "x")


@public()
def counts(value: Any, ax: Axes | None = None) -> Axes:
    """Draw the excess events Y against estimated energy in GeV, with a result's M S.

    Parameters
    ----------
    value : Observation, Spectrum, ForwardFit, Solution or Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.counts(result)
    """
    data, x, ax = _folded(value, ax, "excess events per bin")
    style.points(ax, data.est_edges, x, data.excess, data.error, data.used, label="measured")
    if data.expected.any():
        expected = np.where(data.used, data.expected, np.nan)
        ax.stairs(expected, data.est_edges, baseline=None, color=style.BLUE, label="predicted")
    noise = 10 ** np.ceil(np.log10(3 * max(data.error[data.used].min(initial=np.inf), 1e-30)))
    if data.excess[data.used].max(initial=0) > _WORTH_A_LOG * noise:
        ax.set_yscale("symlog", linthresh=noise)
    else:
        ax.axhline(0, color=style.GREY, linewidth=0.8)
    style.legend(ax)
    return ax


@public()
def residuals(value: Any, ax: Axes | None = None) -> Axes:
    """Draw Y − M S over the error of Y, against estimated energy in GeV.

    Parameters
    ----------
    value : Spectrum, ForwardFit, Solution or Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.residuals(result)
    """
    data, x, ax = _folded(value, ax, "(measured − predicted) / error")
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    style.points(
        ax, data.est_edges, x, divide(data.excess - data.expected, data.error), 1.0, data.used
    )
    return ax


@public()
def area(observation: Observation, ax: Axes | None = None) -> Axes:
    """Draw the area in m², or without a time the exposure in m² s, against true energy in GeV.

    Parameters
    ----------
    observation : Observation or Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.area(result)
    """
    observation = style.expect(observation, Observation)
    time, edges = observation.effective_time, observation.true_edges
    label = "collection area [m²]" if time else "exposure [m² s]"
    ax = style.prepared(ax, style.TRUE_LABEL, label, "xy")
    whole, used = observation.exposure.sum(axis=0), observation.usable @ observation.exposure
    if not np.allclose(whole, used):
        ax.stairs(
            whole / (time or 1), edges, color=style.GREY, linestyle="--", label="all measured bins"
        )
    ax.stairs(used / (time or 1), edges, color=style.BLUE, label="usable measured bins")
    shown = np.flatnonzero(whole > 1e-4 * whole.max())
    ax.set_xlim(edges[shown[0]], edges[shown[-1] + 1])
    ax.set_ylim(np.array([1e-4, 3]) * whole.max() / (time or 1))
    style.legend(ax)
    return ax
