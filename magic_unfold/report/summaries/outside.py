"""What a fit's summary says of outside points, and of a fitted absorption."""

from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import short
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.report.summaries.numbers import measured


def outside_lines(fit: ForwardFit) -> list[str]:
    """Return a line for each table of points, and for each scanned parameter."""
    lines = []
    for points in fit.outside_points:
        source = Path(points.files[0]).name if points.files else "a table"
        limits, (low, high) = (points.is_limit & points.usable).sum(), points.energy_range
        lines.append(
            f"with the {'intrinsic ' * points.is_intrinsic}points of {source}"
            f"{'' if points.covariance is None else ' and their covariance'}: {short(low)} to "
            f"{short(high)} GeV; measured {(~points.is_limit).sum()}, limits {limits}"
        )
    for name, profile in fit.profiles.items():
        value, error = fit.nuisance[name]
        ends = ("its limit" if np.isnan(end) else f"{end:.3g}" for end in profile.interval)
        lines.append(
            f"{name} = {measured(value, error)}; by its profile from {' to '.join(ends)} (68.3%)"
        )
    return lines
