"""Pulls of a pulsar's flux over a bright nebula, with even and uneven phases.

python -m tests.benchmarks.phases [TOYS]

The cases share their seeds, so their mean pulls fluctuate together, by 1 / √TOYS.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import magic_unfold as mu
from tests.sky.test_even_phases import RANGES, flux_of, written


def partly_zero(seconds, phase):
    return phase * (seconds < 900)


# The period in s, the pulsed flux, and what happens to the phases.
CASES = [(0.0337, 5, None), (900, 0, None), (900, 5, None), (0.0337, 5, partly_zero)]


def main():
    toys = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    print("| period, s | pulsed | phases | alpha measured | pull ± its error | width | error |")
    with tempfile.TemporaryDirectory() as folder:
        for period, pulsed, change in CASES:
            rows = []
            for number in range(1, toys + 1):
                path = written(Path(folder, "run.fits"), period, pulsed, 10, 5000, number, change)
                run = mu.read(path, **RANGES)
                rows.append((*flux_of(run), not np.allclose(run.alpha, 0.3 / 0.65)))
            flux, error, is_measured = np.array(rows).T
            pulls = (flux - pulsed) / error
            print(
                f"| {period} | {pulsed} | {'a quarter 0' if change else 'all'} | "
                f"{is_measured.mean():.2f} | {pulls.mean():+.2f} ± {pulls.std() / toys**0.5:.2f} | "
                f"{pulls.std():.2f} | {error.mean():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
