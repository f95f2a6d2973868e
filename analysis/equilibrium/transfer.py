"""The transfer functions Ĝ(λ) and H(λ): how the outputs of a life respond to births and inputs ∝ exp(λt).

Along age the perturbation z obeys z' = (A - λ) z + B y, with the jump of `jump.py` at each threshold, and the
outputs gain ∫ (C z + D y) da (docs/equations.md). Column 0 starts z as one newborn and has y = 0, which gives
Ĝ. Each other column has a unit of one driver in y, which gives this life's term of H.

On a segment from a₀, ζ = exp(λ (a - a₀)) z obeys ζ' = A ζ + B y exp(λ (a - a₀)), in which λ only shapes the
forcing. So `condense` solves each segment once, by Gauss collocation, for a unit of forcing at each node. Any λ
then costs `transfer` a few sums.
"""

import cmath

from ...base.arrays import Array, Complex, Indices
from ...base.jit import entry, inner
from ...numerics.elimination import eliminate
from ...simulate.life.collocation import COUNT, INTEGRATE, NODES, TO_END, WEIGHTS


@entry
def condense(
    coefficients: Array, lengths: Array, size: int, matrix: Array, outputs: Array, onward: Array
) -> None:
    """Solve each segment for its causes: each of the `size` variables at its start, then the drivers.

    coefficients[row, column, segment, node] is [A B] above [C D], which give the outputs. A driver is one
    cause, or one for each node if the results have room for that. They are outputs[segment, node, output,
    cause], weighted for quadrature, and onward[segment, variable, cause], which is ζ at the end.
    """
    causes, unknowns = onward.shape[2], size * COUNT
    split = causes > coefficients.shape[1]
    for s in range(len(lengths)):
        _collocation_system(coefficients, s, lengths[s], size, split, matrix)
        eliminate(matrix, unknowns, unknowns + causes)
        for v in range(size):
            for cause in range(causes):
                start = end = 1.0 if cause == v else 0.0
                for i in range(COUNT):
                    end += TO_END[i] * (matrix[v * COUNT + i, unknowns + cause] - start)
                onward[s, v, cause] = end
        for i in range(COUNT):
            weight = lengths[s] * WEIGHTS[i]
            for o in range(outputs.shape[2]):
                for cause in range(causes):
                    value = 0.0
                    for v in range(size):
                        value += coefficients[size + o, v, s, i] * matrix[v * COUNT + i, unknowns + cause]
                    outputs[s, i, o, cause] = weight * value
                for d in range(coefficients.shape[1] - size):
                    cause = size + (d * COUNT + i if split else d)
                    outputs[s, i, o, cause] += weight * coefficients[size + o, size + d, s, i]


@inner
def _collocation_system(
    coefficients: Array, s: int, length: float, size: int, split: bool, matrix: Array
) -> None:
    """ζ - ∫ A ζ = ζ(a₀) + ∫ B y at the nodes of segment s, with a right side for each cause."""
    unknowns = size * COUNT
    for v in range(size):
        for i in range(COUNT):
            row = v * COUNT + i
            for column in range(unknowns, matrix.shape[1]):
                matrix[row, column] = 0.0
            for j in range(COUNT):
                weight = length * INTEGRATE[i, j]
                for w in range(size):
                    matrix[row, w * COUNT + j] = -weight * coefficients[v, w, s, j]
                for d in range(coefficients.shape[1] - size):
                    cause = size + (d * COUNT + j if split else d)
                    matrix[row, unknowns + cause] += weight * coefficients[v, size + d, s, j]
            matrix[row, row] += 1
            matrix[row, unknowns + v] = 1


@entry
def transfer(
    rate: complex,
    firsts: Indices,
    lengths: Array,
    outputs: Array,
    onward: Array,
    jumps: Array,
    at_birth: Array,
    work: Complex,
    path: Complex,
    result: Complex,
) -> None:
    """Fill result[0, life, output, column] for λ = `rate`, and result[1] with its derivative by λ.

    Column 0 is the life's own birth rate, and the others are the drivers. Life k has the segments from
    firsts[k]. jumps[row, column, segment] acts at each end like the coefficients within. If `path` has room,
    path[segment, 0 or 1, variable, column] gets z at the start and the end.
    """
    size = onward.shape[1]
    waves, z, end = work[:2, :, 0], work[2:4], work[4:6]
    for life in range(len(firsts) - 1):
        for column in range(at_birth.shape[2]):
            for v in range(size):
                z[0, v, column], z[1, v, column] = at_birth[life, v, column], 0.0
        for s in range(firsts[life], firsts[life + 1]):
            fading = _exponentials(rate, lengths[s], waves)
            for column in range(at_birth.shape[2]):
                for i in range(COUNT):
                    damping = waves[0, COUNT - 1 - i] * fading  # the nodes are symmetric
                    for o in range(outputs.shape[2]):
                        value, slope = _effect(outputs[s, i, o], z, waves, column, size, jumps.shape[1])
                        result[0, life, o, column] += damping * value
                        result[1, life, o, column] += damping * (slope - lengths[s] * NODES[i] * value)
                for v in range(size):
                    value, slope = _effect(onward[s, v], z, waves, column, size, jumps.shape[1])
                    end[0, v, column], end[1, v, column] = (
                        fading * value,
                        fading * (slope - lengths[s] * value),
                    )
                    if s < len(path):
                        path[s, 0, v, column], path[s, 1, v, column] = z[0, v, column], end[0, v, column]
                _jump(jumps, s, end, column, size, z, result[:, life])


@inner
def _exponentials(rate: complex, length: float, waves: Complex) -> complex:
    """Fill waves[0] with exp(λ (a - a₀)) at the nodes, waves[1] with its derivative; return exp(-λh)."""
    for j in range(COUNT):
        waves[0, j] = cmath.exp(rate * length * NODES[j]) if rate != 0 else 1.0
        waves[1, j] = length * NODES[j] * waves[0, j]
    return cmath.exp(-rate * length)


@inner
def _effect(
    causes: Array, z: Complex, waves: Complex, column: int, size: int, width: int
) -> tuple[complex, complex]:
    """One row of `condense`, applied to z at the start and to the column's driver; and its derivative by λ."""
    value = slope = 0j
    for v in range(size):
        value += _times(causes[v], z[0, v, column])
        slope += _times(causes[v], z[1, v, column])
    if column and len(causes) == width:
        value += causes[size + column - 1]
    elif column:
        for j in range(COUNT):
            value += _times(causes[size + (column - 1) * COUNT + j], waves[0, j])
            slope += _times(causes[size + (column - 1) * COUNT + j], waves[1, j])
    return value, slope


@inner
def _times(factor: float, value: complex) -> complex:
    """Half the work of a complex product."""
    return complex(factor * value.real, factor * value.imag)


@inner
def _jump(jumps: Array, s: int, end: Complex, column: int, size: int, z: Complex, result: Complex) -> None:
    """Set z to z⁺, and add δG to the result."""
    for row in range(len(jumps)):
        for order in range(2):
            value = complex(jumps[row, size + column - 1, s] if column and not order else 0.0)
            for v in range(size):
                value += _times(jumps[row, v, s], end[order, v, column])
            if row < size:
                z[order, row, column] = value
            else:
                result[order, row - size, column] += value
