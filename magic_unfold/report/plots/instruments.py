"""Each instrument's own points, and its counts against the joint spectrum."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core.arrays import divide, filled_groups
from magic_unfold.core.errors import UnfoldError
from magic_unfold.likelihood.folded import Folded
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.report.plots import style
from magic_unfold.report.plots.sed_axes import SedAxes
from magic_unfold.report.plots.sed_series import detected_range, points_of
from magic_unfold.settings.signatures import public
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result

_APART = 0.07  # in ln E, between the points of two instruments in one bin
_RESIDUAL_SIGMAS = 4.0  # expected in each joined bin, so that a ratio has an error of 25% at most


@public()
def instruments(result: Result, ax: Axes | None = None) -> Axes:
    """Draw each instrument's own points in TeV cm⁻² s⁻¹ against GeV, with residuals below.

    The residuals are each one's excess over what the joint spectrum predicts for it, less one,
    against estimated energy.

    Parameters
    ----------
    result : Result
        Of a detected source, seen by several instruments.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.instruments(joint)
    """
    agreement = style.expect(result, Result).agreement
    if agreement is None:
        raise UnfoldError(
            "this plot needs a detected source and several instruments. Where the files do not "
            "name theirs, set instrument in each [[observation]]."
        )
    canvas = SedAxes.of(ax)
    panel, count = canvas.residual_axes(None), len(agreement.instruments)
    panel.set_ylabel("data / joint − 1")
    joint = points_of(result.spectrum)
    canvas.points(joint, joint.is_limit & False, color=style.BLACK, label="all together")
    for number, (name, own) in enumerate(agreement.instruments.items(), 1):
        look = style.look_of(number) | {"elinewidth": 0.7}
        if len(own.flux):
            no_limits = np.zeros(len(own.flux), bool)
            points = FluxPoints(
                quantity="dnde",
                energy=own.energy,
                e_min=own.e_min,
                e_max=own.e_max,
                value=own.flux,
                error_low=own.flux - own.flux_low,
                error_high=own.flux_high - own.flux,
                upper_limit=np.full(len(own.flux), np.inf),
                is_limit=no_limits,
                to_dnde=np.ones(len(own.flux)),
            )
            # Half of them stand to the left of the joint point, and the rest to its right.
            place = number - count // 2 - (number <= count // 2)
            shift = np.exp(_APART * place)
            canvas.points(points, no_limits, shift, label=style.literal(name), **look)
        else:
            canvas.note(f"{style.literal(name)}: no point of its own", linestyle="none", **look)
        _residuals(panel, own.folded, look)
    if (fit := quoted_fit(result).fit) and (detected := detected_range(joint)):
        energy, label = np.geomspace(*detected, 200), f"fit: {style.literal(fit.model)}"
        dnde = fit.dnde(energy, observed=True)
        canvas.curve(energy, dnde, color=style.GREY, linewidth=1, label=label, zorder=0)
    panel.set_xlim(min(canvas.energies) / 1.2, max(canvas.energies) * 1.2)
    return canvas.finish()


def _residuals(panel: Axes, data: Folded, look: dict[str, Any]) -> None:
    """Draw Σ excess / Σ expected − 1, in bins joined from the top down.

    Bins are joined until Σ expected² / variance reaches four sigma. Each point stands at the mean
    ln E of its expected events.
    """
    used = np.flatnonzero(data.used & (data.expected > 0))
    if not len(used):
        return
    # An empty bin has the error of one event, which would hide the few that it should hold.
    variance = np.where((data.excess == 0) & (data.error == 1), data.expected, data.error**2)
    weight = divide(data.expected, np.maximum(variance, data.expected))
    groups = filled_groups(used[::-1].tolist(), weight * data.expected / _RESIDUAL_SIGMAS**2)
    edges, into = data.est_edges, np.array([np.isin(np.arange(len(weight)), x) for x in groups])
    ends = edges[[min(each) for each in groups]], edges[[max(each) + 1 for each in groups]]
    expected = into @ data.expected
    energy = np.exp(into @ (data.expected * np.log(edges[1:] * edges[:-1]) / 2) / expected)
    ratio, error = into @ data.excess / expected, np.sqrt(into @ variance) / expected
    style.bars(panel, ends, energy, ratio - 1, error, slice(None), **look)
