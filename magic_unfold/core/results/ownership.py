"""Giving each observation and result arrays of its own.

Users may write into any array that they hold. That must change no other object, and nothing that
a result computes on first use.
"""

from typing import Any, ClassVar, TypeVar, cast

import numpy as np

T = TypeVar("T")

_SCALARS = frozenset({str, float, int, bool, type(None), np.float64})


class Owner:
    """Base of a frozen dataclass that copies the arrays it is given. Owners inside it are shared.

    A subclass with a ``__post_init__`` of its own must call this one.
    """

    # Internals that a release had without an underscore. They keep working, but do not complete.
    # A new internal starts with an underscore instead.
    _UNLISTED: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        _copy_fields(self, None)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in self._UNLISTED]


def snapshot(value: T) -> T:
    """Return an equal value that shares no array with this one, however deep.

    Tuples, lists, dicts and frozen dataclasses are searched; other objects are returned as given.
    """
    return cast(T, _copied(value, {}))


def _copy_fields(owner: Any, owners: dict[int, Any] | None) -> None:
    fields = owner.__dict__
    for name, value in fields.items():
        if type(value) not in _SCALARS:
            fields[name] = _copied(value, owners)


def _copied(value: Any, owners: dict[int, Any] | None) -> Any:
    """Return a value with copies of its arrays.

    If `owners` is None, an `Owner` inside it is shared. Otherwise it is copied too, and `owners`
    records the copies by their originals' ids, so that what was one object stays one.
    """
    kind = type(value)
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if kind is tuple or kind is list:
        return kind([x if type(x) in _SCALARS else _copied(x, owners) for x in value])
    if isinstance(value, dict):
        return {key: _copied(each, owners) for key, each in value.items()}
    if not (hasattr(kind, "__dataclass_fields__") and kind.__dataclass_params__.frozen):
        return value
    if owners is None and isinstance(value, Owner):
        return value
    if owners is not None and id(value) in owners:
        return owners[id(value)]
    twin = object.__new__(kind)
    twin.__dict__.update(value.__dict__)
    _copy_fields(twin, owners)
    return twin if owners is None else owners.setdefault(id(value), twin)
