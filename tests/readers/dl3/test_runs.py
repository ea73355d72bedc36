"""Finding runs, counting their events, and cutting them in time."""

import gzip
import pickle
import shutil

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import magic_unfold as mu
from magic_unfold.readers.dl3.store import is_dl3
from magic_unfold.report.summaries.data import selection_blocks
from tests.readers.dl3 import files
from tests.readers.dl3.files import Telescope, run_hdus, write, write_run, write_store
from tests.readers.dl3.peer import read, read_runs

SMALL = Telescope(None, 0.15, per_decade=5)
EDGES = [100, 300, 1000, 30000]
DAY = 86400


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for number in (1, 2, 3):
        write_run(folder / f"{number}.fits", SMALL, number, gti=((0, 500), (700, 1200)))
    (folder / "TERMS.txt").write_text("not a run")
    return folder


def counted(path, turns, seconds=(0, np.inf)):
    """Count the events about the source turned by some angles, with astropy."""
    with fits.open(path) as hdus:
        events, header = hdus["EVENTS"].data, hdus["EVENTS"].header
        pointing = SkyCoord(header["RA_PNT"], header["DEC_PNT"], unit="deg")
        source = SkyCoord(header["RA_OBJ"], header["DEC_OBJ"], unit="deg")
        angles = pointing.position_angle(source) + np.array(turns) * pointing.ra.unit
        places = pointing.directional_offset_by(angles, pointing.separation(source))
        sky = SkyCoord(events["RA"].astype(float), events["DEC"].astype(float), unit="deg")
        time = events["TIME"] - header["TSTART"]
        kept = (sky[:, None].separation(places).deg <= 0.15).any(axis=1)
        kept &= (time >= seconds[0]) & (time < seconds[1])
        return np.histogram(events["ENERGY"][kept] * 1e3, EDGES)[0].tolist(), places


@pytest.mark.parametrize("source", [files.SOURCE, (359.9, -30.0), (10.0, 89.7)])
def test_counts_are_those_in_the_regions(tmp_path, source):
    path = write_run(tmp_path / "run.fits", SMALL, source=source)
    observation = read(path, est_edges=EDGES, off_positions=5)
    assert observation.on.tolist() == counted(path, [0])[0]
    assert observation.off.tolist() == counted(path, [60, 120, 180, 240, 300])[0]
    assert observation.alpha == pytest.approx(0.2)


def test_a_folder_gives_its_runs_with_what_they_know(folder):
    observation = read(folder)
    assert [run.name for run in observation.runs] == ["Toy run 1", "Toy run 2", "Toy run 3"]
    assert (observation.name, observation.warnings) == ("Crab", ())
    for number, run in enumerate(observation.runs, 1):
        assert (run.instrument, run.source_name) == ("Toy", "Crab")
        assert run.effective_time == pytest.approx(900)
        # Two leap seconds lie between 2001 and 2010.
        seconds = files.START + 2000 * number + np.array([[0, 500], [700, 1200]]) - 2
        assert run.gti == pytest.approx(51910 + seconds / DAY, abs=1e-9, rel=0)
    said = " ".join(observation.origin.notes)
    assert (
        "RA 83.6330, Dec 22.0145" in said and "theta2 = 0.0225" in said and "positions: 3" in said
    )


def test_short_runs_at_many_offsets_give_the_true_spectrum_without_a_card(tmp_path):
    telescope = Telescope("king", offsets=files.BINS, per_decade=5)
    write(tmp_path / "response.fits.gz", *telescope.hdus())
    for n in range(1, 21):
        run = {"offset": 0.4 + 0.04 * n, "gti": ((0, 300),), "background": 500, "flux": 10}
        write(tmp_path / f"{n}.fits", *run_hdus(n, psf="king", **run))
    observation = mu.read(tmp_path)
    fit = mu.forward(mu.combine([observation], stack=True), "power-law", e0=1000)
    assert len(observation.runs) == 20 and not observation.warnings
    assert 0.01 < fit.errors["f0"] / fit.values["f0"] < 0.03
    assert fit.values["f0"] == pytest.approx(10 * files.F0, abs=2.5 * fit.errors["f0"], rel=0)
    assert fit.values["a"] == pytest.approx(files.INDEX, abs=2.5 * fit.errors["a"])


def test_the_theta2_record_matches_the_counts_and_has_no_source_in_off(tmp_path):
    telescope = Telescope("3gauss")
    run = read(write_run(tmp_path / "run.fits", telescope, offset=0.4, flux=10), theta2=0.02)
    record = run.theta2
    assert record.on[:, :4].sum(axis=1) == pytest.approx(run.on)
    assert record.background[:, :4].sum(axis=1) == pytest.approx(run.off / 3)
    assert record.cut_max == pytest.approx(0.02)
    assert record.background[:, 30:].sum() < record.background[:, :10].sum()


def test_exclude_drops_off_positions_and_adjusts_alpha(folder):
    path = folder / "1.fits"
    kept, _ = counted(path, [180, 270])
    place = counted(path, [90])[1][0]
    near = [place.ra.deg, place.dec.deg + 0.3]
    observation = read(path, est_edges=EDGES, exclude=[[*near, 0.16], [*files.SOURCE, "6 arcmin"]])
    assert (observation.off.tolist(), observation.alpha[0]) == (kept, 0.5)
    assert "exclude leaves 2 of them in Toy run 1." in observation.origin.notes
    assert read(path, exclude=[*near, 0.14]).alpha[0] == pytest.approx(1 / 3)
    with pytest.raises(mu.UnfoldError, match=r"1.fits: exclude leaves it no OFF position"):
        read(path, exclude=[{"ra": near[0], "dec": near[1], "radius": 3}])


def test_an_off_region_on_the_runs_own_target_is_pointed_out(folder):
    opposite = counted(folder / "1.fits", [180])[1][0]
    source = [opposite.ra.deg, opposite.dec.deg]
    observation = read(folder / "1.fits", source=source)
    assert "lies on the run's target" in observation.warnings[0]
    assert observation.source_name.startswith("RA ")
    assert not read(folder / "1.fits", source=source, exclude=[*files.SOURCE, 0.2]).warnings


def test_indexes_and_shared_responses_give_the_same_runs(tmp_path, folder):
    store = write_store(tmp_path / "store", (1, 2, 3), SMALL, gti=((0, 500), (700, 1200)))
    bare = shutil.copytree(store, tmp_path / "bare", ignore=shutil.ignore_patterns("*index*"))
    own = read(folder)
    for inputs in (
        [store],
        [store / "*"],
        [store / "hdu-index.fits.gz"],
        [store / "*.gz"],
        [store / "data"],
        [store / "data" / "*.fits"],
        [bare],
        [bare / "data" / "*", bare / "caldb" / "*"],
    ):
        observation = read(*inputs)
        assert observation.on.tolist() == own.on.tolist()
        assert np.array_equal(observation.exposure, own.exposure)
        assert any(name.endswith("irf.fits.gz") for name in observation.origin.files)
    with pytest.raises(mu.UnfoldError, match=r"1.fits: has no effective area"):
        read(bare / "data")
    shutil.copy(bare / "caldb" / "irf.fits.gz", bare / "other.fits.gz")
    with pytest.raises(mu.UnfoldError, match="nothing says which is its own"):
        read(bare)


def test_a_loose_response_goes_with_the_run_that_it_names(tmp_path):
    for number in (1, 2):
        write(tmp_path / f"{number}.fits", *run_hdus(number, psf=None, background=100))
        response = Telescope(None, 0.1 * number, per_decade=5).hdus()
        response[0].header["OBS_ID"] = number
        write(tmp_path / f"irf{3 - number}.fits", *response)
    observation = read(tmp_path)
    assert [run.origin.cuts["theta2"][0] for run in observation.runs] == pytest.approx([0.01, 0.04])
    assert not observation.warnings and "irf2.fits, irf1.fits" in " ".join(observation.origin.notes)
    (tmp_path / "irf1.fits").unlink()
    assert read(tmp_path).warnings[0].startswith("Toy run 2: The response in irf2.fits was made")


def test_an_index_may_omit_rad_max_but_not_name_two_areas(tmp_path):
    store = write_store(tmp_path, [1], Telescope(None, lambda e: 0.1 + 0 * e, per_decade=5))
    index = store / "hdu-index.fits.gz"
    rows = fits.getdata(index)
    write(index, fits.BinTableHDU(rows[rows["HDU_TYPE"] != "rad_max"]))
    assert read(store).origin.cuts["theta2"][0] == pytest.approx(0.01)
    rows["HDU_TYPE"][-1] = "aeff"
    write(index, fits.BinTableHDU(rows))
    with pytest.raises(mu.UnfoldError, match="two aeff tables for run 1"):
        read(store)


def test_the_index_of_observations_lists_the_runs(tmp_path):
    row = {"RA_OBJ": files.SOURCE[0], "DEC_OBJ": files.SOURCE[1]}
    listed = [{"OBS_ID": 3, "QUALITY": 0, **row}, {"OBS_ID": 1, "QUALITY": 2, **row}]
    store = write_store(tmp_path, (1, 2, 3), SMALL, listed, RA_OBJ=None, DEC_OBJ=None)
    observation = read(store)
    assert [run.name for run in observation.runs] == ["Toy run 3", "Toy run 1"]
    assert [each.split(":")[0] for each in observation.warnings] == ["Toy run 1"]
    (store / "data" / "1.fits").unlink()
    with pytest.raises(mu.UnfoldError, match=r"1.fits: no such file"):
        read(store)
    assert len(read(store, skip=True).runs) == 1


def test_files_are_recognised_by_content(tmp_path, folder):
    content = (folder / "1.fits").read_bytes()
    half = len(content) // 2
    (tmp_path / "run.dat").write_bytes(
        gzip.compress(content[:half]) + gzip.compress(content[half:])
    )
    assert is_dl3(tmp_path / "run.dat") and is_dl3(folder)
    assert np.array_equal(read(tmp_path / "run.dat").exposure, read(folder / "1.fits").exposure)
    spectrum = files.table("SPECTRUM", {"CHANNEL": ([1], None), "COUNTS": ([1], None)})
    assert not is_dl3(write(tmp_path / "pha.fits", spectrum, run_hdus()[1]))
    assert not is_dl3(tmp_path)


def test_text_that_a_glob_catches_is_named_and_passed_over(folder):
    observation = read(folder / "*")
    assert np.array_equal(observation.exposure, read(folder).exposure)
    assert "These files are text, and are not used: TERMS.txt." in observation.origin.notes
    assert not observation.warnings
    with pytest.raises(mu.UnfoldError, match=r"TERMS\.txt: is not a FITS file"):
        read(folder / "TERMS.txt")


def test_text_is_passed_over_without_a_card_too(folder):
    observation = mu.read(sorted(folder.iterdir()))
    assert np.array_equal(observation.on, mu.read(folder).on)
    assert "These files are text, and are not used: TERMS.txt." in observation.origin.notes
    assert not observation.warnings
    with pytest.raises(mu.UnfoldError, match=r"TERMS\.txt: .*card"):
        mu.read(folder / "TERMS.txt")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("4.fits.gz", b"<html>404</html>"),
        ("4.FITS.part", b"<html>404</html>"),
        ("4.dat", b"SIMPLE  ="),
        ("4.dat", b"\x1f\x8b"),
        ("4.dat", bytes(2880)),
        ("4.dat", b""),
    ],
)
def test_what_may_be_a_damaged_run_is_not_taken_for_text(tmp_path, folder, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(mu.UnfoldError, match=f"{name}: .*skip_bad_files"):
        read(folder / "1.fits", tmp_path / "*")


BAD = {
    "overlap": ({"offset": 0.2}, "regions overlap.*off_positions = 2"),
    "on axis": ({"offset": 0.0}, "regions overlap"),
    "outside": ({"offset": 1.7}, "outside the response"),
    "no source": ({"RA_OBJ": None}, "--source"),
    "no pointing": ({"RA_PNT": None}, "no pointing"),
    "no live time": ({"LIVETIME": None, "DEADC": None}, "no live time"),
    "too much live time": ({"LIVETIME": 1500.0}, "live time is 1500 s"),
    "no time scale": ({"TIMESYS": None}, "TIMESYS"),
    "old equinox": ({"EQUINOX": 1950.0}, "equinox 1950"),
    "drift": ({"OBS_MODE": "DRIFT"}, "DRIFT"),
}


@pytest.mark.parametrize("kind", [*BAD, "cut short", "cut gzip", "copy", "same number"])
def test_a_bad_run_is_refused_or_skipped_by_name(tmp_path, folder, kind):
    good, bad = folder / "1.fits", tmp_path / "bad.fits"
    if kind in BAD:
        run, said = BAD[kind]
        write_run(bad, SMALL, 5, background=100, **run)
    elif kind == "same number":
        said = "repeats Toy run 1"
        write_run(bad, SMALL, 1, background=100)
    else:
        content = good.read_bytes()
        said = "repeats Toy run 1" if kind == "copy" else "truncated"
        changed = {"cut short": content[:-4000], "cut gzip": gzip.compress(content)[:-4000]}
        bad.write_bytes(changed.get(kind, content))
    with pytest.raises(mu.UnfoldError, match=f"bad.fits: .*{said}"):
        read(good, bad)
    observation = read(good, bad, skip=True)
    assert observation.effective_time == pytest.approx(900)
    assert "bad.fits" in observation.warnings[0] and "bad.fits" in observation.origin.skipped[0]


def test_overlap_matters_only_in_the_bins_used(tmp_path):
    telescope = Telescope(None, lambda energy: np.where(energy < 0.25, 0.3, 0.1))
    path = write_run(tmp_path / "run.fits", telescope, offset=0.4)
    with pytest.raises(mu.UnfoldError, match=r"start est_edges at 251.2 GeV"):
        read(path)
    assert read(path, est_edges=[251.2, 1000]).usable.all()


def test_the_summary_shows_the_choices_and_a_shared_cut_once(tmp_path):
    for number in (1, 2):
        telescope = Telescope(None, lambda energy: np.where(energy < 1, 0.2, 0.1), per_decade=5)
        write_run(tmp_path / f"{number}.fits", telescope, number)
    observation = read(tmp_path)
    assert "Source at RA 83.6330, Dec 22.0145 degrees, from the header." in str(observation)
    (block,) = selection_blocks(observation)
    assert set(block.columns["theta2 <"]) == {"0.04", "0.01"}


def test_several_sources_ask_which_is_meant(tmp_path, folder):
    shutil.copy(folder / "1.fits", tmp_path)
    other = write_run(tmp_path / "2.fits", SMALL, 2, source=(166.1, 38.2), OBJECT="Mrk 421")
    with pytest.raises(mu.UnfoldError, match=r"several sources: Crab .* Mrk 421 .*--source"):
        read(tmp_path, skip=True)
    observation = read(tmp_path, source=[166.1, 38.2])
    assert observation.source_name == "Mrk 421" and "1.fits" in observation.origin.skipped[0]
    with pytest.raises(mu.UnfoldError, match=r"2.fits: the source lies outside"):
        read(other, source=files.SOURCE)
    assert read(tmp_path, time_range=read(other).gti).source_name == "Mrk 421"


@pytest.mark.parametrize(
    "keys",
    [
        {"source": [22.0, 183.6]},
        {"source": "Vela"},
        {"theta2": {"efficiency": 0.75}},
        {"theta2": -0.01},
        {"off_positions": 0},
        {"exclude": [83.6, 22.0]},
        {"est_edges": [0.1, 1, 10]},
    ],
)
def test_a_wrong_key_is_named(folder, keys):
    with pytest.raises(mu.UnfoldError, match=next(iter(keys))):
        read(folder, **keys)


def test_time_range_cuts_inside_a_run(folder):
    path, whole = folder / "1.fits", read(folder / "1.fits", est_edges=EDGES)
    seconds = [(100, 200), (400, 900)]
    part = read(folder, est_edges=EDGES, time_range=whole.gti[0, 0] + np.array(seconds) / DAY)
    assert part.on.tolist() == np.sum([counted(path, [0], s)[0] for s in seconds], axis=0).tolist()
    assert part.effective_time == pytest.approx(0.9 * 400)
    assert part.exposure == pytest.approx(whole.exposure * 0.4)
    assert (part.gti - whole.gti[0, 0]).ravel() * DAY == pytest.approx(
        [100, 200, 400, 500, 700, 900]
    )
    assert 0.3 < part.theta2.on.sum() / whole.theta2.on.sum() < 0.5
    with pytest.raises(mu.UnfoldError, match="time_range"):
        read(folder, time_range=whole.gti[0, 0] + np.array([550, 650]) / DAY)


def test_a_run_is_cut_into_pieces_without_its_file(tmp_path, folder):
    path = shutil.copy(folder / "1.fits", tmp_path / "1.fits")
    (run,) = pickle.loads(pickle.dumps(read_runs(path)))
    (fixed,) = read_runs(path, est_edges=EDGES)
    path.unlink()
    seconds = np.array([(-np.inf, -5), (-5, 300), (300, 520), (520, 690), (690, np.inf)])
    pieces = fixed.cut(run.gti[0, 0] + seconds / DAY)
    assert [piece is None for piece in pieces] == [True, False, False, True, False]
    for index, live in ((1, 270), (2, 180), (4, 450)):
        expected = counted(folder / "1.fits", [90, 180, 270], seconds[index])[0]
        assert pieces[index].off.tolist() == expected
        assert pieces[index].effective_time == pytest.approx(live)
    joined = mu.combine(filter(None, run.cut(run.gti[0, 0] + seconds / DAY)))
    assert joined.on.tolist() == run.whole.on.tolist()
    assert joined.exposure == pytest.approx(run.whole.exposure)


def test_events_and_live_time_follow_the_gti_table(tmp_path):
    events, gti = run_hdus(psf=None)
    whole = write(tmp_path / "whole.fits", events, gti, *SMALL.hdus())
    gti.data["STOP"] -= 0.5  # as if rounded
    rounded = read(write(tmp_path / "a.fits", events, gti, *SMALL.hdus()), est_edges=EDGES)
    assert rounded.on.tolist() == counted(whole, [0])[0] and not rounded.warnings
    gti.data["STOP"] -= 599.5
    gti.data["START"] -= DAY
    gti.data["STOP"] -= DAY
    gti.header["MJDREFI"] += 1
    halved = read(write(tmp_path / "b.fits", events, gti, *SMALL.hdus()), est_edges=EDGES)
    assert halved.on.tolist() == counted(whole, [0], (0, 600))[0]
    assert "outside the good time intervals" in halved.origin.notes[-1]
    assert halved.effective_time == pytest.approx(540)
    assert "shorter than ONTIME" in halved.warnings[0]


@pytest.mark.slow
def test_workers_and_dask_give_the_same_runs(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("magic_unfold.readers.dl3.collect._FEW_RUNS", 0)
    store = write_store(tmp_path, range(1, 11), SMALL, background=200)
    (store / "data" / "4.fits").write_bytes(b"SIMPLE  =")
    here = read(store, skip=True)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        elsewhere = [read(store, skip=True, scheduler=client), read(store, skip=True, workers=2)]
    for each in elsewhere:
        assert [run.on.tolist() for run in each.runs] == [run.on.tolist() for run in here.runs]
        assert len(each.runs) == 9 and each.warnings == here.warnings
