"""The setting ``spectrum`` as users give it: it may name a saved result, or hold a formula."""

import os
from collections.abc import Mapping
from typing import Any

from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.models.built_in import BuiltIn
from magic_unfold.readers.mars.flute_light_curve import AssumedSpectrum
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.workflow.save import load
from magic_unfold.writers.schema.fit import FitRecord


def opened_spectrum(given: Any) -> Any:
    """Take the fit out of a result, which may be saved, or make the function of a formula."""
    if isinstance(given, Mapping):
        for key in given:
            one_of("key of spectrum", key, ("formula", "redshift", "ebl"))
        return AssumedSpectrum(**{"formula": "", **given})
    is_saved = isinstance(given, str | os.PathLike)
    found = load(given) if is_saved else given
    if is_saved or isinstance(found, Result):
        found = quoted_fit(found).fit if isinstance(found, Result) else found
        if not isinstance(found, ForwardFit):
            raise UnfoldError(
                f"{given if is_saved else 'spectrum'}: holds no fit. Give the result of a "
                "detected source, or an index such as -2.6."
            )
    return found


def fit_record(spectrum: Any) -> dict[str, Any]:
    """Return the entry ``fit`` of a record, with which a folder needs no file of the spectrum."""
    if isinstance(spectrum, ForwardFit) and isinstance(spectrum.function, BuiltIn):
        return {"fit": FitRecord.of(spectrum).to_json()}
    return {}
