"""Plots of the paper's solutions: the strength scan, the eigenvalues, and S."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core.arrays import centres
from magic_unfold.core.errors import UnfoldError
from magic_unfold.report.plots import style
from magic_unfold.report.plots.ticks import label_whole_numbers
from magic_unfold.settings.signatures import public
from magic_unfold.solvers.solution import Solution
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.spectrum import Spectrum

_PANELS = {
    "chi2": "chi²",
    "noise_ratio": "noise, Tr T / Tr K",
    "trace_r": "resolved, Tr R",
    "reg_tikhonov": "roughness, Tikhonov",
    "reg_schmelling": "roughness, Schmelling",
}


def _solved(value: Any) -> tuple[Solution, Spectrum | None]:
    """Return a solution, and the spectrum that it belongs to."""
    if isinstance(value, Solution):
        return value, None
    spectra = (
        value.methods.values() if isinstance(value, Result) else [style.expect(value, Spectrum)]
    )
    for each in spectra:
        if each.solution:
            return each.solution, each
    raise UnfoldError("this plot needs a method that inverts the matrix, such as tikhonov.")


@public()
def scan(value: Any, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw the paper's five quantities against the strength, and mark the chosen point.

    Parameters
    ----------
    value : Solution, Spectrum or Result
    ax : sequence of five matplotlib.axes.Axes, optional

    Returns
    -------
    sequence of matplotlib.axes.Axes

    Examples
    --------
    >>> axes = mu.plot.scan(result)
    """
    solution = _solved(value)[0]
    if solution.scan is None:
        raise UnfoldError(
            f"{solution.method} has no strength to scan. Choose a regularised method."
        )
    if ax is None:
        from matplotlib import pyplot

        *ax, spare = pyplot.subplots(2, 3, figsize=(11, 5.5), layout="constrained")[1].ravel()
        spare.remove()
    panels = list(np.ravel(np.array(ax, object)))
    if len(panels) < len(_PANELS):
        raise UnfoldError(f"the scan has {len(_PANELS)} panels. Give that many axes, or none.")
    xlabel = (
        "strength (weight)" if solution.hesse_covariance is not None else "strength (iterations)"
    )
    for panel, (name, label) in zip(panels, _PANELS.items(), strict=False):
        values = getattr(solution.scan, name)
        positive = values[values > 0]
        is_log = name != "trace_r" and len(positive) > 0 and positive.max() > 20 * positive.min()
        style.prepared(panel, xlabel, label, "xy" if is_log else "x")
        panel.plot(
            solution.scan.strength,
            values,
            "o-",
            color=style.BLUE,
            markersize=3.5,
            markerfacecolor="white",
            linewidth=0.8,
        )
        panel.plot(
            solution.strength, getattr(solution, name), "o", color=style.VERMILION, label="chosen"
        )
        if is_log:
            panel.set_ylim(bottom=max(positive.min() / 2, positive.max() * 1e-7))
    style.legend(panels[0])
    return panels[: len(_PANELS)]


@public()
def eigenvalues(value: Any, ax: Axes | None = None) -> Axes:
    """Draw the non-zero eigenvalues of Gram's matrix, which have no unit.

    Parameters
    ----------
    value : Solution, Spectrum or Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.eigenvalues(result)
    """
    values = _solved(value)[0].eigenvalues
    ax = style.prepared(ax, "number", "eigenvalue of Gram's matrix", "y")
    ax.plot(np.arange(1, len(values) + 1), values, "o", color=style.BLUE)
    label_whole_numbers(ax.xaxis)
    return ax


@public()
def unfolded(value: Any, ax: Axes | None = None) -> Axes:
    """Draw S in events, before and after the correction for A_addcut, against GeV or bin number.

    Parameters
    ----------
    value : Solution, Spectrum or Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.unfolded(result)
    """
    solution, spectrum = _solved(value)
    after, error, share = (
        x.ravel() for x in (solution.unfolded, solution.errors, solution.acceptance)
    )
    if spectrum and spectrum.response:
        edges, x = spectrum.response.true_edges, centres(spectrum.response.true_edges)
        shown = (share > 0) & (x > spectrum.edges[0]) & (x < spectrum.edges[-1])
        ax = style.prepared(
            ax,
            style.TRUE_LABEL,
            "unfolded events per bin",
            "xy" if (after[shown] > 0).all() else "x",
        )
    else:
        edges, x, shown = np.arange(len(after) + 1) - 0.5, np.arange(len(after)), share > 0
        ax = style.prepared(ax, "true bin", "$S$ [units of $Y$]")
        label_whole_numbers(ax.xaxis)
    look = {"color": style.GREY, "marker": "s", "markerfacecolor": "white", "markersize": 6}
    style.points(
        ax,
        edges,
        x,
        after * share,
        error * share,
        shown,
        label="in the measured bins used",
        **look,
    )
    style.points(ax, edges, x, after, error, shown, label="in all")
    style.legend(ax)
    return ax
