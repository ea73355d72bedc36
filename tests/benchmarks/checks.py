"""The checks of the sky: how often sound toys fail, the real sources, and what the checks cost.

python -m tests.benchmarks.checks [--toys 400]
"""

import argparse
import cProfile
import pickle
import pstats
import time
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np

import magic_unfold as mu
from magic_unfold.sky.checks import check_sky
from magic_unfold.sky.geometry import position_of
from tests.sky.fields import Source, observe
from tests.toys import REFERENCE

NAMES = ("off_regions", "position", "point_like")
SOUND = {
    "no source": (Source(0), {"background": 300}),
    "few counts": (Source(20), {"background": 3}),
    "faint, in 20 runs": (Source(200), {"background": 300, "runs": 20}),
    "faint, without a PSF": (Source(200), {"background": 300, "has_psf": False}),
    "nine OFF regions": (Source(500), {"background": 100, "off_positions": 9}),
    "bright, an arcminute off": (Source(5000, 1j / 60), {"background": 100}),
    "a camera tilted by 4% a degree": (Source(300), {"background": 1000, "tilt": 0.04}),
}
REAL = {
    "MAGIC Crab": ("magic-crab-dl3", {}),
    "H.E.S.S. Crab": ("hess-dl3/*0235*", {}),
    "PKS 2155-304": ("hess-dl3/*0337*", {}),
    "H.E.S.S. Crab, 0.09 degrees off": ("hess-dl3/*0235*", {"source": (83.633, 22.1045)}),
    "MSH 15-52": ("hess-dl3-extended", {"source": (228.53, -59.16)}),
    "melibea, simulated": ("melibea-layout/analysis.toml", {}),
    "melibea, simulated with an uneven camera": ("melibea-wobble/analysis.toml", {}),
}
BLANK = [
    ("hess-dl3-extended", (228.53, -59.16), 0.4),
    ("hess-dl3/*0337*", (329.717, -30.226), 0.4),
]


def sound_toys(toys):
    print(f"| of {toys} toys | {' | '.join(NAMES)} | any |\n" + "|---" * 5 + "|")
    for number, (name, (source, keys)) in enumerate(SOUND.items()):
        failures = Counter()
        for seed in range(toys):
            checks = check_sky(observe(source, seed=[number, seed], **keys))
            failed = [key for key, each in checks.items() if each.objection]
            failures.update([*failed, *["any"] * bool(failed)])
        print(f"| {name} | {' | '.join(str(failures[key]) for key in (*NAMES, 'any'))} |")


def blank_fields(positions):
    """Take places beside a real source, which is excluded, for sources."""
    rng = np.random.default_rng(1)
    for pattern, centre, size in BLANK:
        tried, failures = 0, Counter()
        while tried < positions:
            offset = rng.uniform(0.7, 1.3) * np.exp(2j * np.pi * rng.random())
            keys = {"source": position_of(offset, centre), "exclude": [[*centre, size]]}
            with suppress(mu.UnfoldError):  # too near a pointing for OFF regions
                checks = check_sky(mu.read(REFERENCE / pattern, workers=1, **keys))
                failures.update(key for key, each in checks.items() if each.objection)
                tried += 1
        print(f"{positions} blank places in {pattern}: {dict(failures) or 'none'} failed")


def time_in_sky(read):
    """Return the CPU time of a read, and the part of it that was spent in observation/sky."""
    profile = cProfile.Profile(time.process_time)
    profile.runcall(read)
    stats = pstats.Stats(profile)

    def is_sky(function):
        return "observation/sky/" in function[0]

    entering = (
        times[3]
        for function, (*_, callers) in stats.stats.items()
        for caller, times in callers.items()
        if is_sky(function) and not is_sky(caller) and "magic_unfold/" in caller[0]
    )
    return stats.total_tt, sum(entering)


def real_sources():
    print(f"\n| | {' | '.join(NAMES)} | reading slower by | kB a run |\n" + "|---" * 6 + "|")
    for name, (pattern, keys) in REAL.items():

        def read(pattern=pattern, keys=keys):
            return mu.read(REFERENCE / pattern, workers=1, **keys)

        checks = check_sky(observation := read())
        cells = [
            f"{x.probability:.1g}{' fails' * bool(x.objection)}" if (x := checks.get(key)) else ""
            for key in NAMES
        ]
        total, ours = min(time_in_sky(read) for _ in range(5))
        size = len(pickle.dumps(observation.runs[0].sky)) / 1e3
        print(f"| {name} | {' | '.join(cells)} | {ours / (total - ours):.0%} | {size:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=400)
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    sound_toys(parser.parse_args().toys)
    real_sources()
    blank_fields(50)
