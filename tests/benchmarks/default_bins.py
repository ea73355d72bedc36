"""Are the points in the default bins unbiased, do they cover, and is the verdict fair to them?

python -m tests.benchmarks.default_bins [--toys N] [--first-seed N]
"""

import argparse
import warnings
from functools import partial

import numpy as np

import magic_unfold as mu
from magic_unfold.core.parallel.workers import open_workers
from magic_unfold.models.integrals import mean_flux
from magic_unfold.simulation.telescope import crab
from tests.toys import Toy

CASES = {
    "Crab, 30 min": Toy(crab, 0.5),
    "Crab, 5 h": Toy(crab, 5),
    "Crab, 100 h": Toy(crab, 100),
    "5% of the Crab, 10 h": Toy(lambda e: 0.05 * crab(e), 10),
    "index −3.8": Toy(lambda e: 1e-10 * (e / 300) ** -3.8, 10),
    "cut-off at 2 TeV": Toy(lambda e: 3e-11 * (e / 1000) ** -2.0 * np.exp(-e / 2000), 5),
}


def outcome(toy, verdict, seed):
    """Return the pulls of the points, whether each covers, the limits at the end, the verdict."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        result = mu.compare(toy.draw(seed)) if verdict else None
        s = result.spectrum if result else mu.unfold(toy.draw(seed))
    truth, shown = mean_flux(toy.dnde, s.edges), ~s.is_limit
    errors = np.where(s.flux > truth, s.flux - s.flux_low, s.flux_high - s.flux)
    limits = len(shown) - 1 - max(np.flatnonzero(shown), default=-1)
    return (s.flux - truth)[shown] / errors[shown], limits, result and result.representative


def figures(outcomes):
    """Return mean pull and coverage of all points and of the last one, and the limits after it."""
    everyone = np.concatenate([pulls for pulls, _, _ in outcomes])
    last = np.array([pulls[-1] for pulls, _, _ in outcomes if len(pulls)])
    pairs = [(each.mean(), np.mean(np.abs(each) <= 1)) for each in (everyone, last)]
    return *pairs[0], *pairs[1], np.mean([limits for _, limits, _ in outcomes])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=200)
    # The rule for a lone difference in the verdict was chosen on the seeds below 1200.
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--no-verdict", dest="verdict", action="store_false")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.toys)
    print("| source | all points | the last point | limits after it | negative verdicts |")
    print("|---|---|---|---|---|")
    with open_workers() as pool:
        for name, toy in CASES.items():
            job = partial(outcome, toy, arguments.verdict)
            found = list(pool.map(job, seeds, name))
            negative = np.mean([verdict is False for _, _, verdict in found])
            row = "| {} | {:+.2f}, {:.2f} | {:+.2f}, {:.2f} | {:.1f} | {:.1%} |"
            print(row.format(name, *figures(found), negative), flush=True)


if __name__ == "__main__":
    main()
