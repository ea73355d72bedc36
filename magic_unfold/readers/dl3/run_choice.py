"""Choosing DL3 runs by their numbers and zenith angles, before any event is read.

What an index says of a run is believed, so that the files of other runs are never opened.
"""

from collections.abc import Sequence

from magic_unfold.core.errors import UnfoldError, first_few
from magic_unfold.core.io.fits_tables import Header
from magic_unfold.observation.run import OutOfTimeError
from magic_unfold.readers.dl3.event_list import stated_zenith
from magic_unfold.readers.dl3.store import RunFiles, find_runs, is_text, role
from magic_unfold.readers.dl3.tables import read_headers
from magic_unfold.readers.event_keys import require_numbers
from magic_unfold.settings.section import Section


def run_numbers_in(section: Section) -> set[int | None]:
    """Return the numbers of the runs that the files of a card's observation stand for."""
    paths = [path for path in section.files("files") if not is_text(path)]
    return set(map(_number, find_runs(paths))) if paths else set()


def chosen_runs(
    runs: Sequence[RunFiles],
    numbers: Sequence[int] | None,
    zenith_range: tuple[float, float] | None,
) -> Sequence[RunFiles]:
    """Return the runs that have one of the `numbers`, and a zenith angle inside a range in degrees.

    The range includes its lower end and not its upper, so that adjoining ranges share no run.
    """
    if numbers is not None:
        own_numbers, wanted = [_number(run) for run in runs], set(numbers)
        require_numbers(numbers, own_numbers)
        runs = [run for run, own in zip(runs, own_numbers, strict=True) if own in wanted]
    if zenith_range is None:
        return runs
    low, high = zenith_range
    angles = _zenith_angles(runs)
    pairs = zip(runs, angles, strict=True)
    # A damaged run has no angle. It stays, to be refused or skipped as any other.
    inside = [run for run, angle in pairs if angle is None or low <= angle < high]
    if not inside:
        known = [angle for angle in angles if angle is not None]
        raise OutOfTimeError(
            f"no DL3 run has a zenith angle in zenith_range, {low:g} to {min(high, 90):g} degrees. "
            f"Theirs are from {min(known):.1f} to {max(known):.1f}."
        )
    return inside


def _events_header(run: RunFiles) -> Header | None:
    """Return the header of a run's events, or None if its file is damaged."""
    try:
        return next((each for each in read_headers(run.path) if role(each) == "events"), None)
    except UnfoldError:
        return None


def _number(run: RunFiles) -> int | None:
    """Return the OBS_ID, if the run has one that is a whole number."""
    text = run.number
    if not text and (header := _events_header(run)) is not None:
        text = header.text("OBS_ID")
    digits = text.strip().removesuffix(".0")
    return int(digits) if digits.isdecimal() else None


def _zenith_angles(runs: Sequence[RunFiles]) -> list[float | None]:
    """Return the mean zenith angle of each run's pointing in degrees, or None if it is damaged."""
    angles, unstated = [], []
    for run in runs:
        angle = stated_zenith(Header({}), run.listed)
        if angle is None and (header := _events_header(run)) is not None:
            angle = stated_zenith(header, {})
            if angle is None:
                unstated.append(run.path.name)
        angles.append(angle)
    if unstated:
        raise UnfoldError(
            f"zenith_range needs each run's ALT_PNT or ZEN_PNT, and there is none in "
            f"{first_few(unstated, 3)}. Add it to the header of EVENTS, or choose by run_numbers."
        )
    return angles
