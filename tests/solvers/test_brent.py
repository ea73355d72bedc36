"""Our search for a root tries the very places that scipy's does."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from magic_unfold.solvers.brent import root_between

SHAPES = {
    "line": lambda x: x,
    "flat at the root": lambda x: x**3,
    "steep": math.expm1,
    "falling and bounded": lambda x: -math.atan(30 * x),
    "jump": lambda x: x + math.copysign(0.5, x),
    "zero near the root": lambda x: math.sinh(x) * (abs(x) > 0.2),
    "infinite at one end": lambda x: x if x < 2 else math.inf,
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_every_step_is_scipys(shape):
    def places(search):
        tried = []
        return search(lambda x: tried.append(x) or shape(x - 0.3)), tried

    for below, above, order in np.random.default_rng(0).uniform(0.01, 4, (30, 3)).tolist():
        ends = (0.3 - below, 0.3 + above)[:: 1 if order < 2 else -1]
        root, tried = places(lambda f, ends=ends: root_between(f, *ends, 1e-6))
        theirs, their_tries = places(lambda f, ends=ends: brentq(f, *ends, xtol=1e-6, disp=False))
        assert root == pytest.approx(theirs, abs=1e-12)
        assert tried == pytest.approx(their_tries, abs=1e-12)


def test_ends_of_one_sign_are_refused():
    with pytest.raises(ValueError, match="same sign"):
        root_between(lambda x: x * x + 1, -1, 2, 1e-6)
