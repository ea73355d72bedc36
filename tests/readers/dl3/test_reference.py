"""Real MAGIC and H.E.S.S. runs, against what Gammapy 2.1 makes of them."""

import pytest

import magic_unfold as mu
from tests.readers.dl3.peer import read

CRAB, PKS = [83.633, 22.0145], [329.7169, -30.2256]
# The files and keys; ON, OFF and live time; e0 and each parameter with its error.
CASES = {
    "MAGIC Crab": (
        "magic-crab-dl3",
        {"source": CRAB, "est_edges": {"min": 100, "max": 20000, "bins": 23}},
        (747, 364, 2352.9),
        (1000, {"f0": (4.415e-11, 0.335e-11), "a": (-2.581, 0.107), "b": (-0.472, 0.132)}),
    ),
    "H.E.S.S. Crab": (
        "hess-dl3/*0235*",
        {"source": CRAB, "theta2": 0.0121, "est_edges": {"min": 1000, "max": 40000, "bins": 16}},
        (345, 54, 6313.8),
        (2000, {"f0": (7.153e-12, 0.410e-12), "a": (-2.716, 0.089)}),
    ),
    "PKS 2155-304": (
        "hess-dl3/*0337*",
        {"source": PKS, "theta2": 0.0121, "est_edges": {"min": 500, "max": 10000, "bins": 13}},
        (3174, 152, 12517.3),
        (1000, {"f0": (8.438e-11, 0.309e-11), "a": (-3.751, 0.056), "b": (-0.840, 0.244)}),
    ),
}


def plain_stack(observation):
    """The reference values are those of Gammapy's stack, which gives the runs no levels."""
    return mu.compare(observation, stack=True, variable=False, methods=[]).observation


@pytest.mark.parametrize("case", CASES)
def test_counts_and_fits_agree(reference, case):
    pattern, keys, (on, off, live_time), (e0, expected) = CASES[case]
    observation = read(reference / pattern, **keys)
    assert (observation.on.sum(), observation.off.sum()) == (on, off)
    assert observation.effective_time == pytest.approx(live_time, abs=0.05)
    model = "log-parabola" if "b" in expected else "power-law"
    fit = mu.forward(plain_stack(observation), model, e0=e0, statistic="poisson")
    for name, (value, error) in expected.items():
        assert fit.values[name] == pytest.approx(value, abs=error / 3, rel=0)
        assert fit.errors[name] == pytest.approx(error, rel=0.05, abs=0)


@pytest.mark.parametrize("case", CASES)
def test_real_runs_need_no_keys_and_raise_no_doubt(reference, case):
    observation = read(reference / CASES[case][0])
    assert observation.usable.all() and not observation.warnings


def test_the_flares_runs_have_their_times_and_counts(reference):
    runs = read(reference / CASES["PKS 2155-304"][0], **CASES["PKS 2155-304"][1]).runs
    assert [run.on.sum() for run in runs] == [795, 574, 482, 250, 284, 245, 317, 227]
    assert [run.off.sum() for run in runs] == [23, 16, 18, 16, 17, 14, 27, 21]
    starts = [runs[0].gti[0, 0], runs[-1].gti[0, 0]]
    assert starts == pytest.approx([53945.91353, 53946.06721], abs=6e-6, rel=0)
