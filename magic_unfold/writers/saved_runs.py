"""The runs of a light curve and their pieces, in a file beside it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.caps import MAX_RESULT_BYTES
from magic_unfold.core.errors import reading
from magic_unfold.core.io.files import read_text
from magic_unfold.core.io.writing import write_text
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.saved_pieces import CurveRuns, Piece, PieceCounts, SavedPieces, Span
from magic_unfold.writers.documents import loads, stamp
from magic_unfold.writers.schema.observation import ObservationRecord, ReadingRecord
from magic_unfold.writers.schema.record import Record
from magic_unfold.writers.schema.values import Intervals, Packed


class _CountsRecord(Record, kw_only=True):
    builds = PieceCounts

    excess: Packed
    variance: Packed
    on: Packed | None
    off: Packed | None
    alpha: Packed | None
    gti: Intervals | None
    effective_time: float
    first_zenith: int
    zenith_time: Packed | None


def _piece_to_json(span: Span, piece: Piece) -> dict[str, Any]:
    if isinstance(piece, Observation):
        return {"span": span, "observation": ObservationRecord.of(piece).to_json()}
    return {"span": span, "counts": piece and _CountsRecord.of(piece).to_json()}


def _piece_from_json(data: dict[str, Any]) -> Any:
    if "observation" in data:
        return ObservationRecord.from_json(data["observation"]).build()
    return data["counts"] and _CountsRecord.from_json(data["counts"]).build()


def _pieces_to_json(saved: SavedPieces) -> dict[str, Any]:
    twins = np.array([(*span, *first) for span, first in saved.twins.items()]).reshape(-1, 4)
    pieces = [_piece_to_json(span, piece) for span, piece in saved.pieces.items()]
    return {"pieces": pieces, "twins": Packed(twins).to_json()}


def _pieces_from_json(data: dict[str, Any]) -> SavedPieces:
    pieces = {(x["span"][0], x["span"][1]): _piece_from_json(x) for x in data["pieces"]}
    twins = Packed.from_json(data["twins"]).tolist()
    return SavedPieces(pieces, {(a, b): (c, d) for a, b, c, d in twins})


def write_curve_runs(runs: CurveRuns, path: Path) -> None:
    """Write the runs, each with its pieces, or with null if it was binned."""
    document = stamp("runs of a light curve") | {
        "reading": ReadingRecord.of(runs.reading).to_json(),
        "found": runs.found,
        "runs": [ObservationRecord.of(whole).to_json() for whole in runs.wholes],
        "pieces": [own and _pieces_to_json(own) for own in runs.pieces],
    }
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def read_curve_runs(path: Path) -> CurveRuns:
    """Read what `write_curve_runs` wrote."""
    with reading(path, "the runs of a light curve"):
        document = loads(read_text(path, MAX_RESULT_BYTES))
        wholes = [ObservationRecord.from_json(each).build() for each in document["runs"]]
        saved = zip(wholes, document["pieces"], strict=True)
        pieces = [own and _pieces_from_json(own) for _, own in saved]
        how = ReadingRecord.from_json(document["reading"]).build()
        return CurveRuns(wholes, pieces, how, document["found"])
