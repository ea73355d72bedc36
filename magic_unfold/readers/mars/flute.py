"""The output of MARS's flute. Its layout is known from public code, not from a real file.

With LIDAR, the plain keys hold the uncorrected estimated energy, and the correction is in
``migrmatrix`` and the coarse area. The keys ``*_AtmCorr`` hold the corrected one, and go with
``collareaVsEest``. We never read those.

The excess is ``MHExcessEnergyTheta``, and with ``hEstBckgE`` it gives ON and OFF if those come out
whole. In flute's default mode they do not, since the variance also holds the error of OFF's
normalisation. The time is the histogram over azimuth and zenith with which flute weights the
response. That is ``migrmatrix`` with the coarse area, or else ``MHMcEnergyMigration`` with the fine
one. flute averages it over each true bin with its assumed spectrum: in a simulation with bins of
0.19 decades, an index that was wrong by 0.8 moved the flux by 3%.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import same_edges, spans
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.root_files import classes
from magic_unfold.core.warning_codes import Code, code_of
from magic_unfold.observation.observation import Observation, sourced
from magic_unfold.readers.binned.assemble import build
from magic_unfold.readers.binned.counts import is_whole, noted
from magic_unfold.readers.binned.grid import Grid
from magic_unfold.readers.binned.histograms import no_errors, read_grid
from magic_unfold.readers.binned.root_objects import find, histograms_in, role_in, titles
from magic_unfold.readers.mars_classes import open_with_classes
from magic_unfold.solvers.inputs import SUM_TOLERANCE

_EXCESS, _BACKGROUND, _MIGRMATRIX = "MHExcessEnergyTheta", "hEstBckgE", "migrmatrix"
_MIGRATION, _AREA, _TIME = "MHMcEnergyMigration", "MHMcCollectionAreaEtrue", "MHEffectiveOnTime"
_LIDAR = re.compile(r"_AtmCorr$|^HDeltaEtot_")

# The order of a histogram's axes, by what it holds and by their number. flute titles few of them.
_LAYOUTS: dict[str, dict[int, tuple[str, ...]]] = {
    "excess": {1: ("est",), 2: ("est", "zenith")},
    "background": {1: ("est",)},
    "migration": {3: ("est", "true", "zenith")},
    "area": {2: ("true", "zenith"), 3: ("true", "azimuth", "zenith")},
    "time": {1: ("zenith",), 2: ("azimuth", "zenith")},
}
# Members by their number of axes and their name, best first. Recent MARS may have renamed them.
_ANY = ""
_MEMBERS = {
    "excess": ((2, "^fHist$"), (2, _ANY), (1, _ANY)),
    "migration": ((3, "^fHist$"), (3, "^(?!.*coarse)")),
    "coarse area": ((2, "^fHistColCoarse$"), (2, "^(?!.*(all|sel|expos))")),
    "fine area": (
        (3, "^fHistCol$"),
        (2, "^fHistCol$"),
        (3, "^(?!.*(all|sel|expos))"),
        (2, "^fHistColCoarse$"),
        (2, "^(?!.*(all|sel|expos))"),
    ),
    "time": (
        (2, "eff.*(phi|az)|(phi|az).*eff"),
        (2, "^(?!.*(delta|prob|ndf|lambda|chi))"),
        (1, "^fHThetaEffOn$"),
    ),
}
# In flute's usual bins of 0.19 decades, an index that is wrong by 0.8 moves the flux by 3%. Up to
# this width the dependence is a note, and beyond it a warning.
_WIDEST_TRUE_BIN = 0.25
_FULL_CIRCLE = 359.0  # degrees, with room for rounding
_LEAST_TYPICAL_SUM = 0.9  # of a true bin's probabilities: the measured axis holds nearly all events
# Relative and absolute; the second lets an empty bin have the variance of one event.
_SAME_VARIANCE = (0.05, 1.5)


def is_flute(contents: Mapping[str, str]) -> bool:
    """Tell from a ROOT file's objects whether flute wrote it."""
    return _EXCESS in contents or f"{_EXCESS}_AtmCorr" in contents


def read_flute(path: Path) -> Observation:
    """Read a flute file."""
    with open_with_classes(path) as file:
        keys = classes(file)
        has_lidar = any(_LIDAR.search(key) for key in keys)
        if has_lidar and not {_EXCESS, _MIGRMATRIX} <= set(keys):
            raise UnfoldError(
                f"was corrected with LIDAR, so it needs {_EXCESS} and {_MIGRMATRIX}: any other "
                "objects would mix corrected and uncorrected energies. Run flute again."
            )
        excess = _grid(file, _EXCESS, "excess")
        if excess.variances is None:
            raise no_errors(excess)
        time = _within(_grid(file, _TIME, "time"), excess)
        if _MIGRMATRIX in keys:
            migration = _grid(file, _MIGRMATRIX, "migration")
            area = coarse = _area_beside(file, migration)
        else:
            migration = _grid(file, _MIGRATION, "migration")
            area = _grid(file, _AREA, "fine area")
            has_coarse = f"{_AREA}/fHistColCoarse" in dict(histograms_in(file[_AREA], _AREA))
            coarse = _grid(file, _AREA, "coarse area") if has_coarse else migration
        counts = {"excess": excess}
        if _BACKGROUND in keys:
            counts = _as_counts(excess, _grid(file, _BACKGROUND, "background")) or counts
        response = {"migration": migration, "area": area}
        made = build(counts | response, time, None, _migration_is(migration))
    used = [excess, *([counts["background"]] if "background" in counts else []), migration, area]
    notes = [
        f"Read from {', '.join(grid.name for grid in used)} and {time.name}. This layout has not "
        "been checked against a collaboration file: compare the counts and the time with flute's.",
        "flute's own flux points and light curve are not used, and so neither is its "
        "fluxCorrectionFactor.",
    ]
    if has_lidar:
        notes.append("The LIDAR correction is in the response; the energies are uncorrected.")
    if _MIGRMATRIX in keys and np.diff(np.log10(made.true_edges)).max() < _WIDEST_TRUE_BIN:
        notes.append(
            "flute averaged the response in each true bin with its AssumedSpectrum. If the result "
            "is much steeper or harder than that, run flute again with the fitted spectrum."
        )
        kept = (each for each in made.warnings if code_of(each) is not Code.WIDE_TRUE_BINS)
        made = replace(made, warnings=tuple(kept))
    made = replace(noted(made, *notes), name=path.stem, instrument="MAGIC")
    return sourced(made, path, coarse_edges=tuple(coarse.edges["true"].tolist()))


def _candidates(file: Any, name: str, content: str) -> list[Grid]:
    """Read the histogram of that name, or the members of that object that fit best."""
    key = content.split()[-1]
    inside = dict(histograms_in(find(file, name), name))
    paths = [name] if name in inside else []
    for axes, pattern in _MEMBERS.get(content, ()):
        paths = paths or [
            path
            for path, each in inside.items()
            if len(each.axes) == axes
            and re.search(pattern, path.rpartition("/")[2], re.I)
            and each.values().any()
            and ((key, axes) != ("time", 2) or _has_azimuth(each))
        ]
    return [
        read_grid(inside[path], path, key, layout=_LAYOUTS[key].get(len(inside[path].axes), ()))
        for path in paths
    ]


def _has_azimuth(histogram: Any) -> bool:
    is_titled = "azimuth" in map(role_in, titles(histogram))
    return is_titled or np.ptp(histogram.axes[0].edges()) >= _FULL_CIRCLE


def _grid(file: Any, name: str, content: str, found: list[Grid] | None = None) -> Grid:
    found = _candidates(file, name, content) if found is None else found
    if len(found) != 1:
        inside = ", ".join(path for path, _ in histograms_in(file[name], name))
        raise UnfoldError(
            f"cannot tell which histogram of {name} holds the {content}: {inside or 'none'}. Name "
            "it in a card with format = 'histograms'; 'magic-unfold inspect' lists them."
        )
    return found[0]


def _area_beside(file: Any, migration: Grid) -> Grid:
    """Return the area that flute averaged as it did ``migrmatrix``, in the same true bins."""
    found = _candidates(file, _AREA, "coarse area")
    alike = [each for each in found if same_edges(each.edges["true"], migration.edges["true"])]
    return _grid(file, _AREA, "coarse area", alike)


def _within(time: Grid, excess: Grid) -> Grid:
    """End the time's fine zenith bins where flute cut the events, which may be inside one."""
    if "zenith" not in excess.edges:
        return time
    own = time.edges["zenith"]
    edges = own.clip(*excess.edges["zenith"][[0, -1]])
    kept = np.diff(edges) > 0
    if (stray := ~kept & (time.summed_over("azimuth").values != 0)).any():
        raise UnfoldError(
            f"{time.name} has time at zenith {spans(own, stray, 'degrees')}, outside the axis of "
            f"{excess.name}. Check that they belong together."
        )
    return Grid(time.name, time.edges | {"zenith": np.unique(edges)}, time.values[kept])


def _migration_is(migration: Grid) -> str:
    """Tell probabilities from MC events, which may have any weights."""
    sums = migration.values.sum(axis=0)
    is_normalised = sums.any() and np.median(sums[sums != 0]) > _LEAST_TYPICAL_SUM
    return "probabilities" if is_normalised and sums.max() < 1 + SUM_TOLERANCE else "counts"


def _as_counts(excess: Grid, background: Grid) -> dict[str, Grid] | None:
    """Return ON and the background, if they give back whole numbers and the excess's errors."""
    excess = excess.over_energy()
    if background.variances is None or not (background.values.any() and background.variances.any()):
        return None
    if not same_edges(excess.edges["est"], background.edges["est"]):
        return None
    on = excess.values + background.values
    assert excess.variances is not None
    consistent = np.allclose(on + background.variances, excess.variances, *_SAME_VARIANCE)
    if not (consistent and is_whole(on) and on.round().min() >= 0):
        return None
    return {
        "on": replace(excess, values=np.abs(on.round()), variances=None),
        "background": background,
    }
