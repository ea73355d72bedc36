"""The plots. Each takes ``ax`` and returns it."""

from magic_unfold.report.plots.directions import excess_map, theta2
from magic_unfold.report.plots.forecasts import sensitivity, significance
from magic_unfold.report.plots.instruments import instruments
from magic_unfold.report.plots.light_curves import index_curve, index_flux, light_curve
from magic_unfold.report.plots.matrices import correlation, migration, resolution
from magic_unfold.report.plots.measured import area, counts, residuals
from magic_unfold.report.plots.phases import phases
from magic_unfold.report.plots.profiles import profile
from magic_unfold.report.plots.sed_plot import sed
from magic_unfold.report.plots.solutions import eigenvalues, scan, unfolded
from magic_unfold.report.plots.spectra import closure, methods
from magic_unfold.report.plots.surveys import significances

__all__ = [
    "area",
    "closure",
    "correlation",
    "counts",
    "eigenvalues",
    "excess_map",
    "index_curve",
    "index_flux",
    "instruments",
    "light_curve",
    "methods",
    "migration",
    "phases",
    "profile",
    "residuals",
    "resolution",
    "scan",
    "sed",
    "sensitivity",
    "significance",
    "significances",
    "theta2",
    "unfolded",
]
