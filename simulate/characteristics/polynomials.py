"""Polynomials in time, through the Radau points of a step, and along a panel, through its Gauss nodes."""

import numpy as np

from ...base.jit import inner
from ...model.definition import Array
from ...numerics.polynomials import radau, through
from ..lanes import Lanes, get, put, spread, total
from ..state import GAUSS, NODE_COUNT, NODE_WEIGHTS, NODES

# With the start, the points in time fit into one vector of 8 numbers.
STAGES = 6
POINTS = STAGES + 1  # the start of the interval, and then the stages

TIMES = np.append(0, radau(STAGES).nodes)
CENTRED = 2 * TIMES - 1  # x
# The Radau IIA matrix, whose last row holds the quadrature weights.
INTEGRATE = np.pad(radau(STAGES).integrate, (1, 0))
# From values at the points to coefficients of powers of x, and of Legendre polynomials.
TO_POWERS = np.linalg.inv(np.vander(CENTRED, increasing=True))
TO_LEGENDRE = through(CENTRED).to_series
# From the moments of x^k, k < STAGES, to the values of the polynomial of lowest degree that has them.
_GRAM = np.array([[(1 - (i + j) % 2) / (i + j + 1) for j in range(STAGES)] for i in range(STAGES)])
FROM_MOMENTS = np.vander(CENTRED, STAGES, increasing=True) @ np.linalg.inv(_GRAM)

U, WEIGHTS = NODES.copy(), NODE_WEIGHTS.copy()
EVEN = np.linspace(0, 1, NODE_COUNT)
# LEGENDRE[k] is the k-th polynomial at the nodes, and PROJECT[k] gives its coefficient.
PROJECT = GAUSS.to_series
LEGENDRE = PROJECT / WEIGHTS / (2 * np.arange(NODE_COUNT)[:, None] + 1)
_BARYCENTRIC = 1 / (U[:, None] - U + np.eye(NODE_COUNT)).prod(axis=1)


@inner
def horner(powers: Array, x: Lanes) -> Lanes:
    value = spread(powers[STAGES])
    for k in range(STAGES - 1, -1, -1):
        value = value * x + powers[k]
    return value


@inner
def horner_slope(powers: Array, x: Lanes) -> Lanes:
    slope = spread(STAGES * powers[STAGES])
    for k in range(STAGES - 1, 0, -1):
        slope = slope * x + k * powers[k]
    return slope


@inner
def value_at(values: Array, tau: float) -> float:
    """The polynomial through values at the points in time."""
    change = 0.0
    for j in range(1, POINTS):
        term = values[j] - values[0]
        for k in range(POINTS):
            term *= 1.0 if k == j else (tau - TIMES[k]) / (TIMES[j] - TIMES[k])
        change += term
    return float(values[0] + change)


@inner
def combine(weights: Array, values: Array) -> Lanes:
    """A weighted sum over the points in time, of values[point, node]."""
    result = spread(0.0)
    for point in range(POINTS):
        result += weights[point] * get(values, point)
    return result


@inner
def integral_to(point: int, values: Array) -> Lanes:
    """The integral from 0 to a point. It does not read the start, where a rate may be infinite."""
    result = spread(0.0)
    for stage in range(1, POINTS):
        result += INTEGRATE[point, stage] * get(values, stage)
    return result


@inner
def set_lagrange(basis: Array, u: Lanes) -> None:
    """Prepare to read a panel at the places u."""
    product = spread(1.0)
    for node in range(NODE_COUNT):
        put(product, basis, node)
        product *= u - U[node]
    product = spread(1.0)
    for node in range(NODE_COUNT - 1, -1, -1):
        put(get(basis, node) * product * _BARYCENTRIC[node], basis, node)
        product *= u - U[node]


@inner
def interpolate(values: Array, basis: Array) -> Lanes:
    # As differences, so that a constant stays exactly that: individuals may stand exactly on a threshold.
    change = spread(0.0)
    for node in range(1, NODE_COUNT):
        change += (values[node] - values[0]) * get(basis, node)
    return change + values[0]


@inner
def tail(values: Lanes) -> float:
    """An estimate of the error in interpolating these values along their panel."""
    change = values - values[0]
    last = abs(total(change * get(PROJECT, NODE_COUNT - 1)))
    return 0.2 * (last + 0.1 * abs(total(change * get(PROJECT, NODE_COUNT - 2))))


@inner
def gauss_error(values: Lanes) -> float:
    """An estimate of the error in their mean. It lies in the coefficient of degree 16, reached by their decay."""
    change = values - values[0]
    last = abs(total(change * get(PROJECT, 7))) + abs(total(change * get(PROJECT, 6)))
    middle = abs(total(change * get(PROJECT, 3))) + abs(total(change * get(PROJECT, 2)))
    return last * (last / (middle + last + 1e-290)) ** 3
