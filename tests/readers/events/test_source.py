"""Moving the source, selecting by phase, and the other keys that change what ON means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.simulation.wobble import CRAB, Scene, schedule
from tests.readers.events.files import assert_same, load_trees, read_card, write_trees
from tests.readers.events.test_melibea import ENERGY, HADRONNESS, theta2
from tests.readers.events.tracked import background, bright, flux_ratio, write_runs

PULSE = {"phase": [0.95, 0.05]}
FORMULAS = {
    "on_cuts": "MPhase.fPhase >= 0.95 || MPhase.fPhase < 0.05",
    "off_cuts": "MPhase.fPhase >= 0.2 && MPhase.fPhase < 0.8",
}


@pytest.mark.slow
def test_a_source_beside_the_target(tmp_path, tracked, on_track):
    source = [CRAB[0] + 0.16, CRAB[1] + 0.1]
    data = write_runs(tmp_path, Scene(bright, source=source), schedule(1200))
    keys = on_track | {"data": data, "off_from": "wobble-partner", "source": source}
    found = read_card(tmp_path, **keys | {"mc": tracked / "diffuse.root"})
    assert flux_ratio(found) == pytest.approx(1, abs=0.08)
    assert "0.12 to 0.32 and 0.37 to 0.51 and 0.51 to 0.65 degrees" in found.origin.notes[-1]
    with pytest.warns(mu.UnfoldWarning, match=r"0\.22 to 0\.58 degrees from the camera's centre"):
        read_card(tmp_path, **keys)


def test_the_headers_source_is_where_another_program_put_it(tmp_path, independent):
    stored = read_card(tmp_path, **independent)
    moved = read_card(tmp_path, {"source": "05:34:31.9 +22:00:52"}, **independent)
    assert np.abs(moved.on - stored.on).sum() < 0.003 * stored.on.sum()
    assert (stored.source_name, moved.source_name) == ("Source", "")


def test_the_stored_place_must_be_reproduced(tmp_path, tracked, on_track, keys):
    trees = load_trees(tracked / "run02.root")
    events, own = trees["Events"], on_track | {"data": tracked / "run02.root", "source": CRAB}
    expected = read_card(tmp_path, **own)
    events["MPointingPos_1.fDec"] += 0.03
    own["data"] = write_trees(tmp_path / "run.root", trees)
    with pytest.raises(mu.UnfoldError, match=r"cannot be moved.*run\.root.*0\.030 degrees from"):
        read_card(tmp_path, **own)
    events["MPointingPos_1.fDevDec"] = np.full(len(events[ENERGY]), 0.03)
    events["MPointingPos_1.fDevHa"] = np.zeros(len(events[ENERGY]))
    write_trees(tmp_path / "run.root", trees)
    assert_array_equal(read_card(tmp_path, **own).on, expected.on)
    with pytest.raises(mu.UnfoldError, match="does not state its pointing"):
        read_card(tmp_path, **keys, source=CRAB)


def test_the_counts_of_a_pulsar(tmp_path, tracked, on_track):
    keys = on_track | {"data": tracked / "run01.root"}
    events = load_trees(keys["data"])["Events"]
    phase, energy = events["MPhase.fPhase"].astype(float), events[ENERGY]
    in_pulse, between = (phase >= 0.95) | (phase < 0.05), (phase >= 0.2) & (phase < 0.8)

    def count(kept, turn=1):
        kept = kept & (events[HADRONNESS] < 0.3) & (theta2(events, turn) < 0.02)
        return np.histogram(energy[kept], np.geomspace(100, 1e4, 9))[0]

    found = read_card(tmp_path, {"off_phase": (0.2, 0.8)} | PULSE, **keys)
    assert_array_equal([found.on, found.off], [count(in_pulse), count(between)])
    assert_allclose(found.alpha, 1 / 6)
    assert_array_equal(found.phase_counts.counts.sum(axis=1), count(True))
    assert found.theta2.background[:, :4].sum() == pytest.approx(background(found))
    assert_same(found, read_card(tmp_path, **keys | FORMULAS, alpha=1 / 6))
    from_sky = read_card(tmp_path, **keys | PULSE)
    assert_array_equal(from_sky.off, sum(count(in_pulse, 1j**k) for k in (1, 2, 3)))
    assert not found.warnings + from_sky.warnings


def test_a_pulsed_flux_is_the_mean_over_the_period(tmp_path, on_track):
    pulsed = read_card(tmp_path, **on_track | PULSE, off_phase=[0.2, 0.8])
    assert flux_ratio(pulsed) == pytest.approx(0.3, abs=0.025)
    with_nebula = read_card(tmp_path, **on_track | PULSE, off_from="wobble-partner")
    assert flux_ratio(with_nebula) == pytest.approx(0.3 + 0.07, abs=0.025)


def test_wrong_phases_and_a_wrong_alpha(tmp_path, tracked, on_track):
    keys = on_track | {"data": tracked / "run01.root"}
    with pytest.raises(mu.UnfoldError, match="must be parts of a turn"):
        read_card(tmp_path, **keys | PULSE, branches={"phase": "MPhase.fPhase * 360"})
    with pytest.raises(mu.UnfoldError, match="Check that the events have phases"):
        read_card(tmp_path, **keys | PULSE, branches={"phase": "0 * MPhase.fPhase - 1"})
    with pytest.warns(mu.UnfoldWarning, match="Check alpha"):
        read_card(tmp_path, **keys | FORMULAS, alpha=0.1)
    with pytest.raises(mu.UnfoldError, match="pass both on_cuts and off_cuts"):
        read_card(tmp_path, **keys | FORMULAS | {"off_cuts": "MPhase.fPhase > 0.2"}, alpha=0.1)


def test_a_ring_in_theta2_and_a_factor_on_the_flux(tmp_path, tracked, on_track):
    keys = on_track | {"data": tracked / "run01.root"}
    whole, inner = (read_card(tmp_path, **keys | {"theta2": cut}) for cut in (0.02, 0.005))
    ring = read_card(tmp_path, **keys, theta2_min=0.005, flux_factor=1.25)
    assert_array_equal([ring.on, ring.off], [whole.on - inner.on, whole.off - inner.off])
    assert_allclose(1.25 * ring.exposure, whole.exposure - inner.exposure, atol=1e-3)
    with pytest.raises(mu.UnfoldError, match="below theta2"):
        read_card(tmp_path, **keys, theta2_min=0.02)
