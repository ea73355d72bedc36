"""Plots of matrices: migration, correlation and resolution."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core import statistics
from magic_unfold.core.arrays import Array, divide
from magic_unfold.observation.observation import Observation
from magic_unfold.report.plots import style
from magic_unfold.report.plots.ticks import label_whole_numbers
from magic_unfold.settings.signatures import public
from magic_unfold.solvers.solution import Solution
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.spectrum import Spectrum


def _matrix(ax: Axes | None, values: Array, x: Any, y: Any, label: str, signed: bool) -> Axes:
    """Draw [y, x]. An axis is a label and edges in GeV, or a label alone for bin numbers."""
    log = "".join(name for name, axis in zip("xy", (x, y), strict=True) if len(axis) > 1)
    ax = style.prepared(ax, x[0], y[0], log)
    for name in {"x", "y"} - set(log):
        label_whole_numbers(getattr(ax, f"{name}axis"))
    edges = [
        a[1] if len(a) > 1 else np.arange(n + 1) - 0.5
        for a, n in zip((x, y), values.shape[::-1], strict=True)
    ]
    look: dict[str, Any] = (
        {"cmap": "RdBu_r", "vmin": -1, "vmax": 1} if signed else {"cmap": "Blues", "vmin": 0}
    )
    mesh = ax.pcolormesh(*edges, values, rasterized=True, **look)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def _true_axes(value: Spectrum | Solution, x: str, y: str) -> tuple[Any, Any]:
    if isinstance(value, Solution):
        return (f"{x} bin".strip(),), (f"{y} bin".strip(),)
    return (f"{x} energy [GeV]".strip(), value.edges), (f"{y} energy [GeV]".strip(), value.edges)


@public()
def migration(value: Any, ax: Axes | None = None) -> Axes:
    """Draw the share of each true bin's events in each measured bin, on axes in GeV.

    Parameters
    ----------
    value : Observation, Solution, Result, or a Spectrum by one of the paper's methods
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.migration(result)
    """
    label = "share of a true bin's events"
    if isinstance(value, Solution):
        return _matrix(ax, value.migration, ("true bin",), ("measured bin",), label, False)
    source = (
        value.response
        if isinstance(value, Spectrum) and value.response
        else style.expect(value, Observation)
    )
    whole = source
    if isinstance(source, Observation):
        # A share is of all measured bins, also of those that a result's est_range has cut off.
        whole = (value._uncut if isinstance(value, Result) else None) or source
        values = divide(whole.exposure, whole.exposure.sum(axis=0))
    else:
        values = source.full_migration
    x, y = (style.TRUE_LABEL, whole.true_edges), (style.EST_LABEL, whole.est_edges)
    ax = _matrix(ax, values, x, y, label, False)
    if isinstance(source, Observation) and source.usable.any():
        # A response reaches far beyond the data, where a few stray MC events fill a whole column.
        low, high = source.est_edges[:-1][source.usable][0], source.est_edges[1:][source.usable][-1]
        true = source.true_edges
        ax.set(xlim=(max(low / 2, true[0]), min(high * 2, true[-1])), ylim=(low, high))
        ax.collections[-1].set_clim(0, np.quantile(values.max(axis=0)[values.any(axis=0)], 0.7))
    return ax


@public()
def correlation(value: Any, ax: Axes | None = None) -> Axes:
    """Draw the correlation matrix of the unfolded bins, on axes in GeV.

    Parameters
    ----------
    value : Spectrum, Solution or Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.correlation(result)
    """
    value = style.expect(value, Spectrum, Solution)
    values = statistics.correlation(value.covariance)
    return _matrix(ax, values, *_true_axes(value, "", ""), "correlation", True)


@public()
def resolution(value: Any, ax: Axes | None = None) -> Axes:
    """Draw the relative change of each unfolded bin for one of each true bin, on axes in GeV.

    Parameters
    ----------
    value : Spectrum, Solution or Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.resolution(result)
    """
    value = style.expect(value, Spectrum, Solution)
    size = np.abs(value.flux if isinstance(value, Spectrum) else value.unfolded.ravel())
    values = divide(value.resolution * size, size[:, None])
    label = "relative change, unfolded over true"
    return _matrix(ax, values, *_true_axes(value, "true", "unfolded"), label, True)
