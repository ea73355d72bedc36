"""The earlier names of `ownership`."""

from magic_unfold.core.results.ownership import Owner as ReadOnly
from magic_unfold.core.results.ownership import snapshot as read_only

__all__ = ["ReadOnly", "read_only"]
