"""Teaching uproot the two kinds of class whose records carry the version number 0.

MARS's base class MParContainer has class version 0, for which ROOT writes an empty record. A class
without ClassDef has its checksum after the 0. uproot expects members in both places, and fails.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.root_files import open_root

_CHECKSUM = struct.Struct(">I")
_EMPTY_RECORD = 6  # bytes: its own length and version, and nothing else


@contextmanager
def open_with_classes(path: Path) -> Iterator[Any]:
    """Open a ROOT file so that MARS objects in it can be read."""
    with open_root(path) as file:
        source = file.file
        streamers = source.streamers  # a file that is damaged here is reported as such
        try:
            _register_models(source, streamers)
        except Exception:
            # uproot's own models still read every plain histogram and tree.
            source.custom_classes = None
        else:
            yield file
            return
        try:
            yield file
        except UnfoldError:
            raise
        except Exception:
            raise _unsupported() from None


def _register_models(source: Any, streamers: Any) -> None:
    import uproot

    # A table of our own keeps these models out of the user's other uproot files.
    source.custom_classes = dict(uproot.classes)
    for name, versions in streamers.items():
        if len(versions) == 1 and name.isidentifier() and not name.startswith("T"):
            ((version, streamer),) = versions.items()
            if version <= 1:
                source.custom_classes.pop(name, None)
                model = source.class_named(name, version)
                source.custom_classes[name] = _reading_version_zero(
                    model, streamer.member("fCheckSum")
                )


def _unsupported() -> UnfoldError:
    import uproot

    return UnfoldError(
        f"holds a class of MARS that cannot be read with uproot {uproot.__version__}. Install "
        "'uproot<5.8', or save its histograms as plain ones and name them in a card."
    )


def _reading_version_zero(model: Any, checksum: int) -> Any:
    read_usual = model.read_members

    def read_members(self: Any, *arguments: Any) -> None:
        try:
            chunk, cursor, context, _ = arguments
            if self.instance_version == 0:
                if self.num_bytes == _EMPTY_RECORD:
                    return
                if cursor.field(chunk, _CHECKSUM, context, move=False) == checksum:
                    cursor.skip(_CHECKSUM.size)
        except (AttributeError, TypeError, ValueError):
            raise _unsupported() from None
        read_usual(self, *arguments)

    return type(model.__name__, (model,), {"read_members": read_members})
