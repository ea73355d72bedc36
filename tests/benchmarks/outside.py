"""Pulls of fits with outside points and a free absorption: python -m tests.benchmarks.outside."""

import sys
import warnings

import numpy as np

import magic_unfold as mu
from magic_unfold.models.absorption import absorption_from
from tests.fitting.independent import F0, INDEX, POWER_LAW, power_law, table
from tests.toys import Toy

REDSHIFT, RUNS = 0.3, 6
ENERGY = np.geomspace(1, 300, 6)
ERRORS = np.array([0.08, 0.1, 0.15, 0.3, 0.6, 1.5])  # relative; the last points are mostly limits
NOMINAL = {"ebl_scale": 1.0, "redshift": REDSHIFT}


def observed(energy):
    return power_law(energy) * absorption_from(REDSHIFT, None, None)(energy)


def draw_points(rng):
    error = ERRORS * observed(ENERGY)
    value = rng.normal(observed(ENERGY), error)
    limit = np.maximum(value, 0) + 1.645 * error
    meta, is_limit = {"UL_CONF": 0.95}, value < 2 * error
    return table(ENERGY, meta=meta, is_ul=is_limit, value=value, err=error, ul=limit)


def main(toys):
    toy = Toy(observed, hours=1)
    for name, truth in NOMINAL.items():
        rng, pulls, covered = np.random.default_rng(0), [], []
        given = POWER_LAW | {"redshift": REDSHIFT, "nuisance": {name: None}}
        for _ in range(toys):
            runs = mu.combine([toy.draw(seed) for seed in rng.integers(2**32, size=RUNS)])
            fit = mu.forward(runs, **given, points=draw_points(rng))
            found = [*zip(fit.values.values(), fit.errors.values(), strict=True)]
            values, errors = np.array([*found, fit.nuisance[name]]).T
            pulls.append((values - [F0, INDEX, truth]) / errors)
            low, high = fit.profiles[name].interval
            covered.append(low < truth < high)
        mean, width = np.mean(pulls, axis=0).round(2), np.std(pulls, axis=0).round(2)
        print(f"f0, a, {name}: pulls {mean} +- {width}, coverage {np.mean(covered):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
