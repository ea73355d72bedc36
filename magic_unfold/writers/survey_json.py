"""A survey's rows as JSON. Its results stay in their own folders, and are opened when asked for."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec import structs

from magic_unfold.core.caps import MAX_RESULT_BYTES
from magic_unfold.core.errors import UnfoldError, reading
from magic_unfold.core.io.files import read_text
from magic_unfold.core.io.writing import write_text
from magic_unfold.core.provenance import plain
from magic_unfold.studies.result import Result
from magic_unfold.studies.side_by_side import Row
from magic_unfold.studies.survey import MARK, Survey
from magic_unfold.writers.documents import dumps, loads, stamp
from magic_unfold.writers.result_json import read_json

SURVEY_RECORD = "survey.json"


@dataclass(frozen=True, eq=False)
class SavedResults(Mapping[str, Result]):
    """The results in a survey's `folder`, by name. None of them is kept in memory."""

    folder: Path
    folders: Mapping[str, str]
    marks: Mapping[str, str]

    def __getitem__(self, name: str) -> Result:
        path = self.folder / self.folders[name] / "result.json"
        result: Result = read_json(path)
        if result.provenance.get(MARK) != self.marks[name]:
            raise UnfoldError(
                f"{path}: has been replaced since the survey's table was written. Run the survey "
                "again, or load that file by itself."
            )
        return result

    def __contains__(self, name: object) -> bool:
        return name in self.folders

    def __iter__(self) -> Iterator[str]:
        return iter(self.folders)

    def __len__(self) -> int:
        return len(self.folders)


def write_survey_json(survey: Survey, path: Path) -> None:
    """Write all but the results."""
    document = {"name": survey.name, "notes": survey.notes, "warnings": survey.warnings}
    document |= {"rows": tuple(plain(structs.asdict(row)) for row in survey._rows)}
    places = {"folders": dict(survey._folders), "marks": dict(survey._marks)}
    write_text(path, dumps(stamp("survey") | document | places) + "\n")


def read_survey_json(path: Path) -> Survey:
    """Read what `write_survey_json` wrote."""
    with reading(path, "a saved survey"):
        document = loads(read_text(path, MAX_RESULT_BYTES))
        folders, marks = document["folders"], document["marks"]
        return Survey(
            SavedResults(path.parent.absolute(), folders, marks),
            document["name"],
            tuple(document["notes"]),
            tuple(document["warnings"]),
            tuple(Row(**_with_nan(row)) for row in document["rows"]),
            folders,
            marks,
        )


def _with_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nan(each) for key, each in value.items()}
    return math.nan if value is None else value
