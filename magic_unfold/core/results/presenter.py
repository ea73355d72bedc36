"""The place where the package plugs in whatever shows its objects.

It stands apart from `display`, which needs numpy, because ``--help`` loads it.
"""

from collections.abc import Callable
from typing import Any, Protocol


class Presenter(Protocol):
    """Turns an observation or a result into text, HTML, a table or a picture."""

    def as_text(self, value: Any) -> str:
        """Return the summary for a terminal."""

    def as_html(self, value: Any) -> str:
        """Return the summary for a notebook."""

    def as_table(self, value: Any) -> Any:
        """Return the row that `magic_unfold.to_table` gives it, as a table."""

    def draw(self, value: Any, ax: Any, **options: Any) -> Any:
        """Draw the most useful picture, and return its axes."""


_load: Callable[[], Presenter]


def set_presenter(load: Callable[[], Presenter]) -> None:
    """Take a function that returns the presenter. It is not called until something is shown."""
    global _load
    _load = load


def presenter() -> Presenter:
    """Return the presenter that the package's ``__init__`` has set."""
    return _load()
