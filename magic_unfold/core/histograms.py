"""Making hist objects with our axis names and labels, and reading a user's own."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from magic_unfold.core.arrays import Array, as_array
from magic_unfold.core.errors import UnfoldError

if TYPE_CHECKING:
    from hist import Hist

_LABELS = {"est": "E_{est} [GeV]", "true": "E_{true} [GeV]", "zenith": "zenith [deg]"}
# Where adding one more event changes nothing, by the last letter of the class.
_LARGEST_COUNT = {"C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1, "F": 2**24}


def axis_edges(axis: Any) -> Array:
    """Return the edges of an axis of hist, uproot or PyROOT."""
    if not hasattr(axis, "edges"):
        bins = [axis[index] for index in range(len(axis))]
        return np.array([bins[0][0], *(high for _, high in bins)])
    return np.asarray(axis.edges() if callable(axis.edges) else axis.edges)


def axis_label(name: str) -> str:
    """Return an axis's label. A name such as ``true_2`` is a second axis of that kind."""
    return _LABELS[name.removesuffix("_2")]


def histogram(
    axes: Mapping[str, Array], values: Array | None = None, variances: Array | None = None
) -> "Hist[Any]":
    """Return a weighted histogram, whose axes have the labels of their names."""
    import hist

    made = hist.Hist(
        *(
            hist.axis.Variable(edges, name=name, label=axis_label(name))
            for name, edges in axes.items()
        ),
        storage=hist.storage.Weight(),
    )
    if values is not None:
        made.view()["value"] = values
    if variances is not None:
        made.view()["variance"] = variances
    return made


def root_contents(histogram: Any) -> tuple[Array, Array | None]:
    """Return the contents of an uproot histogram with its flow bins, and their Sumw2 if kept."""
    values = as_array(histogram.values(flow=True), "it")
    largest = _LARGEST_COUNT.get(histogram.classname[3:])
    if largest and (np.abs(values) == largest).any():
        raise UnfoldError(
            f"stopped counting at {largest:,}, as a {histogram.classname} does. Fill a "
            f"{histogram.classname[:3]}D instead."
        )
    variances = None
    if len(histogram.member("fSumw2", none_if_missing=True) or ()):
        variances = as_array(histogram.variances(flow=True), "its errors")
    cells, weights = _buffered(histogram)
    if variances is None and (weights != 1).any():
        variances = np.abs(values)
    if len(weights):
        np.add.at(values, cells, weights)
        if variances is not None:
            np.add.at(variances, cells, weights**2)
    return values, variances


def _buffered(histogram: Any) -> tuple[tuple[Array, ...], Array]:
    """Return the cells and weights of the entries that ROOT has not yet put into their bins.

    The buffer holds their number, which is negative once they are in the bins, and then the
    weight and the coordinates of each.
    """
    buffer = histogram.member("fBuffer", none_if_missing=True)
    if buffer is None or len(buffer) == 0 or buffer[0] <= 0:
        return (), np.zeros(0)
    edges = [axis_edges(axis) for axis in histogram.axes]
    if histogram.classname.startswith("TProfile") or any(e[0] >= e[-1] for e in edges):
        raise UnfoldError("has entries that are not in bins yet. Call BufferEmpty before Write.")
    width = 1 + len(edges)
    entries = np.array(buffer[1 : 1 + int(buffer[0]) * width], float).reshape(-1, width)
    weights, *points = entries.T
    cells = tuple(np.searchsorted(e, x, "right") for e, x in zip(edges, points, strict=True))
    return cells, weights
