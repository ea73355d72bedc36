"""Writing files so that a folder changes whole or not at all.

The folder itself stays in place, since it may hold other files of the user's. Ours are written in
a hidden scratch folder inside it, and then change places with the earlier ones in three steps:

1. Every file that is to be replaced or removed moves aside, into ``old``. This is the step that
   fails if another program holds a file open.
2. ``new`` is renamed ``ready``.
3. Its files move into the folder.

So the folder never holds files of both sets. An error undoes the steps. If the process is killed,
the next one that writes there finishes them if step 2 was done, and otherwise undoes them.
"""

import errno
import os
import platform
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.files import PathLike

_PREFIX = ".partial-"
_SCRATCH = re.compile(r"\.partial-\w{8}")  # as tempfile names it
_NEW, _READY, _OLD = "new", "ready", "old"
_OWNER = "owner"  # a file that is locked while its process lives, and names that one's machine
# s. A lock may not show on another machine of a cluster, and releases up to 0.3 made none. Such a
# scratch folder is abandoned once nothing in it has changed for this long. Writing takes seconds.
_ABANDONED_AFTER = 86_400.0
_LONGEST_WAIT, _PAUSE = 5.0, 0.01  # s, for another run's files to change places, which takes 1 ms


def protect(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    """Refuse to write over an input."""
    existing = [Path(each) for each in inputs if os.path.exists(each)]
    for output in outputs:
        if os.path.exists(output) and any(output.samefile(each) for each in existing):
            raise UnfoldError(f"{output}: is an input and would be overwritten. Write elsewhere.")


@contextmanager
def staging(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Give a scratch folder whose files move into `folder` together, once all are written.

    The files that `outdated` names leave the folder at the same time.
    """
    if folder.name == _NEW and _SCRATCH.fullmatch(folder.parent.name):
        yield folder  # these are part of a larger set, which is being staged already
        return
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(folder)
        with _scratch_in(folder) as scratch:
            yield scratch / _NEW
            with _in_turn(folder):
                _change_places(scratch, outdated)
    except OSError as error:
        named = Path(os.fsdecode(error.filename)) if error.filename else folder
        is_staged = scratch is not None and named.parent.parent.name == scratch.name
        raise UnfoldError(
            f"{folder / named.name if is_staged else folder}: cannot be written "
            f"({error.strerror or error}). Choose another place."
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a temporary path that replaces `path` only once it is wholly written."""
    with staging(path.parent) as stage:
        try:
            yield stage / path.name
        except OSError as error:
            error.filename = error.filename or stage / path.name  # a full disk names no file
            raise


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Give a scratch folder that other runs leave alone while this one lives."""
    scratch = folder / Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder)).name
    try:
        with (scratch / _OWNER).open("wb", buffering=0) as owner:
            if _lock(owner.fileno()):
                owner.write(platform.node().encode())
            (scratch / _NEW).mkdir()
            yield scratch
    finally:
        with suppress(OSError):  # then it stays, with the files in it, for the next run to settle
            _settle(scratch)


def _change_places(scratch: Path, outdated: Iterable[str]) -> None:
    """Take the three steps, or else leave the folder with none of the new files."""
    folder, new, ready, old = scratch.parent, scratch / _NEW, scratch / _READY, scratch / _OLD
    written = sorted(os.listdir(new))
    for name in written:
        if (folder / name).is_dir():
            raise UnfoldError(f"{folder / name}: is a folder. Choose another name.")
    removed = [name for name in outdated if name not in written and (folder / name).is_file()]
    if len(written) == 1 and not removed:  # one file is replaced in one step
        with _replacing(folder / written[0]):
            (new / written[0]).replace(folder / written[0])
        return
    old.mkdir()
    for name in (*written, *removed):
        with _replacing(folder / name), suppress(FileNotFoundError):
            (folder / name).replace(old / name)
    try:
        new.replace(ready)
        for name in written:
            with _replacing(folder / name):
                (ready / name).replace(folder / name)
    except BaseException:  # Ctrl-C too
        if ready.exists():
            for name in set(written) - set(os.listdir(ready)):
                (folder / name).replace(ready / name)
            ready.replace(new)
        raise


@contextmanager
def _replacing(path: Path) -> Iterator[None]:
    """Name the user's file in an error."""
    try:
        yield
    except OSError as error:
        raise UnfoldError(
            f"{path}: cannot be replaced ({error.strerror or error}), so nothing was written. "
            "Close the program that has it open, or choose another place."
        ) from None


def _settle(scratch: Path) -> None:
    """Complete the set of files that is in the folder, and remove the scratch folder."""
    missing = scratch / (_READY if (scratch / _READY).exists() else _OLD)
    if missing.is_dir() and not missing.is_symlink():
        for each in sorted(missing.iterdir()):
            if not os.path.lexists(place := scratch.parent / each.name):
                each.replace(place)
    if (scratch / _OLD).exists():
        shutil.rmtree(scratch / _OLD)  # first, since without `ready` these would be put back
    shutil.rmtree(scratch)


def _clear_abandoned(folder: Path) -> None:
    """Settle the scratch folders that killed runs have left."""
    for scratch in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # another user's, or one that its run has just removed
            is_ours = _SCRATCH.fullmatch(scratch.name) and not scratch.is_symlink()
            if is_ours and scratch.is_dir() and _is_abandoned(scratch):
                with _in_turn(folder):
                    _settle(scratch)


def _is_abandoned(scratch: Path) -> bool:
    """Tell whether the run that made a scratch folder has ended."""
    with suppress(FileNotFoundError), (scratch / _OWNER).open("r+b") as owner:
        # It is read first: an empty one is about to be locked by its run, which we must not hinder.
        if machine := owner.read():
            owner.seek(0)
            if not _lock(owner.fileno()):
                return False
            if machine == platform.node().encode():
                return True
    last_change = max(each.lstat().st_mtime for each in (scratch, *scratch.rglob("*")))
    return time.time() - last_change > _ABANDONED_AFTER


@contextmanager
def _in_turn(folder: Path) -> Iterator[None]:
    """Keep two runs from moving files at the same time, where a folder can be locked."""
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            deadline = time.monotonic() + _LONGEST_WAIT
            while _lock(descriptor) is False and time.monotonic() < deadline:
                time.sleep(_PAUSE)
        yield


def _lock(descriptor: int) -> bool | None:
    """Lock an open file until it is closed or its process ends.

    Returns False if another holds the lock, and None if the file system has no locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True
