"""The smooth shape of a background."""

import numpy as np
import pytest

from magic_unfold.observation.smooth_counts import smooth_counts


@pytest.mark.parametrize("bins", [30, 2000])
def test_a_power_law_comes_back_in_few_bins_and_in_very_many(bins):
    log_edges = np.linspace(2, 4, bins + 1)
    decades, widths = (log_edges[1:] + log_edges[:-1]) / 2, np.diff(log_edges)
    weights = widths * np.resize([1.0, 3.0], bins)  # as if only some runs reached every other bin
    expected = 1e3 * weights * 10 ** (-1.7 * (decades - 2))
    np.testing.assert_allclose(smooth_counts(expected, decades, weights), expected, rtol=0.02)
