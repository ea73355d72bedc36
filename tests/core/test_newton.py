import numpy as np
import pytest
from scipy.optimize import lsq_linear

from magic_unfold.core.newton import PlainSlope, descend


def squares(matrices, targets):
    def cost(values, rows):
        residuals = targets[rows] - (matrices[rows] @ values[..., None])[..., 0]
        score = (residuals[:, None] @ matrices[rows])[:, 0]
        return PlainSlope((residuals**2).sum(1), score, matrices[rows].mT @ matrices[rows])

    return cost


def test_a_stack_of_bounded_fits_of_any_scale_ends_where_scipy_does():
    rng, scale = np.random.default_rng(0), np.array([1e-11, 1, 1e6])
    matrices, targets = rng.normal(size=(40, 6, 3)) + 1, 3 * rng.normal(size=(40, 6))
    end = descend(
        squares(matrices / scale, targets), np.zeros((40, 3)), 1e-12, bounds=(0 * scale, scale)
    )
    exact = [lsq_linear(*each, (0, 1), "bvls").x for each in zip(matrices, targets, strict=True)]
    assert end.converged.all()
    np.testing.assert_allclose(end.values / scale, exact, atol=1e-6)


def test_what_is_held_or_unknown_stays():
    cost = squares(np.diag([1.0, 1, 0])[None], np.ones((1, 3)))
    end = descend(cost, np.full((1, 3), 5.0), 1e-9, free=np.array([True, False, True]))
    np.testing.assert_allclose(end.values, [[1, 5, 5]])


@pytest.mark.parametrize("value", [lambda x: -x[0], lambda x: np.nan, lambda x: x[0]])
def test_no_minimum_no_number_and_a_wrong_slope_do_not_converge(value):
    end = descend(lambda x, _: PlainSlope(value(x), np.ones(1), np.eye(1)), np.zeros(1), 1e-3)
    assert not end.converged.any()
