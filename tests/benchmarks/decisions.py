"""Nuisance parameters, probabilities, the choice of model and integral limits, against toys.

python -m tests.benchmarks.decisions [--toys N] [PART ...]
"""

import argparse
import warnings
from itertools import product

import numpy as np
from scipy.stats import kstest

import magic_unfold as mu
from magic_unfold.models.integrals import mean_flux, photons, scaled
from magic_unfold.simulation.telescope import crab
from magic_unfold.studies.quoted_fit import SIMPLEST
from tests.toys import REFERENCE, Toy, integral


def power_law(crabs, index=-2.6):
    return lambda energy: crabs * 3e-11 * (energy / 1000) ** index


def runs(toy, count, seed):
    return mu.combine(toy.draw([seed, n], name=f"run {n}") for n in range(count))


def background(toys):
    """A steep source with the response of PKS 1441+25, and a 1% mismatch of ON and OFF."""
    real = mu.read(REFERENCE / "magic-pks1441" / "Output_fold.root")
    dnde, edges = lambda e: 1.125e-9 * (e / 100) ** -4.239, np.geomspace(50, 316, 5)
    truth, arguments = mean_flux(dnde, edges), (real.est_edges, real.true_edges)
    print("| hours | nuisance | pulls of f0 | pulls of a | points: mean, worst |")
    print("|---|---|---|---|---|")
    for hours in (20, 100):
        scale, rng, found = hours * 3600 / real.effective_time, np.random.default_rng(hours), []
        exposure, off = real.exposure * scale, real.off * scale
        for _ in range(toys):
            on = exposure @ photons(dnde, real.true_edges) + off / 3 * rng.normal(1, 0.01)
            toy = mu.Observation.from_counts(*rng.poisson([on, off]), 1 / 3, exposure, *arguments)
            for nuisance in (None, {"background": 0.01}):
                fit = mu.forward(toy, "power-law", 100, nuisance=nuisance)
                s = mu.unfold(toy, true_edges=edges, nuisance=nuisance)
                pulls = [
                    (fit.values[k] - x) / fit.errors[k]
                    for k, x in (("f0", 1.125e-9), ("a", -4.239))
                ]
                found.append([*pulls, *((s.flux_low <= truth) & (truth <= s.flux_high))])
        for name, own in (("none", np.array(found[::2])), ("0.01", np.array(found[1::2]))):
            pulls = " | ".join(f"{each.mean():+.2f} / {each.std():.2f}" for each in own.T[:2])
            covered = own[:, 2:].mean(axis=0)
            print(f"| {hours} | {name} | {pulls} | {covered.mean():.2f}, {covered.min():.2f} |")


def models(toys):
    """How often each model is recommended, and the probability of the true one."""
    cases = {
        "power law, 2 min": (Toy(power_law(1), 2 / 60, alpha=1.0), 1, SIMPLEST),
        "power law, 5 h": (Toy(power_law(1), 5), 1, SIMPLEST),
        "power law, 10% Crab, 30 runs": (Toy(power_law(0.1), 1 / 3), 30, SIMPLEST),
        "Crab, 30 runs": (Toy(crab, 1 / 3), 30, "log-parabola"),
    }
    print("| source | found curved | probability below 1%, 10%, 50% | KS test |\n|---|---|---|---|")
    for name, (toy, count, true) in cases.items():
        observations = (runs(toy, count, seed) for seed in range(toys))
        results = [mu.compare(each, methods=[]) for each in observations]
        curved = np.mean([each.recommended not in (SIMPLEST, None) for each in results])
        p = np.array([each.models[true].probability for each in results if each.models])
        below = ", ".join(f"{np.mean(p < level):.1%}" for level in (0.01, 0.1, 0.5))
        print(
            f"| {name} | {curved:.1%} | {below} | {kstest(p, 'uniform').pvalue:.2f} |", flush=True
        )


def bent(energy):
    """A power law of index −3 that steepens by 0.6 a decade."""
    return power_law(1, -3)(energy) * (energy / 1000) ** (-0.3 * np.log10(energy / 1000))


def finite_mc(toy, events, seed, route="one run"):
    """Draw counts, and a response from an MC of so many events a bin."""
    shares = {"one run": [1], "varying": [0.4, 0.8, 1.2, 1.6]}.get(route, [1] * 4)
    parts = []
    for n, level in enumerate(shares):
        response = toy.finite_mc([1, seed, n * (route == "own MC")], events)
        means = np.array([level * toy.signal + toy.background, toy.background / toy.alpha])
        on, off = np.random.default_rng([2, seed, n]).poisson(means / len(shares))
        parts.append(
            toy.observation(
                on,
                off,
                exposure=response["exposure"] / len(shares),
                exposure_variance=response["exposure_variance"] / len(shares) ** 2,
                effective_time=toy.hours * 3600 / len(shares),
                name=f"run {n}",
            )
        )
    return mu.combine(parts, stack=route == "stack") if len(parts) > 1 else parts[0]


def mc_noise(toys):
    """The probability of a power law for a bright source, with a finite MC."""
    true, wrong = Toy(power_law(1, -3), 10), Toy(bent, 10)
    cases = [(events, "one run") for events in (300, 1000, 3000, 10_000, 100_000)]
    cases += [(1000, route) for route in ("shared MC", "own MC", "stack", "varying", "chi2")]
    print("| MC events a bin | data | true: below 1%, 10%, 50% | wrong: below 1% |")
    print("|---|---|---|---|")
    for events, route in cases:
        statistic, kind = ("chi2", "one run") if route == "chi2" else (None, route)
        p, of_wrong = (
            np.array(
                [
                    mu.forward(
                        finite_mc(toy, events, n, kind), SIMPLEST, None, statistic
                    ).probability
                    for n in range(count)
                ]
            )
            for toy, count in ((true, toys), (wrong, toys // 8))
        )
        below = ", ".join(f"{np.mean(p < level):.1%}" for level in (0.01, 0.1, 0.5))
        print(f"| {events} | {route} | {below} | {np.mean(of_wrong < 0.01):.0%} |", flush=True)


def verdicts(toys):
    """The recommended model and the verdict of `compare`, for true power laws."""
    cases = {
        "Crab's flux, 1 h": (Toy(power_law(1), 1), None),
        "10% of it, 10 h": (Toy(power_law(0.1), 10), None),
        "30%, index -2, 2 h": (Toy(power_law(0.3, -2), 2), None),
        "index -3, 10 h, 300 MC events": (Toy(power_law(1, -3), 10), 300),
        "index -3, 10 h, 3000 MC events": (Toy(power_law(1, -3), 10), 3000),
    }
    print("| source | called curved | negative verdict | main method, others not acceptable |")
    print("|---|---|---|---|")
    for name, (toy, events) in cases.items():
        found = []
        for seed in range(toys):
            result = mu.compare(finite_mc(toy, events, seed) if events else toy.draw(seed))
            main, *others = (not each.acceptable for each in result.methods.values())
            curved = result.recommended != SIMPLEST
            found.append([curved, bool(result.objections), main, np.mean(others)])
        shares = [f"{each:.1%}" for each in np.mean(found, axis=0)]
        print("| {} | {} | {} | {}, {} |".format(name, *shares), flush=True)


def limits(toys):
    """Integral fluxes above 280 GeV, from no signal to about five sigma."""
    print("| runs | Crab | mean sigma | bias, in errors | interval covers | limit covers |")
    print("|---|---|---|---|---|---|")
    for count, hours, levels in ((1, 0.1, (0, 0.1, 0.4)), (20, 1 / 3, (0, 0.01, 0.033))):
        for level in levels:
            toy = Toy(power_law(level), hours)
            truth = integral(toy.dnde, 280, 50_000) / 1e3
            found = [mu.integral_flux(runs(toy, count, n), (280, None)) for n in range(toys)]
            flux, low, high, limit, sigma = np.array(
                [[x.flux, x.flux_low, x.flux_high, x.upper_limit, x.significance] for x in found]
            ).T
            print(
                f"| {count} of {hours * 60:.0f} min | {level:.1%} | {sigma.mean():.1f} "
                f"| {(flux.mean() - truth) / flux.std():+.2f} "
                f"| {np.mean((low <= truth) & (truth <= high)):.2f} "
                f"| {np.mean(limit >= truth):.3f} |",
                flush=True,
            )


def sparse(toys):
    """Integral fluxes of a given shape, in bins with few OFF counts."""
    shapes = {
        "index -2.6": power_law(1),
        "index -1.5": power_law(1, -1.5),
        "line at 5 TeV": lambda energy: np.exp(-0.5 * ((energy - 5000) / 250) ** 2),
    }
    print("| shape | alpha | events | bias, in errors | 68% covers | limit covers | > 2 sigma |")
    print("|---|---|---|---|---|---|---|")
    for (name, shape), alpha, events in product(shapes.items(), (1 / 3, 1.0), (0, 8)):
        unit = Toy(shape, 0.5, alpha=alpha)
        factor = events / unit.signal[6:].sum()
        toy = Toy(scaled(shape, factor), 0.5, alpha=alpha)
        found = [mu.integral_flux(toy.draw(n), (280, None), shape) for n in range(toys)]
        truth = factor * photons(shape, np.array([280, 50_000]))[0] / 1e4
        flux, low, high, limit, sigma = np.array(
            [[x.flux, x.flux_low, x.flux_high, x.upper_limit, x.significance] for x in found]
        ).T
        print(
            f"| {name} | {alpha:.2f} | {events} | {(flux.mean() - truth) / flux.std():+.2f} "
            f"| {np.mean((low <= truth) & (truth <= high)):.2f} "
            f"| {np.mean(limit >= truth):.3f} | {np.mean(sigma > 2):.3f} |",
            flush=True,
        )


def empty(toys):
    """An hour without a source: the integral flux, the plain likelihood ratio, and flux points."""
    print(
        "| alpha | mean, in errors | 68% covers | flux > 2, 3 sigma | ratio > 2, 3 sigma ", end=""
    )
    print("| points > 2, 3 sigma | fields with a point that is no limit |")
    print("|---|---|---|---|---|---|---|")

    def passing(sigmas):
        return ", ".join(f"{np.mean(np.asarray(sigmas) > each):.3f}" for each in (2, 3))

    def ratio(field):
        fit = mu.forward(field, "power-law", e0=1000, fixed={"a": -2.6}, est_range=(280, None))
        log_l = fit.log_likelihood
        return np.sqrt(2 * max(log_l(log_l.best) - log_l([0.0]), 0))

    for alpha in (1.0, 0.2):
        toy = Toy(power_law(0), 1, alpha=alpha)
        fields = [toy.draw(n) for n in range(toys)]
        found = [mu.integral_flux(each, (280, None), -2.6) for each in fields]
        flux, low, high, sigma = np.array(
            [[x.flux, x.flux_low, x.flux_high, x.significance] for x in found]
        ).T
        covered = np.mean((low <= 0) & (high >= 0))
        spectra = [mu.unfold(each, true_edges=np.geomspace(100, 10_000, 6)) for each in fields]
        print(
            f"| {alpha} | {flux.mean() / flux.std():+.2f} | {covered:.2f} "
            f"| {passing(sigma)} | {passing([ratio(each) for each in fields])} "
            f"| {passing([each.significance for each in spectra])} "
            f"| {np.mean([not each.is_limit.all() for each in spectra]):.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    parts = {
        each.__name__: each
        for each in (background, models, mc_noise, verdicts, limits, sparse, empty)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--toys", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    for name in arguments.parts:
        parts[name](arguments.toys)
