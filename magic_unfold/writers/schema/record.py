"""The base of all records: from an object in memory to JSON, and back."""

import types
import typing
from functools import cache
from typing import Annotated, Any, ClassVar, Self, TypeVar

import msgspec
import numpy as np

from magic_unfold.core.provenance import plain
from magic_unfold.core.warning_codes import Code, code_of, with_code
from magic_unfold.writers.schema.values import Numbers, Value

T = TypeVar("T")

_DERIVED = object()
# Marks a key that is written for people and scripts, but that the object computes itself.
Derived = Annotated[T, _DERIVED]
_PRIVATE = object()
# Marks a key whose attribute, and argument, has an underscore in front.
Private = Annotated[T, _PRIVATE]

# For the key ``warning_codes``, which stands beside ``warnings``: the code of each, or null.
# In memory a warning carries its code itself.
WarningCodes = tuple[Code | None, ...] | None
# Formats 1 to 3 have no codes. These words, which those releases wrote, stand for the codes that
# matter after loading.
_WORDS_BEFORE_CODES = {
    "A check of the events fails: ": Code.FAILED_CHECK,
    " goes on outside radius, with at least ": Code.OUTSIDE_RADIUS,
}


class Axes:
    """Names the axes of an array, as in ``Annotated[Numbers, Axes("true", "true")]``.

    Within one record, axes of one name have one length. ``"true+1"`` is for their bin edges.
    """

    def __init__(self, *names: str) -> None:
        self.names = names


class Record(msgspec.Struct, kw_only=True):
    """What is saved of one type. Each field is a key in the file.

    A field is taken from the attribute of its name, and given back as the argument of its name to
    `builds`. A record for which that is not enough overrides `of` and `arguments`.
    """

    builds: ClassVar[type]

    @classmethod
    def of(cls, value: Any, /, **given: Any) -> Self:
        """Return the record of an object. What is `given` takes the place of its attributes."""
        fields = {}
        if "warning_codes" in _declared(cls):
            given["warning_codes"] = map(code_of, given.get("warnings", value.warnings))
        for name, (kind, marks) in _declared(cls).items():
            own = given[name] if name in given else getattr(value, _attribute(name, marks))
            fields[name] = _recorded(kind, own)
        return cls(**fields)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that make the object."""
        fields = {
            _attribute(name, marks): _built(getattr(self, name))
            for name, (_, marks) in _declared(type(self)).items()
            if _DERIVED not in marks
        }
        if "warning_codes" in fields:
            fields["warnings"] = _coded(fields["warnings"], fields.pop("warning_codes"))
        return fields

    def build(self) -> Any:
        """Return the object."""
        return self.builds(**self.arguments())

    def to_json(self) -> dict[str, Any]:
        """Return dicts, lists, text and finite numbers."""
        return msgspec.to_builtins(self, enc_hook=lambda value: value.to_json())

    @classmethod
    def from_json(cls, data: Any) -> Self:
        """Check parsed JSON. An error names the key at fault."""
        return msgspec.convert(data, cls, dec_hook=lambda kind, each: kind(kind.from_json(each)))

    def __post_init__(self) -> None:
        lengths: dict[str, int] = {}
        for name, (_, marks) in _declared(type(self)).items():
            axes = next((mark.names for mark in marks if isinstance(mark, Axes)), None)
            field = getattr(self, name)
            for each in field.values() if isinstance(field, dict) else [field]:
                if axes and isinstance(each, Numbers) and not _fits(each.value, axes, lengths):
                    raise ValueError(f"The shape of `{name}` does not fit the other arrays")


def _attribute(key: str, marks: tuple[Any, ...]) -> str:
    return f"_{key}" if _PRIVATE in marks else key


def _coded(sentences: tuple[str, ...], codes: WarningCodes) -> tuple[str, ...]:
    """Give saved warnings their codes back."""
    if codes is None:
        codes = tuple(map(_code_in_old_file, sentences))
    if len(codes) != len(sentences):
        raise ValueError("`warning_codes` must have an entry for each of the `warnings`")
    return tuple(map(with_code, sentences, codes))


def _code_in_old_file(sentence: str) -> Code | None:
    return next((code for words, code in _WORDS_BEFORE_CODES.items() if words in sentence), None)


def _fits(array: Any, axes: tuple[str, ...], lengths: dict[str, int]) -> bool:
    """Compare an array's shape with the `lengths` known so far, and add the new ones."""
    if np.ndim(array) != len(axes):
        return False
    for axis, size in zip(axes, np.shape(array), strict=True):
        bins = size - axis.endswith("+1")
        if lengths.setdefault(axis.removesuffix("+1"), bins) != bins:
            return False
    return True


@cache
def _declared(record: type) -> dict[str, tuple[Any, tuple[Any, ...]]]:
    """Return the type of each field, and its marks."""
    kinds = typing.get_type_hints(record)
    marked = typing.get_type_hints(record, include_extras=True)
    return {
        field.name: (kinds[field.name], getattr(marked[field.name], "__metadata__", ()))
        for field in msgspec.structs.fields(record)
    }


def _recorded(kind: Any, value: Any) -> Any:
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return None
    if origin in (typing.Union, types.UnionType):  # with None
        return _recorded(inner[0], value)
    if origin is tuple:
        return tuple(_recorded(inner[0], each) for each in value)
    if origin is dict:
        return {key: _recorded(inner[1], each) for key, each in value.items()}
    if kind is Any:
        return plain(value)
    return kind.of(value) if issubclass(kind, Record) else kind(value)


def _built(field: Any) -> Any:
    if isinstance(field, Record):
        return field.build()
    if isinstance(field, tuple):
        return tuple(map(_built, field))
    if isinstance(field, dict):
        return {key: _built(each) for key, each in field.items()}
    return field.value if isinstance(field, Value) else field
