"""An Observation as a small ROOT file, so that trees are read only once."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.histograms import histogram
from magic_unfold.core.io.root_files import create_root, open_root
from magic_unfold.observation.observation import (
    Observation,
    ZenithResponse,
    sourced,
)
from magic_unfold.observation.sums import add_up
from magic_unfold.writers.documents import loads, stamp
from magic_unfold.writers.schema.observation import DescriptionRecord

HEADER = "magic_unfold"
_WHOLE = "observation_all"  # a collection that was read whole, and has a zenith axis of its own


def is_ours(contents: Mapping[str, str]) -> bool:
    """Tell from a ROOT file's objects whether this package wrote it."""
    return HEADER in contents


def _described(observation: Observation) -> dict[str, Any]:
    return DescriptionRecord.of(observation).to_json()


def put_observation(file: Any, observation: Observation) -> dict[str, Any]:
    """Write the histograms of every part into an open file, and return the header's share."""
    folders = {f"observation_{number}": run for number, run in enumerate(observation.runs)}
    if observation.parts and observation.zenith:
        folders[_WHOLE] = observation
    for folder, part in folders.items():
        est = {"est": part.est_edges}
        made = part.to_hist() | {
            "covariance": histogram(est | {"est_2": part.est_edges}, part.covariance),
            "usable": histogram(est, part.usable),
        }
        if part.alpha is not None:
            made["alpha"] = histogram(est, part.alpha)
        for name, each in made.items():
            file[f"{folder}/{name}"] = each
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
        if _WHOLE in file:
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
    def values(name: str) -> Any:
        return np.array(directory[name].values(), float) if name in directory else None

    def variances(name: str) -> Any:
        return np.array(directory[name].variances(), float)

    def edges(name: str, axis: int) -> Any:
        return np.array(directory[name].axes[axis].edges(), float)

    zenith, variance = None, variances("exposure")
    if "area" in directory:
        zenith = ZenithResponse(edges("time", 0), values("time"), values("area"), variances("area"))
    return Observation(
        edges("exposure", 0),
        edges("exposure", 1),
        values("exposure"),
        variance if variance.any() else None,
        **{name: values(name) for name in ("excess", "covariance", "on", "off", "alpha")},
        usable=values("usable") > 0,
        zenith=zenith,
        **_fields(described),
    )
