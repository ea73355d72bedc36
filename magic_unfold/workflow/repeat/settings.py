"""The settings of an analysis that starts from a saved one, and what it must say of them."""

import os
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.provenance import plain
from magic_unfold.core.version import VERSION
from magic_unfold.models.varied_absorption import REDSHIFT
from magic_unfold.observation.observation import Observation, sourced
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.record import CUTTING
from magic_unfold.studies.result import Result
from magic_unfold.workflow.repeat.saved import Saved, listed_settings
from magic_unfold.writers.result_json import read_root_result
from magic_unfold.writers.schema.fit import FitRecord

_SAME_NUMBER = 1e-3  # relative; fits end about this near to their minimum


def is_wider(est_range: Any, saved: Any) -> bool:
    """Tell whether a range of energies reaches beyond a saved one at either end."""
    if est_range is None or saved is None:
        return False
    new, old = (units.interval(each, units.ENERGY, "est_range") for each in (est_range, saved))
    return new[0] < old[0] or new[1] > old[1]


@dataclass(frozen=True)
class ResultFile:
    """A ``result.root`` that was given as data, and the settings that it holds besides."""

    path: Path
    settings: Mapping[str, Any]

    def widened(self, observation: Observation, est_range: Any) -> tuple[Observation, list[str]]:
        """Give back the bins that the saved ``est_range`` left out, if a new one asks for them."""
        if not is_wider(est_range, self.settings.get("est_range")):
            return observation, []
        saved = read_root_result(self.path)
        is_only_masked = not (self.settings.get("stack") or self.settings.get("est_edges"))
        if saved._uncut and is_only_masked and "cut" not in saved.provenance:
            return sourced(saved._uncut, *observation.origin.files), []
        source = "its output folder" if saved._uncut else "the original inputs"
        return observation, [
            f"est_range cannot reach beyond {self.settings['est_range']}, to which the data in "
            f"{self.path} were cut. For more bins, give {source}."
        ]

    def left_out(self, used: Iterable[str]) -> list[str]:
        """Name the saved settings that are neither in its data nor among those `used`."""
        apply = declared(Settings).keys() - {*used, *CUTTING, "skip_bad_files"}
        if not (unused := {key: x for key, x in self.settings.items() if key in apply}):
            return []
        return [
            f"{self.path} is taken as data, and these saved settings are left out: "
            f"{listed_settings(unused)}. To keep them, give its output folder, or give them again."
        ]


@dataclass
class TakenOver:
    """What an analysis takes from the output folders among its inputs.

    Attributes
    ----------
    kept : dict
        The plain values of the saved settings that hold.
    changed : dict
        Those of the given settings that differ from the saved.
    held : dict
        The tables that a folder holds, which stand in for the files or objects in `kept`.
    """

    folders: list[Saved]
    kept: dict[str, Any]
    changed: dict[str, Any]
    held: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, folders: list[Saved], merged: Container[str], given: Mapping[str, Any]
    ) -> "TakenOver":
        """Compare the `merged` settings and those `given` with the saved. Refuse what cannot be."""
        saved = {k: x for each in folders for k, x in (each.settings | each.curve_options).items()}
        kept = {key: x for key, x in saved.items() if key in merged and key not in given}
        changed = {
            key: x
            for key, x in plain(given).items()
            if x != saved.get(key) and not all(each.reading.had(key, x) for each in folders)
        }
        taken = cls(folders, kept, changed)
        for folder in folders:
            taken._require_runs(folder)
            taken._take_tables(folder)
            lost = [x for x in folder.objects if x in kept and x not in taken.held]
            refuse_without(lost, folder.path.parent, "file")
        return taken

    def _require_runs(self, folder: Saved) -> None:
        """Refuse to undo a cut that was made before the runs were saved."""
        for key, old in folder.cut.items():
            new = self.changed.get(key)
            if new is not None and (key != "est_range" or is_wider(new, old)):
                raise UnfoldError(
                    f"{folder.path.parent}: holds its runs only as {key} left them, so that "
                    f"cannot be undone. {folder.remedy}"
                )
        if "est_edges" in folder.cut:
            self.held["est_edges"] = folder.total.est_edges

    def _take_tables(self, folder: Saved) -> None:
        """Use the saved absorption and points, since their files may have changed or be gone."""
        result = folder.earlier
        self.held |= {k: x for k, x in result.provenance.get("paths", {}).items() if k in self.kept}
        assumed = folder.found or result.provenance.get("spectrum", {})
        if "spectrum" in self.kept and "fit" in assumed:
            self.held["spectrum"] = FitRecord.from_json(assumed["fit"]).build()
        if not isinstance(result, Result):
            return
        fit = result.forward or next(iter(result.models.values()), None)
        if "points" in self.kept and "columns" not in self.changed and fit and fit.outside_points:
            self.held["points"] = fit.outside_points
        absorption = next((each.absorption for each in result.methods.values()), None)
        fits_redshift = REDSHIFT in self.changed.get("nuisance", self.kept.get("nuisance", ()))
        if "attenuation" in self.kept and absorption and not fits_redshift:
            self.held |= {"attenuation": absorption, "redshift": None}

    def record(self, provenance: Mapping[str, Any]) -> dict[str, Any]:
        """Return a new provenance that knows the `held` tables as the saved one did."""
        record = dict(provenance)
        objects = [key for key in record.pop("objects", ()) if key not in self.held]
        paths, inputs = dict(record.pop("paths", {})), {x["path"]: x for x in record["inputs"]}
        for folder in self.folders:
            earlier = folder.earlier.provenance
            objects += [key for key in folder.objects if key in self.kept]
            paths |= {key: x for key, x in earlier.get("paths", {}).items() if key in self.kept}
            inputs |= {each["path"]: each for each in earlier.get("inputs", ())}
            record |= {"cut": folder.cut} if folder.cut else {}
        found = {"objects": objects, "paths": paths, "repeats": self._note()}
        return record | {"inputs": [*inputs.values()]} | {k: x for k, x in found.items() if x}

    def _note(self) -> str:
        if not self.folders:
            return ""
        places = " and ".join(os.fspath(each.path.parent) for each in self.folders)
        as_read = {k: x for each in self.folders for k, x in each.reading.options.items()}
        kept = {k: x for k, x in (as_read | self.kept).items() if k not in self.changed}
        settings = f"with these settings: {listed_settings(kept)}" if kept else "with no settings"
        changed = f" Changed: {listed_settings(self.changed)}." if self.changed else ""
        return f"The runs are taken over from {places}, {settings}.{changed}"

    def differences(self, new: Result | LightCurve) -> list[str]:
        """Warn if nothing was changed, and yet the numbers are not the saved ones."""
        if len(self.folders) != 1 or self.changed:
            return []
        folder = self.folders[0]
        old, now = _numbers(folder.earlier), _numbers(new)
        other = [
            name
            for name in old.keys() & now.keys()
            if np.shape(old[name]) != np.shape(now[name])
            or not np.allclose(old[name], now[name], _SAME_NUMBER, 0, equal_nan=True)
        ]
        if not other:
            return []
        release = folder.earlier.provenance.get("versions", {}).get("magic-unfold", "unknown")
        cause = f"Release {release} wrote it, and this is {VERSION}: see the page on upgrading."
        if release == VERSION:
            cause = "Compare the settings and the versions in the provenance of both."
        return [
            f"With the same runs and settings, these did not come out as "
            f"saved in {folder.path.parent}: {', '.join(sorted(other))}. {cause}"
        ]


def refuse_without(objects: Iterable[str], place: Path, holder: str) -> None:
    """Raise if settings that were Python objects have not been given again."""
    if names := list(objects):
        raise UnfoldError(
            f"{place}: its analysis was given {' and '.join(names)} as a Python object, which no "
            f"{holder} can hold. Give it again, as the argument {names[0]}=... in Python."
        )


def _numbers(result: Result | LightCurve) -> dict[str, Any]:
    """Return the numbers that would be quoted, by what they are called."""
    if isinstance(result, LightCurve):
        return {"the fluxes": result.flux}
    fit, flux, points = result.forward, result.integral_flux, result.methods.get(result.method)
    found = {
        "the fit": fit and result.detected and list(fit.values.values()),
        "the integral flux": flux and [flux.flux, flux.upper_limit],
        "the points": points and result.detected and list(points.flux[~points.is_limit]),
    }
    return {name: values for name, values in found.items() if values}
