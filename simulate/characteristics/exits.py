"""Who in a piece of a panel leaves its modes during the step, when, and by which guard.

After a flow with the modes held fixed, each guard is a polynomial in time and in the place u along the panel.
"""

import numpy as np

from ...base.jit import inner
from ...model.definition import Array, Indices
from ..lanes import Lanes, anywhere, get, highest, larger, lowest, put, smaller, spread, total, where
from ..state import NODE_COUNT, NODES_TO_POWERS
from .polynomials import (
    EVEN,
    POINTS,
    STAGES,
    TO_LEGENDRE,
    TO_POWERS,
    U,
    combine,
    interpolate,
    set_lagrange,
    tail,
)
from .work import STAYS, Cutter

NEVER = 2.0
# Of a guard over the step: more than the zeros that its polynomial can have.
_SAMPLES = 8
_INSIDE = np.linspace(0, 1, NODE_COUNT + 2)[1:-1].copy()


@inner
def widen_lingering(guards: Array, sizes: Array, lingers: Indices, slack: float, slow: Lanes) -> None:
    """Move out a guard by `slack` times its terms, if at some node it changes by less than `slow` times that.

    Individuals that linger at a threshold would otherwise be sent to and fro by errors within the tolerance.
    """
    for index in range(len(guards)):
        width = slack * max(sizes[index, 0, 0], sizes[index, STAGES, NODE_COUNT - 1])
        if lingers[index] and anywhere(
            abs(get(guards, index, STAGES) - get(guards, index, 0)) < slow * width
        ):
            for point in range(POINTS):
                put(get(guards, index, point) + width, guards, index, point)


@inner
def find_suspects(cutter: Cutter, guards: Array, sizes: Array, slack: float) -> tuple[int, float, float]:
    """List the guards that come near zero, or near `slack` times their terms below it.

    Returns their count, and the largest error and largest variation of one, relative to its terms.
    """
    count, error, variation = 0, 0.0, 0.0
    for index in range(len(guards)):
        low = high = get(guards, index, 0)
        for point in range(1, POINTS):
            low, high = smaller(low, get(guards, index, point)), larger(high, get(guards, index, point))
        least, most = lowest(low), highest(high)
        size = max(sizes[index, 0, 0], sizes[index, STAGES, NODE_COUNT - 1], most - least, 1e-290)
        if least + slack * size < 0.1 * (most - least):
            cutter.suspects[count] = index
            count += 1
            error = max(error, 0.1 * highest(abs(combine(TO_LEGENDRE[STAGES], guards[index]))) / size)
            variation = max(variation, (most - least) / size)
    return count, error, variation


@inner
def guard_roughness(cutter: Cutter, guards: Array, sizes: Array, suspects: int) -> float:
    """The relative error in interpolating the suspects along the piece. Nobody may cross by that alone."""
    error = 0.0
    for slot in range(suspects):
        index = cutter.suspects[slot]
        for point in (0, STAGES):
            size = highest(get(sizes, index, point)) + abs(guards[index, 0, 0] - guards[index, STAGES, 0])
            error = max(error, tail(get(guards, index, point)) / (size + 1e-290))
    return error


@inner
def _value(curve: Array, x: Lanes) -> Lanes:
    value = get(curve, STAGES)
    for k in range(STAGES - 1, -1, -1):
        value = value * x + get(curve, k)
    return value


@inner
def _derivatives(curve: Array, x: Lanes) -> tuple[Lanes, Lanes]:
    slope, bend = get(curve, STAGES) * STAGES, spread(0.0)
    for k in range(STAGES - 1, 0, -1):
        bend = bend * x + slope
        slope = slope * x + get(curve, k) * k
    return slope, bend


@inner
def _first_negative(curve: Array) -> Lanes:
    """An x in (-1, 1] just past the curve's first zero, or NEVER. A dip between two samples is found too."""
    found, deepest, depth = spread(NEVER), spread(-1.0), _value(curve, spread(-1.0))
    for sample in range(_SAMPLES, 0, -1):
        x = 2 * sample / _SAMPLES - 1
        value = _value(curve, spread(x))
        found = where(value < 0.0, x, found)
        deepest, depth = where(value < depth, x, deepest), smaller(depth, value)
    slope, _ = _derivatives(curve, deepest)
    monotone = ((deepest == 1.0) & (slope <= 0.0)) | ((deepest == -1.0) & (slope >= 0.0))
    if not anywhere(where(monotone, 0.0, found) == NEVER):
        return found
    low, high = larger(deepest - 2 / _SAMPLES, -1.0), smaller(deepest + 2 / _SAMPLES, 1.0)
    for _ in range(4):
        slope, bend = _derivatives(curve, deepest)
        deepest = smaller(high, larger(low, deepest - where(bend > 0.0, slope / bend, 0.0)))
    return where((found == NEVER) & (_value(curve, deepest) < 0.0), deepest, found)


@inner
def _zero_before(curve: Array, past: Lanes) -> Lanes:
    """Newton's method, kept within the bracket by bisection."""
    low, high = larger(past - 2 / _SAMPLES, -1.0), smaller(past, 1.0)
    low = where(_value(curve, low) < 0.0, larger(low - 2 / _SAMPLES, -1.0), low)
    x = (low + high) * 0.5
    for _ in range(50):
        value = _value(curve, x)
        low, high = where(value < 0.0, low, x), where(value < 0.0, x, high)
        newton = x - value / _derivatives(curve, x)[0]
        before, x = x, where((newton >= low) & (newton <= high), newton, (low + high) * 0.5)
        # Newton's method doubles the digits, so after such a move x is exact.
        if not anywhere((abs(x - before) > 1e-9) & (past < NEVER)):
            break
    return where(past < NEVER, x, NEVER)


@inner
def first_zero(curve: Array) -> Lanes:
    """When, from 0 to 1, a polynomial in x = 2 tau - 1 first turns negative. Above 1 if it never does."""
    return (_zero_before(curve, _first_negative(curve)) + 1.0) * 0.5


@inner
def _read_guard(cutter: Cutter, guard: Array) -> Lanes:
    """Set the curve to the guard at the places of the basis, and return its value at the start."""
    start = interpolate(guard[0], cutter.basis)
    for k in range(POINTS):
        put(start if k == 0 else spread(0.0), cutter.curve, k)
    for point in range(1, POINTS):
        change = interpolate(guard[point], cutter.basis) - start
        for k in range(POINTS):
            put(get(cutter.curve, k) + change * TO_POWERS[k, point], cutter.curve, k)
    return start


@inner
def verdicts(cutter: Cutter, guards: Array, suspects: int, u: Lanes) -> Lanes:
    """For each place: STAYS, the guard that ends it, or below STAYS a code for those negative at the start."""
    set_lagrange(cutter.basis, u)
    verdict, when, code = spread(STAYS), spread(NEVER), spread(0.0)
    for slot in range(suspects):
        index = cutter.suspects[slot]
        code = 2.0 * code + where(_read_guard(cutter, guards[index]) < 0.0, 1.0, 0.0)
        past = _first_negative(cutter.curve)
        if suspects > 1 and anywhere(past < NEVER):
            past = _zero_before(cutter.curve, past)
        # Of thresholds that coincide, the first is named, so that rounding does not decide.
        verdict, when = where(past < when - 1e-9, index, verdict), smaller(when, past)
    return where(code > 0.0, STAYS - code, verdict)


@inner
def exit_times(cutter: Cutter, guard: Array, low: float, high: float) -> Lanes:
    """When the nodes of the part from low to high reach the guard's zero, as a fraction of their flow."""
    set_lagrange(cutter.basis, low + (high - low) * get(U))
    start = _read_guard(cutter, guard)
    return where(start < 0.0, 0.0, smaller(first_zero(cutter.curve), 1.0))


@inner
def _turning_places(values: Lanes, powers: Array) -> Lanes:
    """In each gap between the even probes, where the values along the panel have an extreme, if they do."""
    for k in range(NODE_COUNT):
        powers[k] = total((values - values[0]) * get(NODES_TO_POWERS, k))
    low = 2.0 * get(EVEN) - 1.0
    gap = 2 / (NODE_COUNT - 1)
    x = low + gap / 2
    for _ in range(3):
        slope = bend = spread(0.0)
        for k in range(NODE_COUNT - 1, 0, -1):
            bend = bend * x + slope
            slope = slope * x + k * powers[k]
        newton = x - slope / bend
        x = where((newton > low) & (newton < low + gap), newton, x)
    return (x + 1.0) * 0.5


@inner
def find_cuts(cutter: Cutter, guards: Array, suspects: int, margin: float) -> int:
    """Divide the piece into parts of one verdict each, to within `margin`. Returns their number."""
    probes = cutter.probes
    turning = _turning_places(get(guards, cutter.suspects[0], STAGES), probes[0])
    for row in range(2):
        u = smaller(larger(turning if row else get(EVEN), margin), 1 - margin)
        put(u, probes, row)
        put(verdicts(cutter, guards, suspects, u), probes, 2 + row)
    count, low, verdict = 0, probes[0, 0], probes[2, 0]
    for probe in range(1, 2 * NODE_COUNT - 1):
        high, goal = probes[probe % 2, probe // 2], probes[2 + probe % 2, probe // 2]
        while verdict != goal and count < len(cutter.cuts) - 1:
            low, beyond = _locate_change(cutter, guards, suspects, (low, high), (verdict, goal), margin)
            cutter.cuts[count, 0], cutter.cuts[count, 1] = low, verdict
            count, verdict = count + 1, beyond
        low = high
    cutter.cuts[count, 0], cutter.cuts[count, 1] = 1.0, verdict
    return count + 1


@inner
def _locate_change(
    cutter: Cutter,
    guards: Array,
    suspects: int,
    bracket: tuple[float, float],
    ends: tuple[float, float],
    margin: float,
) -> tuple[float, float]:
    """The place just past the first change of verdict in the bracket, and the verdict there."""
    (low, high), (before, beyond) = bracket, ends
    while high - low > margin / 4:
        u = low + (high - low) * get(_INSIDE)
        found = verdicts(cutter, guards, suspects, u)
        for lane in range(NODE_COUNT):
            if found[lane] != before:
                high, beyond = u[lane], found[lane]
                break
            low = u[lane]
    return high, beyond
