"""Writing files atomically."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.files import PathLike


def protect(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    """Refuse to write over an input."""
    existing = [Path(each) for each in inputs if os.path.exists(each)]
    for output in outputs:
        if os.path.exists(output) and any(output.samefile(each) for each in existing):
            raise UnfoldError(f"{output}: is an input and would be overwritten. Write elsewhere.")


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Give a scratch folder whose files move into `folder` only once all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
            yield Path(name)
            written = sorted(Path(name).iterdir())
            for each in written:
                if (folder / each.name).is_dir():
                    raise UnfoldError(f"{folder / each.name}: is a folder. Choose another name.")
            for each in written:
                each.replace(folder / each.name)
    except OSError as error:
        raise UnfoldError(
            f"{folder}: cannot be written ({error.strerror or error}). Choose another place."
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a temporary path that replaces `path` only once it is wholly written."""
    with staging(path.parent) as scratch:
        yield scratch / path.name


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
