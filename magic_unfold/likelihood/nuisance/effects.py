"""Data whose background, energy scale, area or level is uncertain."""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.level_factors import LevelFactors
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.likelihood.nuisance.energy_scale import EnergyScale, Move
from magic_unfold.observation.nuisance import (
    AREA,
    BACKGROUND,
    BACKGROUND_PER_BIN,
    ENERGY_SCALE,
    Nuisance,
)

LEAST_FACTOR = 1e-3  # a search may step beyond −100%


def bin_name(nuisance: Nuisance, number: int) -> str:
    """Return the name of the background's parameter in one measured bin."""
    return f"{nuisance.name}[{number}]"


class _Changed(NamedTuple):
    """A matrix with another area and energy scale. ``@`` folds [..., fine bin, any] with it."""

    matrix: Array
    area: Array | float
    move: Move | None = None

    def __matmul__(self, photons: Array) -> Array:
        return self.area * (self.matrix @ (self.move @ photons if self.move else photons))


class Effects:
    """How some nuisances act on rows of data, which lie in the measured bins `bins`.

    Each parameter z is a factor 1 + z. `widths` has their priors by name. If some names are
    `known`, no others are used. `levels` has the factors of a source that varies, and the tier of
    each row. `scale_power` is that of `Nuisances`.

    A row expects the ON counts level × area × matrix · (photons moved by the energy scale), plus
    its background times the factors that act on it.
    """

    def __init__(
        self,
        nuisances: Sequence[Nuisance],
        fine_edges: Array,
        bins: Array,
        known: Container[str] | None = None,
        levels: tuple[LevelFactors, Array] | None = None,
        scale_power: float | None = None,
    ) -> None:
        self.widths: dict[str, float] = dict(levels[0].widths) if levels else {}
        self._levels, self._scale_power = levels, scale_power
        self._names = {
            kind: [n.name for n in nuisances if n.kind == kind] for kind in (AREA, ENERGY_SCALE)
        }
        self._rows: dict[str, Array] = {}  # those on whose background a parameter acts
        for each in nuisances:
            if each.kind == BACKGROUND_PER_BIN:
                own = {bin_name(each, n): bins == n for n in np.unique(bins)}
            else:
                own = {each.name: np.full(len(bins), True)}
            own = {name: rows for name, rows in own.items() if known is None or name in known}
            self.widths |= dict.fromkeys(own, each.width)
            if each.kind in (BACKGROUND, BACKGROUND_PER_BIN):
                self._rows |= own
        self._acts_on = np.array(list(self._rows.values()), float).reshape(-1, len(bins))
        self._scale = EnergyScale(fine_edges) if self._names[ENERGY_SCALE] else None

    @staticmethod
    def _factors(point: Point, names: Any) -> tuple[list[int], Array]:
        places = [point.place(name) for name in names]
        return places, np.maximum(1 + point.values[..., places], LEAST_FACTOR)

    def response(self, point: Point, matrix: Array) -> tuple[Any, Array | None]:
        """Return the changed matrix, and the signal's derivative by the log of the energy scale."""
        names = self._names[AREA]
        area = self._factors(point, names)[1].prod(axis=-1)[..., None, None] if names else 1.0
        if self._scale is None:
            return _Changed(matrix, area), None
        scale = self._factors(point, self._names[ENERGY_SCALE])[1].prod(axis=-1)
        if (power := self._scale_power) is not None:
            changed = _Changed(matrix, area * scale[..., None, None] ** power)
            return changed, power * (changed @ point.photons[..., None])
        move, slope = self._scale.move(scale)
        by_scale = _Changed(matrix, area, slope) @ point.photons[..., None]
        return _Changed(matrix, area, move), by_scale

    def levels(self, point: Point) -> Array:
        """Return the factor on each row's signal, which `response` leaves out for speed."""
        return self._levels[0].at(point)[..., self._levels[1]] if self._levels else np.ones(1)

    def background(self, point: Point) -> Array | None:
        """Return the factor on each row's alpha, if any parameter acts on it."""
        if not self._rows:
            return None
        return np.exp(np.log(self._factors(point, self._rows)[1]) @ self._acts_on)

    def excess(self, point: Point, matrix: Array, background: Array) -> tuple[Array, Array]:
        """Return the excess expected over a nominal `background`, and its `add_columns`."""
        matrix, by_scale = self.response(point, matrix)
        signal = (matrix @ point.photons[:, None])[:, 0] * self.levels(point)
        factor = self.background(point)
        changed = background if factor is None else background * factor
        columns = np.zeros((len(signal), len(point.values)))
        self.add_columns(columns, point, signal, by_scale, changed)
        return signal + changed - background, columns

    def add_columns(
        self, jacobian: Array, point: Point, signal: Array, by_scale: Array | None, background: Any
    ) -> None:
        """Add the derivatives of the expected ON counts by these parameters to [row, parameter]."""
        if self._levels:
            levels, tiers = self._levels
            slopes = levels.log_slopes(point)[..., tiers, :]
            jacobian[..., levels.places(point)] += signal[..., None] * slopes
            by_scale = None if by_scale is None else by_scale * self.levels(point)[..., None]
        # A factor 1 + z acts through its logarithm, so ∂/∂z is the column over that factor.
        by_log_of_factor = (
            (self._names[AREA], signal[..., None]),
            (self._names[ENERGY_SCALE], by_scale),
            (self._rows, np.asarray(background)[..., None] * self._acts_on.T),
        )
        for names, columns in by_log_of_factor:
            if names:
                places, factors = self._factors(point, names)
                jacobian[..., places] += columns / factors[..., None, :]
