"""How observations and results show themselves.

The report layer draws them, and it sits above them. It is therefore looked up by name when a
person asks to see something: this is the one call that goes against the direction of imports.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Displayed:
    """Gives a summary in a terminal and in a notebook, and ``plot``."""

    def __repr__(self) -> str:
        return str(import_module("magic_unfold.report.display").as_text(self))

    def _repr_html_(self) -> str:
        return str(import_module("magic_unfold.report.display").as_html(self))

    def plot(self, ax: "Axes | None" = None) -> Any:
        """Draw the most useful picture of this object.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return import_module("magic_unfold.report.display").draw(self, ax)
