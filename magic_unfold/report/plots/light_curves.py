"""The flux and the spectral index against time, and against each other."""

import math

import numpy as np
from matplotlib import dates as calendar
from matplotlib.axes import Axes

from magic_unfold.core.arrays import Array, short
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.units import GEV_PER_TEV
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.report.plots.style import (
    BLACK,
    BLUE,
    GREY,
    VERMILION,
    bars,
    expect,
    legend,
    literal,
    prepared,
)
from magic_unfold.report.summaries.light_curve import parameter_text
from magic_unfold.settings.signatures import public
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.profile_fit import DURATIONS, ProfileFit

_INDEX_LABEL = "spectral index"
_CROWDED = 60  # bins; more get smaller markers
_DATES_BELOW = 42  # points; room for the ticks and the label of MJD
_ARROW = 0.06  # of the range of fluxes
# A bin of a few seconds at the end of a run has a limit far above the rest. One that is this many
# times the usual top of a bin does not set the scale.
_FAR_ABOVE = 4.0
_NEGLIGIBLE = 0.02  # share of the flux beyond the upper end; far below any telescope's calibration


@public()
def light_curve(
    curve: LightCurve | ProfileFit,
    ax: Axes | None = None,
    *,
    limits: bool = True,
    fit: ProfileFit | None = None,
    dates: bool = False,
) -> Axes:
    """Draw the integral flux against time, with its mean or a fitted profile.

    Parameters
    ----------
    curve : LightCurve or ProfileFit
        A fit is drawn alone, as a line.
    ax : matplotlib.axes.Axes, optional
    limits : bool
        Draw upper limits for the bins below two sigma, with their fluxes faintly behind. If false,
        all bins are drawn as fluxes.
    fit : ProfileFit, optional
        From `LightCurve.fit`, to draw in place of the mean. By default the curve's ``profile_fit``.
    dates : bool
        Add an axis of dates and times in UTC, below that of MJD.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.light_curve(curve, dates=True)
    """
    if isinstance(curve, ProfileFit):
        return _profile_alone(ax, curve, dates)
    curve = expect(curve, LightCurve)
    fit = curve.profile_fit if fit is None else expect(fit, ProfileFit)
    ax = _against_time(ax, curve, _flux_label(curve))
    ends, is_limit = (curve.time_min, curve.time_max), curve.is_limit & limits
    time = curve.time
    errors = np.array([curve.flux - curve.flux_low, curve.flux_high - curve.flux])
    look = {"markersize": 2.5, "elinewidth": 0.6} if len(time) > _CROWDED else {}
    tops = np.where(is_limit, curve.upper_limit, curve.flux_high)
    tops = np.where(np.isfinite(tops), tops, abs(curve.flux) + errors[0])  # an end may not exist
    in_scale = ~curve.is_limit | (abs(tops) <= _FAR_ABOVE * np.median(abs(tops)))
    top, bottom = max(tops[in_scale].max(), 0), min(curve.flux_low[in_scale].min(), 0)
    bars(ax, ends, time, curve.flux, errors, ~is_limit, **look)
    bars(ax, ends, time, curve.flux, errors, is_limit, color=GREY, alpha=0.35, **look)
    arrow = np.full(len(time), _ARROW * (top - bottom))
    arrows = look | {"color": GREY, "marker": "", "uplims": True, "capsize": 2}
    bars(ax, ends, time, curve.upper_limit, arrow, is_limit, **arrows)
    if is_limit.any():
        label = f"{100 * curve.confidence:g}% upper limit"
        ax.plot([], [], color=GREY, marker=r"$\downarrow$", linestyle="none", label=label)
    ax.axhline(0, color=GREY, linewidth=0.5)
    if fit is not None:
        _profile_line(ax, fit)
    elif math.isfinite(curve.probability):
        _mean_line(ax, curve.mean_flux, "flux", curve.probability)
    ax.set_ylim(bottom - 0.04 * (top - bottom), top + (0.35 if fit else 0.2) * (top - bottom))
    if dates:
        _add_dates(ax)
    ax.set_title(literal(curve.name))
    legend(ax, loc="upper right", ncols=2)
    return ax


def _profile_alone(ax: Axes | None, fit: ProfileFit, dates: bool) -> Axes:
    ax = _mjd_axes(ax, "F [cm$^{-2}$ s$^{-1}$]")
    _profile_line(ax, fit)
    if dates:
        _add_dates(ax)
    legend(ax, loc="upper right")
    return ax


def _profile_line(ax: Axes, fit: ProfileFit) -> None:
    label = literal(fit.profile) + ("" if fit.valid else " (not valid)")
    if math.isfinite(fit.probability):
        label += f"; P {_chance(fit.probability)}"
    for name in filter(fit.values.__contains__, DURATIONS if fit._is_built_in else ()):
        label += f"\n{name.replace('_', ' ')} {parameter_text(fit, name).replace('+-', '±')}"
    ax.plot(fit.time, fit.flux, color=VERMILION, linewidth=1.3, label=label, zorder=3)


def _add_dates(ax: Axes) -> None:
    """Add a second axis, since that of MJD must stay for whatever the user draws next."""
    mjd_zero = float(calendar.date2num(np.datetime64("1858-11-17")))
    to_date, to_mjd = (lambda mjd: np.add(mjd, mjd_zero)), (lambda x: np.subtract(x, mjd_zero))
    below = ax.secondary_xaxis("bottom", (to_date, to_mjd))
    below.spines["bottom"].set_position(("outward", _DATES_BELOW))
    locator = calendar.AutoDateLocator(tz="UTC", minticks=3, maxticks=7)
    below.xaxis.set_major_locator(locator)
    below.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator, tz="UTC"))
    below.set_xlabel("UTC")


@public()
def index_curve(curve: LightCurve, ax: Axes | None = None, *, dates: bool = False) -> Axes:
    """Draw the spectral index against time, with its mean.

    Parameters
    ----------
    curve : LightCurve
        One that was measured with ``free_index``.
    ax : matplotlib.axes.Axes, optional
    dates : bool
        As in `light_curve`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.index_curve(curve)
    """
    index, error, _ = _indices(curve)
    ax, ends = _against_time(ax, curve, _INDEX_LABEL), (curve.time_min, curve.time_max)
    bars(ax, ends, curve.time, index, error, np.isfinite(index))
    if dates:
        _add_dates(ax)
    return _finished(ax, curve)


@public()
def index_flux(curve: LightCurve, ax: Axes | None = None) -> Axes:
    """Draw the spectral index against the flux, with an ellipse for the errors of each bin.

    An ellipse reaches one sigma in each of the two. It leans where their errors are correlated,
    and a trend along that direction may be noise.

    Parameters
    ----------
    curve : LightCurve
        One that was measured with ``free_index``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.index_flux(curve)
    """
    index, error, correlation = _indices(curve)
    ax, angle = prepared(ax, _flux_label(curve), _INDEX_LABEL), np.linspace(0, 2 * np.pi, 73)
    for n in np.flatnonzero(np.isfinite(index)):
        # In units of the errors, the ellipse of a correlation ρ is (cos t, cos(t − arccos ρ)).
        flux, along = curve.flux[n], np.cos(angle)
        reach = np.where(along > 0, curve.flux_high[n] - flux, flux - curve.flux_low[n])
        across = np.cos(angle - np.arccos(correlation[n]))
        ax.fill(flux + reach * along, index[n] + error[n] * across, color=GREY, alpha=0.25, lw=0)
    ax.plot(curve.flux, index, "o", color=BLACK, markersize=4)
    ax.ticklabel_format(axis="x", useMathText=True)
    return _finished(ax, curve)


def _indices(curve: LightCurve) -> tuple[Array, Array, Array]:
    """Return the indices, their errors, and their correlations with the flux."""
    curve = expect(curve, LightCurve)
    index, error, correlation = curve.bin_index, curve.bin_index_error, curve.index_flux_correlation
    if index is None or error is None or correlation is None:
        raise UnfoldError("this light curve has no indices. Measure it with free_index=True.")
    return index, error, correlation


def _finished(ax: Axes, curve: LightCurve) -> Axes:
    """Add the mean index, the title and the legend."""
    if math.isfinite(curve.index_probability):
        _mean_line(ax, curve.mean_index, "index", curve.index_probability)
    elif math.isnan(curve.mean_index):
        ax.text(0.5, 0.5, "No bin has an index.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    ax.margins(y=0.15)
    ax.set_title(literal(curve.name))
    legend(ax, loc="upper right")
    return ax


def _flux_label(curve: LightCurve) -> str:
    """Name the flux as papers do, with an upper end only where that matters."""
    low, high = curve.energy_range
    index = curve.index or curve.shape_parameters.get("a", TYPICAL_INDEX)
    share_beyond = (high / low) ** (index + 1)  # of a power law's flux above `low`
    is_open = share_beyond < _NEGLIGIBLE
    span = f"> {_energy(low)}" if is_open else f"{_energy(low)} to {_energy(high)}"
    return f"F({span}) [cm$^{{-2}}$ s$^{{-1}}$]"


def _energy(gev: float) -> str:
    return f"{short(gev)} GeV" if gev < GEV_PER_TEV else f"{short(gev / GEV_PER_TEV)} TeV"


def _against_time(ax: Axes | None, curve: LightCurve, ylabel: str) -> Axes:
    """Return axes that span all bins, also those of which nothing will be drawn."""
    ax = _mjd_axes(ax, ylabel)
    ax.update_datalim([(curve.time_min.min(), 0), (curve.time_max.max(), 0)], updatey=False)
    return ax


def _mjd_axes(ax: Axes | None, ylabel: str) -> Axes:
    ax = prepared(ax, "MJD (UTC)", ylabel)
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    ax.locator_params(axis="x", nbins=4, min_n_ticks=3)
    ax.ticklabel_format(axis="y", useMathText=True)
    return ax


def _mean_line(ax: Axes, mean: float, of: str, probability: float) -> None:
    label = f"mean; P(constant {of}) {_chance(probability)}"
    ax.axhline(mean, color=BLUE, linestyle="--", linewidth=1, label=label)


def _chance(probability: float) -> str:
    return f"= {probability:.2g}" if probability >= 0.001 else "< 0.001"
