"""The flux points that join a fit: reading them, and refusing those that it cannot use."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import short
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.statistics import correlation
from magic_unfold.models.absorption import Absorption
from magic_unfold.models.flux_points import UNNAMED_TABLE, USUAL_CONFIDENCE, FluxPoints
from magic_unfold.readers.points.table import read_several

_ROUNDING = 1e-3  # of a correlation that was written with few digits


def read_points(
    given: tuple[Any, ...] | None, columns: Mapping[str, Any] | None
) -> tuple[FluxPoints, ...]:
    """Read tables or files, and check that every row can be fitted. Read ones pass."""
    if not given:
        refuse_columns(columns)
        return ()
    unread = [each for each in given if not isinstance(each, FluxPoints)]
    read = iter(read_several(unread, columns) if unread else ())
    tables = tuple(each if isinstance(each, FluxPoints) else next(read) for each in given)
    for number, points in enumerate(tables):
        with blame(_label(points)):
            _check(points)
            if any(_same(points, other) for other in tables[:number]):
                raise UnfoldError("holds points that were given already. Give each table once.")
    return tables


def refuse_columns(columns: Mapping[str, Any] | None) -> None:
    """Refuse the setting where there is no table for it to describe."""
    if columns:
        raise UnfoldError("columns describes a table of flux points. Give one, or leave it out.")


def _label(points: FluxPoints) -> str:
    return Path(points.files[0]).name if points.files else UNNAMED_TABLE


def _same(one: FluxPoints, other: FluxPoints) -> bool:
    pairs = ((getattr(x, n) for x in (one, other)) for n in ("energy", "value", "upper_limit"))
    return len(one.energy) == len(other.energy) and all(
        np.allclose(a, b, 1e-6, 0, equal_nan=True) for a, b in pairs
    )


def _check(points: FluxPoints) -> None:
    measured, limits = ~points.is_limit, points.is_limit & points.usable
    if not points.usable.any():
        raise UnfoldError(
            " ".join(["has neither a value nor a limit in any row.", *points._doubts])
        )
    if (bad := measured & ~((points.error_low > 0) & (points.error_high > 0))).any():
        raise UnfoldError(
            f"the point at {short(points.energy[bad][0])} GeV needs errors above zero on both "
            "sides. Give them in a column such as dnde_err, or mark the row with is_ul."
            + "".join(f" {each}" for each in points._doubts)
        )
    if (bad := limits & (points.upper_limit <= 0)).any():
        raise UnfoldError(
            f"the limit at {short(points.energy[bad][0])} GeV is not above zero. Remove the row."
        )
    if limits.any() and points.limit_sigmas <= 0:
        raise UnfoldError("its limits need a UL_CONF above 0.5, such as 0.95.")
    if points.covariance is not None and measured.any():
        shared = correlation(points.covariance[np.ix_(measured, measured)])
        if not (
            np.allclose(shared, shared.T, 0, _ROUNDING)
            and np.linalg.eigvalsh(shared)[0] > -_ROUNDING
        ):
            raise UnfoldError("its covariance is not symmetric and positive. Correct or remove it.")


def require_absorption(points: FluxPoints, absorption: Absorption | None, is_varied: bool) -> None:
    """Refuse intrinsic points where the fit has no such spectrum to set against them."""
    if points.is_intrinsic and (absorption is None or is_varied):
        cause = "varies the absorption" if is_varied else "has no redshift or attenuation"
        raise UnfoldError(
            f"{_label(points)}: its points are corrected for absorption already, but this fit "
            f"{cause}. Give the observed points, such as flux_points.ecsv."
        )


def points_warnings(points: FluxPoints, absorption: Absorption | None) -> list[str]:
    """Say what had to be assumed in order to fit a table."""
    sentences, label = list(points._doubts), _label(points)
    if points.confidence is None and (points.is_limit & points.usable).any():
        sentences.append(
            f"The level of the limits in {label} is not stated, and was taken as "
            f"{USUAL_CONFIDENCE:.0%}. State it with the keyword UL_CONF."
        )
    if points.is_unfolded and points.covariance is None and (~points.is_limit).sum() > 1:
        sentences.append(
            f"The points in {label} are correlated, but came without their covariance, so the "
            "errors of the fit do not hold. Give the name of the FITS file, or of the ECSV or CSV "
            "file with its _covariance.ecsv beside it."
        )
    if points.is_unfolded and points.covariance is not None and points.smearing is None:
        sentences.append(
            f"The points in {label} came without the resolution of their unfolding, as those of "
            "releases before 0.3 do. A model is set against them without its smoothing, so the "
            "fit may be biased and its errors too small by half. Fit the spectrum of the "
            "result.json beside them, which load opens, or unfold the data again."
        )
    if absorption and not points.is_intrinsic:
        sentences += absorption.warnings(*points.energy_range)
    return sentences
