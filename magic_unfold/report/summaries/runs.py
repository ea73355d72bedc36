"""The table of the runs: when and at which zenith angle each was taken, and what it holds."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array, short
from magic_unfold.core.units import TIME
from magic_unfold.observation.observation import Observation, totals
from magic_unfold.report.summaries.block import Block, cells
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result

_MJD_ZERO = datetime(1858, 11, 17)
_LAST_MJD = 2_900_000  # the calendar ends with the year 9999
_FROM = "from [GeV]"


def _date(mjd: float) -> str:
    if not 0 <= mjd < _LAST_MJD:
        return f"MJD {mjd:.3f}"
    return f"{_MJD_ZERO + timedelta(days=mjd):%Y-%m-%d %H:%M}"


def _zenith(run: Observation) -> str:
    """Return the run's mean angle, or the range of the bins in which it has time."""
    if run.origin.zenith_angle is not None:
        return f"{run.origin.zenith_angle:.1f}"
    if run.zenith is None or not (seen := np.flatnonzero(run.zenith.time)).size:
        return ""
    return f"{run.zenith.edges[seen[0]]:.0f} to {run.zenith.edges[seen[-1] + 1]:.0f}"


def _row(run: Observation, number: int) -> dict[str, str]:
    """Return a run's cells by heading. Its alpha is Σ α OFF / Σ OFF over the usable bins."""
    total, time, gti = totals(run), run.effective_time, run.gti
    file = Path(run.origin.files[0]).name if len(run.origin.files) == 1 else str(number)
    row = {
        "run": run.name or file,
        "start (UTC)": _date(gti[0, 0]) if gti is not None and len(gti) else "",
        "zenith [deg]": _zenith(run),
        "live [min]": "" if time is None else f"{time / TIME['min']:.1f}",
    }
    if not run.usable.any():
        return row | {_FROM: "not used"}
    row[_FROM] = short(run.est_edges[run.usable.argmax()])
    if run.alpha is not None and run.off is not None:
        weights = run.off[run.usable] if total["off"] else None
        alpha = np.average(run.alpha[run.usable], weights=weights)
        row |= {"ON": f"{total['on']:.0f}", "OFF": f"{total['off']:.0f}", "alpha": f"{alpha:.3f}"}
    return row | {"excess": f"{total['excess']:z.1f}", "sigma": f"{total['significance']:z.1f}"}


def levels_of(result: Result) -> Array | None:
    """Return each run's flux over the mean, if the runs were fitted with levels of their own."""
    fit = quoted_fit(result).best_available
    return None if fit is None or fit.levels is None or (fit.levels == 1).all() else fit.levels


def runs_block(
    observation: Observation, most: int | None = None, levels: Array | None = None
) -> Block:
    """Return a row for each of the first runs, with those columns that the input has."""
    rows = [_row(run, number) for number, run in enumerate(observation.runs[:most], 1)]
    columns: dict[str, Sequence[str]] = {
        heading: column
        for heading in max(rows, key=len)
        if any(column := [row.get(heading, "") for row in rows])
    }
    more = len(observation.runs) - len(rows)
    remarks = [f"There are {more} more runs."] if more else []
    if levels is not None:
        unused = [not run.usable.any() for run in observation.runs]
        columns["level"] = cells(levels, ".2f", unused)[:most]
        remarks.append("level: the flux over the mean. Runs of like flux may share one.")
    return Block("Runs", columns=columns, remarks=remarks)
