"""The summaries and pictures behind ``repr``, notebooks and ``plot``."""

from typing import Any

from magic_unfold.core.errors import UnfoldError
from magic_unfold.report import markup, terminal
from magic_unfold.report.summaries.objects import blocks

_PICTURES = {
    "Observation": "counts",
    "Spectrum": "sed",
    "ForwardFit": "sed",
    "Result": "sed",
    "Solution": "unfolded",
    "Closure": "closure",
    "LightCurve": "light_curve",
    "ProfileFit": "light_curve",
    "Survey": "significances",
    "Forecast": "sensitivity",
}


def as_text(value: Any) -> str:
    """Return the summary for a terminal."""
    return terminal.layout(blocks(value))


def as_html(value: Any) -> str:
    """Return the summary for a notebook."""
    return markup.layout(blocks(value))


def as_table(value: Any) -> Any:
    """Return the row that `to_table` gives it, as a table."""
    from magic_unfold.studies.side_by_side import to_table

    return to_table([value])


def draw(value: Any, ax: Any, **options: Any) -> Any:
    """Draw the most useful picture of an object."""
    from magic_unfold.report import plots

    kind = next((each.__name__ for each in type(value).__mro__ if each.__name__ in _PICTURES), None)
    if kind is None:
        raise UnfoldError("this result is one number, and has no picture. Print it.")
    return getattr(plots, _PICTURES[kind])(value, ax=ax, **options)
