"""From a minimum to the values and errors of a fit."""

from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.statistics import Measurement, deviations
from magic_unfold.fitting.cost import scaled_inverse
from magic_unfold.fitting.log_likelihood import at_minimum
from magic_unfold.fitting.minimise import Minimum
from magic_unfold.likelihood.dataset import Data
from magic_unfold.likelihood.terms import ConstrainedSum
from magic_unfold.models.built_in import Model
from magic_unfold.observation.nuisance import is_level
from magic_unfold.solvers.minuit import silenced


def _explained(covariance: Array, count: int, others: list[int]) -> Array:
    """Return what the first parameters would no longer scatter by if some others were known.

    That is C_fo C_oo⁻¹ C_of, for the covariance C of the first (f) and the others (o).
    """
    shared = covariance[:count, others]
    return shared @ scaled_inverse(covariance[np.ix_(others, others)]) @ shared.T


def _is_likelihood(data: Data) -> bool:
    return not any(isinstance(term, ConstrainedSum) for term in data.terms)


def full_covariance(data: Data, minimum: Minimum) -> Array:
    """Return the covariance of all parameters, nuisance ones too.

    It is HESSE's. Where that does not hold it is I⁻¹ V I⁻¹, for the information I and the
    covariance V of the score.
    """
    hesse = minimum.minuit.covariance if minimum.has_hesse else None
    is_sound = hesse is not None and np.isfinite(hesse).all() and np.diagonal(hesse).min() >= 0
    if is_sound and _is_likelihood(data):
        return np.array(hesse)
    if not minimum.free.any():
        return np.zeros((len(minimum.free),) * 2)
    # Propagate the data's errors. If HESSE failed, the warnings say so.
    inverse = minimum.inverse_information()
    return inverse @ data.score_covariance(minimum.point) @ inverse


def _minos_errors(
    data: Data, minimum: Minimum, free: list[str]
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Return the lower and upper error of the source's `free` parameters, and any warnings."""
    minuit, source = minimum.minuit, minimum.point.likelihood.source
    if not (minuit.valid and _is_likelihood(data)):
        return {}, ["MINOS needs a valid minimum without the sum constraint, and was not run."]
    if names := [name for name in free if name in source.parameters]:
        with silenced(minuit):
            minuit.minos(*names)
    errors, warnings = {}, []
    for name, error in minuit.merrors.items():
        errors[name] = (error.lower, error.upper)
        if not error.is_valid or error.at_lower_limit or error.at_upper_limit:
            warnings.append(f"The MINOS interval of {name} failed, or ends at a limit.")
    return errors, warnings


def minimum_fields(
    model: Model, data: Data, minimum: Minimum, minos: bool, *known: str
) -> dict[str, Any]:
    """Return the fields of a ForwardFit that follow from the minimum, and the `known` warnings."""
    count = len(model.parameters)
    names, values = minimum.point.likelihood.parameters, minimum.point.values.tolist()
    covariance = full_covariance(data, minimum)
    free = [name for name, is_free in zip(names, minimum.free, strict=True) if is_free]
    asymmetric, of_minos = _minos_errors(data, minimum, free) if minos else ({}, [])
    measured = list(map(Measurement, values, deviations(covariance).tolist()))
    given = [place for place in range(count, len(names)) if not is_level(names[place])]
    return {
        "model": model.name,
        "function": model,
        "values": dict(zip(model.parameters, values[:count], strict=True)),
        "covariance": covariance[:count, :count],
        "nuisance": dict(zip(names[count:], measured[count:], strict=True)),
        "nuisance_covariance": _explained(covariance, count, given) if given else None,
        "fixed": tuple(name for name in names if name not in free),
        "stat": data.stat(minimum.point),
        "rank": len(data.excess) + data.outside_rows,
        "valid": not minimum.warnings,
        "minos": asymmetric,
        "minuit": minimum.minuit,
        "deferred": at_minimum(minimum),
        "warnings": (*known, *minimum.warnings, *minimum.integration_warnings, *of_minos),
    }
