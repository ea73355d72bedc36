"""What is saved of a closure test."""

from typing import Annotated

from magic_unfold.studies.closure import Closure, Figures
from magic_unfold.writers.schema.record import Axes, Record, WarningCodes
from magic_unfold.writers.schema.values import Numbers

_PerPoint = Annotated[Numbers, Axes("point")]


class FiguresRecord(Record, kw_only=True):
    """How one method did in each bin."""

    builds = Figures

    edges: Annotated[Numbers, Axes("point+1")]
    truth: _PerPoint
    bias: _PerPoint
    pull_mean: _PerPoint
    pull_width: _PerPoint
    coverage: _PerPoint
    failed: int


class ClosureRecord(Record, kw_only=True):
    """A closure test."""

    builds = Closure

    methods: dict[str, FiguresRecord]
    toys: int
    seed: int
    name: str
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    truth: str = ""
