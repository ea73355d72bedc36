import csv
import os
import re
import shutil

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.readers.trees import scan
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.wobble import CRAB, FIRST_NIGHT, Scene, Wobble, write_wobble_run
from magic_unfold.workflow.survey.folders import folder_names
from tests.readers.dl3 import files
from tests.readers.events.files import write_card
from tests.readers.events.tracked import TELESCOPE, bright

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
QUICK = {"plots": False, "workers": 1, "methods": [], "above": 300}
FAR, ODD = (200.0, -30.0), "../<b>=x&y"
# The number of each run, the name in its header, its source and its flux.
RUNS = [
    (1, "Crab", files.SOURCE, 1),
    (2, "Empty", FAR, 0),
    (3, "Crab Nebula", (83.635, 22.015), 1),
    (4, ODD, (10.0, 10.0), 0),
    (5, "Crab", files.SOURCE, 1),
]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for number, name, source, flux in RUNS:
        run = {"number": number, "source": source, "flux": flux, "OBJECT": name}
        files.write_run(folder / f"{number}.fits", **run)
    return folder


@pytest.fixture
def archive(original, tmp_path):
    return shutil.copytree(original, tmp_path / "archive")


def written(folder):
    return {each.parent.name: each.stat().st_mtime_ns for each in folder.glob("*/result.json")}


def test_each_position_is_a_target_with_the_result_of_run(original):
    survey = mu.survey(original, **QUICK)
    table = survey.to_table()
    assert list(table["name"]) == list(survey.results) == ["Crab", "Empty", ODD]
    assert list(table["detected"]) == [True, False, False] and not any(table["problem"])
    assert_allclose(table["effective_time"].quantity.to_value("s"), [3240, 1080, 1080], 1e-6)
    assert_allclose([table["ra"][1], table["dec"][1]], FAR)
    for row, runs, source in ((0, "135", files.SOURCE), (1, "2", FAR)):
        alone = mu.run([original / f"{n}.fits" for n in runs], source=source, **QUICK)
        assert table["upper_limit"][row] == alone.integral_flux.upper_limit
        assert table["significance"][row] == alone.significance
    assert "3 targets, 1 detected" in repr(survey) and "<b>" not in survey._repr_html_()


def test_runs_are_chosen_before_the_targets_are(original):
    survey = mu.survey(original, run_numbers=[1, 2], **QUICK)
    assert [len(each.observation.runs) for each in survey.results.values()] == [1, 1]
    with pytest.raises(mu.UnfoldError, match="run_numbers has 9"):
        mu.survey(original, run_numbers=[1, 9], **QUICK)


def test_a_table_gives_positions_and_settings_and_a_bad_row_stops_nothing(original, tmp_path):
    (path := tmp_path / "targets.csv").write_text(
        "Name,RA,Dec,redshift,above [TeV],nuisance,class\n"
        "0716,13:20:00,-30:00:00,0.1,1,area=0.3,blazar\n"
        "empty,,,,,,\n"
        "unseen,300,60\n"
        "Vela\n"
        "bad,200,-30,far\n"
    )
    survey = mu.survey(original, path, **QUICK)
    table = survey.to_table()
    assert list(survey.results) == ["0716", "empty"] and list(table["e_min"][:2]) == [1000, 300]
    alone = mu.run(original / "2.fits", **QUICK | {"above": 1000, "nuisance": {"area": 0.3}})
    assert_allclose(table["upper_limit"][0], alone.integral_flux.upper_limit, 1e-6)
    assert (
        survey.results["0716"].spectrum.intrinsic and not survey.results["empty"].spectrum.intrinsic
    )
    for problem, word in zip(
        table["problem"][2:], ["field of view", "Vela", "redshift"], strict=True
    ):
        assert word in problem
    assert np.isnan(table["upper_limit"][2:]).all() and "'class'" in survey.warnings[0]


@pytest.mark.parametrize(
    "targets",
    [
        {"x": FAR},
        [{"name": "x", "ra": 200, "dec": -30}],
        {"name": ["x"], "ra": [200], "dec": [-30]},
        Table({"name": ["x"], "ra": [np.radians(200)], "dec": [-30]}, units={"ra": "rad"}),
    ],
)
def test_the_forms_of_targets(original, targets):
    (row,) = mu.survey(original, targets, **QUICK).to_table()
    assert (row["name"], row["problem"]) == ("x", "") and row["ra"] == pytest.approx(200)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"targets": [{"name": "x", "redshfit": 1}]}, "Did you mean 'redshift'"),
        ({"targets": ["x", "x"]}, "twice"),
        ({"targets": [{"ra": 1, "dec": 2}]}, "no name"),
        ({"source": "Crab"}, "targets"),
        ({"method": "tikonov"}, "Did you mean"),
    ],
)
def test_what_concerns_all_targets_is_refused_at_once(original, given, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.survey(original, **given)


def test_folders_stay_inside_and_apart():
    names = ["../x", "/x", "X", "..", "", "-rf", "NUL", "survey.csv", "a" * 300, "Mrk 421", "η"]
    folders = folder_names(names)
    assert folders["Mrk 421"] == "Mrk_421"
    assert len({each.lower() for each in folders.values()} - {"nul", "survey.csv"}) == len(names)
    assert all(re.fullmatch(r"\w[\w+.-]{0,99}", each, re.A) for each in folders.values())


@pytest.mark.slow
def test_the_command_writes_tables_a_page_and_folders_that_repeat(archive, tmp_path, capsys):
    out = tmp_path / "out"
    os.truncate(archive / "2.fits", 20_000)
    assert main(["survey", str(archive), "-o", str(out), "--workers", "1", "--above", "1TeV"]) == 0
    assert "1 failed" in capsys.readouterr().out
    assert sorted(os.listdir(tmp_path)) == ["archive", "out"]
    rows = list(csv.DictReader((out / "survey.csv").read_text().splitlines()))
    assert ["2.fits" in row["problem"] for row in rows] == [False, True, False]
    page = (out / "survey.html").read_text()
    links = re.findall(r'href="([^"]*)"', page)
    assert len(links) == 2 and all((out / each).is_file() for each in links) and "<b>" not in page
    assert (out / "significances.png").is_file() and r"\&y" in (out / "survey.tex").read_text()
    loaded = mu.load(out)
    limits = loaded.to_table()["upper_limit"]
    for ending in ("ecsv", "fits"):
        assert_array_equal(
            np.ma.filled(Table.read(out / f"survey.{ending}")["upper_limit"], np.nan), limits
        )
    assert loaded.results[ODD].integral_flux.upper_limit == limits[2]
    for again in (mu.run(out / "Crab" / "repeat.toml"), mu.run(out / "Crab")):
        assert_allclose(again.integral_flux.upper_limit, limits[0], 1e-6)
        assert again.warnings == loaded.results["Crab"].warnings


@pytest.mark.slow
def test_only_a_target_with_the_same_settings_and_inputs_is_taken_over(archive, tmp_path):
    out = tmp_path / "out"

    def redone(**changes):
        before = written(out)
        table = mu.survey(archive, output=out, **QUICK | changes).to_table()
        return {name for name, time in written(out).items() if before.get(name) != time}, table

    everything, first = redone()
    nothing, second = redone(chunk_size=10)
    assert len(everything) == 3 and not nothing
    assert str(first.as_array().tolist()) == str(second.as_array().tolist())
    (out / "Empty" / "report.html").unlink()
    assert redone()[0] == {"Empty"}
    files.write_run(archive / "2.fits", number=2, source=FAR, flux=0, OBJECT="Empty", seed=7)
    assert redone()[0] == {"Empty"}
    files.write_run(archive / "6.fits", number=6, source=FAR, flux=0, OBJECT="Empty")
    assert redone()[0] == {"Empty"}
    mu.run(archive / "2.fits", out / "Empty", plots=False, confidence=0.99)
    with pytest.raises(mu.UnfoldError, match="replaced"):
        mu.load(out).results["Empty"]
    assert redone()[0] == {"Empty"}
    assert redone(confidence=0.99)[0] == everything

    for index in (-2.0, -3.0):  # these functions have one name
        changes = {"targets": ["Empty"], "spectrum": lambda energy, a=index: energy**a}
        assert redone(**changes)[0] == {"Empty"}


def test_the_folder_of_an_indexed_target_repeats_itself(tmp_path):
    store = files.write_store(tmp_path / "store", [1, 2], files.Telescope(), flux=0)
    files.write(store / "data" / "2.fits", *files.run_hdus(2, source=FAR, flux=0, OBJECT="Far"))
    survey = mu.survey(store, output=tmp_path / "out", **QUICK)
    again = mu.run(tmp_path / "out" / "Far" / "repeat.toml")
    assert again.observation.effective_time == pytest.approx(1080)
    assert again.integral_flux.flux == survey.results["Far"].integral_flux.flux


@pytest.fixture(scope="module")
def melibea(tmp_path_factory):
    """Two targets, at other zenith angles and azimuths, with point-like and diffuse MC."""
    folder, rng = tmp_path_factory.mktemp("melibea"), np.random.default_rng(0)
    for name, place in (("A", CRAB), ("B", (CRAB[0] - 8, CRAB[1] + 10))):
        for number, angle in enumerate((35, 215), 1 + 2 * (name == "B")):
            run = Wobble(angle, FIRST_NIGHT + number / 200, 300)
            path = folder / f"20141209_0500000{number}_Q_{name}-W0.40+{angle:03}.root"
            write_wobble_run(path, TELESCOPE, Scene(bright, source=place, target=place), run, rng)
    generator = Generator(300_000, -1.8, (40, 5e4), (15, 40), 200)
    write_mc(folder / "GA_point.root", TELESCOPE, generator, rng, (0.4, 0.4))
    write_mc(folder / "GA_diffuse.root", TELESCOPE, generator, rng, (0, 0.8))
    return folder


def melibea_card(data, folder, mc="point", **keys):
    keys |= {"mc": data / f"GA_{mc}.root", "data": data / "2014*.root", "theta2": 0.02}
    edges = {"min": 100, "max": 10_000, "bins": 8}
    return write_card(
        folder, format="melibea", est_edges=edges, hadronness={"efficiency": 0.9}, **keys
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mc", "azimuth_bins", "passes"), [("point", 1, 2), ("point", 6, 2), ("diffuse", 1, 6)]
)
def test_shared_mc_gives_each_target_its_own_response(
    melibea, tmp_path, monkeypatch, mc, azimuth_bins, passes
):
    card, opened = melibea_card(melibea, tmp_path, mc, azimuth_bins=azimuth_bins), []
    with monkeypatch.context() as patch:
        open_root = scan.open_root
        patch.setattr(scan, "open_root", lambda path: opened.append(path.name) or open_root(path))
        survey = mu.survey(card, output=tmp_path / "out", **QUICK)
    # One pass sets the cut, and one counts. Diffuse MC is given up, and counted for each target.
    assert opened.count(f"GA_{mc}.root") == passes
    for name, numbers in (("A", [5000001, 5000002]), ("B", [5000003, 5000004])):
        ours, alone = survey.results[name], mu.run(card, run_numbers=numbers, **QUICK)
        for own, other in zip(ours.observation.runs, alone.observation.runs, strict=True):
            assert_array_equal(own.exposure, other.exposure)
            assert_array_equal(own.exposure_variance, other.exposure_variance)
        assert ours.warnings == alone.warnings
        assert repr(ours.observation).split("\n")[1:] == repr(alone.observation).split("\n")[1:]
        assert ours.integral_flux.flux == alone.integral_flux.flux
    again = mu.run(tmp_path / "out" / "B" / "repeat.toml")
    assert again.integral_flux.flux == survey.results["B"].integral_flux.flux


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_same_table(melibea, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    card = melibea_card(melibea, tmp_path)
    expected = list(mu.survey(card, **QUICK).to_table()["flux"])
    assert np.isfinite(expected).all()
    on_cores = mu.survey(card, **QUICK | {"workers": 2})
    assert_allclose(on_cores.to_table()["flux"], expected, 1e-9)
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        on_cluster = mu.survey(card, scheduler=client, **QUICK)
    assert_allclose([x.integral_flux.flux for x in on_cluster.results.values()], expected, 1e-9)


def with_a_deadly_target():
    here = os.getpid()

    def deadly(energy):
        return energy**-2.5 if os.getpid() == here else os._exit(9)

    return {"Crab": None, "Empty": {"spectrum": deadly}, ODD: None}


def check_that_only_the_deadly_target_is_lost(table, original):
    assert "worker process died" in table["problem"][1] and np.isnan(table["upper_limit"][1])
    expected = mu.survey(original, ["Crab", ODD], **QUICK).to_table()
    assert_allclose(table["upper_limit"][::2], expected["upper_limit"], 1e-6)


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_target(original, monkeypatch):
    monkeypatch.setattr("magic_unfold.workflow.survey.survey._FEW_RUNS", 0)
    survey = mu.survey(original, with_a_deadly_target(), **QUICK | {"workers": 2})
    check_that_only_the_deadly_target_is_lost(survey.to_table(), original)


@pytest.mark.slow
def test_a_dask_worker_that_dies_costs_only_its_target(original):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    options |= {"threads_per_worker": 1, "scheduler_kwargs": {"allowed_failures": 1}}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        survey = mu.survey(original, with_a_deadly_target(), scheduler=client, **QUICK)
    check_that_only_the_deadly_target_is_lost(survey.to_table(), original)
