"""Small dense linear systems, solved in place."""

from ...model.definition import Array, Indices
from ...model.jit import inner


@inner
def factor(matrix: Array, pivots: Indices) -> None:
    size = len(matrix)
    for k in range(size):
        pivots[k] = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivots[k], k]):
                pivots[k] = i
        # Exchanging rows mixes rounding into unknowns that are exactly 0, so do it only where it is needed.
        # The diagonal has no units, while the rest of its column may be large by its units alone.
        if abs(matrix[k, k]) > 1e-4 * min(1.0, abs(matrix[pivots[k], k])):
            pivots[k] = k
        for j in range(size):
            matrix[k, j], matrix[pivots[k], j] = matrix[pivots[k], j], matrix[k, j]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] /= matrix[k, k]
                for j in range(k + 1, size):
                    matrix[i, j] -= matrix[i, k] * matrix[k, j]


@inner
def solve(matrix: Array, pivots: Indices, vector: Array) -> None:
    size = len(matrix)
    for i in range(size):
        vector[i], vector[pivots[i]] = vector[pivots[i]], vector[i]
        for j in range(i):
            vector[i] -= matrix[i, j] * vector[j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]
