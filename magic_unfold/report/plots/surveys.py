"""The significances of many targets."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from magic_unfold.report.plots.style import BLUE, VERMILION, expect, legend, prepared
from magic_unfold.report.summaries.survey import of_undetected
from magic_unfold.settings.signatures import public
from magic_unfold.studies.quoted_fit import DETECTION
from magic_unfold.studies.survey import Survey

_WIDTH = 0.5  # sigma, of a bin
_MOST_BINS = 100  # a deficit of tens of sigma gets wider ones


@public()
def significances(survey: Survey, ax: Axes | None = None) -> Axes:
    """Draw the histogram of Li and Ma's significances, beside the unit Gaussian of empty fields.

    Parameters
    ----------
    survey : Survey
        Its detected targets are counted in the legend, and not drawn.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.significances(survey)
    """
    sigmas = of_undetected(expect(survey, Survey))
    ax = prepared(ax, "significance (Li & Ma) [σ]", "targets")
    low, high = math.floor(sigmas.min(initial=-DETECTION)), math.ceil(sigmas.max(initial=DETECTION))
    edges = np.linspace(low, high, min(round((high - low) / _WIDTH), _MOST_BINS) + 1)
    counts, label = np.histogram(sigmas, edges)[0], f"{len(sigmas)} not detected"
    if len(sigmas) > 1:
        label += f": mean {sigmas.mean():z.2f}, width {sigmas.std(ddof=1):.2f}"
    ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6, label=label.replace("-", "−"))
    x = np.linspace(low, high, 401)
    expected = len(sigmas) * (edges[1] - edges[0]) * np.exp(-(x**2) / 2) / math.sqrt(math.tau)
    ax.plot(x, expected, color=VERMILION, label="unit Gaussian")
    if detected := sum(row.cells["detected"] for row in survey._rows):
        ax.plot([], [], " ", label=f"{detected} detected, not drawn")
    if not len(sigmas):
        ax.text(0.5, 0.5, "No undetected target to draw.", ha="center", transform=ax.transAxes)
    ax.set(xlim=(low, high), ylim=(0, 1.3 * max(counts.max(), expected.max(), 1)))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, loc="upper left")
    return ax
