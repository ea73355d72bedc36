"""A forecast: the spectrum to expect over the sensitivity, and the significance against time."""

import math

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core.arrays import centres, divide, short
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.units import TIME, sed_factor
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.report.plots import style
from magic_unfold.report.plots.sed_axes import SedAxes
from magic_unfold.report.plots.sed_series import points_of
from magic_unfold.report.summaries.forecast import duration
from magic_unfold.settings.signatures import public
from magic_unfold.studies.quoted_fit import DETECTION

_BEYOND = 2.0  # the source is drawn up to this factor beyond the sensitivity's last bin
_HEADROOM = 1.8  # a factor above all that is drawn, for the legend


@public()
def sensitivity(
    plan: Forecast,
    ax: Axes | None = None,
    *,
    energy_unit: str | None = None,
    flux_unit: str | None = None,
    crab: bool = False,
) -> Axes:
    """Draw a forecast's differential sensitivity, with the source and the points to expect.

    Parameters
    ----------
    plan : Forecast
    ax : matplotlib.axes.Axes, optional
    energy_unit, flux_unit, crab : optional
        As in `sed`. Without a source, the Crab Nebula is always drawn.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.sensitivity(plan, crab=True)
    """
    plan = style.expect(plan, Forecast)
    canvas = SedAxes.of(ax, energy_unit, flux_unit)
    energy, dnde = plan._dnde.get()
    in_reach = energy <= _BEYOND * plan.sensitivity.edges[-1]
    if len(energy := energy[in_reach]):
        dnde = dnde[in_reach]
        canvas.heights.append(canvas.y(energy, dnde).max())  # however faint it is
        canvas.curve(energy, dnde, color=style.VERMILION, linewidth=1.4, label="assumed source")
    _draw_sensitivity(canvas, plan)
    if plan.result and (spectrum := plan.result.methods.get(plan.result.method)):
        limits = spectrum.is_limit & spectrum.determined
        measured, arrows = canvas.points(points_of(spectrum), limits, color=style.BLACK, zorder=3)
        if measured:
            measured.set_label("expected points")
        if arrows:
            label = f"expected {100 * spectrum.confidence:g}% limits"
            canvas.note(label, color=style.BLACK, marker=r"$\downarrow$", linestyle="none")
    if crab or not len(energy):
        canvas.crab()
    canvas.heights.append(_HEADROOM * max(canvas.heights, default=0))
    canvas.ax.set_title(style.literal(f"{plan.name}, {duration(plan.time)}"))
    return canvas.finish()


def _draw_sensitivity(canvas: SedAxes, plan: Forecast) -> None:
    """Draw a step for each bin: dashed where the background is poorly known."""
    found = plan.sensitivity
    energy, is_seen = centres(found.edges), np.isfinite(found.e2dnde)
    heights = np.where(is_seen, canvas.y(energy, divide(found.e2dnde, sed_factor(energy))), np.nan)
    x = canvas.x(found.edges).repeat(2)[1:-1]
    label = f"{found.min_significance:g}σ sensitivity in each bin"
    for is_rough, line, words in (
        (False, "-", label),
        (True, "--", "the same, background poorly known"),
    ):
        if (own := is_seen & (found.is_rough == is_rough)).any():
            y = np.where(own, heights, np.nan).repeat(2)
            if is_rough and (first := 2 * int(own.argmax())):  # join it to the solid part
                y[first - 1] = heights[first // 2 - 1]
            words = words if (is_seen & ~found.is_rough).any() else f"{label} (rough)"
            canvas.ax.plot(x, y, line, color=style.BLUE, linewidth=1.6, label=words)
    canvas.ax.fill_between(x, heights.repeat(2), color=style.BLUE, alpha=0.08, linewidth=0)
    canvas.heights += heights[is_seen].tolist()
    canvas.energies += found.edges[[0, -1]].tolist()


@public()
def significance(plan: Forecast, ax: Axes | None = None) -> Axes:
    """Draw how a forecast's significance grows with the time, and when it reaches five sigma.

    Parameters
    ----------
    plan : Forecast
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.significance(plan)
    """
    plan = style.expect(plan, Forecast)
    if plan.li_ma_time is None or plan.li_ma_threshold is None:
        raise UnfoldError("this forecast has no source that gives events. Give it a spectrum.")
    ax = style.prepared(ax, "effective time [h]", "expected significance [σ]", "xy")
    seconds, sigmas = plan._growth.get()
    hours, detected = seconds / TIME["h"], plan.detection_time or math.inf
    when = f"{DETECTION:g}σ in {duration(detected)}" if detected < math.inf else "never detected"
    ax.plot(hours, sigmas, color=style.BLACK, label=f"likelihood analysis: {when}")
    ax.plot(
        hours,
        DETECTION * np.sqrt(seconds / plan.li_ma_time),
        "--",
        color=style.GREEN,
        label=f"Li & Ma above {short(plan.li_ma_threshold)} GeV: {duration(plan.li_ma_time)}",
    )
    ax.axhline(DETECTION, color=style.GREY, linewidth=0.8, linestyle=":")
    planned = float(np.interp(plan.time, seconds, sigmas))
    label = f"planned {duration(plan.time)}: {planned:.1f}σ"
    ax.plot(plan.time / TIME["h"], planned, "o", color=style.VERMILION, label=label)
    ax.set_xlim(hours[0], hours[-1])
    ax.set_title("Forecast of the significance")
    style.legend(ax, loc="upper left")
    return ax
