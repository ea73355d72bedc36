"""The background from wobble partners: the source's place in the camera, under other pointings.

For pointing i, OFF_i counts the events of its partners at the place where the source would be
under pointing i. Its background is alpha_i OFF_i, with alpha_i = N_i / Σ_partners N_j in each
measured bin. N counts the events in rings about the source's places under all pointings, less
those near any of these places. So every pointing has the same region, and the source is in none.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array, divide, filled_groups
from magic_unfold.core.positions import Position
from magic_unfold.core.times import SECONDS_PER_DAY
from magic_unfold.observation.sky_record import PSF_RADII
from magic_unfold.observation.time_bins import elapsed
from magic_unfold.readers.events.data import Stretch
from magic_unfold.readers.events.pointing import SAME_POINTING, in_camera, on_sky
from magic_unfold.readers.events.regions import OFF_STEP, ON_STEP, InCamera, count_theta2
from magic_unfold.readers.events.selection import Selection
from magic_unfold.readers.events.time.timeline import EventList
from magic_unfold.readers.trees.tally import Tally

NORMALISATION = (0.15, 0.5)  # deg²; this holds about twenty times the background of the ON region
_LEAST_APART = 0.35  # degrees between partners, as in flute
# The ring starts no nearer to the source than so many deg², nor than this multiple of the cut.
_CLEAR, _CLEAR_CUTS = 0.1, 3.0
# Measured bins share an alpha until each side expects so many events. Their ratio is then good
# to 30%, where the ON region has two or three background events.
_ENOUGH = 25.0
_AROUND = np.exp(2j * np.pi * np.arange(60) / 60)


@dataclass(frozen=True, eq=False)
class Partners:
    """The regions: ON, then OFF for each pointing, then the normalisation of each pointing.

    `group` gives each file's pointing, and `are` marks the pairs of pointings that are partners.
    """

    source: Position
    pointings: tuple[Position, ...]
    group: Mapping[Path, int]
    are: Array
    ring: tuple[float, float]
    positions = 0

    @classmethod
    def of(
        cls, source: Position, files: Mapping[Path, Position], cut: float, ring: tuple[float, float]
    ) -> "Partners":
        """Group files by pointing. Partners are so far apart that their regions do not overlap."""
        pointings, group = list[Position](), {}
        for path, pointing in files.items():
            near = np.abs(on_sky(pointings, pointing)) < SAME_POINTING
            if near.any():
                group[path.absolute()] = int(near.argmax())
            else:
                group[path.absolute()] = len(pointings)
                pointings.append(pointing)
        places = on_sky(pointings, source)
        are = np.abs(places - places[:, None]) >= max(_LEAST_APART, 2 * np.sqrt(cut))
        return cls(source, tuple(pointings), group, are, ring)

    def mark(self, selection: Selection, seen: InCamera) -> tuple[Array, Tally]:
        """Mark the events [region, event], the ON region first, and tally their theta²."""
        assert selection.theta2_cut is not None
        own, est_bin, count = self.group[seen.path], seen.est_bin, len(self.pointings)
        theta2 = seen.theta2(self._places(seen, own))
        inside = selection.in_theta2_cut(theta2, est_bin)
        off = inside & self.are[own][:, None]
        inner = np.maximum(max(self.ring[0], _CLEAR), _CLEAR_CUTS * selection.theta2_cut)
        beyond = theta2.min(axis=0) - inner[est_bin]
        in_ring = (beyond >= 0) & (beyond < self.ring[1] - self.ring[0])
        regions = np.vstack([inside[own], off, in_ring & (np.arange(count) == own)[:, None]])
        plotted = count_theta2(selection, np.zeros(0), np.zeros(0, int), 0, 1 + count)
        for each in (own, *np.flatnonzero(self.are[own])):
            # ON and OFF both end halfway to the partners' places, where the source may be.
            near = theta2[each] <= theta2[self.are[each]].min(axis=0, initial=np.inf)
            row = 0 if each == own else 1 + each
            plotted += count_theta2(selection, theta2[each, near], est_bin[near], row, 1 + count)
        shared = off[:, off.any(axis=0)].astype(float)
        found = {ON_STEP: int(inside[own].sum()), OFF_STEP: shared.shape[1]}
        return regions, found | {"theta2": plotted, "shared": shared @ shared.T}

    def _places(self, seen: InCamera, own: int) -> Array:
        """Return the source's places [pointing, event]. In a second they move by under 0.001°."""
        assert seen.mjd is not None
        seconds, second = np.unique(np.rint(seen.mjd * SECONDS_PER_DAY), return_inverse=True)
        ra, dec = np.array(self.pointings).T[..., None]
        places = in_camera(self.source, ra, dec, seconds / SECONDS_PER_DAY)[:, second]
        places[own] = seen.source
        return places

    def counted(self, seconds: Array) -> Array:
        """Return the share of each ring between `PSF_RADII` that the theta² histogram holds."""
        places = on_sky(self.pointings, self.source)
        points = (PSF_RADII[1:] + PSF_RADII[:-1])[:, None, None] / 2 * _AROUND[:, None]
        shares = [
            (np.abs(points - (own - places[partners])) >= np.abs(points)).all(axis=2).mean(axis=1)
            for own, partners in zip(places, self.are, strict=True)
        ]
        return np.asarray(np.average(shares, axis=0, weights=seconds))


@dataclass(frozen=True, eq=False)
class PartnerAlphas:
    """Turns the counts [region, estimated] of `Partners`, less ON, into a background.

    `seconds` is each pointing's time. One that has some must have a partner that has some.
    """

    are: Array
    seconds: Array

    @property
    def by_time(self) -> Array:
        """Each pointing's alpha if the rates were all the same, as [pointing, 1]."""
        return divide(self.seconds, self.are @ self.seconds)[:, None]

    def joined(self, counts: Array, wanted: Array) -> Array | None:
        """Mark the measured bins [bin, bin] that share an alpha, or return None if all are too few.

        This goes by the sum over the pointings, which says nothing of their ratios.
        """
        shares = self.seconds / self.seconds.sum()
        least = min((self.are @ shares)[wanted].min(), shares[wanted].sum())
        fill = counts[len(shares) :].sum(axis=0) * least / _ENOUGH
        if fill.sum() < 1:
            return None
        joined = np.zeros((len(fill), len(fill)))
        for bins in filled_groups(range(len(fill))[::-1], fill):
            joined[np.ix_(bins, bins)] = 1
        return joined

    def alphas(self, counts: Array, wanted: Array, otherwise: Array) -> Array:
        """Return alpha_i = N_i / (1 + Σ_partners N_j), as [pointing, estimated].

        The 1 takes the bias out of a ratio of counts. With too few events it is `otherwise`.
        """
        if (joined := self.joined(counts, wanted)) is None:
            return otherwise * np.ones(counts.shape[1])
        norm = counts[len(wanted) :] @ joined
        return np.asarray(norm / (self.are @ norm + 1))

    def background(
        self, counts: Array, wanted: Array, otherwise: Array, overlap: float = 1.0
    ) -> tuple[Array, Array]:
        """Return the OFF and alpha that give the `wanted` pointings' background and its variance.

        With the background B = Σ_i alpha_i OFF_i, they are alpha = var(B) / B and OFF = B / alpha:

            alpha = overlap × Σ_i w_i alpha_i + B × Σ_j N_j (d ln B / dN_j)².

        w_i is the share of B that pointing i expects. `overlap` is the factor on the variance from
        events that lie in several OFF regions. The second term is the error of the normalisation,
        in which B is that of all measured bins that share their N.
        """
        off, alphas = counts[: len(wanted)], self.alphas(counts, wanted, otherwise)
        background = wanted @ (alphas * off)
        if (joined := self.joined(counts, wanted)) is None:
            alpha = overlap * np.average(alphas, axis=0, weights=self.seconds * wanted)
            return background / alpha, alpha
        norm = counts[len(wanted) :] @ joined
        # Pointing i expects a background in proportion to N_i and to its place's acceptance.
        seen, even = off.sum(axis=1), (self.are @ counts[len(wanted) :]).sum(axis=1)
        acceptance = wanted * (seen + _ENOUGH) / (even * divide(seen.sum(), even.sum()) + _ENOUGH)
        acceptance = divide(acceptance[:, None], acceptance @ norm)
        by_norm = acceptance - self.are @ (acceptance * alphas)  # d ln(background) / dN
        alpha = overlap * (alphas * acceptance * norm).sum(axis=0)
        alpha += (by_norm**2 * norm).sum(axis=0) * (background @ joined)
        alpha = np.where(alpha > 0, alpha, 1 / (norm.sum(axis=0) + 1))
        return background / alpha, alpha

    def shares(self, counts: Array, of_files: Array, pointing: Array, seconds: Array) -> Array:
        """Return each file's share of the background, [file, estimated].

        `of_files` are the files' own `counts`. A pointing's background is shared out by its files'
        events in the ring, which follow the zenith angle and the weather.
        """
        wanted, by_time = self.seconds > 0, (seconds / seconds.sum())[:, None]
        background = self.alphas(counts, wanted, self.by_time) * counts[: len(wanted)]
        joined = self.joined(counts, wanted)
        in_ring = of_files[:, len(wanted) :].sum(axis=1)
        sizes = by_time if joined is None else in_ring @ joined
        sizes = sizes * (by_time > 0)
        of_pointings = np.eye(len(wanted))[pointing].T @ sizes
        own = sizes * divide(background, of_pointings)[pointing]
        return np.where(own.any(axis=0), divide(own, own.sum(axis=0)), by_time)

    def overlap(self, shared: Array) -> float:
        """Return `overlap` = Σ_ij alpha_i S_ij alpha_j / Σ_i alpha_i² S_ii.

        S is the number of OFF events that each pair of pointings has in common.
        """
        alpha = self.by_time[:, 0]
        return float(divide(alpha @ shared @ alpha, alpha**2 @ shared.diagonal(), 1.0))


@dataclass(frozen=True, eq=False)
class PartnerShares:
    """Each file's share of the background in each measured bin, with its `Stretch`, by its path."""

    files: Mapping[Path | None, tuple[Array, Stretch]]

    def __call__(self, part: Stretch) -> Array:
        """Return the share of a part of a file. It follows the events outside the ON region."""
        share, file = self.files[part.path]
        by_time = part.time.sum() / file.time.sum()
        return share * float(divide(part.counts["off"].sum(), file.counts["off"].sum(), by_time))


@dataclass(frozen=True, eq=False)
class PartnerPieces:
    """The background of any stretch of a run, from the same stretch of its partners.

    Each pointing's time is laid out from 0 to 1, and a piece takes the partners' events in its own
    part of that. So no OFF event serves two pieces of a pointing. Each piece is normalised afresh,
    or with too few events takes the `alphas` of all the data. Partners' errors of normalisation
    partly cancel in a sum; that is left out, which overstates its error by a few per cent.
    """

    normalisation: PartnerAlphas
    alphas: Array
    events: EventList  # whose time is that from 0 to 1
    files: Mapping[Path | None, tuple[int, Array, Array]]  # pointing, MJDs, and those from 0 to 1

    @classmethod
    def of(
        cls,
        partners: Partners,
        normalisation: PartnerAlphas,
        alphas: Array,
        files: Sequence[Stretch],
    ) -> "PartnerPieces":
        """Lay the files that have kept their events out in the order of time."""
        timed = [(file.timeline, file) for file in files if file.timeline]
        seconds_laid, lists = np.zeros(len(alphas)), []
        laid: dict[Path | None, tuple[int, Array, Array]] = {}
        for timeline, file in sorted(timed, key=lambda pair: pair[0].gti[0, 0]):
            assert file.path is not None and file.off is not None
            own, days = partners.group[file.path.absolute()], elapsed(timeline.gti)
            seconds = seconds_laid[own] + days / days[-1] * timeline.seconds.sum()
            seconds_laid[own] = seconds[-1]
            mjd, marks = timeline.gti.ravel(), seconds / normalisation.seconds[own]
            laid[file.path] = own, mjd, marks
            lists.append(replace(file.off, time=np.interp(file.off.time, mjd, marks)))
        return cls(normalisation, alphas, EventList.joined(lists), laid)

    def __call__(self, stretches: Sequence[Stretch]) -> tuple[Array, Array]:
        """Return OFF and alpha for a run or a piece. Its sub-runs are normalised together."""
        pointings, bins = self.alphas.shape
        counts: dict[int, Array] = defaultdict(lambda: np.zeros((2 * pointings, bins)))
        for stretch in stretches:
            assert stretch.gti is not None
            own, mjd, marks = self.files[stretch.path]
            ends = np.interp([stretch.gti[0, 0], stretch.gti[-1, 1]], mjd, marks)
            counts[own] += self.events.sums(2 * pointings * bins, *ends)[0].reshape(-1, bins)
        found = [
            self.normalisation.background(each, np.arange(pointings) == own, self.alphas)
            for own, each in counts.items()
        ]
        if len(found) == 1:
            return found[0]
        # Files that are named as one run, but point differently: backgrounds and variances add.
        off, alpha = np.swapaxes(found, 0, 1)
        background, variance = (alpha * off).sum(axis=0), (alpha**2 * off).sum(axis=0)
        joint_alpha = np.where(background > 0, divide(variance, background), alpha.mean(axis=0))
        return background / joint_alpha, joint_alpha
