"""Timing work beside its peer."""

import time

import numpy as np


def side_by_side(*works, rounds=5, seconds=0.2):
    """Return the median time of each work. They take turns, after one call to warm up."""
    times = [[] for _ in works]
    for work in works:
        work()
    for _ in range(rounds):
        for work, own in zip(works, times, strict=True):
            until = time.perf_counter() + seconds
            while True:
                start = time.perf_counter()
                work()
                own.append(time.perf_counter() - start)
                if start + own[-1] > until:
                    break
    return [float(np.median(each)) for each in times]
