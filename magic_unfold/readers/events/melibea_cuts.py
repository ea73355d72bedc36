"""The cuts of a melibea card: formulas, and those on hadronness and theta².

The last two are fixed, given for each measured bin, or set by a gamma efficiency.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_array, nearest, spans
from magic_unfold.core.errors import UnfoldError, UnknownNameError
from magic_unfold.observation.observation import Observation
from magic_unfold.readers.events import melibea_layout as layout
from magic_unfold.readers.events.angles import zenith_bins
from magic_unfold.readers.events.selection import Selection
from magic_unfold.readers.formulas.expression import Expression, parse_cuts
from magic_unfold.readers.mars.getters import CLOCK_MEMBER
from magic_unfold.readers.trees.reader import Quantity, Tree
from magic_unfold.readers.trees.scan import Piece, Scanner
from magic_unfold.readers.trees.tally import Axis, Filler, Tally
from magic_unfold.settings.section import Section

# The values that a cut may take. Events beyond the last still count in the denominator.
_STEPS = {"hadronness": np.linspace(0, 1.001, 1002), "theta2": np.linspace(0, 1, 10_001)}
_FEWEST_EVENTS = 20  # in a measured bin; with fewer, an efficiency is uncertain by over 10%
_LEAST_MJD = 50_000  # the year 1995; a smaller number in a cut is no date

Cuts = tuple[Expression, ...]


@dataclass(frozen=True, eq=False)
class _Distribution:
    """Histograms a cut variable of the MC gammas in each measured bin."""

    selection: Selection
    variable: str

    def __call__(self, file: Any, piece: Piece) -> Tally:
        selection, steps = self.selection, _STEPS[self.variable]
        tree = Tree(file, selection.tree, selection.needed())
        filler = Filler(Axis(selection.est_edges, log=True), Axis(steps))
        for chunk in piece.chunks(tree):
            events = selection.apply(chunk)
            assert selection.camera is not None
            if self.variable == "hadronness" and selection.hadronness:
                values = chunk[selection.hadronness][events.which]
            else:
                values = selection.camera.theta2(chunk, events.which)[0]
            filler.fill(events.est_energy, values.clip(0, steps[-2]))
        return {"values": filler.cells()}


def _cut_values(
    section: Section, variable: str, selection: Selection, scanner: Scanner, mc: Sequence[Path]
) -> tuple[Array, Array]:
    """Return the upper cut on a variable in each measured bin, and which took a neighbour's."""
    given, bins = section[variable], len(selection.est_edges) - 1
    if not isinstance(given, Mapping):
        values = as_array(given, variable)
        if values.shape not in ((), (bins,)) or (values <= 0).any() or isinstance(given, bool):
            raise UnfoldError(
                f"{variable} must be a positive number, a list of {bins} (one for each measured "
                "bin), or { efficiency = 0.9 }."
            )
        return np.full(bins, values), np.zeros(bins, bool)
    table = section.section(variable)
    efficiency, low, high = table["efficiency"], table["min"], table["max"]
    if efficiency >= 1 or low >= high:
        raise UnfoldError(
            f"{variable} needs an efficiency below 1, such as 0.9, and min below max."
        )
    steps = _STEPS[variable]
    counts = np.zeros((1, bins, len(steps) - 1))
    for _, tally in scanner.scan(mc, _Distribution(selection, variable), f"{variable} cuts"):
        tally["values"].add_to(counts)
    below = counts[0].cumsum(axis=1)
    enough = below[:, -1] >= _FEWEST_EVENTS
    if not enough.any():
        raise UnfoldError(
            f"too few MC events pass to set {variable} by efficiency. Check the cuts."
        )
    values = steps[1:][(below >= efficiency * below[:, -1:]).argmax(axis=1)].round(6)
    filled = np.flatnonzero(enough)
    values = values[filled[nearest(filled, np.arange(bins))]]
    return values.clip(low, high), ~enough


def _inner_theta2(section: Section, cut: Array) -> Array:
    """Return the lower cut on theta² in each measured bin, for the upper one `cut`."""
    values = as_array(section["theta2_min"], "theta2_min", non_negative=True)
    if values.shape not in ((), cut.shape) or (values >= cut).any():
        raise UnfoldError(
            f"theta2_min must be one number, or a list of {len(cut)}, and below theta2 in every "
            "measured bin."
        )
    return np.full(len(cut), values)


def few_mc_notes(few_mc: Mapping[str, Array], total: Observation) -> list[str]:
    """Name the usable bins that took a neighbour's cut. Data and MC have the same, so no bias."""
    taken = {name: few & total.usable for name, few in few_mc.items() if few[total.usable].any()}
    if not taken:
        return []
    where = spans(total.est_edges, np.any(list(taken.values()), axis=0))
    return [
        f"The bins from {where} have too few MC events to set {' and '.join(taken)}, and take "
        "their neighbours' cut."
    ]


def sorted_cuts(section: Section, roles: dict[str, Quantity]) -> tuple[Array, Cuts, Cuts, Cuts]:
    """Return the zenith edges, and the cuts on all events, on the data alone, and on time.

    Under whichever key it stands, a term on the zenith angle alone becomes the zenith range, and
    one on the clock alone a cut on time.
    """
    given = [parse_cuts(section[key]) for key in ("cuts", "data_cuts", "time_cuts")]
    edges, left, _ = zenith_bins(section, [cut for each in given for cut in each], roles["zenith"])
    clock = {
        name
        for role in layout.CLOCK_ROLES
        for each in roles[role].candidates
        for name in each.branches
    }
    clock |= {name for cut in left for name in cut.branches if CLOCK_MEMBER.fullmatch(name)}
    on_time = tuple(
        cut for cut in left if cut in given[2] or (cut.branches and clock.issuperset(cut.branches))
    )
    cuts, data_cuts = (
        tuple(cut for cut in each if cut in left and cut not in on_time) for each in given[:2]
    )
    return edges, cuts, data_cuts, on_time


def whole_day_warnings(cuts: Cuts) -> list[str]:
    """Warn of cuts written as for MARS, which compare the clock's whole days with a time of day."""
    warnings = []
    for cut in cuts:
        members = {name.partition(".")[2] for name in cut.branches if CLOCK_MEMBER.fullmatch(name)}
        numbers = [node.value for node in cut.node.walk() if node.kind == "number"]
        if members == {"fMjd"} and any(each > _LEAST_MJD and each % 1 for each in numbers):
            warnings.append(
                f"In the cut {cut.text!r}, fMjd is the branch, which holds whole days. Only in "
                "flute.rc does it include the time of day. Use time_range."
            )
    return warnings


@contextmanager
def cuts_on_mc(cuts: Cuts) -> Iterator[None]:
    """Name the keys for the data alone, if the MC lacks a branch of the common cuts."""
    try:
        yield
    except UnknownNameError as error:
        if not any(error.name in cut.branches for cut in cuts):
            raise
        raise UnfoldError(
            f"{error} A cut that the MC cannot have goes in data_cuts, or in time_cuts if it "
            "removes stretches of time."
        ) from None


def with_gamma_cuts(
    section: Section, gammas: Selection, scanner: Scanner, mc_files: list[Path]
) -> tuple[Selection, dict[str, tuple[float, ...]], dict[str, Array]]:
    """Set hadronness first, then theta² among the events that it keeps, as MARS does.

    Returns the selection, and by variable its cuts and the bins with too few MC events to set them.
    """
    values, few_mc = {}, {}
    for variable in ("hadronness", "theta2"):
        if variable in section:
            cut, few_mc[variable] = _cut_values(section, variable, gammas, scanner, mc_files)
            gammas = (
                replace(gammas, theta2_cut=cut)
                if variable == "theta2"
                else replace(gammas, hadronness_cut=cut)
            )
            values[variable] = tuple(cut.tolist())
    if "theta2_min" in section:
        inner = _inner_theta2(section, np.array(values["theta2"]))
        gammas, values["theta2_min"] = replace(gammas, theta2_min=inner), tuple(inner.tolist())
    return gammas, values, few_mc
