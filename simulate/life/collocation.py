"""Gauss collocation on one segment of age, at the nodes of a panel. It has order 16 and is A-stable."""

import numpy as np

from ...base.jit import inner
from ...model.definition import Array
from ...numerics.elimination import eliminate
from ..state import GAUSS, NODE_COUNT

COUNT, NODES, WEIGHTS = NODE_COUNT, GAUSS.nodes, GAUSS.weights
TO_LEGENDRE, INTEGRATE = GAUSS.to_series, GAUSS.integrate
# The change over the segment, from those up to each node. It needs no rate, so stiffness cannot spoil it.
TO_END: Array = np.linalg.solve(INTEGRATE.T, WEIGHTS).astype(np.float64)

# A segment's table has a column for each node, then for its end and for its start.
END, START, WIDTH = COUNT, COUNT + 1, COUNT + 2
PLACES: Array = np.concatenate([NODES, [1.0, 0.0]])
BY_AGE = np.argsort(PLACES)
_BARYCENTRIC = 1 / np.prod(PLACES[:, None] - PLACES + np.eye(WIDTH), axis=1)


@inner
def newton_step(table: Array, first: int, count: int, rates: Array, length: float, matrix: Array) -> float:
    """Improve `count` rows of the table, and return the largest relative change.

    `rates` holds their rates of change at the nodes, and then those rates' Jacobian, row by row.
    """
    size = count * COUNT
    for v in range(count):
        for i in range(COUNT):
            row = v * COUNT + i
            defect = table[first + v, START] - table[first + v, i]
            for j in range(COUNT):
                defect += length * INTEGRATE[i, j] * rates[v, j]
            for w in range(count):
                for j in range(COUNT):
                    matrix[row, w * COUNT + j] = -length * INTEGRATE[i, j] * rates[count * (v + 1) + w, j]
            matrix[row, row] += 1
            matrix[row, size] = defect
    eliminate(matrix, size, size + 1)
    largest = 0.0
    for v in range(count):
        start = table[first + v, START]
        change, moved, reach = 0.0, 0.0, abs(start) + 1e-300
        for i in range(COUNT):
            table[first + v, i] += matrix[v * COUNT + i, size]
            change += TO_END[i] * (table[first + v, i] - start)
            moved += abs(matrix[v * COUNT + i, size])
            reach += abs(table[first + v, i])
        table[first + v, END] = start + change
        largest += moved / reach
    return largest


@inner
def coefficient_pair(table: Array, row: int, degree: int) -> float:
    """The size of a row's Legendre coefficients of this degree and the next."""
    even, odd = 0.0, 0.0
    for j in range(COUNT):
        even += TO_LEGENDRE[degree, j] * table[row, j]
        odd += TO_LEGENDRE[degree + 1, j] * table[row, j]
    return abs(even) + abs(odd)


@inner
def mean_size(table: Array, row: int) -> float:
    size = 0.0
    for j in range(COUNT):
        size += WEIGHTS[j] * abs(table[row, j])
    return size


@inner
def quadrature_error(table: Array, row: int) -> float:
    """The coefficient of degree 14, which the rule nearly misses, foretold from those of degrees 2 and 6."""
    tail = coefficient_pair(table, row, 6) - 2e-14 * mean_size(table, row)
    if tail <= 0:
        return 0.0
    return tail * min(1.0, tail / (coefficient_pair(table, row, 2) + 1e-300)) ** 2


@inner
def interpolate(table: Array, row: int, place: float) -> float:
    """The polynomial through all columns of a row."""
    above, below = 0.0, 0.0
    for j in range(WIDTH):
        if place == PLACES[j]:
            return float(table[row, j])
        weight = _BARYCENTRIC[j] / (place - PLACES[j])
        above += weight * table[row, j]
        below += weight
    return above / below


@inner
def first_zero(table: Array, row: int) -> float:
    """Where a row first turns negative, or 2 if it does not."""
    for k in range(1, WIDTH):
        low, high = PLACES[BY_AGE[k - 1]], PLACES[BY_AGE[k]]
        if table[row, BY_AGE[k]] >= 0 and k < WIDTH - 1:
            high = _lowest_place(table, row, k)
        if interpolate(table, row, high) < 0:
            for _ in range(34):
                middle = (low + high) / 2
                if interpolate(table, row, middle) < 0:
                    high = middle
                else:
                    low = middle
            return float(high)
    return 2.0


@inner
def _lowest_place(table: Array, row: int, k: int) -> float:
    """The bottom of a dip around the k-th point in order of age, which could hide two crossings."""
    left, middle, right = BY_AGE[k - 1], BY_AGE[k], BY_AGE[k + 1]
    fall = (table[row, middle] - table[row, left]) / (PLACES[middle] - PLACES[left])
    rise = (table[row, right] - table[row, middle]) / (PLACES[right] - PLACES[middle])
    if not fall < rise:
        return float(PLACES[middle])
    bottom = (PLACES[left] + PLACES[middle] + (PLACES[right] - PLACES[left]) * fall / (fall - rise)) / 2
    return float(bottom if PLACES[left] < bottom < PLACES[right] else PLACES[middle])
