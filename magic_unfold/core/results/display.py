"""The common base of observations and results."""

from typing import TYPE_CHECKING, Any

from magic_unfold.core.results.ownership import Owner
from magic_unfold.core.results.presenter import presenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Displayed(Owner):
    """Has arrays of its own, a summary in a terminal and in a notebook, and ``plot``."""

    def __repr__(self) -> str:
        return presenter().as_text(self)

    def _repr_html_(self) -> str:
        return presenter().as_html(self)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw the most useful picture of this object.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        **options
            For the function of `magic_unfold.plot` that draws it, such as `plot.sed`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return presenter().draw(self, ax, **options)
