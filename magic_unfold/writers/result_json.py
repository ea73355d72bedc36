"""Results as JSON, in a file or inside a ROOT file. Either alone loads back whole."""

import json
from pathlib import Path
from typing import Any

from magic_unfold.core.caps import MAX_RESULT_BYTES
from magic_unfold.core.errors import UnfoldError, choose, reading
from magic_unfold.core.io.files import read_text
from magic_unfold.core.io.root_files import open_root
from magic_unfold.core.io.writing import write_text
from magic_unfold.studies.result import Result
from magic_unfold.writers.documents import dumps, loads, stamp
from magic_unfold.writers.filled import read_filled
from magic_unfold.writers.schema.closure import ClosureRecord
from magic_unfold.writers.schema.fit import FitRecord
from magic_unfold.writers.schema.forecast import ForecastRecord
from magic_unfold.writers.schema.integral_flux import IntegralFluxRecord
from magic_unfold.writers.schema.light_curve import LightCurveRecord, ProfileFitRecord
from magic_unfold.writers.schema.record import Record
from magic_unfold.writers.schema.result import ResultInRootRecord, ResultRecord
from magic_unfold.writers.schema.solution import SolutionRecord
from magic_unfold.writers.schema.spectrum import SpectrumRecord

KINDS: dict[str, type[Record]] = {
    "result": ResultRecord,
    "spectrum": SpectrumRecord,
    "fit": FitRecord,
    "solution": SolutionRecord,
    "closure": ClosureRecord,
    "integral flux": IntegralFluxRecord,
    "light curve": LightCurveRecord,
    "profile fit": ProfileFitRecord,
    "forecast": ForecastRecord,
}
SAVED_TYPES = tuple(record.builds for record in KINDS.values())
_IN_ROOT = "magic_unfold_result"


def write_json(value: Any, path: Path) -> None:
    """Write a result of any of the `SAVED_TYPES`."""
    kind = next(name for name, record in KINDS.items() if isinstance(value, record.builds))
    write_text(path, dumps(stamp(kind) | KINDS[kind].of(value).to_json()) + "\n")


def read_json(path: Path) -> Any:
    """Read what `write_json` wrote."""
    with reading(path, "a saved result"):
        document = loads(read_text(path, MAX_RESULT_BYTES))
        return choose("kind of result", document["kind"], KINDS).from_json(document).build()


def put_result(file: Any, result: Result) -> None:
    """Write a result's JSON into an open ROOT file, which has the observation as histograms."""
    file[_IN_ROOT] = json.dumps(
        stamp("result") | ResultRecord.of(result, observation=None).to_json()
    )


def root_settings(path: Path) -> dict[str, Any] | None:
    """Return the settings in a ROOT file of ours, or None if it holds no whole result."""
    with open_root(path) as file:
        return dict(loads(str(file[_IN_ROOT]))["settings"]) if _IN_ROOT in file else None


def read_root_result(path: Path) -> Result:
    """Read what `put_result` wrote."""
    with open_root(path) as file:
        if _IN_ROOT not in file:
            raise UnfoldError(
                "holds no whole result: it is an observation, one spectrum, or from an earlier "
                "release. Open its counts with read, or load result.json."
            )
        document = loads(str(file[_IN_ROOT]))
    observation = read_filled(path)
    with reading(path, "a saved result"):
        return ResultInRootRecord.from_json(document).build_with(observation)
