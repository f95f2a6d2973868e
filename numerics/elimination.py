"""Gaussian elimination in place, for the small dense systems of compiled code. It skips zeros.

The matrices are of the form 1 - h J, so the diagonal has no units, while the rest of a column may be large by
its units alone. Rows are therefore exchanged only where the diagonal is small against 1 as well.
"""

import numpy as np

from ..base.arrays import Array, Indices
from ..base.jit import inner


@inner
def eliminate(matrix: Array, size: int, width: int) -> None:
    """Solve the first `size` rows and columns for the right sides in the columns from `size` to `width`."""
    for k in range(size):
        _clear_column(matrix, k, size, width, 0.25)
    for k in range(size - 1, 0, -1):
        for i in range(k):
            _subtract_row(matrix, i, k, size, width)


@inner
def factor(matrix: Array, pivots: Indices) -> None:
    """Prepare for `solve`. It seldom exchanges rows, which would mix rounding into unknowns that are just 0."""
    for k in range(len(matrix)):
        pivots[k] = _clear_column(matrix, k, len(matrix), len(matrix), 1e-4)


@inner
def solve(matrix: Array, pivots: Indices, vector: Array) -> None:
    size = len(matrix)
    for k in range(size):
        value = vector[pivots[k]] * matrix[k, k]
        vector[pivots[k]] = vector[k]
        vector[k] = value
        for i in range(k + 1, size):
            vector[i] -= matrix[i, k] * value
    for i in range(size - 2, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[i, j] * vector[j]


@inner
def _clear_column(matrix: Array, k: int, size: int, width: int, small: float) -> int:
    """Returns the pivot's row. The column keeps the pivot's inverse and, below it, the multipliers."""
    pivot = k
    if abs(matrix[k, k]) < small:
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        if abs(matrix[k, k]) > small * abs(matrix[pivot, k]):
            pivot = k
    inverse = 1 / matrix[pivot, k]
    for j in range(k, width):
        value = matrix[pivot, j]
        matrix[pivot, j] = matrix[k, j]
        matrix[k, j] = value * inverse
    matrix[k, k] = inverse
    for i in range(k + 1, size):
        _subtract_row(matrix, i, k, k + 1, width)
    return pivot


@inner
def _subtract_row(matrix: Array, row: int, pivot: int, first: int, width: int) -> None:
    factor = matrix[row, pivot]
    if factor != 0:
        for j in range(np.uint64(first), np.uint64(width)):
            matrix[row, j] -= factor * matrix[pivot, j]
