"""Making hist objects with our axis names and labels, and reading a user's axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from magic_unfold.core.arrays import Array

if TYPE_CHECKING:
    from hist import Hist

_LABELS = {"est": "E_{est} [GeV]", "true": "E_{true} [GeV]", "zenith": "zenith [deg]"}


def axis_edges(axis: Any) -> Array:
    """Return the edges of an axis of hist, where they are an attribute, or of uproot."""
    return np.asarray(axis.edges() if callable(axis.edges) else axis.edges)


def histogram(
    axes: Mapping[str, Array], values: Array | None = None, variances: Array | None = None
) -> "Hist[Any]":
    """Return a weighted histogram. A name such as ``true_2`` is a second axis of that kind."""
    import hist

    made = hist.Hist(
        *(
            hist.axis.Variable(edges, name=name, label=_LABELS[name.removesuffix("_2")])
            for name, edges in axes.items()
        ),
        storage=hist.storage.Weight(),
    )
    if values is not None:
        made.view()["value"] = values
    if variances is not None:
        made.view()["variance"] = variances
    return made
