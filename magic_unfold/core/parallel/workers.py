"""Running independent jobs here, on all cores, or on a Dask cluster, with a progress bar."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import islice
from typing import Any, TypeVar
from weakref import WeakSet

from magic_unfold.core.arrays import as_count
from magic_unfold.core.errors import AnalysisError, UnfoldError

Job = TypeVar("Job")
Value = TypeVar("Value")

_AHEAD = 4  # jobs in flight for each worker; bounds the results that wait in memory
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers:
    """Maps a function over jobs. Results come in the jobs' order, whoever ran them."""

    def __init__(self, count: int | None, client: Any, progress: bool | None) -> None:
        self._count, self._client, self._progress = count, client, progress

    @cached_property
    def count(self) -> int:
        """How many there are: by default one for each core."""
        if self._count is not None:
            return self._count
        from loky import cpu_count

        return int(cpu_count())

    def map(
        self,
        function: Callable[[Job], Value],
        jobs: Sequence[Job],
        label: str,
        small: bool = False,
        if_killed: Callable[[Job], Value] | None = None,
    ) -> Iterator[Value]:
        """Yield the results. `small` work is done here, since starting workers takes longer.

        A job whose worker dies ends them all, unless `if_killed` gives a result in its place.
        """
        from tqdm import tqdm

        if self._client is not None:
            results = self._on_cluster(function, jobs, if_killed)
        elif small or len(jobs) < 2 or self.count == 1 or multiprocessing.current_process().daemon:
            # A daemon, such as the worker of a user's Pool, may have no children.
            results = map(function, jobs)
        else:
            results = self._on_cores(function, jobs, if_killed)
        hidden = None if self._progress is None else not self._progress
        delay = 0 if self._progress else 0.5
        yield from tqdm(results, label, len(jobs), leave=False, disable=hidden, delay=delay)

    def share(self, value: Any) -> Any:
        """Return what stands for a large value in the lists or tuples of many jobs.

        A cluster then gets it once, and not with each job.
        """
        return value if self._client is None else self._client.submit(_itself, value, pure=False)

    def _on_cores(
        self,
        function: Callable[[Job], Value],
        jobs: Sequence[Job],
        if_killed: Callable[[Job], Value] | None,
    ) -> Iterator[Value]:
        """Yield the results of worker processes.

        One that dies takes the others with it, and nothing tells whose job it had. So the jobs
        that were next are tried again one at a time, and only one that dies alone is given up.
        """
        done = suspects_end = 0
        while done < len(jobs):
            is_alone = done < suspects_end
            batch = jobs[done : done + 1] if is_alone else jobs[done:]
            try:
                for result in self._until_one_dies(function, batch):
                    done += 1
                    yield result
            except BrokenExecutor:
                if if_killed is None:
                    raise AnalysisError(
                        "a worker process died, perhaps out of memory. Use fewer workers or "
                        "smaller chunks."
                    ) from None
                if is_alone:
                    yield if_killed(jobs[done])
                    done += 1
                else:
                    suspects_end = done + self.count

    def _until_one_dies(
        self, function: Callable[[Job], Value], jobs: Sequence[Job]
    ) -> Iterator[Value]:
        with _executor(self.count) as executor:

            def submit(job: Job) -> Any:
                with _ctrl_c_held():
                    return executor.submit(function, job)

            yield from _in_order(submit, lambda _, x: x.result(), jobs, _AHEAD * self.count)

    def _on_cluster(
        self,
        function: Callable[[Job], Value],
        jobs: Sequence[Job],
        if_killed: Callable[[Job], Value] | None,
    ) -> Iterator[Value]:
        """Yield the results of a Dask cluster.

        Dask blames every job that a dying worker held, also one that was only waiting there. So a
        blamed job is tried again once the others have ended, and only then given up.
        """
        import distributed
        from distributed import KilledWorker

        submitted: WeakSet[Any] = WeakSet()

        def submit(job: Job) -> Any:
            future = self._client.submit(function, job, pure=False)
            submitted.add(future)
            return future

        def wait(job: Job, future: Any) -> Any:
            try:
                return future.result()
            except KilledWorker:
                if if_killed is None:
                    raise AnalysisError(
                        "Dask workers died again and again on one job. Give them more memory, or "
                        "use smaller chunks."
                    ) from None
            for _ in distributed.as_completed(list(submitted), loop=self._client.loop):
                pass
            try:
                return submit(job).result()
            except KilledWorker:
                return if_killed(job)

        # Workers may still be joining, as they do from a batch queue.
        yield from _in_order(submit, wait, jobs, max(_AHEAD * self.count, 256))


def _in_order(
    submit: Callable[[Job], Any], wait: Callable[[Job, Any], Any], jobs: Sequence[Job], ahead: int
) -> Iterator[Any]:
    """Keep some jobs `ahead`, and yield what `wait` makes of each job and its future."""
    waiting = iter(jobs)
    futures = [submit(job) for job in islice(waiting, ahead)]
    try:
        for job in jobs:
            result = wait(job, futures.pop(0))
            futures += [submit(each) for each in islice(waiting, 1)]
            yield result
    except BrokenExecutor:
        futures.clear()  # the executor is failing them all, and would trip over a cancelled one
        raise
    finally:
        for future in futures:
            future.cancel()


def _itself(value: Value) -> Value:
    return value


@contextmanager
def _executor(count: int) -> Iterator[Any]:
    """Give worker processes. Only the main process keeps them for the next call.

    A child process waits for its own children before it ends, and would wait for idle ones.
    """
    # loky, unlike multiprocessing, needs no __main__ guard in the user's script.
    from loky import ProcessPoolExecutor, get_reusable_executor

    options = {"env": _ONE_THREAD, "initializer": _release_ctrl_c}
    if multiprocessing.parent_process() is None:
        yield get_reusable_executor(count, timeout=60, **options)
    else:
        with ProcessPoolExecutor(count, **options) as executor:
            yield executor


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Hold SIGINT back for a moment, and in workers that start meanwhile until they are up.

    A terminal sends it to them all, and each one that is still loading would print a traceback.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # loky would start it, which lets the signal through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _release_ctrl_c() -> None:
    """Let a worker that has started hear Ctrl-C, and end quietly if it came meanwhile."""
    if hasattr(signal, "pthread_sigmask"):
        if signal.SIGINT in signal.sigpending():
            os._exit(1)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})


@contextmanager
def open_workers(
    count: int | None = None, scheduler: Any = None, progress: bool | None = None
) -> Iterator[Workers]:
    """Give all cores, `count` of them, or the cluster of a Dask client or scheduler address."""
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_connect(scheduler))
        if scheduler is not None:
            if not hasattr(scheduler, "submit"):
                raise UnfoldError("scheduler must be a Dask client, or a scheduler's address.")
            count = max(sum(scheduler.nthreads().values()), 1)
        yield Workers(None if count is None else as_count(count, "workers"), scheduler, progress)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UnfoldError("a scheduler needs Dask. Install magic-unfold's 'dask' extra.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UnfoldError(
            f"no Dask scheduler answers at {address!r} ({error}). Start one, or check the address."
        ) from None
