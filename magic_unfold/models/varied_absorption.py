"""Absorption whose strength or redshift is a parameter of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.models.absorption import Absorption, DepthTable

EBL_SCALE, REDSHIFT = OF_ABSORPTION = ("ebl_scale", "redshift")


def between(table: Array, energy: Array) -> Array:
    """Return the matrix, [table, energy], that interpolates linearly in ln E.

    Values at the `table`'s energies, times it, are those at `energy`, as `Absorption` has them.
    """
    place = np.interp(np.log(energy), np.log(table), np.arange(len(table)))
    distance = np.abs(place - np.arange(len(table))[:, None])  # in steps of the table
    return (1 - distance).clip(0)


class VariedAbsorption:
    """The optical depth ebl_scale × τ(E, redshift), for those of the two that are `parameters`.

    A `table` makes the redshift one. Its depths are joined by monotonic cubic pieces, since the
    kinks of straight ones would catch a fit, and spoil its errors.
    """

    def __init__(self, nominal: Absorption, scaled: bool, table: DepthTable | None) -> None:
        self.nominal, self.table = nominal, table
        self.parameters = (EBL_SCALE,) * scaled + (REDSHIFT,) * (table is not None)
        self._pieces: Any = None
        if table is not None:
            from scipy.interpolate import PchipInterpolator

            self._pieces = PchipInterpolator(table.redshifts, table.depths.T)

    def depth(self, values: Array) -> tuple[Array, Array]:
        """Return scale × τ at the nominal energies, and its slopes [parameter, ..., energy].

        They are τ for the scale, and scale × ∂τ/∂z for the redshift.
        """
        scale = values[..., :1] if EBL_SCALE in self.parameters else 1.0
        if self._pieces is None:
            depth = self.nominal.depth + 0 * scale
            return scale * depth, depth[None]
        depth = self._pieces(values[..., -1])
        slopes = np.array([depth, scale * self._pieces(values[..., -1], 1)])
        return scale * depth, slopes[-len(self.parameters) :]

    def at(self, values: Array) -> Absorption:
        """Return the absorption for some values of the parameters."""
        label = self.nominal.label
        if self.table is not None:
            label = f"{self.table.name} at z = {values[-1]:.3g}"
        if EBL_SCALE in self.parameters:
            label = f"{values[0]:.3g} times the depth of {label}"
        return Absorption(self.nominal.energy, self.depth(values)[0].clip(0), label)


@dataclass(frozen=True, eq=False)
class DepthErrors:
    """How uncertain a fitted absorption is.

    Attributes
    ----------
    slopes : ndarray
        The derivatives of the depth, [its parameter, energy of the absorption].
    covariance : ndarray
        Of the model's parameters, followed by the absorption's.
    systematics : mapping of ndarray
        The changes of the absorption's parameters, [shift down and up, its parameter].
    """

    slopes: Array
    covariance: Array
    systematics: Mapping[str, Array] = field(default_factory=dict)

    def of_log(self, absorption: Absorption, energy: Array) -> Array:
        """Return ∂ ln(attenuation)/∂θ = −∂depth/∂θ, as [its parameter θ, energy]."""
        logs = np.log(energy), np.log(absorption.energy)
        return -np.array([np.interp(*logs, row) for row in self.slopes])
