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

    `rates` holds their rates of change at the nodes, and then those rates' Jacobian, row by row. Rows that
    depend on no later one, as the classes of an infection mostly do, are solved for first and on their own.
    """
    largest, low, high = 0.0, 0, 0
    for v in range(count):
        high = max(high, v + 1)
        for w in range(high, count):
            for j in range(COUNT):
                if rates[count * (v + 1) + w, j] != 0:
                    high = w + 1
        if high == v + 1:
            _solve_rows(table, first, count, low, high, rates, length, matrix)
            largest += _improve_rows(table, first, count, low, high, rates, matrix)
            low = high
    return largest


@inner
def _solve_rows(
    table: Array, first: int, count: int, low: int, high: int, rates: Array, length: float, matrix: Array
) -> None:
    """Leave Newton's step for the rows from `low` to `high` in the column after their part of the matrix."""
    size, is_solved = (high - low) * COUNT, True
    for v in range(low, high):
        for i in range(COUNT):
            defect = table[first + v, START] - table[first + v, i]
            for j in range(COUNT):
                defect += length * INTEGRATE[i, j] * rates[v, j]
            matrix[(v - low) * COUNT + i, size] = defect
            is_solved = is_solved and defect == 0
    if is_solved:
        return
    for v in range(low, high):
        for i in range(COUNT):
            row = (v - low) * COUNT + i
            for w in range(low, high):
                for j in range(COUNT):
                    slope = rates[count * (v + 1) + w, j]
                    matrix[row, (w - low) * COUNT + j] = -length * INTEGRATE[i, j] * slope
            matrix[row, row] += 1
    eliminate(matrix, size, size + 1)


@inner
def _improve_rows(
    table: Array, first: int, count: int, low: int, high: int, rates: Array, matrix: Array
) -> float:
    """Take that step, and add what it does to the rates of the later rows."""
    largest = 0.0
    for v in range(low, high):
        start = table[first + v, START]
        change, moved, reach = 0.0, 0.0, abs(start) + 1e-300
        for i in range(COUNT):
            step = matrix[(v - low) * COUNT + i, (high - low) * COUNT]
            table[first + v, i] += step
            change += TO_END[i] * (table[first + v, i] - start)
            moved += abs(step)
            reach += abs(table[first + v, i])
            for later in range(high, count):
                if rates[count * (later + 1) + v, i] != 0:
                    rates[later, i] += rates[count * (later + 1) + v, i] * step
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
