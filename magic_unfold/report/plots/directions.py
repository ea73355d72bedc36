"""How the events gather about the source and the OFF positions: the theta² plot, and the map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from magic_unfold.core.arrays import divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sky_record import MAP_AXIS, PIXEL
from magic_unfold.report.plots import style
from magic_unfold.settings.signatures import public

# The plot reaches this far in deg², or this many times the cut, to show where ON meets OFF.
_LEAST_REACH, _REACH_IN_CUTS = 0.1, 4
_HEADROOM, _ROOM_FOR_LEGEND = 1.1, 1.7  # the top of the axis over the highest bar below it
_SMOOTHING = 0.06  # degrees, the sigma of the Gaussian that smooths the map
_FULL_COLOUR = 5.0  # sigma; the scale reaches at least so far, so that noise stays pale


def has_theta2(observation: Observation) -> bool:
    """Tell whether there is anything to draw."""
    record = observation.theta2
    return record is not None and bool(record.cut_max[observation.usable].any())


@public()
def theta2(observation: Any, ax: Axes | None = None) -> Axes:
    """Draw ON and scaled OFF events against theta² in deg², with the cut and the significance.

    The events have passed every other cut, and lie in the usable measured bins. A cut that differs
    between bins or runs is drawn as a band.

    Parameters
    ----------
    observation : Observation or Result
        From melibea files or DL3 event lists.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.theta2(observation)
    """
    observation = style.expect(observation, Observation)
    record, usable = observation.theta2, observation.usable
    if record is None or not has_theta2(observation):
        raise UnfoldError(
            "the theta2 plot needs the directions of the events in every run, and a usable bin. "
            "Read melibea files or DL3 event lists."
        )
    ax = style.prepared(ax, r"$\theta^2$ [deg$^2$]", "events per bin")
    on, background = usable @ record.on, usable @ record.background
    edges, error = record.edges, np.sqrt(usable @ record.background_variance)
    middles = (edges[1:] + edges[:-1]) / 2
    ax.stairs(background, edges, fill=True, color=style.SKY, alpha=0.5, label=r"$\alpha$ × OFF")
    ax.errorbar(middles, background, error, linestyle="none", color=style.BLUE, elinewidth=1)
    style.points(ax, edges, middles, on, np.sqrt(on), label="ON")
    low, high = record.cut_min[usable].min(), record.cut_max[usable].max()
    if np.isclose(low, high):
        ax.axvline(high, color=style.VERMILION, linestyle="--", label=f"cut, {high:.3g} deg$^2$")
    else:
        label = f"cuts, {low:.3g} to {high:.3g} deg$^2$"
        look: dict[str, Any] = {"facecolor": (style.VERMILION, 0.1), "edgecolor": style.VERMILION}
        ax.axvspan(low, high, linestyle="--", zorder=0, label=label, **look)
    reach = min(max(_LEAST_REACH, _REACH_IN_CUTS * high), edges[-1])
    heights = np.maximum(on + np.sqrt(on), background + error) * (middles < reach)
    top = heights * np.where(middles > reach / 2, _ROOM_FOR_LEGEND, _HEADROOM)
    ax.set(xlim=(0, reach), ylim=(0, max(top.max(), 1)))
    legend = ax.legend(
        title=_numbers(observation),
        loc="upper right",
        alignment="left",
        fontsize="small",
        title_fontsize="small",
        framealpha=0.9,
    )
    legend.get_frame().set_linewidth(0)
    return ax


def _numbers(observation: Observation) -> str:
    """Return the counts inside the cut, as lines of text."""
    usable, on, off, alpha = observation.usable, observation.on, observation.off, observation.alpha
    if on is None or off is None or alpha is None:
        return ""
    return (
        f"Inside the cut:\nON {on[usable].sum():,.0f}, OFF {off[usable].sum():,.0f}\n"
        f"background {(alpha * off)[usable].sum():,.1f}, "
        f"excess {observation.excess[usable].sum():,.1f}\n"
        f"significance {observation.significance:z.1f} σ (Li & Ma)".replace("-", "\N{MINUS SIGN}")
    )


@public()
def excess_map(observation: Any, ax: Axes | None = None) -> Axes:
    """Draw the smoothed excess about the source in sigma, with the ON and OFF regions.

    The background is the mean at the same distance from the pointing, or that at a pulsar's other
    phases. The map holds all energies that were usable when the events were read.

    Parameters
    ----------
    observation : Observation or Result
        From melibea files or DL3 event lists.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.excess_map(observation)
    """
    observation = style.expect(observation, Observation)
    sky, record = observation.sky, observation.theta2
    if sky is None or record is None:
        raise UnfoldError(
            "the map needs the directions of the events in every run. Read melibea files or DL3 "
            "event lists."
        )
    across, up = ("east", "north") if sky.is_north_up else ("camera x", "camera y")
    ax = style.prepared(ax, f"{across} from the source [deg]", f"{up} from the source [deg]")
    # With Gaussian weights w, sigma = Σ w excess / √(Σ w² variance + 1/2). The weights are a
    # product of one along each axis, so the map is smoothed by a matrix from either side.
    kernel = np.exp(-((MAP_AXIS - MAP_AXIS[:, None]) ** 2) / (2 * _SMOOTHING**2))
    excess = kernel @ (sky.counts - sky.background) @ kernel
    # With the mean of both, a pixel without events is no large deficit, nor one event an excess.
    variance = (sky.counts + sky.background) / 2 + sky.alpha * sky.background
    sigma = divide(excess, np.sqrt(kernel**2 @ variance @ kernel**2 + 0.5))
    end, top = MAP_AXIS[-1] + PIXEL / 2, max(float(np.abs(sigma).max()), _FULL_COLOUR)
    image = ax.imshow(
        sigma, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=(-end, end, -end, end)
    )
    ax.figure.colorbar(image, ax=ax, label="excess [about σ]")
    radius = float(np.sqrt(record.cut_max.max(initial=0, where=observation.usable)))
    ax.add_patch(Circle((0, 0), radius, fill=False, color=style.BLACK, label="ON"))
    if regions := sky.regions:
        shown, _ = regions.neighbours(np.abs(regions.places[:, :2]).max(axis=1) < end + radius)
        for number, centre in enumerate(regions.places[shown, :2]):
            look = {"color": style.GREEN, "linestyle": "--", "label": None if number else "OFF"}
            ax.add_patch(Circle(tuple(centre), radius, fill=False, **look))
    ax.set(xlim=(end, -end) if sky.is_north_up else (-end, end), ylim=(-end, end))
    ax.legend(loc="upper right", fontsize="small", framealpha=0.9).get_frame().set_linewidth(0)
    return ax
