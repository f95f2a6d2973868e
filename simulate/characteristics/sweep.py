"""One sweep: carry every car, and the newborns, through the step under given inputs.

A car whose guards stay positive flows whole. Any other is cut into pieces that share one fate. A piece that
crosses a threshold is then like the car of newborns, a family whose members start at different times, and is
treated in the same way. A piece that is too rough for its nodes is halved.
"""

import numpy as np

from ...model.definition import Array
from ...model.jit import call, inner
from ..state import NODE_COUNT
from .exits import exit_times, find_cuts, find_suspects
from .flow import GRID_SIZE, accumulate, flow, roughness, set_inputs
from .lanes import Lanes, anywhere, get, put, spread
from .polynomials import POINTS, STAGES, TO_POWERS, U, interpolate, set_lagrange, tail
from .work import (
    ALREADY_OUT,
    BODY,
    CROSSINGS,
    END,
    FATE,
    FIRED_ROW,
    FRACTION,
    FULL,
    HIGH,
    IMPORTANCE,
    INPUT_ROWS,
    LINEAGE,
    LOW,
    POINT,
    POPULATION,
    START,
    STAYS,
    TAGS,
    UNKNOWN,
    Bench,
    Cutter,
    Record,
    Work,
    copy_car,
)

_MOST_CROSSINGS = 40  # of one individual in one step; with more, the step is shortened
_MIDDLE = NODE_COUNT // 2


@inner
def sweep(work: Work, reach: float) -> None:
    """Set `work.moved` to the cars at the fraction `reach` of the step, and gather the sums' moments."""
    clock, bench, first = work.clock[0], work.bench, work.cutter.stack[0]
    clock.moved_count, clock.error, clock.first_jump, clock.whole_span = 0, 0.0, 1.0, -1.0
    for i in range(len(bench.powers)):
        values = work.solver.stages[INPUT_ROWS + i]
        for k in range(POINTS):
            bench.powers[i, k] = values[0] if k == 0 else 0.0
            for point in range(1, POINTS):
                bench.powers[i, k] += TO_POWERS[k, point] * (values[point] - values[0])
        for k in range(POINTS + 1):
            put(0.0, bench.moments, i, k)
    for index in range(clock.count + len(work.plan.births)):
        if index < clock.count:
            copy_car(work.cars[index], first)
            put(0.0, first, START)
        elif not _give_birth(work, index - clock.count, reach):
            continue
        first[TAGS, FRACTION], first[TAGS, FATE], first[TAGS, CROSSINGS] = 1.0, UNKNOWN, 0
        _follow(work, reach)
        if not clock.error < np.inf:
            return


@inner
def _give_birth(work: Work, entry: int, reach: float) -> bool:
    """Put the step's newborns of one kind on the stack, if there are any."""
    clock, bench, car = work.clock[0], work.bench, work.cutter.stack[0]
    population, lineage, kernel = (
        work.plan.births[entry, 0],
        work.plan.births[entry, 1],
        work.plan.births[entry, 2],
    )
    shape = work.plan.shapes[population]
    birth = get(U) * reach
    set_inputs(bench, clock, birth, birth)
    call(kernel, bench.context, bench.grid, bench.rates, NODE_COUNT, GRID_SIZE)
    put(birth, car, START)
    car[TAGS, POPULATION], car[TAGS, LINEAGE], car[TAGS, IMPORTANCE] = population, lineage, 1.0
    car[TAGS, LOW], car[TAGS, HIGH] = clock.t, clock.t + clock.step * reach
    for row in range(shape.first_mode, shape.log_survival):
        if anywhere(get(bench.rates, row, 0) != bench.rates[row, 0, 0]):
            # The state at birth has passed a threshold: shorter steps find when.
            clock.error = max(clock.error, 0.1 * clock.step / clock.longest_step / clock.rtol)
    return _take_body(bench.rates, shape, car, clock.step * reach)


@inner
def _take_body(rows: Array, shape: Record, car: Array, factor: float) -> bool:
    """Copy a kernel's output into a car, whose nodes must share their modes. False if nobody is in it."""
    alive = False
    for row in range(shape.rows):
        values = get(rows, row, 0)
        if shape.first_mode <= row < shape.log_survival:
            values = spread(values[_MIDDLE])
        elif row >= shape.first_number:
            alive |= anywhere(values != 0.0)
            values *= factor
        put(values, car, BODY + row)
    return alive


@inner
def _follow(work: Work, reach: float) -> None:
    """Carry the piece on the stack to the end, with all the pieces that it gives rise to."""
    clock, bench, cutter = work.clock[0], work.bench, work.cutter
    piece, body = cutter.held, bench.grid[clock.body_row :]
    population = int(cutter.stack[0, TAGS, POPULATION])
    shape, height = work.plan.shapes[population], 1
    while height:
        height -= 1
        copy_car(cutter.stack[height], piece)
        fate = int(piece[TAGS, FATE])
        start, end = get(piece, START), spread(reach) if fate <= STAYS else get(piece, END)
        weight = min(1.0, 30 * piece[TAGS, IMPORTANCE]) * piece[TAGS, FRACTION] / clock.rtol
        if fate == UNKNOWN and weight < 0.1 and piece[TAGS, CROSSINGS] > 4:
            fate = STAYS  # too few to matter, and the next step puts them right
        error = flow(bench, clock, shape, work.plan.flows, piece, end)
        if (
            error == np.inf
            or piece[TAGS, CROSSINGS] > _MOST_CROSSINGS
            or height + len(cutter.cuts) > len(cutter.stack)
        ):
            clock.error = np.inf
            return
        if fate == UNKNOWN and shape.guards:
            pushed = _cut(bench, cutter, clock, shape, height, reach, weight)
            if pushed:
                height += pushed
                continue
        if roughness(body, shape, bench.floors[population]) * weight > 1 and piece[TAGS, FRACTION] > 1e-6:
            height += _push_halves(cutter, shape, height, 0.0, 1.0)
            continue
        clock.error = max(clock.error, error * weight)
        accumulate(bench, clock, shape, start, end)
        if fate <= STAYS:
            _arrive(piece, body, shape, work.moved, clock)
        elif _cross(bench, clock, shape, piece, weight):
            copy_car(piece, cutter.stack[height])
            height += 1


@inner
def _cut(
    bench: Bench, cutter: Cutter, clock: Record, shape: Record, height: int, reach: float, weight: float
) -> int:
    """Push the parts of the piece in hand, each with its fate, unless all of it stays. Returns how many."""
    guards, sizes = bench.rates[1 : 1 + shape.guards], bench.rates[shape.first_size :]
    # Individuals that hug a threshold would be sent to and fro by errors within the tolerance.
    slack = 0.03 * clock.rtol * max(0.0, cutter.held[TAGS, CROSSINGS] - 1)
    suspects, error, variation = find_suspects(cutter, guards, sizes, slack)
    if not suspects:
        return 0
    clock.error = max(clock.error, error * weight)
    fraction = cutter.held[TAGS, FRACTION]
    parts = find_cuts(cutter, guards, suspects, min(0.5, max(0.01 * clock.rtol, 1e-13) / fraction))
    if parts == 1 and cutter.cuts[0, 1] == STAYS:
        return 0
    top = height
    for index in range(parts - 1, -1, -1):
        low, high, verdict = (
            cutter.cuts[index - 1, 0] if index else 0.0,
            cutter.cuts[index, 0],
            cutter.cuts[index, 1],
        )
        if high <= low:
            continue
        when = exit_times(cutter, guards[int(verdict)], low, high) if verdict >= 0 else spread(0.0)
        # Where a threshold is grazed, the time of crossing has a square root in it.
        rough = tail(when) * min(1.0, 100 * variation) * (high - low) * clock.step / clock.longest_step
        if rough * weight > 1 and fraction * (high - low) > 1e-6 and top + index + 2 < len(cutter.stack):
            top += _push_halves(cutter, shape, top, low, high)
            continue
        part = cutter.stack[top]
        _restrict(cutter, shape, part, low, high)
        part[TAGS, FATE] = ALREADY_OUT if verdict < STAYS else verdict
        put(get(part, START) + (reach - get(part, START)) * when, part, END)
        top += 1
    return top - height


@inner
def _push_halves(cutter: Cutter, shape: Record, height: int, low: float, high: float) -> int:
    middle = (low + high) / 2
    _restrict(cutter, shape, cutter.stack[height], middle, high)
    _restrict(cutter, shape, cutter.stack[height + 1], low, middle)
    return 2


@inner
def _restrict(cutter: Cutter, shape: Record, part: Array, low: float, high: float) -> None:
    """Make `part` the individuals from low to high of the piece in hand."""
    piece = cutter.held
    put(get(piece, TAGS), part, TAGS)
    first, last = piece[TAGS, LOW], piece[TAGS, HIGH]
    part[TAGS, LOW] = first + (last - first) * low
    part[TAGS, HIGH] = last if high == 1 else first + (last - first) * high
    part[TAGS, FRACTION] *= high - low
    part[TAGS, FATE] = UNKNOWN
    set_lagrange(cutter.basis, low + (high - low) * get(U))
    put(interpolate(piece[START], cutter.basis), part, START)
    for row in range(shape.rows):
        values: Lanes = interpolate(piece[BODY + row], cutter.basis)
        put(values * (high - low) if row >= shape.first_number else values, part, BODY + row)


@inner
def _cross(bench: Bench, clock: Record, shape: Record, piece: Array, weight: float) -> bool:
    """Take the piece over the threshold at which its flow ended. False if it dies there."""
    put(piece[TAGS, FATE], bench.grid, FIRED_ROW, STAGES)
    call(shape.cross, bench.context, bench.grid[0, STAGES], bench.rates, NODE_COUNT, GRID_SIZE)
    if piece[TAGS, LINEAGE] == POINT and weight > 1 and piece[END, 0] > clock.rtol:
        clock.first_jump = min(clock.first_jump, piece[END, 0])
    put(get(piece, END), piece, START)
    piece[TAGS, FATE] = UNKNOWN
    piece[TAGS, CROSSINGS] += 1
    return _take_body(bench.rates, shape, piece, 1.0)


@inner
def _arrive(piece: Array, body: Array, shape: Record, moved: Array, clock: Record) -> None:
    if clock.moved_count == len(moved):
        clock.status, clock.error = FULL, np.inf
        return
    car = moved[clock.moved_count]
    clock.moved_count += 1
    put(get(piece, TAGS), car, TAGS)
    for row in range(shape.rows):
        put(get(body, row, STAGES), car, BODY + row)
