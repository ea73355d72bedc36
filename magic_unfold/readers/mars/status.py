"""The status files of MARS, which hold the plots that a program showed and no counts."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

from magic_unfold.core.errors import UnfoldError

_DISPLAY = "MStatusDisplay"  # the key of the canvases
_NAME = re.compile(r"Status_f(lute|old)")


def is_status(path: Path, contents: Mapping[str, str]) -> bool:
    """Tell a ROOT file that flute or fold has named so, or a display without histograms."""
    has_histograms = any(re.match("TH[123]", kind) for kind in contents.values())
    is_display = _DISPLAY in contents and not has_histograms
    return is_display or (bool(contents) and bool(_NAME.match(path.name)))


def refuse_status(path: Path) -> NoReturn:
    """Name the file that the same program wrote beside it."""
    wanted = "the Output_flute.root of flute or the Output_fold.root of fold"
    if _NAME.match(path.name):
        wanted = f"{path.name.replace('Status', 'Output', 1)}, which the same run of MARS wrote"
    raise UnfoldError(f"{path}: holds only the plots of a MARS status display. Give {wanted}.")
