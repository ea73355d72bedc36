"""Moving photons across the fine grid, as a wrong energy scale does.

With a scale of 1 + z, the response sees a photon of energy E as one of (1 + z) E. The number of
photons below each moved edge is interpolated by cubic pieces. That keeps their total, is linear in
them, and is smooth in z. The abscissa is the cumulative typical power law, for which it is exact.
"""

from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.models.built_in import TYPICAL_INDEX

_POWER = TYPICAL_INDEX + 1
_OWN = np.array([0.0, 1.0, 0.0])  # weights on a bin's lower neighbour, itself, and its upper one


class EnergyScale:
    """The move on one grid of edges in GeV, as weights on the few bins that each seen one takes.

    Whole matrices would make a likelihood on a fine grid some twenty times as slow.
    """

    def __init__(self, edges: Array) -> None:
        self._places = -((edges / edges[0]) ** _POWER)
        self._widths = widths = np.diff(self._places)
        # The density at each edge, from the photons in the bins below and above it.
        share = np.concatenate([[0], widths[1:] / (widths[1:] + widths[:-1]), [1]])
        below, above = share / np.append(1, widths), (1 - share) / np.append(widths, 1)
        self._left = np.column_stack([below[:-1], above[:-1], 0 * widths]) * widths[:, None]
        self._right = np.column_stack([0 * widths, below[1:], above[1:]]) * widths[:, None]

    def move(self, scale: Array) -> tuple["Move", "Move"]:
        """Return the move from true photons to those seen, and its derivative by ln `scale`.

        A moved edge lies a share t of the way through a bin of N photons, whose densities times its
        width are L and R at its ends. Of these photons, Hermite's cubic puts below that edge
        t² (3 − 2t) N + t (1 − t) ((1 − t) L − t R).
        """
        places, last = self._places * scale[..., None] ** -_POWER, len(self._widths) - 1
        index = (np.searchsorted(self._places, places) - 1).clip(0, last)
        width = self._widths[index][..., None]
        reached = (places - self._places[index])[..., None] / width
        t = reached.clip(0, 1)
        left, right = self._left[index], self._right[index]
        slope = 6 * t * (1 - t) * _OWN + (1 - t) * (1 - 3 * t) * left + t * (3 * t - 2) * right
        below = t * t * (3 - 2 * t) * _OWN + t * (1 - t) * ((1 - t) * left - t * right)
        below += (reached - t) * slope  # beyond the grid the density stays
        at_edges = np.array([below, slope * (-_POWER * places[..., None] / width)])
        # A seen bin has what lies below its upper edge, less what lies below its lower one.
        apart = np.diff(index)[..., None]
        steps = np.arange(apart.max() + len(_OWN))
        weights = np.zeros((2, *apart.shape[:-1], len(steps)))
        np.put_along_axis(weights, (apart + steps[:3])[None], at_edges[..., 1:, :], axis=-1)
        weights[..., :3] -= at_edges[..., :-1, :]
        weights[0] += (steps > 0) & (steps <= apart)  # the whole bins between the two edges
        bins = (index[..., :-1, None] + steps - 1).clip(0, last)
        return Move(bins, weights[0]), Move(bins, weights[1])


class Move(NamedTuple):
    """A sparse matrix, or a stack of them: ``@`` applies it to photons, [..., fine bin, any]."""

    bins: Array  # [..., seen bin, entry], as are the weights
    weights: Array

    def __matmul__(self, photons: Array) -> Array:
        stack = self.bins.shape[:-2]
        members = (each[..., None, None] for each in np.ix_(*map(range, stack)))
        taken = np.broadcast_to(photons, stack + photons.shape[-2:])[(*members, self.bins)]
        return (self.weights[..., None, :] @ taken)[..., 0, :]
