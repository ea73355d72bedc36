"""Figures as files, fit for print. They never touch pyplot, so need no window or backend."""

import io
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from matplotlib import rcParams
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from magic_unfold.core.parallel.threads import muted
from magic_unfold.core.version import FORMAT
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.report import plots
from magic_unfold.report.plots.style import SIZE
from magic_unfold.studies.closure import Closure
from magic_unfold.studies.result import Result

Draw = Callable[..., Any]

_STAMP = f"magic-unfold format {FORMAT}"
_PRINT_DPI = 180
# Without a date, the same result gives the same PDF.
_METADATA = {"png": {"Comment": _STAMP}, "pdf": {"Subject": _STAMP, "CreationDate": None}}
_FONT_LOCK = threading.Lock()


@contextmanager
def _true_type() -> Iterator[None]:
    """Embed TrueType fonts, since journals refuse matplotlib's Type 3.

    The setting is the whole process's. `rc_context` would undo another thread's other settings.
    """
    with _FONT_LOCK:
        before, rcParams["pdf.fonttype"] = rcParams["pdf.fonttype"], 42
        try:
            yield
        finally:
            rcParams["pdf.fonttype"] = before


def file_of(figure: Figure, kind: str) -> bytes:
    """Return a figure as "png" or "pdf", with the format version in the metadata."""
    stream = io.BytesIO()
    with _true_type(), muted(UserWarning):  # of a name in a script that the font lacks
        figure.savefig(stream, format=kind, dpi=figure.dpi, metadata=_METADATA[kind])
    return stream.getvalue()


def files_of(
    draw: Draw | list[Draw], kinds: Iterable[str], size: tuple[float, float] = SIZE
) -> dict[str, bytes]:
    """Return a plot, or several in a row, as "png" or "pdf" or both. `size` is in inches."""
    figure = Figure(figsize=size, dpi=_PRINT_DPI, layout="constrained")
    FigureCanvasAgg(figure)
    for panel, each in enumerate(draws := draw if isinstance(draw, list) else [draw], 1):
        each(ax=figure.add_subplot(1, len(draws), panel))
    # While a figure has an engine, every file costs a second drawing and a layout of its own.
    with muted(UserWarning):
        ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    return {kind: file_of(figure, kind) for kind in kinds}


def sed_files(value: Any, kinds: Iterable[str], truth: Any = None) -> dict[str, bytes]:
    """Return the SED as "png" or "pdf", or both."""
    return files_of(partial(plots.sed, value, truth=truth), kinds)


def instruments_png(result: Result) -> bytes:
    """Return each instrument's points and residuals."""
    return files_of(partial(plots.instruments, result), ["png"], (SIZE[0], 1.3 * SIZE[1]))["png"]


def closure_png(test: Closure) -> bytes:
    """Return the coverage of a closure test."""
    return files_of(partial(plots.closure, test), ["png"])["png"]


def forecast_files(plan: Forecast, kinds: Iterable[str]) -> dict[str, bytes]:
    """Return the SED over the sensitivity and, for a source, the significance against time."""
    if plan.li_ma_threshold is None:
        return files_of(partial(plots.sensitivity, plan), kinds)
    draws: list[Draw] = [partial(plots.sensitivity, plan), partial(plots.significance, plan)]
    return files_of(draws, kinds, (1.7 * SIZE[0], SIZE[1]))
