from pathlib import Path

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.observation import phases
from magic_unfold.readers.dl3.options import DL3Keys
from magic_unfold.readers.event_keys import phase_cut
from magic_unfold.settings.section import Section


def cut(**keys):
    return phase_cut(Section(keys, "card", Path(), DL3Keys))


@pytest.mark.parametrize("pulse", [[0.95, 0.05], (0.95, 1.05), [[-0.05, 0], [0, 0.05]]])
def test_a_range_wraps_however_it_is_written(pulse):
    found = cut(phase=pulse, off_phase=[0.05, 0.85])
    inside = phases.contains(found.on, np.array([0, 0.04, 0.05, 0.5, 0.96, 1, -0.01, 7.5, np.nan]))
    assert inside.tolist() == [1, 1, 0, 0, 1, 1, 1, 0, 0]
    assert found.alpha == pytest.approx(1 / 8)
    assert phases.describe(found.on) == "0.95 to 0.05"


def test_the_whole_period_and_no_cut():
    assert phases.width(cut(phase=[0, 1]).on) == cut(phase=[0, 1]).alpha == 1
    assert cut() is None


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"phase": [0.2, 0.2]}, "part of the period"),
        ({"phase": [340, 20]}, "part of the period"),
        ({"phase": [0, 1.5]}, "part of the period"),
        ({"phase": 0.5}, "start and a stop"),
        ({"off_phase": [0.2, 0.8]}, "without phase"),
        ({"phase": [0.05, 0.95], "off_phase": [0.2, 0.8]}, "overlap"),
        ({"phase": [0, 0.1], "off_phase": [0.2, 0.8], "off_positions": 3}, "beside off_phase"),
    ],
)
def test_what_is_no_selection_is_refused(keys, said):
    with pytest.raises(mu.UnfoldError, match=said):
        cut(**keys)
