"""Where a position on the sky lies in MAGIC's camera, and where each data file points.

The convention is that of MARS's published source, and has not been seen in a real file. So it is
trusted only for files in which it gives the stored place of their header's own source.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.positions import Position
from magic_unfold.readers.events.selection import require_events
from magic_unfold.readers.trees.reader import Chunk, Quantity, Tree
from magic_unfold.readers.trees.scan import Piece, Scanner
from magic_unfold.readers.trees.tally import Tally
from magic_unfold.sky.geometry import offsets

SAME_POINTING = 0.05  # degrees; a lopsided background changes by a per cent over as much
_LATITUDE, _LONGITUDE = np.radians(28.7618), -17.8907
_J2000, _SIDEREAL_AT_J2000, _SIDEREAL_A_DAY = 51_544.5, 280.46061837, 360.98564736629
_SAMPLES = 200  # events of a file that are looked at
_NEARLY_ALL = 0.95  # of them; a few events have no drive report


def on_sky(positions: Sequence[Position], centre: Position) -> Array:
    """Return positions as degrees east of a centre, plus i × degrees north."""
    ra, dec = np.reshape(positions, (-1, 2)).T
    return offsets(ra, dec, centre)


def _local(ra: Array | float, dec: Array | float, mjd: Array) -> tuple[Array, Array]:
    """Return the zenith angle and azimuth in radians. As in MARS, there is no precession.

    With the latitude φ, the declination δ and the hour angle h,
    cos z = sin φ sin δ + cos φ cos δ cos h.
    """
    hour = np.radians(_SIDEREAL_AT_J2000 + _SIDEREAL_A_DAY * (mjd - _J2000) + _LONGITUDE - ra)
    sin, cos = np.sin(np.radians(dec)), np.cos(np.radians(dec))
    up = np.sin(_LATITUDE) * sin + np.cos(_LATITUDE) * cos * np.cos(hour)
    north = np.cos(_LATITUDE) * sin - np.sin(_LATITUDE) * cos * np.cos(hour)
    return np.arccos(up.clip(-1, 1)), np.arctan2(-cos * np.sin(hour), north)


def in_camera(source: Position, ra: Array | float, dec: Array | float, mjd: Array) -> Array:
    """Return the source's place x + iy in degrees, for a pointing in degrees and a time in MJD.

    With the zenith angles z of the source and z₀ of the pointing, and Δ between their azimuths,
    x = −sin z sin Δ / D and y = (cos z₀ sin z cos Δ − sin z₀ cos z) / D in radians, where D is the
    cosine of the angle between the two.
    """
    (z, azimuth), (z0, azimuth0) = _local(*source, mjd), _local(ra, dec, mjd)
    along, across = np.sin(z) * np.cos(azimuth - azimuth0), np.sin(z) * np.sin(azimuth - azimuth0)
    depth = np.cos(z0) * np.cos(z) + np.sin(z0) * along
    return (-across + 1j * (np.cos(z0) * along - np.sin(z0) * np.cos(z))) / depth * (180 / np.pi)


@dataclass(frozen=True, eq=False)
class Tracking:
    """The parts that add up to an event's pointing in degrees, and to its MJD."""

    ra: tuple[Quantity, ...]
    dec: tuple[Quantity, ...]
    time: tuple[Quantity, ...]

    def needed(self) -> list[Quantity]:
        """Return what must be read."""
        return [*self.ra, *self.dec, *self.time]

    def values(self, chunk: Chunk, which: Array | slice) -> list[Array]:
        """Return RA, Dec and MJD of some events."""
        parts = self.ra, self.dec, self.time
        return [np.sum([chunk[each][which] for each in own], axis=0) for own in parts]


@dataclass(frozen=True, eq=False)
class MovedSource:
    """A source at another position than the one that melibea was given."""

    position: Position
    tracking: Tracking

    def needed(self) -> list[Quantity]:
        """Return what must be read."""
        return self.tracking.needed()

    def place(self, chunk: Chunk, which: Array) -> Array:
        """Return its place x + iy in degrees, for some events."""
        return in_camera(self.position, *self.tracking.values(chunk, which))


@dataclass(frozen=True)
class FilePointing:
    """What a data file says of the sky. `pointing` is None if it has several.

    `misses` are the degrees by which each way of tracking misses the stored place of `source`.
    """

    source: Position
    pointing: Position | None
    misses: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Survey:
    """Samples the events of data files, before they are counted.

    All its quantities but the time and the `stored` place are optional. The first of `trackings`
    gives the pointing.
    """

    trees: Mapping[str, str]
    trackings: tuple[Tracking, ...]
    stored: tuple[Quantity, Quantity]
    header: tuple[Quantity, Quantity]

    def __call__(self, file: Any, piece: Piece) -> Tally:
        """Sample one piece."""
        source = header_source(file, self.trees["headers"], self.header)
        needed = [*self.stored, *(each for way in self.trackings for each in way.needed())]
        tree = require_events(Tree(file, self.trees["events"], needed))
        ways = [way for way in self.trackings if set(way.needed()) <= tree.formulas.keys()]
        if source is None or not ways:
            return {}
        step, samples = slice(None, None, max(tree.entries // _SAMPLES, 1)), []
        for chunk in piece.chunks(tree):
            stored = chunk[self.stored[0]][step] + 1j * chunk[self.stored[1]][step]
            values = [way.values(chunk, step) for way in ways]
            with np.errstate(invalid="ignore"):
                misses = [np.abs(in_camera(source, *each) - stored) for each in values]
            samples.append(np.array([*values[0][:2], *misses]))
        return {"source": (source,), "samples": tuple(samples)}

    def of(self, scanner: Scanner, paths: Sequence[Path]) -> dict[Path, FilePointing | None]:
        """Return what each good file says, or None if it lacks its source or its pointing."""
        scanned = scanner.scan(paths, self, "pointings")
        return {path: _file_pointing(tally) if tally else None for path, tally in scanned}


def header_source(file: Any, name: str, header: tuple[Quantity, Quantity]) -> Position | None:
    """Return the source that a file's run headers name, if they do."""
    if name not in file:
        return None
    tree = Tree(file, name, header)
    if tree.entries == 0 or len(tree.formulas) < len(header):
        return None
    chunk = next(tree.chunks(1))
    return float(chunk[header[0]][0]), float(chunk[header[1]][0])


def _file_pointing(tally: Tally) -> FilePointing:
    """Take the middle one of a file's sampled pointings, if nearly all agree with it."""
    ra, dec, *misses = np.nan_to_num(np.hstack(tally["samples"]), nan=90.0)
    middle = np.lexsort((ra, dec))[len(ra) // 2]
    pointing = float(ra[middle]), float(dec[middle])
    is_one = np.quantile(np.abs(offsets(ra, dec, pointing)), _NEARLY_ALL) < SAME_POINTING
    worst = np.quantile(misses, _NEARLY_ALL, axis=1)
    return FilePointing(tally["source"][0], pointing if is_one else None, tuple(worst.tolist()))


def doubt(
    files: Mapping[Path, FilePointing | None], tolerance: float, way: int | None = None
) -> str:
    """Say why places in the camera cannot be trusted to `tolerance` degrees, or else nothing.

    Each file may use any way of tracking, unless the number of one `way` is given.
    """
    for path, each in files.items():
        if each is None:
            return (
                f"{path.name} does not state its pointing and its source (the branches "
                "pointing_ra, pointing_dec, source_ra and source_dec)"
            )
        misses = each.misses if way is None else each.misses[way : way + 1]
        if (miss := min(misses, default=np.inf)) > tolerance:
            return (
                f"in {path.name} the header's source and the pointing give a place in the camera "
                f"that is {miss:.3f} degrees from the stored one"
            )
    return ""
