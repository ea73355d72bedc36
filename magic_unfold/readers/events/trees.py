"""From trees of any layout to runs. The card names every branch and gives the time."""

import hashlib
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.run import RunRequest, Runs
from magic_unfold.readers.events.angles import (
    ZENITH_KEYS,
    zenith_bins,
)
from magic_unfold.readers.events.data import DataCounter, Sample, Stretch, read_sample
from magic_unfold.readers.events.keys import TreeKeys
from magic_unfold.readers.events.mc.pool import McPool
from magic_unfold.readers.events.mc.selected import SelectedCounter
from magic_unfold.readers.events.mc.showers import Production, ShowerTree
from magic_unfold.readers.events.runs import RunData, RunMaker, assemble
from magic_unfold.readers.events.selection import NO_ZENITH, Selection
from magic_unfold.readers.events.time.given import (
    EntryCounter,
    GivenTime,
    counted_entries,
    given_times,
    samples_in_runs,
    timed_entries,
)
from magic_unfold.readers.formulas.expression import Expression, parse_cuts
from magic_unfold.readers.trees.reader import Quantity
from magic_unfold.readers.trees.scan import Piece, Scanner
from magic_unfold.readers.trees.tally import Tally
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.section import Section

_TREE_KEYS = tuple(declared(TreeKeys))
_COUNT_KEYS = ("count", "slope", "energy_range", "zenith_range", "evenly_in")
_TIME_IS_GIVEN = "It cannot be skipped, since the card gives one time for all the files."
_SHOWERS_ARE_APART = "It cannot be skipped, since its showers and its events are not in one file."


def read_trees(section: Section, scanner: Scanner, request: RunRequest) -> Runs:
    """Return the runs of the observation that a card's table describes.

    Each entry of ``time`` is a run, if it has its ``gti`` and the events have their times. A
    weighted excess stays one sum unless it is to be cut, since few events give poor variances.
    """
    time_range, by_run = request.time_range, request.keeps_events
    mc, generated = section.section("mc"), section.section("generated")
    est_edges, true_edges = section["est_edges"], section["true_edges"]
    has_zenith = "zenith" in mc
    entries = given_times(section, has_zenith)
    edges, cuts, limited = _zenith_bins(section, mc, entries)
    time = np.sum([each.by_zenith(edges) for each in entries], axis=0)
    gtis = [each.gti for each in entries if each.gti is not None and each.by_zenith(edges).any()]
    needs_time = by_run or time_range is not None
    by_entry = None
    if len(gtis) > 1 and "on" in section and not needs_time:
        by_entry = EntryCounter.of(entries, len(est_edges) - 1)

    def selection(table: Section) -> Selection:
        all_cuts = cuts + parse_cuts(table["cuts"])
        return Selection(
            table.optional("tree"),
            est_edges,
            _energy(table, "est_energy"),
            _zenith(table),
            (edges[0], edges[-1]) if "zenith" in table else (0, 90),
            all_cuts,
            _quantity(table, "weight") if "weight" in table else None,
            _energy(table, "true_energy") if table is mc else None,
            time=_event_time(table, all_cuts),
        )

    def sample(key: str) -> Sample:
        table = section.section(key)
        if needs_time and not ("event_time" in table and entries[0].gti is not None):
            raise UnfoldError(
                f"to be cut in time, {table.where} needs the key 'event_time', the events' MJD, "
                "and each entry of time the key 'gti', as in time = [{ seconds = 1150, gti = "
                "[57000.90, 57000.914] }]."
            )
        if key != "excess":
            table.refuse("for ON or OFF counts; weighted events go under excess", "weight")
        if not has_zenith:
            table.refuse("unless the MC has a zenith too", "zenith")
        elif limited and "zenith" not in table:
            raise UnfoldError(f"{table.where} needs the key 'zenith', since the range is limited.")
        own_edges = edges if "zenith" in table else np.array([0.0, 90.0])
        counter = DataCounter(
            selection(table), own_edges, keeps_events=needs_time, by_time=by_entry
        )
        found = read_sample(scanner, table.files("files"), counter, key.upper(), _TIME_IS_GIVEN)
        if "zenith" in table and key != "off":
            _require_time(key, found, time, edges)
        return replace(found, gti=times.union(*gtis) if gtis else None)

    if section.exactly_one("on", "excess") == "on":
        if section["on"] == section["off"]:
            raise UnfoldError("on and off are the same events. Check their files, trees and cuts.")
        alpha = section["alpha"]
        samples = {"ON": sample("on"), "OFF": sample("off")}
    else:
        section.refuse("beside an excess", "off", "alpha")
        samples = {"excess": sample("excess")}
    mark = _selection_mark(section)
    runs: dict[int, Stretch] = {}  # by the number of their entry
    warnings: list[str] = []
    if needs_time:
        runs, warnings = timed_entries(entries, samples, edges, time_range, by_run)
    elif by_entry:
        runs = counted_entries(entries, samples["ON"], samples["OFF"], edges)
    if time_range is not None:
        time = np.sum([run.time[0] for run in runs.values()], axis=0)
        samples = samples_in_runs(samples, runs.values())
    sums = [each.on.sum(axis=2) for each in samples.values()]
    if "excess" in samples:
        counts = {"excess": sums[0][0], "covariance": sums[0][1]}
    else:
        counts = {"on": sums[0][0], "off": sums[1][0], "alpha": alpha}
    pool = McPool(est_edges, true_edges, edges, time)
    counter = SelectedCounter(selection(mc), true_edges, pool.zenith_edges)
    warnings += _fill_pool(pool, scanner, mc, generated, counter)
    total, response = assemble(
        counts, samples, pool, scanner, warnings, has_zenith=has_zenith, selection_mark=mark
    )
    if not runs or ("excess" in samples and not by_run):
        return Runs.binned(total)
    data = [RunData(f"run {number}", total.origin.data_ids, [run]) for number, run in runs.items()]
    return RunMaker(total, response, edges).runs(data)


def _require_time(key: str, sample: Sample, time: Array, edges: Array) -> None:
    """Raise if a sample has events in a zenith bin for which the card gives no time."""
    if (stray := sample.on[1].any(axis=0) & (time == 0)).any():
        raise UnfoldError(
            f"{key} has events at zenith {edges[:-1][stray][0]:g} to {edges[1:][stray][-1]:g} "
            "degrees, where the card gives no time. Add it, or set zenith_range."
        )


def _selection_mark(section: Section) -> str:
    """Return a short name for the ON events' tree and cuts. One file may hold several samples."""
    source = section["on" if "on" in section else "excess"]
    described = repr((source.get("tree"), source.get("cuts"), section["cuts"]))
    return hashlib.sha256(described.encode()).hexdigest()[:8]


def _quantity(table: Section, key: str, factor: float = 1.0) -> Quantity:
    return Quantity((Expression.parse(table[key]),), factor)


def _energy(table: Section, key: str) -> Quantity:
    return _quantity(table, key, units.factor(table["energy_unit"], units.ENERGY))


def _zenith(table: Section) -> Quantity | None:
    factor = units.factor(table["zenith_unit"], units.ANGLE)
    return _quantity(table, "zenith", factor) if "zenith" in table else None


def _zenith_bins(
    section: Section, mc: Section, entries: list[GivenTime]
) -> tuple[Array, tuple[Expression, ...], bool]:
    """Return the zenith edges, the common cuts, and whether the range is limited."""
    cuts = parse_cuts(section["cuts"])
    if "zenith" not in mc:
        section.refuse("unless the MC has a zenith", *ZENITH_KEYS)
        return np.array([0.0, 90.0]), cuts, False
    ends = [end for each in entries for end in each.zenith_range]
    edges, cuts, limited = zenith_bins(section, cuts, _zenith(mc), ends)
    for low, high in (each.zenith_range for each in entries):
        if low < edges[0] < high or low < edges[-1] < high:
            raise UnfoldError(
                f"the zenith range cuts through the time for {low:g} to {high:g} degrees. Give the "
                "time on each side of the cut."
            )
    return edges, cuts, limited


def _event_time(table: Section, cuts: tuple[Expression, ...]) -> tuple[Quantity, ...]:
    if "event_time" not in table:
        return ()
    time = _quantity(table, "event_time")
    for cut in cuts:
        if cut.branches and set(time.candidates[0].branches).issuperset(cut.branches):
            raise UnfoldError(
                f"the cut {cut.text!r} is on the events' time, so the effective time must follow "
                "it. Give it as time_range."
            )
    return (time,)


def _count_both(selected: SelectedCounter, showers: Any, file: Any, piece: Piece) -> Tally:
    return selected(file, piece) | showers(file, piece)


def _fill_pool(
    pool: McPool, scanner: Scanner, mc: Section, generated: Section, selected: SelectedCounter
) -> list[str]:
    if generated.exactly_one("area", "impact_max") == "area":
        area = generated["area"]
    else:
        area = math.pi * generated["impact_max"] ** 2
    scans: list[tuple[Section, Any, str]] = [(mc, selected, _SHOWERS_ARE_APART)]
    if generated.exactly_one("true_energy", "count") == "count":
        generated.refuse("beside a count", *_TREE_KEYS)
        law = generated["evenly_in"]
        pool.add_production(_production(generated, area, "zenith" in mc), law)
    else:
        generated.refuse("beside a tree", *_COUNT_KEYS)
        if ("zenith" in mc) != ("zenith" in generated):
            raise UnfoldError("mc and generated must both have the key 'zenith', or neither.")
        tree = ShowerTree(
            generated.optional("tree"),
            _energy(generated, "true_energy"),
            _zenith(generated),
            _quantity(generated, "weight") if "weight" in generated else None,
            parse_cuts(generated["cuts"]),
        )
        showers = partial(tree.count, true_edges=pool.true_edges, zenith_edges=pool.zenith_edges)
        if "files" in generated:
            scans.append((generated, showers, _SHOWERS_ARE_APART))
        else:
            scans = [(mc, partial(_count_both, selected, showers), "")]
    for table, count, why_not_skip in scans:
        for path, tally in scanner.scan(table.files("files"), count, "MC", why_not_skip):
            pool.add(tally, area, scanner.identities[path])
    if ("weight" in mc) == ("weight" in generated):
        return []
    return [
        "Only one of the MC events and the generated showers is weighted. That is right for a "
        "correction of the efficiency, and wrong for a change of the MC's spectrum."
    ]


def _production(generated: Section, area: float, has_zenith: bool) -> Production:
    zenith_range = (NO_ZENITH, NO_ZENITH)
    if has_zenith:
        zenith_range = generated["zenith_range"]
    else:
        generated.refuse("unless the MC has a zenith", "zenith_range", "evenly_in")
    return Production(
        generated["count"],
        generated["slope"],
        generated["energy_range"],
        zenith_range,
        area,
    )
