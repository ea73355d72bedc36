import numpy as np
import pytest
from matplotlib.figure import Figure

import magic_unfold as mu
from magic_unfold.observation.phases import PhaseCounts
from magic_unfold.observation.selection import restrict
from tests.sky.fields import CUT, Source, observe, with_phases
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


def test_the_map_shows_the_source_where_it_is_with_east_to_the_left():
    ax = mu.plot.excess_map(observe(Source(500, 0.18 - 0.06j)), Figure().subplots())
    sigma = ax.images[0].get_array()
    assert np.unravel_index(sigma.argmax(), sigma.shape) == (20 - 1, 20 + 3)
    assert ax.images[0].origin == "lower"
    assert ax.xaxis_inverted()
    centres = {(round(each.center[0], 2), round(each.center[1], 2)) for each in ax.patches}
    assert centres == {(0, 0), (1, 0), (-1, 0), *((x, y) for x in (-0.5, 0.5) for y in (-0.5, 0.5))}
    assert [each.radius for each in ax.patches] == pytest.approx([CUT] * 7)


def test_the_map_of_an_empty_field_scatters_by_one_sigma():
    ax = mu.plot.excess_map(observe(background=400), Figure().subplots())
    assert 0.8 < ax.images[0].get_array().std() < 1.15


def test_the_phase_histogram_has_the_usable_events_and_the_background():
    counts = np.arange(150.0).reshape(3, 50)
    record = PhaseCounts(counts, np.array([[0, 0.06], [0.96, 1]]), np.array([[0.2, 0.8]]))
    run = restrict(with_phases(observe(runs=1), record), (300, 3000))
    ax = mu.plot.phases(run, Figure().subplots())
    assert ax.patches[0].get_data().values.tolist() == 2 * counts[1:].sum(axis=0).tolist()
    # The range of the signal is five bins wide.
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(run.off[1:].sum() / 3 / 5)


@pytest.mark.parametrize("plot", [mu.plot.excess_map, mu.plot.phases])
def test_binned_counts_are_refused(plot):
    with pytest.raises(mu.UnfoldError, match="Read melibea files or DL3"):
        plot(Toy().draw(1))
