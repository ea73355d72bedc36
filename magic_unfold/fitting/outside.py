"""What joins the counts in a fit: priors, flux points, and the parameters of the absorption."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from magic_unfold.core.arrays import as_number
from magic_unfold.core.errors import UnfoldError
from magic_unfold.fitting.checked_points import points_warnings, read_points, require_absorption
from magic_unfold.fitting.parameters import ParameterChoices
from magic_unfold.likelihood.points import PointsTerm, points_terms
from magic_unfold.likelihood.terms import Constraint
from magic_unfold.models.absorption import Absorption, depth_table
from magic_unfold.models.built_in import Bounds, Model
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.models.varied_absorption import (
    EBL_SCALE,
    OF_ABSORPTION,
    REDSHIFT,
    VariedAbsorption,
)
from magic_unfold.settings.analysis import Settings

_LARGEST_SCALE = 5.0  # unless limits say otherwise; models of the EBL agree within a factor of 2
_FREE = ("free", "none")  # a card has no None


@dataclass(frozen=True, eq=False)
class OutsideKnowledge:
    """What is known of one model apart from the counts, as the checked settings give it.

    Attributes
    ----------
    nominal : mapping of float
        The value that each parameter of the absorption has if it is not fitted.
    widths : mapping of float
        Of the Gaussians about those values, for the parameters that are not free.
    """

    settings: Settings
    points: tuple[FluxPoints, ...]
    absorption: Absorption | VariedAbsorption | None
    nominal: Mapping[str, float]
    widths: Mapping[str, float]
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, settings: Settings, model: Model, absorption: Absorption | None
    ) -> "OutsideKnowledge":
        """Read the points, and find out which parameters of the absorption are varied."""
        nominal = {name: _nominal(name, settings, absorption) for name in _varied(settings, model)}
        widths = {
            name: width * value
            for name, value in nominal.items()
            if (width := _width(name, settings.nuisance.get(name))) and width < math.inf
        }
        points, varied = read_points(settings.points, settings.columns), None
        for each in points:
            require_absorption(each, absorption, bool(nominal))
        if nominal and absorption:
            table = depth_table(settings.ebl, settings.attenuation) if REDSHIFT in nominal else None
            varied = VariedAbsorption(absorption, EBL_SCALE in nominal, table)
        warnings = tuple(x for each in points for x in points_warnings(each, absorption))
        return cls(settings, points, varied or absorption, nominal, widths, warnings)

    def choices(self, model: Model, nuisances: Sequence[str]) -> ParameterChoices:
        """Check what is said of the parameters, and add the absorption's own starts and bounds."""
        s, names = self.settings, (*self.nominal, *nuisances)
        given = ParameterChoices.of(model, s.start, s.fixed, s.limits, s.priors, nuisances=names)
        start, bounds = dict(given.start), dict(given.bounds)
        for name, (least, most) in self._possible().items():
            low, high = bounds.get(name, (least, math.inf))
            first = start.get(name, min(max(self.nominal[name], low), high))
            if high == math.inf:
                high = most if name == REDSHIFT else max(_LARGEST_SCALE, 2 * first)
            low = least if low == -math.inf else low
            if not (least <= low <= first <= high <= most and low < high):
                allowed = f"from 0 to {most:g}" if most < math.inf else "zero or more"
                raise UnfoldError(f"{name} and its limits must be {allowed}.")
            start[name], bounds[name] = first, (low, high)
        return replace(given, start=start, bounds=bounds)

    def _possible(self) -> Bounds:
        ranges = {EBL_SCALE: (0.0, math.inf)}
        if isinstance(self.absorption, VariedAbsorption) and self.absorption.table:
            ranges[REDSHIFT] = (0.0, float(self.absorption.table.redshifts[-1]))
        return {name: ranges[name] for name in self.nominal}

    def terms(self, model: Model, choices: ParameterChoices) -> list[PointsTerm | Constraint]:
        """Return a term for each table of points, and those of the Gaussian knowledge."""
        return [
            *points_terms(self.points, model, self.absorption),
            *([Constraint(self.nominal, self.widths)] if self.widths else []),
            *choices.terms(),
        ]

    def energy_range(self, low: float, high: float) -> tuple[float, float]:
        """Widen a range in GeV to hold the points."""
        ends = [low, high, *(end for each in self.points for end in each.energy_range)]
        return float(min(ends)), float(max(ends))


def _width(name: str, given: Any) -> float:
    """Return a relative width, which is infinite for a free parameter."""
    if given is None or (isinstance(given, str) and given.lower() in _FREE):
        return math.inf
    if isinstance(given, str | Mapping) or not 0 <= as_number(given, f"the nuisance {name}") <= 1:
        raise UnfoldError(
            f"the nuisance {name} must be 'free', or a fraction up to 1 such as 0.2 for 20%, "
            f"not {given!r}."
        )
    return float(given)


def _varied(settings: Settings, model: Model) -> list[str]:
    """Return the absorption's parameters. One that is held, or has a prior, needs no more."""
    names = []
    for name in OF_ABSORPTION:
        is_fitted = name in settings.nuisance and _width(name, settings.nuisance[name]) > 0
        if name in model.parameters:
            if is_fitted:
                raise UnfoldError(
                    f"{name} is a parameter of {model.name} already. Rename that one."
                )
        elif is_fitted or name in settings.fixed or name in settings.priors:
            names.append(name)
        elif name in settings.start or name in settings.limits:
            raise UnfoldError(f"{name} is not fitted. To fit it, set nuisance {name} = 'free'.")
    return names


def _nominal(name: str, settings: Settings, absorption: Absorption | None) -> float:
    if name == REDSHIFT:
        if not settings.redshift:
            raise UnfoldError("to vary the redshift, also give one above zero to start from.")
        return settings.redshift
    if absorption is None or not absorption.depth.any():
        raise UnfoldError("ebl_scale needs an absorption to scale. Give a redshift or attenuation.")
    return 1.0
