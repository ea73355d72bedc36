import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest

from magic_unfold.core.parallel.workers import open_workers

SPAWN = multiprocessing.get_context("spawn")


def work():
    """Return the results of two workers, and the processes that are left afterwards."""
    with open_workers(2) as workers:
        return list(workers.map(abs, [-1, -2, -3], "jobs")), len(multiprocessing.active_children())


@pytest.mark.slow
def test_work_is_done_inside_a_users_pool():
    with SPAWN.Pool(1) as pool:
        assert pool.apply(work) == ([1, 2, 3], 0)


@pytest.mark.slow
def test_a_child_process_keeps_no_idle_workers():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        assert pool.submit(work).result() == ([1, 2, 3], 0)
