"""The options of reading, and the keys of an ``[[observation]]`` that hold for any format."""

from collections.abc import Mapping
from typing import Annotated, Any

from magic_unfold.settings import kinds
from magic_unfold.settings.declaration import About, Declared, declared

Stack = Annotated[
    bool,
    About(kinds.SWITCH, "add observations up instead of fitting them jointly", group="reading"),
]
SkipBadFiles = Annotated[
    bool,
    About(kinds.SWITCH, "leave out unreadable, empty or repeated event files", group="reading"),
]
Files = Annotated[Any, About(kinds.NAMES, "files, patterns, folders or @list.txt")]
Name = Annotated[str, About(kinds.TEXT, "of the observation, as on plots", group="reading")]
TimeRange = Annotated[
    Any,  # once checked, an array [interval, (start, stop)] in MJD
    About(
        kinds.TIME_RANGE,
        "use only this time: MJD or ISO dates in UTC, or none for an open end; repeat for more",
        group="reading",
    ),
]

_EVENTS = "selecting events"


def _key(kind: kinds.Kind, text: str, **more: Any) -> About:
    """Describe an option of `read` that overrides the key of its name in any format with that."""
    return About(kind, text, group=_EVENTS, **more)


class ObservationKeys(Declared, frozen=True, kw_only=True):
    """The keys of an ``[[observation]]`` beside its format's own."""

    name: Name = ""
    instrument: Annotated[str, About(kinds.TEXT, "that took its runs (default: the files')")] = ""
    time_range: TimeRange = None
    nuisance: Annotated[
        Mapping[str, float],
        About(kinds.by_name("{'energy_scale': 0.15}"), "nuisance parameters of its runs alone"),
    ] = {}
    est_range: Annotated[
        Any, About(kinds.ENERGY_RANGE, "use only its measured bins inside this range", unit="GeV")
    ] = None


class FileKeys(Declared, frozen=True, kw_only=True):
    """The keys of a format whose files need no more said."""

    files: Files = None


class ReadOptions(Declared, frozen=True, kw_only=True):
    """The arguments of `read`, which hold for all its inputs."""

    name: Name = ""
    source: Annotated[
        Any,
        _key(kinds.SOURCE, "in degrees or sexagesimal, or a name in DL3 headers (default: theirs)"),
    ] = None
    theta2: Annotated[
        Any, _key(kinds.THETA2, "the cut on a point source", unit="deg2", displaces=("radius",))
    ] = None
    radius: Annotated[
        Any,
        _key(kinds.CUT, "measure all flux inside this circle", unit="deg", displaces=("theta2",)),
    ] = None
    off_positions: Annotated[
        Any,
        _key(
            kinds.NUMBER_OR_NAME,
            "the number of OFF regions, or all that fit (default: 3, and all with a radius)",
            metavar="N",
            displaces=("off_phase",),
        ),
    ] = None
    exclude: Annotated[
        Any, _key(kinds.CIRCLES, "keep OFF regions out of this circle; repeat for more", unit="deg")
    ] = None
    phase: Annotated[
        Any, _key(kinds.PHASES, "use only these phases of a pulsar; repeat for more")
    ] = None
    off_phase: Annotated[
        Any,
        _key(
            kinds.PHASES,
            "take the background from the ON region at these phases",
            displaces=("off_positions", "off_from", "exclude"),
        ),
    ] = None
    run_numbers: Annotated[
        Any, _key(kinds.RUN_NUMBERS, "use only the DL3 or melibea runs with these numbers")
    ] = None
    zenith_range: Annotated[
        Any,
        _key(
            kinds.ZENITH_RANGE,
            "use only these zenith angles; a DL3 run goes whole, by its mean",
            unit="deg",
        ),
    ] = None
    time_range: TimeRange = None
    stack: Stack = False
    skip_bad_files: SkipBadFiles = False
    workers: Annotated[
        int | None,
        About(
            kinds.COUNT, "processes (default: one for each core)", group="reading", recorded=False
        ),
    ] = None
    scheduler: Annotated[
        Any,
        About(
            kinds.OBJECT,
            "read events on this Dask cluster",
            "ADDRESS",
            group="reading",
            recorded=False,
        ),
    ] = None
    chunk_size: Annotated[
        int | None, About(kinds.COUNT, "events read at a time", group="reading", recorded=False)
    ] = None
    progress: Annotated[
        bool | None,
        About(
            kinds.SWITCH,
            "show a progress bar (default: in a terminal)",
            group="reading",
            recorded=False,
        ),
    ] = None

    def format_keys(self) -> dict[str, Any]:
        """Return those of the given options that override a key of a format."""
        about = declared(ReadOptions)
        return {name: x for name, x in self.given().items() if about[name].group == _EVENTS}
