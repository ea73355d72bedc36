"""Finding inputs, and reading text as people save it."""

import codecs
import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from magic_unfold.core.caps import MAX_TABLE_BYTES, require_at_most
from magic_unfold.core.errors import UnfoldError, blame, briefly, first_few

PathLike: TypeAlias = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGE = "cp1252"  # the commonest; no file says which it is in
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2212", "  -", "\ufeff\u200b\x1a")


def first_bytes(path: Path, count: int = -1, cap: int | None = None) -> bytes:
    """Read the start of a file, or all of it, refusing one that is absent, empty or too large."""
    with blame(path):
        try:
            if path.is_dir():
                raise UnfoldError("is a folder. Name the files in it, as in 'folder/*.root'.")
            if not path.is_file():
                raise UnfoldError("no such file. Check the path.")
            if cap is not None:
                require_at_most(path.stat().st_size, cap, "bytes", "Is it the right file?")
            with path.open("rb") as stream:
                content = stream.read(count)
        except OSError as error:
            raise UnfoldError(f"cannot be opened ({error.strerror}). Check its path.") from None
        if not content:
            raise UnfoldError("the file is empty. Copy or produce it again.")
        return content


def _encoding(content: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _CODE_PAGE
    return "utf-8"


def decode(content: bytes) -> str:
    """Decode text in UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ends."""
    text = content.decode(_encoding(content), errors="replace")
    return text.translate(_TYPOGRAPHY).replace("\r\n", "\n").replace("\r", "\n").rstrip("\0")


def read_text(path: Path, cap: int = MAX_TABLE_BYTES) -> str:
    """Read a text file of at most `cap` bytes."""
    text = decode(first_bytes(path, cap=cap))
    if "\0" in text:
        raise UnfoldError(f"{path}: is not a text file. Save it as plain text.")
    return text


def code_page_warnings(path: Path, cap: int) -> list[str]:
    """Say so if a word outside a file's comments rests on a guess of its code page."""
    content = first_bytes(path, cap=cap)
    if _encoding(content) != _CODE_PAGE:
        return []
    words = re.findall(r"""'[^'\n]*'|"[^"\n]*"|#.*|[^\s"'#]+""", decode(content))
    guessed = [each for each in words if not each.isascii() and not each.startswith("#")]
    if not guessed:
        return []
    return [
        f"{path.name} is not in UTF-8, and was read as Western European text (Windows-1252), "
        f"which gives {first_few(guessed, 3)}. Save it as UTF-8 to be sure of such letters."
    ]


def resolve(name: PathLike, folder: Path = Path()) -> Path:
    """Return a path as a card means it: relative to the card's `folder`."""
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise UnfoldError(f"{briefly(name)} is not a file name.")
    return folder / os.path.expanduser(name)


def expand(patterns: Iterable[PathLike], folder: Path = Path()) -> list[Path]:
    """Expand names, globs and ``@list.txt`` (one name or glob a line) into files, in order."""
    paths = []
    for pattern in patterns:
        if str(pattern).startswith("@"):
            listing = resolve(str(pattern)[1:], folder)
            lines = (line.strip().strip('"') for line in read_text(listing).split("\n"))
            names = [line for line in lines if line and not line.startswith("#")]
            if not names:
                raise UnfoldError(f"{listing}: the list names no file. Put one on each line.")
            paths += [path for name in names for path in _matches(name, listing.parent)]
        else:
            paths += _matches(pattern, folder)
    return paths


def files_in(folder: Path, suffix: str = "") -> list[Path]:
    """Return the files directly in a folder whose names end so, in order, but no hidden ones."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise UnfoldError(f"{folder}: cannot be opened ({error.strerror}).") from None
    named = (p for p in paths if p.name.lower().endswith(suffix) and not p.name.startswith("."))
    return [path for path in named if path.is_file() or not path.exists()]  # also broken links


def some_names(paths: list[Path]) -> str:
    """List the names of files for a message: the first three, and how many more."""
    return first_few([path.name or str(path) for path in paths], 3)


def _matches(pattern: PathLike, folder: Path) -> list[Path]:
    path = resolve(pattern, folder)
    if os.path.exists(path) or not any(sign in str(pattern) for sign in "*?["):
        return [path]
    found = glob.glob(os.path.expanduser(pattern), root_dir=folder, recursive=True)
    if not found:
        raise UnfoldError(f"no file matches {str(path)!r}. Check the pattern and the folder.")
    return [folder / name for name in sorted(found)]
