"""Linear algebra on stacks: the last axes hold a vector or a matrix, and a first one counts them.

With numpy, many small matrices cost little more than one, so a scan solves its strengths at once.
"""

import numpy as np

from magic_unfold.core.arrays import Array


def outer(left: Array, right: Array) -> Array:
    """Return the matrices a bᵀ."""
    return left[..., :, None] * right[..., None, :]


def diagonal_matrix(values: Array) -> Array:
    """Return the matrices with these diagonals."""
    size = values.shape[-1]
    matrices = np.zeros((*values.shape, size))
    matrices.reshape(-1, size * size)[:, :: size + 1] = values
    return matrices


def times(vector: Array, matrix: Array) -> Array:
    """Return the vectors vᵀ A."""
    return vector.dot(matrix) if matrix.ndim == 2 else (vector[..., None, :] @ matrix)[..., 0, :]


def solved(matrix: Array, vector: Array) -> Array:
    """Return the vectors A⁻¹ v."""
    return np.linalg.solve(matrix, vector[..., None])[..., 0]


def is_positive_definite(matrix: Array) -> Array:
    """Tell of each symmetric matrix whether all its eigenvalues are positive."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrix)[..., 0] > 0 if matrix.ndim > 2 else np.array(False)
    return np.full(matrix.shape[:-2], True)
