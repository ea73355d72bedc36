"""ROOT histograms that a card names.

Paths reach into directories, lists and the members of an object. The area may have an azimuth axis,
if the time has the same one to weight it with. Measured binnings may differ if one's edges are
among the other's. ON and OFF must be events as they were counted: a histogram that was weighted
is refused, and so is one with a bin that has stopped counting, as a TH1S does at 32767 and a TH1F
at 2²⁴. A measured bin is left out, with a warning, if over 2% of its MC events lie in the flow
bins of the true axis or beyond the ends of the area.
"""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from magic_unfold.core import titles, units
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.files import resolve
from magic_unfold.observation.observation import Observation, sourced
from magic_unfold.readers.binned.assemble import build
from magic_unfold.readers.binned.grid import Grid
from magic_unfold.readers.binned.root_objects import find, to_grid
from magic_unfold.readers.mars_classes import open_with_classes
from magic_unfold.settings import kinds
from magic_unfold.settings.declaration import About, Declared
from magic_unfold.settings.section import Section

# By key: the axes that it must have, and the kind of unit of its contents.
CONTENTS: dict[str, tuple[tuple[str, ...], units.Units]] = {
    **dict.fromkeys(("on", "off", "background", "excess"), (("est",), units.COUNTS)),
    "exposure": (("est", "true"), units.EXPOSURE),
    "migration": (("est", "true"), units.NUMBER),
    "area": (("true",), units.AREA),
    "time": (("zenith",), units.TIME),
}

_File = Annotated[str | None, About(kinds.TEXT, "the ROOT file")]
_Unit = Annotated[str | None, About(kinds.TEXT, "the unit, for a file that does not state it")]


class ResponseKeys(Declared, frozen=True, kw_only=True):
    """The keys that histograms and text tables share."""

    alpha: Annotated[Any, About(kinds.OBJECT, "the exposure of ON over that of OFF")] = None
    migration_is: Annotated[str | None, About(kinds.TEXT, "what the migration holds")] = None
    energy_unit: _Unit = None


class _Entry(Declared, frozen=True, kw_only=True):
    """One histogram, where its path alone does not say enough."""

    path: Annotated[str | None, About(kinds.TEXT, "of the histogram in its file")] = None
    file: _File = None
    axes: Annotated[Any, About(kinds.NAMES, "what each axis is")] = None
    unit: _Unit = None
    energy_unit: _Unit = None
    zenith_unit: _Unit = None


_Histogram = Annotated[Any, About(kinds.OBJECT, "a histogram's path, or a table", table=_Entry)]


class HistogramKeys(ResponseKeys, frozen=True, kw_only=True):
    """The keys of an observation of ROOT histograms."""

    file: _File = None
    on: _Histogram = None
    off: _Histogram = None
    background: _Histogram = None
    excess: _Histogram = None
    exposure: _Histogram = None
    migration: _Histogram = None
    area: _Histogram = None
    time: Annotated[
        Any, About(kinds.OBJECT, "the effective time, or its histogram", unit="s", table=_Entry)
    ] = None
    zenith_unit: _Unit = None


def response_keys(section: Section) -> list[str]:
    """Return which keys give the response, refusing a mix."""
    if section.exactly_one("exposure", "migration") == "exposure":
        section.refuse("beside an exposure", "area", "migration_is")
        return ["exposure"]
    return ["migration", "area"]


def read_grid(found: Any, name: str, key: str, unit: str | None = None, **options: Any) -> Grid:
    """Read a histogram as one of `CONTENTS`, in our units."""
    axes, kind = CONTENTS[key]
    grid = to_grid(found, name, axes, **options)
    with blame(name):
        factor = titles.contents_factor(found, kind, unit)
    if key in ("on", "off") and grid.variances is None:
        # Scale(x, "nosw2") keeps no errors, but shows in the sums of weights that ROOT keeps.
        total, squares = (float(found.member(each)) for each in ("fTsumw", "fTsumw2"))
        if total > 0 and squares > 0:
            grid = replace(grid, variances=grid.values * squares / total)
    return grid.scaled(factor)


def stated_content(histogram: Any) -> str | None:
    """Return the key that the unit in a histogram's titles shows it to be, if it does."""
    for key in ("exposure", "area", "time"):
        with suppress(UnfoldError):
            if titles.title_factor(*titles.own_titles(histogram), CONTENTS[key][1]):
                return key
    return None


def read_histograms(section: Section) -> Observation:
    """Read the observation that a card's table describes."""
    if section.exactly_one("on", "excess") == "excess":
        section.refuse("beside an excess", "off", "background", "alpha")
        keys = ["excess"]
    else:
        keys = ["on", section.exactly_one("off", "background")]
    alpha = section["alpha"] if "off" in keys else section.optional("alpha")
    grids: dict[str, Grid] = {}
    with ExitStack() as stack:
        files: dict[Path, Any] = {}

        def read(key: str) -> Grid | float:
            given = section[key]
            values = given if isinstance(given, Mapping) else {"path": given}
            entry = section.inner(key, values)
            path = resolve(entry.optional("file") or section["file"], section.folder)
            if path not in files:
                files[path] = stack.enter_context(open_with_classes(path))
            found = find(files[path], entry["path"])
            if key == "time" and not titles.is_histogram(found) and found.has_member("fVal"):
                return float(found.member("fVal")) * units.factor(
                    entry.optional("unit") or "s", units.TIME
                )
            options = {
                name: (entry if name in entry else section).optional(name)
                for name in ("energy_unit", "zenith_unit")
            }
            return read_grid(
                found,
                entry["path"],
                key,
                entry.optional("unit"),
                axes=entry.optional("axes"),
                est_edges=grids[keys[0]].edges["est"] if grids else None,
                **options,
            )

        for key in [*keys, *response_keys(section)]:
            grid = read(key)
            assert isinstance(grid, Grid)
            grids[key] = grid
        time = section.optional("time")
        if isinstance(time, Mapping) or (isinstance(time, str) and not time[:1].isdigit()):
            time = read("time")
        elif time is not None:
            time = units.scalar(time, units.TIME, "time")
    with blame(next(iter(files))):
        if "excess" in grids and grids["excess"].variances is None:
            raise no_errors(grids["excess"])
        made = build(grids, time, alpha, section.optional("migration_is"))
    return sourced(made, *files)


def no_errors(excess: Grid) -> UnfoldError:
    """Return the error for an excess that was filled without Sumw2."""
    return UnfoldError(
        f"{excess.name} has no errors (Sumw2), and the root of an excess is not its error. Store "
        "them, or give ON and OFF counts."
    )
