"""The profile of the likelihood along a fitted parameter of the absorption."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core.errors import UnfoldError, choose
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.report.plots import style
from magic_unfold.report.summaries.numbers import measured
from magic_unfold.settings.signatures import public
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result

_LABELS = {"ebl_scale": "factor on the optical depth", "redshift": "redshift"}
_TOP = 10.5  # three sigma, and room for the legend above it


@public()
def profile(value: Any, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
    """Draw the rise of −2 ln L along ``ebl_scale`` or ``redshift``, with all else fitted again.

    The dashed parabola is what the quoted error stands for.

    Parameters
    ----------
    value : ForwardFit or Result
        Of a Result, the fit that its summary quotes.
    ax : matplotlib.axes.Axes, optional
    parameter : {"ebl_scale", "redshift"}, optional
        By default the first of these that was fitted.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.profile(fit, parameter="ebl_scale")
    """
    if isinstance(value, Result):
        value = quoted_fit(value).best_available
    fit = style.expect(value, ForwardFit)
    if not fit.profiles:
        raise UnfoldError("this fit has no profile. Fit with nuisance={'ebl_scale': None}.")
    name = parameter or next(iter(fit.profiles))
    scan, (best, error) = choose("profile", name, fit.profiles), fit.nuisance[name]
    ax = style.prepared(ax, _LABELS.get(name, style.literal(name)), r"$-2\,\Delta\ln L$")
    ax.plot(scan.values, scan.stat - fit.stat, color=style.BLUE, lw=2.2, label="profile")
    if error > 0:
        x = np.linspace(scan.values[0], scan.values[-1], 300)
        label = measured(best, error).replace("+-", "±")
        ax.plot(x, ((x - best) / error) ** 2, "--", color=style.ORANGE, lw=1.2, label=label)
    for sigmas in (1, 2, 3):
        ax.axhline(sigmas**2, color=style.GREY, linewidth=0.6, linestyle=":")
    ax.set_ylim(0, _TOP)
    style.legend(ax, loc="upper center", ncols=2)
    return ax
