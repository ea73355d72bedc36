"""One spectrum on an SED: its points, fit and bands, and how it differs from the others there."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import same_color

from magic_unfold.core.arrays import Array
from magic_unfold.core.statistics import total_shifts
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.models.user_models import Tabulated
from magic_unfold.report.plots import style
from magic_unfold.report.plots.sed_axes import SedAxes
from magic_unfold.unfolding.spectrum import Spectrum

_SYSTEMATIC_ALPHA = 0.13
_FIT, _NAMELESS = "fit: ", "flux points"
_DRIFT_DEGREE = 2  # of the polynomial in ln E that smooths the points' relative systematic errors
_ARROW: dict[str, Any] = {"marker": r"$\downarrow$", "linestyle": "none"}  # limits, in the legend


def points_of(spectrum: Spectrum) -> FluxPoints:
    """Return a spectrum in the form that other people's points have."""
    flux = spectrum.flux
    return FluxPoints(
        quantity="dnde",
        energy=spectrum.energy,
        e_min=spectrum.edges[:-1],
        e_max=spectrum.edges[1:],
        value=flux,
        error_low=flux - spectrum.flux_low,
        error_high=spectrum.flux_high - flux,
        # Limits take long to compute, so only where one is needed.
        upper_limit=spectrum.upper_limit if spectrum.is_limit.any() else np.full(len(flux), np.inf),
        is_limit=spectrum.is_limit,
        to_dnde=np.ones(len(flux)),
        confidence=spectrum.confidence,
    )


def heading(spectrum: Spectrum) -> str:
    """Return what a figure of a spectrum is called."""
    return spectrum.name if spectrum.title is None else spectrum.title


def detected_range(value: Spectrum | FluxPoints) -> tuple[float, float] | None:
    """Return the range of the points that are no limits, GeV."""
    value = points_of(value) if isinstance(value, Spectrum) else value
    found = ~value.is_limit
    return (value.e_min[found].min(), value.e_max[found].max()) if found.any() else None


@dataclass(eq=False)
class Series:
    """What one call has drawn. Alone, its fit is blue; beside others, all has one colour."""

    canvas: SedAxes
    name: str
    title: str  # the source, or a name that somebody chose
    instrument: str
    kind: str  # the method, or the model of a fit
    label: str | None  # the user's
    colour: Any
    marker: Any
    is_colour_given: bool
    artists: list[Any] = field(default_factory=list)
    # Each artist in the legend, its own label while the series is alone, and its suffix otherwise.
    entries: list[tuple[Any, str | None, str]] = field(default_factory=list)

    @classmethod
    def add(
        cls,
        canvas: SedAxes,
        data: Spectrum | ForwardFit | FluxPoints,
        label: str | None,
        colour: Any,
        marker: Any,
    ) -> "Series":
        """Start a series with the colour and the marker that are least used on the axes."""
        others = canvas.series
        free = min(style.COLOURS, key=lambda c: sum(same_color(c, x.colour) for x in others))
        if marker is None:
            marker = min(style.MARKERS, key=lambda m: sum(x.marker == m for x in others))
        is_given, colour = colour is not None, free if colour is None else colour
        title, instrument, kind = data.name, "", ""
        if isinstance(data, Spectrum):
            title, instrument, kind = heading(data), data.instrument, data.method
        elif isinstance(data, ForwardFit):
            kind = _FIT + data.model
        names = data.name, title, instrument, kind
        others.append(cls(canvas, *names, label, colour, marker, is_given))
        if len(others) == 2:
            others[0].take_one_colour()
        return others[-1]

    def take_one_colour(self) -> None:
        """Give the fit the colour of the points."""
        for artist in self.artists:
            for each in (artist, *artist.get_children()):
                if hasattr(each, "set_color"):
                    each.set_color(self.colour)

    def _colour(self, alone: str) -> Any:
        return alone if len(self.canvas.series) == 1 and not self.is_colour_given else self.colour

    def points(self, data: FluxPoints, suffix: str = "", limits: Any = True, **look: Any) -> None:
        """Draw points, and those of their limits that are marked."""
        look = {"color": self.colour, "marker": self.marker} | look
        measured, arrows = self.canvas.points(data, data.is_limit & limits, **look)
        if arrows:
            confidence = f"{100 * data.confidence:g}% " if data.confidence else ""
            # An arrow has no marker to leave open, so that of an intrinsic limit is pale instead.
            alpha = 0.45 if "markerfacecolor" in look else 1.0
            for each in arrows.get_children():
                each.set_alpha(alpha)
            self.artists.append(arrows)
            if measured:
                label = f"{confidence}upper limits" + (", intrinsic" if alpha < 1 else "")
                self.canvas.note(label, color=style.BLACK, alpha=alpha, **_ARROW)
            else:
                suffix += f", {confidence}upper limits"
                look = {"color": look["color"], "alpha": alpha, **_ARROW}
                measured = self.canvas.ax.errorbar([], [], **look)
        if measured:
            self.artists.append(measured)
            self.entries.append((measured, None, suffix))

    def spectrum(self, spectrum: Spectrum, systematics: bool) -> None:
        """Draw the observed points, and the intrinsic ones if there are any."""
        intrinsic = spectrum.intrinsic
        suffix = ", observed" if intrinsic else ", intrinsic" if spectrum.is_intrinsic else ""
        self.points(points_of(spectrum), suffix)
        if systematics:
            self._points_band(spectrum, self.colour)
        if intrinsic:
            # Where almost nothing arrives, an intrinsic limit is far off the plot.
            limits = spectrum.transmission > 0.01
            self.points(points_of(intrinsic), ", intrinsic", limits, markerfacecolor="white")
            if systematics:
                self._points_band(intrinsic, self.colour)

    def _points_band(self, spectrum: Spectrum, colour: Any) -> None:
        """Shade the systematic errors about a smooth curve through the significant points.

        The curve is a cubic spline of ln dN/dE against ln E. Beyond the outer points it goes on as
        their power laws. The relative errors are smoothed by a parabola in ln E.
        """
        from scipy.interpolate import CubicSpline

        shown = ~spectrum.is_limit & (spectrum.flux > 0)
        if not spectrum.systematics or not shown.any():
            return
        x, flux = np.log(spectrum.energy[shown]), spectrum.flux[shown]
        energy = np.geomspace(spectrum.edges[:-1][shown][0], spectrum.edges[1:][shown][-1], 200)
        inside = np.log(energy).clip(x[0], x[-1])
        curve, slopes = np.log(flux), spectrum.slope[shown][[0, -1]]
        if len(x) > 1:
            curve = CubicSpline(x, curve, bc_type=[(1, each) for each in slopes])(inside)
        beyond = np.log(energy) - inside
        dnde = np.exp(curve + beyond * np.where(beyond < 0, *slopes))
        # A shifted response puts other noise into each bin, which is no part of the error.
        below, above = (
            np.polyval(np.polyfit(x, each[shown] / flux, min(_DRIFT_DEGREE, len(x) - 1)), inside)
            for each in total_shifts(spectrum.systematics.values())
        )
        self._systematic_band(energy, dnde * (1 - below), dnde * (1 + above), colour=colour)

    def _systematic_band(self, energy: Array, *ends: Array, colour: Any) -> None:
        band = self.canvas.band(energy, *ends, color=colour, alpha=_SYSTEMATIC_ALPHA, zorder=0.6)
        self.artists.append(band)
        if "systematic errors" not in self.canvas.notes:
            self.canvas.notes.add("systematic errors")
            band.set_label("systematic errors")

    def _outside(self, points: FluxPoints, number: int) -> None:
        """Draw points that joined a fit, unless another fit on these axes has drawn them."""
        source = Path(points.files[0]).name if points.files else f"table {number + 1}"
        label = f"{source}{', intrinsic' * points.is_intrinsic} (in the fit)"
        if label not in self.canvas.notes:
            self.canvas.notes.add(label)
            colours = (style.GREEN, style.PURPLE, style.ORANGE, style.SKY)
            look: dict[str, Any] = {"color": colours[number % len(colours)], "marker": "D"}
            measured, arrows = self.canvas.points(points, points.is_limit, **look)
            if drawn := measured or arrows:
                drawn.set_label(style.literal(label))

    def fit(
        self, fit: ForwardFit, ends: tuple[float, float], alone: bool, systematics: bool = False
    ) -> None:
        """Draw a fit with its band. `alone` says that it comes without points."""
        for number, points in enumerate(fit.outside_points):
            self._outside(points, number)
            ends = min(ends[0], points.energy_range[0]), max(ends[1], points.energy_range[1])
        energy = np.geomspace(*ends, 200)
        for observed in (True, False) if fit.absorption else (True,):
            colour = self._colour(style.BLUE)
            dnde, line = fit.dnde(energy, observed=observed), "-" if observed else "--"
            curve = self.canvas.curve(energy, dnde, alone, color=colour, ls=line, linewidth=1.2)
            band = fit.band(energy, observed=observed)
            self.artists += [curve, self.canvas.band(energy, *band, color=colour, alpha=0.2)]
            if systematics and fit.systematics:
                below, above = total_shifts(_shifted(fit, energy, observed))
                pale = colour if alone else self.colour
                self._systematic_band(energy, dnde * (1 - below), dnde * (1 + above), colour=pale)
            suffix = "" if not fit.absorption else ", absorbed" if observed else ", intrinsic"
            suffix += "" if fit.valid else " (not valid)"
            own = _FIT + style.literal(fit.model) + suffix
            self.entries.append((curve, None, suffix) if alone else (curve, own, f", fit{suffix}"))


def _shifted(fit: ForwardFit, energy: Array, observed: bool) -> list[Array]:
    """Return the relative change of a fitted curve under each systematic, [down and up, energy]."""
    changes = _shifted_model(fit, energy)
    if not (observed and fit.absorption and fit.depth_errors):
        return changes
    of_log, shifts = fit.depth_errors.of_log(fit.absorption, energy), fit.depth_errors.systematics
    pairs = zip(fit.systematics, changes, strict=True)
    return [(1 + change) * np.exp(shifts[name] @ of_log) - 1 for name, change in pairs]


def _shifted_model(fit: ForwardFit, energy: Array) -> list[Array]:
    """Return dN/dE at the shifted parameters over the fitted one, less 1, for each systematic."""
    values, dnde = np.array(list(fit.values.values())), np.maximum(fit.dnde(energy), 1e-300)
    if isinstance(fit.function, Tabulated):  # it knows only its derivatives
        gradient = fit.function.gradient(energy, values, dnde)
        return [changes @ gradient / dnde for changes in fit.systematics.values()]

    def moved(change: Array) -> Array:
        return replace(fit, values=dict(zip(fit.values, values + change, strict=True))).dnde(energy)

    return [np.array(list(map(moved, changes))) / dnde - 1 for changes in fit.systematics.values()]


def _default_label(own: Series, series: Sequence[Series]) -> str:
    """Return the source or the instrument, and whatever else tells a series from the others."""
    is_fit = own.kind.startswith(_FIT)
    rivals = [x for x in series if x is not own and x.kind.startswith(_FIT) == is_fit]
    words = [own.title] * (len({each.title for each in series}) > 1)
    rivals = [x for x in rivals if x.title == own.title]
    if not any(words) or any(x.instrument != own.instrument for x in rivals):
        words.append(own.instrument)
    rivals = [x for x in rivals if x.instrument == own.instrument and x.label is None]
    if any(x.name != own.name for x in rivals):
        words = [own.name]
    if is_fit or any(x.name == own.name and x.kind != own.kind for x in rivals):
        words.append(own.kind)
    return ", ".join(filter(None, words)) or own.title or _NAMELESS


def write_labels(series: Sequence[Series]) -> None:
    """Label each series. Those that nothing tells apart are numbered."""
    seen = Counter[str]()
    for each in series:
        label = each.label
        if label is None:
            label = _default_label(each, series)
            seen[label] += 1
            label += f" ({seen[label]})" if seen[label] > 1 else ""
        for artist, own, suffix in each.entries:
            text = own if own and len(series) == 1 else style.literal(label) + suffix
            text = text.removeprefix(f"{_NAMELESS}, ") if len(series) == 1 else text
            artist.set_label(text if label else "_nolegend_")
