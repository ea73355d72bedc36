"""Monotone cubic interpolation (PCHIP), of another curve at each point.

The curve passes through the nodes with a continuous slope, and never overshoots them. scipy's
PchipInterpolator takes every curve at every point, and importing it costs each command and each
worker 0.26 s, three times the reduction of eight runs.
"""

import numpy as np

from magic_unfold.core.arrays import Array


def monotone_cubic(nodes: Array, values: Array, points: Array, curve: Array | int = 0) -> Array:
    """Interpolate curves given as `values` [curve, node] at two or more rising `nodes`.

    `points` and `curve`, the number of the curve to take at each, are broadcast together. Beyond
    the outer nodes their value holds.

    Between two nodes a width h apart, with values y₀, y₁ and slopes d₀, d₁, it is Hermite's cubic
    in t = (x − x₀) / h:

        y = y₀ + (y₁ − y₀) t² (3 − 2t) + h t (1 − t) [(1 − t) d₀ − t d₁]
    """
    piece = np.searchsorted(nodes[1:-1], points)
    needed = slice(max(piece.min() - 1, 0), piece.max() + 3)  # a slope rests on both neighbours
    values = values.reshape(-1, len(nodes))[:, needed]
    nodes, piece = nodes[needed], piece - needed.start
    widths = nodes[1:] - nodes[:-1]
    secants = (values[:, 1:] - values[:, :-1]) / widths
    slopes = _slopes(secants, widths)
    width = widths[piece]
    left = curve * len(nodes) + piece  # the node before each point, in the flattened [curve, node]
    t = ((points - nodes[piece]) / width).clip(0, 1)
    low, high = values.take(left), values.take(left + 1)
    bend = (1 - t) * slopes.take(left) - t * slopes.take(left + 1)
    return low + (high - low) * (t * t * (3 - 2 * t)) + bend * (width * t * (1 - t))


def _slopes(secants: Array, widths: Array) -> Array:
    """Return the slope at each node: a harmonic mean of the secants beside it, or 0 at a turn.

    For secants s₀, s₁ over widths h₀, h₁ it is 1/d = w/s₀ + (1 − w)/s₁, with the weight
    w = (h₀ + 2h₁) / 3(h₀ + h₁). An outer node takes its one secant.
    """
    before, after = secants[:, :-1], secants[:, 1:]
    weight = (1 + widths[1:] / (widths[:-1] + widths[1:])) / 3
    mean = before + weight * (after - before)
    product = np.maximum(before * after, 0)  # 0 at a turn, where the secants differ in sign
    inner = product / np.where(mean == 0, 1, mean)
    return np.concatenate([secants[:, :1], inner, secants[:, -1:]], axis=1)
