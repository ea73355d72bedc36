"""Counting melibea data, with the background that the card asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, divide, nearest, spans
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.positions import Position
from magic_unfold.observation.checks.counts import alphas
from magic_unfold.observation.run import OutOfTimeError, RunRequest
from magic_unfold.observation.sky_record import Sky
from magic_unfold.observation.theta2 import THETA2_EDGES, Theta2
from magic_unfold.readers.events.angles import NO_TIME
from magic_unfold.readers.events.data import DataCounter, Sample, Stretch, read_sample
from magic_unfold.readers.events.keys import SAME_RUN, WOBBLE_PARTNER
from magic_unfold.readers.events.melibea_layout import chosen_files
from magic_unfold.readers.events.partners import (
    PartnerAlphas,
    PartnerPieces,
    Partners,
    PartnerShares,
)
from magic_unfold.readers.events.pointing import (
    SAME_POINTING,
    FilePointing,
    MovedSource,
    Survey,
    doubt,
    on_sky,
)
from magic_unfold.readers.events.pulse import PULSE_KEYS
from magic_unfold.readers.events.regions import Reflected
from magic_unfold.readers.events.runs import SharedBackground
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.settings.section import Section
from magic_unfold.sky.filling import against_other_phases

_REPRODUCED = 0.01  # degrees; headers round the source to 0.002, and this costs under 1% of flux
_UNEVEN_ALPHA = 5.0  # the background's error is then four times that from three OFF positions
_ALONE = "a pointing has no other that is far enough from it"
_SAME_ZENITH = 2.5  # degrees between quantiles, within which ON and OFF runs are alike
_QUANTILES = np.linspace(0.05, 0.95, 10)
_BAND = 5.0  # degrees


@dataclass
class DataCounts:
    """The data's counts, and the background under their theta² histogram with its variance."""

    samples: dict[str, Sample]
    off: Array
    alpha: Any
    under_theta2: tuple[Array, Array]
    sky: Sky | None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    shared: SharedBackground | None = None  # unless each run has its own OFF events

    @classmethod
    def with_one_alpha(cls, data: Sample, alpha: float) -> "DataCounts":
        """Take the one OFF region of the data."""
        off = data.tally["theta2"][1]
        under = alpha * off, alpha**2 * off
        return cls({"data": data}, data.off[0], np.array(alpha), under, data.tally.get("sky"))

    @property
    def data(self) -> Sample:
        """The runs on the source."""
        return self.samples["data"]

    def theta2(self, cut: Array) -> Theta2:
        """Return the theta² histogram, for a cut in deg² in each measured bin."""
        on = self.data.tally["theta2"][0].astype(float)
        return Theta2(THETA2_EDGES, on, *self.under_theta2, cut, cut)


@dataclass(frozen=True, eq=False)
class DataPlan:
    """A card's choice of the source and the background, checked before any file is read."""

    section: Section
    source: Position | None
    positions: int
    ring: tuple[float, float] | None  # of the normalisation, if OFF is from wobble partners
    files: list[Path]
    off_files: list[Path]
    independent_pieces: bool  # as in `RunRequest`

    @classmethod
    def of(cls, section: Section, request: RunRequest) -> "DataPlan":
        """Read the keys."""
        partnered = section["off_from"] == WOBBLE_PARTNER
        if "off" in section:
            section.refuse("with separate OFF runs", "off_positions", "off_from", *PULSE_KEYS)
            if request.time_range is not None:
                section.refuse("beside time_range, which changes the ratio of the times", "alpha")
        elif "off_phase" in section or "off_cuts" in section:
            section.refuse("with the background from other phases", "off_from")
        else:
            section.refuse("in wobble mode, where it follows from the regions", "alpha")
        ring = None
        if partnered:
            ring = section["normalisation_theta2"]
        else:
            section.refuse(f"unless off_from is {WOBBLE_PARTNER!r}", "normalisation_theta2")
        source = section.optional("source")
        files = chosen_files(section), section.files("off") if "off" in section else []
        return cls(
            section, source, section["off_positions"], ring, *files, request.independent_pieces
        )

    def count(self, scanner: Scanner, counter: DataCounter, survey: Survey) -> DataCounts:
        """Count the data. `counter` still lacks its regions."""
        files = survey.of(scanner, self.files) if self.source or self.ring else {}
        moved = counter if self.source is None else _moved(counter, self.source, survey, files)
        if self.off_files:
            counted = self._with_off_runs(scanner, moved)
        elif counter.pulse and (alpha := counter.pulse.alpha) is not None:
            counted = DataCounts.with_one_alpha(self._read(scanner, moved), alpha)
            if counted.sky:
                counted.sky = against_other_phases(
                    counted.sky, counted.data.tally["other sky"], alpha
                )
        elif self.ring and isinstance(
            found := self._with_partners(scanner, moved, files), DataCounts
        ):
            counted = found
        else:
            reflected = replace(moved, regions=Reflected(self.positions))
            counted = DataCounts.with_one_alpha(self._read(scanner, reflected), 1 / self.positions)
            if self.ring:
                counted.warnings.append(
                    f"The background is from {self.positions} OFF positions in the same run, and "
                    f"not from wobble partners, since {found}. To confirm that, set off_from = "
                    f'"{SAME_RUN}", or flute.bckgMode to 1.'
                )
        if self.source:
            counted.sky = counted.sky and replace(counted.sky, centre=self.source)
            counted.notes.append(
                "The source is moved to RA {:.4f}, Dec {:.4f}.".format(*self.source)
            )
        if counter.pulse:
            counted.warnings += counter.pulse.review(counted.data.tally)
            counted.notes.append(counter.pulse.note())
        return counted

    def _read(self, scanner: Scanner, counter: DataCounter) -> Sample:
        data = read_sample(scanner, self.files, counter, "data")
        if not data.time.any():
            raise OutOfTimeError(NO_TIME)
        return data

    def _with_off_runs(self, scanner: Scanner, counter: DataCounter) -> DataCounts:
        if self.source:
            raise UnfoldError("source cannot be moved with separate OFF runs. Leave one out.")
        data, edges = self._read(scanner, counter), counter.zenith_edges
        whole = replace(counter.selection, time=(), time_range=None)
        uncut = replace(
            counter, selection=whole, keeps_events=False, needs_directions=None, with_sky=False
        )
        runs = read_sample(scanner, self.off_files, uncut, "OFF")
        if set(runs.identities) & set(data.identities):
            raise UnfoldError("a file is among both the data and the OFF runs. Check the patterns.")
        events, warnings = runs.on[0].sum(axis=1), list[str]()
        if "alpha" in self.section:
            off, alpha = events, self.section["alpha"]
        else:
            off, alpha, warnings = _normalised_off_runs(data, runs, edges)
        # OFF runs may have been weighted, so they are scaled to the background inside the cut.
        alpha = alphas(alpha, whole.est_edges, np.ones(len(off), bool))
        scale = np.where(off > 0, divide(alpha * off, events), alpha)[:, None]
        under = scale * runs.tally["theta2"][0], scale**2 * runs.tally["theta2"][0]
        counted = DataCounts(
            {"data": data, "OFF": runs}, off, alpha, under, data.tally.get("sky"), warnings
        )
        if counter.keeps_events:
            counted.shared = SharedBackground(_OffRunShares.of(data, runs, edges))
            warnings.append(
                "The OFF runs are shared out among the time bins, so the errors are larger than "
                "their scatter, and a background that varies in time passes for signal."
            )
        return counted

    def _with_partners(
        self, scanner: Scanner, counter: DataCounter, files: Mapping[Path, FilePointing | None]
    ) -> DataCounts | str:
        """Return the counts, or why the partners cannot give the background."""
        assert self.ring is not None and counter.clock and counter.selection.theta2_cut is not None
        if why := doubt(files, SAME_POINTING):
            return why
        known = {path: each for path, each in files.items() if each}
        sources = [each.source for each in known.values()]
        source = self.source or sources[0]
        if not self.source and np.abs(on_sky(sources, source)).max() > _REPRODUCED:
            return "the files' headers name different sources"
        pointings = {path: each.pointing for path, each in known.items() if each.pointing}
        if several := known.keys() - pointings.keys():
            return f"{min(several).name} holds several pointings"
        partners = Partners.of(source, pointings, counter.selection.theta2_cut.max(), self.ring)
        if not partners.are.any():
            return _ALONE
        timed = replace(counter.selection, time=counter.clock.in_days)
        data = self._read(scanner, replace(counter, selection=timed, regions=partners))
        return _normalised_partners(data, partners, self.independent_pieces)


def _normalised_partners(
    data: Sample, partners: Partners, independent_pieces: bool
) -> DataCounts | str:
    """Return the counts with the partners' background, or why there is none."""
    pointing = np.array([partners.group[path.absolute()] for path in data.paths])
    times = np.array([file.time.sum() for file in data.files])
    seconds = np.bincount(pointing, times, len(partners.pointings))
    if not (partners.are @ seconds)[wanted := seconds > 0].all():
        return _ALONE
    rule = PartnerAlphas(partners.are, seconds)
    overlap, scale = rule.overlap(data.tally["shared"]), rule.alphas(data.off, wanted, rule.by_time)
    off, alpha = rule.background(data.off, wanted, rule.by_time, overlap)
    of_files = np.array([file.counts["off"] for file in data.files])
    shares = rule.shares(data.off, of_files, pointing, times)
    by_path = {file.path: (share, file) for file, share in zip(data.files, shares, strict=True)}
    background = (scale[..., None] * data.tally["theta2"][1:]).sum(axis=0)
    if sky := data.tally.get("sky"):
        sky = replace(sky, counted=partners.counted(seconds), centre=partners.source)
    counted = DataCounts({"data": data}, off, alpha, (background, alpha[:, None] * background), sky)
    counted.notes.append(
        f"The background is from the wobble partners of {wanted.sum()} pointings. OFF counts are "
        "equivalent numbers."
    )
    if rule.joined(data.off, wanted) is None:
        counted.warnings.append(
            "Too few events lie in the ring that normalises the wobble partners, so the ratio of "
            "their times stands in. Widen normalisation_theta2."
        )
    if (mean := np.average(rule.by_time[:, 0], weights=seconds)) > _UNEVEN_ALPHA:
        counted.warnings.append(
            f"The wobble partners have {mean:.0f} times less time than the runs that they serve, "
            f'so the background is poorly known. Try off_from = "{SAME_RUN}".'
        )
    measured = PartnerPieces.of(partners, rule, scale, data.files) if independent_pieces else None
    counted.shared = SharedBackground(PartnerShares(by_path), measured)
    return counted


def _moved(
    counter: DataCounter,
    source: Position,
    survey: Survey,
    files: Mapping[Path, FilePointing | None],
) -> DataCounter:
    """Put the source at a position, by the way of tracking that gives the stored places."""
    doubts = [doubt(files, _REPRODUCED, way) for way in range(len(survey.trackings))]
    if all(doubts):
        raise UnfoldError(
            f"the source cannot be moved, since {doubts[0]}. Leave source out (in flute.rc, "
            "sourceRa and sourceDec), and give the position to melibea instead."
        )
    assert counter.selection.camera is not None
    moved = MovedSource(source, survey.trackings[doubts.index("")])
    camera = replace(counter.selection.camera, moved=moved)
    return replace(counter, selection=replace(counter.selection, camera=camera))


def _normalised_off_runs(on: Sample, off: Sample, edges: Array) -> tuple[Array, Array, list[str]]:
    """Return the OFF counts and alpha for separate OFF runs, and warnings.

    Alpha is the ratio of the times. If the zenith distributions differ, it is taken in bands, and
    the weighted OFF events become the equivalent number of plain ones: with the weights w, the
    background is B = Σw and its variance V = Σw², so OFF = B² / V and alpha = V / B.
    """
    _require_time(off)
    ratio = on.time.sum() / off.time.sum()
    ours, theirs = _zenith_quantiles(on.time, edges), _zenith_quantiles(off.time, edges)
    if np.abs(ours - theirs).max() <= _SAME_ZENITH:
        return off.on[0].sum(axis=1), np.full(len(off.on[0]), ratio), []
    band = _bands(edges)
    on_time, off_time = (np.bincount(band, each.time)[band] for each in (on, off))
    if (bare := (on.time > 0) & (off_time == 0)).any():
        raise UnfoldError(
            f"the data have time at zenith {spans(edges, bare, 'degrees')}, where the OFF runs "
            "have none. Add OFF runs, or leave those data out with zenith_range."
        )
    weight = divide(on_time, off_time)
    background, variance = off.on[0] @ weight, off.on[0] @ weight**2
    warning = (
        f"The OFF runs differ from the data in zenith, and were weighted in bands of {_BAND:g} "
        "degrees. OFF counts are equivalent numbers."
    )
    return divide(background**2, variance), divide(variance, background, ratio), [warning]


@dataclass(frozen=True, eq=False)
class _OffRunShares:
    """Shares the OFF runs' counts out among stretches of the data, so that none is used twice.

    A stretch takes Σ_z r_z t_z / Σ_z r_z T_z of each measured bin. r is the OFF runs' `rate`
    [estimated, zenith], t the stretch's time in each zenith bin, and T the `time` of all the data.
    """

    rate: Array
    time: Array

    @classmethod
    def of(cls, on: Sample, off: Sample, edges: Array) -> "_OffRunShares":
        """Take each zenith bin's rate from the nearest band in which the OFF runs have time."""
        _require_time(off)
        band = _bands(edges)
        filled = np.unique(band[off.time > 0])
        in_band = (band[:, None] == filled[nearest(filled, band)]).astype(float)
        return cls(off.on[0] @ in_band / (off.time @ in_band), on.time)

    def __call__(self, stretch: Stretch) -> Array:
        """Return a stretch's share in each measured bin."""
        own = stretch.time.sum(axis=0)
        return divide(self.rate @ own, self.rate @ self.time, own.sum() / self.time.sum())


def _zenith_quantiles(time: Array, edges: Array) -> Array:
    """Return the zenith angles below which the `_QUANTILES` of the time lie."""
    share_below = np.append(0, time.cumsum()) / time.sum()
    return np.asarray(np.interp(_QUANTILES, share_below, edges))


def _bands(edges: Array) -> Array:
    return (edges[:-1] // _BAND).astype(int)


def _require_time(off: Sample) -> None:
    if not off.time.any():
        raise UnfoldError("the OFF runs have no time in the zenith range. Check it.")
