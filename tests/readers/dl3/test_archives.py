"""Picking a source from an archive, and counting each event and each second once."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.observation.checks.run_marks import RunMark, repeating_pairs
from magic_unfold.observation.observation import Origin
from tests.readers.dl3.files import SOURCE, Telescope, run_hdus, write, write_index, write_run

SMALL = Telescope(None, 0.15, per_decade=5)
TABLE = '[[observation]]\nformat = "dl3"\nfiles = "{}"\n'


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Two runs on the Crab, and runs 3 and 8 degrees away, of which the first is unusable."""
    folder = tmp_path_factory.mktemp("archive")
    runs = [
        {"source": (83.6, 30), "OBJECT": "Far", "LIVETIME": 5000},
        {"OBJECT": "Crab Nebula"},
        {"OBJECT": "custom"},
        {"source": (83.6, 19), "OBJECT": "1ES 0534+250"},
    ]
    for number, run in enumerate(runs, 1):
        write_run(folder / f"{number}.fits", SMALL, number, background=100, **run)
    return folder


@pytest.mark.parametrize("source", [SOURCE, "crab_nebula", "05:34:31.9 +22:00:52"])
@pytest.mark.parametrize("pattern", ["", "*.fits"])
def test_runs_of_other_fields_are_passed_over(archive, source, pattern):
    observation = mu.read(archive / pattern, source=source)
    assert [run.name for run in observation.runs] == ["Toy run 2", "Toy run 3"]
    assert observation.name == "Crab Nebula"
    assert not observation.warnings
    assert sum("outside their field of view: 2." in x for x in observation.origin.notes) == 1
    assert [x.partition(".fits: ")[0][-1] for x in observation.origin.skipped] == ["1", "4"]


def test_several_sources_are_listed_and_then_taken_by_name(archive, tmp_path):
    with pytest.raises(mu.UnfoldError, match=r"several sources: Crab Nebula .* Far .* 1ES 0534"):
        mu.read(archive)
    with pytest.raises(mu.UnfoldError, match="Did you mean 'Crab Nebula'"):
        mu.read(archive, source="Crab Nebular")
    assert main(["fill", "--source", "1ES 0534+250", str(archive), "-o", str(tmp_path)]) == 0
    assert mu.read(tmp_path / "filled.root").source_name == "1ES 0534+250"


def test_a_name_with_two_positions_is_refused(archive, tmp_path):
    other = write_run(tmp_path / "5.fits", SMALL, 5, source=(10, 10), OBJECT="custom")
    with pytest.raises(mu.UnfoldError, match="several positions"):
        mu.read([archive, other], source="custom")


def part(path, rows, share, response=True, **header):
    """Write some of the events of one run, with that share of its area."""
    (events, gti), tables = run_hdus(psf=None), SMALL.hdus()
    events = fits.BinTableHDU(events.data[rows], events.header)
    events.header.update(header)
    gti.header["TIMEZERO"] = header.get("TIMEZERO", 0)
    tables[0].data["EFFAREA"] *= share
    return write(path, events, gti, *tables * response)


def routes(tmp_path, first, second):
    """Yield each way to analyse two files together."""
    (card := tmp_path / "card.toml").write_text(TABLE.format(first) + TABLE.format(second))
    mu.save(mu.read(first), saved := tmp_path / "filled.root")
    yield lambda: mu.read([first, second])
    yield lambda: mu.read(card)
    yield lambda: mu.read([saved, second])
    yield lambda: mu.combine([mu.read(first), mu.read(second)], stack=True)


@pytest.mark.parametrize("header", [{}, {"OBS_ID": 77, "TELESCOP": "Other"}, {"TIMEZERO": 0.5}])
def test_a_tighter_cut_repeats_the_run_by_any_route(tmp_path, header):
    loose = part(tmp_path / "loose.fits", slice(None), 1)
    tight = part(tmp_path / "tight.fits", slice(None, None, 8), 1 / 8, **header)
    for route in routes(tmp_path, loose, tight):
        with pytest.raises(mu.UnfoldError, match="would count twice"):
            route()


def test_event_classes_add_up_and_their_time_counts_once(tmp_path):
    whole = mu.read(part(tmp_path / "whole.fits", slice(None), 1))
    classes = [part(tmp_path / f"{n}.fits", slice(n, None, 2), 0.5) for n in (0, 1)]
    for route in routes(tmp_path, *classes):
        both = route()
        assert np.array_equal([both.on, both.off], [whole.on, whole.off]) and not both.warnings
        assert both.exposure == pytest.approx(whole.exposure)
        assert both.effective_time == pytest.approx(1080)
    curve = mu.light_curve(classes, "10 min", (200, None), -2.5)
    assert curve.effective_time == pytest.approx([540, 540])


def test_an_index_may_list_each_class_of_a_run(tmp_path):
    rows = []
    for n in (0, 1):
        part(tmp_path / f"{n}.fits", slice(n, None, 2), 0.5)
        file = {"OBS_ID": 1, "FILE_DIR": ".", "FILE_NAME": f"{n}.fits"}
        rows += [file | {"HDU_TYPE": x, "HDU_NAME": x} for x in ("events", "gti", "aeff", "edisp")]
    write_index(tmp_path / "hdu-index.fits.gz", "HDU_INDEX", rows)
    both, one = mu.read(tmp_path), mu.read(tmp_path / "1.fits")
    assert both.exposure == pytest.approx(2 * one.exposure)
    assert both.effective_time == pytest.approx(one.effective_time)


def test_classes_with_one_response_file_are_doubted(tmp_path):
    for n in (0, 1):
        part(tmp_path / f"{n}.fits", slice(n, None, 2), 1, response=False)
    write(tmp_path / "response.fits", *SMALL.hdus())
    assert "share a response" in mu.read(tmp_path).warnings[0]


@pytest.mark.parametrize("rate", [0.3, 5, 1000])
def test_chance_makes_no_repeat_and_a_small_overlap_is_seen(rate):
    random = np.random.default_rng(1)
    for _ in range(100):
        time = 60000 + random.exponential(1 / rate, 2000).cumsum() / 86400
        lot = random.random(2000)
        lists = (lot < 0.7, lot >= 0.7, lot >= 0.55)
        marks = [
            RunMark.of("Toy", "1", np.array([[60000, time[-1]]]), time[each]) for each in lists
        ]
        assert repeating_pairs(marks) == [(0, 2), (1, 2)]


def test_a_spectrum_made_from_a_run_repeats_it(reference):
    runs = reference / "magic-crab-dl3"
    with pytest.raises(mu.UnfoldError, match=r"pha_obs5029747 and MAGIC run 5029747 hold the same"):
        mu.read([reference / "magic-crab-ogip", runs])
    first, second = mu.read(runs).runs
    binned = replace(first, origin=Origin(), on=first.on + 1, excess=first.excess + 1)
    assert len(mu.combine([binned, second]).runs) == 2
    with pytest.raises(mu.UnfoldError, match="would count twice"):
        mu.combine([binned, first])
