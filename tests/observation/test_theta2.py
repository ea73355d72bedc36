from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from magic_unfold.observation.theta2 import THETA2_EDGES, Theta2, add_theta2

FLAT = np.ones((3, len(THETA2_EDGES) - 1))


def test_runs_add_with_their_own_alpha_cuts_and_usable_bins():
    first = Theta2.from_counts(5 * FLAT, 6 * FLAT, 1 / 3, np.array([0.04, 0.02, 0.01]))
    second = Theta2.from_counts(FLAT, 2 * FLAT, 1.0, 0.03)
    rows = [np.array([[0, 1, 1], [0, 0, 0]]), np.array([[1, 0, 0], [0, 0, 0]])]
    total = add_theta2([first, second], rows)
    assert_allclose(total.on[:, 0], [11, 0])
    assert_allclose(total.background[:, 0], [6, 0])
    assert_allclose(total.background_variance[:, 0], [12 / 9 + 2, 0])
    assert_allclose([total.cut_min, total.cut_max], [[0.01, 0], [0.03, 0]])


def test_unlike_bins_are_added_in_the_wider_ones_as_far_as_both_reach():
    usual = Theta2.from_counts(FLAT, FLAT, 1.0, 0.09)  # 200 events per deg²
    wide = replace(Theta2.from_counts(3 * FLAT, FLAT, 1.0, 0.15), edges=1.5 * THETA2_EDGES)  # 400
    for records in ([usual, wide], [wide, usual]):
        total = add_theta2(records, [np.eye(3)] * 2)
        assert_allclose(total.edges, [*0.0075 * np.arange(27), 0.2])
        assert_allclose(total.on[0], 600 * np.diff(total.edges))
        assert_allclose(total.radii(np.ones(3, bool)), np.sqrt([0.09, 0.15]))
