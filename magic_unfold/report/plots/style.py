"""What all plots share. Series differ in marker as well as in colour."""

from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import Observation
from magic_unfold.report.plots.ticks import label_log_axis
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.spectrum import Spectrum

T = TypeVar("T")

SIZE = (6.0, 4.2)  # inches
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLACK, BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY = COLOURS = (
    *("#000000", "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#777777"),
)
MARKERS = "os^vDPX<>"
EST_LABEL, TRUE_LABEL = "estimated energy [GeV]", "true energy [GeV]"
_TICK_PAD = 5  # points; with less, the first labels of the two axes touch in the corner
_LARGEST_LEGEND = 0.5  # of the axes' height; the data keep the rest


def prepared(ax: Axes | None, xlabel: str, ylabel: str, log: str = "") -> Axes:
    """Return labelled axes, new ones if none are given. `log` names the logarithmic ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    for name in log:
        ax.set(**{f"{name}scale": "log"})
        label_log_axis(getattr(ax, f"{name}axis"))
    ax.tick_params(which="both", direction="in", top=True, right=True, pad=_TICK_PAD)
    return ax


def look_of(number: int) -> dict[str, Any]:
    """Return the colour and the marker of one of many series. No two of the first 72 share both."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as maths, or leaving it out of a legend."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def legend(ax: Axes, **options: Any) -> None:
    """Add a legend, if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", **options)


def legend_below(ax: Axes, handles: list[Any]) -> float:
    """Add a wide legend at the bottom. Return the factor by which the view must grow.

    The caller widens its y axis downwards by that factor, so that no data lie under the legend.
    """
    for columns, size in ((2, "small"), (2, "x-small"), (1, "x-small")):
        look: dict[str, Any] = {"ncols": columns, "fontsize": size, "columnspacing": 1}
        box = ax.legend(handles=handles, loc="lower center", frameon=False, **look)
        extent = box.get_window_extent()
        if extent.width <= ax.bbox.width:
            break
    return 1 / (1 - min(extent.height / ax.bbox.height, _LARGEST_LEGEND))


def points(
    ax: Axes, edges: Array, x: Array, y: Array, error: Any, shown: Any = slice(None), **style: Any
) -> None:
    """Draw points with bars across their bins."""
    bars(ax, (edges[:-1], edges[1:]), x, y, error, shown, **style)


def bars(
    ax: Axes, ends: tuple[Array, Array], x: Array, y: Array, error: Any, shown: Any, **style: Any
) -> ErrorbarContainer | None:
    """Draw points with bars between their `ends` in x. Returns None if none is `shown`."""
    widths = np.array([x - ends[0], ends[1] - x]).clip(0)[:, shown]
    error = np.broadcast_to(error, (2, len(x))).clip(0)[:, shown]
    look: dict[str, Any] = {"marker": "o", "color": BLACK, "markersize": 4, "elinewidth": 1} | style
    if not len(x[shown]):
        return None
    return ax.errorbar(x[shown], y[shown], error, widths, linestyle="none", **look)


def expect(value: Any, *kinds: type[T]) -> T:
    """Return a value of a kind that a plot can draw; of a Result, its spectrum if need be."""
    if isinstance(value, Result) and Result not in kinds:
        if Spectrum in kinds:
            value = value.spectrum
        elif Observation in kinds:
            value = value.observation
    if not isinstance(value, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise UnfoldError(f"this plot needs a {names}, not a {type(value).__name__}.")
    return value
