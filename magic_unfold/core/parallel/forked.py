"""Doing one job in a copy of this process, which needs neither imports nor pickled arguments."""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar, cast

from magic_unfold.core.parallel.threads import muted

T = TypeVar("T")


@contextmanager
def meanwhile(job: Callable[[], T], allowed: bool = True) -> Iterator[Callable[[], T]]:
    """Start a job on another core, and give the function that waits for its value.

    Where there is no other core, forking is not safe, or the copy fails for any reason, that
    function does the job here. So the job must change nothing, and any error is raised as usual.
    """
    if not (allowed and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1):
        yield job
        return
    reading, writing = os.pipe()
    try:
        with muted(DeprecationWarning):  # of idle threads, whose locks the job does not need
            child = os.fork()
    except OSError:
        child = None
    if child == 0:
        try:
            os.close(reading)
            # The pipe closes as the copy ends, so it is not killed while coverage.py saves.
            with open(writing, "wb", closefd=False) as stream:
                pickle.dump(job(), stream)
        finally:
            os._exit(0)  # also on Ctrl-C, and without running any of the parent's cleaning up
    os.close(writing)
    with open(reading, "rb") as answer:

        def value() -> T:
            with suppress(EOFError, pickle.UnpicklingError):
                return cast(T, pickle.loads(answer.read()))
            return job()

        try:
            yield value
        finally:
            if child:
                with suppress(ProcessLookupError, ChildProcessError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
