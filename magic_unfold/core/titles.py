"""The units that a histogram's titles state, for its contents and for its axes.

This finds the unit in free text, for which astropy has nothing. `units.factor` then converts it.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, as_array
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.histograms import axis_edges, root_contents

_LONGEST_TITLE = 500  # characters
_BRACKETED = re.compile(
    r"\[([^\[\]]*)\]"  # group 1: what is in square brackets
    r"|\(((?:[^()]|\([^()]*\))*)\)"  # group 2: what is in round ones, which may hold another pair
)
_POWER_OF_TEN = (
    r"(?:[#\\]times|[x×])?\s*"  # perhaps a sign of multiplication, and then
    r"(?:10\s*(?:\^|\*\*)\s*\{?[-+]?\d+\}?"  # "10^{4}" or "10**4",
    r"|10[⁻²³⁴⁵⁶⁷⁸⁹]+"  # "10⁴",
    r"|1[eE][-+]?\d+)"  # or "1e4"
)
# What makes "20 h" or "E > 1 TeV" a remark, though all its words may be units.
_AMOUNT = re.compile(
    r"(?<![\w^*{(+.-])(?<!\^\{)\d"  # a digit that is no power, as those of "m2" and "s^{-1}" are
    r"|^\(?\d"  # a digit at the start
    r"|[<>=]"  # a comparison
)
_EVENTS = r"(?:counts?|cts|events?|entries|excess|\bN(?:_\{?\w+\}?)?)"  # also "N" and "N_{on}"
_PER = re.compile(
    rf"{_EVENTS}\s*(?:/|\bper\b)\s*+"  # "events /" or "counts per",
    r"(?!(?:\w+ )?bin\b|channel\b)"  # but not per bin, energy bin or channel
    r"([^,;\]]+)",  # group 1: what they are divided by
    re.I,
)
_DENSITY = re.compile(
    r"(?<![A-Za-z])(d|Delta\s*)(\^\{?\d\}?)?[A-Z]\S*?"  # "dN", "d^{2}N" or "#Delta N",
    r"\s*(/|\}\s*\{)\s*"  # a slash, or the middle of a \frac,
    r"\(?(d|[#\\]Delta)"  # and the start of "dE" or "#Delta E"
    r"|(?i:\bdensity\b|\bpdf\b|\bper (unit|decade|dex)\b|bin.?width)"  # or the same in words
)
_NOT_COUNTS = re.compile(r"\b(rates?|flux|a\.\s?u|arb(itrary)?)\b", re.I)  # on the contents' axis
_RATE = re.compile(r"^\s*rates?\b|\brates?\s*$", re.I)  # as a title's first or last word
# Words that say "this is not in our unit" wherever they stand, unless after a number.
_OTHER_UNIT = re.compile(r"(?<![\d.A-Za-z])(?<!\d )(hours|hrs|minutes|days|[ck]m)(?![a-z])", re.I)
# What follows these words is about the axes, as in "Area vs energy [TeV]".
_AXES_FOLLOW = re.compile(r"\b(vs|versus|against|function of)\b", re.I)
_ENERGY_UNIT = re.compile(
    rf"(?:(?<=[\[(/])\s*({_POWER_OF_TEN}|\d+\.?\d*)\s*)?"  # perhaps a scale, as in "E / 100 GeV"
    r"(?<![A-Za-z])((?i:[kmgtpe]?ev|ergs?)|J)"  # the unit, as a word of its own
    r"(?![A-Za-z\d^²])"  # and without a power
)
_LOG = re.compile(
    r"(?<![a-z])(log|lg|ln)"
    r"(?:_?\{?(\d+|(?<=[_{])e\b))?",  # group 2: any base, as in "log10", "log_{2}" or "log_e"
    re.I,
)
_NO_MARK = " "  # the mark of a unit that nothing sets off from the words before it
_LARGEST_LOG = 30  # of an energy in any unit and to any base in use


def is_histogram(found: Any) -> bool:
    """Tell whether an object is a histogram of hist, uproot or PyROOT."""
    return hasattr(found, "axes") and hasattr(found, "variances")


def axis_title(axis: Any) -> str:
    """Return the title of an axis of hist, uproot or PyROOT."""
    if hasattr(axis, "member"):
        return str(axis.member("fTitle"))
    if hasattr(axis, "tAx"):
        return str(axis.tAx.GetTitle())
    return str(getattr(axis, "label", None) or "")


def own_titles(histogram: Any) -> tuple[str, str]:
    """Return the title of the whole, and that of the axis on which ROOT draws the contents."""
    if hasattr(histogram, "GetTitle"):  # of PyROOT
        getters = (histogram.GetYaxis, histogram.GetZaxis)[histogram.GetDimension() - 1 :]
        return histogram.GetTitle(), getters[0]().GetTitle() if getters else ""
    if not hasattr(histogram, "member"):
        return str(getattr(histogram, "label", None) or getattr(histogram, "title", "") or ""), ""
    spare = ("fXaxis", "fYaxis", "fZaxis")[len(histogram.axes) :]
    return str(histogram.member("fTitle")), axis_title(histogram.member(spare[0])) if spare else ""


def contents(value: Any, kind: units.Units, what: str) -> tuple[Array, Array | None]:
    """Convert what a user gives to our unit: numbers, a quantity, or a histogram by its titles.

    The second array holds a histogram's own variances, converted too.
    """
    if not is_histogram(value):
        return units.convert(value, kind, what), None
    with blame(what):
        scale = contents_factor(value, kind)
        if hasattr(value, "member"):
            inner = (slice(1, -1),) * len(value.axes)
            values, variances = root_contents(value)
            values, variances = values[inner], None if variances is None else variances[inner]
        else:
            values, variances = as_array(value, "it"), value.variances()
        return values * scale, (
            None if variances is None else as_array(variances, "its errors") * scale**2
        )


def contents_factor(histogram: Any, kind: units.Units, in_card: str | None = None) -> float:
    """Return the factor to our unit for a histogram's contents.

    A card's unit stands in for titles that cannot be interpreted, but may not contradict one.
    """
    title, value_title = own_titles(histogram)
    given = None if in_card is None else units.factor(in_card, kind)
    try:
        widths = np.diff(axis_edges(histogram.axes[0]))
        shortened = [_without_width(each, widths) for each in (title, value_title)]
        stated = title_factor(shortened[0], shortened[1], kind)
    except UnfoldError:
        if given is None:
            raise
        return given
    if stated and given and not math.isclose(stated, given):
        raise UnfoldError(
            f"is titled {value_title or title!r}, but the card says {in_card}. Mend one."
        )
    return given or stated or 1.0


def _without_width(title: str, widths: Array) -> str:
    """Drop the bins' own width from "Events / 20 GeV", which is how counts are often titled."""
    last_divisor = r"(?:/|\bper\b)\s*\(?\s*(\d+\.?\d*)[^/]*$"  # group 1 is its number
    match = re.search(last_divisor, title[:_LONGEST_TITLE])
    if match and np.allclose(widths, float(match[1]), rtol=10 * RANGE_TOLERANCE, atol=0):
        return title[: match.start()]
    return title


def refuse_density(histogram: Any, what: str) -> None:
    """Raise if a histogram in any unit is titled as divided by its bins' widths."""
    with blame(what):
        widths = np.diff(axis_edges(histogram.axes[0]))
        for title in own_titles(histogram):
            title = _without_width(title, widths)[:_LONGEST_TITLE]
            if _DENSITY.search(title) or re.search(r"(/|per)\s*\(?\w?eV|eV\^?\{?-1", title):
                raise _density(title)


def _density(title: str) -> UnfoldError:
    return UnfoldError(
        f"is titled {title!r}, so it holds a density, a rate or a scale of its own. Give the "
        "content of each bin, not divided by its width or by the time."
    )


def title_factor(title: str, value_title: str, kind: units.Units) -> float | None:
    """Return the factor to our unit that two titles state, or None if they state no unit.

    The title of the whole is free text, with remarks and the units of the axes. The title of the
    values names one quantity, so whatever stands where a unit would is taken for one.
    """
    title, value_title = title[:_LONGEST_TITLE], value_title[:_LONGEST_TITLE]
    subject, is_number = _AXES_FOLLOW.split(title)[0], "" in kind
    _refuse_ratios(subject, value_title, kind)
    factors, unclear = set(), []
    for text, of_values in ((value_title, True), (title, False)):
        for stated, mark in _candidates(text):
            if not of_values and (_is_of_axis(stated) or mark == _NO_MARK):
                continue
            if is_unit(stated):
                try:
                    factors.add(float(f"{units.factor(stated, kind):.15g}"))
                except UnfoldError as error:
                    if of_values or stated in subject:
                        raise UnfoldError(f"is titled {text!r}: {error}") from None
            elif _may_be_unit(stated, mark, of_values, is_number):
                unclear.append((text, stated))
        if not is_number and (word := _OTHER_UNIT.search(text)):
            unclear.append((text, word[0]))
    if is_number:
        factors.discard(1.0)  # the word "events" says nothing of their scale
    if len(factors) > 1:
        raise UnfoldError(f"states different units in {title!r} and {value_title!r}. Mend them.")
    if unclear and not factors:
        raise UnfoldError(
            f"is titled {unclear[0][0]!r}, where {unclear[0][1]!r} cannot be read as a unit. Put "
            "the unit in square brackets in the title, or give it in the card."
        )
    return factors.pop() if factors else None


def _refuse_ratios(subject: str, value_title: str, kind: units.Units) -> None:
    """Raise if the titles say that the contents are divided by something, such as a time."""
    for text, of_values in ((subject, False), (value_title, True)):
        per = _PER.search(text) if "" in kind else None
        is_divided = per and (of_values or any(units.unit_words(per[1])[:1]))
        is_scaled = kind is units.COUNTS and (_NOT_COUNTS if of_values else _RATE).search(text)
        if is_divided or is_scaled or _DENSITY.search(text):
            raise _density(text)


def factors_in(remark: str, kind: units.Units) -> set[float]:
    """Return the factors of the units of one kind that a line of free text states."""
    found = set()
    for clause in re.split(r"[,;.]\s|\band\b", remark[:_LONGEST_TITLE]):
        for stated, mark in _candidates(clause):
            if (
                mark != _NO_MARK
                and is_unit(stated)
                and (kind is units.ENERGY) == _is_of_axis(stated)
            ):
                with suppress(UnfoldError):
                    found.add(units.factor(stated, kind))
    return found


def _candidates(title: str) -> Iterator[tuple[str, str]]:
    """Yield each part of a title that could be a unit, with the mark that sets it off.

    The mark is "[" or "(" for brackets, "in" for that word before what is no known unit, "/" for
    anything else that sets it off, and otherwise `_NO_MARK`.
    """
    for match in _BRACKETED.finditer(title):
        inside, before = (match[1] or match[2] or "").strip(), title[: match.start()]
        is_attached = match[0][0] == "(" and bool(re.search(r"[\w}]$", before))
        if is_attached and (inside == "s" or not is_unit(inside)):
            continue  # "run(s)", or "A(E)"
        yield re.sub(r"^in\s+", "", inside), match[0][0]
    rest = _AXES_FOLLOW.split(_BRACKETED.sub(" ", title))[0].strip()
    # The longest end of the text that is a unit, as in "t / h", "time in hours" or "area, cm2".
    for gap in re.finditer(r"^|\s*[/,:]\s*|\s+", rest):
        end, before = rest[gap.end() :], rest[: gap.start()]
        # A number before it makes it an amount, as in "20 h". A title may not start with a slash.
        is_amount = re.search(r"(?<![\w^{])[\d.]+$|^/", before or end)
        if is_amount or not is_unit(end):
            continue
        is_divisor = re.search(r"\bper$", before)  # "time per day"
        is_name = not before and re.fullmatch(r"[a-z]\d?", end)  # "h" or "h2"
        if is_divisor or is_name:
            return
        is_set_off = not before or re.search(r"[/:]|\bin $", rest[: gap.end()][-3:])
        is_area = re.search(r"m\W*\d|m²", end)  # "cm2" is no ordinary word, so it needs no mark
        yield end, "/" if is_set_off or is_area else _NO_MARK
        return
    if "/" in rest:
        yield rest.partition("/")[2].strip(), "/"
    elif words := re.search(r"\bin\s+(.*)", rest):
        yield words[1], "in"


def is_unit(text: str) -> bool:
    """Tell a unit from a remark such as "Crab" or "20 h"."""
    scale = re.match(_POWER_OF_TEN, text)
    rest = text[scale.end() :] if scale else text
    words = units.unit_words(rest)
    without_numerator = re.sub(r"^1\s*/", "", rest.strip())  # the 1 of "1/s" is no amount
    has_amount = _AMOUNT.search(without_numerator)
    return bool(words or scale) and all(words) and not has_amount


def _is_of_axis(unit: str) -> bool:
    """Tell whether a unit is an energy or an angle, and so an axis's and not the contents'."""
    return bool(_ENERGY_UNIT.fullmatch(unit) or re.match(r"\W*(deg|rad|circ|°)", unit))


def _may_be_unit(text: str, mark: str, of_values: bool, is_number: bool) -> bool:
    """Tell whether text that we cannot interpret stands where a unit would."""
    if text in ("", "-", "1", "#") or re.search("[<>=]", text):
        return False
    if of_values and mark == "[":
        return not re.fullmatch(rf"({_EVENTS}|1)?\s*(/|per)\s*bin", text, re.I)
    if is_number or not (of_values or mark == "["):
        return False
    # One word that starts as "hrs" or "Hours" does, unlike "MC" or "M1".
    is_one_word = mark != "in" and bool(re.fullmatch(r"[a-z]\S*|[A-Z][a-z]\S*", text))
    return is_one_word or (of_values and any(units.unit_words(text)))


def energy_scale(title: str) -> tuple[float | None, float | None]:
    """Return the GeV in an energy axis's unit, and the base of its logarithm, where stated."""
    title = title[:_LONGEST_TITLE]
    without_cuts = re.sub(r"\([^()]*[<>][^()]*\)", "", title)  # such as "(E > 1 TeV)"
    found = _ENERGY_UNIT.finditer(without_cuts)
    factors = {units.factor(match[0], units.ENERGY) for match in found}
    if len(factors) > 1:
        raise UnfoldError(f"has an axis titled {title!r}, with several units. Keep one.")
    # Filled square brackets, a slash, or something that ends in "eV" show that a unit was meant.
    seems_to_have_unit = re.search(r"\[\s*[^\]\s]|/|(?i:ev\b|ev\d)", title)
    if seems_to_have_unit and not factors:
        raise UnfoldError(f"has an energy axis titled {title!r}, which states no known unit.")
    base = None
    if log := _LOG.search(title):
        base = math.e if "ln" in log[0].lower() or log[2] == "e" else float(log[2] or 10)
    return (factors.pop() if factors else None), base


def in_gev(edges: Array, scale: float, base: float | None, title: str) -> Array:
    """Convert the edges of an axis by what `energy_scale` found."""
    if base is None:
        return edges * scale
    if np.abs(edges).max() > _LARGEST_LOG:
        raise UnfoldError(f"has an axis titled {title!r} that reaches {edges[-1]:g}: no logarithm.")
    return base**edges * scale


def energy_axis(axis: Any) -> Array | None:
    """Return the edges in GeV of an axis of hist or uproot, or None if its title has no unit."""
    title = axis_title(axis)
    scale, base = energy_scale(title)
    return None if scale is None else in_gev(axis_edges(axis), scale, base, title)
