"""A value computed on first use."""

from collections.abc import Callable
from threading import RLock
from typing import Any, Generic, TypeVar

from magic_unfold.core.parallel.threads import single_threaded

T = TypeVar("T")


class Lazy(Generic[T]):
    """Holds a computation until its value is asked for. Pickles as the value."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute
        self._lock = RLock()

    def get(self) -> T:
        """Return the value, which nobody may change. It is computed once, whatever the threads."""
        with self._lock:
            if self._compute is not None:
                with single_threaded():
                    self._value = self._compute()
                self._compute = None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return known, (self.get(),)


def known(value: T) -> Lazy[T]:
    """Wrap a value that is already there."""
    lazy = Lazy(lambda: value)
    lazy._value, lazy._compute = value, None
    return lazy
