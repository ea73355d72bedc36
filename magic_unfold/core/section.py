"""A table of a card, whose keys are all known and whose values have the right type."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.core.io.files import expand, files_in

_REQUIRED: Any = object()


class Section:
    """Values by key. File names in it are relative to `folder`.

    With a `suffix`, a folder named in place of files stands for those in it with that ending.
    """

    def __init__(
        self, values: Any, where: str, folder: Path, keys: Iterable[str], suffix: str = ""
    ) -> None:
        if not isinstance(values, Mapping):
            raise UnfoldError(f"{where} must be a table of keys and values, not {values!r}.")
        self.keys = tuple(keys)
        for key in values:
            one_of(f"key of {where}", key, self.keys)
        self.values, self.where, self.folder, self.suffix = values, where, folder, suffix

    def overridden(self, **values: Any) -> "Section":
        """Return a copy in which some keys have other values. None removes a key."""
        merged = {key: x for key, x in {**self.values, **values}.items() if x is not None}
        return Section(merged, self.where, self.folder, self.keys, self.suffix)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        """Return a value. Without a default, the key is required."""
        if key not in self.values and default is _REQUIRED:
            raise UnfoldError(f"{self.where} needs the key {key!r}. Add it.")
        return self.values.get(key, default)

    def _typed(self, key: str, default: Any, kind: type, description: str) -> Any:
        value = self.get(key, default)
        if key in self.values and not isinstance(value, kind):
            raise UnfoldError(f"{key} in {self.where} must be {description}, not {value!r}.")
        return value

    def text(self, key: str, default: Any = _REQUIRED) -> str:
        """Return a string."""
        return self._typed(key, default, str, "text in quotes")

    def flag(self, key: str) -> bool:
        """Return a truth value, false by default."""
        return self._typed(key, False, bool, "true or false")

    def texts(self, key: str) -> list[str]:
        """Return one string or several, as a list."""
        value = self.get(key)
        values = value if isinstance(value, list) else [value]
        if not values or not all(isinstance(each, str) and each for each in values):
            raise UnfoldError(f"{key} in {self.where} must be text in quotes, or a list of texts.")
        return values

    def files(self, key: str) -> list[Path]:
        """Return the files that names, globs, folders or ``@list.txt`` stand for."""
        paths = []
        for path in expand(self.texts(key), self.folder):
            inside = files_in(path, self.suffix) if self.suffix and path.is_dir() else [path]
            if not inside:
                raise UnfoldError(f"{path}: holds no {self.suffix} file. Check {key}.")
            paths += inside
        return paths

    def section(self, key: str, keys: Iterable[str], default: Any = _REQUIRED) -> "Section":
        """Return a table inside this one."""
        return Section(
            self.get(key, default), f"{self.where}.{key}", self.folder, keys, self.suffix
        )

    def exactly_one(self, *keys: str) -> str:
        """Return which of some alternatives is given."""
        given = [key for key in keys if key in self]
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise UnfoldError(
                f"{self.where} needs exactly one of {', '.join(keys)}; it has {found}."
            )
        return given[0]

    def refuse(self, reason: str, *keys: str) -> None:
        """Raise if a key is given that would have no effect."""
        for key in keys:
            if key in self:
                raise UnfoldError(f"{key} in {self.where} has no use {reason}. Remove it.")
