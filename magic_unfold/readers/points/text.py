"""Flux points in plain text: our own CSV, or a table that was typed from a paper."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.tables import Layout, parse_layout, parse_numbers

# The headings of papers, as `_key` leaves them, by their names in the gamma-astro-data-formats.
_ENERGIES = {
    "e_ref": "(e|energy)(ref|mean|median|cent(er|re))?",
    "e_min": "(e|energy)(min|lo|low)",
    "e_max": "(e|energy)(max|hi|high)",
}
_QUANTITIES = {
    "dnde": "d(n|f|phi)de|diff(erential)?flux",
    "e2dnde": "e2x?(d(n|f|phi)de|f|flux)|nufnu|sed",
    "eflux": "eflux|energyflux",
    "flux": "flux|f|phi",  # its unit tells what it is
}
_ERROR = "(stat)?(err|error|sigma|unc|uncertainty)(stat)?"
_ENDS = {
    "": "",
    "_err": f"{_ERROR}|stat",
    "_errn": f"{_ERROR}(n|lo|low|lower|down|minus)|(low|lower){_ERROR}",
    "_errp": f"{_ERROR}(p|hi|high|upper|up|plus)|(high|upper){_ERROR}",
    "_ul": "ul|upperlimit",
    "_min": "min",
    "_max": "max",
}
_OTHERS = {"is_ul": "isul|islimit", "ts": "ts", "sqrt_ts": "sqrtts|significance"}
TIMES = re.compile(r"time(_min|_bin_start|_start|_ref)?|t_?(start|min)|mjd\w*|date")
_KEYWORDS = {"ul_conf": "UL_CONF", "method": "METHOD", "format": "MUFORMAT", "kind": "DEABSORB"}
_IN_REMARK = re.compile(r"(UL_CONF|DEABSORB)\s*[=:]\s*([\w.]+%?)", re.I)
_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0", "intrinsic": "1", "observed": "0"}
_GAP = re.compile(r"[-–—.…]*|nan|\+?inf|n/?a|null|none", re.I)
_PLUS_MINUS = re.compile(r" *(?:±|\+/?-) *")
_POWER = r"(?:\s*[×x*·]\s*10\s*\^?\s*\{?|[eE])([-+]?\d+)\}?"
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def _key(heading: str) -> str:
    heading = re.sub(r"-$", "minus", heading.lower().translate(_SUPERSCRIPTS).replace("+", "plus"))
    return re.sub(r"[^a-z0-9]", "", heading.replace("ν", "nu").replace("φ", "phi"))


def _first(patterns: dict[str, str], key: str) -> str | None:
    return next((name for name, pattern in patterns.items() if re.fullmatch(pattern, key)), None)


def _names(layout: Layout) -> list[str | None]:
    """Return each column's name in the convention. A bare "error" is that of the flux before it."""
    names, quantity, renamed = list[str | None](), None, {}
    has_bins = any(_first(_ENERGIES, _key(each)) == "e_min" for each in layout.names)
    for heading, unit in zip(layout.names, layout.stated_units, strict=True):
        key = _key(heading)
        name = _first(_ENERGIES | _OTHERS, key)
        for own, stem in _QUANTITIES.items():
            ends = {end: f"({stem})({x})|({x})({stem})" for end, x in _ENDS.items()}
            if name is None and (end := _first(ends, key)) is not None:
                if own == "flux" and own not in renamed:
                    renamed[own] = _meaning_of_flux(unit, has_bins)
                quantity = renamed.get(own, own)
                name = quantity + end
        if name is None and quantity and (end := _first(_ENDS, key)):
            name = quantity + end
        if name is None or name in _ENERGIES:
            quantity = None
        names.append(name or (heading.lower() if TIMES.fullmatch(heading.lower()) else None))
    return names


def _meaning_of_flux(unit: str, has_bins: bool) -> str:
    """With bins, a flux of energy may be E² dN/dE or its integral. It is then left, and refused."""
    for name, kind in (("dnde", units.FLUX), ("e2dnde", {} if has_bins else units.ENERGY_FLUX)):
        with suppress(UnfoldError):
            if kind and units.factor(unit, kind):
                return name
    return "flux"


def _parts(cell: str) -> list[str]:
    """Return the value, the error and the limit in a cell such as (1.2 ± 0.3)e-11 or <2e-12."""
    cell = _WORDS.get(cell.lower(), cell).translate(_SUPERSCRIPTS)
    if _GAP.fullmatch(cell):
        return ["", "", ""]
    if shared := re.fullmatch(rf"\((.*)±(.*)\){_POWER}", cell):
        return [f"{shared[1]}e{shared[3]}", f"{shared[2]}e{shared[3]}", ""]
    cell = re.sub(_POWER, r"e\1", cell)
    if cell.startswith("<"):
        return ["", "", cell[1:]]
    value, _, error = cell.partition("±")
    # In 1.2 ± 0.3e-11 the power may be meant for both, so the cell is left to be refused.
    return [cell, "", ""] if error and ("e" in value) != ("e" in error) else [value, error, ""]


def parse_points(text: str) -> tuple[dict[str, Array], dict[str, str], dict[str, Any]]:
    """Return the columns, their units and the keywords, named as in the convention."""
    layout = parse_layout(re.sub("< +", "<", _PLUS_MINUS.sub("±", text)), has_gaps=True)
    if not layout.names:
        raise UnfoldError(
            "has no line of headings. Add one, such as 'e_ref [TeV], dnde [TeV-1 cm-2 s-1], "
            "dnde_err'."
        )
    known = {index: name for index, name in enumerate(_names(layout)) if name}
    if len(set(known.values())) < len(known):
        raise UnfoldError(f"has two columns of one meaning: {', '.join(layout.names)}. Remove one.")
    columns: dict[str, Any] = {}
    for index in [index for index, name in known.items() if TIMES.fullmatch(name)]:
        columns[known.pop(index)] = [cells[index] for _, cells in layout.rows]
    rows = [(n, [x for index in known for x in _parts(cells[index])]) for n, cells in layout.rows]
    numbers = parse_numbers(rows, layout.delimiter, has_gaps=True).T.reshape(-1, 3, len(rows))
    unit_of = {name: layout.stated_units[index] for index, name in known.items()}
    columns |= {name: own[0] for name, own in zip(known.values(), numbers, strict=True)}
    for name, (_, error, limit) in zip(known.values(), numbers, strict=True):
        stem = name.partition("_")[0]
        if stem in _QUANTITIES:
            unit_of[name] = unit_of[name] or unit_of.get(stem, "")
        if name == f"{stem}_ul":
            columns[name] = np.fmin(columns[name], limit)
            continue
        for end, values in (("_err", error), ("_ul", limit)):
            if np.isfinite(values).any() and name != "e_ref":
                if name not in _QUANTITIES or name + end in known.values():
                    raise UnfoldError(
                        f"has ± or < in the column {name}. Write plain numbers there."
                    )
                columns[name + end], unit_of[name + end] = values, unit_of[name]
    return columns, unit_of, _keywords(layout)


def _keywords(layout: Layout) -> dict[str, Any]:
    """Take keywords from comments such as ``# UL_CONF = 0.95``, and from constant columns."""
    found = {key.upper(): x for line in layout.remarks for key, x in _IN_REMARK.findall(line)}
    headings = [name.lower() for name in layout.names]
    is_ours = _KEYWORDS.keys() <= set(headings)
    for heading in _KEYWORDS if is_ours else {"ul_conf"} & set(headings):
        cells = {cells[headings.index(heading)] for _, cells in layout.rows} - {""}
        if len(cells) > 1:
            raise UnfoldError(
                f"its column {heading} must be the same in every row. Split the file."
            )
        if cells:
            found[_KEYWORDS[heading]] = cells.pop()
    keywords: dict[str, Any] = dict(found)
    for key in found.keys() & {"UL_CONF", "MUFORMAT"}:
        keywords[key] = float(units.convert(found[key].replace(",", "."), units.NUMBER, key))
    if word := found.get("DEABSORB"):
        keywords["DEABSORB"] = {"1": True, "0": False}.get(_WORDS.get(word.lower(), word), word)
    return keywords
