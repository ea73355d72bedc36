"""Timing work beside its peer, and watching the memory of a process."""

import subprocess
import time

import numpy as np


def side_by_side(*works, rounds=5, seconds=0.2, clock=time.perf_counter):
    """Return the median time of each work. They take turns, after one call to warm up."""
    times = [[] for _ in works]
    for work in works:
        work()
    for _ in range(rounds):
        for work, own in zip(works, times, strict=True):
            until = clock() + seconds
            while True:
                start = clock()
                work()
                own.append(clock() - start)
                if start + own[-1] > until:
                    break
    return [float(np.median(each)) for each in times]


def cpu_time():
    """Return the CPU time of this process and all its children, whether they live or have ended."""
    import resource

    import psutil

    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    living = (sum(each.cpu_times()[:4]) for each in psutil.Process().children(recursive=True))
    return time.process_time() + ended.ru_utime + ended.ru_stime + sum(living)


def peak_memory(command):
    """Return the time and the peak resident memory of a command, its workers included."""
    import psutil  # of the dev extra; the quick tests import this module without it

    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        except psutil.NoSuchProcess:
            pass
        time.sleep(0.03)
    assert process.returncode == 0
    return time.perf_counter() - start, peak
