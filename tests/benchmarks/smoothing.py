"""When does MARS's smoothing of the migration help?

    python -m tests.benchmarks.smoothing [--toys N] [--method M]

The counts are those expected of the Crab in 20 hours, and each toy is another MC sample. The
figure is the rms distance of the flux from the one with an exact response, in statistical errors.
"""

import argparse
import warnings

import numpy as np

import magic_unfold as mu
from tests.toys import EDGES, Toy


def with_mc(toy, events, seed):
    """Return the expected counts, with a response from so many MC events in each 0.2 decade."""
    weight = toy.exposure.sum(axis=0) / (events * np.diff(np.log10(toy.true_edges)) / 0.2)
    mean = np.divide(toy.exposure, weight, out=np.zeros_like(toy.exposure), where=weight > 0)
    drawn = np.random.default_rng(seed).poisson(mean)
    return toy.expected(exposure=drawn * weight, exposure_variance=drawn * weight**2)


def distances(toy, events, toys, method):
    """Return the distances without and with smoothing, and how often the smoothing warned."""
    exact = mu.unfold(toy.expected(), method, EDGES)
    pulls, warned = [], 0
    for seed in range(toys):
        observation = with_mc(toy, events, seed)
        both = [mu.unfold(observation, method, EDGES, smooth_migration=x) for x in (False, True)]
        pulls.append([(each.flux - exact.flux) ** 2 / exact.covariance.diagonal() for each in both])
        warned += any("smooth" in each for each in both[1].warnings)
    return *np.sqrt(np.mean(pulls, axis=(0, 2))), warned / toys


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=40)
    parser.add_argument("--method", default="schmelling")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    print("| MC events in 0.2 decade | raw | smoothed | warned |\n|---|---|---|---|")
    for events in (30, 100, 300, 1000, 3000, 10_000, 100_000):
        raw, smooth, warned = distances(Toy(hours=20), events, arguments.toys, arguments.method)
        print(f"| {events} | {raw:.2f} | {smooth:.2f} | {warned:.0%} |", flush=True)


if __name__ == "__main__":
    main()
