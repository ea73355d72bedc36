"""The output of MARS's fold: ON counts, background, and an exposure for each measured bin."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import titles, units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, same_edges, spans
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.root_files import classes, open_root
from magic_unfold.observation.observation import Observation, annotated, sourced
from magic_unfold.readers.binned.assemble import build
from magic_unfold.readers.binned.counts import noted
from magic_unfold.readers.binned.grid import Grid
from magic_unfold.readers.binned.histograms import read_grid
from magic_unfold.readers.binned.root_objects import find, to_grid

_ROW = re.compile(r"ExposureVsEtrue/ExposureFineBins_eestbin_(\d+)")
_LIDAR = "HDeltaEtot_eest"
_TITLE = re.compile(r"([\d.]+) < Eest < ([\d.]+)")


def is_fold(contents: Mapping[str, str]) -> bool:
    """Tell from a ROOT file's objects whether fold wrote it."""
    return "hobserved_events" in contents


def read_fold(path: Path) -> Observation:
    """Read a fold file."""
    with open_root(path) as file:
        grids = {
            key: read_grid(find(file, name), name, key)
            for key, name in (("on", "hobserved_events"), ("background", "hEstBckgE"))
        }
        grids["exposure"] = _exposure(file, grids["on"].edges["est"])
        stored = grids["exposure"].values.sum(axis=1) > 0
        made = build(grids, float(find(file, "efftime").member("fVal")), None, usable=stored)
        has_lidar = any(key.startswith(_LIDAR) for key in classes(file))
    note = (
        "Read from hobserved_events, hEstBckgE, efftime and ExposureVsEtrue, where fold stored an "
        f"exposure for the measured bins from {spans(made.est_edges, stored)}. fold's own fit, "
        "with its range and absorption, is not used."
    )
    if has_lidar:
        made = annotated(
            made,
            f"{path.name} holds a LIDAR correction, {_LIDAR}, which is not applied here. It is not "
            "known whether fold's exposure includes it: compare the flux with fold's, or give "
            "flute's output.",
        )
    return sourced(replace(noted(made, note), name=path.stem, instrument="MAGIC"), path)


def _exposure(file: Any, est_edges: Array) -> Grid:
    """Stack fold's histograms, one for each measured bin. A bin without one has no exposure."""
    rows = {int(match[1]): match[0] for key in classes(file) if (match := _ROW.fullmatch(key))}
    if not rows:
        raise UnfoldError(
            "has no ExposureVsEtrue directory. Run fold so that it is stored, or name an exported "
            "exposure in a card with format = 'histograms'."
        )
    values = variances = true_edges = np.zeros(0)
    for number, name in rows.items():
        histogram = file[name]
        row = to_grid(histogram, name, ("true",))
        with blame(name):
            row = row.scaled(titles.contents_factor(histogram, units.EXPOSURE))
        if len(true_edges) == 0:
            true_edges = row.edges["true"]
            values, variances = np.zeros((2, len(est_edges) - 1, len(true_edges) - 1))
        # The number counts from 0, unlike ROOT's bins. The title confirms it.
        title, own = _TITLE.search(histogram.member("fTitle")), est_edges[number : number + 2]
        agrees = len(own) == 2 and (
            not title or same_edges(own, np.array(title.groups(), float), RANGE_TOLERANCE)
        )
        if not agrees or not same_edges(row.edges["true"], true_edges):
            raise UnfoldError(
                f"the edges of {name} do not match the other histograms'. Run fold again."
            )
        values[number] = row.values
        if row.variances is not None:
            variances[number] = row.variances
    return Grid("ExposureVsEtrue", {"est": est_edges, "true": true_edges}, values, variances)
