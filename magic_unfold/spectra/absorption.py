"""Absorption on the way to us, from an EBL model or a table."""

import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, as_array, as_number, short
from magic_unfold.core.errors import UnfoldError, blame, one_of
from magic_unfold.core.tables import read_table

DEFAULT_EBL = "dominguez"
_OPAQUE = 100.0  # larger depths change no count, but would overflow an intrinsic flux
_COLUMNS = {
    "energy": ("e", "e_true"),
    "attenuation": ("att", "exptau", "transmission", "absorption"),
    "tau": ("optical_depth",),
}


@dataclass(frozen=True, eq=False)
class Absorption:
    """Optical depth against energy in GeV: linear in log E, and constant beyond the ends."""

    energy: Array
    depth: Array
    label: str

    def __call__(self, energy: Array) -> Array:
        """Return the attenuation, exp(−depth)."""
        depth = np.interp(np.log(energy), np.log(self.energy), self.depth)
        return np.exp(-np.minimum(depth, _OPAQUE))

    def warnings(self, low: float, high: float) -> list[str]:
        """Say so if the table ends inside a range of energy where that matters."""
        ends_early = self.energy[-1] < high and 0 < self.depth[-1] < 15
        if not (ends_early or (self.energy[0] > low and self.depth[0] > 0.02)):
            return []
        return [
            f"The attenuation is known from {short(self.energy[0])} to {short(self.energy[-1])} "
            "GeV only, and was held constant beyond. Extend the table, or narrow est_range."
        ]


def absorption_from(redshift: Any, ebl: str | None, attenuation: Any) -> Absorption | None:
    """Return the absorption that the arguments of `unfold` and `forward` ask for."""
    if redshift is not None and attenuation is not None:
        raise UnfoldError("redshift and attenuation both set the absorption. Give one of them.")
    if redshift is not None:
        return _from_model(as_number(redshift, "redshift"), str(ebl or DEFAULT_EBL))
    if ebl is not None:
        raise UnfoldError("an EBL model needs a redshift. Give one, or leave ebl out.")
    if attenuation is None or isinstance(attenuation, Absorption):
        return attenuation
    if isinstance(attenuation, str | os.PathLike):
        with blame(attenuation):
            return _from_file(Path(attenuation))
    try:
        energy, values = attenuation
    except (TypeError, ValueError):
        raise UnfoldError("attenuation must be a file name, or (energies, attenuations).") from None
    converted = units.convert(energy, units.ENERGY, "the attenuation's energies")
    depth = _depth(as_array(values, "attenuation"))
    return _checked(converted, depth, "a table", units.has_unit(energy))


@lru_cache(maxsize=8)
def _from_model(redshift: float, name: str) -> Absorption:
    from ebltable.tau_from_model import OptDepth

    table = OptDepth.readmodel(one_of("EBL model", name, OptDepth.get_models()))
    if not 0 <= redshift <= table.y.max():
        raise UnfoldError(f"redshift must be from 0 to {table.y.max():g} for {name}: {redshift:g}.")
    energy = 10.0**table.x
    depth = np.maximum(table.opt_depth(redshift, energy / units.GEV_PER_TEV), 0)
    return Absorption(energy, depth, f"the {name} EBL model at z = {redshift:g}")


def _from_file(path: Path) -> Absorption:
    table = read_table(path)
    if table.values.shape[1] != 2:
        raise UnfoldError("must have two columns: energy, and attenuation or tau.")
    if not table.names:
        return _checked(table.values[:, 0], _depth(table.values[:, 1]), path.name, False)
    table = table.only(_COLUMNS)
    depth = table.column("tau") if "tau" in table.names else _depth(table.column("attenuation"))
    energy = table.column("energy", units.ENERGY)
    return _checked(energy, depth, path.name, bool(table.unit("energy")))


def _depth(attenuation: Array) -> Array:
    if ((attenuation < 0) | (attenuation > 1 + 1e-6)).any():
        raise UnfoldError(
            "an attenuation lies between 0 and 1. If these are optical depths, name the column "
            "'tau' in a header line."
        )
    return -np.log(attenuation.clip(1e-300, 1))


def _checked(energy: Array, depth: Array, label: str, unit_is_stated: bool) -> Absorption:
    if (
        energy.ndim != 1
        or energy.shape != depth.shape
        or len(np.unique(energy)) < max(len(energy), 2)
    ):
        raise UnfoldError("the attenuation needs one value at each of two or more energies.")
    if (energy <= 0).any() or (depth < 0).any():
        raise UnfoldError("the attenuation needs positive energies, and no negative depth.")
    order = energy.argsort()
    energy, depth = energy[order], depth[order]
    if not unit_is_stated:
        remedy = "State the unit, as in the header 'energy[TeV] attenuation'."
        units.refuse_tev_for_gev(energy, "the attenuation's energies", remedy)
        if depth[0] > 1 and depth[0] > depth[-1] == depth.min():
            raise UnfoldError(
                "the attenuation weakens with energy, so these look like optical depths. Add the "
                "header 'energy[GeV] tau', or 'energy[GeV] attenuation' if they are not."
            )
    return Absorption(energy, depth, label)
