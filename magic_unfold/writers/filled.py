"""An Observation as a small ROOT file, so that trees are read only once."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.root_files import create_root, open_root
from magic_unfold.observation.observation import (
    Observation,
    ZenithResponse,
    sourced,
)
from magic_unfold.observation.sums import add_up
from magic_unfold.writers.documents import loads, stamp
from magic_unfold.writers.root_histogram import histogram_values, root_histogram
from magic_unfold.writers.schema.observation import DescriptionRecord

HEADER = "magic_unfold"
_WHOLE = "observation_all"  # a collection that was read whole, and has a zenith axis of its own
# A folder gets this room for the key of each object. One that has to grow leaves a gap in the file,
# and uproot goes through all gaps for every object that it writes.
_KEY_BYTES = 64


def is_ours(file: Any) -> bool:
    """Tell whether this package wrote an open ROOT file."""
    return HEADER in file.keys(recursive=False, cycle=False)


def _described(observation: Observation) -> dict[str, Any]:
    return DescriptionRecord.of(observation).to_json()


def _contents(run: Observation) -> dict[str, tuple[Any, ...]]:
    """Return the axes, the values and any variances of each histogram in a run's folder.

    They are those of `Observation.to_hist` and three more. A detour through hist would take longer
    than to write them.
    """
    est, true = {"est": run.est_edges}, {"true": run.true_edges}
    contents: dict[str, tuple[Any, ...]] = {
        "excess": (est, run.excess, run.covariance.diagonal()),
        "exposure": (est | true, run.exposure, run.exposure_variance),
    }
    if run.on is not None and run.off is not None:
        contents |= {"on": (est, run.on, run.on), "off": (est, run.off, run.off)}
    if run.zenith is not None:
        zenith = {"zenith": run.zenith.edges}
        contents["area"] = (est | true | zenith, run.zenith.area, run.zenith.variance)
        contents["time"] = (zenith, run.zenith.time)
    contents["covariance"] = (est | {"est_2": run.est_edges}, run.covariance)
    contents["usable"] = (est, run.usable)
    return contents if run.alpha is None else contents | {"alpha": (est, run.alpha)}


def put_observation(file: Any, observation: Observation) -> dict[str, Any]:
    """Write the histograms of every part into an open file, and return the header's share."""
    folders = {f"observation_{number}": run for number, run in enumerate(observation.runs)}
    if observation.parts and observation.zenith:
        folders[_WHOLE] = observation
    for folder, part in folders.items():
        made = {name: root_histogram(*each) for name, each in _contents(part).items()}
        file.mkdir(folder, initial_directory_bytes=_KEY_BYTES * (len(made) + 1)).update(made)
    return {
        "observation": _described(observation),
        "parts": [_described(p) for p in observation.parts],
    }


def write_filled(observation: Observation, path: Path) -> None:
    """Write an observation."""
    with create_root(path) as file:
        file[HEADER] = json.dumps(stamp("observation") | put_observation(file, observation))


def read_filled(path: Path) -> Observation:
    """Read the observation in a filled file or in a ROOT result."""
    with open_root(path) as file:
        header = loads(str(file[HEADER]))
        if "observation" not in header:
            raise UnfoldError("holds flux points, not an observation. Give the counts.")
        described = header["parts"] or [header["observation"]]
        parts = [_part(file[f"observation_{n}"], each) for n, each in enumerate(described)]
        observation = parts[0]
        if _WHOLE in file.keys(recursive=False, cycle=False):
            observation = replace(_part(file[_WHOLE], header["observation"]), parts=tuple(parts))
        elif header["parts"]:
            own = _fields(header["observation"])
            observation = replace(add_up(parts), parts=tuple(parts), **own)
    return sourced(observation, path, *observation.origin.files)


def _fields(described: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields that a header states. For the rest a sum of runs keeps what it has."""
    fields = DescriptionRecord.from_json(described).arguments()
    unstated = set(DescriptionRecord.__struct_fields__) - set(described)
    return {name: value for name, value in fields.items() if name not in unstated}


def _part(directory: Any, described: Mapping[str, Any]) -> Observation:
    """Read a run's folder."""
    names = directory.keys(recursive=False, cycle=False)
    (est, true), exposure, variance = _whole_histogram(directory["exposure"])
    bins = len(est) - 1

    def counts(name: str, axes: int = 1) -> Any:
        return histogram_values(directory, name, (bins,) * axes) if name in names else None

    zenith = None
    if "area" in names:
        (*_, angles), area, area_variance = _whole_histogram(directory["area"])
        time = histogram_values(directory, "time", (len(angles) - 1,))
        zenith = ZenithResponse(angles, time, area, area_variance)
    return Observation(
        est,
        true,
        exposure,
        variance if variance.any() else None,
        **{name: counts(name) for name in ("excess", "on", "off", "alpha")},
        covariance=counts("covariance", axes=2),
        usable=counts("usable") > 0,
        zenith=zenith,
        **_fields(described),
    )


def _whole_histogram(histogram: Any) -> tuple[list[Array], Array, Array]:
    """Return the edges of each axis, the values and the variances."""
    edges = [np.array(axis.edges(), float) for axis in histogram.axes]
    return edges, np.array(histogram.values(), float), np.array(histogram.variances(), float)
