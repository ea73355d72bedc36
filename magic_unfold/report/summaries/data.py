"""The summary of an observation: its counts, and how its events were selected."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from magic_unfold.core.arrays import spans
from magic_unfold.observation.observation import Observation, totals
from magic_unfold.observation.phases import describe
from magic_unfold.observation.targets import weights_line
from magic_unfold.report.summaries.block import Block, bin_columns, cells


def counts_line(observation: Observation) -> str:
    """Return the counts in the usable bins."""
    total, usable = totals(observation), np.ix_(observation.usable, observation.usable)
    counts = [
        f"{name.upper()} {total[name]:.0f}" for name in ("on", "off") if total[name] is not None
    ]
    error = np.sqrt(observation.covariance[usable].sum())
    return ", ".join([*counts, f"excess {total['excess']:z.1f} +- {error:.1f}"])


def kind_of_flux(observation: Observation) -> list[str]:
    """Say so if the flux is that of a pulse, a region or many targets: no number shows that."""
    lines, sky, theta2 = weights_line(observation), observation.sky, observation.theta2
    if record := observation.phase_counts:
        steady = (
            f"above that at {describe(record.off)}" if len(record.off) else "with any steady one"
        )
        lines.append(
            f"The flux is that at the phases {describe(record.on)}, {steady}, as a mean over the "
            "whole period."
        )
    if sky and theta2 and sky.is_extended and (radii := theta2.radii(observation.usable)):
        within = " to ".join(f"{radius:.3g}" for radius in radii)
        by_run = ", depending on the run" if len(radii) > 1 else ""
        lines.append(f"The flux is all that comes from within {within} degrees{by_run}.")
    return lines


def data_block(observation: Observation) -> Block:
    """Return the totals of an observation."""
    parts, time = len(observation.runs), observation.effective_time
    where = spans(observation.est_edges, observation.usable) or "nowhere"
    lines = [
        counts_line(observation) + ("" if time is None else f", effective time {time:.0f} s"),
        f"{observation.usable.sum()} usable measured bins, {where}",
    ]
    if observation.zenith is not None:
        lines.append(
            f"zenith {spans(observation.zenith.edges, observation.zenith.time > 0, 'degrees')}"
        )
    if parts > 1:
        lines.append(f"{parts} runs, fitted jointly")
    lines += weights_line(observation)
    return Block(f"Observation: {observation.name}" if observation.name else "Observation", lines)


def selection_blocks(observation: Observation) -> list[Block]:
    """Return how many events each step kept, and the cuts that vary with energy."""
    blocks, runs = [], observation.runs
    alike: dict[str, list[Observation]] = defaultdict(list)
    for run in runs:
        if samples := run.origin.selection:
            steps = [(name, step, n) for name, each in samples.items() for step, n in each.items()]
            names, labels, counts = zip(*steps, strict=True)
            shown = [name if n == 0 or names[n - 1] != name else "" for n, name in enumerate(names)]
            columns = {"sample": shown, "step": labels, "events": [f"{n:,}" for n in counts]}
            suffix = f": {run.name}" if observation.parts else ""
            blocks.append(Block(f"Events left after each step{suffix}", columns=dict(columns)))
        alike[str(_varying_cuts(run))].append(run)
    for first, *others in alike.values():
        if cuts := _varying_cuts(first):
            title = "Cuts by estimated energy in GeV"
            if len(alike) > 1:
                title += f": {first.name} and {len(others)} more" if others else f": {first.name}"
            blocks.append(Block(title, columns=cuts))
    return blocks


def _varying_cuts(run: Observation) -> dict[str, Sequence[str]]:
    """Return the cuts that vary with energy, with a row for each range in which they do not."""
    varying = {k: v for k, v in run.origin.cuts.items() if len(set(v)) > 1}
    if not varying or any(len(each) != len(run.usable) for each in varying.values()):
        return {}
    values = np.array(list(varying.values()))
    changes = (values[:, 1:] != values[:, :-1]).any(axis=0)  # from one measured bin to the next
    starts = np.flatnonzero(np.append(True, changes))
    cuts = {f"{name} <": cells(x[starts], ".4g") for name, x in zip(varying, values, strict=True)}
    return bin_columns(run.est_edges[[*starts, -1]]) | cuts
