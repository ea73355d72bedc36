"""Giving each column of a table of flux points its meaning, and saying which it got.

The user's ``columns`` come first, and then the known headings. What a heading leaves open is
settled by its unit and by the other headings, whatever their order. The place of a column counts
only where nothing else can, as for the two errors in ``dnde, error, e2dnde, error``.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError, blame, one_of
from magic_unfold.core.io.tables import split_heading
from magic_unfold.models.flux_points import NOT_NEEDED, NOT_READ
from magic_unfold.readers.points import headings
from magic_unfold.readers.points.columns import Column, HeadedTable, NamedTable, is_of_kind
from magic_unfold.readers.points.headings import IGNORE, SOME_FLUX, STEMS, TIME, Heading
from magic_unfold.readers.points.text import with_numbers

PHOTON_FLUX = {"cm-2 s-1": 1.0}
_ERRORS = ("_err", "_errn", "_errp", "_min", "_max")
_QUALIFIERS = ("+", "-", "stat", "stat.", "sys", "sys.", "syst", "syst.")  # in brackets, no units


_PERCENT = re.compile(r"(?<![\d.])(?<!\d )%")  # but not that of a confidence, as in 95% UL


class _Rank(IntEnum):
    """Of several columns with one meaning, that of the first rank is read."""

    CHOSEN = 0  # by the user
    CONVENTION = 1  # headed by the meaning itself
    SYNONYM = 2
    ENDING_ALONE = 3
    LAST_RESORT = 4


class _Claim(NamedTuple):
    """A column, with what it is taken for so far. The stem is None if that is unknown."""

    column: Column
    stem: str | None
    ending: str = ""
    rank: _Rank = _Rank.SYNONYM

    @property
    def meaning(self) -> str:
        return f"{self.stem}{self.ending}"


def matches(key: object, column: Column) -> bool:
    """Tell whether a key of ``columns`` is a column's heading, with or without unit, or place."""
    if str(key) in (column.heading, str(column.place)):
        return True
    heading, unit = split_heading(str(key))
    return heading == column.heading and unit in ("", column.unit)


def name_columns(table: HeadedTable, chosen: Mapping[Any, Any]) -> NamedTable:
    """Return the columns by their meanings. `chosen` has the user's, by heading."""
    claims = [_claim(each, chosen) for each in table.columns]
    claims = _with_quantities(claims, table)
    claims = [_as_flag(each, claims) or each for each in claims]
    claims = [_with_owner(each, claims) for each in claims]
    read, unknown = _best(claims)
    columns = with_numbers(table, {name: each.column for name, each in read.items()})
    of_user = frozenset(name for name, each in read.items() if each.rank is _Rank.CHOSEN)
    return NamedTable(table, _with_units(columns), of_user, unknown)


def _claim(column: Column, chosen: Mapping[Any, Any]) -> _Claim:
    """Return what the user says of a column, or else what its heading says by itself."""
    given = [meaning for key, meaning in chosen.items() if matches(key, column)]
    if len(given) > 1:
        raise UnfoldError(f"columns names the column {column.label} twice. Remove one.")
    column = _with_true_unit(column)
    if given:
        meaning, unit = split_heading(str(given[0] or IGNORE))
        with blame("columns"):
            stem, ending, _ = headings.from_meaning(one_of("meaning", meaning, headings.MEANINGS))
        return _Claim(replace(column, unit=unit or column.unit), stem, ending, _Rank.CHOSEN)
    found = headings.look_up(_PERCENT.sub("", column.heading))
    if found is None or not (column.heading or _counts_rows(column)):
        return _Claim(column, None)
    stem, ending, is_last_resort = found
    if is_last_resort:
        return _Claim(column, stem, ending, _Rank.LAST_RESORT)
    if column.heading.lower() == stem.replace(SOME_FLUX, "flux") + ending:
        return _Claim(column, stem, ending, _Rank.CONVENTION)
    return _Claim(column, stem, ending, _Rank.SYNONYM if stem else _Rank.ENDING_ALONE)


def _with_true_unit(column: Column) -> Column:
    """In ``error (stat)`` the brackets hold no unit, and ``% error`` has one without brackets."""
    if column.unit.lower() in _QUALIFIERS:
        qualified = f"{column.heading} ({column.unit})"
        is_plain_number = column.unit == "-" and headings.look_up(qualified) is None
        return replace(column, heading=column.heading if is_plain_number else qualified, unit="")
    if not column.unit and _PERCENT.search(column.heading):
        return replace(column, unit="%")
    return column


def _counts_rows(column: Column) -> bool:
    """Tell whether a column without a heading is empty, or numbers the rows as pandas does."""
    words = [word for word in column.words() if word]
    return all(word.isdigit() for word in words) and len(set(words)) == len(words)


def _with_quantities(claims: list[_Claim], table: HeadedTable) -> list[_Claim]:
    """Let the unit of a column such as F say which flux it is. Its ΔF goes with it."""
    # A flux of energy in a bin may be E² dN/dE or its integral. In naima's tables it is the first.
    is_naimas = table.has("energy") and (table.has("flux_error") or table.has("flux_error_lo"))
    is_at_a_point = is_naimas or not any(each.stem == "e_min" for each in claims)
    values = [
        each
        for each in claims
        if (each.stem in STEMS and not each.ending)
        and headings.look_up(each.column.heading) == Heading(SOME_FLUX)
    ]
    resolved = list(claims)
    for value in values:
        quantity = value.stem
        if quantity == SOME_FLUX:
            quantity = _quantity_of(value.column.unit, "e2dnde" if is_at_a_point else "flux")
            quantity = quantity or "flux"  # which is refused for its unit, if it is needed
        is_second = any(x.meaning == quantity and x not in values for x in claims)
        for index, each in enumerate(claims):
            if each.stem == SOME_FLUX and (each is value or (each.ending and len(values) == 1)):
                rank = each.rank if quantity == "flux" else max(each.rank, _Rank.SYNONYM)
                resolved[index] = each._replace(stem=None if is_second else quantity, rank=rank)
    return resolved


def _quantity_of(unit: str, of_energy_flux: str | None) -> str | None:
    """Return the quantity that has such a unit, given which one a flux of energy is."""
    if is_of_kind(unit, units.ENERGY_FLUX):
        return of_energy_flux
    if is_of_kind(unit, units.FLUX):
        return "dnde"
    return "flux" if is_of_kind(unit, PHOTON_FLUX) else None


def _as_flag(claim: _Claim, claims: list[_Claim]) -> _Claim | None:
    """Take a column such as UL for a flag, if it has no unit and holds only yes and no.

    A 1 in rows that have no other flux would flag nothing, and is a limit of 1. With −1 beside 1 it
    may be either, and is refused as a flag.
    """
    if claim.meaning != "_ul" or claim.column.unit:
        return None
    words = claim.column.words()
    if not claim.column.holds_flags() and not {"-1", "1"} <= set(words) <= {"-1", "0", "1", ""}:
        return None
    if set(words) <= {"", "1", "1.0"}:
        fluxes = [x.column.words() for x in claims if x.stem in STEMS and x.ending in ("", "_ul")]
        if not any(flux[row] for flux in fluxes for row, word in enumerate(words) if word):
            return None
    return _Claim(claim.column, "ul")


def _with_owner(claim: _Claim, claims: list[_Claim]) -> _Claim:
    """Find the flux that a column such as "error" belongs to."""
    if claim.stem not in ("", SOME_FLUX):
        return claim
    if is_of_kind(claim.column.unit, units.ENERGY):
        return _Claim(claim.column, IGNORE)  # the width of the bin
    fluxes = {each.stem for each in claims if each.stem in STEMS and not each.ending}
    of_energy = fluxes & {"e2dnde", "eflux"} or {"e2dnde"}
    by_unit = _quantity_of(claim.column.unit, of_energy.pop() if len(of_energy) == 1 else None)
    alike = [x for x in claims if x[1:] == claim[1:] and x.column.unit == claim.column.unit]
    if len(alike) == 1 and (by_unit or len(fluxes) == 1):
        return claim._replace(stem=by_unit or fluxes.pop())
    before = (x for x in reversed(claims[: claim.column.place - 1]) if x.stem != "")
    owner = next((x.stem for x in before if x.stem != SOME_FLUX), None)
    if owner in STEMS:
        return claim._replace(stem=owner)
    is_harmless = owner in ("e_ref", IGNORE) and len(alike) > 1
    return _Claim(claim.column, IGNORE if is_harmless or claim.rank is _Rank.LAST_RESORT else None)


def _best(claims: list[_Claim]) -> tuple[dict[str, _Claim], tuple[Column, ...]]:
    """Return the column to read for each meaning, and those of which the user must be told."""
    read: dict[str, _Claim] = {}
    unknown = [each.column for each in claims if each.stem is None]
    sure = [each for each in claims if each.rank is not _Rank.LAST_RESORT]
    with_errors = {x.stem for x in sure if x.ending in _ERRORS or _has_errors_inside(x)}
    with_errors.add("norm")  # beside Gammapy's norm, stat is the fit statistic
    for claim in sorted(claims, key=lambda each: each.rank):
        is_spare = claim.meaning in read or (claim.ending in _ERRORS and claim.stem in with_errors)
        if claim.stem in (None, IGNORE) or (claim.meaning == TIME and TIME in read):
            continue
        rival = read.get(claim.meaning)
        if rival and rival.rank is claim.rank:
            raise UnfoldError(
                f"has two columns for {claim.meaning}: {rival.column.label} and "
                f"{claim.column.label}. Say which to leave out, by its heading or its place, as in "
                f"columns={{'{claim.column.place}': '{IGNORE}'}}."
            )
        if claim.rank is _Rank.LAST_RESORT and is_spare:
            continue
        if rival is None:
            read[claim.meaning] = claim
        elif rival.rank is not _Rank.CHOSEN and claim.meaning != "sqrt_ts":
            unknown.append(claim.column)
    return read, tuple(sorted(unknown, key=lambda each: each.place))


def _has_errors_inside(claim: _Claim) -> bool:
    cells = claim.column.cells
    return isinstance(cells, tuple) and any("±" in cell for cell in cells)


def _with_units(columns: dict[str, Column]) -> dict[str, Column]:
    """Give an error or a limit without a unit that of its value, and a bin that of its energy."""
    completed = dict(columns)
    for meaning, column in columns.items():
        lender = "e_ref" if meaning in ("e_min", "e_max") else headings.from_meaning(meaning).stem
        if meaning == "sqrt_ts":
            completed[meaning] = replace(column, unit="")  # it may be headed "significance [σ]"
        elif not column.unit and lender in columns and columns[lender].unit:
            completed[meaning] = replace(column, unit=columns[lender].unit, has_borrowed_unit=True)
    return completed


def how_read(table: NamedTable) -> dict[str, str]:
    """Say for each heading what its column was read as, with the unit, or that it was not."""
    repeats = Counter(each.label for each in table.headed.columns)
    unknown = {each.place for each in table.unknown}
    said = {}
    for column in table.headed.columns:
        used = {
            meaning: each
            for meaning, each in table.columns.items()
            if each.place == column.place and meaning in table.used
        }
        read = next(iter(used.values()), column)
        label = read.label
        if repeats[column.label] > 1 and read.label == column.label:
            label += f" (column {column.place})"
        if used:
            said[label] = " and ".join(used) + (f" [{read.unit}]" if read.unit else "")
        else:
            said[label] = NOT_READ if column.place in unknown else NOT_NEEDED
    return said
