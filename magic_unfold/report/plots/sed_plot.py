"""The spectral energy distribution: E² dN/dE of one spectrum or several."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError, announce
from magic_unfold.fitting.checked_points import refuse_columns
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.readers.points.table import is_points_table, read_flux_points
from magic_unfold.report.plots import style
from magic_unfold.report.plots.sed_axes import SedAxes
from magic_unfold.report.plots.sed_series import Series, detected_range, points_of, write_labels
from magic_unfold.settings.signatures import public
from magic_unfold.studies.points import compare_model, observed_function
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.spectrum import Spectrum


@public()
def sed(
    value: Any,
    ax: Axes | None = None,
    *,
    fit: ForwardFit | bool | None = None,
    truth: Any = None,
    label: str | None = None,
    color: Any = None,
    marker: Any = None,
    energy_unit: str | None = None,
    flux_unit: str | None = None,
    crab: bool = False,
    systematics: bool = True,
    residuals: bool | Axes = False,
    columns: Mapping[str, Any] | None = None,
) -> Axes:
    """Draw E² dN/dE against energy: points with their bins, limits, fit and band.

    Call it again with the same `ax` to add a spectrum. Each gets its own colour, marker and label.

    Parameters
    ----------
    value : Result, Spectrum, ForwardFit, astropy.table.Table or path
        A table, or an ECSV, FITS or CSV file, holds points in the gamma-astro-data-formats.
    ax : matplotlib.axes.Axes, optional
    fit : ForwardFit or False, optional
        Drawn over the range of the significant points. By default the one that a Result quotes.
    truth : callable, optional
        dN/dE in TeV⁻¹ cm⁻² s⁻¹ as a function of energy in GeV.
    label : str, optional
        Plain text for the legend. By default the instrument or the source, with whatever else
        tells several spectra apart.
    color, marker : optional
        As in matplotlib.
    energy_unit : {"GeV", "TeV", "MeV"}, optional
        By default that of the spectra already on `ax`, or else GeV.
    flux_unit : {"TeV", "erg"}, optional
        Per cm² and second. By default that of the spectra already on `ax`, or else TeV.
    crab : bool
        Add the Crab Nebula as MAGIC published it in 2015.
    systematics : bool
        Shade the systematic errors, added in quadrature, if the analysis was asked for any. The
        band follows the fit if that has them, and else a smooth curve through the points.
    residuals : bool or matplotlib.axes.Axes
        Show the points over the fit, less one, in a panel below or on the given axes.
    columns : mapping, optional
        What a table's columns hold, as in `fit_points`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.sed(result, energy_unit="TeV", crab=True)
    >>> ax.figure.savefig("sed.pdf")
    """
    data, fitted = _data(value, columns), _fit(value, fit)
    if isinstance(data, FluxPoints):
        announce(data._doubts)
    if color is not None and not is_color_like(color):
        raise UnfoldError(f"{color!r} is not a colour. Give one such as 'red' or '#0072B2'.")
    if residuals and (fitted is None or isinstance(data, ForwardFit)):
        raise UnfoldError("residuals need points and a fit. Give a Result, or points with fit=.")
    canvas = SedAxes.of(ax, energy_unit, flux_unit)
    titled = _title(canvas) == canvas.ax.get_title()
    label = None if label is None else str(label)
    series = Series.add(canvas, data, label, color, marker)
    if isinstance(data, ForwardFit):
        series.fit(data, data.energy_range, alone=True, systematics=systematics)
    else:
        if isinstance(data, Spectrum):
            series.spectrum(data, systematics and not (fitted and fitted.systematics))
        else:
            series.points(data)
        if fitted and (detected := detected_range(data)):
            series.fit(fitted, detected, alone=False, systematics=systematics)
        if fitted and residuals:
            panel = canvas.residual_axes(residuals if isinstance(residuals, Axes) else None)
            _draw_residuals(panel, series, data, fitted)
    if truth is not None:
        energy = np.geomspace(min(canvas.energies), max(canvas.energies), 200)
        dnde = observed_function(truth, "truth")(energy)
        canvas.curve(energy, dnde, ls=":", color=style.VERMILION, linewidth=1.6, label="truth")
    if crab:
        canvas.crab()
    write_labels(canvas.series)
    if titled:  # and not by the user
        canvas.ax.set_title(_title(canvas))
    return canvas.finish()


def _data(value: Any, columns: Mapping[str, Any] | None) -> Spectrum | ForwardFit | FluxPoints:
    if is_points_table(value):
        return read_flux_points(value, columns)
    refuse_columns(columns)
    if isinstance(value, list | tuple):
        raise UnfoldError("sed draws one spectrum. For several, call it for each with the same ax.")
    return value if isinstance(value, ForwardFit) else style.expect(value, Spectrum)


def _fit(value: Any, given: Any) -> ForwardFit | None:
    if given is None or given is True:
        return quoted_fit(value).fit if isinstance(value, Result) else None
    return None if given is False else style.expect(given, ForwardFit)


def _title(canvas: SedAxes) -> str:
    """Return the title that all spectra on the axes share, if they do."""
    names = {each.title for each in canvas.series}
    return style.literal(names.pop()) if len(names) == 1 else ""


def _expected(points: FluxPoints, fit: ForwardFit) -> Array:
    """Return what a fit predicts for the quantity that a table gives."""
    observed = not points.is_intrinsic
    if points.quantity == "dnde":
        return fit.dnde(points.energy, observed=observed)
    integrate = fit.integral_flux if points.quantity == "flux" else fit.energy_flux
    bins = zip(points.e_min, points.e_max, strict=True)
    return np.array([integrate(*ends, observed=observed).value for ends in bins])


def _draw_residuals(
    panel: Axes, series: Series, data: Spectrum | FluxPoints, fit: ForwardFit
) -> None:
    if isinstance(data, Spectrum):
        points, expected = points_of(data), compare_model(data, fit).expected
    else:
        points, expected = data, _expected(data, fit)
    canvas = series.canvas
    style.bars(
        panel,
        (canvas.x(points.e_min), canvas.x(points.e_max)),
        canvas.x(points.energy),
        divide(points.value, expected) - 1,
        divide(np.nan_to_num([points.error_low, points.error_high], posinf=0), expected),
        ~points.is_limit & (expected > 0),
        color=series.colour,
        marker=series.marker,
    )
