"""Where a polynomial along a panel, known at its nodes, is zero."""

import numpy as np

from ....base.jit import inner
from ....model.definition import Array
from ...lanes import Lanes, get, put, spread, total
from ...state import NODE_COUNT, NODES_TO_POWERS

PROBES = 2 * NODE_COUNT
_PLACES = np.linspace(-1, 1, PROBES).reshape(2, NODE_COUNT)


@inner
def to_powers(values: Lanes, powers: Array) -> None:
    """The coefficients of the powers of x = 2u - 1. A constant stays exactly that."""
    for k in range(NODE_COUNT):
        powers[k] = total((values - values[0]) * get(NODES_TO_POWERS, k))
    powers[0] += values[0]


@inner
def value_and_slope(powers: Array, x: float) -> tuple[float, float]:
    value = slope = 0.0
    for k in range(len(powers) - 1, -1, -1):
        slope = slope * x + value
        value = value * x + powers[k]
    return value, slope


@inner
def solve_for(powers: Array, level: float, below: float, above: float, guess: float) -> float:
    """The x at which the polynomial has a level, by Newton's method between an x on either side."""
    x = guess
    for _ in range(60):
        value, slope = value_and_slope(powers, x)
        if value < level:
            below = x
        else:
            above = x
        newton = x - (value - level) / slope
        before, x = x, newton if (newton - below) * (newton - above) <= 0 else (below + above) / 2
        # Newton's method doubles the digits, so after such a move x is exact.
        if not abs(x - before) > 1e-8:
            break
    return x


@inner
def probe(values: Lanes, scratch: Array) -> None:
    """Set the first row of `scratch` to the powers, and the next two to the values at even places."""
    to_powers(values, scratch[0])
    for half in range(2):
        found = spread(0.0)
        for k in range(NODE_COUNT - 1, -1, -1):
            found = found * get(_PLACES, half) + scratch[0, k]
        put(found, scratch, 1 + half)


@inner
def probed(scratch: Array, index: int) -> float:
    return float(scratch[1 + index // NODE_COUNT, index % NODE_COUNT])


@inner
def zero_in_gap(scratch: Array, gap: int) -> float:
    """The u at which the probed polynomial changes its sign between one probe and the next, or -1."""
    before, after = probed(scratch, gap), probed(scratch, gap + 1)
    if (before < 0) == (after < 0):
        return -1.0
    low, high = 2 * gap / (PROBES - 1) - 1, 2 * (gap + 1) / (PROBES - 1) - 1
    guess = low + (high - low) * before / (before - after)
    below, above = (low, high) if before < 0 else (high, low)
    return (solve_for(scratch[0], 0.0, below, above, guess) + 1) / 2
