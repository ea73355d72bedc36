"""Absorption on the way to us, from an EBL model or a table."""

import os
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, as_number, short
from magic_unfold.core.errors import UnfoldError, blame, one_of
from magic_unfold.core.io.tables import Table, read_table

DEFAULT_EBL = "dominguez"
OPAQUE = 100.0  # larger depths change no count, but would overflow an intrinsic flux
_LAST_DEPTH = 15.0  # beyond a depth like this no photon is left, so a table may end there
_FIRST_DEPTH = 0.02  # and below this the attenuation is within 2% of none, so it may start there
_ROUNDING = 1e-6  # by which an attenuation may exceed 1
# As in "z(source) = [0.01, 0.02, ...]", or "z=0.01 z=0.02" above the columns.
_REDSHIFTS = re.compile(r"(?<![a-z])(z(?![a-z])|redshift)", re.I)
_DECIMAL = re.compile(r"(?<![\d.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_BOTH = "redshift and attenuation both set the absorption. Give one of them."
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
        return np.exp(-np.minimum(depth, OPAQUE))

    def warnings(self, low: float, high: float) -> list[str]:
        """Say so if the table ends inside a range of energy where that matters."""
        ends_early = self.energy[-1] < high and 0 < self.depth[-1] < _LAST_DEPTH
        if not (ends_early or (self.energy[0] > low and self.depth[0] > _FIRST_DEPTH)):
            return []
        return [
            f"The attenuation is known from {short(self.energy[0])} to {short(self.energy[-1])} "
            "GeV only, and was held constant beyond. Extend the table, or narrow est_range."
        ]


@dataclass(frozen=True, eq=False)
class DepthTable:
    """Optical depths, [energy, redshift], at the energies of the `Absorption` made of it."""

    redshifts: Array
    depths: Array
    name: str


def depth_table(ebl: str | None, attenuation: Any) -> DepthTable:
    """Return the optical depths at all redshifts: of the table in a file, or else of an EBL model.

    `absorption_from` must have accepted the same arguments, together with a redshift.
    """
    if attenuation is None:
        name = str(ebl or DEFAULT_EBL)
        model = _model(name)
        return DepthTable(model.y, np.maximum(model.Z, 0), f"the {name} EBL model")
    with blame(attenuation):
        table = read_table(Path(attenuation))
        redshifts, depths = _by_redshift(table)
    return DepthTable(redshifts, depths[table.values[:, 0].argsort()], Path(attenuation).name)


def absorption_from(redshift: Any, ebl: str | None, attenuation: Any) -> Absorption | None:
    """Return the absorption that the arguments of `unfold` and `forward` ask for."""
    is_file = isinstance(attenuation, str | os.PathLike)
    if redshift is not None:
        redshift = as_number(redshift, "redshift")
        if attenuation is None:
            return _from_model(redshift, str(ebl or DEFAULT_EBL))
        if not is_file or ebl is not None:
            raise UnfoldError(_BOTH if ebl is None else _BOTH.replace("redshift", "ebl"))
    if ebl is not None:
        raise UnfoldError("an EBL model needs a redshift. Give one, or leave ebl out.")
    if attenuation is None or isinstance(attenuation, Absorption):
        return attenuation
    if is_file:
        with blame(attenuation):
            return _from_file(Path(attenuation), redshift)
    try:
        energy, values = attenuation
    except (TypeError, ValueError):
        raise UnfoldError("attenuation must be a file name, or (energies, attenuations).") from None
    converted = units.convert(energy, units.ENERGY, "the attenuation's energies")
    depth = _depth(units.convert(values, units.NUMBER, "attenuation"))
    return _checked(converted, depth, "a table", units.has_unit(energy))


@lru_cache(maxsize=2)
def _model(name: str) -> Any:
    from ebltable.tau_from_model import OptDepth

    return OptDepth.readmodel(one_of("EBL model", name, OptDepth.get_models()))


@lru_cache(maxsize=8)
def _from_model(redshift: float, name: str) -> Absorption:
    table = _model(name)
    if not 0 <= redshift <= table.y.max():
        raise UnfoldError(f"redshift must be from 0 to {table.y.max():g} for {name}: {redshift:g}.")
    energy = 10.0**table.x
    depth = np.maximum(table.opt_depth(redshift, energy / units.GEV_PER_TEV), 0)
    return Absorption(energy, depth, f"the {name} EBL model at z = {redshift:g}")


def _from_file(path: Path, redshift: float | None) -> Absorption:
    """Read a table of attenuations or optical depths, or of depths at several redshifts."""
    table = read_table(path)
    if table.values.shape[1] > 2:
        return _at_redshift(table, redshift, path.name)
    if table.values.shape[1] < 2:
        raise UnfoldError("must have two columns: energy, and attenuation or tau.")
    if redshift is not None:
        raise UnfoldError(f"is a table for one redshift, so {_BOTH}")
    if not table.names:
        energy, is_stated = _energies(table, 0)
        absorption = _checked(energy, _depth(table.values[:, 1]), path.name, is_stated)
        _refuse_optical_depths(absorption.depth)  # also if a comment states the energies' unit
        return absorption
    table = table.only(_COLUMNS)
    table.unit("energy")  # refuses a table without that column
    energy, is_stated = _energies(table, table.names.index("energy"))
    if "tau" in table.names:
        return _checked(energy, table.column("tau", units.NUMBER), path.name, is_stated)
    depth = _depth(table.column("attenuation", units.NUMBER))
    return _checked(energy, depth, path.name, is_stated)


def _energies(table: Table, column: int) -> tuple[Array, bool]:
    """Return a column in GeV, and whether its header or a comment stated its unit."""
    if table.names and table.stated_units[column]:
        return table.column(table.names[column], units.ENERGY), True
    scale = table.remarked_factor(units.ENERGY)
    return table.values[:, column] * (scale or 1), scale is not None


def _by_redshift(table: Table) -> tuple[Array, Array]:
    """Return the redshifts from zero on, and the optical depths with a column for each."""
    depths = table.values[:, 1:]
    listed = (
        np.array(_DECIMAL.findall(line[found.start() :]), float)
        for line in table.remarks
        if (found := _REDSHIFTS.search(line))
    )
    own = next((z for z in listed if len(z) == depths.shape[1] and (np.diff(z) > 0).all()), None)
    if own is None:
        raise UnfoldError(
            "must have two columns: energy, and attenuation or tau. Or, for optical depths at "
            f"several redshifts, a line such as '# z = 0.1, 0.2' that lists all {depths.shape[1]}."
        )
    if depths[:, -1].sum() < depths[:, 0].sum():
        raise UnfoldError("its values fall with the redshift. Give optical depths, not exp(-tau).")
    if own[0] > 0:  # nothing is absorbed over no distance
        own, depths = np.append(0, own), np.pad(depths, ((0, 0), (1, 0)))
    return own, depths


def _at_redshift(table: Table, redshift: float | None, name: str) -> Absorption:
    """Interpolate a table of energies and a column of optical depths for each redshift."""
    own, depths = _by_redshift(table)
    if redshift is None:
        count = table.values.shape[1] - 1
        raise UnfoldError(f"holds {count} redshifts. Give the source's as redshift.")
    if not 0 <= redshift <= own[-1]:
        raise UnfoldError(f"redshift must be from 0 to {own[-1]:g} for this table: {redshift:g}.")
    depth = np.array([np.interp(redshift, own, row) for row in depths])
    energy, is_stated = _energies(table, 0)
    return _checked(energy, depth, f"{name} at z = {redshift:g}", is_stated)


def _depth(attenuation: Array) -> Array:
    """Return the optical depth, −ln(attenuation)."""
    if ((attenuation < 0) | (attenuation > 1 + _ROUNDING)).any():
        raise UnfoldError(
            "an attenuation lies between 0 and 1. If these are optical depths, name the column "
            "'tau' in a header line."
        )
    return -np.log(attenuation.clip(1e-300, 1))


def _checked(energy: Array, depth: Array, label: str, unit_is_stated: bool) -> Absorption:
    """Return the absorption, by rising energy. Refuse a table that cannot be one."""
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
        _refuse_optical_depths(depth)
    return Absorption(energy, depth, label)


def _refuse_optical_depths(depth: Array) -> None:
    """Raise if depths, by rising energy, look as if optical depths were read as attenuations."""
    if depth[0] > 1 and depth[0] > depth[-1] == depth.min():
        raise UnfoldError(
            "the attenuation weakens with energy, so these look like optical depths. Add the "
            "header 'energy[GeV] tau', or 'energy[GeV] attenuation' if they are not."
        )
