"""Plots of observations and results. Each function takes ``ax`` and returns it."""

from magic_unfold.report.plots import *  # noqa: F403
from magic_unfold.report.plots import __all__ as __all__
