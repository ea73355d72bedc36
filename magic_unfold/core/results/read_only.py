"""Keeping the arrays inside a frozen dataclass as they are.

Results compute some values on first use, and share arrays with each other. An array that was
changed in place would therefore change other numbers, silently.
"""

import copy
from typing import Any, TypeVar, cast

import numpy as np

T = TypeVar("T")

_SCALARS = frozenset({str, float, int, bool, type(None), np.float64})


class ReadOnly:
    """Base of a frozen dataclass whose fields pass through `read_only`, also when unpickled.

    A subclass with a ``__post_init__`` of its own must call this one.
    """

    def __post_init__(self) -> None:
        fields = self.__dict__
        for name, value in fields.items():
            if type(value) not in _SCALARS:
                fields[name] = _protected(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):  # nobody else has it, and runs may go on sharing it
                value.setflags(write=False)
        self.__dict__.update(state)
        ReadOnly.__post_init__(self)


def read_only(value: T) -> T:
    """Return an equal value whose arrays cannot be changed.

    What can still be changed is copied first, so the value given is neither frozen nor shared.
    Tuples, lists, dicts and frozen dataclasses are searched; other objects are returned as given.
    """
    return cast(T, _protected(value))


def _protected(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if not _is_constant(value):
            value = value.copy(order="K")
            value.setflags(write=False)
        return value
    kind = type(value)
    if kind in _SCALARS or isinstance(value, ReadOnly):
        return value
    if kind is tuple and not value:
        return value
    if kind is tuple:
        items = tuple(map(_protected, value))
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    if kind is list:
        return list(map(_protected, value))
    if isinstance(value, dict):
        return {key: _protected(each) for key, each in value.items()}
    if hasattr(kind, "__dataclass_fields__") and kind.__dataclass_params__.frozen:
        return _protected_dataclass(value)
    return value


def _is_constant(array: Any) -> bool:
    """Tell whether neither an array nor the memory that it views can be written."""
    while isinstance(array, np.ndarray):
        if array.flags.writeable:
            return False
        array = array.base
    return array is None or isinstance(array, bytes)


def _protected_dataclass(value: Any) -> Any:
    protected = value
    for name in value.__dataclass_fields__:
        old = getattr(value, name, None)
        if (new := _protected(old)) is not old:
            protected = copy.copy(value) if protected is value else protected
            object.__setattr__(protected, name, new)
    return protected
