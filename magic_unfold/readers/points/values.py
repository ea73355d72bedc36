"""The energies, values, errors and limits of a table whose columns have their meanings."""

from typing import NamedTuple

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import SAME_EDGE, Array, divide
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.readers.points.columns import NamedTable, is_of_kind
from magic_unfold.readers.points.keywords import sigmas_of_errors
from magic_unfold.readers.points.naming import PHOTON_FLUX

QUANTITIES: dict[str, units.Units] = {
    "dnde": units.FLUX,
    "e2dnde": units.ENERGY_FLUX,
    "flux": PHOTON_FLUX,
    "eflux": units.ENERGY_FLUX,
}
INTEGRALS = ("flux", "eflux")
ENERGIES = ("e_ref", "e_min", "e_max")
_KINDS = QUANTITIES | {"norm": units.NUMBER}
_ERRORS = ("_err", "_errn", "_errp", "_min", "_max")
_FREQUENCY_AS_ENERGY = {"Hz": 1.0}
_PLANCK = 4.135667696e-24  # GeV s
# No measurement has errors outside these shares of its values: they are then of something else.
_LEAST_ERROR, _LARGEST_ERROR = 1e-6, 1e3


class Energies(NamedTuple):
    """Of each row, in GeV. For a point without a bin all three are equal."""

    reference: Array
    low: Array
    high: Array


class Values(NamedTuple):
    """Of each row, as in `FluxPoints`, but NaN for a limit that is not stated."""

    value: Array
    error_low: Array
    error_high: Array
    limit: Array
    is_limit: Array


def stated_quantities(table: NamedTable) -> list[str]:
    """Return those that a table has values of, or else limits, also as ``norm`` × a reference."""
    for ending in ("", "_ul"):
        own = [name for name in QUANTITIES if name + ending in table]
        of_norm = [x for x in QUANTITIES if f"norm{ending}" in table and f"ref_{x}" in table]
        if own or of_norm:
            return own + of_norm
    return []


def quantity_to_read(table: NamedTable) -> str:
    """Return the one that the user named, or that of SED_TYPE, or else the least doubtful."""
    stated = stated_quantities(table)
    if not stated:
        raise UnfoldError(f"has none of the columns {', '.join(QUANTITIES)}.")
    if chosen := [name for name in stated if name in table.chosen]:
        return chosen[0]
    declared = str(table.keywords.get("SED_TYPE") or "likelihood").strip().lower()
    if one_of("SED_TYPE", declared, (*QUANTITIES, "likelihood", "norm")) in stated:
        return declared
    if declared in QUANTITIES and f"{declared}_ul" not in table:
        raise UnfoldError(
            f"its SED_TYPE is {declared}, but it has no such column. Correct SED_TYPE."
        )
    # Without e_ref a dnde has no energy of its own. In Fermi's catalogues it is a mean over the
    # band, up to 29% from the value at its centre. An integral is beyond doubt.
    integrals = [name for name in INTEGRALS if name in table]
    return integrals[0] if integrals and "e_ref" not in table else stated[0]


def require_plain_flux(table: NamedTable) -> None:
    """Refuse a flux of energy in bins, which may be either of two quantities."""
    column = table.columns.get("flux")
    if column and "flux" not in table.chosen and is_of_kind(column.unit, units.ENERGY_FLUX):
        raise UnfoldError(
            f"column {column.label}: in {column.unit} it may be E² dN/dE, or the energy flux in "
            f"the bin. Say which with columns={{{column.label!r}: 'e2dnde'}} or 'eflux'."
        )


def read_energies(table: NamedTable, needs_bins: bool) -> Energies:
    """Return the energies. The reference is √(e_min e_max) unless it is stated."""
    energy, low, high = (_in_gev(table, name) for name in ENERGIES)
    is_outside = (energy < low * (1 - SAME_EDGE)) | (energy > high * (1 + SAME_EDGE))
    if is_outside.any() and table.headed.has("e_lo"):
        # In gamma-cat, e_lo and e_hi are the distances of the edges from e_ref.
        low, high, is_outside = energy - low, energy + high, np.array(False)
    has_bin = ~np.isnan(low) & ~np.isnan(high)
    if needs_bins and not has_bin.all():
        raise UnfoldError("an integral flux needs e_min and e_max in every row. Add them.")
    if not ((low > 0) & (high > low) & (high < np.inf))[has_bin].all():
        raise UnfoldError("needs 0 < e_min < e_max in every row, both finite.")
    energy = np.where(np.isnan(energy), np.sqrt(np.where(has_bin, low * high, np.nan)), energy)
    if not ((energy > 0) & (energy < np.inf)).all():
        raise UnfoldError("needs a positive e_ref, or e_min and e_max, in every row.")
    if is_outside.any():
        raise UnfoldError("has an e_ref outside its e_min and e_max. Check their units.")
    return Energies(energy, np.where(has_bin, low, energy), np.where(has_bin, high, energy))


def _in_gev(table: NamedTable, meaning: str) -> Array:
    """Return a column of energies, or E = h ν for one of frequencies."""
    unit = table.columns[meaning].unit if meaning in table else ""
    if not is_of_kind(unit, units.ENERGY) and is_of_kind(unit, _FREQUENCY_AS_ENERGY):
        return _PLANCK * table.numbers(meaning, _FREQUENCY_AS_ENERGY)
    return table.numbers(meaning, units.ENERGY)


def read_values(table: NamedTable, quantity: str, energy: Array) -> Values:
    """Return the rows as that `quantity`, in our unit. Those whose fit failed are left empty."""
    succeeded = table.flags("success", default=True)
    (value,) = _gathered(table, quantity, energy, ("",), succeeded)
    (limit,) = _gathered(table, quantity, energy, ("_ul",), succeeded)
    errors = _gathered(table, quantity, energy, _ERRORS, succeeded & ~np.isnan(value), value)
    is_flagged = (table.flags("is_ul") | table.flags("ul")) & succeeded
    limit = np.where((limit > 0) | is_flagged, limit, np.nan)  # catalogues put -1 or 0 for none
    low, high = _error_bars(value, errors, may_lack=is_flagged | (limit > 0))
    low, high = low / sigmas_of_errors(table), high / sigmas_of_errors(table)
    # In a row that ul flags, the value is the limit. By the convention, one that is_ul flags keeps
    # its best fit as the value: but a value without an error is no best fit.
    holds_limit = is_flagged & np.isnan(limit) & (table.flags("ul") | ~((low > 0) | (high > 0)))
    if not any(f"{name}_ul" in table for name in _KINDS):
        if (is_flagged & ~holds_limit).any():
            raise UnfoldError(
                "has rows with is_ul, but no limits. Add a column such as dnde_ul. If the values "
                f"there are the limits, give columns={{{table.columns['is_ul'].label!r}: 'ul'}}."
            )
    elif "ul" not in table:
        holds_limit[:] = False
    limit, value = np.where(holds_limit, value, limit), np.where(holds_limit, np.nan, value)
    if "is_ul" not in table and "ul" not in table:
        is_flagged = _is_weak(table, value, low, ~np.isnan(limit))
    return Values(value, low, high, limit, is_flagged | np.isnan(value))


def _gathered(
    table: NamedTable,
    quantity: str,
    energy: Array,
    endings: tuple[str, ...],
    wanted: Array,
    value: Array | None = None,
) -> Array:
    """Return [ending, row] of the `quantity` in the `wanted` rows. What is not stated is NaN.

    A table may have several representations, such as values of e2dnde and limits of dnde. A row
    that has none of these `endings` in the quantity itself takes them from the next that can be
    converted. An error in percent is that share of the row's `value`.
    """
    found = np.full((len(endings), len(table)), np.nan)
    for source in dict.fromkeys([quantity, *_KINDS]):
        missing = wanted & np.isnan(found).all(axis=0)
        for row, ending in zip(found, endings, strict=True):
            column = table.columns.get(source + ending)
            if column is None or (source != quantity and np.isnan(column.numbers()[missing]).all()):
                continue
            if value is not None and ending.startswith("_err") and _is_percent(column.unit):
                numbers = table.numbers(source + ending) * np.abs(value)
            elif (factor := _conversion(table, source, quantity, energy)) is not None:
                numbers = table.numbers(source + ending, _KINDS[source]) * factor
                if value is not None and column.has_borrowed_unit:
                    _require_same_scale(column.label, numbers[missing], value[missing])
            else:
                continue
            row[missing] = np.where(np.isfinite(numbers), numbers, np.nan)[missing]
    return found


def _is_percent(unit: str) -> bool:
    return unit.strip().lower() in ("%", r"\%", "percent", "pct")


def _conversion(table: NamedTable, source: str, target: str, energy: Array) -> Array | None:
    """Return the factor from one representation to another, or None if the table has none.

    Between dN/dE and E² dN/dE it is E². Any other is the ratio of the reference model's values.
    """
    at_point = {"dnde": np.ones(len(energy)), "e2dnde": units.sed_factor(energy)}
    if source == target:
        return np.ones(len(energy))
    if source in at_point and target in at_point:
        return at_point[target] / at_point[source]
    if any(name != "norm" and f"ref_{name}" not in table for name in (source, target)):
        return None
    of_target = table.numbers(f"ref_{target}", QUANTITIES[target])
    if source == "norm":
        return of_target
    return divide(of_target, table.numbers(f"ref_{source}", QUANTITIES[source]), np.nan)


def _require_same_scale(label: str, errors: Array, values: Array) -> None:
    """Refuse errors without a unit that cannot be in that of their values."""
    shares = np.abs(divide(errors, values))
    shares = shares[shares > 0]
    if shares.size and (shares.max() < _LEAST_ERROR or shares.min() > _LARGEST_ERROR):
        raise UnfoldError(
            f"column {label}: is {np.median(shares):.0e} times the flux, so it is not the flux's "
            f"error in the same unit. Give its unit, as in '{label} [%]', or leave it out with "
            f"columns={{{label!r}: 'ignore'}}."
        )


def _error_bars(value: Array, errors: Array, may_lack: Array) -> tuple[Array, Array]:
    """Return the lower and upper errors, from `errors` in the order of `_ERRORS`.

    In the rows that `may_lack` errors, since they have a limit, a negative one stands for none.
    """
    both, low, high, least, most = errors
    if (least > value).any() or (most < value).any():
        raise UnfoldError(
            "has a value outside its _min and _max. They are the ends of the error bar; give the "
            "sizes of the errors as _errn and _errp."
        )
    low = np.where(np.isnan(low), value - least, low)
    high = np.where(np.isnan(high), most - value, high)
    # By the convention, a negative lower error among positive ones is undefined.
    is_signed = (low < 0) & ~(high < 0) & ~(low > 0).any()
    if (((both < 0) | (high < 0)) & ~may_lack).any() or is_signed.any():
        raise UnfoldError("has negative errors. Give their sizes, also for the lower ones.")
    both = np.where(both >= 0, both, np.nan)
    return np.where(low >= 0, low, both), np.where(high >= 0, high, both)


def _is_weak(table: NamedTable, value: Array, error: Array, has_limit: Array) -> Array:
    """Mark the rows that have a limit and no significant value, in a table without flags."""
    if not has_limit.any():
        return has_limit
    significance = divide(value, error)
    for stated in (np.sqrt(table.numbers("ts").clip(0)), table.numbers("sqrt_ts")):
        significance = np.where(np.isnan(stated), significance, stated)
    return has_limit & ~(significance >= SIGNIFICANT)


def to_dnde(table: NamedTable, quantity: str, energies: Energies) -> Array:
    """Return dN/dE at the reference energy over an integral `quantity`.

    That is ref_dnde / ref_flux if the table has them. Otherwise the spectrum is taken as E⁻² in the
    bin, which gives 1 / (E² (1/e_min − 1/e_max)) for a flux and 1 / (E² ln(e_max/e_min)) for eflux.
    """
    low, high = energies.low / units.GEV_PER_TEV, energies.high / units.GEV_PER_TEV
    integral = 1 / low - 1 / high if quantity == "flux" else np.log(high / low)
    assumed = 1 / (units.sed_factor(energies.reference) * integral)
    own = _conversion(table, quantity, "dnde", energies.reference)
    return assumed if own is None else np.where(own > 0, own, assumed)
