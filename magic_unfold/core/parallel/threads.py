"""Changing a setting of the whole process for a while, though several threads may do so at once."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from threading import RLock

from threadpoolctl import ThreadpoolController


class _SharedChange:
    """A change that the first thread to enter makes, and the last to leave takes back.

    If each put back what it had found, the last might put back another's change for good.
    `make` makes the change, and returns the function that takes it back.
    """

    def __init__(self, make: Callable[[], Callable[[], object]]) -> None:
        self._make, self._users = make, 0
        self._new_lock()
        if hasattr(os, "register_at_fork"):  # the thread that holds the lock is not forked
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = RLock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._make()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _one_blas_thread() -> Callable[[], object]:
    """Do what the controller's ``limit`` does, without the description that it first collects."""
    before = [(library, library.num_threads) for library in _blas().lib_controllers]
    for library, _ in before:
        library.set_num_threads(1)
    return lambda: [library.set_num_threads(threads) for library, threads in before]


_ONE_BLAS_THREAD = _SharedChange(_one_blas_thread)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run BLAS on one thread, since more cost more than they save on matrices of our size."""
    with _ONE_BLAS_THREAD:
        yield


_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


class _ByContext(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _muted.get())


class _MutedHere(Warning, metaclass=_ByContext):
    """As a filter's category, matches what the thread that warns has muted, and nothing else."""


def _add_filter() -> Callable[[], None]:
    warnings.simplefilter("ignore", _MutedHere)
    filters, ours = warnings.filters, ("ignore", None, _MutedHere, None, 0)

    def remove() -> None:
        for each in (filters, warnings.filters):  # two lists, if the user's code has swapped them
            with suppress(ValueError):
                each.remove(ours)  # type: ignore[attr-defined]

    return remove


_FILTER = _SharedChange(_add_filter)


@contextmanager
def muted(*categories: type[Warning]) -> Iterator[None]:
    """Ignore a library's warnings in this thread alone, which ``catch_warnings`` cannot do."""
    token = _muted.set((*_muted.get(), *categories))
    try:
        with _FILTER:
            yield
    finally:
        _muted.reset(token)
