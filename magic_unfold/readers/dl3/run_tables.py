"""Picking one run's tables out of its own file, those an index names, or loose response files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.readers.dl3.store import RESPONSES, RunFiles, role

Read: TypeAlias = Callable[[Path], list[FitsTable]]


@dataclass(frozen=True)
class ResponseTables:
    """A run's response tables of each kind, and the loose files that they were taken from."""

    by_role: dict[str, list[FitsTable]]
    loose: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()


def event_tables(run: RunFiles, read: Read) -> tuple[FitsTable, FitsTable | None]:
    """Return a run's EVENTS, and its GTI if it has one."""
    events, gti = (_linked(run, kind, read, run.path) for kind in ("events", "gti"))
    if len(events) != 1 or len(gti) > 1:
        raise UnfoldError(
            f"has {len(events)} EVENTS and {len(gti)} GTI tables, where a DL3 run has one of each. "
            "Give event lists, or name each run's tables in hdu-index.fits.gz."
        )
    return events[0], gti[0] if gti else None


def response_tables(run: RunFiles, number: str, read: Read) -> ResponseTables:
    """Return the response of the run whose OBS_ID is `number`."""
    beside = run.links["aeff"][0] if "aeff" in run.links else run.path
    tables = {kind: _linked(run, kind, read, beside) for kind in RESPONSES}
    if tables["aeff"] or not run.loose:
        return ResponseTables(tables)
    paths, warnings = run.loose.get(number) or run.loose.get("") or [], []
    if not paths and len(run.loose) == 1:
        ((other, paths),) = run.loose.items()
        warnings.append(
            f"The response in {paths[0].name} was made for run {other}, and is used for lack of "
            "another. The flux is right only if zenith angle and conditions were the same."
        )
    offered = [table for path in paths for table in read(path)]
    for kind in RESPONSES:
        tables[kind] = tables[kind] or [table for table in offered if role(table.header) == kind]
    return ResponseTables(tables, tuple(paths), tuple(warnings))


def _linked(run: RunFiles, kind: str, read: Read, otherwise: Path) -> list[FitsTable]:
    """Return the tables of a kind where the index says, or else in the file `otherwise`."""
    path, name = run.links.get(kind, (otherwise, ""))
    found = [table for table in read(path) if role(table.header) == kind]
    if not found and kind in run.links and kind in ("aeff", "edisp"):
        raise UnfoldError(f"the index names {name} in {path}, which has no such table. Correct it.")
    return [table for table in found if table.name == name] or found
