"""Is the flux right when the counts come as many short runs, and what do they cost?

python -m tests.benchmarks.runs [accuracy] [levels] [cost] [--toys N] [--statistic poisson]
"""

import argparse
import tracemalloc
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle, islice

import numpy as np

import magic_unfold as mu
from magic_unfold.core.parallel.workers import open_workers
from magic_unfold.simulation.telescope import Telescope
from tests.benchmarks.timing import side_by_side
from tests.flares import E0, INDEX, Flare, power_law
from tests.toys import Toy, bin_means

EDGES = np.geomspace(125, 8000, 7)


@dataclass
class Campaign:
    """Runs of a power law, which take turns among some `kinds`: the arguments of a Toy."""

    crabs: float
    runs: int
    minutes: float
    kinds: tuple = ({},)
    variability: float = 0.0  # the scatter of the logarithm of each run's flux

    def dnde(self, energy):
        return power_law(self.crabs, energy)

    @cached_property
    def toys(self):
        dnde = partial(power_law, self.crabs)
        return [Toy(dnde, self.minutes / 60, **kind) for kind in self.kinds]

    @cached_property
    def levels(self):
        """Each run's flux over the mean. The runs of every kind have that same mean."""
        shape = (-(-self.runs // len(self.kinds)), len(self.kinds))
        levels = np.random.default_rng(0).lognormal(0, self.variability, shape)
        return (levels / levels.mean(axis=0)).ravel()[: self.runs]

    def draw(self, seed):
        rng, runs = np.random.default_rng(seed), []
        for toy, level in zip(islice(cycle(self.toys), self.runs), self.levels, strict=True):
            background = toy.background * rng.uniform(0.7, 1.3)
            on, off = rng.poisson([level * toy.signal + background, background / toy.alpha])
            runs.append(toy.observation(on, off, name=f"run {len(runs)}"))
        return mu.combine(runs)


ZENITHS = tuple({"zenith": zenith} for zenith in (15.0, 35.0, 50.0))
SMALL_TELESCOPE = {
    "telescope": Telescope(threshold=500, plateau=4e4, resolution=0.25),
    "est_edges": np.geomspace(400, 30_000, 11),
    "alpha": 0.2,
}
CAMPAIGNS = {
    "one run of 10 min": Campaign(1, 1, 10, ({"alpha": 1.0},)),
    "100 runs of 5 min, 10% Crab": Campaign(0.1, 100, 5, ZENITHS),
    "alphas of 1 and 1/5": Campaign(0.15, 40, 10, ({"alpha": 1.0}, {"alpha": 0.2})),
    "two telescopes, three binnings": Campaign(
        0.3, 30, 10, ({}, SMALL_TELESCOPE, {"est_edges": np.geomspace(70, 20_000, 40)})
    ),
    "a source that varies threefold": Campaign(0.7, 24, 30, ({"alpha": 1.0},), variability=1.0),
}


def outcome(campaign, statistic, points, seed):
    """Return the pulls of f0 and a and the probability, then whether points and limits hold."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        observation = campaign.draw(seed)
        fit = mu.forward(observation, "power-law", E0, statistic)
        true = {"f0": campaign.dnde(E0), "a": INDEX}
        found = [(fit.values[name] - value) / fit.errors[name] for name, value in true.items()]
        found.append(fit.probability)
        if points is not None:
            s = mu.unfold(observation, true_edges=EDGES, statistic=statistic)
            found += [
                *((s.flux_low <= points) & (points <= s.flux_high)),
                *(points <= s.upper_limit),
            ]
        return found


def pulls(outcomes):
    """Return the medians and the robust widths of the pulls of f0 and a."""
    low, middle, high = np.percentile(np.array(outcomes)[:, :2], [15.87, 50, 84.13], axis=0)
    return middle, (high - low) / 2


def accuracy(toys, statistic):
    print("| campaign | f0 | a | probability below 1%, 50% | points: mean, worst | worst limit |")
    print("|---|---|---|---|---|---|")
    with open_workers() as pool:
        for name, campaign in CAMPAIGNS.items():
            job = partial(outcome, campaign, statistic, bin_means(campaign.dnde, EDGES))
            found = np.array(list(pool.map(job, range(toys), name)), float)
            points, limits = np.split(found[:, 3:].mean(axis=0), 2)
            whole = replace(campaign.toys[0], hours=campaign.runs * campaign.minutes / 60)
            points = points[whole.significance(EDGES) >= 2]
            both = " | ".join(f"{m:+.2f} / {w:.2f}" for m, w in zip(*pulls(found), strict=True))
            print(
                f"| {name} | {both} | {np.mean(found[:, 2] < 0.01):.3f}, "
                f"{np.mean(found[:, 2] < 0.5):.2f} | {points.mean():.2f}, {points.min():.2f} "
                f"| {limits.min():.2f} |",
                flush=True,
            )


FLARES = [
    *(Flare(1, 2, 60, factor) for factor in (1, 1.2, 1.5, 1 / 1.5, 3, 10, 0.1)),
    *(Flare(3, 2, 600, factor) for factor in (1.2, 1 / 1.2)),
    *(Flare(0.5, 12, 20, factor) for factor in (1, 1.5, 3, 1 / 3, 10)),
    *(Flare(1, 12, 20, factor, zeniths=(10, 35)) for factor in (1.2, 1 / 1.2)),
    *(Flare(0.1, 150, 10, factor, nights=10) for factor in (1, 10, 0.1)),
    Flare(1, 150, 10, 1.2, nights=10),
]


def flare_outcome(flare, seed):
    """Return the pulls by default and with levels asked for, and whether the default gave any."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        observation, true = flare.draw(seed), {"f0": flare.dnde(E0), "a": INDEX}
        fit = mu.forward(observation, "power-law", E0)
        varies = np.ptp(fit.levels) > 0
        asked = fit if varies else mu.forward(observation, "power-law", E0, variable=True)
    return [*((x.values[k] - true[k]) / x.errors[k] for x in (fit, asked) for k in true), varies]


def levels(toys):
    print("\n| source | change | taken to vary | f0 | a | with `variable`: f0 | a |")
    print("|---|---|---|---|---|---|---|")
    with open_workers() as pool:
        for x in FLARES:
            name = f"{x.crabs:g} Crab, {x.runs} × {x.minutes:g} min, to {x.zeniths[1]:g}°"
            found = np.array(list(pool.map(partial(flare_outcome, x), range(toys), name)), float)
            pairs = (zip(*pulls(found[:, first:]), strict=True) for first in (0, 2))
            all_pulls = " | ".join(f"{m:+.2f} / {w:.2f}" for each in pairs for m, w in each)
            print(
                f"| {name} | × {x.factor:.2g} | {found[:, 4].mean():.1%} | {all_pulls} |",
                flush=True,
            )


def cost():
    print("\n| runs | fit and points with limits | over that of 20 runs | peak memory |")
    print("|---|---|---|---|")

    def work(observation):
        mu.forward(observation, "power-law", E0)
        spectrum = mu.unfold(observation, true_edges=EDGES)
        return spectrum.flux_low, spectrum.is_limit, spectrum.upper_limit

    sources = {n: Campaign(0.1, n, 20, ZENITHS) for n in (20, 200, 1000)}
    sources["1000, with levels"] = Flare(0.3, 1000, 20, 5, nights=100)
    works = {runs: partial(work, source.draw(0)) for runs, source in sources.items()}
    times = side_by_side(*works.values())
    for (runs, each), seconds in zip(works.items(), times, strict=True):
        tracemalloc.start()
        each()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"| {runs} | {seconds * 1e3:.0f} ms | {seconds / times[0]:.1f} | {peak / 1e6:.1f} MB |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "levels", "cost"])
    parser.add_argument("--toys", type=int, default=200)
    parser.add_argument("--statistic", default="pooled")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    toys, statistic = arguments.toys, arguments.statistic
    parts = {
        "accuracy": partial(accuracy, toys, statistic),
        "levels": partial(levels, toys),
        "cost": cost,
    }
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    import tests.benchmarks.runs  # workers can import a Campaign from there, but not from here

    tests.benchmarks.runs.main()
