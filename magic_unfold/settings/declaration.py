"""The one way to declare a setting or a card's key: a field of a `Declared`, with an `About`."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Self

from msgspec import NODEFAULT, Struct, structs

from magic_unfold.core.errors import UnfoldError, choose
from magic_unfold.core.io.files import resolve
from magic_unfold.settings import kinds


class About(Struct, frozen=True):
    """What a setting's type and default leave to be said. It stands in the annotation."""

    kind: kinds.Kind
    help: str
    metavar: str = ""  # in --help; by default the kind's
    unit: str = ""  # of a plain number
    group: str = "unfolding"  # the heading in --help
    displaces: tuple[str, ...] = ()  # a card's settings that lapse when this one is overridden
    recorded: bool = True  # False if the result cannot depend on it
    table: "type[Declared] | None" = None  # the keys of a value that is a table, or a list of them


def quantity(unit: str, text: str, *, zero: bool = False) -> About:
    """Describe one positive value, or with `zero` one not negative, that is taken to `unit`."""
    return About(kinds.quantity(unit, zero), text, unit=unit)


def interval(unit: str, text: str) -> About:
    """Describe a low and a high value that are taken to `unit`."""
    return About(kinds.interval(unit), text, unit=unit)


class Declared(Struct, frozen=True, kw_only=True):
    """Settings or keys as typed attributes, each annotated with an `About`."""

    # A setting given at its default value still overrides a card, and is still recorded.
    _named: frozenset[str] = frozenset()

    @classmethod
    def of(cls, values: Any, where: str = "", folder: Path | None = None) -> Self:
        """Check values by name. None leaves a setting at its default.

        Parameters
        ----------
        values : mapping
        where : str, optional
            The table of a card that they come from, for the messages.
        folder : Path, optional
            The card's folder, to which its file names are relative.
        """
        if not isinstance(values, Mapping):
            raise UnfoldError(
                f"{where or 'settings'} must be a table of keys and values, not {values!r}."
            )
        checked = {}
        for name, value in values.items():
            if value is None:
                continue
            kind = choose(f"key of {where}" if where else "setting", name, declared(cls)).kind
            value = kind.check(value, f"{name} in {where}" if where else name)
            checked[name] = _located(value, folder) if kind.is_path and folder else value
        return cls(_named=frozenset(checked), **checked)

    def given(self) -> dict[str, Any]:
        """Return the settings that were set, by name. `of` takes them back."""
        return {
            name: value
            for name, default in defaults(type(self)).items()
            if (value := getattr(self, name)) is not None
            and (name in self._named or default is None or value != default)
        }

    def recorded(self) -> dict[str, Any]:
        """Return those of the given settings on which a result can depend."""
        abouts = declared(type(self))
        return {name: value for name, value in self.given().items() if abouts[name].recorded}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some settings changed. None puts one back to its default."""
        return self.of(self.given() | changes)


def _located(value: Any, folder: Path) -> Any:
    """Make a card's file names absolute."""
    if isinstance(value, tuple):
        return tuple(_located(each, folder) for each in value)
    return str(resolve(value, folder).absolute()) if isinstance(value, str) else value


@cache
def declared(group: type[Declared]) -> dict[str, About]:
    """Return what is said of each setting of a group, in the order of the declarations."""
    fields = (each for each in structs.fields(group) if not each.name.startswith("_"))
    return {each.name: each.type.__metadata__[0] for each in fields}


def about(group: type[Declared], name: str, /, **changes: Any) -> About:
    """Return what a group says of a setting, for another group that has it too."""
    return structs.replace(declared(group)[name], **changes)


@cache
def defaults(group: type[Declared]) -> dict[str, Any]:
    """Return the default of each setting of a group."""
    return {
        each.name: each.default_factory() if each.default is NODEFAULT else each.default
        for each in structs.fields(group)
        if each.name in declared(group)
    }
