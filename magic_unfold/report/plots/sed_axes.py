"""Axes of E² dN/dE that remember their units and what is on them, from one call to the next."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpecFromSubplotSpec
from matplotlib.lines import Line2D
from matplotlib.text import Text

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.models.built_in import CRAB_LABEL, CRAB_RANGE, crab_dnde
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.report.plots import style

_PER_TEV = {"TeV": 1.0, "erg": 1.602176634}
_ATTRIBUTE = "_magic_unfold_sed"
_ARROW = 0.35  # the length of a limit's arrow, as a share of its height
_BELOW, _ABOVE = 2.5, 2.0  # the margins of the view, as factors
_IN_A_CORNER, _ABOVE_A_PANEL = 8, 5  # the most entries of a legend that a corner has room for


@dataclass(eq=False)
class SedAxes:
    """Takes energies in GeV and dN/dE in TeV⁻¹ cm⁻² s⁻¹, and draws them in the axes' units."""

    ax: Axes
    title: Text  # clearing the axes makes a new one, by which we notice
    energy_unit: str
    flux_unit: str
    series: list[Any] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)  # that must be in view
    energies: list[float] = field(default_factory=list)  # the ends of the data, GeV
    notes: set[str] = field(default_factory=set)  # the legend's entries that stand only once
    view: tuple[float, float] | None = None  # the last range of the y axis that we set
    panel: Axes | None = None  # of residuals

    @classmethod
    def of(
        cls, ax: Axes | None, energy_unit: str | None = None, flux_unit: str | None = None
    ) -> "SedAxes":
        """Return what is known of the axes, or prepare them."""
        if energy_unit is not None:
            one_of("energy_unit", energy_unit, units.ENERGY)
        if flux_unit is not None:
            one_of("flux_unit", flux_unit, _PER_TEV)
        if (known := cls._known(ax)) is not None:
            for given, own in ((energy_unit, known.energy_unit), (flux_unit, known.flux_unit)):
                if given not in (None, own):
                    raise UnfoldError(
                        f"these axes are in {own} already, not {given}. Give the units with the "
                        "first spectrum."
                    )
            return known
        energy_unit, flux_unit = energy_unit or "GeV", flux_unit or "TeV"
        ylabel = rf"$E^2\,\mathrm{{d}}N/\mathrm{{d}}E$ [{flux_unit} cm$^{{-2}}$ s$^{{-1}}$]"
        ax = style.prepared(ax, f"$E$ [{energy_unit}]", ylabel, "xy")
        made = cls(ax, ax.title, energy_unit, flux_unit)
        if ax.has_data():
            made.heights += [max(ax.dataLim.y0, ax.dataLim.minposy), ax.dataLim.y1]
        setattr(ax, _ATTRIBUTE, made)
        return made

    @staticmethod
    def _known(ax: Any) -> "SedAxes | None":
        known = getattr(ax, _ATTRIBUTE, None)
        return known if known is not None and known.title is ax.title else None

    def x(self, energy: Array) -> Array:
        """Return where energies lie on the axis."""
        return energy / units.ENERGY[self.energy_unit]

    def y(self, energy: Array, dnde: Array) -> Array:
        """Return E² dN/dE in the unit of the axis."""
        return dnde * units.sed_factor(energy) * _PER_TEV[self.flux_unit]

    def points(
        self, data: FluxPoints, limits: Array, shift: float = 1.0, **look: Any
    ) -> tuple[Any, Any]:
        """Draw the measurements and the marked limits. Return the artists of each, or None."""
        x, ends = self.x(data.energy) * shift, (self.x(data.e_min), self.x(data.e_max))
        y, low, high, top = (
            self.y(data.energy, each * data.to_dnde)
            for each in (data.value, data.error_low, data.error_high, data.upper_limit)
        )
        low, high = np.nan_to_num([low, high], posinf=0)
        shown, limits = ~data.is_limit & (y > 0), limits & (top > 0) & np.isfinite(top)
        measured = style.bars(self.ax, ends, x, y, [low, high], shown, **look)
        look |= {"label": None, "marker": "none", "uplims": True, "capsize": 2.5}
        arrows = _ARROW * np.where(limits, top, 0)
        self.heights += [*np.maximum(y - low, y / 3)[shown], *(y + high)[shown]]
        self.heights += [*top[limits], *(top - arrows)[limits]]
        self.energies += [data.e_min.min(), data.e_max.max()]
        return measured, style.bars(self.ax, ends, x, top, arrows, limits, **look)

    def curve(self, energy: Array, dnde: Array, in_view: bool = False, **look: Any) -> Line2D:
        """Draw a line. With `in_view`, the axes will hold its top three decades."""
        y = self.y(energy, dnde)
        if in_view:
            self.heights += [y.max(), max(y.min(), y.max() / 1e3)]
            self.energies += [energy.min(), energy.max()]
        return self.ax.plot(self.x(energy), y, **look)[0]

    def band(self, energy: Array, low: Array, high: Array, **look: Any) -> Any:
        """Shade between two spectra. NaN leaves a gap."""
        ends = self.y(energy, low), self.y(energy, high)
        return self.ax.fill_between(self.x(energy), *ends, linewidth=0, **look)

    def note(self, label: str, **look: Any) -> None:
        """Explain a symbol in the legend, once."""
        if label not in self.notes:
            self.notes.add(label)
            self.ax.errorbar([], [], label=label, **look)

    def crab(self) -> None:
        """Draw the Crab Nebula behind the rest, without widening the range of energy."""
        if CRAB_LABEL not in self.notes:
            self.notes.add(CRAB_LABEL)
            energy = np.geomspace(*CRAB_RANGE, 200)
            x, y = self.x(energy), self.y(energy, crab_dnde(energy))
            look: dict[str, Any] = {"color": style.GREY, "linestyle": "-.", "linewidth": 1}
            self.ax.add_artist(Line2D(x, y, label=CRAB_LABEL, zorder=0.5, **look))

    def residual_axes(self, given: Axes | None) -> Axes:
        """Return the panel for residuals: the given axes, or a strip split off below ours."""
        if self.panel is not None and given in (None, self.panel):
            return self.panel
        if given is None:
            place, figure = self.ax.get_subplotspec(), self.ax.get_figure()
            if place is None or figure is None:
                raise UnfoldError("these axes are in no grid. Give other axes as residuals=.")
            rows = GridSpecFromSubplotSpec(2, 1, place, hspace=0.04, height_ratios=[3, 1])
            self.ax.set_subplotspec(rows[0])
            given = figure.add_subplot(rows[1], sharex=self.ax)
        if self.ax.get_shared_x_axes().joined(self.ax, given):
            self.ax.tick_params(which="both", labelbottom=False)
            self.ax.set_xlabel("")
        self.panel = style.prepared(given, f"$E$ [{self.energy_unit}]", "data / fit − 1", "x")
        self.panel.axhline(0, color=style.GREY, linewidth=0.8)
        return self.panel

    def _heights(self) -> list[float]:
        """Return the values of E² dN/dE that must be in view, also the Crab's if it is drawn."""
        heights = self.heights
        if CRAB_LABEL in self.notes and self.energies:
            low, high = np.clip([min(self.energies), max(self.energies)], *CRAB_RANGE)
            energy = np.geomspace(low, high, 20)
            heights = [*heights, *self.y(energy, crab_dnde(energy))]
        return [each for each in heights if 0 < each < np.inf]

    def finish(self) -> Axes:
        """Add the legend, and bring all into view unless the user has chosen the range."""
        shared = map(self._known, self.ax.get_shared_y_axes().get_siblings(self.ax))
        panels = [each for each in shared if each is not None]
        heights = [height for each in panels for height in each._heights()]
        is_ours = self.ax.get_autoscaley_on() or self.ax.get_ylim() in [x.view for x in panels]
        growth = self._legend(may_grow=bool(heights) and is_ours)
        if heights and is_ours:
            low, high = min(heights) / _BELOW, max(heights) * _ABOVE
            self.view = self.ax.set_ylim(high * (low / high) ** growth, high)
        return self.ax

    def _legend(self, may_grow: bool) -> float:
        """List each spectrum's entries together, then other things, and the notes last.

        A legend too long for a corner goes below the data. Returns the view's growth for that.
        """
        own = [artist for series in self.series for artist, *_ in series.entries]
        places = {id(artist): place for place, artist in enumerate(own)}
        handles = self.ax.get_legend_handles_labels()[0]
        handles.sort(key=lambda x: places.get(id(x), len(own) + (x.get_label() in self.notes)))
        if may_grow and len(handles) > (_IN_A_CORNER if self.panel is None else _ABOVE_A_PANEL):
            return style.legend_below(self.ax, handles)
        style.legend(self.ax, handles=handles)
        return 1.0
