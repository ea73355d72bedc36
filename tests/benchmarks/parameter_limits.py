"""How often `fit.limit` covers: python -m tests.benchmarks.parameter_limits [toys] [word]."""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import magic_unfold as mu
from tests.toys import Toy

BRIGHT, FAINT = 3e-11, 3e-12  # f0 at 1 TeV, seen for an hour
INDEX, CURVATURE, CUT_OFF = -2.3, -0.2, 3000.0
AREA = 0.3  # the width of a nuisance parameter


class Case(NamedTuple):
    model: str
    truth: dict
    limits: list
    settings: dict | None = None


def cases():
    def both(name):
        return [(name, "lower"), (name, "upper")]

    for label, f0 in (("bright", BRIGHT), ("faint", FAINT), ("absent", 0.0)):
        plain = {"f0": f0, "a": INDEX}
        yield f"{label}, power law", Case("power-law", plain, [("f0", "upper"), *both("a")])
        cut = Case("power-law-cutoff", plain | {"ecut": CUT_OFF}, [("ecut", "lower")])
        yield f"{label}, cut-off", cut
        yield f"{label}, curved", Case("log-parabola", plain | {"b": CURVATURE}, both("b"))
    bright, weak = {"f0": BRIGHT, "a": INDEX}, {"f0": FAINT / 5, "a": INDEX}
    no_cut = Case("power-law-cutoff", bright | {"ecut": np.inf}, [("ecut", "lower")])
    yield "bright, no cut-off", no_cut
    at_bound = {"limits": {"b": (None, 0)}}
    yield (
        "bright, b near its bound",
        Case("log-parabola", bright | {"b": -0.05}, [("b", "lower")], at_bound),
    )
    yield "undetected", Case("power-law", weak, [("f0", "upper")])
    held = {"fixed": {"a": INDEX}, "nuisance": {"area": AREA}}
    yield "undetected, index held, area", Case("power-law", weak, [("f0", "upper")], held)


def dnde_of(f0, a, b=0.0, ecut=np.inf):
    return lambda e: f0 * (e / 1000) ** (a + b * np.log10(e / 1000)) * np.exp(-e / ecut)


def measure(label, case, toys):
    toy, rng = Toy(dnde_of(**case.truth), hours=1), np.random.default_rng(list(label.encode()))
    settings, found, sigmas = case.settings or {}, [], []
    began = time.process_time()
    for _ in range(toys):
        area = max(rng.normal(1, AREA), 0) if "nuisance" in settings else 1
        counts = rng.poisson([area * toy.signal + toy.background, toy.background / toy.alpha])
        observation = toy.observation(*counts)
        fit = mu.forward(observation, case.model, 1000, **settings)
        found.append([fit.limit(*each) for each in case.limits])
        sigmas.append(observation.significance)
    each = (time.process_time() - began) / toys / len(case.limits)
    print(f"{label}: Li and Ma {np.median(sigmas):.1f} sigma, {1000 * each:.0f} ms a limit")
    for (name, side), values in zip(case.limits, np.transpose(found), strict=True):
        truth = case.truth[name]
        covered = values <= truth if side == "lower" else values >= truth
        is_none = np.isinf(values) | (values == 0)
        print(
            f"  {name} {side}: covers {covered.mean():.1%}, none in {is_none.mean():.1%}, "
            f"median {np.quantile(values, 0.5, method='nearest'):.3g} for a truth of {truth:.3g}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    for label, case in cases():
        if "".join(sys.argv[2:]) in label:
            measure(label, case, int(sys.argv[1]) if len(sys.argv) > 1 else 300)
