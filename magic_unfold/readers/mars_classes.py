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
        # Without our models, whatever uproot fails on is taken for a class of MARS.
        try:
            yield file
        except UnfoldError:
            raise
        except Exception:
            raise _unsupported() from None


def _register_models(source: Any, streamers: Any) -> None:
    """Give an open file a model for each of its classes that may have records of version 0.

    `streamers` are the file's descriptions of its classes, by name and then by version. One
    without ClassDef is described as version 1.
    """
    import uproot

    # A table of our own keeps these models out of the user's other uproot files.
    source.custom_classes = dict(uproot.classes)
    for name, versions in streamers.items():
        is_roots_or_template = name.startswith("T") or not name.isidentifier()
        if is_roots_or_template or len(versions) != 1:
            continue
        ((version, streamer),) = versions.items()
        if version <= 1:
            source.custom_classes.pop(name, None)  # so that uproot builds it from this file
            model = source.class_named(name, version)
            checksum = streamer.member("fCheckSum")
            source.custom_classes[name] = _reading_version_zero(model, checksum)


def _unsupported() -> UnfoldError:
    import uproot

    return UnfoldError(
        f"holds a class of MARS that cannot be read with uproot {uproot.__version__}. Install "
        "'uproot<5.8', or save its histograms as plain ones and name them in a card."
    )


def _reading_version_zero(model: Any, checksum: int) -> Any:
    """Return a subclass of uproot's model that steps over an empty record, and over a checksum."""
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
