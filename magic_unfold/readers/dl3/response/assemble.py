"""A run's response for one source: the angular cut, the safe range and area × migration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, bins_inside, centres, short, spans
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.observation.checks.counts import odd_area
from magic_unfold.observation.sky_record import PSF_RADII
from magic_unfold.observation.threshold import typical_rate
from magic_unfold.readers.dl3.options import TRUE_EDGES, DL3Options
from magic_unfold.readers.dl3.response import psf
from magic_unfold.readers.dl3.response.area import Area, read_area
from magic_unfold.readers.dl3.response.cut import Cut, chosen_cut, own_cut, require_own_radius
from magic_unfold.readers.dl3.response.dispersion import Dispersion, read_dispersion
from magic_unfold.readers.dl3.response.safe_range import OWN_RULES, safe_range

_SAMPLES = 4  # true energies averaged in each fine bin, so that a narrow dispersion is resolved
_SAMPLED = centres(
    np.geomspace(TRUE_EDGES[0], TRUE_EDGES[-1], (len(TRUE_EDGES) - 1) * _SAMPLES + 1)
)
# Points of equal weight in a circle of radius 1, as complex numbers: a sunflower's spiral.
_DISC = np.sqrt((np.arange(400) + 0.5) / 400) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(400))
_FEW_DROPPED = 0.01  # of a typical source's events; bins that hold fewer are dropped with a note
_WIDEST_HOLE = 0.55  # decades between filled energies; the coarsest tables have two bins a decade
_POINT_LIKE, _FULL_ENCLOSURE = "POINT-LIKE", "FULL-ENCLOSURE"
_NAMES = {
    "aeff": "effective area",
    "edisp": "energy dispersion",
    "psf": "PSF",
    "rad_max": "RAD_MAX",
}


@dataclass(frozen=True, eq=False)
class RunResponse:
    """What turns a flux into one run's counts.

    Attributes
    ----------
    area : ndarray
        Area × migration in m², as [estimated, true], from the bin `first_true` of TRUE_EDGES on.
    radii : ndarray
        The largest radius of the cut in each measured bin, degrees.
    usable : ndarray of bool
        The measured bins wholly inside the safe range.
    below_threshold : ndarray of bool
        Those that only our own threshold keeps out of it.
    threshold_from : str
        As `SafeRange.set_by`, or room if the regions would overlap in lower bins.
    span : (float, float)
        The true energies in GeV at which the area is not zero.
    psf : ndarray or None
        The share within PSF_RADII, as [energy of a measured bin, radius], if the cut rests on it.
    """

    area: Array
    first_true: int
    cut: Cut
    radii: Array
    usable: Array
    below_threshold: Array
    threshold_from: str
    span: tuple[float, float]
    psf: Array | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def kept(self) -> Array:
        """The measured bins that are usable, or become so if the user asks for them."""
        return np.asarray(self.usable | self.below_threshold)


def make_response(
    tables: Mapping[str, Sequence[FitsTable]], offset: float, room: float, options: DL3Options
) -> RunResponse:
    """Return the response for a source `offset` degrees from the pointing.

    For each fine true bin it is the mean of area(E) × containment(E) × P(measured bin | E). The
    containment is the PSF's share inside the cut, which a point-like area holds already. With a
    radius, area and dispersion are the means over the circle, and nothing is made up for what the
    PSF scatters out of it.

    `tables` holds the run's tables of each kind. `room` is the largest radius in degrees at which
    the regions do not overlap.
    """
    aeff, kind = _area_table(tables, options)
    offsets = offsets_of(offset, options)
    area = read_area(aeff, offsets)
    edisp = _one(tables, "edisp", kind)
    dispersion = read_dispersion(edisp, offsets)
    warnings = [*area.warnings, *dispersion.warnings, *odd_area(area.values.max())]
    first = max(int(np.searchsorted(TRUE_EDGES, area.span[0])) - 1, 0)
    energies = _SAMPLED[first * _SAMPLES : np.searchsorted(TRUE_EDGES, area.span[1]) * _SAMPLES]
    values = area.at(energies)
    safe = safe_range(aeff, area, dispersion, energies, options.est_edges is not None)
    curves: dict[str, Area | Dispersion | psf.PSF] = {"aeff": area, "edisp": dispersion}
    shares = None
    if options.radius:
        cut = Cut.fixed(options.radius, "radius")
    elif kind == _FULL_ENCLOSURE:
        curves["psf"] = spread = psf.read_psf(_psf_table(tables), offset)
        cut = chosen_cut(spread, safe.low, options.theta2)
        events = typical_rate(energies, values) * (energies >= max(safe.low, spread.span[0]))
        warnings += spread.doubts(cut.radii[0], energies, events)
        values *= spread.containment(cut.radii, energies)[:, 0]
        shares = spread.containment(PSF_RADII, centres(options.edges))
    else:
        rad_max = _one(tables, "rad_max", kind) if tables["rad_max"] else None
        cut = own_cut(rad_max, aeff, edisp, offset, options.theta2)
        if cut.chosen_by == "card":
            warnings.append(
                "The point-like response does not state its cut, so theta2 could not be checked. "
                "The flux is right only if the response was made with that theta2."
            )
    smallest, largest = cut.range_in(options.edges)
    sampled = dispersion.migration(options.edges, energies) * values
    matrix = sampled.reshape(len(sampled), -1, _SAMPLES).mean(axis=2)
    for role, curve in curves.items():
        warnings += _wide_holes(role, curve.energies, safe.low, safe.high)
    described = {role: bins_inside(options.edges, *curve.span) for role, curve in curves.items()}
    described["rad_max"] = smallest > 0
    possible = np.all([*described.values(), matrix.any(axis=1)], axis=0)
    in_safe_range = bins_inside(options.edges, safe.low, safe.high)
    signal = typical_rate(energies, sampled).sum(axis=1)
    doubts, notes = _dropped_bins(described, in_safe_range, signal, options.edges)
    usable, below, set_by = possible & in_safe_range, np.zeros(len(possible), bool), safe.set_by
    if set_by in OWN_RULES:
        is_crowded = _crowded_start(possible, largest > room)
        if (usable & is_crowded).any():
            usable, set_by = usable & ~is_crowded, "room"
        below = possible & (largest <= room) & (np.arange(len(usable)) < usable.argmax())
    require_own_radius(np.append(smallest[usable], largest[usable]), options.theta2)
    return RunResponse(
        matrix,
        first,
        cut,
        largest,
        usable,
        below,
        set_by,
        area.span,
        shares,
        (*warnings, *doubts),
        (*dispersion.notes, *notes),
    )


def offsets_of(offset: float, options: DL3Options) -> Array:
    """Return the angles from the pointing over which a response is averaged, in degrees."""
    return abs(offset + options.radius * _DISC) if options.radius else np.array([offset])


def _crowded_start(possible: Array, too_wide: Array) -> Array:
    """Mark the measured bins below the first `possible` one whose regions have room, if any has."""
    return np.arange(len(possible)) < (possible & ~too_wide).argmax()


def _dropped_bins(
    described: Mapping[str, Array], in_safe_range: Array, signal: Array, edges: Array
) -> tuple[list[str], list[str]]:
    """Return warnings and notes on the safe bins that have an area, but lack another table.

    `described` marks the measured bins that each table covers. `signal` is a typical source's
    events in each, and `edges` are GeV.
    """
    warnings, notes = list[str](), list[str]()
    wanted = in_safe_range & described["aeff"]
    for role, covered in described.items():
        if (dropped := wanted & ~covered).any():
            sentence = (
                f"The measured bins from {spans(edges, dropped)} are left out, since the "
                f"{_NAMES[role]} is empty or NaN there."
            )
            if signal[dropped].sum() > _FEW_DROPPED * signal[wanted].sum():
                warnings.append(f"{sentence} To use them, get a response that covers them.")
            else:
                notes.append(sentence)
    return warnings, notes


def _wide_holes(role: str, energies: Array, low: float, high: float) -> list[str]:
    """Warn of a table that is filled at `energies` with a wide gap in the safe range, all GeV."""
    before, after = energies[:-1], energies[1:]
    wide = (after > before * 10**_WIDEST_HOLE) & (after > low) & (before < high)
    return [
        f"The {_NAMES[role]} is empty from {short(start)} to {short(stop)} GeV, and was "
        "interpolated. Check the response before you trust the flux there."
        for start, stop in zip(before[wide], after[wide], strict=True)
    ]


def _kind(table: FitsTable) -> str:
    return table.header.word("HDUCLAS3").replace("_", "-").replace("POINTLIKE", _POINT_LIKE)


def _one(tables: Mapping[str, Sequence[FitsTable]], role: str, kind: str) -> FitsTable:
    """Return the table of a role. Of several, the one for this kind of response."""
    found = tables[role]
    if not found:
        raise UnfoldError(
            f"has no {_NAMES[role]}. Give the folder with hdu-index.fits.gz, or the response's "
            "file together with the runs."
        )
    if len(found) > 1:
        found = [table for table in found if _kind(table) == kind]
    if len(found) != 1:
        raise UnfoldError(
            f"has {len(tables[role])} tables of the {_NAMES[role]}, and nothing says which is its "
            "own. Name that one in hdu-index.fits.gz."
        )
    return found[0]


def _area_table(
    tables: Mapping[str, Sequence[FitsTable]], options: DL3Options
) -> tuple[FitsTable, str]:
    """Return the area and its kind. Where a run has both kinds, a cut picks full-enclosure."""
    wanted = _FULL_ENCLOSURE if options.theta2 or options.radius else _POINT_LIKE
    table = _one(tables, "aeff", wanted)
    kind = _kind(table)
    has_cut = bool(tables["rad_max"] or table.header.text("RAD_MAX") or "RAD_MAX" in table.columns)
    if not kind and has_cut != bool(tables["psf"]):
        kind = _POINT_LIKE if has_cut else _FULL_ENCLOSURE
    if kind not in (_POINT_LIKE, _FULL_ENCLOSURE):
        raise UnfoldError(
            f"it is not clear whether {table.name} includes an angular cut. Set its HDUCLAS3 to "
            f"{_POINT_LIKE} or {_FULL_ENCLOSURE}."
        )
    if options.radius and kind == _POINT_LIKE:
        raise UnfoldError(
            "its response is point-like, and holds only for a point source inside its own cut. "
            "radius needs a full-enclosure response: get one, or leave radius out."
        )
    return table, kind


def _psf_table(tables: Mapping[str, Sequence[FitsTable]]) -> FitsTable:
    by_kind = ([each for each in tables["psf"] if mark in each.columns] for mark in psf.KINDS)
    return _one({"psf": next(filter(None, by_kind), [])}, "psf", _FULL_ENCLOSURE)
