"""Plots that compare the methods: their points, and the closure test."""

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core.arrays import centres
from magic_unfold.core.errors import choose
from magic_unfold.report.plots import style
from magic_unfold.report.plots.sed_axes import SedAxes
from magic_unfold.report.plots.sed_series import detected_range, points_of
from magic_unfold.settings.signatures import public
from magic_unfold.studies.closure import Closure
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result

_CLOSURE = {
    "coverage": ("coverage of the 68.3% interval", 0.683),
    "bias": ("mean flux / true flux − 1", 0.0),
    "pull_mean": ("mean pull [σ]", 0.0),
    "pull_width": ("pull width [σ]", 1.0),
}


@public()
def methods(result: Result, ax: Axes | None = None) -> Axes:
    """Draw every method's significant points in TeV cm⁻² s⁻¹, set slightly apart in GeV.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.methods(result)
    """
    spectra = list(style.expect(result, Result).methods.values())
    canvas = SedAxes.of(ax)
    for number, each in enumerate(spectra):
        step = np.diff(np.log(each.edges)).min() * 0.6 / len(spectra)
        canvas.points(
            points_of(each),
            np.zeros(len(each.flux), bool),
            shift=np.exp(step * (number - len(spectra) / 2 + 0.5)),
            label=each.method,
            elinewidth=0.6,
            **style.look_of(number),
        )
    if (fit := quoted_fit(result).fit) and spectra and (detected := detected_range(spectra[0])):
        energy = np.geomspace(*detected, 200)
        dnde = fit.dnde(energy, observed=True)
        canvas.curve(energy, dnde, color=style.GREY, linewidth=1, label="forward fit", zorder=0)
    return canvas.finish()


@public()
def closure(test: Closure, ax: Axes | None = None, *, quantity: str = "coverage") -> Axes:
    """Draw one figure of a closure test against energy in GeV, for every method.

    Parameters
    ----------
    test : Closure
    ax : matplotlib.axes.Axes, optional
    quantity : {"coverage", "bias", "pull_mean", "pull_width"}

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.closure(test)
    """
    label, nominal = choose("quantity", quantity, _CLOSURE)
    ax = style.prepared(ax, style.TRUE_LABEL, label, "x")
    ax.axhline(nominal, color=style.GREY, linewidth=0.8)
    if quantity == "coverage":
        margin = 2 * np.sqrt(nominal * (1 - nominal) / style.expect(test, Closure).toys)
        ax.axhspan(
            nominal - margin,
            nominal + margin,
            color=style.GREY,
            alpha=0.15,
            linewidth=0,
            label="±2σ of the toys",
        )
        ax.set_ylim(0, 1.02)
    for number, (name, figures) in enumerate(test.methods.items()):
        x, y = centres(figures.edges), getattr(figures, quantity)
        ax.plot(x, y, markersize=4, linewidth=0.8, label=name, **style.look_of(number))
    ax.set_title(style.literal(test.name))
    growth = style.legend_below(ax, ax.get_legend_handles_labels()[0])
    if quantity != "coverage":  # which lies far above zero
        low, high = ax.get_ylim()
        ax.set_ylim(high - growth * (high - low), high)
    return ax
