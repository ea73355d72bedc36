"""A folder changes whole or not at all, whichever step fails."""

import errno
import itertools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import magic_unfold as mu
from magic_unfold.core.io.writing import atomic, staging, write_text

MINE = {"notes.txt": "mine", "drafts/a.txt": "mine too"}
BEFORE = {"a.txt": "old", "c.txt": "old", "plot.png": "old"} | MINE
AFTER = {"a.txt": "new", "b.txt": "new", "c.txt": "new"} | MINE
MOVES = 8  # four names aside, the renaming of the set, and three files in

# Writes the new set, and ends without cleaning up before the move with the given number.
KILLED = """
import itertools, os, pathlib, sys
from magic_unfold.core.io.writing import staging
moves, last = itertools.count(), int(sys.argv[2])
sys.addaudithook(lambda event, _: event == "os.rename" and next(moves) == last and os._exit(9))
with staging(pathlib.Path(sys.argv[1]), ["plot.png"]) as stage:
    for name in ("a.txt", "b.txt", "c.txt"):
        (stage / name).write_text("new")
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "drafts").mkdir()
    for name, text in BEFORE.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    files = (each for each in folder.rglob("*") if each.is_file())
    return {each.relative_to(folder).as_posix(): each.read_text() for each in files}


def write_set(folder, text="new"):
    with staging(folder, ["plot.png", "drafts"]) as stage:
        for name in ("a.txt", "b.txt", "c.txt"):
            write_text(stage / name, text)


def before_each_move(monkeypatch, act):
    move = Path.replace
    monkeypatch.setattr(Path, "replace", lambda old, new: act(old, new) or move(old, new))


def test_our_files_are_replaced_and_the_users_stay(folder):
    write_set(folder)
    assert contents(folder) == AFTER
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("error", [OSError(errno.EIO, "Input/output error"), KeyboardInterrupt()])
@pytest.mark.parametrize("failing", range(MOVES))
def test_a_failure_at_any_move_leaves_the_folder_as_it_was(folder, monkeypatch, failing, error):
    moves = itertools.count()

    def fail_once(*_):
        if next(moves) == failing:
            raise error

    before_each_move(monkeypatch, fail_once)
    with pytest.raises((mu.UnfoldError, KeyboardInterrupt)) as caught:
        write_set(folder)
    assert contents(folder) == BEFORE
    assert ".partial" not in str(caught.value)


@pytest.mark.parametrize("held", ["result.root", "flux_points.csv", "sed.png"])
def test_an_output_that_is_held_open_is_named(tmp_path, toy, monkeypatch, held):
    for name in ("result.json", "result.root", "flux_points.csv", "sed.png"):
        (tmp_path / name).write_text("earlier")
    before = contents(tmp_path)

    def refuse(*paths):
        if tmp_path / held in paths:
            raise PermissionError(errno.EACCES, "Access is denied")

    before_each_move(monkeypatch, refuse)
    with pytest.raises(mu.UnfoldError) as caught:
        mu.run(toy.draw(1), tmp_path, plots=False, methods=[])
    assert str(caught.value).startswith(f"{tmp_path / held}: cannot be replaced")
    assert contents(tmp_path) == before


def test_a_full_disk_is_blamed_on_the_users_file(folder):
    with pytest.raises(mu.UnfoldError) as caught, staging(folder) as stage, atomic(stage / "a.txt"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert str(caught.value).startswith(f"{folder / 'a.txt'}: cannot be written (No space")
    assert contents(folder) == BEFORE


@pytest.mark.parametrize(("last", "expected"), [(0, BEFORE), (3, BEFORE), (6, AFTER)])
def test_the_next_run_settles_what_a_killed_one_left(folder, last, expected):
    assert subprocess.run([sys.executable, "-c", KILLED, folder, str(last)]).returncode == 9
    assert len({each.read_text() for each in folder.glob("?.txt")}) <= 1
    assert list(folder.glob(".partial-*"))
    write_text(folder / "other.txt", "other")
    assert contents(folder) == expected | {"other.txt": "other"}


def test_the_scratch_folder_of_a_living_run_stays_however_old(folder):
    with staging(folder) as stage:
        (stage / "slow.txt").write_text("slow")
        for each in (stage.parent, *stage.parent.rglob("*")):
            os.utime(each, (0, 0))
        write_set(folder)
    assert contents(folder) == AFTER | {"slow.txt": "slow"}


@pytest.mark.parametrize("name", ["owner", "result.json"], ids=["another machine", "release 0.3"])
@pytest.mark.parametrize(("hours", "stays"), [(2, True), (48, False)])
def test_a_scratch_folder_without_our_lock_is_judged_by_its_age(folder, name, hours, stays):
    scratch, users = folder / ".partial-k3x_09ab", folder / ".partial-fits"
    for each in (scratch, users):
        each.mkdir()
        (each / name).write_text("elsewhere")
        for path in (each / name, each):
            os.utime(path, (time.time() - 3600 * hours,) * 2)
    write_set(folder)
    assert (scratch.exists(), users.exists()) == (stays, True)


@pytest.mark.skipif(sys.platform == "win32", reason="a folder cannot be locked")
def test_runs_that_write_at_once_do_not_mix(folder, monkeypatch):
    before_each_move(monkeypatch, lambda *_: time.sleep(0.002))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda text: write_set(folder, text), "1234"))
    found = contents(folder)
    assert found.keys() == AFTER.keys()
    assert found["a.txt"] == found["b.txt"] == found["c.txt"]
