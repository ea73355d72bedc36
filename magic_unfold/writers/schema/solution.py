"""What is saved of a solution of Y = M S."""

from typing import Annotated

from magic_unfold.solvers.solution import Scan, Solution
from magic_unfold.writers.schema.record import Axes, Private, Record, WarningCodes
from magic_unfold.writers.schema.values import Number, Numbers

_PerStrength = Annotated[Numbers, Axes("strength")]


class ScanRecord(Record, kw_only=True):
    """The paper's five quantities at each scanned strength."""

    builds = Scan

    strength: _PerStrength
    chi2: _PerStrength
    noise_ratio: _PerStrength
    trace_r: _PerStrength
    reg_tikhonov: _PerStrength
    reg_schmelling: _PerStrength


class SolutionRecord(Record, kw_only=True):
    """An unfolded distribution. The arrays without `Axes` may have any number of them."""

    builds = Solution

    method: str
    unfolded: Numbers
    covariance: Annotated[Numbers, Axes("true", "true")]
    propagated_covariance: Annotated[Numbers, Axes("true", "true")]
    hesse_covariance: Annotated[Numbers | None, Axes("true", "true")]
    gain: Annotated[Numbers, Axes("true", "measured")]
    acceptance: Numbers
    measured: Numbers
    measured_covariance: Annotated[Numbers, Axes("measured", "measured")]
    migration: Annotated[Numbers, Axes("measured", "true")]
    strength: Number | None
    scan: ScanRecord | None
    chi2: Number
    noise_ratio: Number
    trace_r: Number
    reg_tikhonov: Number
    reg_schmelling: Number
    ndf: int
    eigenvalues: Numbers
    converged: bool
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    judged_chi2: Private[Number | None] = None
