"""A pulsar above a bright nebula."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.readers.dl3 import files
from tests.readers.dl3.files import Telescope, pulsar_hdus, write, write_run
from tests.readers.dl3.peer import gammapy_phased, read

TELESCOPE = Telescope("king", per_decade=8)
PULSE, BETWEEN = (0.95, 0.05), (0.2, 0.8)
NEBULA = 30  # times the usual flux
FLUX = files.F0 / 1.5 * (0.2**-1.5 - 20**-1.5)  # the usual one, from 0.2 to 20 TeV


def pulsar(path, pulsed, **run):
    return write(path, *pulsar_hdus(1, pulsed, psf="king", flux=NEBULA, **run), *TELESCOPE.hdus())


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return pulsar(tmp_path_factory.mktemp("pulsar") / "run.fits", 6, background=40_000)


@pytest.mark.parametrize(("off_phase", "truth"), [(BETWEEN, 6), (None, 6 + NEBULA / 10)])
def test_the_flux_is_the_mean_over_the_period(path, off_phase, truth):
    keys = {"phase": PULSE, "off_phase": off_phase}
    observation = mu.read(path, **keys)
    found = mu.integral_flux(observation, (200, 20000), files.INDEX)
    assert found.flux == pytest.approx(truth * FLUX, rel=0.06, abs=0)
    assert observation.alpha == pytest.approx(1 / 6 if off_phase else 1 / 3)
    assert not observation.warnings
    curve = mu.light_curve(path, "10 min", (200, 20000), files.INDEX, **keys)
    assert curve.flux == pytest.approx([truth * FLUX] * 2, rel=0.1, abs=0)


def test_the_histograms_hold_the_same_events(path):
    run = read(path, phase=(0.96, 0.04), off_phase=BETWEEN, theta2=0.01)
    by_phase = run.phase_counts.counts
    assert by_phase.sum(axis=1) == pytest.approx(read(path, theta2=0.01).on)
    assert by_phase[:, [0, 1, 48, 49]].sum(axis=1) == pytest.approx(run.on)
    assert by_phase[:, 10:40].sum(axis=1) == pytest.approx(run.off)
    assert run.theta2.background[:, :2].sum(axis=1) == pytest.approx(run.off * 0.08 / 0.6)


def test_the_nebula_alone_gives_a_limit_also_on_axis(tmp_path):
    observation = mu.read(pulsar(tmp_path / "a.fits", 0, offset=0), phase=PULSE, off_phase=BETWEEN)
    found = mu.integral_flux(observation, (200, 20000), files.INDEX)
    assert abs(found.significance) < 2.5 and 0 < found.upper_limit < 0.6 * FLUX


@pytest.mark.slow
def test_the_counts_are_those_of_gammapys_phase_background(path, gammapy):
    edges, on, off = (
        np.geomspace(200, 20000, 11),
        [(0.95, 1), (0, 0.05), (0.38, 0.42)],
        [(0.5, 0.9)],
    )
    theirs = gammapy_phased(path, files.SOURCE, edges, 0.01, on, off)
    ours = read(path, est_edges=edges, theta2=0.01, phase=[PULSE, on[2]], off_phase=off)
    assert ours.on.tolist() == theirs.counts.data.ravel().tolist()
    assert ours.off.tolist() == theirs.counts_off.data.ravel().tolist()
    assert ours.alpha == pytest.approx(theirs.alpha.data.ravel()[0])  # an empty bin has none


@pytest.mark.parametrize("scale", [None, 0, 360, np.nan])
def test_events_without_a_phase_are_refused(tmp_path, scale):
    path = write_run(tmp_path / "run.fits", TELESCOPE)
    if scale is not None:
        hdus = pulsar_hdus(1, 0.1, background=100)
        hdus[0].data["PHASE"] *= scale
        write(path, *hdus, *TELESCOPE.hdus())
    with pytest.raises(mu.UnfoldError, match=r"run.fits: .*column PHASE"):
        read(path, phase=PULSE)


def test_inputs_that_have_no_phases_are_pointed_out(path, toy):
    observation = mu.read([path, toy.draw(1)], phase=PULSE)
    assert any("cannot be selected by phase" in each for each in observation.warnings)
