"""From a Cherenkov telescope's counts in estimated energy to the true gamma-ray spectrum.

The names in ``__all__`` and in ``magic_unfold.plot`` are the public interface. The subpackages
are not. Energies are GeV, areas m², times s, and dN/dE is in TeV⁻¹ cm⁻² s⁻¹.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from magic_unfold.core.results import presenter as _presenter
from magic_unfold.core.version import VERSION as __version__  # noqa: F401

# Each name's module is imported on first use, so that --help needs no numpy, and the command
# line is ready for Ctrl-C at once.
_MODULES = {
    "AnalysisError": "core.errors",
    "UnfoldError": "core.errors",
    "UnfoldWarning": "core.errors",
    "Closure": "studies.closure",
    "Forecast": "forecasting.forecast",
    "ForwardFit": "fitting.fit",
    "IntegralFlux": "studies.integral_flux",
    "LightCurve": "studies.light_curve",
    "Observation": "observation.observation",
    "Result": "studies.result",
    "Solution": "solvers.solution",
    "Spectrum": "unfolding.spectrum",
    "Survey": "studies.survey",
    "closure": "studies.closure",
    "combine": "studies.stacking",
    "compare": "studies.compare",
    "compare_model": "studies.points",
    "fit_points": "studies.points",
    "forecast": "workflow.forecast",
    "forward": "fitting.forward",
    "integral_flux": "studies.integral_flux",
    "light_curve": "workflow.light_curve",
    "load": "workflow.save",
    "read": "workflow.read",
    "run": "workflow.run",
    "save": "workflow.save",
    "simulate": "simulation.simulate",
    "solve": "solvers.solve",
    "split": "workflow.light_curve",
    "survey": "workflow.survey.survey",
    "to_table": "studies.side_by_side",
    "unfold": "studies.unfold",
}
__all__ = list(_MODULES)

if _TYPE_CHECKING:
    from magic_unfold import plot as plot
    from magic_unfold.core.errors import AnalysisError as AnalysisError
    from magic_unfold.core.errors import UnfoldError as UnfoldError
    from magic_unfold.core.errors import UnfoldWarning as UnfoldWarning
    from magic_unfold.fitting.fit import ForwardFit as ForwardFit
    from magic_unfold.fitting.forward import forward as forward
    from magic_unfold.forecasting.forecast import Forecast as Forecast
    from magic_unfold.observation.observation import Observation as Observation
    from magic_unfold.simulation.simulate import simulate as simulate
    from magic_unfold.solvers.solution import Solution as Solution
    from magic_unfold.solvers.solve import solve as solve
    from magic_unfold.studies.closure import Closure as Closure
    from magic_unfold.studies.closure import closure as closure
    from magic_unfold.studies.compare import compare as compare
    from magic_unfold.studies.integral_flux import IntegralFlux as IntegralFlux
    from magic_unfold.studies.integral_flux import integral_flux as integral_flux
    from magic_unfold.studies.light_curve import LightCurve as LightCurve
    from magic_unfold.studies.points import compare_model as compare_model
    from magic_unfold.studies.points import fit_points as fit_points
    from magic_unfold.studies.result import Result as Result
    from magic_unfold.studies.side_by_side import to_table as to_table
    from magic_unfold.studies.stacking import combine as combine
    from magic_unfold.studies.survey import Survey as Survey
    from magic_unfold.studies.unfold import unfold as unfold
    from magic_unfold.unfolding.spectrum import Spectrum as Spectrum
    from magic_unfold.workflow.forecast import forecast as forecast
    from magic_unfold.workflow.light_curve import light_curve as light_curve
    from magic_unfold.workflow.light_curve import split as split
    from magic_unfold.workflow.read import read as read
    from magic_unfold.workflow.run import run as run
    from magic_unfold.workflow.save import load as load
    from magic_unfold.workflow.save import save as save
    from magic_unfold.workflow.survey.survey import survey as survey


def _load_presenter() -> _presenter.Presenter:
    from magic_unfold.report import display

    return display


# Results show themselves through the report layer, which is above theirs. Only this module, which
# is above all layers and runs before any, may join the two.
_presenter.set_presenter(_load_presenter)


def __getattr__(name: str) -> object:
    if name == "plot":
        return _import_module("magic_unfold.plot")
    if name not in _MODULES:
        raise AttributeError(f"module 'magic_unfold' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"magic_unfold.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plot"]
