"""`fit.log_likelihood` beside Gammapy's `stat_sum`, on two real MAGIC runs, in CPU time.

python -m tests.benchmarks.log_likelihood
"""

import logging
import time
import warnings
from functools import partial
from itertools import cycle

import numpy as np

import magic_unfold as mu
from tests.benchmarks.speed import CRAB_FILES, RANGE
from tests.benchmarks.timing import side_by_side

STACK = 32


def gammapys():
    """Return ln L of our f0, a and b, as a sampler would get it from Gammapy."""
    import astropy.units as u
    from gammapy.datasets import Datasets, SpectrumDatasetOnOff
    from gammapy.modeling.models import LogParabolaSpectralModel, SkyModel

    datasets = Datasets([SpectrumDatasetOnOff.read(path) for path in CRAB_FILES])
    for each in datasets:
        each.mask_fit = each.counts.geom.energy_mask(*(RANGE * u.GeV))
    model = LogParabolaSpectralModel(amplitude="4e-11 TeV-1 cm-2 s-1", reference="1 TeV")
    datasets.models = [SkyModel(model, name="crab")]

    def log_l(values):
        model.amplitude.value, model.alpha.value, model.beta.value = values / [1, -1, -np.log(10)]
        return -datasets.stat_sum() / 2

    return log_l


def about(log_l):
    spread = np.random.default_rng(1).normal(size=(STACK, len(log_l.best)))
    return log_l.best + 0.5 * log_l.errors * spread


def main():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    theirs, fit = gammapys(), partial(mu.forward, mu.read(CRAB_FILES), e0=1000, est_range=RANGE)
    same, default = fit(statistic="poisson").log_likelihood, fit().log_likelihood
    rows = about(same)
    apart = np.abs(same(rows) - [theirs(row) for row in rows]).max()
    print(f"ln L spans {np.ptp(same(rows)):.1f}, and is at most {apart:.3f} from Gammapy's\n")
    assert apart < 0.1
    turns = cycle(rows)  # Gammapy remembers the counts of unchanged parameters
    scaled = fit(nuisance={"energy_scale": 0.15}).log_likelihood
    works = {
        f"stack of {STACK}, `poisson`": (same, rows),
        f"stack of {STACK}, `pooled` (the default)": (default, rows),
        "one vector, `pooled`": (default, rows[0]),
        f"stack of {STACK}, with an energy scale, which Gammapy's lacks": (scaled, about(scaled)),
    }
    peer, *ours = side_by_side(
        lambda: theirs(next(turns)),
        *(partial(*each) for each in works.values()),
        clock=time.process_time,
    )
    print("| `log_likelihood` | a vector | `stat_sum` | times as fast |\n|---|---|---|---|")
    for (name, (_, given)), seconds in zip(works.items(), ours, strict=True):
        each = seconds / len(np.atleast_2d(given))
        print(f"| {name} | {each * 1e6:.3g} µs | {peer * 1e3:.3g} ms | {peer / each:.0f} |")


if __name__ == "__main__":
    main()
