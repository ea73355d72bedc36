"""What is kept of the events' directions, beside the theta² histogram. It adds up over runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.positions import Position

# Degrees. A pixel is about the width of a PSF, and the map holds the OFF regions of a usual wobble
# offset. Each run keeps two such maps, in single precision: 13 kB.
PIXEL = 0.06
MAP_AXIS = PIXEL * np.arange(-20, 21)  # the pixels' centres
PIXELS = MAP_AXIS + 1j * MAP_AXIS[:, None]  # [north, east]
# Degrees. They are close where a cut may lie, and end where the theta² histogram does.
PSF_RADII = np.concatenate([np.arange(0, 0.2, 0.01), np.linspace(0.2, 0.45, 6)])
_SAME_SKY = 0.1  # degrees, about the radius of a region


@dataclass(frozen=True, eq=False)
class OffRegions:
    """The events of each OFF region, beside those of all OFF regions of the same runs.

    Attributes
    ----------
    places : ndarray
        [region, 3]: degrees east and north of the source, and the angle in degrees, up to 180, by
        which the source is turned about the pointing to get there.
    counts, expected, totals : ndarray
        [region, estimated]: its events, its even share of the totals, and the totals.
    """

    places: Array
    counts: Array
    expected: Array
    totals: Array

    @classmethod
    def merged(cls, places: Array, counts: Array) -> "OffRegions":
        """Add up the regions at one place. `counts` is [region, the three arrays, estimated]."""
        distinct, into = np.unique(places, axis=0, return_inverse=True)
        sums = np.zeros((len(distinct), *counts.shape[1:]))
        np.add.at(sums, into.ravel(), counts)
        return cls(distinct, *sums.transpose(1, 0, 2))

    @property
    def centres(self) -> Array:
        """Degrees from the source, as complex numbers."""
        return self.places[:, 0] + 1j * self.places[:, 1]

    def neighbours(self, chosen: Array) -> tuple[Array, Array]:
        """Group the regions marked as `chosen` that see the same sky.

        Returns the number of the first region of each group, and the group of each chosen region.
        """
        cells = np.round(self.centres[chosen] / _SAME_SKY)
        _, first, into = np.unique(cells, return_index=True, return_inverse=True)
        return np.flatnonzero(chosen)[first], into


@dataclass(frozen=True, eq=False)
class Sky:
    """The events about a source.

    Attributes
    ----------
    counts, background : ndarray
        The map on `PIXELS`, of all energies that were usable when the events were read.
    alpha : float
        The variance of the map's background, over the background.
    regions : OffRegions or None
        None unless the background is from OFF regions in the same runs.
    counted : ndarray
        The share of each ring between `PSF_RADII` that the theta² histogram counts. The rest is
        nearer to an OFF position.
    clear : float
        Degrees from the source to the nearest circle that the user excluded beside it.
    centre : (float, float) or None
        The source's RA and Dec in degrees, if known.
    is_from_camera : bool
        Whether the files gave directions in the camera, and not on the sky. The remedies differ.
    is_north_up : bool
        If not, the camera's x and y stand for east and north.
    is_extended : bool
        Whether all flux in the ON region is measured, so that no point source is assumed.
    psf, psf_in_cut : ndarray or None
        The events of a typical point source within `PSF_RADII`, as [estimated, radius], and within
        the cut. Their common scale is arbitrary.
    """

    counts: Array
    background: Array
    alpha: float
    regions: OffRegions | None
    counted: Array
    clear: float = 180.0
    centre: Position | None = None
    is_from_camera: bool = False
    is_north_up: bool = True
    is_extended: bool = False
    psf: Array | None = None
    psf_in_cut: Array | None = None

    def __add__(self, other: "Sky") -> "Sky":
        """Add more events in the same measured bins."""
        return add_sky([self, other], [None, None])

    def in_bins(self, kept: slice) -> "Sky":
        """Return a record that has no PSF yet in some of its measured bins."""
        if (own := self.regions) is None:
            return self
        arrays = (each[:, kept].copy() for each in (own.counts, own.expected, own.totals))
        return replace(self, regions=OffRegions(own.places, *arrays))


def add_sky(records: Sequence[Sky], rows: Sequence[Array | None]) -> Sky:
    """Add the records of several runs. `rows` are as in `add_histograms`; None keeps the bins."""
    places, counts, psfs = [], [], []
    for each, into in zip(records, rows, strict=True):
        if (own := each.regions) is not None:
            arrays = np.stack([own.counts, own.expected, own.totals], axis=1)
            places.append(own.places)
            counts.append(arrays if into is None else arrays @ into.T)
        if each.psf is not None and each.psf_in_cut is not None:
            both = np.column_stack([each.psf, each.psf_in_cut])
            psfs.append(both if into is None else into @ both)
    psf = np.sum(psfs, axis=0) if len(psfs) == len(records) else None
    regions = OffRegions.merged(np.concatenate(places), np.concatenate(counts)) if places else None
    return Sky(
        counts=sum((each.counts for each in records), np.zeros(PIXELS.shape)),
        background=sum((each.background for each in records), np.zeros(PIXELS.shape)),
        alpha=max(each.alpha for each in records),
        regions=regions,
        counted=np.max([each.counted for each in records], axis=0),
        clear=min(each.clear for each in records),
        centre=records[0].centre,
        is_from_camera=all(each.is_from_camera for each in records),
        is_north_up=all(each.is_north_up for each in records),
        is_extended=any(each.is_extended for each in records),
        psf=None if psf is None else psf[:, :-1],
        psf_in_cut=None if psf is None else psf[:, -1],
    )
