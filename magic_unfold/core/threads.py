"""BLAS threads cost more than they save on matrices of our size."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run BLAS on one thread, and give the caller's setting back afterwards."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
