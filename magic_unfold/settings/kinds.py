"""The kinds of value that a setting takes: how each is checked, and how it is typed as a flag.

The ENERGY kinds check a value but keep it as it was given, since the analysis doubts a plain number
that looks like TeV, and believes one with a unit. `quantity` and `interval` convert to our unit.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from msgspec import Struct

from magic_unfold.core.errors import UnfoldError, briefly, one_of

_WORDS = {"true": True, "false": False, "none": None, "": None}
_ANGLE = re.compile(r"""[-+−]?[\d.][\d.:hdms°'"′″]*(e[-+]?\d+)?(deg|rad)?,?|deg|rad""")


def typed(word: Any) -> Any:
    """Return a number if a word is one. Others, such as 30TeV, are converted later."""
    if isinstance(word, list):
        return [typed(each) for each in word]
    try:
        return word if "_" in word else float(word)  # 2006_07_29 is a date
    except ValueError:
        return word


def _literal(word: str) -> Any:
    """Read what follows NAME=: a number, true, false, none, a word, or several with commas."""
    if "," in word:
        return [_literal(each) for each in word.split(",")]
    return _WORDS.get(word.strip().lower(), typed(word))


def pairs(words: Iterable[str]) -> dict[str, Any]:
    """Read words of the form NAME=VALUE."""
    found = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not (name and equals and value):
            raise UnfoldError(f"{word!r} must be NAME=VALUE, as in a=-2.5.")
        found[name] = _literal(value)
    return found


def _unchanged(value: Any, what: str = "") -> Any:
    return value


class Kind(Struct, frozen=True):
    """A kind of value."""

    check: Callable[[Any, str], Any]  # of a value and its name; returns what is kept, or raises
    metavar: str | tuple[str, ...] = ""  # empty for a switch
    nargs: int | str | None = None
    parse: Callable[[Any], Any] = _unchanged  # from a flag's words
    action: str = "store"  # argparse's, for a flag that is typed twice
    is_path: bool = False  # text in a card is then relative to the card's folder
    in_python: str = ""  # for a docstring, where the help shows only the form of a flag


def _switch(value: Any, what: str) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise UnfoldError(f"{what} must be true or false, not {briefly(value)}.")
    return bool(value)


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise UnfoldError(f"{what} must be text in quotes, not {briefly(value)}.")
    return value


def _texts(value: Any, what: str) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(_text(each, f"each of {what}") for each in (value if several else [value]))


def _names(value: Any, what: str) -> list[str]:
    names = value if isinstance(value, list) else [value]
    if not names or not all(isinstance(each, str) and each for each in names):
        raise UnfoldError(f"{what} must be text in quotes, or a list of texts.")
    return names


def _positive(value: Any, what: str) -> float:
    from magic_unfold.core.arrays import as_number

    return as_number(value, what, positive=True)


def _number(value: Any, what: str) -> float:
    from magic_unfold.core.arrays import as_number

    return as_number(value, what)


def _count(value: Any, what: str) -> int:
    from magic_unfold.core.arrays import as_count

    return as_count(value, what)


def _number_or_name(value: Any, what: str) -> float | str:
    return value if isinstance(value, str) else _number(value, what)


def _model(value: Any, what: str) -> Any:
    return value if callable(value) else _text(value, what)


def _energy(value: Any, what: str) -> Any:
    from magic_unfold.core import units

    units.scalar(value, units.ENERGY, what)
    return value


def _energy_range(value: Any, what: str) -> Any:
    from magic_unfold.core import units

    value = tuple(value) if isinstance(value, Iterator) else value
    units.interval(value, units.ENERGY, what)
    return value


def _energy_edges(value: Any, what: str) -> Any:
    from magic_unfold.core import units

    units.energy_edges(value, what)
    return value


def _theta2(value: Any, what: str) -> Any:
    """Take to deg² whatever has a unit: one cut, a list, or the bounds beside an efficiency."""
    from magic_unfold.core import units

    if isinstance(value, Mapping):
        bounds = (key for key in ("min", "max") if key in value)
        return {**value, **{key: _theta2(value[key], f"{key} of {what}") for key in bounds}}
    if not units.has_unit(value):
        return value
    return units.convert(value, units.ANGLE_SQUARED, what).tolist()


def _table(value: Any, what: str) -> Any:
    if isinstance(value, int | float | Mapping):
        raise UnfoldError(
            f"{what} must be a file name, or columns of numbers, not {briefly(value)}."
        )
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _tables(value: Any, what: str) -> tuple[Any, ...]:
    several = value if isinstance(value, list | tuple) else [value]
    for each in several:
        is_read = hasattr(each, "to_dnde")  # as a saved fit holds its points
        if not (isinstance(each, str | os.PathLike) or hasattr(each, "colnames") or is_read):
            raise UnfoldError(
                f"{what} must be file names or astropy tables, not a {type(each).__name__}."
            )
    return tuple(os.fspath(each) if isinstance(each, os.PathLike) else each for each in several)


def _time_range(value: Any, what: str) -> Any:
    from magic_unfold.core.times import as_intervals

    return as_intervals(value, what)


def _pair_with_open_end(pair: list[str]) -> list[Any]:
    return [_WORDS.get(word.lower(), typed(word)) for word in pair]


def _pairs_of_times(pairs: list[list[str]]) -> list[list[Any]]:
    return [_pair_with_open_end(pair) for pair in pairs]


def _time_bins(words: list[str]) -> Any:
    """Read a name, a duration in one word or in two, or edges."""
    is_one = len(words) == 1 or (len(words) == 2 and words[1].isalpha())
    return " ".join(words) if is_one else typed(words)


def _source(value: Any, what: str) -> Any:
    """Turn coordinates into RA and Dec in degrees. Other text is a name, and is kept."""
    from magic_unfold.core.positions import as_position

    if isinstance(value, str) and not all(map(is_angle, value.replace(",", " ").split())):
        return value
    return list(as_position(value, what))


def is_angle(word: str) -> bool:
    """Tell a coordinate such as -30.2, 21:58:52 or 21h58m52s from a name such as 3C279."""
    return bool(_ANGLE.fullmatch(word))


def _phases(value: Any, what: str) -> Any:
    from magic_unfold.core.times import as_phases

    as_phases(value, what)
    return value


def _run_numbers(value: Any, what: str) -> tuple[int, ...]:
    """Take one number or several. As text they may have zeros in front, or commas between them."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    words = [
        word.removesuffix(".0")
        for each in (value if several else [value])
        for word in str(each).replace(",", " ").split()
    ]
    wrong = [word for word in words if not word.isdecimal()]
    if wrong or not words:
        found = f"not {wrong[0]!r}" if wrong else "but it is empty"
        raise UnfoldError(f"{what} must be whole numbers, such as [23523, 23526], {found}.")
    return tuple(dict.fromkeys(map(int, words)))


def _zenith_range(value: Any, what: str) -> tuple[float, float]:
    from magic_unfold.core import units

    low, high = units.interval(value, units.ANGLE, what)
    if low >= 90:
        raise UnfoldError(f"{what} starts at {low:g} degrees, below the horizon. Check it.")
    return low, min(high, 90.0)


def by_name(example: str, metavar: str = "NAME=VALUE") -> Kind:
    """Return the kind of a table of values by name, such as the `example`."""

    def check(value: Any, what: str) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise UnfoldError(
                f"{what} must give values by name, as in {example}, not {briefly(value)}."
            )
        return dict(value)

    return Kind(check, metavar, "+", pairs, "extend", in_python=f"dict, such as ``{example}``")


def choice(*options: str) -> Kind:
    """Return the kind of a word that is one of some options."""
    return Kind(lambda value, what: one_of(what, value, options), "NAME")


def count_up_to(most: int, advice: str = "") -> Kind:
    """Return the kind of a whole number from 1 to `most`."""

    def check(value: Any, what: str) -> int:
        if (count := _count(value, what)) > most:
            raise UnfoldError(f"{what} must be at most {most}. {advice}".strip())
        return count

    return Kind(check, "N", parse=typed)


def quantity(unit: str, zero: bool) -> Kind:
    """Return the kind of one positive value, or with `zero` one not negative, in our `unit`."""

    def check(value: Any, what: str) -> float:
        from magic_unfold.core import units

        return units.scalar(value, units.BY_OUR_UNIT[unit], what, zero=zero)

    return Kind(check, "X", parse=typed)


def interval(unit: str) -> Kind:
    """Return the kind of a low and a high value in our `unit`."""

    def check(value: Any, what: str) -> tuple[float, float]:
        from magic_unfold.core import units

        return units.interval(value, units.BY_OUR_UNIT[unit], what)

    return Kind(check, ("LO", "HI"), 2, typed)


SWITCH = Kind(_switch, action="store_true")
YES_OR_NO = Kind(_switch, action="either")  # a switch whose default is neither
TEXT = Kind(_text, "TEXT")
TEXTS = Kind(_texts, "TEXT", "+")
NAMES = Kind(_names, "NAME", "+")  # as TEXTS, but neither the list nor a name may be empty
POSITIVE = Kind(_positive, "X", parse=typed)
NUMBER = Kind(_number, "X", parse=typed)
COUNT = Kind(_count, "N", parse=typed)
NUMBER_OR_NAME = Kind(_number_or_name, "X", parse=typed)
NAME_OR_FUNCTION = Kind(_model, "NAME")
ENERGY = Kind(_energy, "E", parse=typed)
ENERGY_RANGE = Kind(_energy_range, ("LO", "HI"), 2, typed)
ENERGY_EDGES = Kind(_energy_edges, "E", "+", typed)
TIME_RANGE = Kind(_time_range, ("FROM", "TO"), 2, _pairs_of_times, "append")
TIME_BINS = Kind(_unchanged, "BINS", "+", _time_bins)  # checked where it is used
SPECTRUM = Kind(_unchanged, "INDEX", parse=typed, is_path=True)  # likewise
RUN_NUMBERS = Kind(_run_numbers, "N", "+", action="extend")
ZENITH_RANGE = Kind(_zenith_range, ("LO", "HI"), 2, _pair_with_open_end)
SOURCE = Kind(_source, "{RA DEC | NAME}")
PHASES = Kind(_phases, ("FROM", "TO"), 2, typed, "append")
CIRCLES = Kind(_unchanged, ("RA", "DEC", "RADIUS"), 3, typed, "append")  # checked by the reader
CUT = Kind(_unchanged, "X", parse=typed)  # likewise, since each format has its own forms
THETA2 = Kind(_theta2, "X", parse=typed)  # converted here, and checked by the reader
FILE_OR_TABLE = Kind(_table, "FILE", is_path=True)
FILES_OR_TABLES = Kind(_tables, "FILE", "+", action="extend", is_path=True)
OBJECT = Kind(_unchanged, "TEXT")  # checked where it is used
