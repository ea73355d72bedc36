"""The fit of a profile to a light curve, and the false alarms of blocks.

python -m tests.benchmarks.profile_fit [pulls | false_alarms] [TOYS]
"""

import sys

import numpy as np
from scipy.stats import kstest

from magic_unfold.studies.profile_fit import fit_profile
from magic_unfold.variability.blocks import block_starts
from tests.studies.test_profile_fit import in_crabs, timed_counts, true_flare
from tests.studies.timed import CRAB_FLUX, START, WIDE, Runs, crab_counts

BINS = 500


def falling(mjd, amplitude, halving_time):
    return amplitude * 2 ** ((START - mjd) / halving_time)


def cases():
    """Yield a name, the runs, the profile to fit, its true function and its true values."""

    def flare(seconds, baseline, amplitude):
        days = BINS * seconds / 86400
        fluxes = {"baseline": baseline * CRAB_FLUX, "amplitude": amplitude * CRAB_FLUX}
        durations = {"doubling_time": 0.03 * days, "halving_time": 0.06 * days}
        return "flare", true_flare, fluxes | {"peak_time": START + 0.4 * days} | durations

    decay = {"amplitude": 3 * CRAB_FLUX, "halving_time": BINS * 10 / 86400 / 4}
    yield "flare", Runs([4] * BINS), *flare(4, 1, 8)
    yield "flare on nothing, alpha 1", Runs([8] * BINS, 1), *flare(8, 0, 5)
    yield "exponential", Runs([10] * BINS), "exponential", falling, decay
    yield "faint flare, 5 to 60 degrees", Runs([300] * BINS, 1, *WIDE), *flare(300, 0.02, 0.3)


def pulls(toys=300):
    for number, (name, runs, profile, function, truth) in enumerate(cases()):
        rng, flux = np.random.default_rng(number), in_crabs(runs, function, **truth)
        fixed = {"reference_time": START} if profile == "exponential" else {}
        fits = [
            fit_profile(timed_counts(runs.draw(rng, flux)), profile, fixed=fixed)
            for _ in range(toys)
        ]
        valid = [fit for fit in fits if fit.valid]
        on = (flux @ np.sum(runs.signal, axis=1) + np.sum(runs.background)) / BINS
        print(f"\n{name}: {on:.1f} ON events a bin; {len(valid)} of {toys} fits are valid")
        for key, value in truth.items():
            found, errors = np.array([(fit.values[key], fit.errors[key]) for fit in valid]).T
            own = (found - value) / errors
            print(
                f"  {key}: pull {own.mean():+.2f}, width {own.std():.2f}; "
                f"{(abs(own) < 1).mean():.2f} within an error of {np.median(errors):.2g}"
            )
        chances = np.array([fit.probability for fit in fits])
        shares = ", ".join(f"< {x}: {(chances < x).mean():.3f}" for x in (0.01, 0.05, 0.5))
        print(f"  P {shares}; KS test {kstest(chances, 'uniform').pvalue:.2f}", flush=True)


def false_alarms(toys=300):
    asked = (0.02, 0.05, 0.2)
    print("\n| Crab | slices | s | alpha | " + " | ".join(map(str, asked)) + " |")
    steady = [(1, 400, 10, 1 / 3), (0, 400, 30, 1), (0.1, 200, 300, 1), (10, 100, 10, 1)]
    for number, (flux, count, seconds, alpha) in enumerate([*steady, (1, 12, 1200, 1 / 3)]):
        rng, runs = np.random.default_rng(10 + number), Runs([seconds] * count, alpha, *WIDE)
        drawn = (crab_counts(runs.draw(rng, flux)) for _ in range(toys))
        rates = np.mean([[len(block_starts(x, p)) > 1 for p in asked] for x in drawn], axis=0)
        shares = " | ".join(f"{each:.3f}" for each in rates)
        print(f"| {flux} | {count} | {seconds} | {alpha:.2f} | {shares} |", flush=True)


if __name__ == "__main__":
    studies = {each.__name__: each for each in (pulls, false_alarms)}
    for study in sys.argv[1:2] or studies:
        studies[study](*map(int, sys.argv[2:]))
