"""Cards in the syntax of ROOT's TEnv: ``[+][System.][Program.]Key[(type)]: value``.

Where TEnv would fall back on a default in silence, we accept what is plainly meant (a space before
the colon, ``kTRUE``, a comment after a file name), and refuse the rest.
"""

import difflib
import glob
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from magic_unfold.core.errors import UnfoldError, choose
from magic_unfold.core.io.files import resolve

T = TypeVar("T")

# A line gives a plus that appends, the key, and the value. A type in brackets is passed over.
_LINE = re.compile(r"\s*+(\+?)([^\s:(#][^\s:(]*+)(?:\([^)]*\))?\s*+:?\s*+(.*)")
_COMMENT = re.compile(r"(?:^|\s)#")
_AFTER_NUMBERS = re.compile(r"#|//|;\s*$")
_VARIABLE = re.compile(r"\$\(([^)]*)\)")
_SHELL_VARIABLE = re.compile(r"\$\{?(\w+)\}?")
# A comma between digits in a list that spaces separate, as in "0,3 0,4", is a decimal one.
_DECIMAL_COMMA = re.compile(r"\d,\d.*\s\S|\s\S*\d,\d")
_TRUTH = {
    **dict.fromkeys(("true", "yes", "on", "ok", "ktrue"), "1"),
    **dict.fromkeys(("false", "no", "off", "not", "kfalse"), "0"),
}
_MISSPELT = 0.82  # the likeness to a known key from which an unknown one is taken for a slip
_LONGEST_KEY = 200


def has_key(text: str, prefix: str) -> bool:
    """Tell whether a line of a text sets a key that starts with a pattern."""
    return bool(re.search(rf"^[ \t]*\+?([\w*]+\.){{0,3}}{prefix}", text, re.M))


class TEnv:
    """A card's values, and which of them have been asked for.

    `programs` are the names under which the program that reads the card looks its keys up.
    """

    def __init__(self, text: str, programs: Sequence[str]) -> None:
        written: dict[str, str] = {}
        for line in text.split("\n"):
            if match := _LINE.fullmatch(line):
                appends, key, rest = match.groups()
                value = _COMMENT.split(rest)[0].strip()
                if appends and key in written:
                    written[key] += f" {value}"
                written.setdefault(key, value)  # of two equal keys the first wins
        # The most specific spelling of a key wins, wherever it stands.
        self._prefixes = [
            *(f"Unix.{name}." for name in (*programs, "*")),
            *(f"{name}." for name in (*programs, "*.*", "*")),
            "",
        ]
        self._written, self._asked = written, set[str]()

    def __contains__(self, key: str) -> bool:
        return any(prefix + key in self._written for prefix in self._prefixes)

    def _plain(self, written: str) -> str:
        """Return a key without the system and program in front of its own prefix and name."""
        prefixes = (each for each in self._prefixes if written.startswith(each))
        stripped = (written.removeprefix(each) for each in prefixes)
        return next((key for key in stripped if "." in key), written)

    def names(self) -> list[str]:
        """Return each key once."""
        return list(dict.fromkeys(map(self._plain, self._written)))

    def unused(self) -> list[str]:
        """Return the keys that have not been asked for."""
        return [key for key in self.names() if key not in self._asked]

    def text(self, key: str) -> str | None:
        """Return a value with its environment variables filled in, or None if there is none."""
        self._asked.add(key)
        found = (self._written.get(prefix + key) for prefix in self._prefixes)
        value = next((each for each in found if each is not None), "")
        return _expanded(_VARIABLE, value, key).strip().strip("\"'") or None

    def numbers(self, key: str, count: int | None = None) -> list[float] | None:
        """Return `count` numbers, or any number of them. Commas may separate several."""
        if (text := self.text(key)) is None:
            return None
        listed = _AFTER_NUMBERS.split(text)[0]
        has_decimal_commas = "." not in listed and _DECIMAL_COMMA.search(listed)
        if count != 1 and not has_decimal_commas:
            listed = listed.replace(",", " ")
        try:
            numbers = [float(_TRUTH.get(word.lower(), word)) for word in listed.split()]
        except ValueError:
            numbers = []
        has_the_count = bool(numbers) and count in (None, len(numbers))
        if not (has_the_count and math.isfinite(sum(numbers))):
            wanted = "one number" if count == 1 else f"{count or 'a list of'} numbers"
            raise UnfoldError(f"{key} must be {wanted} with decimal points, not {text[:80]!r}.")
        return numbers

    def number(self, key: str, default: T) -> float | T:
        """Return one number. A truth value is 1 or 0."""
        numbers = self.numbers(key, 1)
        return default if numbers is None else numbers[0]

    def choice(self, key: str, options: Mapping[str, T]) -> T | None:
        """Return what a whole number stands for."""
        number = self.number(key, None)
        return None if number is None else choose(key, f"{number:g}", options)

    def path(self, key: str, folder: Path) -> Path | None:
        """Return a file beside the card, or else in the working folder."""
        name = self.text(key)
        return None if name is None else _located(_expanded(_SHELL_VARIABLE, name, key), folder)

    def patterns(self, key: str, folder: Path) -> list[str]:
        """Return one file pattern, or several that spaces separate, as absolute ones."""
        whole = _expanded(_SHELL_VARIABLE, self.text(key) or "", key)
        names = [whole] if whole and _exists(_located(whole, folder)) else whole.split()
        return [str(_located(name.strip("\"'"), folder).absolute()) for name in names]

    def refuse_misspelt(self, known: Iterable[str]) -> None:
        """Raise for a key that is nearly one of `known`, where ``[]`` stands for any index."""
        known = list(known)
        for key in self.names():
            plain = re.sub(r"\[\d+\]$", "[]", key[:_LONGEST_KEY])
            if plain in known:
                continue
            likeness = {other: _likeness(plain, other) for other in known}
            closest = max(likeness, key=likeness.__getitem__)
            if likeness[closest] > _MISSPELT:
                hint = closest.replace("[]", "[0]")
                raise UnfoldError(f"unknown key {key!r}. Did you mean {hint!r}?")


def _likeness(key: str, known: str) -> float:
    """Compare prefix with prefix and name with name, and return the lesser likeness, 0 to 1.

    Case does not count, and neither does a prefix that was left out.
    """
    prefix, _, name = key.lower().rpartition(".")
    known_prefix, known_name = known.lower().split(".")
    of_prefixes = difflib.SequenceMatcher(None, prefix or known_prefix, known_prefix).ratio()
    return min(of_prefixes, difflib.SequenceMatcher(None, name, known_name).ratio())


def _expanded(pattern: re.Pattern[str], value: str, key: str) -> str:
    """Fill in the environment variables that a pattern finds."""
    for name in pattern.findall(value):
        if name not in os.environ:
            raise UnfoldError(f"{key} needs the environment variable {name}. Set it.")
    return pattern.sub(lambda match: os.environ[match[1]], value)


def _exists(pattern: Path) -> bool:
    return os.path.exists(pattern) or any(glob.iglob(str(pattern)))


def _located(name: str, folder: Path) -> Path:
    """Return the place beside the card, unless only the working folder has such a file."""
    beside = resolve(name, folder)
    return resolve(name) if not _exists(beside) and _exists(resolve(name)) else beside
