import json
import subprocess
import sys
import tomllib

import pytest

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.core.parallel import progress
from tests.toys import CRAB, PROJECT, Toy

TABLES = str(PROJECT / "data" / "tables" / "analysis.toml")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo"]) == 0
    assert "truth" in capsys.readouterr().out
    fit = mu.load("demo").forward
    assert all(abs(fit.values[name] - value) < 3 * fit.errors[name] for name, value in CRAB.items())
    assert b"magic-unfold format 4" in (tmp_path / "demo" / "sed.png").read_bytes()


@pytest.mark.slow
def test_simulate_fill_run_and_closure(tmp_path):
    truth = ["--model", "power-law", "--values", "f0=2e-11", "a=-2.2"]
    assert main(["simulate", "--hours", "2", "--showers", "1e6", *truth]) == 0
    assert main(["fill", "simulation/analysis.toml"]) == 0
    flags = "--model power-law --e0 1TeV --est-range 100 2e4 --method bertero --strength l-curve"
    assert (
        main(["run", "filled.root", "--no-plots", *flags.split(), "--systematics", "area=0.1"]) == 0
    )
    document = json.loads((tmp_path / "out" / "result.json").read_text())
    assert document["spectrum"]["method"] == "bertero"
    assert abs(document["forward"]["values"]["a"] + 2.2) < 3 * document["forward"]["errors"]["a"]
    assert (
        main(["closure", "filled.root", "--truth", "out", "--toys", "4", "--methods", "bertero"])
        == 0
    )
    assert list(mu.load("out/closure.json").methods) == ["likelihood", "bertero"]


def test_an_earlier_analysis_files_do_not_linger(tmp_path):
    attenuation = str(PROJECT / "data" / "tables" / "attenuation.txt")
    main(["run", TABLES, "--no-plots", "--attenuation", attenuation])
    assert (tmp_path / "out" / "flux_points_intrinsic.fits").exists()
    main(["run", TABLES, "--no-plots"])
    assert not list(tmp_path.glob("out/*intrinsic*"))


def test_closure_prints_before_it_writes_and_leaves_no_earlier_plot(tmp_path, capsys):
    arguments = ["closure", TABLES, "--toys", "2", "--methods", "likelihood", "--no-plots", "-o"]
    assert main([*arguments, TABLES]) == 2  # which cannot be written
    assert "coverage" in capsys.readouterr().out
    for name in ("closure.json", "closure.png"):
        (tmp_path / name).write_text("from an earlier test")
    assert main([*arguments, "."]) == 0
    assert [each.name for each in tmp_path.iterdir()] == ["closure.json"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.root"], "absent.root: no such file"),
        (["run", str(PROJECT / "data" / "crab" / "mc.root")], "magic-unfold inspect"),
        (["run", TABLES, TABLES], "same events"),
        (["run", TABLES, "--model", "powerlaw"], "Did you mean 'power-law'"),
        (["run", TABLES, "--e0", "one"], "e0 is 'one'"),
        (["run", TABLES, "--no-plots", "-o", TABLES], "cannot be written"),
        (["simulate", "--model", "power-law"], "needs --values for f0, a"),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, capsys, arguments, message):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("command", "labels"),
    [
        (["run", "--no-plots"], ["reading", "unfolding", "limits", "writing"]),
        (["fill"], ["reading", "writing"]),
    ],
)
def test_every_step_can_show_its_progress(monkeypatch, capsys, command, labels):
    monkeypatch.setattr(progress, "_DELAY", 0)
    assert main([*command, TABLES, "--progress"]) == 0
    shown = capsys.readouterr().err
    assert [each for each in labels if each in shown] == labels


def test_a_misspelt_flag_gets_a_suggestion(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", TABLES, "--redshit", "1"])
    assert "Did you mean --redshift" in capsys.readouterr().err


def test_no_source_gives_limits_and_a_failed_main_method_is_status_1():
    mu.save(Toy(lambda e: 0 * e).draw(1), "nothing.root")
    assert main(["run", "nothing.root"]) == 0
    assert main(["run", "nothing.root", "--method", "tikhonov"]) == 1
    assert "likelihood" in mu.load("out").methods


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("data/crab/mc.root", "Etrue"),
        ("data/tables/counts.csv", "12 rows"),
        ("macros/combunfold.rc", "tikhonov"),
        ("tests/formats/format_1/filled.root", "observation_0/exposure"),
    ],
)
def test_inspect_describes_and_drafts_a_card(capsys, name, expected):
    assert main(["inspect", str(PROJECT / name)]) == 0
    printed = capsys.readouterr().out
    assert expected in printed
    assert tomllib.loads(printed.partition("# A card")[2].partition("\n")[2])["observation"]


@pytest.mark.parametrize(
    "code",
    [
        "import magic_unfold as mu; mu.unfold, mu.read",
        "from magic_unfold.cli.arguments import build_parser; build_parser().format_help()",
    ],
)
def test_nothing_heavy_is_loaded(code):
    check = "import sys; print({'matplotlib', 'astropy', 'dask', 'distributed'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", f"{code}; {check}"], text=True) == "set()\n"
    )
