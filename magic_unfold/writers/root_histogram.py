"""Writing and reading ROOT histograms at little cost for each: many runs have thousands."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.histograms import axis_label

_AXES = ("xaxis", "yaxis", "zaxis")
_KEPT_AXES = 64  # the runs of one file have a few binnings between them


def root_histogram(axes: Mapping[str, Array], values: Array, variances: Array | None = None) -> Any:
    """Return the TH1D, TH2D or TH3D that uproot makes of a `histogram` of these arguments."""
    from uproot.writing.identify import to_TH1x, to_TH2x, to_TH3x

    values = np.asarray(values, float)
    made = [
        _axis(root_name, axis_label(name), np.asarray(edges, float).tobytes())
        for root_name, (name, edges) in zip(_AXES, axes.items(), strict=False)
    ]
    made += [_axis(root_name, "", b"") for root_name in _AXES[len(made) :]]
    cells = _cells(values, values.shape)
    sums = _weighted_sums(values, list(axes.values()))
    to_root = (to_TH1x, to_TH2x, to_TH3x)[values.ndim - 1]
    return to_root(None, "", cells, sums[0], *sums, _cells(variances, values.shape), *made)


@lru_cache(_KEPT_AXES)
def _axis(name: str, label: str, edges: bytes) -> Any:
    """Return a TAxis. Without edges it is one that the histogram does not use."""
    from uproot.writing.identify import to_TAxis

    if not edges:
        return to_TAxis(name, label, 1, 0.0, 1.0)
    ends = np.frombuffer(edges)
    return to_TAxis(name, label, len(ends) - 1, ends[0], ends[-1], ends.astype(">f8"))


def _cells(values: Array | None, shape: tuple[int, ...]) -> Array:
    """Return ROOT's cells: empty flow bins around the values, with x running fastest."""
    cells = np.zeros([bins + 2 for bins in shape[::-1]], ">f8")
    if values is not None:
        cells[(slice(1, -1),) * len(shape)] = values.T
    return cells.ravel()


def _weighted_sums(values: Array, all_edges: list[Array]) -> list[float]:
    """Return what ROOT keeps for means and widths, with each bin's content w at its middle.

    That is Σ w twice, and for each axis x then Σ w x, Σ w x², and Σ w x y for the axes y before it.
    """
    sums, earlier = [values.sum()] * 2, list[Array]()
    for number, edges in enumerate(all_edges):
        along = [-1 if each == number else 1 for each in range(values.ndim)]
        x = ((edges[:-1] + edges[1:]) / 2).reshape(along)
        weighted = values * x
        sums += [weighted.sum(), *((weighted * y).sum() for y in (x, *earlier))]
        earlier.append(x)
    return sums


def histogram_values(directory: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Return the contents of a histogram, which is expected to have this shape.

    A histogram of doubles ends with the number of its cells and their contents. To take them from
    there is ten times as fast as to parse its axes and styles, as is done for any other.
    """
    key = directory.key(name)
    if key.fClassName == f"TH{len(shape)}D":
        stored = bytes(key.get_uncompressed_chunk_cursor()[0].raw_data)
        with_flow = [bins + 2 for bins in shape[::-1]]
        count = int(np.prod(with_flow))
        start = len(stored) - 8 * count
        if start > 0 and stored[start - 4 : start] == count.to_bytes(4, "big"):
            cells = np.frombuffer(stored, ">f8", count, start).reshape(with_flow)
            return np.array(cells.T[(slice(1, -1),) * len(shape)], float)
    return np.array(key.get().values(), float)
