"""One table of a card, read by the declarations of its keys.

`Declared.of` checks all values at once. A format's keys depend on one another: which are needed,
and which have no use, follows from those that are given. So its reader asks for one at a time.
"""

from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any, Self

from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.core.io.files import expand, files_in
from magic_unfold.settings.declaration import Declared, declared, defaults


class Section:
    """The values of a table, which may have the keys that some `groups` declare.

    Parameters
    ----------
    where : str
        The table's name in messages.
    folder : Path
        The card's folder, to which its file names are relative.
    suffix : str, optional
        A folder named in place of files stands for those in it with this ending.
    """

    def __init__(
        self, values: Any, where: str, folder: Path, *groups: type[Declared], suffix: str = ""
    ) -> None:
        if not isinstance(values, Mapping):
            raise UnfoldError(f"{where} must be a table of keys and values, not {values!r}.")
        self.keys = {key: about for group in groups for key, about in declared(group).items()}
        for key in values:
            one_of(f"key of {where}", key, self.keys)
        self.values, self.where, self.folder, self.suffix = values, where, folder, suffix
        self._defaults = {key: x for group in groups for key, x in defaults(group).items()}
        self._overridden = frozenset[str]()
        self.prepared: Any = None  # what a survey has found for its reader, who need not look again

    def overridden(self, **values: Any) -> Self:
        """Return a copy in which some keys have other values. None removes a key."""
        other = copy(self)
        other.values = {key: x for key, x in {**self.values, **values}.items() if x is not None}
        other._overridden = self._overridden.union(values)
        return other

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __getitem__(self, key: str) -> Any:
        """Return a value, or else its default, as its kind converts it. One of them is needed."""
        value = self.values.get(key, self._defaults[key])
        if value is None:
            raise UnfoldError(f"{self.where} needs the key {key!r}. Add it.")
        what = key if key in self._overridden else f"{key} in {self.where}"
        return self.keys[key].kind.check(value, what)

    def optional(self, key: str) -> Any:
        """Return a value as its kind converts it, or None if it is not given."""
        return self[key] if key in self.values else None

    def files(self, key: str) -> list[Path]:
        """Return the files that names, globs, folders or ``@list.txt`` stand for."""
        paths = []
        for path in expand(self[key], self.folder):
            inside = files_in(path, self.suffix) if self.suffix and path.is_dir() else [path]
            if not inside:
                raise UnfoldError(f"{path}: holds no {self.suffix} file. Check {key}.")
            paths += inside
        return paths

    def section(self, key: str) -> "Section":
        """Return the table under a key."""
        return self.inner(key, self[key])

    def inner(self, key: str, values: Any) -> "Section":
        """Return a table that belongs under a key, such as one of a list."""
        group = self.keys[key].table
        assert group is not None
        return Section(values, f"{self.where}.{key}", self.folder, group, suffix=self.suffix)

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
