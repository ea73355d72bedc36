"""The quoted model fitted to the points of each method, as a MAGIC analysis shows it."""

from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.models.built_in import BuiltIn
from magic_unfold.models.user_models import UserModel
from magic_unfold.settings.analysis import Settings
from magic_unfold.studies.points import fit_spectrum
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.studies.side_by_side import Row, bad_verdict, row_of

METHODS_REMARK = (
    "The forward fit is to the counts, and each other to the significant points of a method of "
    "unfolding, with their covariance."
)
_OF_PARAMETERS = ("start", "fixed", "limits", "priors")


def method_rows(result: Result) -> list[Row]:
    """Return a row for the quoted fit to the counts, and one for each method.

    A method's is the paper's fit to its significant points, with their covariance, at the same e0.
    There are none without a detection, or if the model is a user's function that was not saved.
    """
    fit = quoted_fit(result).fit
    if not (fit and result.detected and isinstance(fit.function, BuiltIn | UserModel)):
        return []
    choices = {
        key: {name: x for name, x in (result.settings.get(key) or {}).items() if name in fit.values}
        for key in _OF_PARAMETERS
    }
    model = fit.function._function if isinstance(fit.function, UserModel) else fit.model
    given = {"model": model, "e0": f"{fit.e0!r} GeV", "fit_range": result.settings.get("fit_range")}
    settings = Settings.of(given | choices)

    label = "forward fit, with other flux points" if fit.outside_points else "forward fit"
    rows = [row_of(fit).with_cells(name=label)]
    if verdict := bad_verdict(result):
        rows[0] = rows[0].with_cells(doubt=f"{verdict} {rows[0].cells['doubt']}".strip())
    for name, spectrum in result.methods.items():
        try:
            with single_threaded():
                row = row_of(fit_spectrum(spectrum, settings, resolution=False))
        except AnalysisError as error:
            row = Row({"problem": str(error)})
        doubts = [f"Not acceptable, since {reason}." for reason in spectrum.reasons]
        doubt = " ".join([*doubts, row.cells.get("doubt", "")]).strip()
        rows.append(row.with_cells(name=name, doubt=doubt))
    return rows
