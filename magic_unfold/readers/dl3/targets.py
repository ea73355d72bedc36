"""The sources that the runs of an archive were aimed at, according to their headers."""

from collections.abc import Sequence
from dataclasses import dataclass

from magic_unfold.core.errors import UnfoldError, first_few, unknown
from magic_unfold.core.io.fits_tables import Header
from magic_unfold.core.positions import Position
from magic_unfold.readers.aims import Aim, by_position, letters
from magic_unfold.readers.dl3.event_list import stated_position
from magic_unfold.readers.dl3.field import ra_and_dec
from magic_unfold.readers.dl3.store import RunFiles, role
from magic_unfold.readers.dl3.tables import read_headers

_MOST_TARGETS = 12  # in one message


@dataclass
class Target:
    """A position, or None if the headers give none, with its runs and their names for it."""

    position: Position | None
    runs: list[RunFiles]
    names: list[str]

    def __str__(self) -> str:
        if self.position is None:
            return "No source is stated"
        return f"{next(filter(None, self.names), 'A source')} at {ra_and_dec(self.position)}"


def aim_of_run(run: RunFiles) -> Aim:
    """Return what a run's header says, or else its index."""
    try:
        header = next((x for x in read_headers(run.path) if role(x) == "events"), Header({}))
        position, pointing = (stated_position(header, run.listed, x) for x in ("OBJ", "PNT"))
        return Aim(run, run.path, position, header.text("OBJECT"), pointing)
    except UnfoldError as error:
        position, pointing = (stated_position(Header({}), run.listed, x) for x in ("OBJ", "PNT"))
        return Aim(run, run.path, position, "", pointing, str(error))


def find_targets(runs: Sequence[RunFiles]) -> list[Target]:
    """Sort runs by their source, with the one that has the most first. Only headers are read."""
    # A damaged run is refused or skipped when it is reduced.
    aims = [aim for aim in map(aim_of_run, runs) if not aim.damage]
    groups = [*by_position(aims).items(), (None, [aim for aim in aims if aim.position is None])]
    targets = [Target(at, [x.run for x in own], [x.name for x in own]) for at, own in groups if own]
    return sorted(targets, key=lambda each: (each.position is None, -len(each.runs)))


def require_one_target(runs: Sequence[RunFiles]) -> None:
    """Raise if the runs are of several sources."""
    targets = [each for each in find_targets(runs) if each.position]
    if len(targets) > 1:
        raise UnfoldError(
            f"the runs are of several sources: {_listed(targets)}. Say which you want, by its name "
            "or its RA and Dec, with --source or with source in a card."
        )


def named_target(name: str, runs: Sequence[RunFiles]) -> tuple[Position, str]:
    """Return the position and the spelling that the headers have for a name, whatever its case."""
    targets = [each for each in find_targets(runs) if each.position]
    found = [each for each in targets if letters(name) in map(letters, each.names)]
    if len(found) > 1:
        raise UnfoldError(
            f"source {name!r} has several positions in the headers: {_listed(found)}. Give RA and "
            "Dec instead."
        )
    if not found or found[0].position is None:
        known = unknown("source", name, (x for each in targets for x in each.names if x))
        raise UnfoldError(f"{known} Only the names in the headers are known: else give RA and Dec.")
    return found[0].position, next(x for x in found[0].names if letters(x) == letters(name))


def _listed(targets: Sequence[Target]) -> str:
    return first_few([f"{each} ({each.runs[0].path.name})" for each in targets], _MOST_TARGETS)
